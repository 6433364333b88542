"""From a pandas frame with one row a unit and period to the checked `Panel`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.labels import label_text
from .._utils.notes import Notes, counted, some
from ..errors import DataError
from ..formula import Spec
from ..formula.expressions import UnitSummary
from ..formula.index import Index
from ..formula.roles import find_roles
from ..formula.scope import Scope
from ..formula.terms import read_factor
from ..formula.text import Span, quoted
from .cohorts import Timing, read_timing
from .columns import UNKNOWN, factorize, numbers
from .covariates import (
    cohort_dates,
    last_values_in,
    read_by_cohort,
    read_covariates,
    without_redundant,
)
from .hints import doubt_missing_codes
from .layout import Layout, lay_out, one_code_per_group, refuse_repeated_rows
from .model_rows import model_rows
from .panel import Covariates, Panel
from .sample import Selection
from .terms import evaluate_rows
from .time.calendar import PERIOD_NAMES
from .time.seasons import read_seasons
from .unit_values import (
    UnitReader,
    Unusable,
    pooled_weights,
    read_clusters,
    read_coords,
    read_regions,
    read_weights,
)


def build_panel(
    frame: pd.DataFrame,
    spec: Spec,
    notes: Notes,
    context: Mapping[str, Any] | None = None,
    *,
    outcome: Floats | None = None,
    counts: Floats | None = None,
    weight_totals: Floats | None = None,
) -> Panel:
    """Check the data and lay them out.

    Means of microdata come with their `outcome` and `counts`, and under repeated=pool
    with `weight_totals`, the total weight behind each. All have one value a row.
    """
    if outcome is None:
        # A misspelt name is reported before anything in the data.
        find_roles(spec, list(frame.columns), context)
    layout = _lay_out(frame, spec, context, notes)
    refuse_repeated_rows(layout, spec)
    weighs_units = outcome is None and not spec._averages_rows
    if outcome is None:
        outcome = numbers(
            evaluate_rows(layout.frame, layout.scope.expression(spec.outcome)),
            f"The outcome {spec.outcome}",
        )
    timing = read_timing(layout, spec, notes)
    y, observed = _usable_outcomes(
        np.asarray(outcome, dtype=np.float64), layout, timing, spec, notes
    )
    sample = Selection(layout, observed, timing.cohort, spec, notes)
    y = sample.leave_out_anticipation(y, timing.periods_ahead)
    if weight_totals is not None:
        weight_totals = _on_observed(weight_totals, layout, observed)
    if counts is not None:
        counts = _on_observed(counts, layout, observed)

    def read_fields(reader: UnitReader) -> dict[str, Any]:
        fields = _unit_fields(reader, spec, weighs_units)
        if weight_totals is not None:
            fields["weights"] = pooled_weights(reader, weight_totals[sample.units])
        for name, terms in (("x", spec.covariates), ("ps", spec.ps)):
            if terms is not None:
                fields[name] = _covariates(reader, terms, sample, observed, spec)
        return fields

    by_unit = _read_units(sample, layout, timing, notes, read_fields)
    cohort = sample.cohort
    order = np.argsort(cohort.astype(np.int16), kind="stable")
    units, periods = sample.units[order], sample.periods
    x = ps = without_redundant(by_unit.pop("x"), "covariates", notes).take(order)
    if spec.ps is not None:
        ps = without_redundant(by_unit.pop("ps"), "propensity model", notes).take(order)
    return Panel(
        y=_cut(y, units, periods),
        cohort=cohort[order],
        time=_time(layout, periods, spec, notes),
        units=layout.units[units],
        periods=layout.timeline.labels[periods],
        timeline=layout.timeline.take(periods),
        x=x,
        ps=ps,
        season=read_seasons(layout, periods, spec, notes),
        status=None if timing.status is None else _cut(timing.status, units, periods),
        counts=None if counts is None else _cut(counts, units, periods),
        freq=layout.timeline.freq,
        cluster_labels=by_unit.pop("cluster_labels", None),
        region_labels=by_unit.pop("region_labels", None),
        **{name: values[order] for name, values in by_unit.items()},
    )


def unit_values(
    frame: pd.DataFrame,
    spec: Spec,
    panel: Panel,
    column: str,
    context: Mapping[str, Any] | None = None,
) -> pd.Series:
    """A column or an expression, such as first(x), for each of the panel's units."""
    layout = _lay_out(frame, spec, context, Notes())
    frame = layout.frame
    periods = np.append(
        layout.timeline.labels.get_indexer(panel.periods), layout.shape[1]
    )
    n_before = int(periods[panel.cohort[0] - 1]) + 1
    reader = UnitReader(
        layout,
        layout.units.get_indexer(panel.units),
        periods[panel.cohort],
        n_before,
        Notes(),
    )
    text = str(column)
    scope = Scope(frame.columns, context, lambda: text)
    if text in scope or not any(mark in text for mark in "(`"):
        rows, shown = frame[scope.column(text)], quoted(text)
    else:
        expression = scope.expression(read_factor(Span.of(text)))
        source = expression.inputs.get(expression.code)
        if isinstance(source, UnitSummary):
            return reader.summary(source).set_axis(panel.units).rename(text)
        rows, shown = evaluate_rows(frame, expression), text
    advice = (
        f"Use first({shown}) for each unit's first value, or "
        f"at({shown}, {reader.last_untreated_period}) for its value in that period."
    )
    values = reader.constant(rows, text, lambda: advice)
    return values.set_axis(panel.units).rename(text)


