"""CSV and TSV as people save them: each form gives the frame that the clean file gives."""

import gzip

import numpy as np
import pandas as pd
import pytest

from lwdid_formula import DataError, FormulaError, LwdidWarning
from lwdid_formula.io.files import read
from lwdid_formula.io.files.reader import Remarks

CLEAN = "state,year,y\nQuébec,2001,1234.5\nQuébec,2002,-0.25\nSão Tomé,2001,\nSão Tomé,2002,7\n"
EXPECTED = pd.DataFrame(
    {
        "state": ["Québec", "Québec", "São Tomé", "São Tomé"],
        "year": [2001, 2002, 2001, 2002],
        "y": [1234.5, -0.25, np.nan, 7],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "UTF-16 big-endian": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301", 1),
    "no-break space": CLEAN.replace("São Tomé", "São\xa0Tomé", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("-0.25", '"-0,25"'),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("1234.5", "１２３４．５"),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "blank rows": "\n" + CLEAN.replace("\nSão", "\n  \n,,\nSão") + "\n\n",
    "title": "Table 1, by state\n\n" + CLEAN,
    "padded title": "Table 1,,\n,,\n" + CLEAN,
    "export details": "Exported,2024-01-31\nRows,4\n" + CLEAN,
    "group headings": "Keys,,Values\n" + CLEAN,
    "footnote": CLEAN + "\nSource: our survey\n",
    "totals": CLEAN + "Total,,1241.25\n",
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("Québec,", ' "Québec" ,'),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    **{f"missing as {mark}": CLEAN.replace("2001,\n", f"2001,{mark}\n") for mark in ("NA", ".", ".b", "#N/A")},
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="panel.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def sentences(frame):
    return " ".join(Remarks.of(frame).notes.sentences)


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_frame(saved, form):
    pd.testing.assert_frame_equal(read(saved(SAME[form])), EXPECTED, check_exact=True)


@pytest.mark.parametrize("name", ["p.tsv", "P.CSV", "p.txt", "p.csv.gz", "p.xls", "p"])
def test_the_content_decides_the_separator(saved, name):
    pd.testing.assert_frame_equal(read(str(saved(SAME["tabs"], name))), EXPECTED)


@pytest.mark.parametrize(
    ("form", "words"), [("title", "Table 1"), ("totals", "'Total'"), ("code page", "cp1252; if 'Québec'")]
)
def test_what_was_skipped_or_guessed_is_recorded(saved, form, words):
    assert words in sentences(read(saved(SAME[form])))


def test_a_clean_file_leaves_no_remarks(saved):
    assert read(saved(CLEAN)).attrs == {}


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1251", ["Московская область", "Республика Татарстан"]), ("cp932", ["東京都のデータ", "おおさか府"])],
)
def test_other_code_pages(saved, encoding, names):
    path = saved(f"id,t,y\n{names[0]},1,2\n{names[1]},1,3\n".encode(encoding))
    assert read(path)["id"].tolist() == names
    assert read(path, encoding=encoding).attrs == {}


def test_floats_come_back_to_the_last_bit(saved):
    values = np.random.default_rng(0).normal(size=500) * 10.0 ** np.arange(-250, 250)
    assert read(saved("y\n" + "\n".join(map(repr, values.tolist()))))["y"].tolist() == values.tolist()


@pytest.mark.parametrize("late", ["1_000", "1.2.3", "1e", "2,5"])
def test_a_stray_far_down_a_column_of_floats_is_found(saved, late):
    frame = read(saved("t\ty\n" + "1\t0.5\n" * 300 + f"1\t{late}\n"))
    assert "y" in Remarks.of(frame).doubts


def test_ids_keep_their_zeros_and_their_digits(saved):
    frame = read(
        saved(
            "fips,long,longer,month\n"
            "01001,9007199254740993123,12345678901234567890123,01.2010\n"
            "10001,9007199254740993124,12345678901234567890124,10.2010\n"
            "NA,,1,11.2010\n"
        )
    )
    assert frame["fips"].dropna().tolist() == ["01001", "10001"]
    assert frame["long"].dropna().tolist() == [9007199254740993123, 9007199254740993124]
    assert frame["longer"][1] == "12345678901234567890124"
    assert frame["month"][1] == "10.2010"


def test_na_is_namibia_among_names_and_missing_among_dates_and_answers(saved):
    frame = read(saved("iso,cohort,treat,flag\nNA,NA,NA,NA\nZA,2010q4,yes,TRUE\nBW,2011q1,no,FALSE\n"))
    assert frame["iso"].tolist() == ["NA", "ZA", "BW"]
    assert frame.iloc[0, 1:].isna().all()
    assert frame["flag"][1:].tolist() == [True, False]


def test_a_unit_named_total_is_kept(saved):
    assert len(read(saved("id,t,y\nA,1,2\nTotal,1,2\nA,2,3\nTotal,2,3\n"))) == 4


def test_row_numbers_without_a_heading_do_not_shift_the_columns(saved):
    for header in ("id,t,y", ",id,t,y"):
        assert read(saved(f"{header}\n1,A,1,2.5\n2,A,2,3.5\n"))["y"].tolist() == [2.5, 3.5]


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("n,t\n1.234,1\n987,2\n", None, [1.234, 987]),
        ('n,t\n"1,234",0.5\n987,2\n', None, [1234, 987]),
        ('n,t\n"1,234,567",1\n"12,34,567",2\n', None, [1234567, 1234567]),
        ("n;t\n1.234;0,5\n987;2\n", None, [1234, 987]),
        ("n;t\n1,234;0,5\n987;2\n", None, [1.234, 987]),
        ("n;t\n1.234;1\n987;2\n", ",", [1234, 987]),
        ("n;t\n1.234;1\n987;2\n", ".", [1.234, 987]),
        ("n;t\n1.234;1\n987;2\n", None, ["1.234", "987"]),
        ('n,t\n"1,234",1\n987,2\n', None, ["1,234", "987"]),
    ],
)
def test_three_digits_after_a_mark_are_settled_by_the_rest_of_the_file_or_left(saved, text, decimal, expected):
    assert read(saved(text), decimal=decimal)["n"].tolist() == expected


