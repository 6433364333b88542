"""The README is true, and the manual is complete.

The manual's own examples run once, in `mkdocs build --strict`. Here the hook that runs them is tested on small pages.
"""

import ast
import importlib
import inspect
import re
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pytest

import lwdid_formula as lw

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = {page.name: page.read_text(encoding="utf-8") for page in sorted((ROOT / "docs").glob("*.md"))}


@pytest.fixture
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs" / "hooks")
    return importlib.import_module("examples")


def page_of(*blocks):
    return "".join(f"Some words.\n\n```python\n{block}\n```\n\n" for block in blocks)


def test_the_readme_shows_its_examples_own_summary(examples):
    (printed, figure), *_ = examples.run(README, "README.md")
    assert printed["text/plain"] in README
    assert "image/png" in figure


def test_a_page_shows_no_figure_that_was_open_before_it_ran(examples):
    plt.figure()
    assert examples.run(page_of("1 + 1"), "page.md") == [[{"text/plain": "2"}]]


def test_the_readmes_links_lead_somewhere():
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", README)
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [name for name in PAGES if f"(docs/{name})" not in README] == []


def test_every_public_call_is_explained_outside_the_reference():
    manual = "".join(PAGES.values())
    calls = [
        name
        for module in (lw, lw.diagnostics, lw.simulate, lw.datasets)
        for name in module.__all__
        if inspect.isfunction(getattr(module, name))
    ]
    names = [*calls, *(name for name in dir(lw.Fit) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []


@pytest.mark.parametrize("name", PAGES)
def test_a_pages_examples_are_python_and_import_the_package(name, examples):
    code = "\n".join(examples.blocks(PAGES[name]))
    ast.parse(code, name)
    assert not code or "import lwdid_formula as lw" in code


def test_blocks_share_their_names_and_show_what_they_print_and_return(examples):
    page = page_of("x = 2", "print('twice')\n2 * x") + "```py\nopen('a file of yours')\n```\n"
    assert examples.run(page, "page.md") == [[], [{"text/plain": "twice\n"}, {"text/plain": "4"}]]


def test_a_failing_example_gives_its_line_on_the_page(examples):
    with pytest.raises(ZeroDivisionError) as caught:
        examples.run(page_of("x = 0", "1 / x"), "page.md")
    assert caught.traceback[-1].lineno + 1 == 10


def test_our_warnings_are_shown_and_any_other_fails_the_page(examples):
    warn = "import warnings, lwdid_formula as lw\nwarnings.warn('Take care.', {})"
    assert examples.run(page_of(warn.format("lw.LwdidWarning")), "page.md") == [
        [{"warning": "LwdidWarning: Take care."}]
    ]
    with pytest.raises(FutureWarning):
        examples.run(page_of(warn.format("FutureWarning")), "page.md")


def test_offline_the_examples_that_need_a_download_are_marked_and_the_rest_run(examples, monkeypatch):
    monkeypatch.delenv("LWDID_FORMULA_DATA", raising=False)
    monkeypatch.setattr("pooch.retrieve", mock.Mock(side_effect=OSError))
    page = page_of("import lwdid_formula as lw\ndata = [1]", "data = lw.datasets.prop99()", "len(data)", "2 + 2")
    assert examples.run(page, "page.md") == [[], [examples.NOT_RUN], [examples.NOT_RUN], [{"text/plain": "4"}]]
    with pytest.raises(NameError):
        examples.run(page + page_of("misspelled"), "page.md")


def test_the_readmes_first_command_installs_what_it_advertises():
    extras = re.search(r'pip install -q "\.\[(.*?)\]"', README)[1]
    assert set(extras.split(",")) >= {"io", "tables", "ml"}


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {lw.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
