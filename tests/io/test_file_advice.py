"""Every way out that a message about a file offers leads to the right estimate."""

import io
import re
import zipfile
from urllib.request import urlretrieve

import duckdb
import pandas as pd
import pyreadstat
import pytest

import lwdid_formula as lw
from lwdid_formula.cli import main
from lwdid_formula.io.files.column_types import Typist
from tests.file_writers import GVAR, TREAT, as_csv, book_of, right, saved, stata, yearly
from tests.panels import assert_same

PLAIN = yearly()[["id", "t", "y", "treat"]]
LINES = as_csv().splitlines(keepends=True)
HEADER, BODY = LINES[0], "".join(LINES[1:])
LARGE = PLAIN.assign(y=(PLAIN["y"] * 64 + 5000).astype(int))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def said(data, formula=TREAT, **options):
    """The refusal, or else the notes."""
    try:
        return "\n".join(lw.fit(formula, data, **options).notes)
    except lw.LwdidError as error:
        return str(error)


def keyword(text):
    return eval(f"dict({text})")


def with_y(values):
    return as_csv(PLAIN.assign(y=values))


def line_30(text):
    return "".join([*LINES[:29], text, *LINES[30:]])


WITHOUT_LINE_30 = PLAIN.drop(index=28)
GROUPED = as_csv(LARGE.assign(y=LARGE["y"].map("{:,}".format)))
DOTTED = as_csv(LARGE.assign(y=LARGE["y"] / 1000), sep="\t", float_format="%.3f")
SMALL = PLAIN.assign(y=(PLAIN["y"] * 64 + 700).astype(int))
NAMED = PLAIN.assign(id="Québec " + PLAIN["id"].astype(str))
BY_KEYWORD = {
    "a marker": (line_30("2,2001,(D),0\n"), r"(missing=\[.*?\])", WITHOUT_LINE_30),
    "a code": (line_30("2,2001,-999,0\n"), r"(missing=\[.*?\])", WITHOUT_LINE_30),
    "thousands": (GROUPED, r"(decimal='.') for thousands", LARGE),
    "decimals": (GROUPED, r"(decimal='.') for decimals", LARGE.assign(y=LARGE["y"] / 1000)),
    "not decimals": (DOTTED, r"does not, give .*(decimal='.')", LARGE),
    "not thousands": (
        as_csv(SMALL.assign(y=SMALL["y"].map("{:,}".format))),
        r"does not, give .*(decimal='.')",
        SMALL.assign(y=SMALL["y"].where(SMALL["y"] < 1000, SMALL["y"] / 1000)),
    ),
    "mixed encodings": (as_csv(NAMED).encode().replace(b"\xc3\xa9bec 2,", b"\xe9bec 2,"), r"(encoding='.*?')", PLAIN),
    "a name": (
        as_csv(pd.concat([NAMED, NAMED.head(14).assign(id="None", y=1.0)])),
        r"read as a name.*(missing=\[.*?\])",
        PLAIN,
    ),
}


@pytest.mark.parametrize("case", BY_KEYWORD)
def test_a_keyword_that_is_offered(case):
    content, pattern, meant = BY_KEYWORD[case]
    path = saved(content)
    found = re.search(pattern, said(path))
    assert found, said(path)
    assert_same(lw.fit(TREAT, lw.read(path, **keyword(found[1]))), lw.fit(TREAT, meant))


