"""Files that invite a misreading: each gives the fit that the clean frame gives."""

import csv
import datetime
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlwt
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

import lwdid_formula as lw
from lwdid_formula.io.files import csv as delimited
from lwdid_formula.io.files.reader import Remarks
from tests.file_writers import GVAR, TREAT, as_csv, book_of, days, right, saved, stata, yearly
from tests.notes import said, warned, warning_codes
from tests.panels import assert_same


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["short file", "long file"])
def either_route(request, monkeypatch):
    """A file longer than its surveyed head goes straight to pandas if it is regular."""
    if request.param == "long file":
        monkeypatch.setattr(delimited, "_HEAD_LINES", 20)
        monkeypatch.setattr(delimited, "_BLOCK", 512)


NAMED = yearly().assign(id=lambda frame: "New " + frame["id"].astype(str) + "x")[["id", "t", "y", "treat"]]
ORDINARY = {
    "spaces": as_csv(sep=" "),
    "spaces, quoted names": as_csv(NAMED, sep=" ", quoting=csv.QUOTE_NONNUMERIC),
    "spaces, decimal commas": as_csv(sep=" ", decimal=","),
    "spaces, row names": yearly().to_csv(sep=" ", index_label=False, na_rep="NA"),
    "aligned": yearly().to_string(index=False, float_format="%.6f"),
    "title with commas": "Table 1,Sales by state,2020\n" + as_csv(),
    "title as wide as the table": "Table 1, sales by state, in dollars, 2020\n" + as_csv(),
    "title wider than the table": "Sales, by state, year, size, and kind, in dollars\n" + as_csv(),
    "comments": "# made on 2020-01-01, at 10:00, by us\n# rows: 420\n" + as_csv(),
    "footnote with a comma": as_csv() + "Source: BLS, LAUS\n",
    "footnote with a year": as_csv(NAMED) + "Source: BLS, 2020\n",
    "footnote with many commas": as_csv() + "Excludes Guam, Samoa, Puerto Rico, Wake, and Midway\n",
    "wrapped footnotes": as_csv() + '"---"\n"Replaces the data released on December 22,"\n"2020."\n"Last note."\n',
    "blank rows": as_csv().replace("\n20,2001", "\n,,,\n20,2001").replace("\n25,2001", "\n\n25,2001"),
    "padded blank row": as_csv().replace("\n20,2001", "\n,,,\n20,2001"),
    "total": as_csv() + "Total,,12.5,66\n",
    "long cell": as_csv(yearly().assign(shape=["POLYGON ((" + "-86.9 32.6, " * 12_000 + "))"] + ["POINT"] * 419)),
    "line ends in cells": as_csv(yearly().assign(remark=["a"] * 400 + ["two\nlines, 2"] * 20)),
    "inches": as_csv(yearly().assign(pipe=["a"] * 400 + ["5in"] * 20)).replace("5in", '5"'),
    "quoted word in a cell": as_csv(yearly().assign(city="BIG Apple")).replace("BIG", '"Big"'),
    "bad byte, unused": as_csv(yearly().assign(city=["Québec"] * 419 + ["L@on"])).encode().replace(b"@", b"\xe9"),
    "stray text, unused": as_csv(yearly().assign(x=["1,5"] * 419 + ["n.d."])),
    "code page": as_csv(NAMED.replace("New", "Né", regex=True)).encode("cp1252"),
    "semicolons": as_csv(sep=";", decimal=","),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL).replace("\n", "\r\n"),
}


@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_text(either_route, form):
    fit = lw.fit(TREAT, saved(ORDINARY[form]))
    assert_same(fit, right())
    assert fit.nobs == 420 and not said(fit, "Dropped")


@pytest.mark.parametrize(
    ("line", "words"),
    [("29,2013,1,5,0", "Line 420 .* 5 values"), ('29,2013,"1.5,0', "Line 420 .* quot"), ("29,2013,?,0", "line 420")],
)
def test_a_late_fault_is_found_and_placed(either_route, line, words):
    lines = as_csv().splitlines(keepends=True)
    lines[419] = line + "\n"
    with pytest.raises(lw.DataError, match=words):
        lw.fit("y ~ treat | id + t", saved("".join(lines)))


