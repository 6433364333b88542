"""From the arguments of `effects`, `average` and `pretrends` to rows of effects."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._utils import checks
from .._utils.arrays import Bools, Floats, Ints
from .._utils.labels import label_text
from .._utils.notes import Notes, some, warn_user
from ..data.panel import Panel
from ..errors import EstimationError, FormulaError
from ..transform.controls import LEAD, has_contrasts
from ..transform.cross_sections import slope_sections
from .aggregate import BY, Grouping, event_times, group
from .analysis import Analysis, estimated
from .effects import Effects
from .pretrends import pretrend_test
from .vcov.covariance import Covariance
from .wald import FTest, wald

_FOR_WEIGHTS = "For weights of your own, give fit.lincom a dict from labels to numbers."


@dataclass(frozen=True)
class Scale:
    """The values that one keyword can take, in order."""

    keyword: str
    noun: str
    labels: pd.Index  # as the user's data have them
    names: list[str]  # as the reports print them
    # Whether each value is before a label (-1), in it (0), or after; None if unread.
    sides: Callable[[Any], Ints | None]

    @classmethod
    def of_events(cls, times: Ints) -> Scale:
        def sides(label: Any) -> Ints | None:
            is_whole = re.fullmatch(r"-?\d{1,9}", text := label_text(label))
            return np.sign(times - int(text)) if is_whole else None

        return cls(
            "events", "event time", pd.Index(times), list(map(str, times)), sides
        )

    @classmethod
    def of_periods(cls, noun: str, panel: Panel) -> Scale:
        names = list(map(label_text, panel.periods))
        return cls(f"{noun}s", noun, panel.periods, names, panel.sides)

    def pick(self, choice: Any, available: Bools) -> Bools:
        """A pair is a closed range, open where an end is None. Anything else is a set.

        Every member of a set must name a value that is `available`, and no other
        member may name it too. A year or quarter names all the periods within it.
        """
        if isinstance(choice, tuple) and len(choice) == 2:
            return self._between(*choice, available)
        picked = np.zeros(len(self.labels), dtype=bool)
        for label in _members(choice, self.keyword):
            side = self.sides(label)
            if side is None or not available[side == 0].any():
                raise FormulaError(
                    f"{self.keyword}= names {label!r}, but no such {self.noun} has an "
                    f"estimate. {self._listed(available)}"
                )
            if (again := picked & (side == 0)).any():
                raise FormulaError(
                    f"{self.keyword}= names {self.names[again.argmax()]} more than "
                    f"once. List each {self.noun} once. {_FOR_WEIGHTS}"
                )
            picked |= side == 0
        return picked

    def _between(self, first: Any, last: Any, available: Bools) -> Bools:
        after_first, before_last = self._side(first, 1), self._side(last, -1)
        picked = (after_first >= 0) & (before_last >= 0)
        if not np.any(picked & available):
            raise FormulaError(
                f"{self.keyword}=({first!r}, {last!r}) holds no {self.noun} that has "
                f"an estimate. {self._listed(available)}"
            )
        starts_early = _is_bound(first) and np.all(after_first > 0)
        ends_late = _is_bound(last) and np.all(before_last > 0)
        if starts_early or ends_late:
            used = np.flatnonzero(picked & available)
            warn_user(
                "range-beyond-data",
                f"{self.keyword}=({first!r}, {last!r}) reaches beyond the data, so the "
                f"mean covers {self.names[used[0]]} to {self.names[used[-1]]}. Write "
                "None for an open end.",
            )
        return picked

    def _side(self, end: Any, inward: int) -> Ints:
        """1 for the values inside this end of a range, 0 at it, and -1 outside."""
        if end is None:
            return np.ones(len(self.labels), dtype=int)
        if (side := self.sides(end)) is not None:
            return inward * side
        # Among numbers any number will do, such as 2.5 or infinity.
        numbers = isinstance(end, Real) and pd.api.types.is_numeric_dtype(self.labels)
        if numbers and not isinstance(end, bool) and not np.isnan(float(end)):
            return inward * np.where(self.labels > end, 1, -1)
        raise FormulaError(
            f"The ends of {self.keyword}= must be None or among "
            f"{some(self.names, 8)}; one is {end!r}."
        )

    def _listed(self, available: Bools) -> str:
        names = [self.names[position] for position in np.flatnonzero(available)]
        if len(names) > 12:
            return f"They run from {names[0]} to {names[-1]}."
        return f"Choose among {', '.join(names)}."


def _members(choice: Any, keyword: str) -> list[Any]:
    """A series may be a column of a table, but not numbers that carry labels."""
    is_labelled = isinstance(choice, Mapping | pd.DataFrame)
    if isinstance(choice, pd.Series):
        is_numbered = choice.index.equals(pd.RangeIndex(len(choice)))
        is_keyed = choice.index.name in ("event_time", "period", "cohort")
        is_labelled = is_keyed or (choice.name is None and not is_numbered)
    if is_labelled:
        raise FormulaError(
            f"{keyword}= takes a list of labels, and would read only one side of a "
            f"{type(choice).__name__}. {_FOR_WEIGHTS}"
        )
    several = isinstance(choice, Iterable) and not isinstance(choice, str)
    return list(choice) if several else [choice]


def _is_bound(end: Any) -> bool:
    return end is not None and end not in (np.inf, -np.inf)


# Rows that the user composes: means of chosen cells, and linear combinations.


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
    if not checks.flag("equal", equal):
        return _by_size(analysis, chosen)
    if events is None and periods is not None:
        by = "period"
    elif events is None and cohorts is not None:
        by = "cohort"
    else:
        by = "event"
    grouping = group(by, analysis.cells, analysis.panel, among=chosen)
    return Effects(analysis.covariance, grouping).mean()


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
    vector = _numbers(in_table_order(effects, weights, panel))
    n_rows = len(effects.estimate)
    if vector.shape not in ((n_rows,), (1, n_rows)):
        raise FormulaError(
            f"weights must be one number for each of the {n_rows} rows of "
            f"effects({effects.grouping.by!r}), reference periods included, or a "
            f"dict from some of their labels to numbers. Its shape is {vector.shape}."
        )
    return effects.mixed(vector.ravel())


def in_table_order(effects: Effects, weights: Any, panel: Panel) -> Any:
    """Weights, or a frame's rows of them, with any labels turned into positions."""
    if isinstance(weights, pd.DataFrame):
        return [in_table_order(effects, row, panel) for _, row in weights.iterrows()]
    labelled = isinstance(weights, pd.Series) and _is_labelled(weights, effects)
    if labelled or isinstance(weights, Mapping):
        return _by_label(effects, list(weights.items()), panel)
    return weights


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
    names = effects.index.names

    def as_in_the_table(name: Any, label: Any) -> Any:
        side = panel.sides(label) if name in ("cohort", "period") else None
        found = [] if side is None else panel.periods[side == 0]
        return found[0] if len(found) == 1 else label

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


