"""From a path to the reader for its format."""

from __future__ import annotations

import gzip
import os
import warnings
from pathlib import Path

import pandas as pd

from ..._utils.extras import require
from ...errors import DataError, FormulaError, LwdidError
from ..dtypes import plain_frame
from .delimited import read_delimited
from .excel import read_excel
from .remarks import Remarks
from .stat_packages import read_sas, read_spss, read_stata

_EXTENSIONS = {
    "text": (".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ""),
    "Excel": (".xlsx", ".xlsm", ".xls"),
    "Stata": (".dta",),
    "Parquet": (".parquet", ".pq"),
    "Feather": (".feather", ".arrow"),
    "SPSS": (".sav", ".zsav"),
    "SAS": (".sas7bdat", ".xpt"),
}
_SIGNATURES = {
    "Excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "Stata": (b"<stata_dta>",),
    "Parquet": (b"PAR1\x15",),
    "Feather": (b"ARROW1\x00", b"FEA1\x00"),
    "SPSS": (b"$FL2@", b"$FL3@"),
}
_GZIP = b"\x1f\x8b"
_APPLIES_TO = {
    "sheet": ("Excel",),
    "encoding": ("text", "SPSS", "SAS"),
    "decimal": ("text", "Excel"),
}


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, SPSS, SAS, Parquet or Feather file into a pandas
    frame.

    The keywords settle what a file leaves open: `sheet` is the name of an Excel sheet,
    `encoding` a code page such as "cp1251", and `decimal` the decimal mark, "." or ",".
    What was guessed or skipped stays with the frame, and appears in the notes of any
    fit that it bears on.
    """
    frame = load(path, sheet=sheet, encoding=encoding, decimal=decimal)
    Remarks.of(frame).notes.raise_warnings()
    return frame


def load(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """`read` without its warnings, for a caller that passes the remarks on as notes."""
    file = _locate(path)
    kind = _kind(file)
    _check_keywords(file, kind, sheet=sheet, encoding=encoding, decimal=decimal)
    remarks = Remarks()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = _read_as(kind, file, remarks, sheet, encoding, decimal)
    except LwdidError:
        raise
    except MemoryError:
        raise DataError(
            f"{file.name} does not fit in memory: pass it as a DuckDB relation."
        ) from None
    # The libraries raise a dozen unrelated types on a damaged file.
    except Exception as error:
        raise DataError(
            f"{file.name} is damaged, or is not a readable {kind} file."
        ) from error
    if frame.empty:
        raise DataError(f"{file.name} has no rows of data.")
    remarks.attach(frame)
    return frame


def _read_as(
    kind: str,
    file: Path,
    remarks: Remarks,
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
) -> pd.DataFrame:
    if kind == "text":
        content = file.read_bytes()
        content = gzip.decompress(content) if content.startswith(_GZIP) else content
        return read_delimited(content, file.name, encoding, decimal, remarks)
    if kind == "Excel":
        return read_excel(file, sheet, decimal, remarks)
    if kind == "Stata":
        return read_stata(file, remarks)
    if kind == "SPSS":
        return read_spss(file, encoding, remarks)
    if kind == "SAS":
        return read_sas(file, encoding, remarks)
    require("pyarrow", "io", f"Reading {kind}")
    reader = pd.read_parquet if kind == "Parquet" else pd.read_feather
    return plain_frame(reader(file, dtype_backend="numpy_nullable"))


def _locate(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A file is named by its path, not by a {type(path).__name__}.")
    name = os.fsdecode(path)
    if "://" in name:
        raise DataError(f"Only files on this computer are read: download {name} first.")
    file = Path(os.path.expanduser(name))
    if not name or not os.path.exists(file):
        raise DataError(f"There is no file '{name[:300]}'.")
    return file


def _kind(file: Path) -> str:
    """The content decides where it can, since exports are often misnamed."""
    named = next(
        (
            kind
            for kind, endings in _EXTENSIONS.items()
            if file.suffix.lower() in endings
        ),
        None,
    )
    if file.is_dir():
        if named != "Parquet":
            raise DataError(f"{file} is a folder: name a file in it.")
        return named
    start = _first_bytes(file)
    signed = next(
        (kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), None
    )
    # Any zip archive starts as a workbook does.
    if named is None and signed in (None, "Excel"):
        raise DataError(
            f"{file.name} is of a kind that cannot be read: "
            "save it as CSV, TSV, Excel, Stata, SPSS, SAS, Parquet or Feather."
        )
    # Many databases export text under this name.
    if signed is None and file.suffix.lower() == ".xls":
        return "text"
    return signed or str(named)


def _first_bytes(file: Path) -> bytes:
    if not file.is_file():  # A pipe can be read only once.
        return b""
    try:
        with file.open("rb") as stream:
            start = stream.read(16)
    except OSError as error:
        raise DataError(
            f"{file.name} cannot be opened: {str(error.strerror).lower()}."
        ) from None
    if not start:
        raise DataError(f"{file.name} is empty.")
    return start


def _check_keywords(file: Path, kind: str, **keywords: str | None) -> None:
    for keyword, value in keywords.items():
        if value is not None and kind not in _APPLIES_TO[keyword]:
            raise FormulaError(
                f"{keyword}= does not apply to {file.name}, which is read as {kind}."
            )
    if keywords["decimal"] not in (None, ".", ","):
        raise FormulaError(f"decimal= must be '.' or ',', not {keywords['decimal']!r}.")
    if (encoding := keywords["encoding"]) is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, ValueError):
            raise FormulaError(
                f"encoding={encoding!r} is unknown: try 'utf-8' or 'cp1252'."
            ) from None