CELLS = [
    *["", "NA", ":", "7", "950", "-12", "+3", "01", "01.5", "1.5", "1.50", "1.234", "2.000", "0.125", "1,234", "2,5"],
    *["1e3", "inf", "9007199254740993", "TRUE", "a b", "a;b", 'a "b"', " 3", "4 ", " NA", "  ", " b", "1 234", "-99"],
]


def verdict(frame, head_lines, keywords, **options):
    """The columns in the order of the ids, and the remarks without the lines that they name."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_HEAD_LINES", head_lines)
        read = lw.read(saved(as_csv(frame, **options)), **keywords)
    remarks = re.sub(r"line \d+|If that line holds labels or units, delete it. ", "", repr(read.attrs))
    return read.sort_values("id", ignore_index=True), remarks


@pytest.mark.parametrize("seed", range(60))
def test_one_verdict_by_either_route_and_in_any_order_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": range(31), "t": 1, "y": 2})
    for name in "abc":
        early = [rng.choice(CELLS)] * 30 if rng.random() < 0.6 else rng.uniform(1, 9, 30).round(rng.integers(2, 5))
        frame[name] = [*map(str, early), rng.choice(CELLS)]
    options = {"sep": ",;\t"[seed % 3], "quoting": csv.QUOTE_ALL if seed % 4 == 0 else csv.QUOTE_MINIMAL}
    keywords = [{}, {}, {}, {"decimal": ","}, {"missing": [-99, "a b"]}][seed % 5]
    expected, remarks = verdict(frame, 1000, keywords, **options)
    for rows in (frame, frame[::-1]):
        quick = verdict(rows, 20, keywords, **options)
        pd.testing.assert_frame_equal(quick[0], expected, check_exact=True)
        assert quick[1] == remarks


@pytest.mark.parametrize("form", ["semicolons", "all quoted", "comments", "stray text, unused", "code page"])
def test_a_long_regular_file_goes_straight_to_pandas(monkeypatch, form):
    monkeypatch.setattr(delimited, "_HEAD_LINES", 20)
    parsed, read_csv = [], pd.read_csv
    monkeypatch.setattr(pd, "read_csv", lambda *a, **k: parsed.append(k["usecols"]) or read_csv(*a, **k))
    lw.fit(TREAT, saved(ORDINARY[form]))
    assert len(parsed[0]) == len(set(sum(parsed, []))) == 4  # only the model's columns


@pytest.mark.parametrize("n_rows", [500, 1500])
def test_late_cells_count_as_early_ones_do(n_rows):
    assert lw.read(saved("id;v\n" + "1;950\n" * n_rows + "2;2.000\n"))["v"].iloc[-1] == "2.000"
    assert lw.read(saved("id,v\n" + "1,950\n" * n_rows + "2,007\n"))["v"].iloc[-1] == "007"
    rows = pd.concat([yearly().query("id < 9")] * (n_rows // 126) + [yearly().query("id == 9")])
    with pytest.raises(lw.DataError, match="1.1 and 1.10 in it are the same number"):
        lw.fit(TREAT + ", repeated=mean", saved(as_csv(rows.assign(id="1." + (rows["id"] + 1).astype(str)))))


def thousands(values, mark="."):
    return [f"{value:,.0f}".replace(",", mark) for value in values]


def test_thousands_beside_a_marker(either_route):
    frame = yearly().assign(y=lambda frame: frame["y"] * 64 + 1000)
    expected = lw.fit(TREAT, frame.drop(index=30))
    for marker, mend in ((":", lambda x: x), ("(D)", lambda x: x.replace("(D)", np.nan))):
        cells = pd.Series(thousands(frame["y"])).mask(frame.index == 30, marker)
        path = saved(as_csv(frame.assign(y=cells), sep=";"))
        assert_same(lw.fit(TREAT, mend(lw.read(path, decimal=","))), expected)


@pytest.mark.parametrize(("separator", "mark"), [(";", "."), (",", ","), ("\t", ".")])
@pytest.mark.parametrize("other", ["0.5", "0,5", "1"])
def test_hundreds_that_run_on_into_thousands_settle_the_mark(separator, mark, other):
    values = np.arange(900, 1320)
    path = saved(as_csv(yearly().assign(x=thousands(values, mark), other=other), sep=separator))
    assert lw.read(path)["x"].tolist() == values.tolist()


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(("decimal", "group"), [".,", ",."])
def test_a_column_outside_the_model_shows_the_decimal_mark(either_route, separator, decimal, group):
    frame = yearly().assign(y=lambda frame: frame["y"] * 64 + 5000)
    for written, scale in ((thousands(frame["y"], group), 1), (thousands(frame["y"], decimal), 1000)):
        path = saved(as_csv(frame.assign(y=written), sep=separator, decimal=decimal))
        assert_same(lw.fit(TREAT, path), lw.fit(TREAT, frame.assign(y=frame["y"] / scale)))


@pytest.mark.parametrize("other", ["1", "2010,4", "01,5"])
def test_periods_and_codes_do_not_show_the_decimal_mark(other):
    path = saved(as_csv(pd.DataFrame({"id": range(50), "x": thousands(range(4000, 4050)), "z": other}), sep=";"))
    assert lw.read(path)["x"][0] == "4.000"


@pytest.mark.parametrize(("separator", "decimal"), ["\t.", ";,"])
def test_a_mark_that_only_the_separator_suggests_is_a_warning(separator, decimal):
    frame = pd.DataFrame({"id": range(50), "x": np.arange(4001, 4051) / 1000})
    with warned() as codes:
        read = lw.read(saved(as_csv(frame, sep=separator, decimal=decimal, float_format="%.3f")))
    assert read.equals(frame) and codes == {"decimal-mark"}


@pytest.mark.parametrize("whole", [[100], [100] * 9, [999], [0, 100]])
def test_three_decimals_beside_a_whole_number_are_no_thousands(either_route, whole):
    rates = [*np.random.default_rng(0).uniform(80, 99, 200).round(3), *whole]
    text = "id\trate\n" + "".join(f"1\t{rate:.3f}".removesuffix(".000") + "\n" for rate in rates)
    assert lw.read(saved(text))["rate"].tolist() == rates


@pytest.mark.parametrize("role", ["unit", "cluster"])
def test_an_na_that_forms_whole_units_is_a_name(either_route, role):
    frame = yearly()
    if role == "unit":
        frame["id"], model = ("Land " + frame["id"].astype(str)).replace("Land 3", "NA"), TREAT
    else:
        frame["region"], model = (
            np.array(["NA", "Europe", "Asia", "Africa"])[frame["id"] // 8],
            TREAT + ", cluster=region",
        )
    fit = lw.fit(model, saved(as_csv(frame)))
    assert_same(fit, lw.fit(model, frame))
    assert fit.nobs == 420 and "marker-as-name" in warning_codes(fit)


def test_a_scattered_na_is_missing_and_the_warning_says_how_to_keep_it():
    frame = yearly()
    frame.loc[[3, 50, 200], "region"] = "NA"
    with pytest.warns(lw.LwdidWarning, match="keep_default_na=False"):
        assert lw.read(saved(as_csv(frame)))["region"].isna().sum() == 3
    assert pd.read_csv("p.csv", keep_default_na=False)["region"].tolist() == frame["region"].tolist()


@pytest.mark.parametrize("start", ["", "H", "  "])
def test_a_fixed_width_extract_is_named_as_one(start):
    rows = yearly().assign(y=lambda frame: (frame["y"] * 64 + 5000).astype(int))[["t", "id", "y", "treat"]]
    path = saved("".join(f"{start}{t}{i:05d}{y:09d}{d}\n" for t, i, y, d in rows.to_numpy()), "p.dat")
    with pytest.raises(lw.DataError, match="fixed-width.*read_fwf"):
        lw.read(path)
    read = pd.read_fwf(path, widths=[len(start) + 4, 5, 9, 1], names=list(rows))
    assert_same(lw.fit(TREAT, read.assign(t=rows["t"])), lw.fit(TREAT, rows))


def test_a_doubtful_column_is_not_guessed_after_a_merge():
    frame = yearly()
    path = saved(as_csv(frame[["id", "t"]].assign(y=thousands(frame["y"] * 64 + 5000)), sep=";"))
    with pytest.raises(lw.DataError, match="decimals or thousands"):
        lw.fit(TREAT, lw.read(path).merge(frame[["id", "t", "treat"]]))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (['"employed"', "NA", '"idle"'], ["employed", None, "idle"]),
        (["employed", "NA", "idle"], ["employed", None, "idle"]),
        (['"ZA"', "NA", '"BW"'], ["ZA", None, "BW"]),
        (['"ZA"', "NA", '"NA"'], ["ZA", None, "NA"]),
        (['"Europe"', '"NA"', '"Asia"'], ["Europe", "NA", "Asia"]),
    ],
)
def test_a_bare_na_as_r_writes_it_is_missing(either_route, cells, expected):
    column = lw.read(saved("id,t,s\n" + "".join(f"1,2,{cell}\n" for cell in [cells[0]] * 30 + cells)))["s"]
    assert [None if pd.isna(cell) else cell for cell in column[30:]] == expected


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "rds": lambda frame, path: rdata.write_rds(path, frame.astype({"region": object})),
    "RData": lambda frame, path: rdata.write_rda(path, {"panel": frame.astype({"region": object}), "n": 1}),
}


@pytest.mark.parametrize("extension", WRITERS)
def test_further_markers_of_missing(extension):
    frame = yearly()
    frame.loc[5, "y"], frame.loc[6, "region"] = -99, "unknown"
    WRITERS[extension](frame, f"p.{extension}")
    read = lw.read(f"p.{extension}", missing=[-99, "unknown"])
    assert np.argwhere(read[["y", "region"]].isna()).tolist() == [[5, 0], [6, 1]]
    assert_same(lw.fit(TREAT, read), lw.fit(TREAT, frame.drop(index=5)))


@pytest.mark.parametrize("extension", WRITERS)
def test_a_refit_reads_further_columns_as_they_were(extension):
    path = Path(f"p.{extension}")
    WRITERS[extension](yearly(), str(path))
    fit = lw.fit(TREAT, path)
    path.write_text("gone")
    fit = pickle.loads(pickle.dumps(fit))
    assert_same(lw.update(fit, weights="x"), right(TREAT + ", weights=x"))
    pd.testing.assert_frame_equal(lw.subgroups(fit, "region").table, lw.subgroups(right(), "region").table)


def test_a_file_that_pandas_reads_in_pieces():
    """Each piece of a large file is typed on its own."""
    rows = np.arange(60_000)
    frame = pd.DataFrame({"id": rows, "y": rows / 8, "late": rows.astype(object), "code": rows.astype(str)})
    frame["name"] = np.where(rows < 2_000, "a" * 90, np.char.zfill(frame["code"].to_numpy(str), 90))
    frame.loc[59_000, ["late", "code"]] = "(D)", "007"
    read = lw.read(saved(as_csv(frame) + "\n\n"))
    assert read.to_dict("list") == frame.astype({"late": str}).to_dict("list")
    assert "line 59002" in Remarks.of(read).doubts["late"][1]


def test_remarks_that_the_first_release_left_in_a_frame():
    frame = yearly()
    frame.attrs["lwdid_formula"] = (
        '{"notes": [["y", "Of y.", false]], "doubts": {"region": ["east", "Of region."]}, "merged": {}, '
        '"stata_formats": {}}'
    )
    frame.to_parquet("p.parquet")
    for data in (frame, "p.parquet"):
        assert "Of y." in lw.fit(TREAT, data).notes
        with pytest.raises(lw.DataError, match="Of region"):
            lw.fit("region ~ treat | id + t", data)


def r_vector(values, classes, **attributes):
    """An object with R's attributes, for which rdata has no public writer."""
    from rdata.conversion import to_r

    as_it_is = {rdata.parser.RObject: lambda made, _: made}
    converter = to_r.ConverterFromPythonToR(constructor_dict={**to_r.DEFAULT_CLASS_MAP, **as_it_is})
    made = converter.convert_to_r_object(values)
    made.attributes = converter.convert_to_r_attributes({"class": np.array(classes), **attributes})
    made.info.attributes = made.info.object = True
    return made


