"""From a pandas frame with one row a unit and period to the checked `Panel`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Notes, counted, naming_the_condition, some
from ..errors import DataError
from ..formula import Spec
from ..formula.index import Index
from ..formula.roles import find_roles
from ..formula.scope import Scope
from .cohorts import Timing, read_timing
from .columns import UNKNOWN, factorize, numbers
from .counts import check_counts, doubt_logs_of_zero, read_exposure
from .covariates import (
    cohort_dates,
    last_values_in,
    read_by_cohort,
    read_covariates,
    without_redundant,
)
from .doses import from_first_dose
from .expressions import evaluate_rows
from .hints import doubt_missing_codes
from .layout import Layout, lay_out, one_code_per_group, refuse_repeated_rows
from .model_rows import model_rows
from .panel import Covariates, Panel, Varying
from .sample import Selection, default_control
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
from .varying import read_varying


def build_panel(
    frame: pd.DataFrame,
    spec: Spec,
    notes: Notes,
    context: Mapping[str, Any] | None = None,
    *,
    outcome: Floats | None = None,
    counts: Floats | None = None,
    weight_totals: Floats | None = None,
    every_row: bool = False,
    stated: Spec | None = None,
) -> Panel:
    """Check the data and lay them out.

    Means of microdata come with their `outcome` and `counts`, and under repeated=pool
    with `weight_totals`, the total weight behind each. All have one value a row.
    `every_row` drops nothing for its timing, as a plain regression would not. `stated`
    is the model as the user wrote it, if `spec` is not, for the formulas in messages.
    """
    if outcome is None:
        # A misspelt name is reported before anything in the data.
        find_roles(spec, list(frame.columns), context)
    layout = _lay_out(frame, spec, context, notes)
    refuse_repeated_rows(layout, spec)
    weighs_units = outcome is None and not spec._averages_rows
    if outcome is None:
        outcome = numbers(
            evaluate_rows(layout.frame, layout.scope.expression(spec.outcome), notes),
            f"The outcome {spec.outcome}",
        )
    with naming_the_condition(notes):
        timing = read_timing(layout, spec, notes)
    y, observed = _usable_outcomes(
        np.asarray(outcome, dtype=np.float64), layout, timing, spec, notes
    )
    varying = None
    if spec.varying:
        varying, observed = read_varying(layout, observed, spec, notes)
    exposure, observed = read_exposure(layout, observed, spec, notes)
    if (varying is not None or exposure is not None) and not observed.all():
        y = np.where(observed, y, np.nan)
    counts, weight_totals = (
        None if values is None else _on_observed(values, layout, observed)
        for values in (counts, weight_totals)
    )
    by_cell = y, observed, counts, weight_totals
    grids = _Grids(
        layout, timing, *by_cell, weighs_units, varying, exposure, stated or spec
    )

    def under(control: str | None, notes: Notes) -> Panel:
        return _panel(grids, replace(spec, control=control), notes, every_row)

    if spec.control is not None or every_row:
        return under(spec.control, notes)
    # Which units stay depends on the controls, and the default on the units that stay.
    is_never = timing.cohort == layout.shape[1]
    if timing.periods_ahead is not None:
        is_never &= timing.periods_ahead > spec.exclude_pre
    if is_never.any():
        panel = under("never", tried := Notes(notes))
        if default_control(panel.cohort, panel.n_periods) == "never":
            notes.extend(note for note in tried if note.text not in notes.sentences)
            return panel
    return replace(under("notyet", notes), for_notyet=True)


class _Grids(NamedTuple):
    """What was read from the rows, as all the layout's units by all its periods."""

    layout: Layout
    timing: Timing
    y: Floats
    observed: Bools
    counts: Floats | None
    weight_totals: Floats | None
    weighs_units: bool  # as opposed to the rows behind each mean
    varying: Varying | None
    exposure: Floats | None
    stated: Spec


