"""Tables and exports compile under pdflatex, and nothing overflows the page."""

import re
import shutil
import subprocess

import pytest

import lwdid_formula as lw

pytestmark = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")

PLAIN = "l_homicide ~ treat | state + year"
ADJUSTED = "l_homicide ~ treat + premean(poverty) + premean(unemployrt) | state + year"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, castle = tmp_path_factory.mktemp("latex"), lw.datasets.castle()
    fit, weighted = lw.fit(PLAIN, castle), lw.fit(PLAIN, castle, weights="popwt")
    six = [
        fit,
        lw.fit(ADJUSTED, castle),
        lw.fit(ADJUSTED, castle, rolling="detrend", control="notyet"),
        lw.fit(PLAIN.replace("treat", "treat + premean(poverty)"), castle, estimator="ipwra"),
        lw.update(weighted, cluster="region", vce="cr2"),
        lw.twfe(weighted),
    ]
    lw.table(six, caption="Six columns").export(folder / "six.tex")
    lw.table(six[:3], by="cohort", caption="About a page").export(folder / "cohorts.tex")
    lw.table(six[:5], by="event", caption="Longer than a page").export(folder / "events.tex")
    lw.table(lw.subgroups(fit, "region"), caption="Subgroups").export(folder / "subgroups.tex")
    for by in (None, "event", "cell"):
        six[1].export(folder / f"effects-{by}.tex", by)
    fit.summary().export(folder / "summary.tex")
    lw.diagnostics.trends(fit).export(folder / "trends.tex")
    lw.diagnostics.clustering(fit, "region").export(folder / "clustering.tex")
    return folder


@pytest.mark.parametrize("size", ["10pt", "11pt", "12pt"])
def test_nothing_overflows_the_page(folder, size):
    inputs = "".join(rf"\input{{../{path.stem}}}\clearpage" for path in sorted(folder.glob("*.tex")))
    preamble = rf"\documentclass[{size}]{{article}}\usepackage{{booktabs,longtable}}"
    (folder / size).mkdir()
    (folder / size / "paper.tex").write_text(rf"{preamble}\begin{{document}}{inputs}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
    run = subprocess.run(command, cwd=folder / size, capture_output=True, text=True, errors="replace", check=False)
    assert run.returncode == 0, run.stdout
    assert not re.findall(r"Overfull.*|Float too large.*", run.stdout)


def test_covariates_too_long_for_a_column_move_to_the_notes(folder):
    text = (folder / "six.tex").read_text("utf-8")
    assert "Covariates & - & {[}a{]} & {[}a{]} & {[}b{]} & - & -" in text
    assert "{[}a{]} Covariates: premean(poverty), premean(unemployrt)." in text
