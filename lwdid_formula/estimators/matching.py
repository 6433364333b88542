"""Nearest-neighbour matching, with the variances of Abadie and Imbens (2006, 2016)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._utils.arrays import Floats, ratio
from .._utils.notes import some
from ..formula import Spec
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
        spec.neighbors or 1, spec.caliper or np.inf, spec.replace is not False
    )


@dataclass(frozen=True)
class Matcher:
    neighbours: int
    caliper: float
    replace: bool

    def on_covariates(self, sample: Sample) -> SampleEstimate:
        """By Mahalanobis distance."""
        positions, kept = _whitened(sample.x)
        remark_dropped(sample, sample.x_names, kept)
        return self._match(sample, positions, sample.x_names)[0]

    def on_score(self, score: Score) -> SampleEstimate:
        """By the propensity score, allowing for its estimation."""
        matched, kept = self._match(
            score.sample, score.probability[:, None], score.sample.ps_names
        )
        assert matched.covariance is not None
        adjustment = _estimated_score_adjustment(
            score.subset(kept), matched.estimate, self.neighbours
        )
        adjusted = matched.covariance + adjustment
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
    ) -> tuple[SampleEstimate, Floats]:
        n0, needed = (
            len(positions) - sample.n1,
            self.neighbours * (1 if self.replace else sample.n1),
        )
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
        return _estimate(sample.subset(kept), positions[kept], pool, matches), kept


def _estimate(
    sample: Sample, positions: Floats, pool: Pool, matches: Matches
) -> SampleEstimate:
    y1, y0, n1 = sample.y[:, sample.treated], sample.y[:, sample.control], sample.n1
    gaps = y1 - matches.mean(y0)
    estimate = gaps.mean(axis=1)
    gaps -= estimate[:, None]
    use = matches.use()
    # Abadie and Imbens (2006), theorem 7: the spread of the matched gaps, and the cost
    # of reusing controls.
    reuse = _local_covariance(
        y0,
        y0,
        pool.nearest(positions[sample.control], _FOR_VARIANCE),
        use**2 - matches.use(2),
    )
    weights = np.concatenate([np.ones(n1), -use]) / n1
    influence = _smoothed_residuals(sample, positions, pool) * weights
    return SampleEstimate(
        sample, estimate, influence, weights, covariance=(gaps @ gaps.T + reuse) / n1**2
    )


def _smoothed_residuals(sample: Sample, positions: Floats, pool: Pool) -> Floats:
    """Outcomes less a local mean of the controls, which give the covariance between
    different samples.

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
    """The weighted sum, over the queries, of the sample covariance of a and b among
    each one's neighbours.
    """
    weight = weight * ratio(matches.count, matches.count - 1)
    a, b = a - a.mean(axis=1, keepdims=True), b - b.mean(axis=1, keepdims=True)
    by_unit = (matches.share.T @ weight)[matches.point]
    return (a * by_unit) @ b.T - (matches.mean(a) * weight) @ matches.mean(b).T


def _estimated_score_adjustment(
    score: Score, estimate: Floats, neighbours: int
) -> Floats:
    """-c'Vc + d'Vd of Abadie and Imbens (2016), theorem 2, with V the variance of the
    logit's coefficients.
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
    """Positions whose Euclidean distances are Mahalanobis distances, and which columns
    of x they use.
    """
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
