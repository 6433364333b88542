"""A model of how noisy each group is, relative to the others.

    log v_j = a + b log(s_j + 0.02) + c log(size_j)

Here s_j is the group's noise before treatment. The slopes are fitted to the squared
residuals after treatment by normal likelihood, under priors that decide the matter when
the groups are few. Literal twin: `tests.literal_adaptive.relative_variances`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..._utils.arrays import Bools, Floats, Ints, numbered, ratio, runs, totals
from ..._utils.sharing import once
from ...data.panel import Panel
from ...estimators.task import Model
from ...formula import Spec
from ...transform.rolling import transform
from ...transform.rows import Rows
from ...transform.unit_fits import demeaned
from .clusters import Groups

_FLOOR = 0.02  # a group that happened to be quiet is not taken to have no noise
_PRIOR_SD = 0.25
_PRIOR_DIFFERENCES = 4  # with this many, b is expected to be a half
_MOST_STEPS = 50


class RelativeVariances:
    """`v` is (groups,), with a geometric mean of 1."""

    @classmethod
    def of(cls, rows: Rows, groups: Groups, model: Model) -> RelativeVariances:
        """One model serves all the cells that are made from these rows."""
        panel, spec = model.panel, model.spec
        key = cls, spec.rolling, spec.degree, panel.window(int(panel.cohorts[0]), spec)
        return once(rows.shared, key, lambda: cls(rows, groups, panel, spec), groups)

    def __init__(self, rows: Rows, groups: Groups, panel: Panel, spec: Spec) -> None:
        y = rows.y if panel.weights is None else rows.y / rows.z[0]
        window = panel.window(int(panel.cohorts[0]), spec)
        self._noise = _earlier_noise(y, rows.observed, window.stop, groups, panel, spec)
        size, self.count_sizes = groups.sums(_unit_sizes(panel)[None])[0], None
        if rows.size is not None:
            totals, weights = groups.sums(
                np.array([rows.size * rows.weight, rows.weight])
            )
            size = self.count_sizes = totals / weights
        x = np.log([self._noise.s + _FLOOR, size])
        self._x = x - x.mean(axis=1, keepdims=True)
        self._later = _later_squares(y, rows.observed, window, groups, panel, spec)
        self._expected_b = self._noise.k / (self._noise.k + _PRIOR_DIFFERENCES)
        self.v = self._fitted(self._expected_b)

    @property
    def correlation(self) -> float:
        """Between a group's errors in two regions; 1 where nothing shows it."""
        return self._noise.correlation

    @cached_property
    def unlike(self) -> float:
        """0 if the groups' s differ only by chance; 1 if half their spread is real."""
        if not self._noise.k:  # nothing says that they are alike
            return 1.0
        return min(2 * self._noise.reliability(), 1.0)

    def for_leads(self) -> Floats:
        """The factor on v in the cells before treatment.

        A lead is part of the noise that s measures, so a large lead would raise its
        own variance and never be significant. Where the groups' s differ by little more
        than chance, b is therefore expected to be smaller for the leads.
        """
        if self.unlike >= self._expected_b:
            return np.ones(len(self.v))
        factor = self._fitted(self.unlike) / self.v
        return factor / factor.mean()

    def _fitted(self, expected_b: float) -> Floats:
        squares, seen = self._later
        # Where its own noise says little, a count's variance follows its mean.
        expected_c = 0.0 if self.count_sizes is None else 1 - expected_b
        prior = np.array([expected_b, expected_c])
        return np.exp(_slopes(self._x[:, seen], squares[seen], prior) @ self._x)


