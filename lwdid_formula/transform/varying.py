"""The slopes of varying(), from the untreated observations.

They join the regression of `period_effects.py`. With x_i unit i's controls net of that
regression's effects (Frisch and Waugh), v_i its weight and G the sum of v_i x_i'x_i,

    slopes = G^-1 (sum of v_i x_i'y_i)

Literal twin: `tests.literal_varying.first_stage`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._utils.arrays import Bools, Floats, cache_sized, ratio, runs
from .._utils.notes import some
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from .period_effects import PeriodEffects
from .rows import relative_weights

# Of a control's own sum of squares: less than this left over is rounding, also of data
# that were stored in single precision.
_ABSORBED = 1e-11


class Slopes:
    """Grids are periods by units. Only the `kept` columns have entries here."""

    def __init__(self, panel: Panel, spec: Spec) -> None:
        assert panel.varying is not None
        self._spec, self._options = spec, _options(spec)
        # What has been worked out from them, for the fit, its checks and its summary.
        self.shared: dict[Any, Any] = {}
        self._effects = _period_effects(panel, spec)
        self.weight = relative_weights(panel)
        x, gram, self.kept = _identified(panel, self._effects)
        if not self.kept.all():
            _refuse_unless_redundant(panel, spec, self.kept)
            x, gram = x[self.kept], gram[np.ix_(self.kept, self.kept)]
        # In these coordinates G is the identity: the slopes are `back` times theirs.
        self.back = np.linalg.inv(np.linalg.cholesky(gram)).T
        if len(x) == 1:
            self.x = np.multiply(x, self.back[0], out=x)
        else:
            self.x = np.tensordot(self.back.T, x, 1)
        slopes = panel.varying.removed * self.kept
        if panel.varying.removed[~self.kept].any():
            panel = panel.with_slopes(slopes)
        slopes[self.kept] += self.of(_outcome(panel))
        self.estimate = slopes[self.kept]
        self.panel = panel.with_slopes(slopes)

    def serves(self, panel: Panel, spec: Spec) -> bool:
        return panel is self.panel and _options(spec) == self._options

    @property
    def names(self) -> list[str]:
        assert self.panel.varying is not None
        return np.array(self.panel.varying.names)[self.kept].tolist()

    @property
    def columns(self) -> list[Floats]:
        """The controls themselves."""
        assert self.panel.varying is not None
        return [self.panel.varying.values[at].T for at in np.flatnonzero(self.kept)]

    def of(self, y: Floats) -> Floats:
        """The slopes for any outcome."""
        return self.back @ self._products(y).dot(self.weight)

    def net(self, y: Floats) -> Floats:
        """Any outcome, less the controls times its own slopes."""
        y = np.broadcast_to(y, self.x.shape[1:])
        return y - sum(map(np.multiply, self.of(y), self.columns))

    def _products(self, y: Floats) -> Floats:
        return np.einsum("kti,ti->ki", self.x, y)

    @cached_property
    def _net_outcome(self) -> tuple[Floats, Floats]:
        """And the period effects in it."""
        return (y := _outcome(self.panel)), self._effects.fitted(y)

    @cached_property
    def scores(self) -> Floats:
        """v_i x_i'r_i, for the first stage's residuals r_i: (columns, units)."""
        of_y, of_effects = map(self._products, self._net_outcome)
        return (of_y - of_effects) * self.weight

    @cached_property
    def information(self) -> Floats:
        """v_i x_i'x_i, which sum to the identity: (columns, columns, units)."""
        return np.einsum("kti,lti->kli", self.x, self.x) * self.weight

    @cached_property
    def classical_covariance(self) -> Floats:
        """The sum of v_i x_i'S x_i, where S is `serial_covariance`."""
        total = np.zeros(self.back.shape)
        for at in cache_sized(self.panel.n_units, self.panel.n_periods, least=256):
            x = self.x[:, :, at].swapaxes(1, 2)
            by_unit = np.einsum("kit,lit->kli", x, x @ self.serial_covariance)
            total += by_unit @ self.weight[at]
        return total

    @cached_property
    def serial_covariance(self) -> Floats:
        """Of the errors of a unit of weight 1, up to its own terms: (periods, periods).

        The residuals are from each cohort's mean in each period, so that its effects
        drop out. Where doses or gaps leave some of the effect, a regression removes it.
        """
        panel = self.panel
        everywhere = _period_effects(_as_untreated(panel), self._spec)
        y, effects = self._net_outcome
        is_common = panel.balanced and effects.shape[1] == 1  # so in the cohorts' means
        noise = everywhere.residuals(y, None if is_common else effects)
        noise = _within_cohorts(noise, panel)
        if not panel.balanced or panel.status is not None or panel.dose is not None:
            treatment = panel.treatment.T
            size = np.vdot(treatment, treatment)
            treatment = _within_cohorts(everywhere.residuals(treatment), panel)
            if (squares := np.vdot(treatment, treatment)) > _ABSORBED * size:
                noise -= treatment * (np.vdot(treatment, noise) / squares)
        pairs = np.zeros((panel.n_periods,) * 2)
        for cohort in runs(panel.cohort):
            seen, n = panel.observed[cohort], cohort.stop - cohort.start
            together = n if panel.balanced else seen.T @ seen.astype(float)
            pairs += np.maximum(together - 1, 0)
        spent = len(everywhere.z) + len(np.unique(everywhere.region)) - 2
        pairs *= max(1 - spent / max(pairs.max(), 1), 1 / panel.n_units)
        return ratio(noise @ noise.T, pairs)


