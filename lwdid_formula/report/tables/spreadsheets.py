"""A frame as CSV, Excel and Stata bytes: at full precision, and with no formulas."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.extras import require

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
    openpyxl = require("openpyxl", "io", "An Excel file")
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