def saved_tibble(columns, names=None):
    data = rdata.conversion.convert_python_to_r_data(1)
    data.object = r_vector(list(columns.values()), ["tbl_df", "tbl", "data.frame"], names=np.array(names or [*columns]))
    rdata.unparser.unparse_file("p.rds", data)
    return "p.rds"


def test_two_r_columns_of_one_name_are_not_taken_for_one():
    frame = yearly()[["id", "t", "y", "treat", "x"]]
    columns = {name: frame[name].to_numpy(float) for name in frame} | {"z": np.ones(420)}
    assert_same(lw.fit(TREAT, saved_tibble(columns, [*frame, "x"])), right())
    with pytest.raises(lw.DataError, match="several columns named 'y'.*make.unique"):
        lw.fit(TREAT, saved_tibble(columns, [*frame, "y"]))


def test_rs_missing_value_is_a_quiet_nan():
    frame = yearly()[["id", "t", "y", "treat"]].astype(float)
    values = frame["y"].to_numpy().copy()
    values.view("u8")[[5, 50]] = 0x7FF00000000007A2  # R's NA_real_, on which numpy's arithmetic warns
    rdata.write_rds("p.rds", frame.assign(y=values))
    with np.errstate(invalid="raise"):
        assert np.flatnonzero(np.isnan(lw.read("p.rds")["y"].to_numpy() + 1)).tolist() == [5, 50]
    assert_same(lw.fit(TREAT, "p.rds"), lw.fit(TREAT, frame.drop(index=[5, 50])))


