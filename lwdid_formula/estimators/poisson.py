"""`family=poisson`: each cell's treated mean, and its counterfactual by a ratio.

With m a unit's baseline (`transform.counts`), the controls give the growth:

    sum of w_j x_j (Y_j - m_j exp(a_r + x_j'b)) = 0,  with one a_r for each region
    A = the treated's mean of Y      C = the treated's mean of m exp(a_r + x'b)

Without covariates or regions exp(a) is the controls' sum of Y over their sum of m. A
Poisson regression with log m as its offset would drop the units whose m is zero, and be
biased. These equations keep them. Literal twin: `tests.literal_poisson.cell`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._utils.arrays import Bools, Floats, Ints, by_code, each_row, ratio
from .._utils.notes import Severity, some
from ..data.panel import Panel
from ..transform.counts import Counts
from ..transform.cross_sections import CrossSections
from ..transform.regressors import RegressorCounts, Regressors
from ..transform.rows import standardized
from .cells import CohortEstimates
from .ols import cross_products, orthonormalizer, regress
from .task import CohortEstimator, Task

_MOST_STEPS = 100
_SETTLED, _SOLVED = 1e-22, 1e-6  # both beside the total count
_EXACT = 1e-9
_FARTHEST = 150  # x'b, at which the square of a fitted mean is still finite
_MUCH_MISSED = 0.2  # of a cell's variance


@dataclass(frozen=True)
class Arm:
    """The treated or the controls of many cells, or of many draws of one cell.

    Arrays are cells by units, or one row for all.
    """

    y: Floats
    baseline: Floats
    weight: Floats  # 0 for a unit that is not in the cell
    x: Floats  # (covariates, units)
    region: Ints | None
    n_regions: int

    @classmethod
    def of(
        cls, panel: Panel, cohort: int, units: slice, y: Floats, m: Floats, w: Floats
    ) -> Arm:
        """These units of the panel, with their covariates as of this cohort's date."""
        x = standardized(panel.x.for_cohort(cohort))[1:, units]
        if panel.region is None:
            return cls(y, m, w, x, None, 1)
        return cls(y, m, w, x, panel.region[units], int(panel.region.max()) + 1)

    def sums(self, values: Floats) -> Floats:
        """Weighted sums: (cells, regions)."""
        if self.region is not None:
            ones = np.ones((1, len(self.region)))
            return each_row(
                by_code(ones, self.region, self.n_regions), values * self.weight
            )
        if len(values) == 1:
            return self.weight @ values.T
        return np.einsum("cu,cu->c", values, self.weight)[:, None]

    @cached_property
    def sizes(self) -> Floats:
        return self.sums(np.ones((1, self.weight.shape[1])))

    def spread(self, by_region: Floats) -> Floats:
        return by_region if self.region is None else by_region[:, self.region]

    def shape(self, slopes: Floats) -> Floats:
        """m exp(x'b)."""
        if not len(self.x):
            return self.baseline
        # A unit outside the cell may lie anywhere, and must not overflow.
        return self.baseline * np.exp(np.clip(slopes @ self.x, -_FARTHEST, _FARTHEST))

    def within_reach(self, slopes: Floats) -> Bools:
        """(cells,): whether `shape` is true for all of the cell's units."""
        beyond = np.abs(slopes @ self.x) > _FARTHEST
        return np.logical_not(np.any(beyond & (self.weight > 0), axis=1))

    def within(self, regions: Bools) -> Arm:
        if regions.all():
            return self
        return replace(self, weight=self.weight * self.spread(regions))


