"""`Fit.export`, and the command's --json, --plot and --export."""

import datetime
import errno
import html
import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.cli import main
from tests.panels import N_PERIODS, TREAT, clean, relabelled

WITHOUT_EXTRAS = ("tex", "html", "md", "csv", "dta", "json")
FIGURES = ["estimate", "std_error", "statistic", "df", "p_value", "conf_low", "conf_high", "n_treated", "n_control"]
TEXTS = {
    "<b>": (r"\textless{}b\textgreater{}", "&lt;b&gt;"),
    "a_b & 5%": (r"a\_b \& 5\%", r"a\_b &amp; 5%"),
    "=1+1": ("=1+1", "=1+1"),
    "$x$": (r"\$x\$", "&#36;x&#36;"),
    "a|b": (r"a\textbar{}b", r"a\|b"),
    "é 日本": ("é 日本", "é 日本"),
    "*[a](b)": ("*{[}a{]}(b)", r"\*[a\](b)"),
}


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def read(path):
    if path.suffix == ".json":
        return pd.DataFrame(*strict_json(path.read_text())["effects"].values())
    return {".csv": pd.read_csv, ".dta": pd.read_stata, ".xlsx": pd.read_excel}[path.suffix](path)


@pytest.fixture(scope="module")
def castle():
    return lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())


@pytest.fixture
def exported(tmp_path):
    def export(fit, extension, by=None):
        fit.export(tmp_path / f"effects.{extension}", by=by)
        return tmp_path / f"effects.{extension}"

    return export


@pytest.mark.parametrize("extension", ["csv", "dta", "xlsx", "json"])
@pytest.mark.parametrize("by", ["overall", "event", "cell"])
def test_data_files_hold_the_effects_in_full(castle, exported, extension, by):
    table = castle.effects(by)
    np.testing.assert_allclose(read(exported(castle, extension, by))[table.columns].astype(float), table, rtol=1e-12)


def test_the_default_is_the_summarys_rows(castle, exported):
    path = exported(castle, "csv")
    np.testing.assert_allclose(read(path)[FIGURES], pd.concat([castle.effects(), castle.effects("cohort")])[FIGURES])
    assert "l_homicide,Cohort 2005,2005," in path.read_text()
    common = lw.fit(TREAT, clean().query("g != 8"))
    assert read(exported(common, "dta")).label.tolist() == ["ATT", *(f"Period {t}" for t in range(11, 15))]


@pytest.mark.parametrize("extension", ["tex", "html", "md"])
def test_documents_hold_the_published_figures(castle, exported, extension):
    text = exported(castle, extension).read_text("utf-8")
    assert re.search(r"ATT\D+0\.092\D+0\.057\D", text)  # section 3.7.2
    assert "unit-specific mean" in text and "F(8, 51.6) = 1.50" in text
    assert "is a reference period" in exported(castle, extension, "event").read_text("utf-8")


def test_latex_is_well_formed_and_breaks_a_long_table(castle, exported):
    for by, kind in (("event", "tabular"), ("cell", "longtable")):
        text = exported(castle, "tex", by).read_text()
        assert rf"\begin{{{kind}}}{{lrrrrrr}}" in text and text.count("{") == text.count("}")
        assert sorted(re.findall(r"\\begin(\{\w+)", text)) == sorted(re.findall(r"\\end(\{\w+)", text))
        rows = [line for line in text.splitlines() if re.search(r"(Event time|Cohort) .* & ", line)]
        assert [row.count("&") for row in rows] == [6] * len(castle.effects(by))


def test_a_small_outcome_keeps_its_digits(exported):
    fit = lw.fit("I(l_homicide / 1e6) ~ treat | state + year", lw.datasets.castle())
    assert "| 0.000000092 | 0.000000057 |" in exported(fit, "md").read_text()


def test_json_describes_the_fit(castle, exported):
    content = strict_json(exported(castle, "json").read_text())
    assert (content["att"], content["se"]) == pytest.approx((0.0917454, 0.0571027), abs=1e-6)
    assert content["pretrends"]["statistic"] == pytest.approx(1.4987, abs=1e-4)
    assert list(content["effects"]) == ["overall", "simple", "cohort", "period", "event", "cell"]
    assert lw.parse(content["formula"]) == castle.spec and content["notes"] == list(castle.notes)


@pytest.mark.parametrize(
    ("formula", "frame"),
    [
        ("y ~ treat + x | id + t, estimator=ipw", clean()),  # infinite df
        ("y ~ treat | id + t", clean().eval("y = id + t + treat")),  # no standard errors
        ("y ~ treat | id + t", clean().query("t >= 7 and g != 11")),  # no leads
        ("y ~ treat | id + t", clean().dropna()),  # no never treated
        ("y ~ treat | id + t, paths=true", clean().eval("treat = treat * (t != 12 or id > 2)")),
    ],
)
def test_unusual_fits_export_and_plot(formula, frame, exported):
    from matplotlib.figure import Figure

    fit = lw.fit(formula, frame)
    for extension in ("csv", "dta", "xlsx"):
        assert read(exported(fit, extension)).estimate[0] == pytest.approx(fit.att)
    for extension in ("tex", "html", "md"):
        assert not re.search(r"\b(nan|NA|None)\b", exported(fit, extension).read_text("utf-8"))
    content = strict_json(exported(fit, "json").read_text())
    assert content["df"] == (fit.df if np.isfinite(fit.df) else None)
    for kind in ("event", "cohort", "gap"):
        assert fit.plot(kind, ax=Figure().subplots()).has_data()


