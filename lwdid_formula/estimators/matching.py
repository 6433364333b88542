"""Nearest-neighbour matching, with the variances of Abadie and Imbens (2006, 2016)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from .._utils.arrays import Bools, Floats, Ints, ratio
from .._utils.notes import some
from ..formula import Spec
from .by_sample import by_sample
from .ols import single_orthonormalizer
from .propensity import Score, remark_dropped, scorer
from .task import CohortEstimator, NotEstimable, Sample, SampleEstimate, Task

# Nearest neighbours with ties kept, found with a k-d tree.


_TIED = 1e-10  # distances this close count as equal


@dataclass(frozen=True)
class Matches:
    """Each query's neighbours. Units at one point go together, so ties are cheap."""

    # sparse (queries, points): the weight of each unit at that point in the query's
    # mean
    share: Any
    point: Ints  # (units,)
    count: Floats  # (queries,) the number of neighbours

    def mean(self, values: Floats) -> Floats:
        """The neighbours' mean of each row of `values`: (rows, queries)."""
        units = np.arange(len(self.point))
        at_point = scipy.sparse.csr_array((np.ones(len(units)), (self.point, units)))
        return (self.share @ (at_point @ values.T)).T

    def use(self, power: int = 1) -> Floats:
        """Each unit's sum of weights, or of their squares: Abadie and Imbens' K, K'."""
        return np.asarray(self.share.power(power).sum(axis=0)).ravel()[self.point]


class Pool:
    """The units among which to seek neighbours; positions are (units, dimensions)."""

    def __init__(self, positions: Floats) -> None:
        self._points, point, self._units_at = np.unique(
            positions, axis=0, return_inverse=True, return_counts=True
        )
        self._point = point.ravel()
        self._tree = scipy.spatial.KDTree(self._points)

    def nearest(
        self, queries: Floats, neighbours: int, caliper: float = np.inf
    ) -> Matches:
        """The nearest units within the caliper, and all that tie with the last."""
        pairs, pending, reach = [], np.arange(len(queries)), neighbours + 1
        while len(pending):
            reach = min(reach, len(self._points))
            distance, point = self._tree.query(
                queries[pending], np.arange(1, reach + 1)
            )
            too_few = np.cumsum(self._units_at[point], axis=1) < neighbours
            last = np.minimum(too_few.sum(axis=1), reach - 1)
            radius = np.minimum(distance[np.arange(len(pending)), last], caliper)
            chosen = distance <= radius[:, None] + _TIED
            settled = ~chosen[:, -1] | (reach == len(self._points))
            query, rank = np.nonzero(chosen & settled[:, None])
            pairs.append((pending[query], point[query, rank]))
            pending, reach = pending[~settled], 2 * reach
        query, point = (np.concatenate(side) for side in zip(*pairs, strict=True))
        return self._matches(query, point, self._units_at[point], len(queries))

    def nearest_unused(
        self, queries: Floats, neighbours: int, caliper: float = np.inf
    ) -> Matches:
        """The nearest units, without replacement.

        In each round every query asks for its nearest free unit, and the closest gets
        it.
        """
        free = self._units_at.copy()
        pairs = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        for _ in range(neighbours):
            pending = np.arange(len(queries))
            while len(pending) and free.any():
                open_points = np.flatnonzero(free)
                distance, point = scipy.spatial.KDTree(self._points[open_points]).query(
                    queries[pending]
                )
                order = np.lexsort([distance, point])
                order = order[distance[order] <= caliper + _TIED]
                pending, point = pending[order], open_points[point[order]]
                served = (
                    np.arange(len(point)) - np.searchsorted(point, point) < free[point]
                )
                pairs.append((pending[served], point[served]))
                free -= np.bincount(point[served], minlength=len(free))
                pending = pending[~served]
        query, point = (np.concatenate(side) for side in zip(*pairs, strict=True))
        return self._matches(query, point, np.ones(len(point)), len(queries))

    def _matches(
        self, query: Ints, point: Ints, taken: Floats, n_queries: int
    ) -> Matches:
        """Where only some of a point's units are taken, they all share the weight."""
        count = np.bincount(query, taken, n_queries)
        share = ratio(taken / self._units_at[point], count[query])
        shape = (n_queries, len(self._points))
        return Matches(
            scipy.sparse.csr_array((share, (query, point)), shape=shape),
            self._point,
            count,
        )


# Abadie and Imbens' (2011) regression correction for inexact matches.
#
# With K_j the total weight of control j in the n1 treated units' matches,
#
#     beta = argmin sum_j K_j (y_j - x_j'beta)^2
#     bias = (mean of the treated x - sum_j K_j x_j / n1)'beta
#
# and the corrected estimate is the matching estimate less that bias. Literal twin:
# `tests.estimators.test_matching_bias.corrected`.


@dataclass(frozen=True)
class Correction:
    residuals: Floats  # (cells, units): y - x'beta
    weights: Floats  # (controls,): the bias is these times the controls' outcomes


