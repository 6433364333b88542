"""Stata, SPSS and SAS files.

Value labels never replace numbers, and every kind of missing value is missing.
"""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ..._utils.extras import require
from ...errors import DataError
from .date_codes import apply_formats
from .reading import Reading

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
    with reading.open() as stream:
        content = stream.read()
    options = {"convert_dates": False, "convert_categoricals": False}
    with pd.read_stata(io.BytesIO(content), iterator=True, **options) as reader:
        names = list(reader.variable_labels())
        frame = reader.read(columns=reading.chosen(names), preserve_dtypes=False)
    displays = dict(zip(names, _stata_displays(content, len(names)), strict=True))
    for name in frame:
        if uncounted := re.match("%-?(t[wh])", displays[name]):
            reading.remarks.note(
                "stata-codes",
                f"Column '{name}' keeps Stata's %{uncounted[1]} codes, which count "
                "from 0 in 1960.",
                name,
            )
    return _finish(frame, displays, _STATA_DATES, reading)


def _stata_displays(content: bytes, n_columns: int) -> list[str]:
    """The display formats, which pandas does not hand over. Stata's `help dta` gives
    the layout.
    """
    if content.startswith(b"<stata_dta>"):
        start = content.index(b"</sortlist><formats>") + len(b"</sortlist><formats>")
        width = (content.index(b"</formats>", start) - start) // n_columns
    else:
        version = content[0]
        header = 109 if version >= 108 else 60 if version >= 105 else 42
        name_width = 33 if version >= 110 else 9
        start = header + n_columns * (1 + name_width) + 2 * (n_columns + 1)
        width = 49 if version >= 114 else 12 if version >= 105 else 7
    starts = range(start, start + n_columns * width, width)
    return [
        content[k : k + width].partition(b"\0")[0].decode("latin-1") for k in starts
    ]


def read_spss(reading: Reading) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", "io", "Reading SPSS")
    return _read_by(pyreadstat.read_sav, _SPSS_DATES, reading)


def read_sas(reading: Reading) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", "io", "Reading SAS")
    with reading.open() as stream:
        is_transport = stream.read(13) == b"HEADER RECORD"
        size = stream.seek(0, io.SEEK_END)
    # The format records no number of rows, so only its 80-byte blocks show a loss.
    if is_transport and size % 80:
        raise DataError(f"{reading.name} seems cut off: its last block is incomplete.")
    reader = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    return _read_by(reader, _SAS_DATES, reading)


def _read_by(
    reader: Callable[..., Any], dates: Mapping[str, str], reading: Reading
) -> pd.DataFrame:
    def read(**options: Any) -> Any:
        with reading.open() as stream:
            return reader(stream, encoding=reading.keywords.encoding, **options)

    try:
        names = read(metadataonly=True)[1].column_names
        # pyreadstat knows only some date formats, and fails on a far date.
        frame, about = read(
            usecols=reading.chosen(names), disable_datetime_conversion=True
        )
    except Exception as error:
        if not isinstance(error, UnicodeError) and "encoding" not in str(error):
            raise
        raise DataError(
            f"The text in {reading.name} is not in the encoding that was assumed: name "
            f"the real one, as in {reading.keywords.spell('encoding', 'cp1252')}."
        ) from None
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
