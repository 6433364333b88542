"""Every Python example in the README and the manual runs, a page at a time."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import lwdid_formula as lw

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, reference_file):
    if "prop99()" in "".join(examples(page)):
        reference_file("smoking_data.csv")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    plt.close("all")
    assert names["lw"] is lw


def test_the_readme_shows_the_examples_own_summary():
    fit = lw.fit("l_homicide ~ treat | state + year, rolling=detrend, gvar=cohort", lw.datasets.castle())
    assert str(fit.summary()) in (ROOT / "README.md").read_text(encoding="utf-8")


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = [*lw.__all__, *lw.diagnostics.__all__, *lw.simulate.__all__, *lw.datasets.__all__, *dir(lw.Fit)]
    assert [name for name in names if not name.startswith("_") and not re.search(rf"[`.]{name}\b", manual)] == []
