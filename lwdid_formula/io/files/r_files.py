"""R's .rds and .RData files. Factors are categories; haven's labels replace nothing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils.extras import require
from ..._utils.notes import some
from ...errors import DataError
from ..dtypes import plain_frame
from .date_codes import apply_formats
from .reading import Reading


class _Classed(NamedTuple):
    """An R object whose conversion waits until it is known to be needed."""

    value: Any
    attributes: Mapping[str, Any]

    def inherits(self, name: str) -> bool:
        return name in self.attributes["class"]


_CLASSES = ("data.frame", "factor", "Date", "POSIXct", "integer64", "haven_labelled")


def read_r(reading: Reading) -> pd.DataFrame:
    rdata = require("rdata", "io", "Reading R's files")
    with reading.open() as stream:
        parsed = rdata.parser.parse_data(stream.read())
    encoding = reading.keywords.encoding
    contents = rdata.conversion.convert(
        parsed,
        constructor_dict=dict.fromkeys(_CLASSES, _Classed),
        default_encoding=encoding,
        force_default_encoding=encoding is not None,
    )
    stored = {str(name): each for name, each in _data_frame(contents, reading).items()}
    stored = {name: stored[name] for name in reading.chosen(list(stored))}
    frame = pd.DataFrame({name: _column(each) for name, each in stored.items()})
    days = [name for name, each in stored.items() if _is(each, "Date")]
    return apply_formats(plain_frame(frame), dict.fromkeys(days, "r"), reading)


def _is(stored: object, name: str) -> bool:
    return isinstance(stored, _Classed) and stored.inherits(name)


def _data_frame(contents: Any, reading: Reading) -> Mapping[str, Any]:
    """An .RData file, or a list in an .rds file, may hold several."""
    objects = contents if isinstance(contents, dict) else {"": contents}
    frames = {
        str(name): each.value or {}
        for name, each in objects.items()
        if _is(each, "data.frame")
    }
    if not frames:
        raise DataError(
            f"{reading.name} holds no data frame: in R, save the result of "
            "as.data.frame()."
        )
    wanted = reading.keywords.sheet
    if wanted is None and len(frames) == 1:
        return next(iter(frames.values()))
    if wanted not in frames:
        first = next(iter(frames))
        raise DataError(
            f"{reading.name} holds the data frames {some(map(repr, frames), 12)}: "
            f"choose one, as in {reading.keywords.spell('sheet', first)}."
        )
    return frames[wanted]


def _column(stored: Any) -> pd.Series:
    if not isinstance(stored, _Classed):
        return _vector(stored)
    values, attributes = _vector(stored.value), stored.attributes
    if stored.inherits("factor"):
        levels = _vector(attributes["levels"])
        labels = levels.reindex(values.fillna(0).astype("int64") - 1).to_numpy()
        ordered = stored.inherits("ordered")
        return pd.Series(pd.Categorical(labels, levels.dropna().unique(), ordered))
    if stored.inherits("POSIXct"):
        instants = pd.to_datetime(
            values.astype("float64"), unit="s", utc=True, errors="coerce"
        )
        return instants.dt.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC")
    if stored.inherits("integer64"):  # the bits of an integer, kept in a double
        integers = np.asarray(stored.value, "float64").view("int64")
        return pd.Series(integers, dtype="Int64").mask(integers == -(2**63))
    if stored.inherits("haven_labelled"):  # with SPSS's declared missing values
        declared = values.isin(attributes.get("na_values", []))
        if "na_range" in attributes:
            declared |= values.between(*attributes["na_range"])
        return values.mask(declared)
    return values


def _vector(values: Any) -> pd.Series:
    if isinstance(values, dict):  # a frame within the frame, or a POSIXlt
        return pd.Series(list(zip(*map(_column, values.values()), strict=False)))
    if isinstance(values, list) or np.ndim(values) > 1 and np.shape(values)[1] > 1:
        return pd.Series(list(values), dtype=object)
    values = np.asanyarray(values).ravel()  # scale() returns a matrix of one column
    dtype = {"i": "Int64", "b": "boolean"}.get(values.dtype.kind)
    column = pd.Series(np.ma.getdata(values), dtype=dtype)
    return column.mask(np.ma.getmaskarray(values))
