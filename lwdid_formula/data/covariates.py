"""Covariates, one row a unit, or one for each unit and cohort under last(x)."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats
from .._utils.notes import Notes, some
from ..errors import DataError
from ..formula import Spec
from ..formula.expressions import Expression, UnitSummary
from ..formula.scope import Scope
from ..formula.terms import TOKEN, advice_on_triple_difference, factors
from ..formula.text import quoted, unquoted
from .columns import UNKNOWN, as_floats, factorize, is_numeric
from .expressions import evaluate, missing_inputs
from .hints import doubt_missing_codes
from .operands import operand
from .panel import Covariates
from .sample import Selection
from .terms import model_columns
from .unit_values import UnitReader, Unusable

# What to tell a user whose covariate varies within a unit: the likeliest cause
# first.


_SUMMARY = re.compile(r"\b(first|premean|last|at)\s*\(")


def _covariate_advice(
    reader: UnitReader, column: Hashable, factor: str, spec: Spec
) -> str:
    """`factor` is the text in which the column stands, such as log(x)."""
    name = quoted(str(column))
    if str(column) in (*map(unquoted, factors(spec.treatment)), spec.post):
        return _about_the_treatment(name, spec)
    product = {spec.treatment, factor}
    is_textbook = product in [set(factors(term)) for term in spec.covariates]
    if is_textbook and _is_indicator(reader.layout.frame[column]):
        return (
            f"If {name} marks the periods after treatment, write {spec.treatment}:"
            f"{factor} as the first term, and leave both out of the covariates."
        )
    if str(column) == spec.time:
        return _about_time(spec)
    values = reader.layout.frame[column]
    is_number = is_numeric(values)
    as_numbers = as_floats(values) if is_number else _codes(values, name)
    grid = reader.layout.spread(as_numbers, np.nan)[reader.units]
    if is_number and _is_common(grid):
        return _about_a_common_series(name, spec)
    treated = np.arange(grid.shape[1]) >= reader.first_treated[:, None]
    untreated = np.where(treated | np.isinf(grid), np.nan, grid)
    rounding = _COLLINEAR * np.fmax.reduce(np.abs(untreated), axis=None)
    has_slope = not _is_common(np.diff(untreated), rounding)
    as_last, as_varying = _rewritten(reader, spec)
    trait = (
        "To compare units that had the same value just before treatment, write: "
        f"{as_last}. In place of last(), at({name}, {reader.last_untreated_period}) "
        f"takes one period and first({name}) each unit's first value"
    )
    if is_number and not factor.startswith(("C(", "i.", "factor(", "as.factor(")):
        trait += f", and premean({name}) its mean before the earliest cohort is treated"
    control = ""
    if has_slope and as_varying.varying != spec.varying and not spec._is_poisson:
        control = (
            "To take its effect out of the outcome in every period, provided that the "
            f"treatment does not move it, write: {as_varying}. "
        )
    if _is_indicator(values) and _never_falls(grid):
        rows = _rows_without_the_other(name, grid, treated, bool(control))
        return f"{name} may be a second treatment. {control}{rows}{trait}."
    return f"{control}{trait}."


def _codes(values: pd.Series, name: str) -> Floats:
    codes, _ = factorize(values, name)
    return np.where(codes == UNKNOWN, np.nan, codes)


def _rewritten(reader: UnitReader, spec: Spec) -> tuple[Spec, Spec]:
    """The model with each covariate that varies in last(); and in varying()."""
    layout = reader.layout

    def dated(factor: str) -> str:
        for source in layout.scope.expression(factor).inputs.values():
            if not isinstance(source, UnitSummary):
                _, varies = layout.per_unit(layout.frame[source], str(source))
                if varies[reader.units].any():
                    factor = _wrapped(factor, str(source))
        return factor

    terms = (*spec.covariates, *(spec.ps or ()))
    last = {term: ":".join(map(dated, factors(term))) for term in terms}
    as_last = replace(
        spec,
        covariates=tuple(last[term] for term in spec.covariates),
        ps=spec.ps and tuple(last[term] for term in spec.ps),
    )
    moved = [t for t in spec.covariates if last[t] != t and not _SUMMARY.search(t)]
    return as_last, replace(
        as_last,
        covariates=tuple(last[term] for term in spec.covariates if term not in moved),
        varying=tuple(dict.fromkeys((*spec.varying, *moved))),
    )


def _rows_without_the_other(
    name: str, grid: Floats, treated: Bools, has_slope: bool
) -> str:
    """Keep the rows with the other policy off, or else on, if they hold a design."""
    for value, rows in enumerate(
        ("without it", "with it, for the effect on top of it,")
    ):
        before, after = (grid == value) & ~treated, (grid == value) & treated
        if (after[before.any(axis=1)].any(axis=0) & before.any(axis=0)).any():
            return (
                f"To assume nothing of its effect, take it out, and keep the rows "
                f"{rows} by adding if {name} == {value} after the time. "
            )
    if has_slope:
        return ""
    return (
        "No choice of rows tells the two apart: take it out, and read the estimate as "
        "the effect of both. "
    )


def _about_the_treatment(name: str, spec: Spec) -> str:
    return (
        f"{name} is part of the treatment, so leave it out of the covariates. For "
        f"effects that vary with a number x, write {spec.treatment} + x and read "
        f"fit.moderation(). {advice_on_triple_difference(spec.treatment, 'group')}"
    )


def _about_time(spec: Spec) -> str:
    return (
        "Period effects are removed already, so leave this term out. For trends by "
        f"unit, use rolling=detrend; for x:{quoted(spec.time)}, x alone is enough, "
        "since its slope differs in every period."
    )


def _about_a_common_series(name: str, spec: Spec) -> str:
    advice = (
        f"{name} is the same for all units in a period, and period effects are removed "
        "already: leave it out of the covariates."
    )
    if spec.treatment == "1" or len(factors(spec.treatment)) > 1:
        return advice
    return (
        f"{advice} If it marks the periods after treatment, write the treatment as "
        f"{spec.treatment}:{name}."
    )


def _is_common(grid: Floats, rounding: float = 0.0) -> bool:
    least = np.fmin.reduce(grid, axis=0)
    return not (np.fmax.reduce(grid, axis=0) > least + rounding).any()


def _is_indicator(values: pd.Series) -> bool:
    return is_numeric(values) and bool(
        np.isin(as_floats(values.dropna()), (0, 1)).all()
    )


def _never_falls(grid: Floats) -> bool:
    return not (grid < np.fmax.accumulate(grid, axis=1)).any()


def _wrapped(factor: str, column: str) -> str:
    """The factor with the column inside last(): C(last(x)) for C(x)."""
    spellings = (column, f"`{column}`", f"i.{column}", f"c.{column}")

    def inside_last(token: re.Match[str]) -> str:
        before = factor[: token.start()]
        is_summarized = any(
            before.count("(", call.start()) > before.count(")", call.start())
            for call in _SUMMARY.finditer(before)
        )
        is_bare = token[0] in spellings and not is_summarized
        return f"last({token[0]})" if is_bare else token[0]

    wrapped = TOKEN.sub(inside_last, factor)
    return f"last({factor})" if wrapped == factor else wrapped


# Covariates, one row a unit.


_CONSTANT = 1e-13  # a spread this small, relative to the values, is rounding
# of a column's own spread; shares stored in float32 sum to one no better than this
_COLLINEAR = 1e-6


def read_covariates(reader: UnitReader, terms: Sequence[str], spec: Spec) -> Covariates:
    """The terms' columns. It raises `Unusable` if some units lack a value."""
    parts = dict.fromkeys(part for term in terms for part in factors(term))
    values = {
        text: _factor(reader, reader.layout.scope.expression(text), spec)
        for text in parts
    }
    columns = model_columns(terms, values, len(reader.units))
    lacking = ~np.isfinite(columns.values)
    if not lacking.any():
        return columns
    which = np.flatnonzero(lacking.any(axis=0))
    names = some((columns.names[index] for index in which), 3)
    unusable = lacking.sum(axis=1) > 0
    if unusable.all():
        raise DataError(
            f"{names} is missing or infinite for every unit. Under scale() or bs(), "
            "one value such as log(0) spoils all: compute the inner part as a column "
            "first."
        )
    raise Unusable(unusable, f"for which {names} is missing or infinite")