class _BalancedEffects(PeriodEffects):
    """The same fit without gaps, where a cohort's units share their residual maker.

    It keeps each unit's periods together in memory, as the panel does.
    """

    @cached_property
    def _makers(self) -> list[tuple[slice, Floats]]:
        makers, identity = [], np.eye(self._panel.n_periods)
        for cohort in runs(self._panel.cohort):
            first = np.full(len(identity), cohort.start)
            makers.append((cohort, self._residuals(identity, first)))
        return makers

    def residuals(self, y: Floats, less: Floats | None = None) -> Floats:
        residuals = np.empty(y.T.shape)
        if less is not None and less.shape[1] > 1:
            y, less = y - less, None
        for cohort, maker in self._makers:
            np.matmul(y.T[cohort], maker, out=residuals[cohort])
            if less is not None:
                residuals[cohort] -= less.T @ maker
        return residuals.T

    def _moments(self, y: Floats) -> Floats:
        weighted = self.z * self.weight
        parts = (weighted[:, at] @ y.T[at] @ maker for at, maker in self._makers)
        return sum(parts, np.zeros(1))

    @cached_property
    def _whole_normal(self) -> Floats:
        weighted, normal = self.z * self.weight, np.zeros(1)
        for cohort, maker in self._makers:
            normal = normal + np.kron(weighted[:, cohort] @ self.z[:, cohort].T, maker)
        return normal


def _period_effects(panel: Panel, spec: Spec) -> PeriodEffects:
    is_quicker = panel.balanced and panel.n_units > 10 * panel.n_periods
    return (_BalancedEffects if is_quicker else PeriodEffects)(panel, spec)


def _options(spec: Spec) -> tuple[int, int]:
    """All that the slopes take from the specification."""
    return spec._trend_degree, spec.exclude_pre


def _outcome(panel: Panel) -> Floats:
    """0 where it is not observed."""
    if panel.nobs == panel.y.size:
        return panel.y.T
    return np.ascontiguousarray(np.where(panel.observed, panel.y, 0.0).T)


def _as_untreated(panel: Panel) -> Panel:
    return replace(panel, cohort=np.full(panel.n_units, panel.n_periods))


def _within_cohorts(values: Floats, panel: Panel) -> Floats:
    """Deviations from each cohort's mean in each period, times the root of the weight.

    It overwrites `values`.
    """
    weight = relative_weights(panel)
    for cohort in runs(panel.cohort):
        own, seen = values[:, cohort], panel.observed[cohort].T
        if panel.balanced:
            own -= (own @ weight[cohort] / weight[cohort].sum())[:, None]
            continue
        own -= ratio(own @ weight[cohort], seen @ weight[cohort])[:, None] * seen
    return values if panel.weights is None else values * np.sqrt(weight)


def _identified(panel: Panel, effects: PeriodEffects) -> tuple[Floats, Floats, Bools]:
    """The controls net of the effects, G, and those that add to the ones before."""
    assert panel.varying is not None
    grids, weight = panel.varying.values, relative_weights(panel)
    nets = [effects.residuals(grid.T, effects.fitted(grid.T)) for grid in grids]
    x = nets[0][None] if len(nets) == 1 else np.array(nets)
    gram = np.einsum("kti,lti->kli", x, x) @ weight
    return x, gram, independent(gram, np.einsum("kit,kit->ki", grids, grids) @ weight)


def independent(gram: Floats, squares: Floats) -> Bools:
    """The columns that add to those before, beyond the rounding of their `squares`."""
    kept, rest = np.zeros(len(gram), dtype=bool), gram.copy()
    for at in range(len(gram)):
        if rest[at, at] > _ABSORBED * squares[at]:
            kept[at] = True
            rest -= np.outer(rest[at], rest[at] / rest[at, at])
    return kept


def _refuse_unless_redundant(panel: Panel, spec: Spec, kept: Bools) -> None:
    """One category may be absorbed in every observation, and then needs no slope."""
    assert panel.varying is not None
    names, whole = np.array(panel.varying.names), _as_untreated(panel)
    only_treated = _identified(whole, _period_effects(whole, spec))[2] & ~kept
    if only_treated.any():
        name = some(names[only_treated], 3)
        raise EstimationError(
            f"varying() takes its slopes from the untreated observations, and {name} "
            f"does not vary among them, beyond {_absorbing(panel, spec)}. So its "
            "effect cannot be told from the treatment's: take it out, and read the "
            "estimate as the effect of both."
        )
    lost = [name for name in names[~kept] if name in spec.varying or not kept.any()]
    if lost:
        raise EstimationError(
            f"varying() needs a control that changes over time, but {some(lost, 3)} "
            f"does not vary beyond {_absorbing(panel, spec)}. Take it out, or write a "
            "trait of the unit as a plain covariate."
        )


def _absorbing(panel: Panel, spec: Spec) -> str:
    assert panel.varying is not None
    parts = [
        (True, "the unit and period effects"),
        (spec._trend_degree, "the units' trends"),
        (spec._seasonal, "the units' seasons"),
        (panel.region is not None, "the regions' period effects"),
        (panel.x.names or panel.ps.names, "the covariates' period effects"),
        (len(panel.varying.names) > 1, "the other varying() terms"),
    ]
    return " and ".join(words for applies, words in parts if applies)
