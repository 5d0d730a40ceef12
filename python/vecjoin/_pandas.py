"""Carries pandas frames to Arrow and back without losing a value. pandas is imported only by those who use it."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

if TYPE_CHECKING:
    import pandas

# A float holds every whole number up to this size.
EXACT_INTEGERS = 2**53
CONVERSION_ERRORS = (pa.ArrowException, OverflowError, TypeError, ValueError)


def from_frame(frame: pandas.DataFrame) -> pa.Table:
    """An index becomes a column if it has a name."""
    frame = frame.copy(deep=False)
    converted = {}
    for at, dtype in enumerate(frame.dtypes):
        if dtype == np.dtype(object):
            converted[at] = from_objects(frame.iloc[:, at])
            frame.isetitem(at, np.zeros(len(frame), bool))
    table = pa.Table.from_pandas(frame, preserve_index=None not in frame.index.names).replace_schema_metadata()
    for at, column in converted.items():
        table = table.set_column(at, table.field(at).name, column)
    return table


def from_series(series: pandas.Series) -> pa.Array | pa.ChunkedArray:
    return from_objects(series) if series.dtype == np.dtype(object) else pa.array(series, from_pandas=True)


def from_objects(cells: pandas.Series) -> pa.Array | pa.ChunkedArray:
    """A column of Python objects in the one Arrow type that holds them as they are, or else as text."""
    if not have_other_keys(cells):
        for values in (cells, map(only_row, cells)):
            try:
                return pa.array(values, from_pandas=True)
            except CONVERSION_ERRORS:
                continue
    texts = [None if missing else as_text(cell) for cell, missing in zip(cells, cells.isna(), strict=True)]
    return pa.array(texts, pa.large_string())


def have_other_keys(cells: pandas.Series) -> bool:
    """Whether the cells are dicts that differ in their keys. Arrow would give each the keys of all."""
    first = next((cell for cell in cells if cell is not None and not isinstance(cell, float)), None)
    return isinstance(first, dict) and any(isinstance(cell, dict) and cell.keys() != first.keys() for cell in cells)


def only_row(cell: object) -> object:
    """The vector in an array of the shape (1, d), as a model gives for one input."""
    return cell[0] if isinstance(cell, np.ndarray) and cell.ndim == 2 and len(cell) == 1 else cell


def as_text(cell: object) -> str:
    """Containers become JSON, so that any vector in them can still be read."""

    def plain(value: Any) -> object:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    if isinstance(cell, dict | list | tuple | np.ndarray):
        try:
            return json.dumps(cell, default=plain, ensure_ascii=False)
        except (TypeError, ValueError):
            pass
    return str(cell)


def to_frame(table: pa.Table) -> pandas.DataFrame:
    """Integers with missing values become floats, as pandas has it, unless that would round any of them."""
    import pandas

    for at, field in enumerate(table.schema):
        # Older PyArrow cannot convert a dictionary whose indices are unsigned.
        if pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(field.type.index_type):
            signed = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
            table = table.set_column(at, field.name, table.column(at).cast(signed))
    frame = table.to_pandas()
    nullable = {pa.int64(): pandas.Int64Dtype(), pa.uint64(): pandas.UInt64Dtype()}
    for at, column in enumerate(table.columns):
        if column.type in nullable and column.null_count and would_round(column):
            frame.isetitem(at, column.to_pandas(types_mapper=nullable.get).array)
    return frame


def would_round(integers: pa.ChunkedArray) -> bool:
    return any(abs(extreme or 0) > EXACT_INTEGERS for extreme in pc.min_max(integers).as_py().values())
