"""Files whose columns have types: Stata, SPSS, SAS, R, Parquet and Feather."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils.checks import require
from ..._utils.notes import some
from ...errors import DataError
from ..dtypes import from_arrow, plain_frame
from .date_codes import apply_formats
from .reader import COMPRESSIONS, Reading


def read_parquet(reading: Reading) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "io", "Reading Parquet")
    about = parquet.ParquetFile(reading.stream)
    names, saved = about.schema_arrow.names, about.schema_arrow.pandas_metadata or {}
    # A range that serves as the index is described, and not stored.
    ranges = [x["name"] for x in saved.get("index_columns", []) if isinstance(x, dict)]
    chosen = reading.chosen(list(dict.fromkeys([*names, *filter(None, ranges)])))
    stored = [name for name in chosen if name in names]
    reading.check_size(about.metadata.num_rows * len(stored))
    frame = pd.read_parquet(
        reading.stream, columns=stored, dtype_backend="numpy_nullable"
    )
    return _with_categories(plain_frame(frame), saved)


def read_parquet_folder(folder: Path, reading: Reading) -> pd.DataFrame:
    dataset = require("pyarrow.parquet", "io", "Reading Parquet").ParquetDataset(folder)
    n_rows = sum(part.count_rows() for part in dataset.fragments)
    reading.check_size(
        n_rows * len(dataset.schema), sum(map(os.path.getsize, dataset.files))
    )
    frame = pd.read_parquet(folder, dtype_backend="numpy_nullable")
    saved = dataset.schema.pandas_metadata or {}
    return _with_categories(plain_frame(frame), saved)


def _with_categories(frame: pd.DataFrame, saved: dict) -> pd.DataFrame:
    """Parquet stores a category of numbers as numbers; only pandas' record tells."""
    for column in saved.get("columns", ()):
        name = column["name"]
        if column["pandas_type"] == "categorical" and name in frame:
            frame[name] = frame[name].astype("category")
    return frame


def read_feather(reading: Reading) -> pd.DataFrame:
    feather, ipc, datasets = (
        require(f"pyarrow.{part}", "io", "Reading Feather")
        for part in ("feather", "ipc", "dataset")
    )
    if reading.content.startswith(b"ARROW1"):
        file = datasets.IpcFileFormat().make_fragment(reading.stream)
        reading.check_size(file.count_rows() * len(file.physical_schema))
    if reading.content.startswith(b"\xff\xff\xff\xff"):  # a stream states no size
        for size in accumulate(x.nbytes for x in ipc.open_stream(reading.stream)):
            reading.check_size(size)
        table = ipc.open_stream(reading.stream).read_all()
    else:
        table = feather.read_table(reading.stream)
    chosen = reading.chosen(table.column_names)
    positions = [k for k, name in enumerate(table.column_names) if name in chosen]
    return from_arrow(table.select(positions), ignore_metadata=False)


# Stata, SPSS and SAS files.
#
# Value labels never replace numbers, and every kind of missing value is missing.


# For each kind of date code, the display formats that mark it.
_STATA_DATES = {"tq": "%-?tq", "tm": "%-?tm", "td": "%-?t?d", "tc": "%-?t[cC]"}
_SPSS_DATES = {"spss": r"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS"}
_SAS_DATES = {
    "sas": r"DATE(TIME|AMPM)|DT[A-Z]|MDYAMPM|NLDATM|EURDFDT|([EB]|IS)8601D[NTXZ]",
    "td": (
        r"DATE|DAY|DDMMYY|MMDDYY|MMYY|MON(YY|TH|NAME)|YY(MM|MON|Q|WEEK)|YEAR|QTR|WEEK"
        r"|WORDDAT|DOWNAME|JUL|NLDATE|EURDF|([EB]|IS)8601DA"
    ),
}


def read_stata(reading: Reading) -> pd.DataFrame:
    options = {"convert_dates": False, "convert_categoricals": False}
    with pd.read_stata(reading.stream, iterator=True, **options) as reader:
        names = list(reader.variable_labels())
        frame = reader.read(columns=reading.chosen(names), preserve_dtypes=False)
        labels = reader.value_labels()
    displays, label_names = _stata_descriptors(reading.content, names)
    for name in frame:
        reading.remarks.label(name, labels.get(label_names[name], {}).items())
        if uncounted := re.match("%-?(t[wh])", displays[name]):
            reading.remarks.note(
                "stata-codes",
                f"Column '{name}' keeps Stata's %{uncounted[1]} codes, which count "
                "from 0 in 1960.",
                name,
            )
    return _finish(frame, displays, _STATA_DATES, reading)


def _stata_descriptors(content: bytes, names: list[str]) -> list[dict[str, str]]:
    """Each column's display format, and the name of its value labels, which pandas
    does not hand over. Stata's `help dta` gives the layout.
    """
    n_columns = len(names)
    if content.startswith(b"<stata_dta>"):
        start = content.index(b"</sortlist><formats>") + len(b"</sortlist><formats>")
        width = (content.index(b"</formats>", start) - start) // n_columns
        name_width = 33 if width == 49 else 129
        gap = len(b"</formats><value_label_names>")
    else:
        version = content[0]
        header = 109 if version >= 108 else 60 if version >= 105 else 42
        name_width, gap = 33 if version >= 110 else 9, 0
        start = header + n_columns * (1 + name_width) + 2 * (n_columns + 1)
        width = 49 if version >= 114 else 12 if version >= 105 else 7
    encoding = "utf-8" if name_width == 129 else "latin-1"
    return [
        {
            name: bytes(field).partition(b"\0")[0].decode(encoding, "replace")
            for name, field in zip(
                names, np.frombuffer(content, f"S{size}", n_columns, at), strict=True
            )
        }
        for at, size in ((start, width), (start + n_columns * width + gap, name_width))
    ]