class Growth:
    """The controls' equations, solved by Newton's method with the a_r profiled out."""

    def __init__(self, control: Arm) -> None:
        self.control, self._counts = control, control.sums(control.y)
        self._total = self._counts.sum(axis=1)
        self._move_to(np.zeros((len(self._counts), len(control.x))))
        for _ in range(_MOST_STEPS if len(control.x) else 0):
            step = self.solve(self._score)
            if np.all(np.sum(step * self._score, axis=1) <= _SETTLED * self._total):
                break
            # No mean moves by more than a factor e, which keeps every step uphill.
            moves = np.where(control.weight > 0, step @ control.x, np.nan)
            reach = np.fmax.reduce(moves, axis=1) - np.fmin.reduce(moves, axis=1)
            self._move_to(self.slopes + step / np.fmax(reach, 1)[:, None])
        missed = np.abs(self._score).max(axis=1, initial=0)
        self.solved = missed <= _SOLVED * self._total

    @property
    def mean(self) -> Floats:
        return self.shape * self.control.spread(self.factor)

    def _move_to(self, slopes: Floats) -> None:
        control, self.slopes = self.control, slopes
        self.shape = control.shape(slopes)
        self.shape_sums = control.sums(self.shape)
        self.factor = ratio(self._counts, self.shape_sums)  # exp(a_r)
        self._score = np.zeros(slopes.shape)
        if not len(control.x):
            return
        sums = np.stack([control.sums(self.shape * x) for x in control.x], axis=1)
        self.centre = ratio(sums, self.shape_sums[:, None])  # (cells, x, regions)
        expected = control.weight * self.mean
        self._score = (control.weight * control.y - expected) @ control.x.T
        raw = cross_products(expected, control.x)
        between = (self.centre * self._counts[:, None]) @ self.centre.swapaxes(1, 2)
        self.information = raw - between
        scale = raw.diagonal(axis1=1, axis2=2) + 1e-4 * self._total[:, None]
        self._root = orthonormalizer(self.information, scale)

    @property
    def n_slopes(self) -> Ints:
        """(cells,): those that the controls identify, if there are covariates."""
        return np.count_nonzero(self._root.any(axis=1), axis=1)

    def solve(self, right: Floats) -> Floats:
        """The information's generalized inverse times `right`: (cells, x)."""
        halfway = np.einsum("cxk,cx->ck", self._root, right)
        return np.einsum("cxk,ck->cx", self._root, halfway)


class Ratios:
    """A and C of many cells. A region whose controls have no baseline is left out."""

    def __init__(self, treated: Arm, control: Arm) -> None:
        self.regions = (control.sums(control.baseline) > 0) & (treated.sizes > 0)
        self.treated = treated = treated.within(self.regions)
        self.control = control.within(self.regions)
        self.growth = growth = Growth(self.control)
        self.size = treated.sizes.sum(axis=1)
        self._shape = treated.shape(growth.slopes)
        self._shape_sums = treated.sums(self._shape)
        expected = self._shape_sums * growth.factor
        self.actual = ratio(treated.sums(treated.y).sum(axis=1), self.size)
        self.counterfactual = ratio(expected.sum(axis=1), self.size)
        self.identified = growth.solved
        if len(treated.x):
            # The treated's covariates, less the controls' means: how C moves with b.
            gap = (treated.weight * self._mean) @ treated.x.T
            gap -= np.einsum("cxr,cr->cx", growth.centre, expected)
            self._through_slopes = growth.solve(gap)
            reached = np.einsum("cxk,ck->cx", growth.information, self._through_slopes)
            missed = np.abs(gap - reached).max(axis=1)
            self.identified &= missed <= _SOLVED * expected.sum(axis=1)
            for arm in (treated, self.control):
                self.identified &= arm.within_reach(growth.slopes)

    @cached_property
    def saturated(self) -> Bools:
        """(cells,): the slopes leave no residual on either side."""
        if not len(self.control.x):
            return np.zeros(len(self.size), dtype=bool)
        units = sum(
            np.count_nonzero(arm.weight, axis=1) for arm in (self.treated, self.control)
        )
        spare = units - self.regions.sum(axis=1) - 1
        return (spare > 0) & (spare <= self.growth.n_slopes)

    @property
    def _mean(self) -> Floats:
        return self._shape * self.treated.spread(self.growth.factor)

    def treated_residuals(self) -> Floats:
        """Y less the unit's share of its side's total."""
        treated, shape = self.treated, self._mean
        for fallback in (self._shape, np.ones(1)):
            empty: Bools = np.sum(shape * treated.weight, axis=1) == 0
            if empty.any():
                shape = np.where(empty[:, None], fallback, shape)
        total = treated.sums(shape).sum(axis=1)
        return treated.y - shape * ratio(self.actual * self.size, total)[:, None]

    def control_residuals(self) -> tuple[Floats, Floats]:
        """R and k, such that the error of C is k times the controls' mean of R.

        k is about the treated's mean baseline over the controls'. R is Y less its
        fitted mean, times a factor near 1 for the unit's region and covariates.
        """
        growth, control = self.growth, self.control
        typical = ratio(self._shape_sums.sum(axis=1), growth.shape_sums.sum(axis=1))
        residuals = control.y - growth.mean
        if len(control.x):  # what Newton's method leaves of an exact fit is no noise
            residuals *= np.abs(residuals) > _EXACT * control.y
        if control.region is not None or len(control.x):
            lever = ratio(self._shape_sums, growth.shape_sums)
            if len(control.x):
                lever -= np.einsum("cxr,cx->cr", growth.centre, self._through_slopes)
                lever = control.spread(lever) + self._through_slopes @ control.x
            else:
                lever = control.spread(lever)
            known = typical[:, None] > 0
            residuals *= np.where(known, ratio(lever, typical[:, None]), 1.0)
        return residuals, typical * ratio(control.sizes.sum(axis=1), self.size)

    def missed_in_regions(self) -> Floats:
        """The share of each cell's variance that errors by unit would miss.

        A region's growth takes up the share h of its controls' noise, which then moves
        all its treated units' residuals together. Their squares show only the part
        that is each one's own. This supposes variances in proportion to the means.
        """
        treated, growth, control = self.treated, self.growth, self.control
        mean, total = self._mean, control.sums(growth.mean)
        noise = ratio(control.sums(control.weight * growth.mean), total**2)
        hidden = ratio(control.sums(control.weight * growth.mean**2), total**2)
        together = treated.sums(mean) ** 2
        missed = noise * (together * hidden - treated.sums(treated.weight * mean**2))
        whole = treated.sums(treated.weight * mean) + together * noise
        return ratio(missed.sum(axis=1), whole.sum(axis=1))