def correction(sample: Sample, x: Floats, use: Floats) -> Correction:
    """`x` is (regressors, units) with the constant first, and `use` is K."""
    x0 = x[:, sample.control]
    imbalance = x[:, sample.treated].mean(axis=1) - x0 @ use / sample.n1
    to_slopes = _slopes_map(x0, use, imbalance)
    if to_slopes is None:
        to_slopes = _slopes_map(x0, np.ones(len(use)), imbalance)
        sample.notes.add(
            "adjusted-on-all-controls",
            "In {}, the matched controls are too few or too alike for the regression "
            "of bias_adjust, so it uses all the controls.",
        )
    if to_slopes is None:
        names = dict.fromkeys(sample.x_names + sample.ps_names)
        raise NotEstimable(
            f"the controls are too few or too alike for bias_adjust on {some(names)}. "
            "Use fewer covariates, or bias_adjust=false"
        )
    slopes = sample.y[:, sample.control] @ to_slopes.T
    return Correction(sample.y - slopes @ x, imbalance @ to_slopes)


def _slopes_map(x: Floats, weights: Floats, imbalance: Floats) -> Floats | None:
    """(X'WX)^- X'W, or None if it leaves no residual or cannot price the imbalance."""
    weighted = x * weights
    factor = single_orthonormalizer(weighted @ x.T)
    to_slopes = factor @ factor.T @ weighted
    identified = np.allclose(x @ (imbalance @ to_slopes), imbalance, atol=1e-6)
    has_residual = np.count_nonzero(weights) > np.count_nonzero(factor.diagonal())
    return to_slopes if identified and has_residual else None


# A conditional variance comes from a unit and its nearest neighbour on the same side.
_FOR_VARIANCE = 2


def match(task: Task) -> CohortEstimator:
    return by_sample(task, _matcher(task.model.spec).on_covariates)


def psm(task: Task) -> CohortEstimator:
    matcher, score = _matcher(task.model.spec), scorer(task)
    return by_sample(task, lambda sample: matcher.on_score(score(sample)))


def _matcher(spec: Spec) -> Matcher:
    return Matcher(
        neighbours=spec.neighbors or 1,
        caliper=spec.caliper or np.inf,
        replace=spec.replace is not False,
        bias_adjust=bool(spec.bias_adjust),
    )


@dataclass(frozen=True)
class Matcher:
    neighbours: int
    caliper: float
    replace: bool
    bias_adjust: bool

    def on_covariates(self, sample: Sample) -> SampleEstimate:
        """By Mahalanobis distance."""
        positions, kept = _whitened(sample.x)
        remark_dropped(sample, sample.x_names, kept)
        return self._match(sample, positions, sample.x_names)[0]

    def on_score(self, score: Score) -> SampleEstimate:
        """By the propensity score, allowing for its estimation."""
        positions = score.probability[:, None]
        matched, kept = self._match(score.sample, positions, score.sample.ps_names)
        assert matched.covariance is not None
        if np.ptp(positions) == 0:  # everyone matches, whatever the score is
            return matched
        # Under bias_adjust, the outcomes that were matched are residuals.
        score = replace(score.subset(kept), sample=matched.sample)
        adjusted = matched.covariance + _estimated_score_adjustment(
            score, matched.estimate, self.neighbours
        )
        if np.all(adjusted.diagonal() > 0):
            return replace(matched, covariance=adjusted)
        score.sample.notes.add(
            "score-as-known",
            "In {}, the sample is too small to allow for the estimated propensity "
            "score, so the standard errors treat the score as known.",
        )
        return matched

    def _match(
        self, sample: Sample, positions: Floats, names: tuple[str, ...]
    ) -> tuple[SampleEstimate, Bools]:
        """The estimate, and the units that it keeps."""
        n0 = len(positions) - sample.n1
        needed = self.neighbours if self.replace else self.neighbours * sample.n1
        if n0 < needed:
            raise NotEstimable(
                f"matching on {some(names)} needs {needed} controls and has {n0}. "
                "Lower neighbors, or use replace=true"
            )
        pool = Pool(positions[sample.control])
        find = pool.nearest if self.replace else pool.nearest_unused
        matches = find(positions[sample.treated], self.neighbours, self.caliper)
        found = matches.count > 0
        if not found.any():
            raise NotEstimable(
                f"no treated unit has a control within caliper={self.caliper:g} on "
                f"{some(names)}. Widen the caliper"
            )
        kept = np.concatenate([found, np.ones(n0, dtype=bool)])
        matches = Matches(
            matches.share[np.flatnonzero(found)], matches.point, matches.count[found]
        )
        return self._estimate(sample.subset(kept), positions[kept], pool, matches), kept

    def _estimate(
        self, sample: Sample, positions: Floats, pool: Pool, matches: Matches
    ) -> SampleEstimate:
        """The mean gap, with the variance of Abadie and Imbens (2006), theorem 7:

            V = [sum_i (gap_i - mean gap)^2 + sum_j (K_j^2 - K'_j) s_j^2] / n1^2

        K_j and K'_j are the sums of control j's weights and of their squares, and s_j^2
        its variance among its neighbours. Gaps are (cells, treated units). Literal
        twin: `tests.estimators.test_matching.matching`.

        Under bias_adjust the outcomes are residuals, and K_j includes the weight that
        the control has through the regression's slopes.
        """
        n1, use = sample.n1, matches.use()
        if self.bias_adjust:
            corrected = correction(sample, _regressors(sample), use)
            sample = replace(sample, y=corrected.residuals)
            use = use + n1 * corrected.weights
        y0 = sample.y[:, sample.control]
        gaps = sample.y[:, sample.treated] - matches.mean(y0)
        estimate = gaps.mean(axis=1)
        gaps -= estimate[:, None]
        local = pool.nearest(positions[sample.control], _FOR_VARIANCE)
        reuse = _local_covariance(y0, y0, local, use**2 - matches.use(2))
        weights = np.concatenate([np.ones(n1), -use]) / n1
        influence = _smoothed_residuals(sample, positions, pool) * weights
        covariance = (gaps @ gaps.T + reuse) / n1**2
        return SampleEstimate(
            sample, estimate, influence, weights, covariance=covariance
        )


