"""From Arrow's and nullable types to pandas' everyday ones, with no digit lost."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

LARGEST_EXACT_FLOAT = 2**53


def from_arrow(table: Any, ignore_metadata: bool = True) -> pd.DataFrame:
    import pyarrow as pa

    # Nullable, because floats would merge long ids.
    exact = {
        pa.int64(): pd.Int64Dtype(),
        pa.uint64(): pd.UInt64Dtype(),
        pa.bool_(): pd.BooleanDtype(),
    }
    frame = table.to_pandas(
        types_mapper=exact.get, date_as_object=False, ignore_metadata=ignore_metadata
    )
    return plain_frame(frame)


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    plain = frame.copy(deep=False)
    for position in range(frame.shape[1]):
        plain.isetitem(position, plain_column(frame.iloc[:, position]))
    return plain


def plain_column(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        return _from_objects(column)
    if isinstance(column.dtype, pd.StringDtype):
        return pd.Series(column.to_numpy(object, na_value=np.nan), index=column.index)
    if isinstance(
        column.array,
        pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray,
    ):
        return _from_nullable(column)
    return column


def _from_nullable(column: pd.Series) -> pd.Series:
    if not column.hasnans:
        return column.astype(column.dtype.numpy_dtype)
    is_long_id = (
        column.dtype.kind in "iu" and (column.abs() > LARGEST_EXACT_FLOAT).any()
    )
    return (
        column if is_long_id or column.dtype.kind == "b" else column.astype("float64")
    )


def _from_objects(column: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "date":
        dates = column.to_numpy(object, na_value=None).astype("datetime64[s]")
        return pd.Series(dates, index=column.index)
    if kind == "empty":
        return pd.Series(np.nan, index=column.index)
    if kind != "decimal":
        return column
    numbers = column.astype("float64")
    # A database's long ids are decimals, which floats would merge.
    return (
        column.map(str, na_action="ignore")
        if (numbers.abs() > LARGEST_EXACT_FLOAT).any()
        else numbers
    )