def read_spss(reading: Reading) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", "io", "Reading SPSS")
    return _read_by(pyreadstat.read_sav, _SPSS_DATES, reading)


def read_sas(reading: Reading) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", "io", "Reading SAS")
    is_transport = reading.content.startswith(b"HEADER RECORD")
    # The format records no number of rows, so only its 80-byte blocks show a loss.
    if is_transport and len(reading.content) % 80:
        raise DataError(f"{reading.name} seems cut off: its last block is incomplete.")
    reader = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    return _read_by(reader, _SAS_DATES, reading)


def _read_by(
    reader: Callable[..., Any], dates: Mapping[str, str], reading: Reading
) -> pd.DataFrame:
    def read(**options: Any) -> Any:
        return reader(reading.stream, encoding=reading.keywords.encoding, **options)

    try:
        about = read(metadataonly=True)[1]
        chosen = reading.chosen(about.column_names)
        reading.check_size((about.number_rows or 0) * len(chosen))
        # pyreadstat knows only some date formats, and fails on a far date.
        frame, about = read(usecols=chosen, disable_datetime_conversion=True)
    except Exception as error:
        if not isinstance(error, UnicodeError) and "encoding" not in str(error):
            raise
        raise DataError(
            f"The text in {reading.name} is not in the encoding that was assumed: name "
            f"the real one, as in {reading.keywords.spell('encoding', 'cp1252')}."
        ) from None
    for name, labels in about.variable_value_labels.items():
        reading.remarks.label(name, labels.items())
    return _finish(frame, about.original_variable_types, dates, reading)


def _finish(
    frame: pd.DataFrame,
    displays: Mapping[str, str | None],
    dates: Mapping[str, str],
    reading: Reading,
) -> pd.DataFrame:
    formats: dict[str, str] = {}
    for name in frame:
        if frame[name].dtype.kind not in "iuf":
            # These programs have no other way to say that text is missing.
            text = frame[name].str.strip()
            frame[name] = text.where(text != "")
            continue
        for kind, pattern in dates.items():
            if re.match(pattern, displays.get(name) or ""):
                formats.setdefault(name, kind)
    return apply_formats(frame, formats, reading)


# R's .rds and .RData files. Factors are categories; haven's labels replace no number.


class _Classed(NamedTuple):
    """An R object whose conversion waits until it is known to be needed."""

    value: Any
    attributes: Mapping[str, Any]

    def inherits(self, name: str) -> bool:
        return name in self.attributes["class"]


_CLASSES = ("data.frame", "factor", "Date", "POSIXct", "integer64", "haven_labelled")


def read_r(reading: Reading) -> pd.DataFrame:
    content, rdata = reading.expanded(), require("rdata", "io", "Reading R's files")
    if content.startswith(tuple(COMPRESSIONS)):  # rdata would expand it with no limit
        raise DataError(f"{reading.name} is compressed twice: unpack it once.")
    encoding = reading.keywords.encoding
    contents = rdata.conversion.convert(
        rdata.parser.parse_data(content),
        constructor_dict=dict.fromkeys(_CLASSES, _Classed),
        default_encoding=encoding,
        force_default_encoding=encoding is not None,
    )
    stored = _chosen_columns(_data_frame(contents, reading), reading)
    frame = pd.DataFrame({name: _column(each) for name, each in stored.items()})
    for name, each in stored.items():
        if _is(each, "haven_labelled") and "labels" in each.attributes:
            codes = each.attributes["labels"]
            texts = codes[codes.dims[0]].values
            reading.remarks.label(name, zip(codes.values, texts, strict=True))
    days = [name for name, each in stored.items() if _is(each, "Date")]
    return apply_formats(plain_frame(frame), dict.fromkeys(days, "r"), reading)


def _is(stored: object, name: str) -> bool:
    return isinstance(stored, _Classed) and stored.inherits(name)


def _data_frame(contents: Any, reading: Reading) -> _Classed:
    """An .RData file, or a list in an .rds file, may hold several."""
    objects = contents if isinstance(contents, dict) else {"": contents}
    frames = {
        str(name): each for name, each in objects.items() if _is(each, "data.frame")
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


def _chosen_columns(frame: _Classed, reading: Reading) -> dict[str, Any]:
    """rdata keeps only the last of the columns that share a name."""
    names = Counter(map(str, frame.attributes.get("names", ())))
    chosen = reading.chosen(list(names))
    if repeated := [name for name in chosen if names[name] > 1]:
        raise DataError(
            f"{reading.name} has several columns named {some(map(repr, repeated))}: in "
            "R, run names(data) <- make.unique(names(data)), and save it again."
        )
    return {name: frame.value[name] for name in chosen}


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
    # R's NA is a signalling NaN, about which numpy warns in every sum.
    return column.mask(np.ma.getmaskarray(values) | column.isna())
