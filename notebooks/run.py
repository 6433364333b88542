"""Execute the lessons and their solutions.

An error, a warning or an exercise with no solution is a failure.
With --save, store their fresh output.
"""

import argparse
import os
import re
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
SECONDS_A_CELL = 300


def unsolved_exercises(lesson: Path) -> list[str]:
    """Those that the solutions do not quote word for word, with code beneath."""
    exercises = re.findall(
        r"(?m)^\d+\. (.+)$", nbformat.read(lesson, as_version=4).cells[-1].source
    )
    cells = nbformat.read(FOLDER / "solutions" / lesson.name, as_version=4).cells
    solved = [
        cell.source for cell, beneath in pairwise(cells) if beneath.cell_type == "code"
    ]
    return [
        exercise for exercise in exercises if not any(exercise in text for text in solved)
    ]


def execute(path: Path) -> nbformat.NotebookNode:
    """In an empty folder, so that the files a lesson writes do not land beside it."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook,
            kernel_name="python3",
            timeout=SECONDS_A_CELL,
            record_timing=False,
            coalesce_streams=True,
        )
        client.execute(cwd=folder)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def warnings_in(notebook: nbformat.NotebookNode) -> str:
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return "".join(
        output.text
        for output in outputs
        if output.get("name") == "stderr" and "Warning" in output.text
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument(
        "--save", action="store_true", help="store the output in the notebooks"
    )
    args = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # or the kernel would show no figures
    os.environ.pop("LWDID_FORMULA_DATA", None)  # a student has no folder of data
    lessons = sorted(FOLDER.glob("*.ipynb"))
    for lesson in lessons:
        if unsolved := unsolved_exercises(lesson):
            raise SystemExit(f"solutions/{lesson.name} has no solution to: {unsolved[0]}")
    for path in args.notebooks or lessons + sorted(FOLDER.glob("solutions/*.ipynb")):
        start = time.perf_counter()
        notebook = execute(path)
        if warned := warnings_in(notebook):
            raise SystemExit(f"{path} raised a warning:\n{warned}")
        if args.save:
            nbformat.write(notebook, path)
        print(
            f"{path.parent.name}/{path.name}: {time.perf_counter() - start:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
