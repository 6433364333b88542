"""The command: results on standard output, notes and errors on standard error."""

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


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "Give a formula and a file"),
        (("y", "~", "treat", "castle.csv"), "in quotes"),
        (("--example", EXAMPLE), "its own formula"),
        (("--example", "--plot"), "expected one argument"),
        (("--example", "--export", "absent/f.csv"), "no folder absent"),
        ((EXAMPLE, "castle.csv", "--export", "castle.csv"), "is the data file"),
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