# Whether the cohorts and their controls had the same slope before treatment.


def slope_gaps(analysis: Analysis) -> Covariance:
    """A cell for each cohort: its mean pre-treatment slope less its controls'."""
    covariance = estimated(slope_sections, analysis.rows, analysis.model, Notes())
    if not covariance.cells.estimated.any():
        raise EstimationError(
            "There are no slopes to compare: a slope takes two pre-treatment periods."
        )
    return covariance


def slopes_test(analysis: Analysis) -> FTest:
    """One degree of freedom, for power against a steady drift: cohorts are weighted by
    size.
    """
    gaps = slope_gaps(analysis)
    average = group("overall", gaps.cells, analysis.panel).combination(gaps.cells)
    return wald(gaps, average, 0.0, "Pre-trends, equal slopes")


# The table of effects, or the test, that a user's arguments ask for.


# The words of R's did, and of Stata's csdid.
_SYNONYMS = {"dynamic": "event", "group": "cohort", "calendar": "period"}


def table_name(by: Any) -> str:
    """Our word for the table that `by` names."""
    if isinstance(by, str) and by.lower() in _SYNONYMS:
        return _SYNONYMS[by.lower()]
    return checks.choice("by", by, BY)


def table_of(
    analysis: Analysis,
    by: Any,
    window: Any = None,
    ends: Any = "bin",
    balanced: Any = None,
) -> Effects:
    """The table that `Fit.effects` shows for these arguments."""
    by = table_name(by)
    drop = checks.choice("ends", ends, ("bin", "drop")) == "drop"
    if by == "event":
        return _event_study(analysis, _event_window(window, drop), drop, balanced)
    if window is not None or drop or balanced is not None:
        raise FormulaError(
            "window=, ends= and balanced= shape the event study, so they go with "
            "by='event' only. For the mean effect over some event times, use "
            "fit.average(events=(0, 2))."
        )
    if by == "path" and not analysis.spec.paths:
        raise FormulaError(
            "Effects by path need paths=true. Refit with lw.update(fit, paths=True)."
        )
    if by == "contrast" and not has_contrasts(analysis.panel, analysis.spec):
        raise FormulaError(
            "Contrasts with the last cohort exist only when every unit is eventually "
            "treated and stays treated, with no dose(). Use by='cell' for this fit's "
            "cells."
        )
    return analysis.effects(by)