FLAGGED = PLAIN["y"].astype(str).mask(PLAIN.index % 9 == 4, PLAIN["y"].astype(str) + " p")
CODES = PLAIN.assign(id=[f"{1 + unit // 15}.{unit % 15 + 1}" for unit in PLAIN["id"]])
CITIES = as_csv(PLAIN.assign(city="Paris, Texas"))
# The file; the advice; and the file once it has been followed.
BY_EDITING = {
    "flags": (with_y(FLAGGED), "Remove the flags", with_y(FLAGGED.str.removesuffix(" p"))),
    "signs": (with_y("$" + PLAIN["y"].astype(str)), "no percent or currency sign", as_csv()),
    "brackets": (with_y([f"({-y})" if y < 0 else y for y in PLAIN["y"]]), "minus sign in front", as_csv()),
    "a minus behind": (with_y([f"{-y}-" if y < 0 else y for y in PLAIN["y"]]), "minus sign in front", as_csv()),
    "joined files": (line_30(HEADER + LINES[29]), "line 30 .* repeats the column names: delete it", as_csv()),
    "labels": (HEADER + "Unit,Year,Sales,Treated\n" + BODY, "line 2 .* labels or units, delete it", as_csv()),
    "no names": (BODY, "add a row of them above", HEADER + BODY),
    "commas in a value": (CITIES.replace('"', ""), "put quotes around", CITIES),
    "codes that merge": (as_csv(CODES), "Put a letter before", as_csv(CODES.assign(id="c" + CODES["id"]))),
    "spaces and a blank": (
        as_csv(yearly()[["id", "t", "g", "y", "treat"]], sep=" "),
        "write NA for each",
        as_csv(yearly()[["id", "t", "g", "y", "treat"]], sep=" ", na_rep="NA"),
    ),
    "a bad byte": (as_csv(NAMED).encode().replace(b"\xc3\xa9", b"\xe9", 1), "Line 2 .* retype", as_csv(NAMED)),
}


@pytest.mark.parametrize("case", BY_EDITING)
def test_an_edit_that_is_asked_for(case):
    content, pattern, edited = BY_EDITING[case]
    assert re.search(pattern, said(saved(content))), said("p.csv")
    assert_same(lw.fit(TREAT, saved(edited)), right())


def test_codes_that_merge_are_kept_apart_by_pandas():
    assert "pandas' dtype=str" in said(saved(as_csv(CODES)))
    assert_same(lw.fit(TREAT, pd.read_csv("p.csv", dtype=str)), right())


def test_numbers_and_words_are_a_category_in_c():
    path = saved(as_csv(yearly().replace({"east": "1", "north": "2"})))
    assert "write C(...)" in said(path, "y ~ treat + region | id + t")
    assert_same(lw.fit("y ~ treat + C(region) | id + t", path), right("y ~ treat + region | id + t"))


@pytest.mark.parametrize(
    ("name", "content"),
    [("p.xls", PLAIN.to_html(index=False)), ("p.csv", PLAIN.to_json(orient="records"))],
    ids=["HTML", "JSON"],
)
def test_another_format_under_a_familiar_name(name, content):
    call = re.search(r"read it with (pandas\.[\w()\[\]]+)", said(saved(content, name)))[1]
    frame = eval(call if "(" in call else f"{call}(path)", {"pandas": pd, "path": io.StringIO(content)})
    assert_same(lw.fit(TREAT, frame), right())


def test_an_archive_is_unpacked():
    PLAIN.to_csv("p.csv.zip", index=False)
    assert "unpack it, and name the file" in said("p.csv.zip")
    with zipfile.ZipFile("p.csv.zip") as archive:
        assert_same(lw.fit(TREAT, archive.extract("p.csv")), right())


def test_an_excel_error_may_be_declared_missing():
    book_of(PLAIN.assign(y=PLAIN["y"].astype(object).mask(PLAIN.index == 28, "#DIV/0!"))).save("p.xlsx")
    given = keyword(re.search(r"an Excel error.*(missing=\[.*?\])", said("p.xlsx"))[1])
    assert_same(lw.fit(TREAT, lw.read("p.xlsx", **given)), lw.fit(TREAT, WITHOUT_LINE_30))


def test_numbers_that_may_be_years_or_date_codes():
    """As days, the periods 1964 to 1977 lie in May 1965, like the cohorts; as years, they include 1965."""
    frame = yearly(1964)
    assert "Store both as dates, or both as years" in said(stata(frame, g="%td"), GVAR)
    assert_same(lw.fit(GVAR, stata(frame, t="%td", g="%td")), right())
    assert_same(lw.fit(GVAR, stata(frame)), right())


def test_text_of_spss_in_another_encoding():
    pyreadstat.write_sav(NAMED.replace("é", "@", regex=True), "p.sav")
    with open("p.sav", "rb") as file:
        path = saved(file.read().replace(b"Qu@bec", b"Qu\xe9bec"), "p.sav")
    given = keyword(re.search(r"(encoding='.*?')", said(path))[1])
    assert_same(lw.fit(TREAT, lw.read(path, **given)), right())


