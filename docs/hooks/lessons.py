"""Show the notebooks as pages, with the output stored in them. `notebooks/run.py` is what runs them."""

import logging
import re
from pathlib import Path

import nbformat
import outputs
from mkdocs.structure.files import File

FOLDER = Path(__file__).parents[2] / "notebooks"
SECTION = "Lessons"

log = logging.getLogger("mkdocs.hooks.lessons")
_shown: dict[str, list[str]] = {}


def notebooks() -> list[Path]:
    """Not the solutions, which a student should not come upon in the menu or by a search."""
    return sorted(FOLDER.glob("*.ipynb"))


def address(path: Path, suffix: str) -> str:
    return path.with_suffix(suffix).relative_to(FOLDER.parent).as_posix()


def prose(markdown: str) -> str:
    """A cell's text, with its links to the repository's files turned to the site's pages."""
    markdown = re.sub(r"\]\(((?:\.\./)+)docs/", r"](\1", markdown)
    return re.sub(r"(\]\([\w./]+)\.ipynb", r"\1.md", markdown)


def shown(cell: nbformat.NotebookNode) -> str:
    parts = []
    for output in cell.outputs:
        if output.output_type == "stream":
            parts.append({"warning" if output.name == "stderr" else "text/plain": output.text})
        else:
            parts.append(output.data)
    return "".join(map(outputs.as_html, parts))


def as_page(path: Path) -> tuple[str, list[str]]:
    """A notebook's Markdown, and the outputs that belong at its marks."""
    parts, results = [], []
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "markdown":
            parts.append(prose(cell.source))
        elif cell.cell_type == "code":
            if cell.execution_count is None:
                log.warning("%s has a cell with no stored output. Run `python notebooks/run.py --save`.", path.name)
            parts += [f"```python\n{cell.source}\n```", outputs.place(len(results))]
            results.append(shown(cell))
    title, _, rest = "\n\n".join(parts).partition("\n")
    return f"{title}\n\n[Download this notebook]({path.name}){{ download }}\n{rest}", results


def on_config(config):
    (section,) = (entry for entry in config.nav if isinstance(entry, dict) and SECTION in entry)
    section[SECTION] = [address(path, ".md") for path in notebooks()]


def on_files(files, config):
    for path in notebooks():
        markdown, _shown[address(path, ".md")] = as_page(path)
        files.append(File.generated(config, address(path, ".md"), content=markdown))
        files.append(File.generated(config, address(path, ".ipynb"), abs_src_path=str(path)))


def on_page_content(html, page, **_):
    results = _shown.get(page.file.src_uri)
    return outputs.fill(html, results) if results else html
