"""Inverse probability weighting, alone and doubly robust.

Each estimator's influence is that of its stacked moment conditions, which
`test_estimates_and_errors_solve_the_stacked_moment_conditions` writes out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._utils.arrays import Floats
from .._utils.notes import counted, some
from .by_sample import by_sample
from .ols import EFFECT, single_orthonormalizer
from .propensity import Score, remark_dropped, scorer
from .task import CohortEstimator, NotEstimable, Sample, SampleEstimate, Task


def ipw(task: Task) -> CohortEstimator:
    return _on_scores(task, _ipw)


def ipwra(task: Task) -> CohortEstimator:
    return _on_scores(task, partial(_ipwra, target=task.target))


def aipw(task: Task) -> CohortEstimator:
    return _on_scores(task, _aipw)


def _on_scores(
    task: Task, estimator: Callable[[Score], SampleEstimate]
) -> CohortEstimator:
    if task.model.panel.region is not None:
        # Samples differ in their regions, so no logit can start from the last one.
        return by_sample(task, lambda sample: estimator(scorer(task)(sample)))
    score = scorer(task)
    return by_sample(task, lambda sample: estimator(score(sample)))


def _ipw(score: Score) -> SampleEstimate:
    """Normalised odds weights: (4.11) with only a constant in the outcome model.

        estimate = mean over the treated of Y - odds-weighted mean over controls of Y

    With a constant for each region, the weights are normalised region by region. Shapes
    are as in `_ipwra`. Literal twin: `tests.literal_baseline.weighted`.
    """
    sample = score.sample
    constants = np.vstack([sample.x[:1], sample.x[sample.shared]])
    names = sample.x_names[sample.shared.start - 1 :]
    return _ipwra(replace(score, sample=replace(sample, x=constants, x_names=names)))


def _ipwra(score: Score, target: int = EFFECT) -> SampleEstimate:
    """(4.11): the treated units' mean gap from an odds-weighted control regression.

        b = (X0' W X0)^-1 X0' W Y0      estimate = mean over the treated of Y - X b

    `sample.x` is (columns, units), `sample.y` is (cells, units), and W holds the
    controls' odds. Literal twin: `tests.literal_baseline.weighted`.
    """
    sample = score.sample
    share, x1 = treated_shares(sample), sample.x[:, sample.treated]
    control_map, coefficients = _control_regression(
        sample, score.control_weights, share
    )
    residuals = sample.y - coefficients @ sample.x
    if target == EFFECT:
        on_treated = share
        estimate = residuals[:, sample.treated] @ share
        residuals[:, sample.treated] -= estimate[:, None]
    else:
        treated_map = _moderation_map(sample, share, control_map, target)
        on_treated = treated_map[1 + target]
        gaps = residuals[:, sample.treated] @ treated_map.T
        estimate = gaps[:, 1 + target]
        residuals[:, sample.treated] -= gaps @ x1[: len(treated_map)]
    weights = np.concatenate([on_treated, -(x1 @ on_treated) @ control_map])
    influence = residuals * weights
    # A control's weight is proportional to its odds, so its influence is also
    # d(estimate) / d(log odds).
    first_stage = score.first_stage(influence[:, sample.control])
    return SampleEstimate(
        sample, estimate, influence, weights, first_stage, coefficients=coefficients
    )


def _moderation_map(
    sample: Sample, share: Floats, control_map: Floats, target: int
) -> Floats:
    """The map from the treated units' gaps to their slopes in the covariates.

    These are the interactions of (4.11). The map is (1 + covariates, treated units).
    Literal twin: `test_ipwras_moderating_effects_are_the_interactions_of_4_11`.
    """
    x1, x0 = sample.x[:, sample.treated], sample.x[:, sample.control]
    own = x1[: sample.shared.start]
    treated_map = _least_squares_map(own, share)
    # The slope is identified if it is 1 for its own covariate and 0 for the others, and
    # the controls' regression reproduces that contrast.
    contrast = x1 @ treated_map[1 + target]
    identified = (
        sample.n1 > len(own)
        and np.allclose(contrast[: len(own)], np.eye(len(own))[1 + target], atol=1e-6)
        and np.allclose(x0 @ (contrast @ control_map), contrast, atol=1e-6)
    )
    if not identified:
        raise NotEstimable(
            f"{sample.x_names[target]} has too few units, or too little variation, "
            "for a slope"
        )
    return treated_map


def _aipw(score: Score) -> SampleEstimate:
    """Sant'Anna and Zhao's (2020) doubly robust form.

        estimate = mean over the treated of e - odds-weighted mean over controls of e

    Here e = Y - X b, with b from the controls' regression without odds weights. Shapes
    are as in `_ipwra`. Literal twin: `tests.literal_baseline.weighted`.
    """
    sample = score.sample
    control_map, coefficients = _control_regression(
        sample, sample.weight[sample.control], treated_shares(sample)
    )
    residuals = sample.y - coefficients @ sample.x
    robust = doubly_robust(sample, residuals, score.control_weights)
    first_stage = score.first_stage(robust.influence[:, sample.control])
    # The regression's coefficients matter as far as the weights leave the covariates
    # unbalanced.
    through_slopes = np.concatenate(
        [np.zeros(sample.n1), -(sample.x @ robust.weights) @ control_map]
    )
    return replace(
        robust,
        influence=robust.influence + residuals * through_slopes,
        weights=robust.weights + through_slopes,
        first_stage=first_stage,
        coefficients=coefficients,
    )


def doubly_robust(
    sample: Sample, residuals: Floats, control_weights: Floats
) -> SampleEstimate:
    """The treated units' mean residual less the controls' odds-weighted one.

        estimate = w'e      influence_i = w_i (e_i - the weighted mean of e on its side)

    Here w is a treated unit's share, or minus a control's weight; the two models are
    taken as given. `residuals` is (cells, units), and `control_weights` (controls,).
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
    """The map from the controls' outcomes to coefficients, and each cell's."""
    x0 = sample.x[:, sample.control]
    control_map = _least_squares_map(x0, weights)
    kept = np.asarray(control_map.any(axis=1))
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
    return control_map, sample.y[:, sample.control] @ control_map.T


def _least_squares_map(x: Floats, weights: Floats) -> Floats:
    """(X'WX)^-1 X'W, with a row of zeros for a collinear column."""
    weighted = x * weights
    factor = single_orthonormalizer(weighted @ x.T)
    return (factor @ factor.T) @ weighted