def _regressors(sample: Sample) -> Floats:
    """The covariates, and any further terms of the propensity score."""
    further = [name not in sample.x_names for name in sample.ps_names]
    return np.vstack([sample.x, sample.ps[1:][further]])


def _smoothed_residuals(sample: Sample, positions: Floats, pool: Pool) -> Floats:
    """Outcomes less a local mean of the controls, for covariances between samples.

    One neighbour would do within a sample, but its noise is not shared by a sample that
    picks another.
    """
    local = pool.nearest(
        positions, min(max(int(np.sqrt(len(positions) - sample.n1)), 2), 30)
    )
    residuals = sample.y - local.mean(sample.y[:, sample.control])
    residuals[:, sample.treated] -= residuals[:, sample.treated].mean(
        axis=1, keepdims=True
    )
    count = local.count[sample.control]
    # a control is among its own neighbours
    residuals[:, sample.control] *= ratio(count, count - 1)
    return residuals


def _local_covariance(a: Floats, b: Floats, matches: Matches, weight: Floats) -> Floats:
    """The weighted sum of the covariances of a and b among each query's neighbours."""
    weight = weight * ratio(matches.count, matches.count - 1)
    a, b = a - a.mean(axis=1, keepdims=True), b - b.mean(axis=1, keepdims=True)
    by_unit = (matches.share.T @ weight)[matches.point]
    return (a * by_unit) @ b.T - (matches.mean(a) * weight) @ matches.mean(b).T


def _estimated_score_adjustment(
    score: Score, estimate: Floats, neighbours: int
) -> Floats:
    """d'Vd - c'Vc of Abadie and Imbens (2016), theorem 2: (cells, cells).

    V is the variance of the logit's coefficients, and c and d are (coefficients,
    cells). Literal twin: `test_matching_on_the_score_allows_for_its_estimation`.
    """
    sample, z, p = score.sample, score.gradient, score.probability
    density, arms = p * (1 - p), (sample.treated, sample.control)
    on_covariates = _whitened(sample.ps)[0]
    covariance, at_score, at_covariates = np.zeros((len(z), len(estimate))), [], []
    for arm, other, tilt in zip(arms, arms[::-1], (density, p * p), strict=True):
        y, pool = sample.y[:, arm], Pool(p[arm, None])
        local = pool.nearest(p[:, None], _FOR_VARIANCE)
        covariance = covariance + _local_covariance(z[:, arm], y, local, tilt)
        at_score.append(local.mean(y))
        imputed = sample.y.copy()
        imputed[:, other] = (
            Pool(on_covariates[arm]).nearest(on_covariates[other], neighbours).mean(y)
        )
        at_covariates.append(imputed)
    c = (
        covariance + (z * density) @ (at_score[0] - at_score[1] - estimate[:, None]).T
    ) / sample.n1
    d = (
        (z * density)
        @ (at_covariates[0] - at_covariates[1] - estimate[:, None]).T
        / sample.n1
    )
    variance = np.linalg.pinv((z * density) @ z.T)
    return d.T @ variance @ d - c.T @ variance @ c


def _whitened(x: Floats) -> tuple[Floats, Floats]:
    """Positions at Mahalanobis distances apart, and the rows of x that they use."""
    factor = single_orthonormalizer(x @ x.T)
    kept = factor.diagonal() > 0
    if kept.sum() == 1:
        return np.zeros((x.shape[1], 1)), kept
    # Column by column, so that equal covariates give exactly equal positions.
    positions = sum(
        np.outer(column, row)
        for column, row in zip(x, factor[:, kept][:, 1:], strict=True)
    )
    return positions * np.sqrt(x.shape[1] - 1), kept