def _lay_out(
    frame: pd.DataFrame, spec: Spec, context: Mapping[str, Any] | None, notes: Notes
) -> Layout:
    if not spec._averages_rows:  # else it was done before they were averaged
        frame = model_rows(frame, spec, context, notes)
    scope = Scope(frame.columns, context, spec.__str__)
    if spec.region:
        _check_which_is_time(frame, spec, scope)
    return lay_out(frame, spec, scope, notes)


def _check_which_is_time(frame: pd.DataFrame, spec: Spec, scope: Scope) -> None:
    """In `| id + year^region` the last column was taken for the time."""
    unit, units = factorize(frame[scope.column(spec.unit)], spec.unit)
    time, _ = factorize(frame[scope.column(spec.time)], spec.time)
    known = unit != UNKNOWN
    _, varies = one_code_per_group(time[known], unit[known], len(units))
    if spec.region and len(units) and not varies.any():
        *others, last = spec.region
        index = Index(spec._unit_columns, last, (*others, spec.time))
        raise DataError(
            f"{spec.time} was taken for the time, but it changes within no unit. If "
            f"the time is {last}, write | {index}."
        )


def _on_observed(values: Floats, layout: Layout, observed: Bools) -> Floats:
    grid = layout.spread(np.asarray(values, dtype=np.float64), 0.0)
    return np.where(observed, grid, 0.0)


def _usable_outcomes(
    outcome: Floats, layout: Layout, timing: Timing, spec: Spec, notes: Notes
) -> tuple[Floats, Bools]:
    y = layout.spread(outcome, np.nan)
    observed = np.isfinite(y)
    n_observed = int(np.count_nonzero(observed))
    if n_observed == 0:
        raise DataError(
            f"The outcome {spec.outcome} is missing or infinite in every row."
        )
    doubt_missing_codes(outcome, spec.outcome, notes)
    if n_observed < len(layout.cell):
        n_infinite = int(np.count_nonzero(np.isinf(y)))
        if n_missing := len(layout.cell) - n_observed - n_infinite:
            notes.add(
                "dropped-rows",
                f"Dropped {counted(n_missing, 'row')} where {spec.outcome} is missing.",
            )
        if n_infinite:  # such as log(0), which selects on the outcome
            notes.warn(
                "dropped-infinite",
                f"Dropped {counted(n_infinite, 'row')} where {spec.outcome} is "
                "infinite.",
            )
            y = np.where(observed, y, np.nan)
    if timing.unknown is not None and (unknown := timing.unknown & observed).any():
        notes.warn(
            "dropped-unknown-treatment",
            f"Dropped {counted(int(unknown.sum()), 'row')} of "
            f"{layout.name_units(unknown.any(axis=1))} where {spec.treatment} is "
            "missing and does not follow from the unit's other rows; if missing "
            "means untreated, fill in 0.",
        )
        y, observed = np.where(unknown, np.nan, y), observed & ~unknown
    return y, observed