@pytest.mark.parametrize(
    ("labels", "cohort"),
    [
        (pd.date_range("2010-01-01", periods=N_PERIODS, freq="MS"), "2010-08-01"),
        (pd.date_range("2010-01-01", periods=N_PERIODS, freq="MS", tz="Asia/Tokyo"), "2010-08-01"),
        (pd.period_range("2010Q1", periods=N_PERIODS, freq="Q"), "2011Q4"),
    ],
)
def test_periods_keep_their_labels(labels, cohort, exported):
    fit = lw.fit(TREAT, relabelled(labels))
    for extension in ("csv", "dta", "xlsx"):
        table = read(exported(fit, extension))
        assert table.label[1] == f"Cohort {cohort}" and str(table.cohort[1]).startswith(cohort)
    assert read(exported(fit, "json", "cohort")).cohort[0] == cohort


@pytest.mark.parametrize("text", TEXTS)
def test_users_text_stays_text(text, exported):
    frame = clean().assign(id=lambda rows: rows.id.astype(str).replace("0", f"unit{text}"))
    frame.loc[frame.id == f"unit{text}", "treat"] = 1  # so that a note names it
    fit = lw.fit(f"`{text}` ~ treat | id + t", frame.rename(columns={"y": text}))
    for extension, escaped in zip(("tex", "md", "html"), (*TEXTS[text], html.escape(text)), strict=True):
        content = exported(fit, extension).read_text("utf-8")
        assert f"effects on {escaped}" in content and f"unit{escaped}" in content
        assert escaped == text or text not in content
    assert read(exported(fit, "csv")).outcome[0] == "'" * text.startswith("=") + text
    assert read(exported(fit, "dta")).outcome[0] == text
    assert f"unit{text}" in " ".join(strict_json(exported(fit, "json").read_text())["notes"])
    book = openpyxl.load_workbook(exported(fit, "xlsx"))
    assert book["Effects"]["A2"].value == text
    assert not [cell for sheet in book for row in sheet.rows for cell in row if cell.data_type == "f"]


def test_dates_before_1677_export(exported):
    years = np.array([f"{1600 + t}-01-01" for t in range(N_PERIODS)], "datetime64[s]")
    fit = lw.fit(TREAT, relabelled(pd.DatetimeIndex(years)))
    days = pd.read_stata(exported(fit, "dta", "cohort"), convert_dates=False).cohort
    assert days[0] == (datetime.date(1607, 1, 1) - datetime.date(1960, 1, 1)).days
    assert read(exported(fit, "xlsx", "cohort")).cohort[0] == "1607-01-01"  # Excel's dates begin in 1900


def test_only_excel_needs_an_extra(castle, exported, monkeypatch):
    for module in ("maketables", "openpyxl", "pyreadstat", "tabulate", "jinja2"):
        monkeypatch.setitem(sys.modules, module, None)
    assert all(exported(castle, extension).stat().st_size for extension in WITHOUT_EXTRAS)
    with pytest.raises(lw.LwdidError, match=r"pip install .*\[io\]"):
        exported(castle, "xlsx")


def test_a_failed_export_leaves_the_file_as_it_was(castle, tmp_path, monkeypatch):
    def full_disk(path, content):
        with open(path, "wb") as file:
            file.write(content[:10])
        raise OSError(errno.ENOSPC, "No space left on device")

    target = tmp_path / "effects.tex"
    target.write_text("last week's table")
    with pytest.raises(lw.FormulaError, match="paths=true"):
        castle.export(target, by="path")
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(lw.LwdidError, match="No space left"):
        castle.export(target)
    assert target.read_text() == "last week's table" and list(tmp_path.iterdir()) == [target]


@pytest.mark.skipif(os.name == "nt", reason="POSIX links and modes")
def test_a_replaced_file_keeps_its_link_and_mode(castle, tmp_path):
    target, link = tmp_path / "real.csv", tmp_path / "link.CSV"
    target.touch(mode=0o600)
    link.symlink_to(target)
    castle.export(str(link))
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600 and "ATT" in target.read_text()


def test_errors_give_the_way_out(castle, tmp_path):
    (tmp_path / "folder.csv").mkdir()
    for path, message in (
        (tmp_path / "effects.pdf", "must end in one of .tex"),
        (tmp_path / "effects", "must end in one of .tex"),
        (tmp_path / "absent" / "effects.csv", "no folder"),
        (tmp_path / "folder.csv", "choose another name"),
        (None, "a file's name"),
    ):
        with pytest.raises(lw.LwdidError, match=message):
            castle.export(path)
    assert [path.name for path in tmp_path.iterdir()] == ["folder.csv"]


def test_the_command_prints_json_plots_and_exports(tmp_path, capsys):
    plot, table = tmp_path / "event.png", tmp_path / "effects.tex"
    assert main(["--example", "--json", "--plot", str(plot), "--export", str(table)]) == 0
    assert strict_json(capsys.readouterr().out)["att"] == pytest.approx(0.0665503, abs=1e-6)
    assert plot.read_bytes().startswith(b"\x89PNG") and "ATT & 0.067 & 0.056" in table.read_text()


@pytest.mark.parametrize("flag", ["--plot", "--export"])
def test_the_command_refuses_an_unknown_format(flag, tmp_path, capsys):
    target = tmp_path / "results.doc"
    target.write_text("mine")
    assert main(["--example", flag, str(target)]) == 2
    assert capsys.readouterr().err.startswith("Error: ") and target.read_text() == "mine"
