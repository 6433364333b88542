"""Writing a file, wholly or not at all, as CSV, Excel, Stata or JSON."""

from __future__ import annotations

import errno
import io
import json
import math
import os
import re
import secrets
import shutil
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import require
from ..errors import FormulaError, LwdidError

_ALSO_SPELLED = {".htm": ".html", ".markdown": ".md"}


def format_of(path: str | os.PathLike[str], formats: Collection[str]) -> str:
    """The one of these extensions that the name asks for."""
    if not isinstance(path, (str, os.PathLike)):
        raise FormulaError(
            "export takes a file's name, such as 'effects.tex', not a "
            f"{type(path).__name__}."
        )
    extension = Path(path).suffix.lower()
    extension = _ALSO_SPELLED.get(extension, extension)
    if extension not in formats:
        raise FormulaError(
            f"The name {os.fspath(path)!r} must end in one of {', '.join(formats)}, "
            "to set the format."
        )
    if extension == ".xlsx":
        require("openpyxl", "io", "An Excel file")
    return extension


def save(
    path: str | os.PathLike[str], formats: Mapping[str, Callable[[], str | bytes]]
) -> None:
    """`formats` makes the file's content, for each extension. Text is UTF-8."""
    content = formats[format_of(path, formats)]()
    try:
        # so that a link stays a link
        target = Path(os.path.realpath(os.path.expanduser(path)))
        _replace(
            target,
            content.encode("utf-8", "replace") if isinstance(content, str) else content,
        )
    except (FileNotFoundError, NotADirectoryError):
        raise LwdidError(
            f"There is no folder {Path(path).parent} to write {Path(path).name} in."
        ) from None
    except OSError as error:
        raise LwdidError(
            f"{os.fspath(path)} cannot be written: {error.strerror}. "
            "Close it if another program has it open, or choose another name or folder."
        ) from None


def _replace(target: Path, content: bytes) -> None:
    if target.exists() and not os.access(target, os.W_OK):  # a rename would not ask
        raise PermissionError(errno.EACCES, "it is read-only")
    draft = target.with_name(f".lwdid-{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(content)
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


# A frame as CSV, Excel and Stata bytes: at full precision, and with no formulas.


_FORMULA = re.compile(r"\s*[-=+@]")
# XML has no way to hold them
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_WIDEST_COLUMN = 100
_LONGEST_SHEET_NAME = 31
_LONGEST_STATA_LABEL = 80
_FIRST_EXCEL_YEAR = 1900
_ANY_DATES = int(pd.__version__.partition(".")[0]) >= 3


def to_csv(frame: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would evaluate gets an apostrophe.

    Text beyond ASCII gets the byte order mark that Excel needs.
    """
    frame = frame.copy()
    for name, values in frame.items():
        if values.dtype.kind == "O":
            frame[name] = values.astype(object).map(_guarded)
    content = frame.to_csv(index=False, lineterminator="\r\n")
    return content.encode("utf-8" if content.isascii() else "utf-8-sig", "replace")


def _guarded(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def to_excel(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    import openpyxl

    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, frame in sheets.items():
        sheet = book.create_sheet(name[:_LONGEST_SHEET_NAME])
        for row in (frame.columns, *frame.itertuples(index=False)):
            sheet.append([_excel_value(value) for value in row])
        for column in sheet.columns:
            _lay_out(column)
            column[0].font = openpyxl.styles.Font(bold=True)
        sheet.freeze_panes = "A2"
    book.save(buffer)
    return buffer.getvalue()


def _excel_value(value: Any) -> Any:
    """A number or a date if Excel can hold it as one, and otherwise text."""
    if pd.isna(value) or (isinstance(value, float) and np.isinf(value)):
        return None
    if isinstance(value, (int, float, np.number, np.bool_)):
        return value
    if isinstance(value, pd.Timestamp):
        if value.tz is not None or value.year < _FIRST_EXCEL_YEAR:
            return value.isoformat().removesuffix("T00:00:00")
        return value.date() if value == value.normalize() else value
    return _CONTROL_CHARACTERS.sub(" ", str(value))


def _lay_out(column: Any) -> None:
    for cell in column:
        if isinstance(cell.value, str):
            # openpyxl takes "=1+1" for a formula, and "#N/A" for an error
            cell.data_type = "s"
    width = max(
        len(cell.value) if isinstance(cell.value, str) else 10 for cell in column
    )
    column[0].parent.column_dimensions[column[0].column_letter].width = min(
        width + 2, _WIDEST_COLUMN
    )


def to_stata(
    frame: pd.DataFrame, title: str, labels: Mapping[str, str] | None = None
) -> bytes:
    """Stata 14's format, the first with Unicode.

    It has no infinity, so the degrees of freedom of a z test are missing.
    """
    columns, dates, buffer = {}, {}, io.BytesIO()
    for name, values in frame.items():
        if pd.api.types.is_datetime64_dtype(values):
            # Before version 3 pandas would use nanoseconds, which begin in 1677.
            columns[name] = values if _ANY_DATES else values.astype(object)
            dates[name] = "td" if values.equals(values.dt.normalize()) else "tc"
        elif pd.api.types.is_numeric_dtype(values):
            columns[name] = values.astype(float).replace([np.inf, -np.inf], np.nan)
        else:
            texts = ["" if pd.isna(value) else str(value) for value in values]
            columns[name] = pd.Series(texts, values.index, dtype=object)
    pd.DataFrame(columns).to_stata(
        buffer,
        write_index=False,
        version=118,
        convert_dates=dates,
        data_label=title[:_LONGEST_STATA_LABEL],
        variable_labels={
            name: label for name, label in (labels or {}).items() if name in frame
        },
    )
    return buffer.getvalue()


# Results as strict JSON, in which what is missing or infinite is null.


def to_json_text(content: Mapping[str, Any]) -> str:
    return json.dumps(_strict(content), indent=2, allow_nan=False)


def _strict(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _strict(value.to_dict("records"))
    if isinstance(value, (Mapping, pd.Series)):
        return {str(name): _strict(item) for name, item in value.items()}
    if isinstance(value, (list, tuple, np.ndarray)):
        return [_strict(item) for item in value]
    if pd.isna(value):
        return None
    if isinstance(value, pd.Timestamp):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, (int, str)) else str(value)