def _read_units(
    sample: Selection,
    layout: Layout,
    timing: Timing,
    notes: Notes,
    read_fields: Callable[[UnitReader], dict[str, Any]],
) -> dict[str, Any]:
    """The `Panel`'s fields that have a row a unit, read anew after each drop."""
    while True:
        _settle(sample, notes)
        n_before = int(sample.periods[sample.cohort.min() - 1]) + 1
        reader = UnitReader(
            layout, sample.units, timing.cohort[sample.units], n_before, Notes()
        )
        try:
            fields = read_fields(reader)
        except Unusable as unusable:
            sample.drop(unusable.units, unusable.reason)
        else:
            notes.extend(reader.notes)
            return fields


def _settle(sample: Selection, notes: Notes) -> None:
    """`if cohort != 2006` loses the never treated if their cohort is missing."""
    try:
        sample.settle()
    except DataError as error:
        causes = [note.text for note in notes if note.code == "undecided-rows"]
        if not causes:
            raise
        raise DataError(f"{causes[0]} {error}") from None


def _unit_fields(reader: UnitReader, spec: Spec, weighs_units: bool) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if spec.weights is not None and weighs_units:
        fields["weights"] = read_weights(reader, spec)
    if spec.cluster is not None:
        fields["cluster"], fields["cluster_labels"] = read_clusters(reader, spec)
    elif spec._clustered_by is not None:
        fields["cluster"] = np.arange(len(reader.units))
    if spec.coords is not None:
        fields["coords"] = read_coords(reader, spec)
    if spec.region is not None:
        fields["region"], fields["region_labels"] = read_regions(reader, spec)
    return fields


def _covariates(
    reader: UnitReader,
    terms: Sequence[str],
    sample: Selection,
    observed: Bools,
    spec: Spec,
) -> Covariates:
    if not last_values_in(terms, reader.layout.scope):
        return read_covariates(reader, terms, spec)
    dates = cohort_dates(sample.cohort, sample.periods, observed[sample.units], spec)
    return read_by_cohort(reader, terms, spec, dates)


def _cut(grid: np.ndarray, units: Ints, periods: Ints) -> np.ndarray:
    grid = grid.take(units, axis=0)
    return grid if len(periods) == grid.shape[1] else grid.take(periods, axis=1)


def _time(layout: Layout, periods: Ints, spec: Spec, notes: Notes) -> Ints:
    line = layout.timeline
    time, step = line.steps(periods)
    if step != 1:
        unit = " seconds" if line.is_calendar and not line.divides_months else ""
        if line.freq:
            unit = f" {PERIOD_NAMES[line.freq]}"
        notes.add(
            "time-step",
            f"{spec.time} runs in steps of {step:,}{unit}; event time counts steps.",
        )
    if n_missing := int(time[-1]) + 1 - len(time):
        before_gaps = line.labels[periods[:-1][np.diff(time) > 1]]
        sentence = (
            f"{spec.time} skips {counted(n_missing, 'period')} (after "
            f"{some(map(label_text, before_gaps[:4]), 3)}); trends and event time keep "
            "the calendar distance."
        )
        if is_mostly_gaps := n_missing > len(time):
            sentence += (
                " If the periods should be one step apart, number them 1, 2, 3 and so "
                "on, and any cohorts likewise."
            )
        notes.add("time-gaps", sentence, warn=is_mostly_gaps)
    if (
        2 * len(layout.cell) <= layout.shape[0] * layout.shape[1]
        and line.is_calendar
        and spec.freq is None
    ):
        notes.warn(
            "sparse-dates",
            f"Most units have no row at most dates of {spec.time}. If different dates "
            "stand for the same year, quarter, month or week, say which with freq=.",
        )
    return time
