"""Nearest-neighbour matching, with the variances of Abadie and Imbens (2006, 2016)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._utils.arrays import Bools, Floats, ratio
from .._utils.notes import some
from ..formula import Spec
from .bias_adjustment import correction
from .by_sample import by_sample
from .least_squares import single_orthonormalizer
from .neighbours import Matches, Pool
from .propensity import Score, remark_dropped, scorer
from .sample import NotEstimable, Sample, SampleEstimate
from .task import CohortEstimator, Task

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
        twin: `tests.test_matching.matching`.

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
