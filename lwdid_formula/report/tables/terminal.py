"""A document as text for a terminal, laid out as Stata lays out its results."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

from .blocks import Block, Divider, Document, Estimates, Facts, Tested, TextGrid
from .numbers import shortened

WIDTH = 79
_STUB = 12
_TEST_STUB = 31
_LEFT = 48  # the width of the facts that have others beside them
_VALUE = 11  # the least width of those others' values
_GAP = 2
_NARROWEST = 12  # no column is wrapped to less
_ROOMY = 24
_TIE = "\N{NO-BREAK SPACE}"
_UNBROKEN = re.compile(r"\bp [=<] (?=\d)|\(leads? -\d+(?: to -\d+)?\)")
_JUSTIFY = {"l": str.ljust, "c": str.center, "r": str.rjust}


def to_text(document: Document) -> str:
    return "\n".join(_document(document))


def wrapped(text: str, label: str = "", width: int = WIDTH) -> list[str]:
    """A paragraph, hanging from its label. "p = 0.05" stays on one line."""
    if 0 < len(text) <= width - len(label) and text.isprintable() and text[-1] != " ":
        return [label + text]
    lines = textwrap.wrap(
        _UNBROKEN.sub(lambda phrase: phrase[0].replace(" ", _TIE), text),
        width,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_on_hyphens=False,
    )
    return [line.replace(_TIE, " ") for line in lines]


def _document(document: Document) -> list[str]:
    lines, blocks = wrapped(document.title), list(document.blocks)
    if blocks and isinstance(blocks[0], Facts) and blocks[0].beside:
        lines = _two_columns(lines, blocks[0])
        del blocks[0]
    tests = _tests([block for block in blocks if isinstance(block, Tested)])
    for block in blocks:
        new = tests[block] if isinstance(block, Tested) else _block(block)
        shares_a_rule = new[:1] == lines[-1:] == ["-" * WIDTH]
        lines += new[1:] if shares_a_rule else new
    for label, text in document.closing:
        lines += wrapped(text, f"{label}: ")
    return lines


def _block(block: Block) -> list[str]:
    if isinstance(block, Document):
        return [*_document(block), ""]
    if isinstance(block, Estimates):
        return _estimates(block)
    if isinstance(block, TextGrid):
        return _grid(block)
    if isinstance(block, Facts):
        return _two_columns([], block) if block.beside else _labelled(block, WIDTH)
    return wrapped(str(block))


def _tests(tests: list[Tested]) -> dict[Tested, list[str]]:
    """All in Stata's columns, or all as sentences if those would be too wide."""
    indent = max([_TEST_STUB, *(len(each.test.hypothesis) + 2 for each in tests)])
    if all(len(each.in_columns(indent)) <= WIDTH for each in tests):
        return {each: [each.in_columns(indent)] for each in tests}
    return {each: wrapped(str(each)) for each in tests}


def _labelled(facts: Facts, width: int) -> list[str]:
    indent = 2 + max((len(label) for label, _ in facts.pairs), default=0)
    return [
        line
        for label, value in facts.pairs
        for line in wrapped(value, f"{label}:".ljust(indent), width)
    ]


def _two_columns(title: list[str], facts: Facts) -> list[str]:
    value_width = max(_VALUE, *(len(value) for _, value in facts.beside))
    longest = max(len(label) for label, _ in facts.beside)
    label_width = max(longest + 1, WIDTH - _LEFT - 2 - value_width)
    right = [
        f"{label:<{label_width}}= {value:>{value_width}}"
        for label, value in facts.beside
    ]
    room = WIDTH - len(right[0])
    left = title + _labelled(facts, room - 1)
    return [
        f"{one:<{room}}{other}".rstrip()
        for one, other in zip_longest(left, right, fillvalue="")
    ]


def _estimates(table: Estimates) -> list[str]:
    letter, interval = table.letter, f"[{100 * table.level:g}% conf. interval]"
    header = f" Coefficient  Std. err.      {letter}    P>|{letter}|{interval:>25}"
    rule = "-" * (_STUB + 1) + "+" + "-" * (WIDTH - _STUB - 2)
    lines = ["-" * WIDTH, _stub(table.stub) + header, rule]
    for row in table.rows:
        if not isinstance(row, Divider):
            label, *cells = row.in_full()
            figures = "{:>12}{:>11}{:>8}{:>8}{:>13}{:>12}".format(*cells)
            lines.append(_stub(label) + figures)
            continue
        if lines[-1] != rule:
            lines.append(rule)
        if len(row.text) > _STUB:
            lines += wrapped(row.text)
        elif row.text:
            lines.append(f"{row.text:<{_STUB}} |")
    return [*lines, "-" * WIDTH]


def _stub(label: str) -> str:
    return f"{shortened(label, _STUB):>{_STUB}} |"


def _grid(table: TextGrid) -> list[str]:
    table = replace(table, header=table.stacked_header, spanners=())
    widths = _widths(table)
    rule = "-" * (sum(widths) + _GAP * (len(widths) - 1))
    lines = [rule, *_row(table.header, widths, table.alignment), rule]
    for row in table.rows:
        if isinstance(row, Divider):
            lines += [] if lines[-1] == rule else [rule]
            lines += wrapped(row.text)
        else:
            lines += _row(row, widths, table.alignment)
    return [*lines, rule]


def _widths(table: TextGrid) -> list[int]:
    """Columns of words are wrapped to fit the screen, and labels take what is left."""
    cells = ["\n".join(column) for column in table.columns]
    widths = [max(map(len, text.split("\n"))) for text in cells]
    least = [max([_NARROWEST, *map(len, text.split())]) for text in cells]
    room = WIDTH - _GAP * (len(widths) - 1)
    if sum(map(min, widths, least)) > room:  # it is too wide in any case
        return [
            min(width, max(low, _ROOMY))
            for width, low in zip(widths, least, strict=True)
        ]
    spare = room - sum(widths)
    while spare < 0:
        loose = [i for i, width in enumerate(widths) if width > least[i]]
        widths[max(loose, key=widths.__getitem__)] -= 1
        spare += 1
    widths[0] += spare
    return widths


def _row(cells: Sequence[str], widths: list[int], alignment: str) -> list[str]:
    columns = []
    for cell, width in zip(cells, widths, strict=True):
        parts = [
            wrapped(part, width=max(width, 1)) or [""] for part in cell.split("\n")
        ]
        columns.append([line for part in parts for line in part])
    return [
        (" " * _GAP)
        .join(
            _JUSTIFY[side](text, width)
            for text, width, side in zip(line, widths, alignment, strict=True)
        )
        .rstrip()
        for line in zip_longest(*columns, fillvalue="")
    ]
