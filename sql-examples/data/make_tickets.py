#!/usr/bin/env python3
"""Embed tickets.txt with all-MiniLM-L6-v2 and write tickets.parquet beside it.

Needs: pip install numpy pyarrow onnxruntime tokenizers huggingface_hub
"""

from pathlib import Path

import numpy as np
import onnxruntime
import pyarrow as pa
import pyarrow.parquet as pq
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

MODEL = "Xenova/all-MiniLM-L6-v2"
FOLDER = Path(__file__).parent


def read_tickets() -> list[tuple[str, str]]:
    """Each ticket's topic and text."""
    tickets, topic = [], ""
    for line in (FOLDER / "tickets.txt").read_text("utf-8").splitlines():
        if line.startswith("["):
            topic = line.strip("[]")
        elif not line.startswith("#"):
            tickets.append((topic, line))
    return tickets


def embed(texts: list[str]) -> np.ndarray:
    """Unit vectors: the mean of each text's token vectors."""
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    means = []
    for text in texts:
        ids = np.array([tokenizer.encode(text).ids], np.int64)
        inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        means.append(model.run(None, inputs)[0][0].mean(axis=0))
    vectors = np.stack(means)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def main() -> None:
    tickets, random = read_tickets(), np.random.default_rng(0)
    topics, texts = zip(*(tickets[at] for at in random.permutation(len(tickets))), strict=True)
    vectors = embed(list(texts))
    table = pa.table(
        {
            "id": np.arange(1, len(texts) + 1),
            "year": np.sort(random.integers(2021, 2027, len(texts))),
            "topic": topics,
            "text": texts,
            "embedding": pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1]),
        }
    )
    pq.write_table(table, FOLDER / "tickets.parquet", use_dictionary=["topic"])


if __name__ == "__main__":
    main()
