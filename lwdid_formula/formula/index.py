"""What follows the bar: the unit, the time, and any region-by-time effects."""

from __future__ import annotations

import re
from typing import NamedTuple

from .text import Span, quoted, read_name

_SHAPE = "After the | come the unit and then the time: | state + year."


class Index(NamedTuple):
    unit: tuple[str, ...]
    time: str
    region: tuple[str, ...] | None = None

    def __str__(self) -> str:
        terms = [self.unit, (self.time,)]
        if self.region:
            terms.append((*self.region, self.time))
        return " + ".join("^".join(map(quoted, term)) for term in terms)


def read_index(span: Span) -> Index:
    """`id + year`, `state^county + year`, `id + year + region^year` or
    `id + region^year`.
    """
    parts = span.split(r"\+")
    if len(parts) < 2:
        raise span.error(_SHAPE)
    for part in parts[1:]:
        if "=" in part.outline():
            raise part.error("A comma must come before the options.")
    unit = _columns(parts[0], "the unit")
    others = [_columns(part, "the time") for part in parts[1:]]
    if len(unit) > 1 and len(others) == 2 and max(map(len, others)) == 1:
        # fixest's region^year + id + year, in which the order is free
        first, last = sorted(others, key=lambda term: term[0] in unit)
        if last[0] in unit and first[0] not in unit:
            unit, others = first, [last, unit]
    plain = [term[0] for term in others if len(term) == 1]
    crossed = [term for term in others if len(term) > 1]
    if len(plain) > 1:
        raise span.error(_why_not_three_effects(unit, plain))
    time = plain[0] if plain else crossed[0][-1]
    if time in unit:
        raise span.error("The unit and the time must be different columns.")
    return Index(unit, time, _region(crossed, unit, time, span))


def _columns(part: Span, role: str) -> tuple[str, ...]:
    if sign := re.search(r"[:#*]+", part.outline()):
        crossed = "^".join(piece.text for piece in part.split(r"[:#*]+"))
        crossed = re.sub(r"(?<![\w.])i\.", "", crossed)
        raise part.part(*sign.span()).error(
            f"After the |, columns are combined with ^: write {crossed}."
        )
    columns = tuple(read_name(piece, role) for piece in part.split(r"\^"))
    if len(set(columns)) < len(columns):
        raise part.error("A column is named twice here.")
    return columns


def _region(
    crossed: list[tuple[str, ...]], unit: tuple[str, ...], time: str, span: Span
) -> tuple[str, ...] | None:
    if not crossed:
        return None
    if any(time not in term for term in crossed):
        raise span.error(
            f"A further effect must be crossed with the time, as in region^"
            f"{quoted(time)}. The unit effects absorb all that is constant within a "
            "unit."
        )
    regions = [[name for name in term if name != time] for term in crossed]
    if len(regions) > 1:
        every = dict.fromkeys(name for region in regions for name in region)
        raise span.error(
            "Only one region may be crossed with the time. To compare within every "
            f"combination, write | {Index(unit, time, tuple(every))}."
        )
    if set(regions[0]) >= set(unit):
        raise span.error(
            "Unit-by-time effects leave nothing to compare. For a trend in each unit, "
            f"write | {Index(unit, time)}, rolling=detrend."
        )
    return tuple(regions[0])


def _why_not_three_effects(unit: tuple[str, ...], plain: list[str]) -> str:
    *middle, last = plain
    return (
        f"{_SHAPE} If several columns name the unit together, write "
        f"| {Index((*unit, *middle), last)}. To compare within regions, write "
        "| unit + time + region^time. Any other effect that is constant within a unit "
        "is absorbed already: leave it out."
    )
