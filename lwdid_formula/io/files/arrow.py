"""Parquet and Feather, whose columns come with their types."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from ..._utils.extras import require
from ..dtypes import from_arrow, plain_frame
from .reading import Reading


def read_parquet(reading: Reading) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "io", "Reading Parquet")
    with reading.open() as stream:
        schema = parquet.read_schema(stream)
        saved = schema.pandas_metadata or {}
        # A range that serves as the index is described, and not stored.
        index = saved.get("index_columns", [])
        ranges = [each["name"] for each in index if isinstance(each, dict)]
        ranges = [name for name in ranges if name and name not in schema.names]
        chosen = reading.chosen([*schema.names, *ranges])
        stored = [name for name in chosen if name not in ranges]
        frame = pd.read_parquet(stream, columns=stored, dtype_backend="numpy_nullable")
    return _with_categories(plain_frame(frame), saved)


def read_parquet_folder(folder: Path) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "io", "Reading Parquet")
    frame = pd.read_parquet(folder, dtype_backend="numpy_nullable")
    saved = parquet.ParquetDataset(folder).schema.pandas_metadata or {}
    return _with_categories(plain_frame(frame), saved)


def _with_categories(frame: pd.DataFrame, saved: dict) -> pd.DataFrame:
    """Parquet stores a category of numbers as numbers; only pandas' record tells."""
    for column in saved.get("columns", ()):
        name = column["name"]
        if column["pandas_type"] == "categorical" and name in frame:
            frame[name] = frame[name].astype("category")
    return frame


def read_feather(reading: Reading) -> pd.DataFrame:
    read_table = require("pyarrow.feather", "io", "Reading Feather").read_table
    ipc = require("pyarrow.ipc", "io", "Reading Feather")
    with reading.open() as stream:
        is_stream = stream.read(4) == b"\xff\xff\xff\xff"
        stream.seek(0)
        table = ipc.open_stream(stream).read_all() if is_stream else read_table(stream)
    chosen = reading.chosen(table.column_names)
    positions = [k for k, name in enumerate(table.column_names) if name in chosen]
    return from_arrow(table.select(positions), ignore_metadata=False)
