"""The period effects that `unbalanced=adjust` removes.

They come from a two-way fixed-effects fit to the untreated observations, in which each
period has its own slope in every covariate, and each unit keeps its own trend and
seasons where the transformation has them. With z_i the constant and unit i's
covariates, w_i its weight, M_i the residual maker of its own terms on its untreated
periods, and x Kronecker's product, the coefficients solve

    (sum of w_i z_i z_i' x M_i) coefficients = sum of w_i z_i x M_i y_i

Under last(x) each cohort has effects of its own, by the covariates of its own date. A
later cohort's x may have been moved by an earlier cohort's treatment.

Literal twin: `tests.literal_adaptive.period_effects`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._utils.arrays import Floats, cache_sized, ratio
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from .unit_fits import demeaned, orthonormal_trends, season_sums

MOST_COEFFICIENTS = 3_000


class PeriodEffects:
    """Outcomes are periods by units, and 0 where they are not observed."""

    def __init__(self, panel: Panel, spec: Spec, cohort: int | None = None) -> None:
        """`cohort` matters under last(x), and is the earliest unless given."""
        first = 0
        if cohort is not None and panel.has_dated_covariates:
            panel, first = panel.for_cohort(cohort), cohort
        self._panel, self._degree = panel, spec._trend_degree
        self.z = _columns(panel)
        self.weight = np.ones(panel.n_units) if panel.weights is None else panel.weights
        if len(self.z) > 1 and len(self.z) * panel.n_periods > MOST_COEFFICIENTS:
            raise EstimationError(
                f"unbalanced=adjust would need {len(self.z) * panel.n_periods:,} "
                "period effects by covariate, and takes at most "
                f"{MOST_COEFFICIENTS:,}. Use fewer covariates, or unbalanced=observed."
            )
        until = panel.calendar.shift(panel.cohort, -spec.exclude_pre)
        self._used = panel.observed.T & (np.arange(panel.n_periods)[:, None] < until)
        self._used[:, panel.cohort < first] = False

    def fitted(self, y: Floats) -> Floats:
        """The effects in `y`: periods by units, or one column without covariates."""
        moments = np.zeros((len(self.z), len(y)))
        for units in self._batches():
            weighted = self.z[:, units] * self.weight[units]
            moments += weighted @ self._residuals(y, units).T
        coefficients = (self.inverse @ moments.ravel()).reshape(len(self.z), -1)
        return coefficients.T if len(self.z) == 1 else coefficients.T @ self.z

    def residuals(self, y: Floats) -> Floats:
        """M_i y_i for every unit."""
        return np.hstack([self._residuals(y, units) for units in self._batches()])

    def _residuals(self, y: Floats, units: slice) -> Floats:
        used = self._used[:, units].astype(float)
        residuals = demeaned(y[:, units] * used, used, self._panel.season)
        for trend in orthonormal_trends(used, self._panel, self._degree):
            residuals -= trend * np.sum(trend * residuals, axis=0)
        return residuals

    @cached_property
    def inverse(self) -> Floats:
        """Of the normal equations' matrix, whose rows run by covariate and then period.

        The effects are identified only up to the units' own terms, which the
        transformation removes anyway, so any generalized inverse will do.
        """
        n_columns, n_periods, season = len(self.z), len(self._used), self._panel.season
        normal = np.zeros((n_columns * n_periods,) * 2)
        same_season = (
            1.0
            if season is None
            else np.tile(season[:, None] == season, (n_columns, n_columns))
        )
        same_period = np.tile(np.eye(n_periods), (n_columns, n_columns))
        for units in self._batches():
            used = self._used[:, units].astype(float)
            z = self.z[:, units] * np.sqrt(self.weight[units])
            seen = _kronecker(z, used)
            normal += same_period * np.repeat(seen @ z.T, n_periods, axis=1)
            means = _kronecker(z, ratio(used, season_sums(used, season)))
            normal -= same_season * (means @ seen.T)
            for trend in orthonormal_trends(used, self._panel, self._degree):
                by_column = _kronecker(z, trend)
                normal -= by_column @ by_column.T
        return np.linalg.pinv(normal, rcond=1e-10, hermitian=True)

    def _batches(self) -> list[slice]:
        return cache_sized(self._panel.n_units, len(self._used), least=1024)


def _kronecker(z: Floats, by_period: Floats) -> Floats:
    return (z[:, None] * by_period).reshape(-1, z.shape[1])


def _columns(panel: Panel) -> Floats:
    """The constant, and an orthogonal basis of all that the model adjusts for."""
    parts = [panel.x.values]
    if panel.ps is not panel.x:
        parts.append(panel.ps.values)
    if panel.region is not None:
        parts.append(panel.region[:, None] == np.unique(panel.region)[1:])
    x, constant = np.hstack(parts), np.ones((1, panel.n_units))
    if not x.shape[1]:
        return constant
    x = x - x.mean(axis=0)
    basis, sizes, _ = np.linalg.svd(ratio(x, x.std(axis=0)), full_matrices=False)
    return np.vstack([constant, basis.T[sizes > 1e-7 * sizes[0]] * np.sqrt(len(x))])
