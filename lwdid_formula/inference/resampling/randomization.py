"""Randomization inference (section 3.2.1): the test, and its interval."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints
from ...data.panel import Panel
from ...errors import EstimationError
from ...transform.controls import in_first_spell
from ..analysis import Analysis, by_unit, on_panel
from ..linear_weights import headline_for
from .assignments import (
    Holders,
    count_within,
    enumerated_within,
    sampled_within,
    strata_of,
)
from .ratio_refits import RatioRefits
from .refits import LinearRefits, batches, is_linear

_TIE = 1e-9
# Stands for the log of a ratio of 0, which is more extreme than any other.
NO_EVENTS = -100.0
_CHORD = 0.1


@dataclass(frozen=True)
class Reassignments:
    """The draws, under any constant effect.

    Under an effect c the untreated outcome is y - cW, so a draw's statistic is a - cb.
    """

    estimate: float
    on_outcome: Floats  # a
    on_treatment: Floats  # b
    exact: bool
    usable: Bools  # of all the draws, those that could be estimated and are kept

    @property
    def failed(self) -> int:
        return int(np.sum(~self.usable))

    def _p(self, count: Ints | int) -> Floats | float:
        """The actual assignment is added to random draws; an enumeration has it."""
        return (count + (not self.exact)) / (len(self.on_outcome) + (not self.exact))

    @property
    def _tolerance(self) -> float:
        return _TIE * float(np.abs(self.on_outcome).max())

    @property
    def pvalue(self) -> float:
        extreme = np.abs(self.on_outcome) >= abs(self.estimate) - self._tolerance
        return float(self._p(int(extreme.sum())))

    def interval(self, level: float) -> tuple[float, float]:
        """The least and greatest constant effects that the test does not reject."""
        b = np.where(
            np.abs(np.abs(self.on_treatment) - 1) < _TIE,
            np.sign(self.on_treatment),
            self.on_treatment,
        )
        centred = self.on_outcome - self.estimate * b
        centred = np.where(np.abs(centred) > self._tolerance, centred, 0.0)
        below = self._reach(centred, b, 1 - level)
        above = self._reach(-centred, b, 1 - level)
        return self.estimate - below, self.estimate + above

    def _reach(self, c: Floats, b: Floats, alpha: float) -> float:
        """The largest d at which enough draws have |c + d b| >= d.

        Each draw changes sides at most twice.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            crossings = np.array([c / (1 - b), -c / (1 + b)])
        crossings = np.sort(np.where(crossings > 0, crossings, np.inf), axis=0)
        crossings[0, (c == 0) & (np.abs(b) < 1)] = 0
        steps = np.broadcast_to([[-1], [1]], crossings.shape)[np.isfinite(crossings)]
        crossings = crossings[np.isfinite(crossings)]
        order = np.argsort(crossings)
        counts = len(c) + np.r_[0, np.cumsum(steps[order])]
        accepted = np.flatnonzero(self._p(counts) > alpha + 1e-12)
        return float(np.r_[crossings[order], np.inf][accepted[-1]])


def possible_draws(panel: Panel, holders: Holders, with_replacement: bool) -> float:
    """How many draws would make the test exact."""
    strata = strata_of(panel, holders.holder)
    return math.inf if with_replacement else count_within(holders.labels, strata)


def reassign(
    analysis: Analysis, holders: Holders, reps: int, seed: int, with_replacement: bool
) -> Reassignments:
    """The overall ATT under cohorts dealt anew.

    Literal twin: `tests.inference.test_resampling.every_assignment`.
    """
    analysis = by_unit(analysis)
    labels, strata = holders.labels, strata_of(analysis.panel, holders.holder)
    possible = possible_draws(analysis.panel, holders, with_replacement)
    if exact := possible <= reps:
        draw = enumerated_within(labels, strata)
    else:
        rng = np.random.default_rng(seed)
        draw = sampled_within(labels, strata, rng, with_replacement)
    statistics, width = _statistics_of(analysis)
    sizes = batches(int(min(possible, reps)), width, "Randomization")
    parts = [statistics(holders.to_units(draw(size))) for size in sizes]
    on_outcome, on_treatment = np.concatenate(parts, axis=1)
    usable = ~np.isnan(on_outcome)
    if not usable.any():
        raise EstimationError(
            "No reassignment could be estimated. Use fewer covariates, or more reps."
        )
    return Reassignments(
        estimate=float(max(analysis.headline.estimate[0], _floor(analysis))),
        on_outcome=on_outcome[usable],
        on_treatment=on_treatment[usable],
        exact=exact,
        usable=usable,
    )


def _statistics_of(analysis: Analysis) -> tuple[Callable[[Ints], Floats], int | None]:
    """From labels to a and b; and the numbers in a draw, if many fit at once."""
    if analysis.spec._is_poisson:
        return _of_ratios(analysis)
    if is_linear(analysis):
        return _by_moments(analysis)
    return _by_refits(analysis), None


def _floor(analysis: Analysis) -> float:
    return NO_EVENTS if analysis.spec._is_poisson else -np.inf


