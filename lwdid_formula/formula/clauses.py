"""Stata's `if condition` and `[aw=weight]`, which stand before the comma."""

from __future__ import annotations

import re

from .options import BY_NAME
from .settings import Named, read_value
from .text import Span

# After an operand and before another, so that a column may still be named if.
_IF = re.compile(r"(?<=[^\s~+:*|^])\s*(?<![\w.])if(?![\w.])(?=\s*(?:[^\s+:*|^~]|~))")
_WEIGHT = re.compile(r"(?i)\[\s*(?P<kind>[apif]?)(?:w|weights?)\s*=(?P<value>.*)\]")


def take_clauses(model: Span) -> tuple[Span, list[Named]]:
    """The model with its clauses blanked out, and the options that they stand for."""
    settings: list[Named] = []
    for group in re.finditer(r"\[_*\]", model.outline()):
        clause = Span(model.source, *(model.start + at for at in group.span()))
        if weight := _WEIGHT.fullmatch(clause.text):
            if weight["kind"].lower() == "f":
                raise clause.error(
                    "Frequency weights would count one unit as many independent ones. "
                    f"To weight the units, write [aw={weight['value'].strip()}]."
                )
            value = clause.part(*weight.span("value"))
            settings += read_value(BY_NAME["weights"], value, clause)
            model = _blanked(model, clause)
    if keyword := _find_if(model):
        clause = model.part(keyword.start(), _end_of_condition(model, keyword))
        settings += read_value(BY_NAME["subset"], clause.part(len("if")), clause)
        model = _blanked(model, clause)
    return model.part(0), settings


def _find_if(model: Span) -> re.Match[str] | None:
    outline = model.outline()
    return _IF.search(outline, outline.find("~") + 1)


def _end_of_condition(model: Span, keyword: re.Match[str]) -> int | None:
    """A condition that comes before the unit and the time ends at the last bar."""
    outline = model.outline()
    if "|" in outline[: keyword.start()] or "|" not in outline:
        return None
    return outline.rindex("|")


def _blanked(model: Span, clause: Span) -> Span:
    """Spaces keep every other piece in its place, for the carets."""
    before, after = model.source[: clause.start], model.source[clause.stop :]
    return Span(before + " " * len(clause.text) + after, model.start, model.stop)
