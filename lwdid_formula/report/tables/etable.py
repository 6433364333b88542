"""`lw.Table`: maketables' regression table, made safe for users' text and for print."""

from __future__ import annotations

import io
import os
from collections.abc import Callable
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import pandas as pd
from maketables import ETable, MTable

from ..files import save
from .blocks import Divider, Document, TextGrid
from .columns import LEADS_TESTED
from .latex import latex_text, to_latex, unbreakable, width_of
from .markup import html_page, to_markdown, without_mathjax
from .terminal import to_text

_ROOM = 26.0  # ems of small type for all the models' columns
_NARROWEST = 5.0  # a column of figures is about this wide anyway
_ABSENT = ("", "-")


def _as_document(
    frame: pd.DataFrame, caption: str, notes: str, *, for_print: bool = False
) -> Document:
    """`frame` is maketables': rows by group and label, and a column for each model."""
    levels = [
        ["", *(str(head).strip() for head in frame.columns.get_level_values(level))]
        for level in range(frame.columns.nlevels)
    ]
    rows: list[list[str] | Divider] = []
    footnotes: dict[str, str] = {}
    for group, part in frame.groupby(level=0, sort=False):
        rows.append(Divider("Fixed effects" if group == "fe" else ""))
        for (_, label), *values in part.itertuples():
            cells = [_cell(value) for value in values]
            if for_print and label == LEADS_TESTED:
                cells = [cell.replace(" (", "\n(") for cell in cells]
            elif for_print and group == "stats":
                cells = _shortened(str(label), cells, footnotes)
            rows.append([str(label), *cells])
    alignment = "l" + "c" * frame.shape[1]
    grid = TextGrid(levels[-1], rows, alignment, spanners=levels[:-1])
    explained = [f"{mark} {text}" for text, mark in footnotes.items()]
    return Document(caption, [grid, *explained, *filter(None, notes.split("\n"))])


def _cell(value: object) -> str:
    lines = [] if pd.isna(value) else str(value).strip().split("\n")
    return "\n".join(line.strip() for line in lines)


def _shortened(label: str, cells: list[str], footnotes: dict[str, str]) -> list[str]:
    """If an entry would not fit on two lines, the row's entries become footnotes."""
    room = max(_ROOM / len(cells), _NARROWEST)
    words = [cell for cell in cells if any(map(str.isalpha, cell))]
    if all(unbreakable(cell) <= room and width_of(cell) <= 2 * room for cell in words):
        return cells
    marks = []
    for cell in cells:
        if cell in _ABSENT:
            marks.append(cell)
        else:
            cycle, letter = divmod(len(footnotes), len(ascii_lowercase))
            mark = f"[{ascii_lowercase[letter] * (cycle + 1)}]"
            marks.append(footnotes.setdefault(f"{label}: {cell}.", mark))
    return marks


# maketables' regression table, made safe for users' text.
#
# Importing this module needs the `tables` extra. maketables passes text to LaTeX as it
# is, and escapes too little for Typst, so those formats are made from an escaped copy.


_STYLES = ("tex_style", "typst_style", "docx_style", "gt_style")
# maketables would escape a backslash of ours, so these pass through it in disguise, as
# characters of Unicode's private area.
_TYPST = {character: chr(0xF0000 + i) for i, character in enumerate("$@`~/")}
_DISGUISE = str.maketrans(_TYPST)
_REVEAL = str.maketrans({mask: "\\" + character for character, mask in _TYPST.items()})


