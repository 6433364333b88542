"""Excel, Stata, SPSS, SAS, Parquet and Feather: each gives the fit that the frame itself gives."""

import datetime
import struct
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import lwdid_formula as lw

FORMULA = "y ~ treat | id + t, gvar=g"


def panel(start=200, step=1):
    """Nine units and eight periods, in Stata's codes, with cohort 0 for the never treated."""
    unit, period = np.divmod(np.arange(72), 8)
    first = np.array([4, 4, 5, 5, 99, 99, 99, 99, 99])[unit]
    return pd.DataFrame(
        {
            "id": unit + 1,
            "t": start + step * period,
            "g": np.where(first == 99, 0, start + step * first),
            "treat": (period >= first).astype("int64"),
            "y": np.random.default_rng(1).integers(0, 4096, 72) / 64,
        }
    )


@pytest.fixture(scope="module")
def clean():
    return lw.fit(FORMULA, panel())


def assert_same(fit, clean):
    assert (fit.att, fit.se) == pytest.approx((clean.att, clean.se), rel=1e-12)
    assert (fit.n_treated, fit.n_control, fit.nobs) == (4, 5, 72)


def write_stata(frame, path, **formats):
    pyreadstat.write_dta(frame.astype("float64"), str(path), variable_format=formats)
    return path


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "parquet": lambda frame, path: frame.set_index(["id", "t"]).to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}


@pytest.mark.parametrize("extension", WRITERS)
def test_every_format_gives_the_same_fit(tmp_path, clean, extension):
    path = tmp_path / f"panel.{extension}"
    WRITERS[extension](panel(), path)
    assert_same(lw.fit(FORMULA, path), clean)


