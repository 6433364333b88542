"""The effects of `family=poisson` and their covariance, by the delta method.

A row with weights a_c on the cells is

    log(sum of a_c A_c / sum of a_c C_c)    or, in levels,    sum of a_c (A_c - C_c)

Either is, to first order, a linear combination of the errors in the A_c and the C_c.
Those are the two sides of a difference of means, so each side is made a cell of its
own, and the usual forms give the covariance. Literal twin: `tests.literal_poisson.row`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._utils.arrays import Bools, Floats, ratio
from ..._utils.notes import Notes
from ..._utils.sharing import once
from ...data.panel import Covariates
from ...estimators.cells import Cells
from ...estimators.estimate import estimate_cells
from ...estimators.poisson import poisson
from ...estimators.task import Model
from ...transform.counts import Counts
from ...transform.cross_sections import Outcome, cell_sections, in_each_period
from ...transform.rows import Rows
from ..combination import Combination
from .adaptive import Adaptive
from .covariance import Covariance, Form


def estimate_ratios(rows: Rows, model: Model, notes: Notes) -> RatioCovariance:
    sections = cell_sections(rows, model.panel, model.spec)
    cells = estimate_cells(sections, rows, model, notes, method=poisson)
    return RatioCovariance(cells, model, in_each_period)


def by_side(cells: Cells, model: Model) -> Cells:
    """Every cell twice: as its treated units' mean, then as minus its controls'."""
    n_cells, n_samples = len(cells.keys), len(cells.treated)
    twice, loading = np.tile(np.arange(n_samples), 2), cells.design.loading
    loading = np.concatenate([loading * [[1], [0]], loading * [[0], [1]]])
    rows = Counts(model.panel, model.spec).as_noise(cells.rows)
    return replace(
        cells,
        rows=rows,
        keys=np.tile(cells.keys, 2),
        estimate=np.tile(cells.estimate, 2),
        sample=np.r_[cells.sample, cells.sample + n_samples],
        treated=cells.treated[twice],
        control=cells.control[twice],
        design=replace(cells.design[twice], loading=loading),
        blocks=[
            (slice(at.start + shift, at.stop + shift), block)
            for shift in (0, n_cells)
            for at, block in cells.blocks
        ],
        regressor_runs=[
            (slice(at.start + shift, at.stop + shift), rows.z)
            for shift in (0, n_samples)
            for at, _ in cells.regressor_runs
        ],
        ratio_sides=None,
        noise_growth=np.r_[_noise_growth(cells), np.ones(n_cells)],
    )


def _noise_growth(cells: Cells) -> Floats:
    """An effect that multiplies counts multiplies their noise too.

    So what a treated side borrows grows with its cohort's ratio. It does not shrink
    with it, since rare events are noisy beside their mean.
    """
    assert cells.ratio_sides is not None
    cohort, post = cells.keys["cohort"], cells.first_spell
    actual, counterfactual = (
        np.bincount(cohort, np.where(post, cells.size * side, 0))
        for side in cells.ratio_sides.T[:2]
    )
    return np.where(post, np.maximum(ratio(actual, counterfactual), 1)[cohort], 1.0)


@dataclass(frozen=True)
class _DeltaMethod:
    """A form for the sides, asked about rows of cells."""

    sides: Form
    gradient: Callable[[Combination], Combination]

    @property
    def borrows(self) -> bool:
        return self.sides.borrows

    def variances(self, combination: Combination) -> tuple[Floats, Floats]:
        return self.sides.variances(self.gradient(combination))

    def covariance(self, combination: Combination) -> Floats:
        return self.sides.covariance(self.gradient(combination))

    def joint_df(self, combination: Combination, covariance: Floats) -> float:
        return self.sides.joint_df(self.gradient(combination), covariance)

    def load(self, combination: Combination) -> float:
        return self.sides.load(self.gradient(combination))

    def affordable(self, combination: Combination) -> bool:
        return self.sides.affordable(self.gradient(combination))


class LevelCovariance(Covariance):
    """Of the effects in the outcome's units."""

    scale = "level"

    def __init__(
        self, cells: Cells, model: Model, outcome: Outcome | None = None
    ) -> None:
        super().__init__(cells, model, outcome)
        assert cells.ratio_sides is not None
        self.actual, self.counterfactual, self._control_scale = cells.ratio_sides.T
        self._shared: dict[str, Any] = {}

    def on_scale(self, scale: str) -> Covariance:
        other = _SCALES[scale](self.cells, self.model, self._outcome)
        vars(other)["of_sides"] = self.of_sides
        return other

    @cached_property
    def of_sides(self) -> Covariance:
        # The residuals have allowed for the covariates and regions already.
        none = Covariates(self.model.panel.x.values[:, :0], ())
        panel = replace(self.model.panel, x=none, ps=none, region=None)
        sides = once(
            self.cells.shared, by_side, lambda: by_side(self.cells, self.model)
        )
        return Covariance(sides, replace(self.model, panel=panel), self._outcome)

    @property
    def form(self) -> Form:
        return _DeltaMethod(self.of_sides.form, self.gradient)

    def gradient(self, combination: Combination) -> Combination:
        # A joint test asks several times, and the forms know its rows by identity.
        make = partial(self._gradient, combination)
        return once(self._shared, "gradient", make, combination)

    def _gradient(self, combination: Combination) -> Combination:
        ones = np.ones(len(combination))
        return self._on_sides(combination, ones, self._for_lost_noise(combination))

    def _for_lost_noise(self, means: Combination) -> Floats:
        """A factor on the control side of a level effect, under every `vce`.

        The effect's error is that of the counterfactual, whose noise is of untreated
        counts. Treated counts that fell by the ratio r show only r^2 of it, and none if
        there are no events. The controls' variance is scaled up by the rest, in the
        proportion of the two sides' variances that the model of noise expects.
        """
        ones = np.ones(len(means))
        fall = ratio(means @ self.actual, means @ self.counterfactual)
        if np.all(fall >= 1):
            return ones
        form = self._model_of_noise
        treated = form.expected_shown(self._on_sides(means, ones, 0 * ones))
        control = form.expected_shown(self._on_sides(means, 0 * ones, ones))
        return np.sqrt(1 + np.maximum(1 - fall**2, 0) * ratio(treated, control))

    @cached_property
    def _model_of_noise(self) -> Adaptive:
        sides = self.of_sides
        if isinstance(sides.form, Adaptive):
            return sides.form
        return Adaptive(sides.cells, sides.model, self._outcome)

    def _on_sides(
        self, means: Combination, treated: Floats, control: Floats
    ) -> Combination:
        """L on the treated sides and on the control sides, times a factor a row."""
        weights = np.r_[
            means.weights * treated[means.rows],
            means.weights * control[means.rows] * self._control_scale[means.cells],
        ]
        rows = np.tile(means.rows, 2)
        cells = np.r_[means.cells, means.cells + means.shape[1]]
        at = np.argsort(rows, kind="stable")
        at = at[weights[at] != 0]
        shape = (len(means), 2 * means.shape[1])
        return Combination(rows[at], cells[at], weights[at], shape)

    def _rounding(self, combination: Combination) -> Floats:
        return self.of_sides._rounding(self.gradient(combination))