def _panel(grids: _Grids, spec: Spec, notes: Notes, every_row: bool) -> Panel:
    """The panel of the units that can be used with `spec.control`."""
    layout, timing = grids.layout, grids.timing
    sample = Selection(layout, grids.observed, timing, spec, notes)
    y = grids.y if every_row else sample.leave_out_anticipation(grids.y)
    by_unit = _read_units(sample, grids, spec, notes, every_row)
    cohort, calendar, columns = sample.cohort, sample.calendar, sample.columns
    order = np.argsort(cohort.astype(np.int16), kind="stable")
    units, skipped = sample.units[order], np.flatnonzero(~calendar.has_data)
    x = ps = without_redundant(by_unit.pop("x"), "covariates", notes).take(order)
    if spec.ps is not None:
        ps = without_redundant(by_unit.pop("ps"), "propensity model", notes).take(order)

    def cut(grid: np.ndarray, empty: float) -> np.ndarray:
        grid = grid.take(units, axis=-2)
        if not np.array_equal(columns, np.arange(grid.shape[-1])):
            grid = grid.take(columns, axis=-1)
            grid[..., skipped] = empty
        return grid

    status = None if timing.status is None else cut(timing.status, False)
    if status is not None:
        for column in skipped:  # nobody is known to leave treatment in a gap
            status[:, column] = status[:, column - 1] | (cohort[order] == column)
    dose = None if timing.dose is None else timing.dose[units]
    if dose is not None and dose.shape[1] > 1:
        dose = from_first_dose(dose[:, columns], cohort[order])
    if (varying := grids.varying) is not None:
        varying = replace(varying, values=cut(varying.values, 0.0))
    _note_time(layout, sample.periods, spec, notes)
    timeline = sample.timeline()
    sample.note_gaps(timeline.labels)
    season = read_seasons(layout, sample.periods, spec, notes)
    return Panel(
        y=cut(y, np.nan),
        cohort=cohort[order],
        time=calendar.time,
        units=layout.units[units],
        periods=timeline.labels,
        timeline=timeline,
        x=x,
        ps=ps,
        season=None if season is None else season[sample.periods.searchsorted(columns)],
        status=status,
        dose=dose,
        counts=None if grids.counts is None else cut(grids.counts, 0),
        freq=timeline.freq,
        cluster_labels=by_unit.pop("cluster_labels", None),
        region_labels=by_unit.pop("region_labels", None),
        skipped=tuple(skipped.tolist()),
        regular=calendar.regular,
        varying=varying,
        exposure=None if grids.exposure is None else cut(grids.exposure, np.nan),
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
    # An empty column stands at the next period with data.
    periods = layout.timeline.labels.get_indexer(panel.periods[panel.has_data])
    before = np.append(0, np.cumsum(panel.has_data))
    periods = np.append(periods, layout.shape[1])[before]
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
    expression = scope.column_or_expression(text)
    shown = expression.text
    advice = (
        f"Use first({shown}) for each unit's first value, or "
        f"at({shown}, {reader.last_untreated_period}) for its value in that period."
    )
    values = reader.values(expression, lambda: advice)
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
    for rows in (frame.head(1000), frame):  # the first few nearly always tell
        unit, units = factorize(rows[scope.column(spec.unit)], spec.unit)
        time, _ = factorize(rows[scope.column(spec.time)], spec.time)
        known = unit != UNKNOWN
        if one_code_per_group(time[known], unit[known], len(units))[1].any():
            return
    if spec.region and len(units):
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
    check_counts(outcome, spec)
    doubt_missing_codes(outcome, spec.outcome, notes)
    if not spec._averages_rows:
        doubt_logs_of_zero(outcome, spec, notes)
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
    sample: Selection, grids: _Grids, spec: Spec, notes: Notes, keep_early: bool
) -> dict[str, Any]:
    """The `Panel`'s fields that have a row a unit, read anew after each drop."""
    while True:
        with naming_the_condition(notes):
            sample.settle(keep_early)
        cohort, first_treated = sample.cohort, grids.timing.cohort[sample.units]
        n_before = int(sample.columns[cohort[cohort > 0].min() - 1]) + 1
        reader = UnitReader(
            grids.layout, sample.units, first_treated, n_before, Notes()
        )
        try:
            with naming_the_condition(notes):
                fields = _unit_fields(reader, spec, grids.weighs_units)
            if (totals := grids.weight_totals) is not None:
                fields["weights"] = pooled_weights(reader, totals[sample.units])
            for name, terms in (("x", spec.covariates), ("ps", spec.ps)):
                if terms is not None:
                    fields[name] = _covariates(reader, terms, sample, grids, spec)
        except Unusable as unusable:
            sample.drop(unusable.units, unusable.reason)
        else:
            notes.extend(reader.notes)
            return fields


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
    grids: _Grids,
    spec: Spec,
) -> Covariates:
    if not last_values_in(terms, reader.layout.scope):
        return read_covariates(reader, terms, grids.stated)
    dates = cohort_dates(sample, grids.observed[sample.units], spec)
    return read_by_cohort(reader, terms, grids.stated, dates)


def _note_time(layout: Layout, periods: Ints, spec: Spec, notes: Notes) -> None:
    line = layout.timeline.take(periods)
    time, step = line.time, line.step
    if step != 1:
        unit = " seconds" if line.is_calendar and not line.divides_months else ""
        if line.freq:
            unit = f" {PERIOD_NAMES[line.freq]}"
        notes.add(
            "time-step",
            f"{spec.time} runs in steps of {step:,}{unit}; event time counts steps.",
        )
    if n_missing := int(time[-1]) + 1 - len(time):
        before_gaps = line.labels[:-1][np.diff(time) > 1]
        sentence = (
            f"{spec.time} skips {counted(n_missing, 'period')} (after "
            f"{some(before_gaps[:4], 3)}); trends and event time keep "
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