@dataclass(frozen=True)
class _Noise:
    s: Floats  # (groups,): the mean squared first difference, over its mean
    k: int  # the number of differences
    changes: Floats  # (periods, groups): the differences
    correlation: float = 1.0  # between a group's errors in two of its regions

    def reliability(self) -> float:
        """The share of the variance of log s that is not chance.

        The log of a chi-square on d degrees of freedom has variance trigamma(d / 2).
        Neighbouring differences have correlation r, so d is less than k (Box, 1954).
        """
        k, spread = self.k, np.var(np.log(self.s + _FLOOR**2), ddof=1)
        if not spread > 0:
            return 0.0
        u = self.changes / np.sqrt(self.s + _FLOOR)
        r = np.vdot(u[1:], u[:-1]) / np.vdot(u, u) * k / max(k - 1, 1)
        d = k**2 / (k + 2 * (k - 1) * min(r**2, 1))
        return max(1 - float(scipy.special.zeta(2, d / 2) / spread), 0.0)


def _in_one_region(panel: Panel) -> bool:
    return panel.region is None or panel.region.min() == panel.region.max()


def _unit_sizes(panel: Panel) -> Floats:
    if panel.counts is not None:
        return panel.counts.sum(axis=1) / panel.observed.sum(axis=1)
    return np.ones(panel.n_units) if panel.weights is None else panel.weights


def _earlier_noise(
    y: Floats, observed: Bools, stop: int, groups: Groups, panel: Panel, spec: Spec
) -> _Noise:
    """Every group's first differences before the earliest cohort's window ends.

    They are net of all that the model absorbs: a unit's own trend and seasons, and the
    period's mean, in the region if there are regions. A difference that a group lacks
    counts as an average one.
    """
    seen = np.flatnonzero(panel.has_data[:stop])
    known = observed[seen[1:]] & observed[seen[:-1]]
    changes, removed = _net_of_own_terms(np.diff(y[seen], axis=0), known, panel, spec)
    n_differences, correlation = len(changes) - removed, 1.0
    if panel.region is None or _in_one_region(panel):
        changes, known = _group_means(changes, known, groups)
        changes = _centred(changes, known)
    else:
        correlation = _between_regions(changes, known, groups, panel.region)
        changes, known = _net_group_means(changes, known, groups, panel.region)
    squares = changes**2
    average = ratio(squares.sum(axis=1), known.sum(axis=1))
    if n_differences < 1 or not average.sum() > _rounding(y):
        return _Noise(np.ones(groups.number), 0, changes)
    s = (squares.sum(axis=0) + average @ ~known) / average.sum()
    return _Noise(s, n_differences, changes, correlation)


def _between_regions(
    changes: Floats, known: Bools, groups: Groups, region: Ints
) -> float:
    """The correlation between the errors of a group's pieces: its units in one region.

    Take each piece's path before treatment, net of its region's, and divide it by k,
    the root of the share of the region that lies outside it. Two such paths of one
    group have that correlation times their k's, and none if the pieces are independent.
    Paths show persistent shocks, which differences would all but hide. Literal twin:
    `tests.literal_adaptive.correlation_between_regions`.
    """
    first, piece = numbered(groups.code * (region.max() + 1) + region)
    if len(first) == groups.number or not len(changes):
        return 1.0
    known = np.broadcast_to(known, changes.shape)
    means = ratio(totals(changes * known, region), totals(known, region))
    weights = known * groups.unit_weight
    deviations = totals((changes - means[:, region]) * weights, piece)
    steps = ratio(deviations, totals(weights, piece))
    paths = np.vstack([0 * steps[0], steps.cumsum(axis=0)])
    k = np.sqrt(1 - np.bincount(piece) / np.bincount(region)[region[first]])
    z, group = ratio(paths - paths.mean(axis=0), k), groups.code[first]
    squares = np.bincount(group, np.sum(z**2, axis=0))
    squares *= squares > 1e-20 * squares.max()
    products = ratio(np.sum(totals(z, group) ** 2, axis=0) - squares, squares)
    of_k = np.bincount(group, k) ** 2 - np.bincount(group, k**2)
    expected = np.sum(ratio(of_k, np.bincount(group, k > 0)) * (squares > 0))
    return float(np.clip(products.sum() / expected, 0, 1)) if expected > 1e-9 else 1.0


