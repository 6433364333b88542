"""maketables' regression table, made safe for users' text. Importing this module needs
the `tables` extra.
"""

from __future__ import annotations

import copy
import io
import os
import re
from itertools import zip_longest
from typing import Any

from maketables import ETable

from ..saving import save
from . import markup


class Table(ETable):
    """A `maketables.ETable` whose labels are plain text in every format, and which
    prints in a terminal.
    """

    def export(self, path: str | os.PathLike[str]) -> None:
        """Save as .tex, .html, .md or .docx. A failure leaves an existing file as it
        was.
        """
        save(
            path,
            {
                ".tex": lambda: self._made("tex") + "\n",
                ".html": lambda: markup.html_page(
                    self.caption or "Table", self._made("gt").as_raw_html()
                ),
                ".md": lambda: markup.to_markdown(self._as_text()),
                ".docx": self._as_word,
            },
        )

    def _as_word(self) -> bytes:
        buffer = io.BytesIO()
        self._made("docx").save(buffer)
        return buffer.getvalue()

    def _made(self, kind: str) -> Any:
        """`make` does not itself apply the styles that the table was given."""
        return self.make(
            kind, **{f"{kind}_style": self._display_styles[f"{kind}_style"]}
        )

    def _as_text(self) -> markup.TextTable:
        heads = [
            "\n".join(map(str, head)) if isinstance(head, tuple) else str(head)
            for head in self.df.columns
        ]
        rows = [
            [str(label), *map(str, cells)]
            for (_, label), *cells in self.df.itertuples()
        ]
        return markup.TextTable(
            self.caption or "", ["", *heads], rows, [self.notes] if self.notes else []
        )

    def __repr__(self) -> str:
        table = self._as_text()
        head, *body = (
            [cell.split("\n") for cell in row] for row in (table.header, *table.rows)
        )
        lines = [
            [cell.strip() for cell in line]
            for row in (head, *body)
            for line in zip_longest(*row, fillvalue="")
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = [
            "  ".join(
                [line[0].ljust(widths[0]), *map(str.center, line[1:], widths[1:])]
            ).rstrip()
            for line in lines
        ]
        rule, depth = "-" * (sum(widths) + 2 * len(widths) - 2), max(map(len, head))
        return "\n".join(
            [table.title, rule, *text[:depth], rule, *text[depth:], rule, *table.notes]
        ).strip("\n")

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(*args, **kwargs)
        return bundle | {
            "text/html": markup.without_mathjax(bundle["text/html"]),
            "text/plain": repr(self),
        }

    def _extract_depvar(self, model: Any) -> str:
        """maketables would fail on a `PanelOLS` result made without a formula, as that
        of `lw.twfe` is.
        """
        dependent = getattr(getattr(model, "model", None), "dependent", None)
        names = getattr(dependent, "vars", None)
        return (
            str(names[0]).replace("`", "") if names else super()._extract_depvar(model)
        )

    def _extract_fixef_string(self, model: Any) -> str | None:
        """maketables would mark pyfixest's "state + year" as absent, for its spaces."""
        fixed_effects = super()._extract_fixef_string(model)
        return fixed_effects and re.sub(r"\s*\+\s*", "+", fixed_effects)

    def _output_tex(self, *args: Any, **kwargs: Any) -> str:
        """maketables passes text to LaTeX as it is."""
        escaped = copy.copy(self)
        escaped.df = self.df.map(_latex).rename(index=_latex, columns=_latex)
        escaped.caption, escaped.notes = _latex(self.caption), _latex(self.notes)
        return ETable._output_tex(escaped, *args, **kwargs)

    def _escape_typst(self, *args: Any, **kwargs: Any) -> str:
        return re.sub(r"[$@`~/]", r"\\\g<0>", super()._escape_typst(*args, **kwargs))


def _latex(value: Any) -> Any:
    return markup.latex_text(value) if isinstance(value, str) else value
