"""The maketables plug-in, and `lw.table`."""

import html
import os
import re
import sys
from pathlib import Path

import docx
import maketables
import numpy as np
import pytest

import lwdid_formula as lw
from lwdid_formula._utils.notes import Note, Severity
from lwdid_formula.report.caveats import caveats
from tests.notes import warned, warning_codes
from tests.panels import clean

ADVICE = re.compile(r"\w=|lw\.|fit\.\w|Consider|Use ")
TEXTS = {
    "<b>": r"\textless{}b\textgreater{}",
    "a_b & 5%": r"a\_b \& 5\%",
    "$x$": r"\$x\$",
    "a|b é": r"a\textbar{}b é",
    r"\input{x}": r"\textbackslash{}input\{x\}",
}


@pytest.fixture(scope="module")
def demeaned():
    return lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())


@pytest.fixture(scope="module")
def detrended(demeaned):
    return lw.update(demeaned, rolling="detrend")


def rows(table):
    return {label: [" ".join(cell.split()) for cell in cells] for (_, label), *cells in table.df.itertuples()}


def test_maketables_reads_a_fit(demeaned, detrended):
    shown = rows(maketables.ETable([demeaned, detrended]))
    assert shown["treat"] == ["0.092 (0.057)", "0.067 (0.056)"]  # section 3.7.2
    assert shown["state"] == shown["year"] == ["x", "x"]
    assert (shown["Observations"][0], shown["Treated units"][0], shown["Control units"][0]) == ("550", "21", "29")
    assert shown["Transformation"] == ["demean", "detrend"]
    assert shown["Pre-trend p-value"][0] == f"{demeaned.pretrends().pvalue:.3f}"


def test_intervals_have_the_level_that_their_names_say(demeaned):
    (row,) = lw.update(demeaned, level=0.8).__maketables_coef_table__.itertuples()
    assert (row.ci95l, row.ci95u) == pytest.approx(demeaned.conf_int(level=0.95))
    assert (row.ci90l, row.ci90u) == pytest.approx(demeaned.conf_int(level=0.90))
    assert (row.t, row.p) == pytest.approx((demeaned.tstat, demeaned.pvalue))


def test_a_fit_sits_beside_pyfixest(demeaned):
    pyfixest = __import__("pyfixest") if os.environ.get("CI") else pytest.importorskip("pyfixest")
    twfe = pyfixest.feols("l_homicide ~ treat | state + year", lw.datasets.castle(), vcov={"CRV1": "state"})
    theirs = f"{twfe.coef()['treat']:.3f} ({twfe.se()['treat']:.3f})"
    for make in (maketables.ETable, lw.table):
        shown = rows(make([twfe, demeaned]))
        assert shown["treat"] == [theirs, "0.092 (0.057)"]
        assert shown["Treated units"] == ["-", "21"]
    assert shown["state"] == shown["year"] == ["x", "x"]


def test_a_fit_sits_beside_its_own_twfe(demeaned):
    twfe = lw.twfe(demeaned)
    table = lw.table({"TWFE": twfe, "Rolling": lw.update(demeaned, cluster="region")})
    assert table.df.columns.tolist() == [("l_homicide", "TWFE", "(1)"), ("l_homicide", "Rolling", "(2)")]
    assert rows(table)["treat"][0].startswith(f"{twfe.params['treat']:.3f}")
    assert rows(table)["S.E. type"][1] == "by: region"


def test_a_weighted_twfe_column_states_its_weights_and_sample(demeaned):
    weighted = lw.update(demeaned, weights="popwt")
    shown = rows(lw.table([demeaned, weighted, lw.twfe(weighted)]))
    assert shown["Weights"] == ["-", "popwt", "popwt"]
    assert shown["S.E. type"] == ["classical", "adaptive", "by: state"]
    before = lw.datasets.castle().query("cohort > year")
    means = [before.l_homicide.mean(), *[np.average(before.l_homicide, weights=before.popwt)] * 2]
    assert shown["Pre-treatment mean"] == [f"{mean:.3f}" for mean in means]


def test_each_caveat_is_one_short_line_with_its_columns(demeaned):
    clustered = lw.update(demeaned, cluster="region")
    assert "few-clusters" in warning_codes(clustered)
    mine, *lines = lw.table([clustered, demeaned, clustered], notes="Mine.").notes.splitlines()
    assert mine == "Mine." and "Columns (1), (3): With few clusters, the standard error may be too small." in lines
    assert all(line.startswith("Columns (1), (3): ") and len(line) < 130 and not ADVICE.search(line) for line in lines)