def test_a_code_page_that_was_guessed_wrongly():
    path = saved(as_csv(PLAIN.assign(id="Łódź " + PLAIN["id"].astype(str))).encode("cp1250"))
    assert "looks wrong, give lw.read's encoding=" in said(path)
    frame = lw.read(path, encoding="cp1250")
    assert frame["id"][0] == "Łódź 0"
    assert_same(lw.fit(TREAT, frame), right())


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("p.xls", '<?xml version="1.0"?><Workbook/>', "save it as .xlsx"),
        ("p.xlsx", b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "save it without one"),
    ],
    ids=["XML", "password"],
)
def test_a_workbook_that_excel_must_save_again(name, content, advice):
    assert advice in said(saved(content, name))
    book_of(PLAIN).save("p.xlsx")
    assert_same(lw.fit(TREAT, "p.xlsx"), right())


def test_a_file_too_large_for_memory_goes_through_duckdb(monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(Typist, "convert", exhausted)
    assert "pass it as a DuckDB relation" in said(saved(as_csv()))
    assert_same(lw.fit(TREAT, duckdb.read_csv("p.csv")), right())


def test_a_file_is_named_in_place_of_its_folder(tmp_path):
    saved(as_csv())
    assert "name a file in it" in said(tmp_path)
    assert_same(lw.fit(TREAT, tmp_path / "p.csv"), right())


def test_an_address_is_downloaded_first(tmp_path):
    address = (tmp_path / saved(as_csv())).as_uri()
    named = re.search("download (.*) first", said(address))[1]
    assert_same(lw.fit(TREAT, urlretrieve(named, "copy.csv")[0]), right())


def test_an_unknown_kind_of_file_is_saved_as_another():
    PLAIN.to_pickle("p.pkl")
    assert "save it as CSV" in said("p.pkl")
    assert_same(lw.fit(TREAT, saved(as_csv(pd.read_pickle("p.pkl")))), right())


def test_an_unknown_encoding_is_replaced_by_one_that_is_offered():
    path = saved(as_csv(NAMED).encode("cp1252"))
    with pytest.raises(lw.FormulaError, match="try 'utf-8' or 'cp1252'"):
        lw.read(path, encoding="western")
    assert_same(lw.fit(TREAT, lw.read(path, encoding="cp1252")), right())


def test_one_of_several_sheets_is_chosen():
    with pd.ExcelWriter("p.xlsx") as book:
        LARGE.to_excel(book, sheet_name="Old", index=False)
        PLAIN.to_excel(book, sheet_name="New", index=False)
    assert "('Old', 'New'): choose one with lw.read's sheet=" in said("p.xlsx")
    assert_same(lw.fit(TREAT, lw.read("p.xlsx", sheet="New")), right())


def test_an_engine_is_given_a_numeric_column():
    table = duckdb.from_df(PLAIN.astype({"y": str}).astype({"y": object}))
    assert "compute a numeric column" in said(table, repeated="mean")
    numeric = table.project("id, t, treat, y::DOUBLE AS y")
    assert_same(lw.fit(TREAT, numeric, repeated="mean"), right())


def test_an_engine_computes_what_cannot_be_sent():
    table = duckdb.from_df(PLAIN)
    assert "compute it there as a column" in said(table, "floor(y)" + TREAT[1:], repeated="mean")
    floored = table.project("id, t, treat, floor(y) AS y")
    assert_same(lw.fit(TREAT, floored, repeated="mean"), lw.fit(TREAT, PLAIN.assign(y=PLAIN["y"] // 1)))


def test_too_many_cells_for_an_engine_get_a_coarser_unit(monkeypatch):
    monkeypatch.setattr("lwdid_formula.io.engines.frame.MAX_CELLS", 300)
    frame = PLAIN.assign(state=PLAIN["id"] // 2)
    assert "coarser unit or period, with repeated=mean" in said(duckdb.from_df(frame))
    by_state = TREAT.replace("id", "state")
    means = frame.groupby(["state", "t"], as_index=False).mean()
    assert_same(lw.fit(by_state, duckdb.from_df(frame), repeated="mean"), lw.fit(by_state, means))


def test_the_command_asks_for_the_formula_first(capsys):
    assert main([saved(as_csv()), TREAT]) == 2
    assert "formula comes first" in capsys.readouterr().err
    assert main([TREAT, "p.csv"]) == 0
    assert f"{right().att:.3f}"[:-1] in capsys.readouterr().out
