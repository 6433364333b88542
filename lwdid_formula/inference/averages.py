"""Rows that the user composes: means of chosen cells, and linear combinations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils import arguments
from .._utils.arrays import Bools, Floats
from .._utils.notes import some
from ..data.panel import Panel
from ..errors import EstimationError, FormulaError
from ..transform.keys import LEAD
from .aggregate import Grouping, event_times, group
from .analysis import Analysis
from .choices import Scale
from .effects import Effects


def average(
    analysis: Analysis,
    events: Any = None,
    periods: Any = None,
    cohorts: Any = None,
    equal: bool = False,
) -> Effects:
    """The row that `Fit.average` shows.

        theta = sum of n_c tau_c / sum of n_c

    over the chosen cells c, n_c being a cell's treated units or their total weight.
    With `equal`, it is the plain mean of the rows of a table made from those cells.
    """
    chosen = _chosen_cells(analysis, events, periods, cohorts)
    if not arguments.flag("equal", equal):
        return _by_size(analysis, chosen)
    if events is None and periods is not None:
        by = "period"
    elif events is None and cohorts is not None:
        by = "cohort"
    else:
        by = "event"
    grouping = group(by, analysis.cells, analysis.panel, among=chosen)
    n_rows = len(grouping.anchor)
    return Effects(analysis.covariance, grouping).mixed(np.full(n_rows, 1 / n_rows))


def mean_of_leads(analysis: Analysis) -> Effects | None:
    """The mean, by size, of the cells that the pre-trend test draws on, if any."""
    cells = analysis.cells
    leads = cells.estimated & (cells.keys["kind"] == LEAD)
    return _by_size(analysis, leads) if leads.any() else None


def _by_size(analysis: Analysis, chosen: Bools) -> Effects:
    row = np.where(chosen, 0, -1)
    grouping = Grouping("simple", {}, row, anchor=np.zeros(1, dtype=bool))
    return Effects(analysis.covariance, grouping)


def _chosen_cells(analysis: Analysis, events: Any, periods: Any, cohorts: Any) -> Bools:
    """The estimated cells that meet every condition; leads only if `events` asks."""
    cells, panel = analysis.cells, analysis.panel
    if events is None:
        candidates = chosen = cells.first_spell
    else:
        in_event_study = analysis.effects("event").grouping.row >= 0
        event = event_times(cells, panel)
        times = np.unique(event[in_event_study])
        picked = Scale.of_events(times).pick(events, np.ones(len(times), dtype=bool))
        candidates = in_event_study & cells.estimated
        chosen = candidates & np.isin(event, times[picked])
    for key, choice in (("period", periods), ("cohort", cohorts)):
        if choice is not None:
            column = cells.keys[key]
            available = np.isin(np.arange(panel.n_periods), column[candidates])
            picked = Scale.of_periods(key, panel).pick(choice, available)
            chosen = chosen & picked[column]
    if not chosen.any():
        raise EstimationError(
            "No estimated cell meets all of these conditions. A reference period, "
            "which is 0 by construction, does not count. fit.effects('cell') lists the "
            "cells."
        )
    return chosen


def lincom(effects: Effects, weights: Any, panel: Panel) -> Effects:
    """The row that `Fit.lincom` shows: a'theta, with variance a' cov(theta) a."""
    labelled = isinstance(weights, pd.Series) and _is_labelled(weights, effects)
    if labelled or isinstance(weights, Mapping):
        weights = _by_label(effects, list(weights.items()), panel)
    vector = _numbers(weights)
    n_rows = len(effects.estimate)
    if vector.shape not in ((n_rows,), (1, n_rows)):
        raise FormulaError(
            f"weights must be one number for each of the {n_rows} rows of "
            f"effects({effects.grouping.by!r}), reference periods included, or a "
            f"dict from some of their labels to numbers. Its shape is {vector.shape}."
        )
    return effects.mixed(vector.ravel())


def _is_labelled(weights: pd.Series, effects: Effects) -> bool:
    """A series made from the table has row numbers, which can look like event times."""
    index, row_numbers = weights.index, pd.RangeIndex(len(effects.estimate))
    if index.names == effects.index.names and effects.grouping.labels:
        return True
    if index.equals(row_numbers):
        return False
    if index.nlevels == 1 and index.isin(row_numbers).all():
        raise FormulaError(
            "The index of weights could be row numbers or labels. Pass a dict by "
            "label, or an array with a number for every row."
        )
    return True


def _by_label(effects: Effects, pairs: list[tuple[Any, Any]], panel: Panel) -> Floats:
    periods = Scale.of_periods("period", panel)
    names = effects.index.names

    def as_in_the_table(name: Any, label: Any) -> Any:
        position = periods.position(label) if name in ("cohort", "period") else None
        return label if position is None else panel.periods[position]

    rows = {_as_tuple(label): row for row, label in enumerate(effects.index)}
    vector = np.zeros(len(rows))
    for label, weight in pairs:
        parts = _as_tuple(label)
        key = tuple(map(as_in_the_table, names, parts))
        if len(parts) != len(names) or key not in rows:
            raise FormulaError(
                f"effects({effects.grouping.by!r}) has no row {label!r}. Its labels "
                f"are {some(effects.index.tolist(), 12)}."
            )
        if _numbers(weight).shape != (1,):
            raise FormulaError(f"The weight of {label!r} must be a single number.")
        vector[rows[key]] += float(weight)
    return vector


def _as_tuple(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def _numbers(weights: Any) -> Floats:
    try:
        numbers = np.atleast_1d(np.asarray(weights, dtype=float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        raise FormulaError("weights must be finite numbers.")
    return numbers
