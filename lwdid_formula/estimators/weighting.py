"""Inverse probability weighting, alone and doubly robust, with the influence of the
stacked moments.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._utils.arrays import Floats
from .._utils.notes import counted, some
from .by_sample import by_sample
from .least_squares import single_orthonormalizer
from .propensity import Score, remark_dropped, scorer
from .ra import EFFECT
from .sample import NotEstimable, Sample, SampleEstimate
from .task import CohortEstimator, Task


def ipw(task: Task) -> CohortEstimator:
    return _on_scores(task, _ipw)


def ipwra(task: Task) -> CohortEstimator:
    return _on_scores(task, partial(_ipwra, target=task.target))


def aipw(task: Task) -> CohortEstimator:
    return _on_scores(task, _aipw)


def _on_scores(
    task: Task, estimator: Callable[[Score], SampleEstimate]
) -> CohortEstimator:
    score = scorer(task)
    return by_sample(task, lambda sample: estimator(score(sample)))


def _ipw(score: Score) -> SampleEstimate:
    """Normalised odds weights: (4.11) with nothing but a constant in the outcome
    model.
    """
    return _ipwra(
        replace(score, sample=replace(score.sample, x=score.sample.x[:1], x_names=()))
    )


def _ipwra(score: Score, target: int = EFFECT) -> SampleEstimate:
    """(4.11), which is one regression for the treated and an odds-weighted one for the
    controls.
    """
    sample = score.sample
    share = treated_shares(sample)
    control_map, residuals = _control_regression(sample, score.control_weights, share)
    if target == EFFECT:
        weights = np.concatenate(
            [share, -(sample.x[:, sample.treated] @ share) @ control_map]
        )
        estimate = residuals[:, sample.treated] @ share
        residuals[:, sample.treated] -= estimate[:, None]
    else:
        treated_map = _least_squares_map(sample.x[:, sample.treated], share)
        arms = ((treated_map, sample.treated), (control_map, sample.control))
        picks = np.array(
            [sample.x[:, arm] @ to_slopes[1 + target] for to_slopes, arm in arms]
        )
        # The slope is identified if, on each side, it is 1 for its own covariate and 0
        # for the others.
        if sample.n1 <= len(sample.x) or not np.allclose(
            picks, np.eye(len(sample.x))[1 + target], atol=1e-6
        ):
            raise NotEstimable(
                f"{sample.x_names[target]} has too few units, or too little "
                "variation, for a slope"
            )
        weights = np.concatenate([treated_map[1 + target], -control_map[1 + target]])
        gaps = residuals[:, sample.treated] @ treated_map.T
        estimate = gaps[:, 1 + target]
        residuals[:, sample.treated] -= gaps @ sample.x[:, sample.treated]
    influence = residuals * weights
    # A control's weight is proportional to its odds, so its influence is also
    # d(estimate) / d(log odds).
    return SampleEstimate(
        sample,
        estimate,
        influence,
        weights,
        score.first_stage(influence[:, sample.control]),
    )


def _aipw(score: Score) -> SampleEstimate:
    """Sant'Anna and Zhao's (2020) doubly robust form: odds weights on the residuals of
    a control regression.
    """
    sample = score.sample
    control_map, residuals = _control_regression(
        sample, sample.weight[sample.control], treated_shares(sample)
    )
    robust = doubly_robust(sample, residuals, score.control_weights)
    first_stage = score.first_stage(robust.influence[:, sample.control])
    # The regression's coefficients matter as far as the weights leave the covariates
    # unbalanced.
    through_slopes = np.concatenate(
        [np.zeros(sample.n1), -(sample.x @ robust.weights) @ control_map]
    )
    influence = robust.influence + residuals * through_slopes
    return SampleEstimate(
        sample, robust.estimate, influence, robust.weights + through_slopes, first_stage
    )


def doubly_robust(
    sample: Sample, residuals: Floats, control_weights: Floats
) -> SampleEstimate:
    """The treated units' mean residual less the controls' odds-weighted one, the two
    models taken as given.
    """
    share = treated_shares(sample)
    treated, control = (
        residuals[:, sample.treated] @ share,
        residuals[:, sample.control] @ control_weights,
    )
    weights = np.concatenate([share, -control_weights])
    centred = residuals - np.where(sample.d, treated[:, None], control[:, None])
    return SampleEstimate(sample, treated - control, centred * weights, weights)


def treated_shares(sample: Sample) -> Floats:
    return sample.weight[sample.treated] / sample.weight[sample.treated].sum()


def _control_regression(
    sample: Sample, weights: Floats, share: Floats
) -> tuple[Floats, Floats]:
    """The map from the controls' outcomes to their coefficients, and every unit's
    residual.
    """
    x0 = sample.x[:, sample.control]
    control_map = _least_squares_map(x0, weights)
    kept = np.abs(control_map).sum(axis=1) > 0
    if x0.shape[1] <= kept.sum() > 1:
        raise NotEstimable(
            f"{counted(x0.shape[1], 'control')} are too few for the covariates "
            f"{some(sample.x_names)}. Use fewer covariates, or control=notyet"
        )
    if not kept.all():
        mean = sample.x[:, sample.treated] @ share
        unmatched = np.abs(x0 @ (mean @ control_map) - mean)
        if unmatched.max() > 1e-6:
            raise NotEstimable(
                f"{sample.x_names[int(np.argmax(unmatched)) - 1]} varies among the "
                "treated but not among the controls, so there is no overlap and the "
                "effect is not identified. Drop or coarsen it"
            )
        remark_dropped(sample, sample.x_names, kept)
    return control_map, sample.y - (
        sample.y[:, sample.control] @ control_map.T
    ) @ sample.x


def _least_squares_map(x: Floats, weights: Floats) -> Floats:
    """(X'WX)^-1 X'W, with a row of zeros for a collinear column."""
    weighted = x * weights
    factor = single_orthonormalizer(weighted @ x.T)
    return (factor @ factor.T) @ weighted