@pytest.mark.parametrize("kind", [114, 117, 118, 119, "sav", "rds"])
def test_value_labels_travel_with_the_codes(kind):
    frame, labels = pd.DataFrame({"y": [0.5, 1.5], "region": [1.0, 4.0]}), {1: "North", 4: "Süd"}
    if kind == "sav":
        pyreadstat.write_sav(frame, path := "p.sav", variable_value_labels={"region": labels})
    elif kind == "rds":
        named = r_vector(np.array([1.0, 4.0]), ["numeric"], names=np.array(["North", "Süd"]))
        region = r_vector(frame["region"].to_numpy(), ["haven_labelled"], labels=named)
        path = saved_tibble({"y": frame["y"].to_numpy(), "region": region})
    else:
        frame.to_stata(path := "p.dta", version=kind, value_labels={"region": labels | {2_147_483_622: "Refused"}})
    read = lw.read(path)
    assert read["region"].tolist() == [1, 4]
    assert Remarks.of(read).value_labels == {"region": [[1, "North"], [4, "Süd"]]}


def test_value_labels_under_a_name_of_their_own():
    pyreadstat.write_dta(yearly()[["y", "treat"]], "p.dta", variable_value_labels={"treat": {0: "No", 1: "Yes"}})
    assert Remarks.of(lw.read("p.dta")).value_labels == {"treat": [[0, "No"], [1, "Yes"]]}