def _net_of_own_terms(
    changes: Floats, known: Bools, panel: Panel, spec: Spec
) -> tuple[Floats, int]:
    """Less each unit's fit on the differences of its trend and seasons; and how many
    terms that fit has in a unit with no gaps.
    """
    if not (spec._trend_degree or spec._seasonal) or not len(changes):
        return changes, 0
    seen = np.flatnonzero(panel.has_data)[: len(changes) + 1]
    step = np.zeros(len(changes), dtype=int)
    if panel.season is not None:  # from which season, to which
        step = numbered(panel.season[seen[1:]] * 1000 + panel.season[seen[:-1]])[1]
    changes, basis = demeaned(changes * known, known, step), list[Floats]()
    time = (panel.time[seen, None] - panel.time[seen].mean()) / len(seen)
    for power in range(1, spec._trend_degree + 1):
        term = np.diff(time**power, axis=0)
        if not basis and np.ptp(term) < 1e-12:  # evenly spaced, so it is a constant
            continue
        term = demeaned(term * known, known, step)
        for earlier in basis:
            term -= earlier * np.sum(earlier * term, axis=0)
        length = np.linalg.norm(term, axis=0)
        basis.append(ratio(term, length * (length > 1e-9)))
        changes -= basis[-1] * np.sum(basis[-1] * changes, axis=0)
    return changes, int(step.max()) + 1 + sum(bool(term.any()) for term in basis)


def _later_squares(
    y: Floats, observed: Bools, window: range, groups: Groups, panel: Panel, spec: Spec
) -> tuple[Floats, Bools]:
    """Each group's squared residual after the earliest cohort's window, if it has one.

    A residual is from the mean of the group's own cohort, in the region if there are
    regions, so that effects drop out.
    """
    periods = np.arange(window.stop, panel.n_periods)
    outcomes, known = transform(y, observed, window, panel, spec, periods)
    if panel.status is not None:  # a unit that has left treatment has another effect
        off = ~panel.status.T & (np.arange(panel.n_periods)[:, None] >= panel.cohort)
        known = known & ~np.logical_or.accumulate(off)[periods]
    if panel.doses_differ:
        outcomes, known = _net_of_doses(outcomes, known, periods, groups, panel)
    if _in_one_region(panel):
        residuals, known = _net_of_cohorts(
            *_group_means(outcomes, known, groups), groups
        )
    else:
        strata = numbered(panel.cohort * panel.n_units + panel.region)[1]
        residuals, known = _net_group_means(outcomes, known, groups, strata)
    count = known.sum(axis=0)
    squares = ratio(residuals.sum(axis=0), count) ** 2
    return squares, (count > 0) & (squares.max() > _rounding(y))


def _net_of_doses(
    outcomes: Floats, known: Bools, periods: Ints, groups: Groups, panel: Panel
) -> tuple[Floats, Bools]:
    """Less each cohort's own slope in the dose, in each period.

    A line through two groups leaves them no residual.
    """
    outcomes, known = outcomes.copy(), np.broadcast_to(known, outcomes.shape).copy()
    n_groups = totals(groups.holding(known), groups.cohort)
    for own in runs(panel.cohort)[: len(panel.cohorts)]:
        weights = known[:, own] * groups.unit_weight[own]
        dose = panel.dose_in(slice(None))[own, periods].T
        strata = np.zeros(weights.shape[1], dtype=int)
        if panel.region is not None:
            strata = numbered(panel.region[own])[1]
        means = ratio(totals(weights * dose, strata), totals(weights, strata))
        centred = dose - means[:, strata]
        spread = np.sum(weights * centred**2, axis=1)
        spread *= spread > 1e-10 * np.sum(weights * dose**2, axis=1)
        slope = ratio(np.sum(weights * centred * outcomes[:, own], axis=1), spread)
        outcomes[:, own] -= slope[:, None] * dose
        known[(spread > 0) & (n_groups[:, panel.cohort[own.start]] <= 2), own] = False
    return outcomes, known


