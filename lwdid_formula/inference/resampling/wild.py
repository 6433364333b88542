"""The wild cluster bootstrap of the headline's t statistic, by the algebra of Roodman
et al. (2019).

The headline is a sum of w'y over samples. A draw multiplies each cluster's residuals by
one weight, so its estimate and its clustered scores are linear in the weights, and in
the distance to the null.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from ..._utils.arrays import Floats
from ...errors import EstimationError
from ..analysis import Analysis, by_unit
from ..vcov.clusters import Clusters, GroupSums
from ..vcov.slopes import RobustSlopes
from .refits import batches

_ROOT5 = np.sqrt(5)
WEIGHTS = {
    "rademacher": (np.array([-1.0, 1.0]), None),
    "mammen": (
        np.array([1 - _ROOT5, 1 + _ROOT5]) / 2,
        np.array([_ROOT5 + 1, _ROOT5 - 1]) / (2 * _ROOT5),
    ),
    "webb": (np.r_[-np.sqrt([1.5, 1, 0.5]), np.sqrt([0.5, 1, 1.5])], None),
}


@dataclass(frozen=True)
class WildDraws:
    """With d the estimate less the null, t* = (n0 + d n1) / sqrt(v0 + 2 d v1 + d^2
    v2).
    """

    estimate: float
    se: float
    terms: Floats  # (5, draws): n0, n1, v0, v1, v2
    exact: bool
    clusters: int

    def statistics(self, distance: float) -> Floats:
        """NaN where a draw has no variance."""
        n0, n1, v0, v1, v2 = self.terms
        variance = v0 + 2 * distance * v1 + distance**2 * v2
        return (n0 + distance * n1) / np.sqrt(
            np.where(variance > 1e-16 * self.se**2, variance, np.nan)
        )

    def pvalue(self, distance: float) -> float:
        """A tie counts as extreme: the draws of all ones and all minus ones reproduce
        the sample.
        """
        statistics, own = np.abs(self.statistics(distance)), not self.exact
        extreme = np.count_nonzero(statistics >= abs(distance) / self.se * (1 - 1e-7))
        return float((extreme + own) / (np.count_nonzero(statistics >= 0) + own))

    def interval(self, level: float) -> tuple[float, float]:
        return self.estimate - self._reach(1, 1 - level), self.estimate + self._reach(
            -1, 1 - level
        )

    def _reach(self, sign: int, alpha: float) -> float:
        """How far the null can move from the estimate before it is rejected."""
        accepted, rejected = 0.0, self.se
        while self.pvalue(sign * rejected) > alpha + 1e-12:
            accepted, rejected = rejected, 2 * rejected
            if rejected > 1e3 * self.se:
                return np.inf
        for _ in range(35):
            middle = (accepted + rejected) / 2
            accepted, rejected = (
                (middle, rejected)
                if self.pvalue(sign * middle) > alpha + 1e-12
                else (accepted, middle)
            )
        return accepted


def wild_draws(
    analysis: Analysis,
    reps: int,
    weights: str,
    rng: np.random.Generator,
    impose_null: bool,
) -> WildDraws:
    scores = _Scores(by_unit(analysis), impose_null)
    exact = (
        weights == "rademacher" and scores.clusters < 63 and 2**scores.clusters <= reps
    )
    draw = (
        _sign_patterns(scores.clusters)
        if exact
        else _sampler(weights, scores.clusters, rng)
    )
    sizes = batches(
        2**scores.clusters if exact else reps, scores.width, "Wild bootstrap"
    )
    terms = np.concatenate([scores.terms(draw(size)) for size in sizes], axis=1)
    return WildDraws(
        float(analysis.headline.estimate[0]), scores.se, terms, exact, scores.clusters
    )


class _Scores:
    """Two parts of the residuals are tracked: the sample's own, and what a unit's
    distance to the null adds.
    """

    def __init__(self, analysis: Analysis, impose_null: bool) -> None:
        cells, row, clusters = (
            analysis.headline.covariance.cells,
            analysis.headline.combination,
            Clusters(analysis.panel),
        )
        slopes = analysis.model.slopes  # any unit may have a say in them
        present = clusters.among(cells.members(row.cells) | (slopes is not None))
        samples, position = np.unique(cells.sample[row.cells], return_inverse=True)
        factors = np.sqrt(GroupSums.of(cells, analysis.panel).cluster_factor)[samples]
        self.clusters, regions = len(present), cells.design.regions
        self._effect, self._own = np.zeros((2, 2, len(present)))
        fitted, leverage, by_region = [], [], []
        for number, (sample, w) in enumerate(
            zip(samples, cells.weights(samples), strict=True)
        ):
            shares, basis = row.weights[position == number], cells.basis(sample)
            # Restricted least squares: forcing the coefficient down by d adds d w / w'w
            # to the residuals.
            parts = np.array(
                [
                    shares @ cells.residuals[row.cells[position == number]],
                    impose_null * shares.sum() * w / (w @ w),
                ]
            )
            effect = clusters.sums(parts * w)[:, present]
            self._effect += effect
            self._own += factors[number] * effect
            fitted.append([clusters.sums(basis * part)[:, present] for part in parts])
            leverage.append(factors[number] * clusters.sums(basis * w)[:, present])
            if regions is not None:
                dummies = cells.region_basis(samples[[number]])
                by_region.append(
                    [
                        clusters.sums_by_region(dummies * each, regions.code)
                        for each in (*parts, factors[number] * w)
                    ]
                )
        if slopes is not None:  # a draw moves them, and so every cluster's residuals
            robust = RobustSlopes(slopes, plain=True)
            response = (row @ analysis.headline.covariance.responses)[0]
            influence = robust.influence[:, present]
            self._effect[0] -= response @ influence
            self._own[0] -= response @ influence
            fitted.append([influence, 0 * influence])
            leverage.append(-np.tensordot(response, robust.shares, 1)[:, present])
        self._fitted: Floats = np.concatenate(fitted, axis=1)
        self._leverage = np.concatenate(leverage)
        # The same for the regions' dummies, which are sparse: both parts, then w.
        self._by_region = [
            scipy.sparse.vstack(each).tocsc()[:, present]
            for each in zip(*by_region, strict=True)
        ]
        self.width = self.clusters + (self._by_region[0].shape[0] if by_region else 0)
        self.se = float(np.linalg.norm(self._own[0]))
        if not self.se > 1e-8 * np.nan_to_num(analysis.headline.se[0], nan=np.inf):
            raise EstimationError(
                "The estimate has no clustered standard error to bootstrap. Use "
                "fit.ritest()."
            )

    def terms(self, v: Floats) -> Floats:
        own, added = (
            v * self._own[part]
            - np.linalg.multi_dot([v, self._fitted[part].T, self._leverage])
            for part in (0, 1)
        )
        if self._by_region:
            *fitted, leverage = self._by_region
            for scores, part in zip((own, added), fitted, strict=True):
                scores -= (leverage.T @ (part @ v.T)).T
        squares = [
            np.einsum("dg,dg->d", one, other)
            for one, other in ((own, own), (own, added), (added, added))
        ]
        return np.vstack([self._effect @ v.T, *squares])


def _sampler(
    weights: str, clusters: int, rng: np.random.Generator
) -> Callable[[int], Floats]:
    values, probabilities = WEIGHTS[weights]
    return lambda size: rng.choice(values, (size, clusters), p=probabilities)


def _sign_patterns(clusters: int) -> Callable[[int], Floats]:
    done = 0

    def draw(size: int) -> Floats:
        nonlocal done
        done += size
        return 1.0 - 2 * (
            (np.arange(done - size, done)[:, None] >> np.arange(clusters)) & 1
        )

    return draw