@pytest.mark.parametrize("extension", [*list(WRITERS)[1:], "sas7bdat"])
@pytest.mark.parametrize("damage", ["empty", "noise", "cut"])
def test_a_damaged_file_gets_one_sentence(tmp_path, extension, damage):
    path = tmp_path / f"panel.{extension}"
    WRITERS.get(extension, WRITERS["csv"])(panel(), path)
    whole = path.read_bytes()
    noise = np.random.default_rng(0).bytes(3000)
    path.write_bytes({"empty": b"", "noise": noise, "cut": whole[: len(whole) * 2 // 3 + 1]}[damage])
    with pytest.raises(lw.DataError, match=r"^panel\.\S+ (is empty|is damaged|seems cut off)[^\n]*\.$"):
        lw.read(path)


def test_a_missing_extra_names_its_command(tmp_path, monkeypatch):
    WRITERS["sav"](panel(), tmp_path / "p.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(lw.LwdidError, match=r"pip install .*\[io\]"):
        lw.read(tmp_path / "p.sav")


@pytest.mark.parametrize(
    ("display", "start", "step", "first"),
    [
        ("%tq", 200, 1, pd.Period("2010Q1")),
        ("%tqCCYY!qq", 200, 1, pd.Period("2010Q1")),
        ("%-tm", 600, 1, pd.Period("2010-01")),
        ("%ty", 2010, 1, 2010),
        ("%td", 18263, 7, pd.Timestamp("2010-01-01")),
        ("%d", 18263, 1, pd.Timestamp("2010-01-01")),
        ("%tc", 18263 * 86_400_000, 86_400_000, pd.Timestamp("2010-01-01")),
        ("%tw", 2648, 1, 2648),
        ("%th", 100, 1, 100),
    ],
)
def test_a_stata_cohort_of_zero_is_never_treated(tmp_path, clean, display, start, step, first):
    frame = lw.read(write_stata(panel(start, step), tmp_path / "p.dta", t=display, g=display))
    assert frame["t"][0] == first
    frame.attrs = {}  # as after a merge
    assert_same(lw.fit("y ~ 1 | id + t, gvar=g", frame), clean)


@pytest.mark.parametrize("formatted", ["t", "g"])
def test_a_stata_column_that_lost_its_format_follows_the_other(tmp_path, clean, formatted):
    fit = lw.fit(FORMULA, write_stata(panel(), tmp_path / "p.dta", **{formatted: "%tq"}))
    assert_same(fit, clean)
    assert [str(cohort) for cohort in fit.effects("cohort")["cohort"]] == ["2011Q1", "2011Q2"]


@pytest.mark.parametrize(
    ("display", "start", "code", "never"),
    [("%tq", 200, 9999, None), ("%tq", 200, -1, -1), ("%td", 18263, 9999, None), ("%tq", 200, 0, 0)]
    + [("%td", 18263, 999, None), ("%tq", 200, 999_999, None), ("%td", 18263, 999_999_999, None)],
)
def test_other_stata_codes_for_never(tmp_path, clean, display, start, code, never):
    frame = panel(start).replace({"g": {0: code}})
    path = write_stata(frame, tmp_path / "p.dta", t=display, g=display)
    assert_same(lw.fit("y ~ 1 | id + t, gvar=g", path, never=never), clean)


@pytest.mark.parametrize("start", [0, -2])
def test_zero_is_a_date_where_the_data_cover_1960(tmp_path, clean, start):
    path = write_stata(panel(start), tmp_path / "p.dta", t="%tq", g="%tq")
    assert lw.read(path)["t"].notna().all()
    assert_same(lw.fit(FORMULA, path), clean)
    assert_same(lw.fit("y ~ 1 | id + t, gvar=g, never=0", path), clean)
    with pytest.raises(lw.DataError, match="never=0"):
        lw.fit("y ~ 1 | id + t, gvar=g", path)


def test_a_cohort_first_treated_in_1960(tmp_path, clean):
    frame = panel(-4)
    frame["g"] = frame["g"].where(frame["id"] <= 4)
    assert_same(lw.fit(FORMULA, write_stata(frame, tmp_path / "p.dta", t="%tq", g="%tq")), clean)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_and_lettered_missing_values(tmp_path, version):
    path = tmp_path / "p.dta"
    frame = pd.DataFrame({"treat": [1, 0, 1], "y": [1.5, 12345.678, 3.0], "iso": ["NA", "", "007"]})
    frame.to_stata(path, write_index=False, version=version, value_labels={"treat": {0: "on", 1: "off"}})
    dot_b = struct.pack("<Q", 0x7FE0020000000000)
    path.write_bytes(path.read_bytes().replace(struct.pack("<d", 12345.678), dot_b))
    read = lw.read(path)
    assert read["treat"].tolist() == [1, 0, 1]
    assert read["y"].isna().tolist() == [False, True, False]
    assert read["iso"].dropna().tolist() == ["NA", "007"]


def test_spss_labels_and_declared_missing_values(tmp_path):
    frame = pd.DataFrame({"treat": [1.0, 0.0], "y": [-99.0, 2.0], "day": [datetime.date(2010, 1, 1)] * 2})
    labels = {"treat": {0: "on", 1: "off"}}
    pyreadstat.write_sav(frame, str(tmp_path / "p.sav"), variable_value_labels=labels, missing_ranges={"y": [-99]})
    read = lw.read(tmp_path / "p.sav")
    assert read["treat"].tolist() == [1, 0]
    assert read["y"].isna().tolist() == [True, False]
    assert read["day"][0] == pd.Timestamp("2010-01-01")


def test_a_sas_date_of_zero_is_never_treated(tmp_path, clean):
    formats = {"t": "DATE9.", "g": "DATE9."}
    pyreadstat.write_xport(panel(18263).astype(float), str(tmp_path / "p.xpt"), variable_format=formats)
    assert lw.read(tmp_path / "p.xpt")["t"][0] == pd.Timestamp("2010-01-01")
    assert_same(lw.fit("y ~ 1 | id + t, gvar=g", tmp_path / "p.xpt"), clean)


def test_parquet_keeps_long_ids_beside_a_missing_one(tmp_path):
    ids = [2**62 + 1, 2**62 + 2]
    days = [datetime.date(2010, 1, 1), datetime.date(9999, 12, 31), None]
    pq.write_table(pa.table({"id": [*ids, None], "day": days}), tmp_path / "p.parquet")
    read = lw.read(tmp_path / "p.parquet")
    assert read["id"].dropna().tolist() == ids
    assert read["day"].dt.year.dropna().tolist() == [2010, 9999]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def cells(frame):
    return [list(frame.columns), *frame.astype(object).to_numpy().tolist()]


def test_the_only_sheet_with_data_is_found_below_its_title(tmp_path, clean):
    table = [["Our panel"], [], *([None, *row] for row in cells(panel()))]
    fit = lw.fit(FORMULA, workbook(tmp_path / "p.xlsx", About=[["Read me"], ["2024"]], Data=table))
    assert_same(fit, clean)
    assert any("sheet 'Data'" in note for note in fit.notes)


def test_several_sheets_need_a_name(tmp_path):
    path = workbook(tmp_path / "p.xlsx", Old=cells(panel(100)), New=cells(panel(200)))
    assert lw.read(path, sheet="New")["t"][0] == 200
    with pytest.raises(lw.DataError, match=r"\('Old', 'New'\): choose one with lw.read's sheet="):
        lw.read(path)
    with pytest.raises(lw.DataError, match="no sheet named 'Nwe': it has 'Old', 'New'"):
        lw.read(path, sheet="Nwe")


def test_excel_mixes_numbers_with_numbers_as_text(tmp_path):
    day = datetime.datetime(2010, 1, 1)
    rows = [["id", "day", "y", "on"], ["007", day, 1.234, True], ["010", None, "2,5", False]]
    read = lw.read(workbook(tmp_path / "p.xlsx", Data=rows))
    assert read.drop(columns="day").to_dict("list") == {
        "id": ["007", "010"],
        "y": [1.234, 2.5],
        "on": [True, False],
    }
    assert read["day"].dropna().tolist() == [day]


@pytest.mark.parametrize("extension", ["csv", "xlsx"])
@pytest.mark.parametrize("stray", ["see note", "#DIV/0!", "12%"])
def test_stray_text_stops_only_a_model_that_uses_its_column(tmp_path, clean, extension, stray):
    frame = panel().assign(x=lambda frame: (frame["id"] / 4).astype(object))
    frame.loc[5, "x"] = stray
    path = tmp_path / f"p.{extension}"
    WRITERS[extension](frame, path)
    assert_same(lw.fit(FORMULA, path), clean)
    for formula in ("x ~ treat | id + t", "y ~ treat + x | id + t", "y ~ treat | id + t, weights=x"):
        with pytest.raises(lw.DataError, match=f"'{stray}' in (line|row) 7 of p"):
            lw.fit(formula, lw.read(path))
    mended = lw.read(path)
    mended.loc[5, "x"] = "0.25"
    assert_same(lw.fit("y ~ treat + x | id + t", mended), lw.fit("y ~ treat + I(id / 4) | id + t", panel()))


def test_an_unclear_decimal_mark_stops_a_model_that_uses_it(tmp_path, clean):
    frame = panel().assign(y=lambda frame: [f"{64 * y + 1000:,.0f}".replace(",", ".") for y in frame["y"]])
    frame.to_csv(tmp_path / "p.csv", sep=";", index=False)
    with pytest.raises(lw.DataError, match="decimals or thousands: .*decimal="):
        lw.fit(FORMULA, tmp_path / "p.csv")
    assert_same(lw.fit("I(y / 64) ~ treat | id + t", lw.read(tmp_path / "p.csv", decimal=",")), clean)


def test_ids_may_mix_digits_and_letters_but_a_lone_one_is_a_warning(tmp_path, clean):
    frame = panel().astype({"id": object})
    frame.loc[frame["id"] == 2, "id"] = "2A"
    frame.to_csv(tmp_path / "p.csv", index=False)
    assert_same(lw.fit(FORMULA, tmp_path / "p.csv"), clean)
    frame = panel().astype({"id": object})
    frame.loc[70, "id"] = "9?"
    frame.to_csv(tmp_path / "p.csv", index=False)
    with pytest.warns(lw.LwdidWarning) as caught:
        lw.fit(FORMULA, tmp_path / "p.csv")
    assert any("'9?' occurs once" in str(warning.message) for warning in caught)