def test_rs_dates_factors_and_labels():
    frame = yearly()
    columns = {
        "id": r_vector((frame["id"] + 2**60).to_numpy().view("float64"), ["integer64"]),
        "t": r_vector(days(frame["t"], "1970").to_numpy("int32"), ["IDate", "Date"]),
        "g": r_vector(days(frame["g"], "1970").to_numpy(), ["Date"]),
        "at": r_vector(days(frame["t"], "1970").to_numpy() * 86400.0, ["POSIXct", "POSIXt"], tzone="UTC"),
        "y": r_vector(frame["y"].to_numpy(), ["haven_labelled", "vctrs_vctr", "double"]),
        "kind": r_vector(frame["id"].to_numpy("int32") % 3 + 1, ["factor"], levels=np.array(["b", "a", "c"])),
        "part": pd.Categorical(["a", None] * 210),
    }
    read = lw.read(saved_tibble(columns))
    assert read["id"][14] == 2**60 + 1 and read["t"][0] == pd.Timestamp("2001-01-01")
    assert read["part"].isna().tolist() == [False, True] * 210
    for time in ("t", "at"):
        assert_same(lw.fit(f"y ~ 1 + kind | id + {time}", "p.rds", gvar="g"), right("y ~ treat + region | id + t"))


def test_a_category_of_integers_stays_one_in_parquet():
    frame = yearly().assign(region=lambda frame: pd.Categorical(frame["id"] % 3))
    frame.to_parquet("p.parquet")
    formula = "y ~ treat + region | id + t"
    assert_same(lw.fit(formula, "p.parquet"), right(formula))