def test_a_guessed_decimal_point_and_short_lines_are_warnings(saved):
    with pytest.warns(LwdidWarning, match="taken to set off decimals"):
        read(saved("n\tt\n1.234\t1\n987\t2\n"))
    with pytest.warns(LwdidWarning, match=r"1 line \(4\) had fewer values"):
        pd.testing.assert_frame_equal(read(saved(CLEAN.replace("2001,\n", "2001\n"))), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("id,t,y\n", "no rows"),
        ("A,1,2.5\nA,2,3.5\n", "no column names"),
        (CLEAN.replace("1234.5", "1,234.5"), "Line 2 .* 4 values under 3"),
        (CLEAN.replace("-0.25", '"-0.25'), "Line 3 .* quotation mark"),
        (CLEAN[:-5], "cut off"),
        (CLEAN.encode() + "Léon,2001,1\n".encode("cp1252"), "Line 6 .* not valid utf-8"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged"),
        (np.random.default_rng(0).bytes(2000), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "file",
)
def test_a_bad_file_gets_one_sentence(saved, content, message):
    with pytest.raises(DataError, match=message):
        read(saved(content))


def test_bad_paths(saved, tmp_path):
    for path, message in [
        (tmp_path / "absent.csv", "no file"),
        (tmp_path, "is a folder"),
        (saved(CLEAN, "panel.ods"), "save it as CSV"),
        (CLEAN * 100, "no file"),
        (3, "path"),
    ]:
        with pytest.raises(DataError, match=message):
            read(path)


@pytest.mark.parametrize("keyword", [{"sheet": "a"}, {"decimal": ";"}, {"encoding": "klingon"}])
def test_a_keyword_that_cannot_apply_is_refused(saved, keyword):
    with pytest.raises(FormulaError, match=f"{next(iter(keyword))}="):
        read(saved(CLEAN), **keyword)
