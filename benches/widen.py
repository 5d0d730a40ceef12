#!/usr/bin/env python3
"""Make harder and wider kinds of embedding from the text data: widen.py DATA_DIR

text-1536  100,000 rows through one random layer: not normalised, with an offset and a few very wide dimensions
text-3072  the same of 50,000 rows
text-sorted  all rows, in the order of their nearest of 64 random rows
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from make_data import write


def main() -> None:
    folder, random = Path(sys.argv[1]), np.random.default_rng(0)
    column = pq.read_table(folder / "text-200k.parquet", columns=["embedding"])[0]
    text = column.combine_chunks().flatten().to_numpy().reshape(len(column), -1)
    for dimensions, rows in ((1536, 100_000), (3072, 50_000)):
        layer = np.maximum(text[:rows] @ random.standard_normal((text.shape[1], dimensions), np.float32), 0)
        layer[:, :4] *= 8
        layer *= random.uniform(0.9, 1.1, (rows, 1)).astype(np.float32)
        write(folder / f"text-{dimensions}.parquet", layer)
    write(folder / "text-sorted.parquet", text[np.argsort((text @ text[:64].T).argmax(axis=1), kind="stable")])


if __name__ == "__main__":
    main()
