"""From a pandas frame with one row a unit and period to the checked `Panel`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Notes, counted, some
from ..errors import DataError
from ..formula import Spec
from ..formula.algebra import read_factor
from ..formula.expressions import Scope, UnitSummary
from ..formula.text import Span
from .attributes import read_clusters, read_coords, read_weights
from .cohorts import Timing, read_timing
from .columns import numbers
from .covariates import UnitReader, Unusable, without_redundant
from .layout import Layout, lay_out, refuse_repeated_rows
from .panel import Panel
from .selection import Selection
from .terms import columns_in, evaluate_rows
from .time.seasons import read_seasons
from .time.timeline import PERIOD_NAMES


def build_panel(
    frame: pd.DataFrame,
    spec: Spec,
    notes: Notes,
    context: Mapping[str, Any] | None = None,
    *,
    outcome: Floats | None = None,
    counts: Floats | None = None,
) -> Panel:
    """Check the data and lay them out. Means of microdata come with their `outcome` and
    `counts`.
    """
    scope = Scope(frame.columns, context, spec.__str__)
    if outcome is None:
        # a misspelt name is reported before anything in the data
        columns_in(spec, scope)
    layout = lay_out(frame, spec, scope, notes)
    refuse_repeated_rows(layout, spec)
    weighs_units = outcome is None and spec.repeated != "mean"
    if outcome is None:
        outcome = numbers(
            evaluate_rows(frame, scope.expression(spec.outcome)),
            f"The outcome {spec.outcome}",
        )
    timing = read_timing(layout, spec, notes)
    y, observed = _usable_outcomes(
        np.asarray(outcome, dtype=np.float64), layout, timing, spec, notes
    )
    sample = Selection(layout, observed, timing.cohort, spec, notes)
    by_unit = _read_units(sample, layout, timing, spec, notes, weighs_units)

    cohort = sample.cohort
    order = np.argsort(cohort.astype(np.int16), kind="stable")
    units, periods = sample.units[order], sample.periods
    if counts is not None:
        counts = layout.spread(np.asarray(counts, dtype=np.float64), 0.0) * observed
    x = without_redundant(by_unit.pop("x"), "covariates", notes).take(order)
    ps = (
        x
        if spec.ps is None
        else without_redundant(by_unit.pop("ps"), "propensity model", notes).take(order)
    )
    return Panel(
        y=_cut(y, units, periods),
        cohort=cohort[order],
        time=_time(layout, periods, spec, notes),
        units=layout.units[units],
        periods=layout.timeline.labels[periods],
        x=x,
        ps=ps,
        season=read_seasons(layout, periods, spec, notes),
        status=None if timing.status is None else _cut(timing.status, units, periods),
        counts=None if counts is None else _cut(counts, units, periods),
        freq=layout.timeline.freq,
        cluster_labels=by_unit.pop("cluster_labels", None),
        **{name: values[order] for name, values in by_unit.items()},
    )


def unit_values(
    frame: pd.DataFrame,
    spec: Spec,
    panel: Panel,
    column: str,
    context: Mapping[str, Any] | None = None,
) -> pd.Series:
    """A column, first(x), premean(x) or an expression as one value for each of the
    panel's units.
    """
    layout = lay_out(frame, spec, Scope(frame.columns, context, spec.__str__), Notes())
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
    if text in map(str, frame.columns) or not any(mark in text for mark in "(`"):
        values = reader.constant(frame[scope.column(text)], text)
    else:
        expression = scope.expression(read_factor(Span.of(text)))
        source = expression.inputs.get(expression.code)
        if isinstance(source, UnitSummary):
            values = reader.summary(source)
        else:
            values = reader.constant(evaluate_rows(frame, expression), text)
    return values.set_axis(panel.units).rename(text)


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
    spec: Spec,
    notes: Notes,
    weighs_units: bool,
) -> dict[str, Any]:
    """The `Panel`'s fields that have a row a unit, read anew after each drop."""
    while True:
        sample.settle()
        n_before = int(sample.periods[sample.cohort.min() - 1]) + 1
        reader = UnitReader(
            layout, sample.units, timing.cohort[sample.units], n_before, Notes()
        )
        try:
            fields = _unit_fields(reader, spec, weighs_units)
        except Unusable as unusable:
            sample.drop(unusable.units, unusable.reason)
        else:
            notes.extend(reader.notes)
            return fields


def _unit_fields(reader: UnitReader, spec: Spec, weighs_units: bool) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if spec.weights is not None and weighs_units:
        fields["weights"] = read_weights(reader, spec.weights)
    if spec.cluster is not None:
        fields["cluster"], fields["cluster_labels"] = read_clusters(
            reader, spec.cluster
        )
    elif spec._clustered_by is not None:
        fields["cluster"] = np.arange(len(reader.units))
    if spec.coords is not None:
        fields["coords"] = read_coords(reader, spec.coords)
    fields["x"] = reader.covariates(spec.covariates)
    if spec.ps is not None:
        fields["ps"] = reader.covariates(spec.ps)
    return fields


def _cut(grid: np.ndarray, units: Ints, periods: Ints) -> np.ndarray:
    grid = grid.take(units, axis=0)
    return grid if len(periods) == grid.shape[1] else grid.take(periods, axis=1)


def _time(layout: Layout, periods: Ints, spec: Spec, notes: Notes) -> Ints:
    line = layout.timeline
    time, step = line.steps(periods)
    if step != 1:
        unit = (
            f" {PERIOD_NAMES[line.freq]}"
            if line.freq
            else " seconds"
            if line.is_calendar
            else ""
        )
        notes.add(
            "time-step",
            f"{spec.time} runs in steps of {step:,}{unit}; event time counts steps.",
        )
    if n_missing := int(time[-1]) + 1 - len(time):
        before_gaps = line.labels[periods[:-1][np.diff(time) > 1]]
        notes.add(
            "time-gaps",
            (
                f"{spec.time} skips {counted(n_missing, 'period')} (after "
                f"{some(before_gaps, 3)}); trends and event time keep the calendar "
                "distance."
            ),
            warn=n_missing > len(time),
        )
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