def test_an_arrow_stream_and_a_far_date_are_not_damage():
    table = pa.Table.from_pandas(yearly())
    with pa.ipc.new_stream("p.arrow", table.schema) as writer:
        writer.write_table(table)
    assert_same(lw.fit(TREAT, "p.arrow"), right())
    pyreadstat.write_sav(yearly().assign(stamp=6.3e12), "p.sav", variable_format={"stamp": "DATETIME20"})
    assert_same(lw.fit(TREAT, lw.read("p.sav")), right())


@pytest.mark.parametrize("display", ["MONYY7.", "YYMMDD10.", "YYQ6.", "YEAR4.", "WORDDATE18.", "DATETIME20."])
def test_sas_date_formats(display):
    frame = yearly()
    scale = 86400 if "TIME" in display else 1
    frame = frame.assign(t=days(frame["t"]), g=days(frame["g"]) * scale)
    pyreadstat.write_xport(frame, "p.xpt", variable_format={"t": "DATE9.", "g": display})
    assert_same(lw.fit(GVAR, "p.xpt"), right())


@pytest.mark.parametrize("display", ["MOYR8", "QYR8", "WKYR10", "SDATE10", "DATETIME20"])
def test_spss_date_formats(display):
    frame = yearly()
    frame[["t", "g"]] = (frame[["t", "g"]].apply(days) + 137_775) * 86400.0  # seconds since 14 October 1582
    pyreadstat.write_sav(frame, "p.sav", variable_format={"t": "ADATE10", "g": display})
    assert lw.read("p.sav")["g"][0] == pd.Timestamp("2008-01-01")
    assert_same(lw.fit(GVAR, "p.sav"), right())


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_date_formats_in_each_version(version):
    frame = yearly().assign(t=lambda frame: pd.to_datetime(frame["t"].astype(str)))
    frame.to_stata("p.dta", version=version, convert_dates={"t": "tq"})
    assert lw.read("p.dta")["t"][0] == pd.Period("2001Q1")