def pretrends_of(analysis: Analysis, leads: Any, slopes: Any) -> FTest:
    """The test that `Fit.pretrends` shows for these arguments."""
    if checks.flag("slopes", slopes):
        if analysis.spec._is_poisson:
            raise FormulaError(
                "slopes=True is not available with family=poisson, which fits no "
                "slopes. The summary tests the mean of the leads in its place."
            )
        if leads is not None:
            raise FormulaError(
                "The test of equal slopes uses the whole window, so it takes no "
                "leads. Set pre= instead."
            )
        return slopes_test(analysis)
    if leads is None:
        return analysis.pretrends
    is_pair = isinstance(leads, tuple) and len(leads) == 2
    if isinstance(leads, Iterable):
        leads = _members(leads, "leads")
        if len(set(map(label_text, leads))) < len(leads):
            raise FormulaError("leads= names a lead more than once. List each once.")
    test = pretrend_test(analysis.effects("event"), leads)
    if is_pair and max(leads) - min(leads) > 1:
        first, last = sorted(leads)
        warn_user(
            "pair-of-leads",
            f"Only the leads {first} and {last} were tested. For those between them "
            f"too, write leads=range({first}, {last + 1}); for these two, use a list.",
        )
    return test


def _event_study(
    analysis: Analysis, window: tuple[int, int] | None, drop: bool, balanced: Any
) -> Effects:
    if balanced is None and not drop:
        return analysis.effects("event", window)
    cells, panel = analysis.cells, analysis.panel
    among = analysis.effects("event").grouping.row >= 0
    if balanced is not None:
        among &= _seen_through(analysis, checks.whole_number("balanced", balanced, 0))
    if drop and window is not None:
        event = event_times(cells, panel)
        inside = (event >= window[0]) & (event <= window[1])
        if not np.any(among & inside & cells.estimated):
            raise EstimationError(
                f"No effect is estimated in window={window}: the event times run from "
                f"{event[among].min()} to {event[among].max()}."
            )
        among &= inside
    bins = None if drop else window
    return Effects(analysis.covariance, group("event", cells, panel, bins, among))


def _seen_through(analysis: Analysis, last: int) -> Bools:
    """The cells, up to event time `last`, of the cohorts that are followed that far."""
    cells, panel = analysis.cells, analysis.panel
    cohort, post = cells.keys["cohort"], cells.first_spell
    event = event_times(cells, panel)
    followed = np.unique(cohort[post & (event >= last)])
    if not len(followed):
        raise EstimationError(
            f"No cohort is seen through event time {last}. The most that balanced= "
            f"can be here is {event[post].max()}."
        )
    kept = np.isin(cohort, followed) & (event <= last)
    n_times = len(np.unique(event[kept & post]))
    with_gaps = [g for g in followed if np.sum(kept & post & (cohort == g)) < n_times]
    if with_gaps:
        warn_user(
            "balanced-with-gaps",
            f"Under balanced={last} the rows still differ in their cohorts, because "
            "these cohorts have no estimate at some earlier event time: "
            f"{some(map(panel.period_name, with_gaps))}.",
        )
    return kept


def _event_window(window: Any, drop: bool) -> tuple[int, int] | None:
    if window is None:
        if drop:
            raise FormulaError("ends='drop' needs a window, such as window=(-5, 5).")
        return None
    ends = list(window) if isinstance(window, (tuple, list)) else []
    whole = all(isinstance(end, Integral) for end in ends)
    if len(ends) != 2 or not whole or ends[0] > ends[1]:
        raise FormulaError(
            "window must be two event times in order, such as (-5, 5); it is "
            f"{window!r}."
        )
    first, last = int(ends[0]), int(ends[1])
    if not drop and not first < 0 <= last:
        raise FormulaError(
            "A window that bins its ends must start below 0 and end at 0 or later, "
            f"such as (-5, 5). To see only event times {first} to {last}, add "
            f"ends='drop'; for their mean, use fit.average(events=({first}, {last}))."
        )
    return first, last