def _of_ratios(analysis: Analysis) -> tuple[Callable[[Ints], Floats], int]:
    """A log ratio is not linear in the effect, so b is the slope of a chord."""
    post = in_first_spell(analysis.cells.keys)
    refits = [RatioRefits(analysis, post, effect) for effect in (0, _CHORD)]

    def statistics(labels: Ints) -> Floats:
        a, less = (
            np.maximum(each(labels, np.ones((1, 1)))[1][0], NO_EVENTS)
            for each in refits
        )
        return np.array([a, np.nan_to_num(a - less) / _CHORD])

    return statistics, refits[0].width


def _by_moments(analysis: Analysis) -> tuple[Callable[[Ints], Floats], int]:
    rows, keys = analysis.rows, analysis.cells.keys
    refits = LinearRefits(
        analysis,
        keys[in_first_spell(keys)],
        [rows, rows.with_outcome(analysis.panel.treatment.T)],
    )
    return lambda labels: refits(labels, np.ones((1, 1)))[1], refits.width


def _by_refits(analysis: Analysis) -> Callable[[Ints], Floats]:
    panel = analysis.panel

    def statistics(labels: Ints) -> Floats:
        order = np.argsort(labels[0], kind="stable")
        dealt = replace(panel.take(order), cohort=labels[0, order])
        if panel.dose is not None:
            donors = panel.holders_of(labels[0, order])
            dealt = replace(dealt, cohort=panel.cohort[donors], dose=panel.dose[donors])
        try:
            refit = on_panel(analysis, dealt)
        except EstimationError:
            return np.full((2, 1), np.nan)
        treatment = panel.treatment[order].T
        return np.array([refit.headline.estimate, [headline_for(refit, treatment)]])

    return statistics


# The randomization interval where a draw's statistic is not linear in the null effect.
#
# Under a constant effect c the untreated outcome is y - c W. A learned baseline takes
# its regressors from the pre-treatment outcomes, and with staggered timing a draw may
# give a unit a later date than its real one. Those regressors then depend on c, and the
# line a - c b of `Reassignments` only approximates the draw's statistic. So it does
# for a log ratio, whose untreated outcome is y exp(-c W).


_MOST_STEPS = 12
_SETTLED = 1e-4  # a step this small, beside the distance from the estimate, is the last


def interval_of(
    done: Reassignments, analysis: Analysis, repeat: Callable[[Analysis], Reassignments]
) -> Callable[[float], tuple[float, float]]:
    """From a confidence level to the constant effects that the test does not reject.

    `repeat` must make the same draws as gave `done`, on another analysis.
    """
    panel, spec = analysis.panel, analysis.spec
    if spec._is_poisson:
        no_events = done.estimate == NO_EVENTS
        return _unbounded if no_events else _RefittedInterval(done, analysis, repeat)
    adjusted = spec.varying or (spec.unbalanced == "adjust" and not panel.balanced)
    if not spec._learns_baseline or (len(panel.cohorts) == 1 and not adjusted):
        return done.interval
    return _RefittedInterval(done, analysis, repeat)


def _unbounded(level: float) -> tuple[float, float]:
    return -np.inf, np.inf


@dataclass(frozen=True)
class _RefittedInterval:
    """Not a closure, so that the result that holds it can be pickled."""

    done: Reassignments
    analysis: Analysis
    repeat: Callable[[Analysis], Reassignments]
    _found: dict[float, tuple[float, float]] = field(default_factory=dict)

    def __call__(self, level: float) -> tuple[float, float]:
        if level not in self._found:
            low, high = (_end(self.done, self._statistics, level, k) for k in (0, 1))
            self._found[level] = low, high
        return self._found[level]

    def _statistics(self, effect: float) -> Floats:
        panel = self.analysis.panel
        if self.analysis.spec._is_poisson:
            y = panel.y * np.exp(-effect * panel.treatment)
        else:
            y = panel.y - effect * panel.treatment
        again = self.repeat(on_panel(self.analysis, replace(panel, y=y)))
        statistics = np.full(len(again.usable), np.nan)
        statistics[again.usable] = again.on_outcome
        return statistics[self.done.usable]


def _end(
    lines: Reassignments,
    statistics: Callable[[float], Floats],
    level: float,
    side: int,
) -> float:
    """The secant method, on every draw at once.

    Each draw's line is moved to pass through its true statistic at the last two
    candidates. Once the end stops moving, the lines are exact there.
    """
    last, at_last = 0.0, lines.on_outcome
    end = lines.interval(level)[side]
    for _ in range(_MOST_STEPS):
        if np.isinf(end) or abs(end - last) <= _SETTLED * abs(end - lines.estimate):
            return end
        at_end = statistics(end)
        predicted = lines.on_outcome - end * lines.on_treatment
        at_end = np.where(np.isnan(at_end), predicted, at_end)  # if it fails only there
        # A line that was right is kept as it is, so that rounding breaks no tie.
        right = np.abs(at_end - predicted) <= 1e-10 * np.abs(at_end).max()
        slope = np.where(right, lines.on_treatment, (at_last - at_end) / (end - last))
        intercept = np.where(right, lines.on_outcome, at_end + end * slope)
        lines = replace(lines, on_outcome=intercept, on_treatment=slope)
        last, at_last = end, at_end
        end = lines.interval(level)[side]
    return max(last, end) if side else min(last, end)