class Table(ETable):
    """The result of `lw.table`: a `maketables.ETable` whose labels are plain text.

    It prints in a terminal, shows in a notebook, and has maketables' `make` and `save`.

    Attributes
    ----------
    df : DataFrame
        The cells, as text.
    caption, notes : str
        Either may be replaced. The notes end with the fits' caveats, one a line.
    """

    def __init__(self, models: Any, **options: Any) -> None:
        super().__init__(models, **options)
        self._styles = {name: options.get(name) or {} for name in _STYLES}

    def export(self, path: str | os.PathLike[str]) -> None:
        """Save the table. A failure leaves an existing file as it was.

        Parameters
        ----------
        path : str or path
            Its extension sets the format: .tex, .html, .md or .docx.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lw.table(fit).export(pathlib.Path(folder, "table.tex"))
        """
        title = self.caption or "Table"
        save(
            path,
            {
                ".tex": lambda: self.make("tex").rstrip("\n") + "\n",
                ".html": lambda: html_page(title, self.make("gt").as_raw_html()),
                ".md": lambda: to_markdown(self._document()),
                ".docx": self._as_word,
            },
        )

    def make(self, type: str | None = None, **kwargs: Any) -> Any:
        """Render the table, as maketables does.

        Parameters
        ----------
        type : {"tex", "typst", "gt", "docx", "quarto"}, optional
            The format. LaTeX is fitted to the page, unless `tex_style` is given.
        **kwargs
            Styles, as in `maketables.MTable.make`.

        Returns
        -------
        object
            A string for LaTeX and Typst, and otherwise the format's own object.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> "toprule" in lw.table(fit).make("tex")
        True
        """
        kwargs = self._styles | kwargs
        if type == "tex" and not kwargs["tex_style"]:
            return to_latex(self._document(for_print=True), self.tab_label)
        if type == "tex":
            return self._copy(latex_text).make(type, **kwargs)
        if type == "typst":
            return str(self._copy(_disguised).make(type, **kwargs)).translate(_REVEAL)
        if type == "quarto":
            return self._for_quarto(kwargs)
        return super().make(type, **kwargs)

    def save(
        self,
        type: str = MTable.DEFAULT_SAVE_TYPE,
        file_name: str | None = None,
        show: bool = True,
        replace: bool = MTable.DEFAULT_REPLACE,
        **kwargs: Any,
    ) -> Any:
        """Save the table, as maketables does. `export` is simpler.

        Parameters
        ----------
        type : {"html", "tex", "typst", "docx"}
            The format.
        file_name : str, optional
            The default is made from the table's `tab_label`.
        show : bool, default True
            Whether to return the table for a notebook to show.
        replace : bool
            Whether an existing file may be replaced.
        **kwargs
            Styles, as in `make`.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = str(pathlib.Path(folder, "table.tex"))
        ...     lw.table(fit).save("tex", path, show=False)
        """
        if file_name is not None:
            file_name = self._located(file_name, type)
        shown = super().save(type, file_name, show, replace, **kwargs)
        if type in ("tex", "typst"):
            if file_name and not os.path.splitext(file_name)[1]:
                file_name += f".{type}"
            folder = self.default_paths.get(type) or ""
            path = os.path.join(folder, file_name or f"{folder}{self.tab_label}")
            Path(path).write_text(self.make(type, **kwargs), encoding="utf-8")
        return shown

    def update_tex(
        self, file_name: str | None = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Replace or append the table in a LaTeX file, as maketables does.

        Parameters
        ----------
        file_name : str, optional
            The file.
        *args, **kwargs
            The rest of those of `maketables.MTable.update_tex`.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = str(pathlib.Path(folder, "paper.tex"))
        ...     lw.table(fit).update_tex(path, tab_label="main", show=False)
        """
        file_name = file_name and self._located(file_name, "tex")
        shown = self._copy(latex_text).update_tex(file_name, *args, **kwargs)
        return None if shown is None else self.make("gt")

    def update_typst(
        self,
        file_name: str | None = None,
        tab_label: str | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Replace or append the table in a Typst file, as maketables does.

        Parameters
        ----------
        file_name : str, optional
            The file.
        tab_label : str, optional
            The label of the table to replace.
        *args, **kwargs
            The rest of those of `maketables.MTable.update_typst`.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = str(pathlib.Path(folder, "paper.typ"))
        ...     lw.table(fit).update_typst(path, "main", show=False)
        """
        copy = self._copy(_disguised)
        file_name = file_name and self._located(file_name, "typst")
        shown = copy.update_typst(file_name, tab_label, *args, **kwargs)
        folder = self.default_paths.get("typst") or ""
        path = Path(folder, file_name or tab_label or str(self.tab_label))
        path = path if path.suffix else path.with_suffix(".typ")
        path.write_text(path.read_text("utf-8").translate(_REVEAL), encoding="utf-8")
        return None if shown is None else self.make("gt")

    def update_docx(
        self, file_name: str | None = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Replace or append the table in a Word file, as maketables does.

        Parameters
        ----------
        file_name : str, optional
            The file.
        *args, **kwargs
            The rest of those of `maketables.MTable.update_docx`.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lw.table(fit).update_docx(str(pathlib.Path(folder, "paper.docx")))
        """
        file_name = file_name and self._located(file_name, "docx")
        return super().update_docx(file_name, *args, **kwargs)

    def _located(self, file_name: str | os.PathLike[str], kind: str) -> str:
        """The whole path, since maketables refuses a name without a folder."""
        folder = self.default_paths.get(kind) or ""
        return os.path.abspath(os.path.join(folder, file_name))

    def __repr__(self) -> str:
        return to_text(self._document())

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, str]:
        """IPython's protocol. Quarto picks its format from the Markdown."""
        latex, typst = self.make("tex"), self.make("typst")
        return {
            "text/plain": repr(self),
            "text/html": without_mathjax(self.make("gt").as_raw_html()),
            "text/markdown": f"{_raw('latex', latex)}\n\n{_raw('typst', typst)}",
            "text/latex": latex,
            "text/typst": typst,
        }

    def _document(self, *, for_print: bool = False) -> Document:
        caption, notes = self.caption or "", self.notes or ""
        return _as_document(self.df, caption, notes, for_print=for_print)

    def _as_word(self) -> bytes:
        buffer = io.BytesIO()
        self.make("docx").save(buffer)
        return buffer.getvalue()

    def _for_quarto(self, kwargs: dict[str, Any]) -> Any:
        """maketables finds out which format Quarto wants."""
        made = super().make("quarto", **kwargs)
        if isinstance(made, str):
            for kind, language in (("tex", "latex"), ("typst", "typst")):
                if made == super().make(kind, **kwargs):
                    return _QuartoBlock(self.make(kind, **kwargs), language)
        return made

    def _copy(self, escape: Callable[[str], str]) -> MTable:
        def escaped(value: Any) -> Any:
            return escape(value) if isinstance(value, str) else value

        return MTable(
            self.df.map(escaped).rename(index=escaped, columns=escaped),
            notes=escaped(self.notes),
            caption=escaped(self.caption),
            tab_label=self.tab_label,
            rgroup_sep=self.rgroup_sep,
            rgroup_display=self.rgroup_display,
            default_paths=self.default_paths,
        )


class _QuartoBlock(str):
    """LaTeX or Typst that Quarto passes through when it ends a cell."""

    language: str

    def __new__(cls, text: str, language: str) -> _QuartoBlock:
        block = super().__new__(cls, text)
        block.language = language
        return block

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, str]:
        raw = _raw(self.language, self)
        return {"text/markdown": raw, f"text/{self.language}": str(self)}


def _raw(language: str, text: str) -> str:
    return f"```{{={language}}}\n{text}\n```"


def _disguised(text: str) -> str:
    return text.translate(_DISGUISE)
