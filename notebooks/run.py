"""Execute the notebooks, and fail on an error or a warning. With --save, store their fresh output."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

SECONDS_A_CELL = 300


def execute(path: Path) -> nbformat.NotebookNode:
    """In an empty folder, so that the files a lesson writes do not land beside it."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, kernel_name="python3", timeout=SECONDS_A_CELL, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=folder)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def warnings_in(notebook: nbformat.NotebookNode) -> str:
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return "".join(output.text for output in outputs if output.get("name") == "stderr" and "Warning" in output.text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--save", action="store_true", help="store the output in the notebooks")
    args = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # or the kernel would show no figures
    for path in args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        start = time.perf_counter()
        notebook = execute(path)
        if warned := warnings_in(notebook):
            raise SystemExit(f"{path.name} raised a warning:\n{warned}")
        if args.save:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