class RatioCovariance(LevelCovariance):
    """Of the log ratios.

    A row without treated events has a ratio of 0, and no logarithm. It is tested by its
    level effect over its counterfactual, which is 0 under the same hypothesis.
    """

    scale = "log"

    def tested(self, combination: Combination) -> Floats:
        actual, counterfactual, regular = self._sides(combination)
        per_control = _per_counterfactual(actual, counterfactual)
        logs = np.log(np.where(regular, actual * per_control, 1.0))
        gaps = (actual - counterfactual) * per_control
        return combination.carried(np.where(regular, logs, gaps))

    def estimates(self, combination: Combination) -> Floats:
        """Minus infinity without treated events, and NaN without a counterfactual."""
        actual, counterfactual, regular = self._sides(combination)
        regular |= combination.origin.lengths == 0
        if regular.all():
            return self.tested(combination)
        if any(np.ndim(step) == 2 for step in combination.steps):
            is_lost = combination.carried((~regular).astype(float), absolute=True) > 0
            return np.where(is_lost, np.nan, self.tested(combination))
        others = np.where(counterfactual > 0, -np.inf, np.nan)
        kept, others = combination.carried(regular), combination.carried(others)
        return np.where(kept, self.tested(combination), others)

    def errors(self, estimate: Floats, error: Floats) -> Floats:
        return np.where(np.isfinite(estimate), error, np.nan)

    def interval(
        self, estimate: Floats, low: Floats, high: Floats
    ) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore"):
            from_levels = np.log(np.maximum(1 + high, 0))
        no_events, unknown = np.isneginf(estimate), np.isnan(estimate) | np.isnan(low)
        low = np.where(no_events, -np.inf, low)
        high = np.where(no_events, from_levels, high)
        return np.where(unknown, np.nan, low), np.where(unknown, np.nan, high)

    def _gradient(self, combination: Combination) -> Combination:
        actual, counterfactual, regular = self._sides(combination)
        per_control = _per_counterfactual(actual, counterfactual)
        per_treated = np.where(regular, ratio(np.ones(1), actual), per_control)
        means = combination.origin
        if np.any(no_events := (actual == 0) & (counterfactual > 0)):
            per_control *= np.where(no_events, self._for_lost_noise(means), 1.0)
        sides = self._on_sides(means, per_treated, per_control)
        return combination.carried(sides)

    def _sides(self, combination: Combination) -> tuple[Floats, Floats, Bools]:
        """Of the means that the rows were made from; and where both are positive."""
        means = combination.origin
        actual, counterfactual = means @ self.actual, means @ self.counterfactual
        return actual, counterfactual, (actual > 0) & (counterfactual > 0)


def _per_counterfactual(actual: Floats, counterfactual: Floats) -> Floats:
    return ratio(np.ones(1), np.where(counterfactual > 0, counterfactual, actual))


class PercentCovariance(RatioCovariance):
    """The log ratios' tests and intervals, shown as 100 (ratio - 1)."""

    scale = "percent"

    def estimates(self, combination: Combination) -> Floats:
        return _percent(super().estimates(combination))

    def errors(self, estimate: Floats, error: Floats) -> Floats:
        return np.where(estimate == -100, 100, 100 + estimate) * error

    def interval(
        self, estimate: Floats, low: Floats, high: Floats
    ) -> tuple[Floats, Floats]:
        logs = np.where(estimate == -100, -np.inf, estimate)
        low, high = super().interval(logs, low, high)
        return _percent(low), _percent(high)


def _percent(log_ratio: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return 100 * np.expm1(log_ratio)


_SCALES = {
    each.scale: each for each in (RatioCovariance, PercentCovariance, LevelCovariance)
}
