"""The command: results on standard output, notes and errors on standard error."""

import json
import os
import subprocess
import sys

import pytest

import lwdid_formula as lw
from lwdid_formula.cli import EXAMPLE, main


@pytest.fixture(scope="module")
def castle():
    return lw.datasets.castle()


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, castle):
    monkeypatch.chdir(tmp_path)
    castle.to_csv("castle.csv", index=False)
    return lambda *arguments: (main(list(arguments)), *capsys.readouterr())


def test_the_example_and_its_file_print_the_published_estimate(run):
    status, out, _ = run("--example")
    assert status == 0
    assert ".0665503" in out and ".0560124" in out  # Stata's lwdid 2.4.2
    assert run(EXAMPLE, "castle.csv")[:2] == (0, out)


def test_help_and_version(run):
    assert run("--version") == (0, f"lwdid-formula {lw.__version__}\n", "")
    status, out, err = run("--help")
    assert (status, err) == (0, "")
    assert "examples:" in out


def test_reading_flags(run, castle):
    expected = run("--example")[1]
    castle.iloc[:, :5].to_excel("book.xlsx", sheet_name="Data", index=False)
    castle.assign(region="Юг").to_csv("ru.csv", sep=";", decimal=",", encoding="cp1251")
    assert run(EXAMPLE, "--sheet", "Data", "book.xlsx")[:2] == (0, expected)
    assert "give --encoding." in run(EXAMPLE, "ru.csv")[2]
    assert run(EXAMPLE, "ru.csv", "--encoding", "cp1251", "--decimal", ",")[:2] == (0, expected)


def test_further_markers_of_missing(run, castle):
    outcome = castle["l_homicide"].astype(object)
    castle.assign(l_homicide=outcome.mask(castle.index == 3, "(D)").mask(castle.index == 20, -99)).to_csv("marked.csv")
    castle.drop(index=[3, 20]).to_csv("plain.csv")
    assert "give --missing='(D)'" in run(EXAMPLE, "marked.csv")[2]
    status, out, err = run(EXAMPLE, "marked.csv", "--missing=(D)", "--missing", "-99")
    assert (status, out) == run(EXAMPLE, "plain.csv")[:2]
    assert "--missing made column 'l_homicide' missing" in err


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("treat | state + year if state > 3 & !(state == 9) [aw=at(v, 2003)]", "treat | state + year, weights=w"),
        ("treat | tens^ones + year, subset=kept", "treat | state + year"),
        ("d + post + d:post | state + year if kept, vcov=hetero", "I(d * post) | state + year, vce=hc1"),
        ("I(year >= cohort) | state + year if kept, notyet", "treat | state + year, control=notyet"),
    ],
)
def test_other_programs_spellings_give_their_plain_equivalents(run, castle, written, plain):
    state, year = castle["state"], castle["year"]
    frame = castle.assign(tens=state // 10, ones=state % 10, d=castle["cohort"] > 0, post=year > 2006)
    frame = frame.assign(v=state + year - 2000, w=state + 3, kept=(state > 3) & (state != 9))
    frame.to_csv("wider.csv", index=False)
    status, out, _ = run(f"l_homicide ~ {written}", "wider.csv", "--json")
    expected, found = lw.fit(f"l_homicide ~ {plain}", frame[frame["kept"]]), json.loads(out)
    assert status == 0
    assert (found["att"], found["se"]) == pytest.approx((expected.att, expected.se), rel=1e-10)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "Give a formula and a file"),
        (("y", "~", "treat", "castle.csv"), "in quotes"),
        (("--example", EXAMPLE), "its own formula"),
        (("--example", "--plot"), "expected one argument"),
        (("--example", "--export", "absent/f.csv"), "no folder absent"),
        ((EXAMPLE, "castle.csv", "--export", "castle.csv"), "is the data file"),
        ((EXAMPLE, "absent.csv", "--export", "f.pdf"), "must end in one of .tex"),
        ((EXAMPLE, "absent.csv", "--plot", "f.tex"), "end the name in .png"),
        ((EXAMPLE, "absent.csv", "--plot", "."), "is a folder"),
        ((EXAMPLE, "absent.csv"), "no file 'absent.csv'"),
        ((EXAMPLE, "castle.csv", "--sheet", "Data"), "--sheet does not apply"),
        ((EXAMPLE, "castle.csv", "--decimal", ","), "holds numbers, but also"),
        (("homicide ~ treat | state + year", "castle.csv"), "Did you mean l_homicide"),
    ],
)
def test_an_error_is_a_sentence_and_status_2(run, arguments, words):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert err.startswith("Error: ") and words in err


def test_as_a_module_each_note_comes_once_even_on_an_ascii_console(tmp_path, castle):
    frame = castle.rename(columns={"l_homicide": "é"})
    frame.loc[frame["state"] == 4, ["cohort", "treat"]] = 2000, 1
    frame.loc[3, "é"] = None
    frame.to_csv(tmp_path / "p.csv", index=False)
    formula = EXAMPLE.replace("l_homicide", "é")
    command = [sys.executable, "-m", "lwdid_formula", formula, str(tmp_path / "p.csv")]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    notes = [note.replace("é", "\\xe9") for note in lw.fit(formula, frame).notes]
    assert done.returncode == 0 and notes
    assert done.stderr.splitlines() == [f"Note: {note}" for note in notes]
    assert "Note" not in done.stdout
