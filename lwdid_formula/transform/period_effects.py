"""The period effects that `unbalanced=adjust` removes.

They come from a two-way fixed-effects fit to the untreated observations, in which each
period has its own slope in every covariate, and each unit keeps its own trend and
seasons where the transformation has them. With z_i the constant and unit i's
covariates, w_i its weight, M_i the residual maker of its own terms on its untreated
periods, and x Kronecker's product, the coefficients solve

    (sum of w_i z_i z_i' x M_i) coefficients = sum of w_i z_i x M_i y_i

Each region has period effects of its own. Their blocks of that matrix do not overlap,
so they are eliminated one region at a time.

Under last(x) each cohort has effects of its own, by the covariates of its own date. A
later cohort's x may have been moved by an earlier cohort's treatment.

Literal twin: `tests.literal_adaptive.period_effects`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._utils.arrays import Floats, Ints, cache_sized, equal_sized, ratio, totals
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from .unit_fits import demeaned, orthonormal_trends, season_sums

MOST_COEFFICIENTS = 3_000
MOST_BY_REGION = 50_000_000  # entries of the regions' blocks
_NEGLIGIBLE = 1e-10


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
        self.region = panel.region_codes
        self.n_regions = int(self.region.max()) + 1
        _check_size(len(self.z), self.n_regions, panel.n_periods, spec)
        until = panel.calendar.shift(panel.cohort, -spec.exclude_pre)
        self._used = np.arange(panel.n_periods)[:, None] < until
        self._used &= panel.observed.T
        self._used[:, panel.cohort < first] = False

    def fitted(self, y: Floats) -> Floats:
        """The effects in `y`: periods by units, or one column if all have the same."""
        if self.n_regions == 1:
            effects = self.solve(self._moments(y)[None, :, None])[0, :, 0].T
            return effects if len(self.z) == 1 else effects @ self.z
        residuals, weighted = self.residuals(y), self.z * self.weight
        moments = np.array([totals(residuals * z, self.region).T for z in weighted])
        by_column = zip(self.solve(moments[None])[0], self.z, strict=True)
        return sum((of_z.T[:, self.region] * z for of_z, z in by_column), np.zeros(1))

    def _moments(self, y: Floats) -> Floats:
        return (self.z * self.weight) @ self.residuals(y).T

    def solve(self, moments: Floats) -> Floats:
        """The coefficients on z for the units of each region, given their right sides.

        Both are (problems, columns of z, regions, periods). The effects are identified
        only up to the units' own terms, which the transformation removes anyway. Where
        a period has too few untreated units for its slopes, its constant comes first,
        so that a shock common to all units is removed in full.
        """
        shared = moments.sum(axis=2).reshape(len(moments), -1)
        own_inverse, through, _ = self._regions
        own = moments[:, 0]
        shared = (shared - own.reshape(len(own), -1) @ through) @ self._inverse
        effects = (own.swapaxes(0, 1) @ own_inverse).swapaxes(0, 1)
        by_column = shared.reshape(len(own), len(self.z), 1, -1)
        coefficients = np.repeat(by_column, self.n_regions, axis=2)
        coefficients[:, 0] += effects - (shared @ through.T).reshape(own.shape)
        return coefficients

    def residuals(self, y: Floats, less: Floats | None = None) -> Floats:
        """M_i y_i for every unit, after taking out any `fitted` effects."""
        y = y if less is None else y - less
        return np.hstack([self._residuals(y[:, at], at) for at in self._batches()])

    def _residuals(self, y: Floats, units: slice | Ints) -> Floats:
        used = self._used[:, units].astype(float)
        residuals = demeaned(y * used, used, self._panel.season)
        for trend in orthonormal_trends(used, self._panel, self._degree):
            residuals -= trend * np.sum(trend * residuals, axis=0)
        return residuals

    @cached_property
    def _inverse(self) -> Floats:
        """Of the normal equations' matrix, net of the regions' period effects."""
        return _inverse_above(self._whole_normal - self._regions[2], self.weight.sum())

    @cached_property
    def _whole_normal(self) -> Floats:
        units = np.arange(self._panel.n_units)
        parts = (self._normal(units[None, at], None)[0] for at in self._batches())
        return sum(parts, np.zeros(1))

    @cached_property
    def _regions(self) -> tuple[Floats, Floats, Floats]:
        """A^-1 by region, A^-1 B and B'A^-1 B, where [A B] are the regions' rows."""
        n_periods, width = len(self._used), len(self._used) * len(self.z)
        rows = np.zeros((self.n_regions, n_periods, width))
        if self.n_regions == 1:
            rows[0] = self._whole_normal[:n_periods]
        else:
            for units in equal_sized(self.region, n_periods * width):
                rows[self.region[units[:, 0]]] = self._normal(units, 1)
        weight = np.bincount(self.region, self.weight)[:, None]
        inverse = _inverse_above(rows[..., :n_periods], weight)
        through = (inverse @ rows).reshape(-1, width)
        return inverse, through, rows.reshape(-1, width).T @ through

    def _normal(self, units: Ints, columns: int | None) -> Floats:
        """The sum of w z z' x M over each row of `units`, by column of z and period.

        It has rows for only so many of the first `columns`.
        """
        n_periods, season = len(self._used), self._panel.season
        used = self._used.take(units.ravel(), axis=1).astype(float)
        z = (self.z.take(units, axis=1) * np.sqrt(self.weight[units])).swapaxes(0, 1)
        left = z[:, :columns]
        tiles = left.shape[1], len(self.z)

        def products(by_period: Floats) -> Floats:
            both = _kronecker(z, by_period)
            return both[:, : tiles[0] * n_periods] @ both.swapaxes(1, 2)

        pairs = (left[:, :, None] * z[:, None]).reshape(len(z), -1, z.shape[2])
        seen = pairs @ used.reshape(n_periods, *units.shape).transpose(1, 2, 0)
        diagonals = np.einsum(
            "sjkt,tu->sjtku", seen.reshape(-1, *tiles, n_periods), np.eye(n_periods)
        )
        normal = diagonals.reshape(len(z), tiles[0] * n_periods, -1)
        same = 1.0 if season is None else np.tile(season[:, None] == season, tiles)
        scale = np.sqrt(ratio(np.ones(1), season_sums(used, season)))
        normal -= same * products(used * scale)
        for trend in orthonormal_trends(used, self._panel, self._degree):
            normal -= products(trend)
        return normal

    def _batches(self) -> list[slice]:
        return cache_sized(self._panel.n_units, len(self._used), least=1024)


def _check_size(n_columns: int, n_regions: int, n_periods: int, spec: Spec) -> None:
    asked, instead = "unbalanced=adjust", "unbalanced=observed"
    if spec.varying:
        asked, instead = "varying()", "leave varying() out"
    if n_columns > 1 and n_columns * n_periods > MOST_COEFFICIENTS:
        raise EstimationError(
            f"{asked} would need {n_columns * n_periods:,} "
            "period effects by covariate, and takes at most "
            f"{MOST_COEFFICIENTS:,}. Use fewer covariates, or {instead}."
        )
    if n_regions > 1 and n_regions * n_columns * n_periods**2 > MOST_BY_REGION:
        raise EstimationError(
            f"{asked} takes at most "
            f"{MOST_BY_REGION // (n_columns * n_periods**2):,} regions with these "
            f"periods and covariates, and there are {n_regions:,}. Use fewer periods "
            f"or larger regions, or {instead}."
        )


def _kronecker(z: Floats, by_period: Floats) -> Floats:
    """From (sets, columns, units) and (periods, all their units), for each set."""
    sets, _, units = z.shape
    by_period = by_period.reshape(-1, sets, units).swapaxes(0, 1)
    return (z[:, :, None] * by_period[:, None]).reshape(sets, -1, units)


def _inverse_above(matrices: Floats, scale: Floats) -> Floats:
    """Pseudo-inverses. A matrix may be all rounding error, so its scale is given."""
    values, vectors = np.linalg.eigh(matrices)
    inverted = ratio(np.ones(1), values * (values > _NEGLIGIBLE * scale))
    return (vectors * inverted[..., None, :]) @ vectors.swapaxes(-1, -2)


def _columns(panel: Panel) -> Floats:
    """The constant, and an orthogonal basis of the covariates."""
    parts = [panel.x.values]
    if panel.ps is not panel.x:
        parts.append(panel.ps.values)
    x, constant = np.hstack(parts), np.ones((1, panel.n_units))
    if not x.shape[1]:
        return constant
    x = x - x.mean(axis=0)
    basis, sizes, _ = np.linalg.svd(ratio(x, x.std(axis=0)), full_matrices=False)
    return np.vstack([constant, basis.T[sizes > 1e-7 * sizes[0]] * np.sqrt(len(x))])