def test_a_doubt_about_the_error_gives_the_other_one(demeaned):
    fit = lw.update(demeaned, weights="popwt", vce="ols")
    assert "adaptive-disagrees" in warning_codes(fit)
    notes = lw.table(fit).notes
    assert f"it is {lw.update(fit, vce='adaptive').se:.3g} (p = " in notes and not ADVICE.search(notes)


def test_columns_with_the_same_doubt_share_a_line_that_gives_each_ones_figure():
    data = lw.simulate.staggered({4: 30, 6: 30, 8: 30}, never=4, seed=0).data
    fits = [lw.fit("y ~ treat | unit + period", data, rolling=rolling) for rolling in ("demean", "longdiff")]
    joint = [lw.update(fit, overall="joint") for fit in fits]
    (line,) = (line for line in lw.table([*fits, joint[0]]).notes.splitlines() if "not exact" in line)
    assert line.startswith("Columns (1), (2): ")
    assert re.findall(r"([\d.]+) \(p ", line) == [f"{fit.se:.3g}" for fit in joint]


def test_dropped_units_are_counted_without_the_advice():
    fit = lw.fit("y ~ 1 | id + t, gvar=g", clean().eval("g = g.mask(id < 2, 1)"))
    assert lw.table(fit).notes.splitlines()[1:] == [
        "Dropped 2 units treated from the first period observed, or before."
    ]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("Zeros are many. Use family=other.", "Zeros are many."),
        (
            "For 2 units (St. Louis, Mt. Hope), x is odd; if so, give never=9.",
            "For 2 units (St. Louis, Mt. Hope), x is odd.",
        ),
        ("The mean is 0.25: control=notyet gives more.", "The mean is 0.25."),
        ("Doses vary little, so try dose=bins.", "Doses vary little."),
        ("vce=new sees too little.", "vce=new sees too little."),
    ],
)
def test_a_warning_with_an_unknown_code_keeps_its_fact(text, line):
    assert caveats([Note("unknown", text, Severity.WARNING), Note("unknown", "A plain note.")]) == [(line, "")]


@pytest.mark.parametrize("written", ["d:post", "d*post"])
@pytest.mark.parametrize("key", ["d:post", "post:d", "d*post", "d × post"])
def test_a_product_takes_a_label_however_it_is_spelled(written, key):
    data = clean().query("g != 8").eval("d = 1 * (g == 11)\npost = 1 * (t >= 11)")
    fit = lw.fit(f"y ~ {written} | id + t", data)
    assert list(lw.table(fit, labels={key: "Reform", "d": "Group"}).df.loc["coef"].index) == ["Reform"]


def test_labels_may_be_shared_between_tables_but_not_misspelled(demeaned):
    shared = {"treat": "Law", "poverty": "Poverty", "log(popwt)": "Size", "Event time 0": "Now", "popwt": "Population"}
    assert "Law" in rows(lw.table(demeaned, labels=shared))
    assert rows(lw.table(lw.update(demeaned, weights="popwt"), labels=shared))["Weights"] == ["Population"]
    with pytest.raises(lw.FormulaError, match="'l_homicde'.*use one of 'l_homicide'"):
        lw.table(demeaned, labels=shared | {"l_homicde": "Homicide"})
    with pytest.raises(lw.FormulaError, match="'poverty', which names nothing"):
        lw.table(demeaned, labels={"poverty": "Poverty"})
    with warned() as raised:
        lw.table(lw.twfe(demeaned), labels=shared)
    assert raised == {"unused-label"}


