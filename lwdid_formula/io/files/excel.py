"""Excel workbooks: choosing the sheet and taking its cells.

They are not read through pandas, which takes #DIV/0! for missing and shows neither
merged cells nor formulas.
"""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import date, datetime, time
from functools import partial
from itertools import islice
from typing import Any
from zipfile import ZipFile

import pandas as pd

from ..._utils.checks import require
from ..._utils.notes import some
from ...errors import DataError
from .column_types import Typist
from .find_table import Block, find_table
from .reader import Reading

Sheets = dict[str, Callable[[], Iterable[list[Any]]]]  # each gives its rows of cells
_ERROR = re.compile(r"#(DIV/0!|REF!|NAME\?|VALUE!|NUM!|NULL!|SPILL!|CALC!)")
_CELL_SIZE = 20  # bytes, which an empty cell within the sheet's range counts as too
_CELL = re.compile(rb'(?:c r="|Cell ref="[A-Z]+\d+:)([A-Z]+)(\d+)"')


class _Formula(str):
    """A formula whose result the file does not store."""


def read_excel(reading: Reading) -> pd.DataFrame:
    opener = _xlsx_sheets if reading.content.startswith(b"PK") else _xls_sheets
    sheets, from_1904 = opener(reading)
    title = _choose_sheet(sheets, reading)
    name = reading.name if len(sheets) == 1 else f"sheet '{title}' of {reading.name}"
    rows = list(sheets[title]())
    width = max(map(len, rows), default=0)
    padded = [(*row, *[""] * (width - len(row))) for row in rows]
    grid = Block(padded, range(1, len(rows) + 1), name, "row")
    table = find_table(grid, reading.remarks)

    typist = Typist(table, reading, None, table.cells)
    written = table.cells(table.positions(reading))
    columns = typist.convert(written)
    for position, column in columns.items():
        if column.dtype.kind == "M":
            kind = "excel1904" if from_1904 else "excel"
            reading.remarks.stata_formats[table.names[position]] = kind
        elif column.dtype.kind == "O":
            _record_fault(written[position], position, typist)
    return table.frame(columns)


def _record_fault(cells: pd.Series, position: int, typist: Typist) -> None:
    """Unlike other text, these cells will not even do as labels."""
    declared = typist.reading.keywords.missing_texts
    for row, cell in enumerate(cells):
        if cell in declared:
            continue
        if isinstance(cell, _Formula):
            problem = (
                "a formula with no stored result: open the workbook in Excel and save "
                "it, or replace the formulas with their values"
            )
        elif isinstance(cell, str) and _ERROR.fullmatch(cell):
            marker = typist.reading.keywords.spell("missing", cell)
            problem = f"an Excel error: correct it, or give {marker}"
        else:
            continue
        name, place = typist.table.names[position], typist.table.quote(cell, row)
        sentence = f"Column '{name}' holds {place}, {problem}."
        typist.reading.remarks.faults[name] = (cell, sentence)
        return


def _xlsx_sheets(reading: Reading) -> tuple[Sheets, bool]:
    openpyxl = require("openpyxl", "io", "Reading Excel")
    with ZipFile(reading.stream) as archive:
        parts = archive.namelist()
        if "[Content_Types].xml" not in parts:
            raise DataError(
                f"{reading.name} is a zip archive: unpack it, and name the file."
            )
        # zipfile reads no more of a part than the size that is declared for it.
        reading.check_size(sum(part.file_size for part in archive.infolist()))
        xml = b"".join(archive.read(part) for part in parts if part.endswith(".xml"))
    reading.check_size(_CELL_SIZE * _n_cells(xml, openpyxl.utils))
    load = partial(openpyxl.load_workbook, reading.stream)
    # The faster, read-only mode does not show merged cells.
    book = load(read_only=b"mergeCell " not in xml, data_only=True)
    formulas = load(read_only=True) if re.search(rb"<(\w+:)?f[ >]", xml) else None
    # Programs that cannot calculate store 0 or nothing, and ask Excel to calculate.
    is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', xml) is not None

    def cells_of(sheet: Any) -> Iterator[Any]:
        if sheet.parent.read_only:
            # Some programs record a wrong size, which would cut the table short.
            sheet.reset_dimensions()
        return sheet.iter_rows(min_row=1, min_col=1)

    def rows(title: str) -> Iterable[list[Any]]:
        sheet = book[title]
        if formulas is None and book.read_only:
            return ([_cell(cell.value) for cell in row] for row in cells_of(sheet))
        stored = list(cells_of(sheet))
        values = [[_cell(cell.value) for cell in row] for row in stored]
        for i, row in enumerate(cells_of(formulas[title]) if formulas else ()):
            for j, cell in enumerate(row):
                if cell.data_type == "f" and _lacks_result(stored[i][j], is_stale):
                    values[i][j] = _Formula(getattr(cell.value, "text", cell.value))
        merged = () if book.read_only else sheet.merged_cells.ranges
        return _filled_down(
            values, [(m.min_row - 1, m.max_row, m.min_col - 1) for m in merged]
        )

    sheets: Sheets = {each.title: partial(rows, each.title) for each in book.worksheets}
    return sheets, book.epoch.year == 1904