@pytest.mark.parametrize("time_is_dated", [True, False])
@pytest.mark.parametrize("first", [1981, 2001])  # day 9999 is in May 1987
def test_9999_under_a_stata_date_format(first, time_is_dated):
    frame = yearly(first)
    frame["g"] = days(frame["g"]).fillna(9999)
    if time_is_dated:
        assert_same(lw.fit(GVAR, stata(frame.assign(t=days(frame["t"])), t="%td", g="%td")), right())
    else:
        assert_same(lw.fit(TREAT, stata(frame, g="%td"), gvar="g"), right())


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("code", [0, 9999])
def test_a_code_for_never_under_an_excel_date_format(code, epoch):
    frame = yearly()[["id", "t", "y", "g"]]
    book = book_of(frame.assign(g=[datetime.date(int(g), 1, 1) if g > 0 else code for g in frame["g"]]))
    book.epoch = epoch
    for cell in book.active["D"][1:]:
        cell.number_format = "yyyy-mm-dd"
    book.save("p.xlsx")
    assert_same(lw.fit(GVAR, "p.xlsx"), right())


def test_stata_dates_in_the_1960s():
    frame = yearly(0)
    ends = 90 + 91 * frame["t"]
    path = stata(frame.assign(end=ends, later=ends + 400 + frame["id"]), t="%tq", end="%td", later="%td")
    for data in (path, lw.read(path)):
        assert lw.fit(TREAT, data).nobs == 420
    frame = yearly(1957)  # as days, the cohorts 1964 and 1967 would be in May 1965
    assert_same(lw.fit(GVAR, stata(frame.assign(t=days(frame["t"])), t="%td")), right())
    assert_same(lw.fit(GVAR, stata(frame.assign(g=days(frame["g"])), g="%td")), right())


def test_cells_merged_down_an_old_workbook():
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    frame = yearly()[["id", "t", "y", "treat"]]
    for column, name in enumerate(frame):
        sheet.write_merge(0, 1, column, column, name)
    for row, (unit, *values) in enumerate(frame.to_numpy().tolist(), start=2):
        if values[0] == 2001:
            sheet.write_merge(row, row + 13, 0, 0, unit)
        for column, value in enumerate(values, start=1):
            sheet.write(row, column, value)
    book.save("p.xls")
    assert_same(lw.fit(TREAT, "p.xls"), right())


def test_tall_headings_and_merged_ids():
    book = book_of(yearly()[["id", "t", "y", "treat"]], rows_below_header=1)
    for cells in ("A1:A2", "B1:B2", "C1:C2", "D1:D2", "A3:A16"):
        book.active.merge_cells(cells)
    book.save("p.xlsx")
    assert lw.read("p.xlsx").equals(yearly()[["id", "t", "y", "treat"]])


@pytest.mark.parametrize(("stored", "is_known"), [("", False), ("0", False), ("2008", True)])
def test_a_formula_needs_its_stored_result(stored, is_known):
    frame = yearly().astype({"g": object})
    book_of(frame.replace({"g": {2008: "=2007+1"}})).save("draft.xlsx")
    with zipfile.ZipFile("draft.xlsx") as old, zipfile.ZipFile("p.xlsx", "w") as new:
        for name in old.namelist():
            xml = old.read(name).decode()
            for empty in ("<v></v>", "<v />", "<v/>"):
                xml = xml.replace(f"</f>{empty}", f"</f><v>{stored}</v>")
            new.writestr(name, xml)
    if is_known:
        assert_same(lw.fit(GVAR, "p.xlsx"), right())
    else:
        assert_same(lw.fit(TREAT, "p.xlsx"), right())
        for formula in (GVAR, TREAT + ", cluster=g"):
            with pytest.raises(lw.DataError, match=r"'=2007\+1' in row 2 .* no stored result"):
                lw.fit(formula, "p.xlsx")


def test_several_data_frames_in_one_rdata_file():
    frame = yearly().drop(columns="region")
    rdata.write_rda("p.RData", {"draft": frame.head(3), "panel": frame})
    with pytest.raises(lw.DataError, match="'draft', 'panel': choose one, as in lw.read's sheet="):
        lw.fit(TREAT, "p.RData")
    assert_same(lw.fit(TREAT, lw.read("p.RData", sheet="panel")), right())
    rdata.write_rds("p.rds", frame.to_numpy())
    with pytest.raises(lw.DataError, match="no data frame.*as.data.frame"):
        lw.read("p.rds")