def test_a_bare_file_name_is_saved_in_the_working_folder(demeaned, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = lw.table(demeaned, tab_label="main")
    table.save("tex", "t.tex", show=False)
    table.save("html", Path("t"), show=False)
    table.update_tex("paper.tex")
    table.update_typst("paper.typ")
    table.update_docx("paper.docx")
    assert all("0.092" in Path(name).read_text("utf-8") for name in ("t.tex", "t.html", "paper.tex", "paper.typ"))
    assert docx.Document("paper.docx").tables


def test_fit_many_gives_a_column_for_each_fit():
    data = lw.datasets.castle().eval("odd = state % 2")
    fits = lw.fit_many("l_homicide + poverty ~ treat | state + year", data, split="odd")
    table = lw.table(fits, coef_fmt="b:.4f")
    heads = [(outcome, f"odd = {level}") for outcome in ("l_homicide", "poverty") for level in (0, 1)]
    assert [column[:2] for column in table.df.columns] == heads
    assert rows(table)["treat"] == [f"{fit.att:.4f}" for fit in fits.values()]


def test_subgroups_give_their_levels_and_their_differences():
    result = lw.subgroups(lw.fit("y ~ treat | id + t", clean()), "region")
    table = lw.table(result, coef_fmt="b:.4f (se:.4f)")
    heads = ["region = east", "region = north", "region = west", "(2) − (1)", "(3) − (1)"]
    assert [column[1] for column in table.df.columns] == heads
    east, _, west = result.fits.values()
    assert rows(table)["treat"][4] == f"{west.att - east.att:.4f} ({np.hypot(west.se, east.se):.4f})"


def test_synthetic_did_sits_beside_a_fit(demeaned):
    synthetic = lw.synthetic(demeaned)
    shown = rows(lw.table([demeaned, synthetic], coef_fmt="b:.4f (se:.4f)"))
    assert shown["treat"][1] == f"{synthetic.att:.4f} ({synthetic.se:.4f})"
    assert shown["Estimator"] == ["RA", "SDID"]


def test_table_3_3(reference_file):
    reference_file("smoking_data.csv")
    fit = lw.fit("log(cigsale) ~ treat | state + year", lw.datasets.prop99())
    shown = rows(lw.table([fit, lw.update(fit, rolling="detrend")], by="period"))
    assert shown["treat"] == ["-0.422*** (0.121)", "-0.227** (0.094)"]
    assert shown["Period 1995"] == ["-0.484*** (0.137)", "-0.282** (0.112)"]


def test_event_times_stay_in_order_without_their_anchors(demeaned, detrended):
    shown = rows(lw.table([detrended, demeaned], by="event"))
    assert list(shown)[:15] == ["treat", *(f"Event time {time}" for time in range(-9, 6) if time != -1)]
    assert shown["Event time -2"][0] == "" != shown["Event time -2"][1]


def test_digits_follow_the_scale_unless_given(demeaned):
    small = lw.fit("I(l_homicide / 1000) ~ treat | state + year", lw.datasets.castle())
    assert rows(lw.table(small))["treat"] == ["0.000092 (0.000057)"]
    assert rows(lw.table(small))["Pre-treatment mean"] == ["0.00162"]
    assert rows(lw.table(demeaned, digits=2))["treat"] == ["0.09 (0.06)"]
    assert rows(lw.table(demeaned, coef_fmt="b:.4f"))["treat"] == ["0.0917"]


def test_it_prints_in_a_terminal_and_shows_in_a_notebook(demeaned):
    table = lw.table(demeaned, caption="Castle laws")
    assert ["treat", "0.092"] in [line.split() for line in str(table).splitlines()]
    assert "mathjax_ignore" in table._repr_mimebundle_()["text/html"]


@pytest.mark.parametrize("text", TEXTS)
def test_users_text_stays_text(text, tmp_path):
    fit = lw.fit(f"`y{text}` ~ treat | id + t", clean().rename(columns={"y": f"y{text}"}))
    table = lw.table({f"h{text}": fit}, labels={"treat": f"l{text}"}, notes=f"n{text}", caption=f"c{text}")
    for extension in ("tex", "html", "md", "docx"):
        table.export(tmp_path / f"t.{extension}")
    latex, page, markdown = ((tmp_path / f"t.{name}").read_text("utf-8") for name in ("tex", "html", "md"))
    for place in "yhlnc":
        assert place + TEXTS[text] in latex and place + TEXTS[text] in table.make("tex")
        assert place + html.escape(text) in page
        assert place + text in html.unescape(markdown).replace("\\\\", "\0").replace("\\", "").replace("\0", "\\")
    assert "<b>" not in page + markdown and "$x$" not in markdown + table.make("typst")
    assert f"l{text}" in [cell.text for cell in docx.Document(tmp_path / "t.docx").tables[0].column_cells(0)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: lw.table([]), "at least one"),
        (lambda fit: lw.table([fit, "fit"]), "given a str"),
        (lambda fit: lw.table(fit.effects()), "given a DataFrame"),
        (lambda fit: lw.table(fit, by="events"), "Did you mean 'event'"),
        (lambda fit: lw.table(fit, by="path"), "paths=true"),
        (lambda fit: lw.table(fit, captoin="a"), "Did you mean caption="),
        (lambda fit: lw.table(fit, digits=-1), "whole number"),
        (lambda fit: lw.table(fit, model_heads=["a", "b"]), "one entry per model"),
        (lambda fit: lw.table({"a": fit}, model_heads=["b"]), "already head"),
        (lambda fit: lw.table(fit).export("table.pdf"), ".tex, .html, .md, .docx"),
    ],
)
def test_errors_give_the_way_out(demeaned, call, message):
    with pytest.raises(lw.FormulaError, match=message):
        call(demeaned)


def test_a_missing_extra_is_named(demeaned, monkeypatch):
    monkeypatch.setitem(sys.modules, "maketables", None)
    with pytest.raises(lw.LwdidError, match=r"pip install .*\[tables\]"):
        lw.table(demeaned)
