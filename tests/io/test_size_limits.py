"""A file that expands past the stated limit is refused before it is held in memory."""

import gzip
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata

import lwdid_formula as lw
from lwdid_formula.io.files import reader
from tests.file_writers import TREAT, as_csv, book_of, right, saved, yearly
from tests.panels import assert_same

PLAIN = yearly()[["id", "t", "y", "treat"]]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def zeros(n_rows=300_000):
    return pd.DataFrame(np.zeros((n_rows, 4)), columns=PLAIN.columns)


def workbook(frame, path):
    """Rows of zeros are written as XML, since openpyxl would take a minute."""
    book_of(PLAIN).save("draft.xlsx")
    rows = b"" if frame is PLAIN else b"<row><c><v>0</v></c></row>" * len(frame)
    with zipfile.ZipFile("draft.xlsx") as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))


def arrow_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(path, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as stream:
        stream.write_table(table)


WRITERS = {
    "csv.gz": lambda frame, path: saved(gzip.compress(as_csv(frame.head(420)).encode() * (len(frame) // 420)), path),
    "xlsx": workbook,
    "rds": lambda frame, path: rdata.write_rds(path, frame, compression="gzip"),
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "arrows": arrow_stream,
    "feather": lambda frame, path: frame.to_feather(path, compression="zstd"),
}


@pytest.mark.parametrize("extension", WRITERS)
def test_the_limit_grows_with_the_file_and_stops_one_that_is_all_repeats(monkeypatch, extension):
    monkeypatch.setattr(reader, "_FREE_SIZE", 100_000)
    WRITERS[extension](PLAIN, path := f"p.{extension}")
    assert_same(lw.fit(TREAT, path), right())
    WRITERS[extension](zeros(), path)
    with pytest.raises(lw.DataError, match="expands to more than the limit"):
        lw.fit(TREAT, path)


def test_ten_gigabytes_in_a_small_file_are_never_held():
    path = saved(gzip.compress(b"0,0,0,0\n" * 1_250_000) * 1000, "p.csv.gz")
    tracemalloc.start()
    try:
        with pytest.raises(lw.DataError, match="limit of 250 MB plus 100 times its own size"):
            lw.read(path)
        assert tracemalloc.get_traced_memory()[1] < 500e6
    finally:
        tracemalloc.stop()


def test_a_formatted_row_far_below_the_data_takes_no_room(monkeypatch):
    monkeypatch.setattr(reader, "_FREE_SIZE", 100_000)
    book = book_of(PLAIN)
    book.active.row_dimensions[50_000].height = 20
    book.save("p.xlsx")
    assert_same(lw.fit(TREAT, "p.xlsx"), right())


def test_a_sheet_is_as_large_as_its_farthest_cell():
    book = book_of(PLAIN)
    book.active["XFD1000000"] = 1
    book.save("p.xlsx")
    with pytest.raises(lw.DataError, match="expands to more than the limit"):
        lw.read("p.xlsx")
