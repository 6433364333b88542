"""last(x): the covariates as each cohort and its controls have them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from ..formula import Spec
from ..formula.algebra import factors
from ..formula.expressions import UnitSummary
from ..formula.scope import Scope
from .covariates import read_covariates
from .panel import Covariates
from .unit_reader import UnitReader, Unusable


@dataclass(frozen=True)
class CohortDate:
    cohort: int  # its first treated column of the panel
    column: int  # the last of its window, among the layout's columns
    compared: Bools  # (units,) the cohort's own units and its possible controls


def last_values_in(terms: Sequence[str], scope: Scope) -> list[UnitSummary]:
    """The calls of last() among the terms."""
    return [
        source
        for term in terms
        for part in factors(term)
        for source in scope.expression(part).inputs.values()
        if isinstance(source, UnitSummary) and source.kind == "last"
    ]


def cohort_dates(
    cohort: Ints, periods: Ints, observed: Bools, spec: Spec
) -> list[CohortDate]:
    """`periods` are the layout's columns that remain; `observed` has all of them."""
    is_never = cohort == len(periods)
    only_never = spec.control == "never" or (not spec.control and is_never.sum() >= 2)
    dates = []
    for first in map(int, np.unique(cohort[~is_never])):
        window = periods[spec._window(first)]
        is_control = is_never if only_never and not spec.paths else cohort > first
        compared = ((cohort == first) | is_control) & observed[:, window].any(axis=1)
        dates.append(CohortDate(first, int(window[-1]), compared))
    return dates


def read_by_cohort(
    reader: UnitReader, terms: Sequence[str], spec: Spec, dates: list[CohortDate]
) -> Covariates:
    """Every term is computed anew for each cohort, as if last(x) were a column."""
    layers = [_read_at(reader, terms, spec, date) for date in dates]
    # A category may be absent at some cohorts' dates.
    names = tuple(dict.fromkeys(name for _, layer in layers for name in layer.names))
    values = np.zeros((len(dates), len(reader.units), len(names)))
    for grid, (usable, layer) in zip(values, layers, strict=True):
        columns = np.array([names.index(name) for name in layer.names], dtype=int)
        grid[np.ix_(usable, columns)] = layer.values
    _fill_unused(values, np.array([usable for usable, _ in layers]), terms)
    _note_earlier_values(reader, terms, dates)
    if (values == values[0]).all():
        return Covariates(values[0], names)
    by_cohort = {date.cohort: grid for date, grid in zip(dates, values, strict=True)}
    return Covariates(values[0], names, by_cohort)


def _read_at(
    reader: UnitReader, terms: Sequence[str], spec: Spec, date: CohortDate
) -> tuple[Bools, Covariates]:
    """The units with values at a cohort's date, and those values.

    A unit that lacks one is dropped only if this cohort's comparison needs it.
    """
    usable = np.ones(len(reader.units), dtype=bool)
    while True:
        dated = replace(
            reader,
            units=reader.units[usable],
            first_treated=reader.first_treated[usable],
            last_column=date.column,
        )
        try:
            return usable, read_covariates(dated, terms, spec)
        except Unusable as unusable:
            usable[np.flatnonzero(usable)[unusable.units]] = False
            if (needed := ~usable & date.compared).any():
                raise Unusable(needed, unusable.reason) from None


def _fill_unused(values: Floats, usable: Bools, terms: Sequence[str]) -> None:
    """Where a cohort has no use for a unit, its values at another date stand in."""
    if (never := usable.sum(axis=0) == 0).any():
        raise Unusable(never, f"for which {' or '.join(terms)} is missing or infinite")
    layer, unit = np.nonzero(~usable)
    values[layer, unit] = values[usable.argmax(axis=0)[unit], unit]


def _note_earlier_values(
    reader: UnitReader, terms: Sequence[str], dates: list[CohortDate]
) -> None:
    for summary in last_values_in(terms, reader.layout.scope):
        is_older = np.logical_or.reduce(
            [date.compared & reader.lacks(summary.of, date.column) for date in dates]
        )
        if is_older.any():
            reader.notes.add(
                "earlier-covariate",
                f"For {reader.layout.name_units(reader.units[is_older])}, "
                f"{summary.of.text} is missing in the last period before a cohort's "
                f"treatment, so {summary.text} is the latest earlier value.",
            )
