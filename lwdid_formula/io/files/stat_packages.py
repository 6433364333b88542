"""Stata, SPSS and SAS files. Value labels never replace numbers, and every kind of
missing is missing.
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from ..._utils.extras import require
from ...errors import DataError
from ..dtypes import plain_frame
from .remarks import Remarks
from .stata_dates import apply_formats, blank_zero_dates

_SAS_ORIGIN = "1960-01-01"
_SPSS_ORIGIN = "1582-10-14"


def read_stata(file: Path, remarks: Remarks) -> pd.DataFrame:
    options = {
        "convert_dates": False,
        "convert_categoricals": False,
        "preserve_dtypes": False,
    }
    with (
        file.open("rb") as stream,
        pd.read_stata(stream, iterator=True, **options) as reader,
    ):
        frame = reader.read()
        # pandas has no public way to these
        formats = dict(zip(frame.columns, reader._fmtlist, strict=True))
    return apply_formats(_blank_empty_text(frame), formats, remarks)


def read_spss(file: Path, encoding: str | None, remarks: Remarks) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", "io", "Reading SPSS")
    frame, _ = pyreadstat.read_sav(str(file), encoding=encoding)
    return _with_dates(frame, _SPSS_ORIGIN, remarks)


def read_sas(file: Path, encoding: str | None, remarks: Remarks) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", "io", "Reading SAS")
    is_transport = file.suffix.lower() == ".xpt"
    # The format records no number of rows, so only its 80-byte blocks show that some
    # were lost.
    if is_transport and file.stat().st_size % 80:
        raise DataError(f"{file.name} seems cut off, or is not a SAS transport file.")
    reader = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    frame, _ = reader(str(file), encoding=encoding)
    return _with_dates(frame, _SAS_ORIGIN, remarks)


def _with_dates(frame: pd.DataFrame, origin: str, remarks: Remarks) -> pd.DataFrame:
    frame = plain_frame(_blank_empty_text(frame))
    dates = frame.select_dtypes("datetime")
    seconds = {
        name: dates[name].to_numpy("datetime64[s]") - pd.Timestamp(origin).asm8
        for name in dates
    }
    codes = {
        name: pd.Series(elapsed).dt.total_seconds() for name, elapsed in seconds.items()
    }
    for name, kept in blank_zero_dates(codes, remarks).items():
        frame[name] = frame[name].where(kept.notna())
    return frame


def _blank_empty_text(frame: pd.DataFrame) -> pd.DataFrame:
    """These programs have no other way to say that text is missing."""
    for name in frame.columns:
        if pd.api.types.infer_dtype(frame[name], skipna=True) == "string":
            text = frame[name].str.strip()
            frame[name] = text.where(text != "")
    return frame