def _n_cells(xml: bytes, utils: Any) -> int:
    """Up to the last row and column that a cell or a merged range reaches."""
    n_rows = max((int(found[2]) for found in _CELL.finditer(xml)), default=0)
    letters = {found[1].decode() for found in _CELL.finditer(xml)}
    return n_rows * max(map(utils.column_index_from_string, letters), default=0)


def _lacks_result(cell: Any, is_stale: bool) -> bool:
    if cell.value is None:
        return bool(cell.data_type == "n")  # otherwise the result is empty text
    return is_stale and cell.value in (0, time())


def _xls_sheets(reading: Reading) -> tuple[Sheets, bool]:
    if "EncryptedPackage".encode("utf-16-le") in reading.content:
        raise DataError(
            f"{reading.name} is protected by a password: save it without one."
        )
    xlrd = require("xlrd", "io", "Reading Excel's old .xls format")
    book = xlrd.open_workbook(
        file_contents=reading.content, formatting_info=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and 1 <= cell.value < 2_958_466:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value))
        is_whole = isinstance(cell.value, float) and cell.value.is_integer()
        return int(cell.value) if is_whole and abs(cell.value) < 2**53 else cell.value

    def rows(sheet: Any) -> Iterable[list[Any]]:
        values = [list(map(value, row)) for row in sheet.get_rows()]
        return _filled_down(values, [merged[:3] for merged in sheet.merged_cells])

    sheets: Sheets = {each.name: partial(rows, each) for each in book.sheets()}
    return sheets, bool(book.datemode)


def _filled_down(
    rows: list[list[Any]], merged: list[tuple[int, int, int]]
) -> list[list[Any]]:
    """A value merged down a column, such as a unit's id, belongs to each row that it
    spans. A row with nothing of its own, as under a tall heading, stays empty.
    """
    has_content = [any(cell != "" for cell in row) for row in rows]
    for top, stop, column in merged:
        for row in range(top + 1, min(stop, len(rows))):
            if has_content[row]:
                rows[row][column] = rows[top][column]
    return rows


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


def _choose_sheet(sheets: Sheets, reading: Reading) -> str:
    name, wanted = reading.name, reading.keywords.sheet
    if wanted is not None:
        if str(wanted) not in sheets:
            raise DataError(
                f"{name} has no sheet named '{wanted}': it has "
                f"{some(map(repr, sheets), 12)}."
            )
        return str(wanted)
    if len(sheets) == 1:
        return next(iter(sheets))
    tables = [title for title, rows in sheets.items() if _holds_data(rows())]
    if len(tables) != 1:
        raise DataError(
            f"{name} has several sheets ({some(map(repr, tables or sheets), 12)}): "
            f"choose one with {reading.keywords.spell('sheet')}."
        )
    reading.remarks.note(
        "sheet",
        f"Read sheet '{tables[0]}', the only one in {name} with a table of numbers.",
    )
    return tables[0]


def _holds_data(rows: Iterable[list[Any]]) -> bool:
    """A panel has three columns or more, one of them numeric; a page of notes has
    not.
    """
    n_rows = 0
    for row in islice(rows, 200):
        filled = [str(cell) for cell in row if cell != ""]
        n_rows += len(filled) >= 3 and any(re.match(r"-?\d", cell) for cell in filled)
    return n_rows >= 2
