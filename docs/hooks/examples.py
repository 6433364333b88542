"""Run each page's ```python blocks in order, and show beneath each what it prints, returns and draws.

An error, or a warning that is not the package's own, fails a strict build. To try one page without building the site:

    python docs/hooks/examples.py docs/index.md

An example that needs a download is marked. Offline it is not run, nor are those that build on it.

While writing, set LWDID_DOCS_CACHE to a folder. A page then runs again only when its own code changes.
"""

import ast
import base64
import contextlib
import hashlib
import io
import json
import logging
import os
import re
import sys
import tempfile
import textwrap
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import outputs
import pandas as pd
from matplotlib.artist import Artist

from lwdid_formula import DataError, LwdidWarning

BLOCK = re.compile(r"^(?P<indent> *)```python\n(?P<code>.*?)^(?P=indent)```$", re.DOTALL | re.MULTILINE)
FIGURE_DPI = 130
DOWNLOAD = "datasets.prop99("
DOWNLOADS = {"remark": "This example downloads the Proposition 99 data the first time that it runs."}
NOT_RUN = {"remark": "This example needs a download of the Proposition 99 data. The manual was built without it."}

log = logging.getLogger("mkdocs.hooks.examples")
_shown: dict[str, list[str]] = {}


def blocks(markdown: str) -> list[str]:
    """Each block's code, after enough blank lines that a traceback gives the page's line number."""
    return [
        "\n" * markdown.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])
        for block in BLOCK.finditer(markdown)
    ]


def evaluate(code: str, name: str, names: dict) -> object:
    """Run a block, and return the value of its last line if that is an expression."""
    tree = ast.parse(code, name)
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, name, "exec"), names)
    return eval(compile(ast.Expression(last.value), name, "eval"), names) if last else None


def artists_in(value: object) -> list[Artist]:
    items = np.ravel(value) if isinstance(value, np.ndarray) else value if isinstance(value, list) else [value]
    return [item for item in items if isinstance(item, Artist)]


def drawn(value: object) -> list[dict[str, str]]:
    figures = [plt.figure(number) for number in plt.get_fignums()] + [artist.figure for artist in artists_in(value)]
    images = []
    for figure in dict.fromkeys(figures):
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=FIGURE_DPI, bbox_inches="tight")
        images.append({"image/png": base64.b64encode(image.getvalue()).decode()})
    plt.close("all")
    return images


def represented(value: object) -> list[dict[str, str]]:
    """The value as a notebook would show it."""
    if value is None or artists_in(value):
        return []
    forms = {"text/plain": repr(value)}
    if hasattr(value, "_repr_mimebundle_"):
        forms |= value._repr_mimebundle_()
    elif hasattr(value, "_repr_html_"):
        forms["text/html"] = value._repr_html_()
    return [forms]


def run_block(code: str, name: str, names: dict) -> list[dict[str, str]]:
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always", LwdidWarning)
        value = evaluate(code, name, names)
        results = represented(value) + drawn(value)
    if printed.getvalue().strip():
        results.insert(0, {"text/plain": printed.getvalue()})
    for warning in caught:
        if not issubclass(warning.category, LwdidWarning):
            raise warning.message
    # A summary repeats its fit's warnings among its notes.
    said = "".join("".join(result.get("text/plain", "").split()) for result in results)
    messages = dict.fromkeys(str(warning.message) for warning in caught)
    return [{"warning": f"LwdidWarning: {text}"} for text in messages if "".join(text.split()) not in said] + results


def run_blocks(markdown: str, name: str) -> Iterator[list[dict[str, str]]]:
    names, lost = {"__name__": "__main__"}, set()
    for code in blocks(markdown):
        try:
            yield [DOWNLOADS] * (DOWNLOAD in code) + run_block(code, name, names)
        except (DataError, NameError) as error:
            is_offline = error.name in lost if isinstance(error, NameError) else "not be downloaded" in str(error)
            if not is_offline:
                raise
            # Or a later block would show the output of an earlier `fit` as this one's.
            for node in ast.walk(ast.parse(code)):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    names.pop(node.id, None)
                    lost.add(node.id)
            plt.close("all")
            yield [NOT_RUN]


def run(markdown: str, name: str) -> list[list[dict[str, str]]]:
    """Each block's outputs. It runs in an empty folder, so that the files a page writes do not land beside it."""
    plt.switch_backend("agg")
    plt.close("all")
    home = os.getcwd()
    with tempfile.TemporaryDirectory() as folder, pd.option_context("display.max_rows", 30), plt.rc_context():
        os.chdir(folder)
        try:
            return list(run_blocks(markdown, name))
        finally:
            os.chdir(home)


def run_or_recall(markdown: str, name: str) -> list[list[dict[str, str]]]:
    if not (folder := os.environ.get("LWDID_DOCS_CACHE")):
        return run(markdown, name)
    code = json.dumps([block.strip() for block in blocks(markdown)])
    path = Path(folder, f"{Path(name).stem}-{hashlib.sha256(code.encode()).hexdigest()[:16]}.json")
    if path.exists():
        return json.loads(path.read_text())
    results = run(markdown, name)
    if [NOT_RUN] not in results:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(results))
    return results


def on_page_markdown(markdown, page, **_):
    if page.file.generated_by or not BLOCK.search(markdown):
        return markdown
    try:
        results = run_or_recall(markdown, page.file.abs_src_path)
    except Exception:
        log.warning("An example in %s failed.\n%s", page.file.src_uri, traceback.format_exc())
        return markdown
    _shown[page.file.src_uri] = ["".join(map(outputs.as_html, result)) for result in results]
    numbers = iter(range(len(results)))
    return BLOCK.sub(lambda block: f"{block[0]}\n\n{block['indent']}{outputs.place(next(numbers))}\n", markdown)


def on_page_content(html, page, **_):
    shown = _shown.pop(page.file.src_uri, None)
    return outputs.fill(html, shown) if shown else html


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        for number, results in enumerate(run(path.read_text(encoding="utf-8"), str(path.resolve())), start=1):
            print(f"--- {path}, example {number}")
            for result in results:
                print(result.get("text/plain") or result.get("warning") or result.get("remark") or "(a figure)")
