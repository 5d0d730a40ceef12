"""Turns what users hold in memory into Arrow streams that the engine can open any number of times."""

from __future__ import annotations

import itertools
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np
import pyarrow as pa

BATCH_BYTES = 1 << 20


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Path: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = Path | np.ndarray | ArrowStream
Opener: TypeAlias = Callable[[], pa.RecordBatchReader]


def opener(source: object, temp_dir: str | None) -> Opener:
    kind = (type(source).__module__.split(".")[0], type(source).__name__)
    if isinstance(source, np.ndarray):
        return of_array(source)
    if isinstance(source, pa.Array | pa.ChunkedArray) or kind in {("pandas", "Series"), ("polars", "Series")}:
        source = pa.table({"embedding": source})
    elif isinstance(source, pa.RecordBatch) or kind == ("polars", "DataFrame"):
        source = pa.table(source)
    elif kind == ("pandas", "DataFrame"):
        named = None not in source.index.names  # type: ignore[attr-defined]
        source = pa.Table.from_pandas(source, preserve_index=named).replace_schema_metadata()
    if isinstance(source, pa.Table):
        table, rows = source, max(1, BATCH_BYTES * source.num_rows // max(1, source.nbytes))
        return lambda: read(table.schema, table.to_reader(max_chunksize=rows))
    if hasattr(source, "__arrow_c_stream__"):
        return Recording(pa.RecordBatchReader.from_stream(source), temp_dir).open
    raise TypeError(
        "a source must be a path, a 2-d NumPy array, a pandas, Polars or PyArrow table, "
        f"or have __arrow_c_stream__, got {type(source).__name__}"
    )


def read(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> pa.RecordBatchReader:
    """Columns with structs are copied, since Arrow's Rust library misreads a slice of nested ones."""

    def has_struct(kind: pa.DataType) -> bool:
        return pa.types.is_struct(kind) or any(has_struct(kind.field(at).type) for at in range(kind.num_fields))

    def unsliced(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = [pa.concat_arrays([column]) if has_struct(column.type) else column for column in batch.columns]
        return pa.record_batch(columns, schema)

    return pa.RecordBatchReader.from_batches(schema, map(unsliced, batches))


def of_array(array: np.ndarray) -> Opener:
    """The column `embedding`. Only an array that Arrow cannot point into is copied, a batch at a time."""
    if array.dtype.kind not in "fiub":
        raise TypeError(f"an array of vectors must hold floats or integers, or booleans for bits, got {array.dtype}")
    if isinstance(array, np.ma.MaskedArray):
        raise TypeError("an array's mask would be ignored. Pass array.filled(numpy.nan)")
    is_hashes = array.ndim == 1 and array.dtype.kind in "iu" and array.dtype.itemsize == 8
    if not is_hashes and (array.ndim != 2 or array.shape[1] == 0):
        raise ValueError(f"an array must have two axes, with a vector in each row, got the shape {array.shape}")
    dtype = np.dtype(f"{array.dtype.kind}{min(array.dtype.itemsize, 8)}")
    element, width = pa.from_numpy_dtype(dtype), 1 if is_hashes else array.shape[1]
    schema = pa.schema({"embedding": element if is_hashes else pa.list_(element, width)})
    rows = max(1, BATCH_BYTES // (width * dtype.itemsize))

    def batch(start: int) -> pa.RecordBatch:
        values = pa.array(np.ascontiguousarray(array[start : start + rows], dtype).ravel())
        return pa.record_batch([values if is_hashes else pa.FixedSizeListArray.from_arrays(values, width)], schema)

    return lambda: pa.RecordBatchReader.from_batches(schema, map(batch, range(0, len(array), rows)))


class Recording:
    """Reads a stream once, as it is needed, and keeps it in a temporary file for any further reader."""

    def __init__(self, stream: pa.RecordBatchReader, temp_dir: str | None) -> None:
        self.stream, self.ends, self.lock = stream, [0], threading.Lock()
        self.file = tempfile.TemporaryFile(dir=temp_dir)
        self.ended: Exception | None = None
        weakref.finalize(self, self.file.close)

    def open(self) -> pa.RecordBatchReader:
        return read(self.stream.schema, self.batches())

    def batches(self) -> Iterator[pa.RecordBatch]:
        for number in itertools.count():
            with self.lock:
                batch = self.replay(number) if number + 1 < len(self.ends) else self.record()
            if batch is None:
                return
            yield batch

    def replay(self, number: int) -> pa.RecordBatch:
        self.file.seek(self.ends[number])
        return pa.ipc.open_stream(self.file.read(self.ends[number + 1] - self.ends[number])).read_next_batch()

    def record(self) -> pa.RecordBatch | None:
        if not self.ended:
            try:
                batch = self.stream.read_next_batch()
                self.file.seek(self.ends[-1])
                with pa.ipc.new_stream(self.file, batch.schema) as writer:
                    writer.write_batch(batch)
                self.ends.append(self.file.tell())
                return batch
            except Exception as error:
                self.ended = error.with_traceback(None)
        # A stream that has failed must not look complete to a later reader.
        if isinstance(self.ended, StopIteration):
            return None
        raise self.ended
