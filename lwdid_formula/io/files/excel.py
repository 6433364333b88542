"""Excel workbooks: choosing the sheet and taking its cells."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import date, datetime, time
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import ZipFile

import pandas as pd

from ..._utils.extras import require
from ..._utils.notes import some
from ...errors import DataError
from .column_types import to_frame
from .framing import Grid, Row, find_table
from .remarks import Remarks


def read_excel(
    file: Path, sheet: str | None, decimal: str | None, remarks: Remarks
) -> pd.DataFrame:
    with _workbook(file) as sheets:
        chosen = _choose_sheet(sheets, sheet, file.name, remarks)
        rows = list(_rows(sheets[chosen]))
    width = max(map(len, rows), default=0)
    name = file.name if len(sheets) == 1 else f"sheet '{chosen}' of {file.name}"
    grid = Grid(
        [row + ("",) * (width - len(row)) for row in rows],
        list(range(1, len(rows) + 1)),
        name,
        "row",
    )
    return to_frame(find_table(grid, remarks), decimal, None, remarks)


@contextmanager
def _workbook(file: Path) -> Iterator[dict[str, Any]]:
    with file.open("rb") as stream:
        is_zipped = stream.read(2) == b"PK"
        stream.seek(0)
        if is_zipped:
            # Not through pandas, which reads #DIV/0! and #REF! as missing.
            openpyxl = require("openpyxl", "io", "Reading Excel")
            # which the faster, read-only mode does not show
            merges = _has_merged_cells(stream)
            book = openpyxl.load_workbook(stream, read_only=not merges, data_only=True)
            for sheet in book.worksheets if merges else ():
                _fill_merged_cells(sheet)
            yield {sheet.title: sheet for sheet in book.worksheets}
        else:
            require("xlrd", "io", "Reading Excel's old .xls format")
            yield pd.read_excel(
                stream, sheet_name=None, header=None, dtype=object, na_filter=False
            )


def _has_merged_cells(stream: BinaryIO) -> bool:
    with ZipFile(stream) as archive:
        return any(
            b"mergeCell " in archive.read(name)
            for name in archive.namelist()
            if "/worksheets/" in name
        )


def _fill_merged_cells(sheet: Any) -> None:
    """A value merged down a column, such as a unit's id, belongs to every row that it
    spans.
    """
    for merged in [
        merged
        for merged in sheet.merged_cells.ranges
        if merged.min_col == merged.max_col
    ]:
        sheet.unmerge_cells(merged.coord)
        for row in range(merged.min_row + 1, merged.max_row + 1):
            sheet.cell(row, merged.min_col).value = sheet.cell(
                merged.min_row, merged.min_col
            ).value


def _rows(sheet: Any) -> Iterator[Row]:
    rows: Iterable[Iterable[Any]]
    if isinstance(sheet, pd.DataFrame):
        rows = sheet.where(sheet.notna(), "#ERROR!").itertuples(index=False)
    else:
        if sheet.parent.read_only:
            # Some programs record a wrong size, which would cut the table short.
            sheet.reset_dimensions()
        rows = sheet.iter_rows(values_only=True)
    return (tuple(map(_cell, row)) for row in rows)


def _cell(value: Any) -> Any:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, str | int | float | datetime):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    # A zero in a column of dates arrives as midnight.
    return 0 if value == time() else str(value)


def _choose_sheet(
    sheets: dict[str, Any], wanted: str | None, name: str, remarks: Remarks
) -> str:
    if wanted is not None:
        if str(wanted) not in sheets:
            raise DataError(
                f"{name} has no sheet named '{wanted}': it has "
                f"{some(map(repr, sheets), 12)}."
            )
        return str(wanted)
    if len(sheets) == 1:
        return next(iter(sheets))
    tables = [title for title, sheet in sheets.items() if _holds_data(sheet)]
    if len(tables) != 1:
        titles = some(map(repr, tables or sheets), 12)
        raise DataError(
            f"{name} has several sheets ({titles}): choose one with lw.read's sheet=."
        )
    remarks.note(
        "sheet",
        f"Read sheet '{tables[0]}', the only one in {name} with a table of numbers.",
    )
    return tables[0]


def _holds_data(sheet: Any) -> bool:
    """A panel has at least three columns, one of them numeric; a page of notes does
    not.
    """
    filled = (
        [str(cell) for cell in row if cell != ""] for row in islice(_rows(sheet), 200)
    )
    return (
        sum(
            len(row) >= 3 and any(cell.lstrip("-")[:1].isdigit() for cell in row)
            for row in filled
        )
        >= 2
    )