def _net_of_cohorts(
    means: Floats, known: Bools, groups: Groups
) -> tuple[Floats, Bools]:
    """Deviations from the cohort's mean, scaled to keep their variance."""
    residuals, shown = np.empty(means.shape), known.copy()
    for cohort in runs(groups.cohort):
        inside = known[:, cohort]
        n = inside.sum(axis=1, keepdims=True)
        scale = np.sqrt(ratio(n, n - 1))
        residuals[:, cohort] = _centred(means[:, cohort], inside) * scale
        shown[:, cohort] &= n > 1
    return residuals, shown


def _net_group_means(
    values: Floats, known: Bools, groups: Groups, strata: Ints
) -> tuple[Floats, Bools]:
    """`_group_means` of the units' deviations from their strata's means.

    With a the units' weights in a group and H the strata's hat matrix, the deviations
    keep 1 - a'Ha / a'a of the variance of its mean, and are scaled up to match. A group
    that fills its strata shows nothing.
    """
    periods = known.any(axis=1, keepdims=True)
    if known.shape[1] == 1:  # balanced, so one row serves for every period
        known = np.ones((1, len(strata)), dtype=bool)
    count, weights = totals(known, strata), known * groups.unit_weight
    means = ratio(totals(values * known, strata), count)
    first, piece = numbered(groups.code * count.shape[1] + strata)
    fitted = ratio(totals(weights, piece) ** 2, count[:, strata[first]])
    squares = groups.sums(weights**2)
    kept = ratio(squares - totals(fitted, groups.code[first]), squares)
    shown = kept > 1e-9
    scale = groups.sums(weights) * np.sqrt(kept * shown)
    deviations = (values - means.take(strata, axis=1)) * weights
    return ratio(groups.sums(deviations), scale) * periods, shown & periods


def _slopes(x: Floats, squares: Floats, prior: Floats) -> Floats:
    """The posterior mode of (b, c), by Newton's method.

    With the constant profiled out, the loss is convex:

        n/2 log(sum of squares_j / v_j) + |slopes - prior|^2 / (2 sd^2)
    """
    if not len(squares):
        return prior
    x = x - x.mean(axis=1, keepdims=True)
    terms = squares * np.array([x[0] ** 0, *x, *x**2, x[0] * x[1]])
    slopes, precision = prior, _PRIOR_SD**-2 / (len(squares) / 2)
    for _ in range(_MOST_STEPS):
        total, *sums = (terms @ np.exp(-slopes @ x)).tolist()
        b, c, bb, cc, bc = (each / total for each in sums)
        bb, cc, bc = bb - b**2 + precision, cc - c**2 + precision, bc - b * c
        inverse = np.array([[cc, -bc], [-bc, bb]]) / (bb * cc - bc**2)
        step = inverse @ (precision * (slopes - prior) - (b, c))
        reach = np.abs(step @ x).max()
        # no variance moves by more than a factor e
        slopes = slopes - step / max(reach, 1)
        if reach < 1e-5:
            break
    return slopes


def _group_means(values: Floats, known: Bools, groups: Groups) -> tuple[Floats, Bools]:
    """(periods, groups), 0 where unknown; and where they are known."""
    if groups.are_units or known.shape[1] == 1:
        means = groups.means(values) * known
        return means, np.broadcast_to(known, means.shape)
    weights = known * groups.unit_weight
    totals = groups.sums(weights)
    return ratio(groups.sums(values * weights), totals), totals > 0


def _centred(values: Floats, known: Bools) -> Floats:
    means = ratio(values.sum(axis=1), known.sum(axis=1))
    return (values - means[:, None]) * known


def _rounding(y: Floats) -> float:
    return float(1e-12 * np.abs(y[-1]).max()) ** 2