def poisson(task: Task) -> CohortEstimator:
    return partial(_estimate_cohort, task, Counts(task.model.panel, task.model.spec))


def _estimate_cohort(
    task: Task, counts: Counts, sections: CrossSections
) -> CohortEstimates:
    """As a difference of two means, of A + residual and C + R."""
    fitted = Ratios(*(_arm(task, counts, sections, side) for side in (0, 1)))
    control_residuals, control_scale = fitted.control_residuals()
    working = np.hstack([fitted.treated_residuals(), control_residuals])
    working *= sections.columns(task.rows.z[0])
    member = np.hstack([fitted.treated.weight > 0, fitted.control.weight > 0])
    explained = _explain(fitted, sections, task)
    member[~fitted.identified | fitted.saturated] = False
    sections = CrossSections.of(
        sections.keys, sections.own, sections.pool, working, member, learned=False
    )
    constant = Regressors(task.rows.z[:1], RegressorCounts(0))
    means = regress(sections, task.rows, constant)
    usable = means.design.usable[sections.sample]
    task.notes.too_few(sections.keys[~usable & ~explained])
    sides = np.column_stack([fitted.actual, fitted.counterfactual, control_scale])
    return CohortEstimates(
        sections,
        np.where(usable, fitted.actual - fitted.counterfactual, np.nan),
        means.design,
        means.residuals,
        constant.z,
        ratio_sides=sides,
    )


def _arm(task: Task, counts: Counts, sections: CrossSections, side: int) -> Arm:
    periods, cohort = sections.keys["period"], int(sections.keys["cohort"][0])
    units = (sections.own, sections.pool)[side]
    y, baseline = counts.y[periods, units], counts.baselines(cohort, units)[0][periods]
    member = sections.member[:, sections.arms[side]][sections.sample]
    weight = member * task.rows.weight[units]
    return Arm.of(task.model.panel, cohort, units, y, baseline, weight)


def _explain(fitted: Ratios, sections: CrossSections, task: Task) -> Bools:
    """Note what the cells lost, and say which of them need no further excuse."""
    panel, keys = task.model.panel, sections.keys
    treated, control = (
        sections.member[:, arm].sum(axis=1)[sections.sample] for arm in sections.arms
    )
    enough = (np.minimum(treated, control) >= 1) & (treated + control >= 3)
    no_baseline = enough & ~fitted.regions.any(axis=1)
    task.notes.add(
        "no-baseline",
        "There is no estimate for {}, and the aggregates use the other cells: the "
        "controls have no events in the periods of comparison.",
        keys[no_baseline],
        Severity.WARNING,
    )
    lost = np.count_nonzero(fitted.treated.weight, axis=1) < treated
    task.notes.add(
        "regions-without-events",
        "In {}, the regions whose controls have no events in the periods of "
        "comparison are left out. The effect is for the rest.",
        keys[enough & lost & ~no_baseline],
        Severity.WARNING,
    )
    if panel.region is not None and not panel.clusters_hold_regions:
        several = fitted.regions.sum(axis=1) > 1
        task.notes.add(
            "few-controls-in-regions",
            "In {}, the regions have few controls for their treated units, so the "
            "standard error is too small. Cluster by region.",
            keys[several & (fitted.missed_in_regions() > _MUCH_MISSED)],
            Severity.WARNING,
        )
    if (failed := enough & ~fitted.identified).any():
        task.notes.fail(
            "the controls with events before treatment do not identify the slopes in "
            f"{some(panel.x.names)}. Drop or coarsen a covariate",
            keys[failed],
        )
    if (saturated := enough & fitted.saturated & ~failed).any():
        task.notes.fail(
            f"its units are too few for the covariates {some(panel.x.names)}. Use "
            "fewer covariates",
            keys[saturated],
        )
    return no_baseline | failed | saturated
