"""From a path to the reader for its format."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ...errors import DataError, FormulaError, LwdidError
from .csv import read_delimited
from .excel import read_excel
from .reader import Chooser, Keywords, Reading, Remarks
from .stat_packages import (
    read_feather,
    read_parquet,
    read_parquet_folder,
    read_r,
    read_sas,
    read_spss,
    read_stata,
)


class _Format(NamedTuple):
    reader: Callable[[Reading], pd.DataFrame]
    extensions: str
    signatures: tuple[bytes, ...] = ()
    keywords: str = ""  # besides missing=


_FORMATS = {
    "text": _Format(
        read_delimited, ".csv .tsv .txt .tab .dat .gz", (), "encoding decimal"
    ),
    "Excel": _Format(
        read_excel,
        ".xlsx .xlsm .xls",
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
        "sheet decimal",
    ),
    "Stata": _Format(read_stata, ".dta", (b"<stata_dta>",)),
    "SPSS": _Format(read_spss, ".sav .zsav", (b"$FL2@", b"$FL3@"), "encoding"),
    "SAS": _Format(read_sas, ".sas7bdat .xpt", (b"HEADER RECORD*",), "encoding"),
    "R": _Format(read_r, ".rds .rdata .rda", (), "sheet encoding"),
    "Parquet": _Format(read_parquet, ".parquet .pq", (b"PAR1\x15",)),
    "Feather": _Format(
        read_feather, ".feather .arrow .arrows .ipc", (b"ARROW1", b"FEA1\x00")
    ),
}


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Iterable[str | float] | str | float | None = None,
) -> pd.DataFrame:
    """Read a data file into a pandas frame, as `lw.fit` would read it.

    What was guessed or skipped stays with the frame, and appears in the notes of any
    fit that it bears on. A column that looks numeric but cannot be read with certainty
    is left as text, and a fit that uses it stops with the reason.

    Parameters
    ----------
    path : str or path
        A delimited text (CSV, TSV), Excel, Stata, SPSS, SAS, R (.rds, .RData), Parquet
        or Feather file. All but text and Stata need the `io` extra.
    sheet : str, optional
        The name of the Excel sheet, or of the data frame in an .RData file.
    encoding : str, optional
        The code page of a text, SPSS, SAS or R file, such as "cp1251".
    decimal : {".", ","}, optional
        The decimal mark of a text file, or of numbers that a sheet stores as text.
    missing : list of str or numbers, optional
        Further markers of a missing value, such as ``["-", -99]``, in every column.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    DataError
        If the file is absent, damaged, or does not hold a table.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import lwdid_formula as lw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wages.csv")
    ...     _ = path.write_text("state;year;wage\\nAL;2001;1.234,5\\nAL;2002;(D)\\n")
    ...     wages = lw.read(path, missing=["(D)"])
    >>> wages["wage"].tolist()
    [1234.5, nan]
    """
    if missing is None:
        missing = ()
    elif isinstance(missing, str) or not isinstance(missing, Iterable):
        missing = [missing]
    keywords = Keywords(sheet, encoding, decimal, tuple(missing))
    frame = DataFile(path, keywords).read()
    Remarks.of(frame).notes.raise_warnings()
    return frame


class DataFile:
    """A file whose columns are read on demand.

    It holds the file's bytes, so that a column which is first asked for later,
    or after pickling, is as it was. A folder is read whole.
    """

    def __init__(self, path: object, keywords: Keywords | None = None) -> None:
        self._path = _locate(path)
        self._keywords = keywords or Keywords()
        self.is_folder = self._path.is_dir()
        try:
            with self._within_memory():
                self._content = b"" if self.is_folder else self._path.read_bytes()
        except OSError as error:
            raise DataError(
                f"{self._path.name} cannot be opened: {str(error.strerror).lower()}."
            ) from None
        self._kind = self._find_kind()
        for keyword in ("sheet", "encoding", "decimal"):
            is_given = getattr(self._keywords, keyword) is not None
            if is_given and keyword not in _FORMATS[self._kind].keywords:
                raise FormulaError(
                    f"{self._keywords.spell(keyword)} does not apply to "
                    f"{self._path.name}, which is read as {self._kind}."
                )

    def read(self, choose: Chooser | None = None) -> pd.DataFrame:
        """The chosen columns, with the reader's remarks in their `attrs`."""
        name = self._path.name
        reading = Reading(name, self._content, self._keywords, choose)
        try:
            with warnings.catch_warnings(), self._within_memory():
                warnings.simplefilter("ignore")
                if self.is_folder:
                    frame = read_parquet_folder(self._path, reading)
                else:
                    frame = _FORMATS[self._kind].reader(reading)
                frame = reading.blank_missing(frame)
        except LwdidError:
            raise
        # The libraries raise a dozen unrelated types on a damaged file.
        except Exception as error:
            raise DataError(
                f"{name} is damaged, or is not a readable {self._kind} file."
            ) from error
        if frame.empty:
            raise DataError(f"{name} has no rows of data.")
        reading.remarks.attach(frame)
        return frame

    @contextmanager
    def _within_memory(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise DataError(
                f"{self._path.name} does not fit in memory: pass it as a DuckDB "
                "relation."
            ) from None

    def _find_kind(self) -> str:
        """The content decides where it can, since exports are often misnamed."""
        name, suffix = self._path.name, self._path.suffix.lower()
        named = [k for k, form in _FORMATS.items() if suffix in form.extensions.split()]
        if self.is_folder:
            if named != ["Parquet"]:
                raise DataError(f"{self._path} is a folder: name a file in it.")
            return "Parquet"
        if not (start := self._content[:16]):
            raise DataError(f"{name} is empty.")
        if suffix == ".zip":
            raise DataError(f"{name} is a zip archive: unpack it, and name the file.")
        signed = [
            k for k, form in _FORMATS.items() if start.startswith(form.signatures)
        ]
        # Any zip archive starts as a workbook does.
        if suffix and not named and signed in ([], ["Excel"]):
            raise DataError(
                f"{name} is of a kind that cannot be read: save it as CSV, TSV, "
                "Excel (.xlsx), Stata, SPSS, SAS, R, Parquet or Feather."
            )
        # Many databases export text under the name .xls.
        if not signed and suffix in ("", ".xls"):
            return "text"
        return (signed or named)[0]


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
