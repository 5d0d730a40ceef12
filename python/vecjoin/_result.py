"""A query's rows, computed when they are read."""

from __future__ import annotations

import os
import pathlib
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ._native import Batch, Query
from ._pandas import to_frame
from ._progress import ProgressBar
from ._sources import Path

if TYPE_CHECKING:
    import pandas
    import polars


class SkippedRowsWarning(UserWarning):
    """Some rows had no distance, and so matched nothing."""


def warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=4)


class Exported:
    def __init__(self, query: Query, batches: Iterator[Batch]) -> None:
        self.query, self.batches = query, batches

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object:
        return self.query.export(self.batches)


class Result:
    """The rows of a query. Nothing runs until they are read, and each read runs the query again.

    PyArrow, Polars and DuckDB can read it as a stream, so it need not fit in memory.
    """

    def __init__(self, query: Query, sql: str, progress: bool | None) -> None:
        """Results come from the functions and from `Session.sql`."""
        self._query, self._sql, self._progress = query, sql, progress
        self._written = list(self._run(query)) if query.writes() else None
        warn(query.take_warnings())

    @property
    def schema(self) -> pa.Schema:
        """The names and types of the columns."""
        return pa.RecordBatchReader.from_stream(Exported(self._query, iter(()))).schema

    def estimate(self) -> list[dict[str, Any]]:
        """What each vector join of the query would take, judged by a sample. The query does not run.

        The keys are `rows`, `method`, `pairs`, `seconds` and `temp_bytes`. Their values are None for a join that reads
        the answer of another.
        """
        keys = ("rows", "method", "pairs", "seconds", "temp_bytes")
        estimates = self._query.estimate()
        warn(self._query.take_warnings())
        return [dict(zip(keys, figures or [None] * len(keys), strict=True)) for figures in estimates]

    def to_arrow(self) -> pa.Table:
        """All rows as a PyArrow table."""
        # They are gathered first because an Arrow stream would turn an exception into text.
        return pa.table(Exported(self._query, iter(list(self._batches()))))

    def to_pandas(self) -> pandas.DataFrame:
        """All rows as a pandas data frame."""
        return to_frame(self.to_arrow())

    def to_polars(self) -> polars.DataFrame:
        """All rows as a Polars data frame."""
        import polars

        return polars.DataFrame(self.to_arrow())

    def write_parquet(self, path: Path) -> None:
        """Streams the rows into one Parquet file, within the memory limit."""
        if self._written is not None:
            raise ValueError("this statement has written its rows already")
        if os.path.isdir(path):
            raise ValueError(f"'{os.fspath(path)}' is a folder. Give the name of a file")
        url = os.fspath(path) if "://" in os.fspath(path) else pathlib.Path(path).expanduser().resolve().as_uri()
        list(self._run(self._query.to_parquet(url)))

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object:
        return self._query.export(self._batches())

    def __float__(self) -> float:
        """The value of a result with one row and one column, such as that of `threshold`."""
        table = self.to_arrow()
        if table.shape != (1, 1) or table[0].null_count:
            raise ValueError("the result is not one number")
        return float(table[0][0].as_py())

    def __repr__(self) -> str:
        columns = "".join(f"\n  {field.name}: {field.type}" for field in self.schema)
        return f"vecjoin.Result of {self._sql}{columns}\nRead it with to_pandas, to_polars, to_arrow or write_parquet."

    def _record_batches(self) -> Iterator[pa.RecordBatch]:
        """Unlike an Arrow stream, this passes exceptions on as they are."""
        for batch in self._batches():
            yield from pa.RecordBatchReader.from_stream(Exported(self._query, iter([batch])))

    def _batches(self) -> Iterator[Batch]:
        return self._run(self._query) if self._written is None else iter(self._written)

    def _run(self, query: Query) -> Iterator[Batch]:
        cursor, bar = query.start(), ProgressBar(self._progress)
        try:
            while (batch := cursor.next(bar.report)) is not None:
                yield batch
        finally:
            skipped = cursor.close()
            bar.close()
        warn(query.take_warnings())
        if skipped:
            warnings.warn(
                f"{skipped} {'row has' if skipped == 1 else 'rows have'} no distance and matched nothing "
                "(a missing or empty vector, a missing, NaN or infinite value, or a zero vector under cosine)",
                SkippedRowsWarning,
                stacklevel=3,
            )