def _factor(reader: UnitReader, expression: Expression, spec: Spec) -> Any:
    inputs = {
        alias: _input(reader, source, expression, spec)
        for alias, source in expression.inputs.items()
    }
    if not inputs:
        raise reader.layout.scope.error(
            expression.text, "A covariate must be made from columns of the data."
        )
    missing = missing_inputs(expression, inputs.values(), len(reader.units))
    for values in inputs.values():
        if values.dtype == np.float64:
            missing |= np.isinf(values.to_numpy())
    if missing.any():
        raise Unusable(missing, f"for which {expression.text} is missing or infinite")
    return evaluate(expression, inputs, reader.notes)


def _input(
    reader: UnitReader, source: Any, expression: Expression, spec: Spec
) -> pd.Series:
    if isinstance(source, UnitSummary):
        name = source.text
        values = operand(reader.summary(source), name, expression, reader.notes)
    else:
        name = str(source)
        values = reader.constant(
            operand(reader.layout.frame[source], name, expression, reader.notes),
            name,
            advice=lambda: _covariate_advice(reader, source, expression.text, spec),
        )
    if values.dtype == np.float64:
        doubt_missing_codes(values.to_numpy(), name, reader.notes)
    # formulaic would give a column to every level, used or not.
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    return values


def without_redundant(columns: Covariates, role: str, notes: Notes) -> Covariates:
    """Drop, and name, the columns that are constant or explained by earlier ones.

    Under last(x), a column stays if it adds something at any cohort's date.
    """
    by_cohort = columns.by_cohort
    values = np.vstack(list(by_cohort.values())) if by_cohort else columns.values
    basis = np.empty((len(columns.names), len(values)))
    kept: list[int] = []
    dropped: dict[str, list[str]] = {"constant": [], "collinear with the others": []}
    for index, (name, column) in enumerate(zip(columns.names, values.T, strict=True)):
        scaled = column / (np.abs(column).max() or 1.0)
        if np.ptp(scaled) <= _CONSTANT:
            dropped["constant"].append(name)
            continue
        residual = scaled - scaled.mean()
        residual /= np.linalg.norm(residual)
        earlier = basis[: len(kept)]
        for _ in range(2):  # Gram-Schmidt is accurate when done twice
            residual -= (earlier @ residual) @ earlier
        if (length := np.linalg.norm(residual)) <= _COLLINEAR:
            dropped["collinear with the others"].append(name)
            continue
        basis[len(kept)] = residual / length
        kept.append(index)
    for reason, names in dropped.items():
        if names:
            notes.add(
                "dropped-covariates",
                f"Dropped from the {role} as {reason}: {some(names, 20)}.",
            )
    if by_cohort:
        by_cohort = {cohort: grid[:, kept] for cohort, grid in by_cohort.items()}
    kept_names = tuple(columns.names[index] for index in kept)
    return Covariates(columns.values[:, kept], kept_names, by_cohort)


# last(x): the covariates as each cohort and its controls have them.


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


def cohort_dates(sample: Selection, observed: Bools, spec: Spec) -> list[CohortDate]:
    """`observed` is the remaining units by all the layout's periods."""
    cohort, calendar, columns = sample.cohort, sample.calendar, sample.columns
    is_never = cohort == len(columns)
    only_never = spec.control == "never" and not spec.paths
    dates = []
    for first in map(int, np.unique(cohort[~is_never])):
        window = columns[calendar.window(first, spec)]
        is_control = is_never if only_never else cohort > first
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
