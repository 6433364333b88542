"""Propensity scores: a logit on the cell's sample, or one multinomial logit for all
cohorts (4.10).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import some
from ..errors import EstimationError
from .least_squares import single_orthonormalizer
from .sample import NotEstimable, Sample
from .task import Task

_MOST_STEPS = 200
# log odds that the last Newton step still moves by more than this have no limit
_DRIFT = 0.01
_WEAK_OVERLAP = 0.99


@dataclass(frozen=True)
class Score:
    """The fitted odds of treatment, and how their estimation feeds into an effect."""

    sample: Sample
    log_odds: Floats  # (units,)
    units: Ints  # of the panel, on which the model was fitted
    # (parameters, those units): each unit's influence on the coefficients
    influence: Floats
    gradient: Floats  # (parameters, units of the sample): of the log odds

    @property
    def probability(self) -> Floats:
        return scipy.special.expit(self.log_odds)

    @property
    def control_weights(self) -> Floats:
        """The controls' weights times their odds, summing to 1."""
        return odds_weights(self.sample, self.log_odds)

    def first_stage(self, sensitivity: Floats) -> tuple[Ints, Floats]:
        """The stacked moment conditions' extra term, from d(estimate) / d(each
        control's log odds).
        """
        return self.units, (
            sensitivity @ self.gradient[:, self.sample.control].T
        ) @ self.influence

    def subset(self, keep: Bools) -> Score:
        return Score(
            self.sample.subset(keep),
            self.log_odds[keep],
            self.units,
            self.influence,
            self.gradient[:, keep],
        )


def scorer(task: Task) -> Callable[[Sample], Score]:
    """The score that the model asks for, on the units that `trim` keeps."""
    model = task.model
    try:
        multinomial = model.spec.pscore == "multinomial"
        fit: Callable[[Sample], Score] = (
            MultinomialLogit(task.everyone, model.panel.cohort)
            if multinomial
            else Logit()
        )
    except NotEstimable as reason:
        raise EstimationError(f"No cell can be estimated: {reason}.") from None

    def score(sample: Sample) -> Score:
        fitted = fit(sample)
        keep = overlap(fitted.sample, fitted.log_odds, model.spec.trim)
        return fitted if keep.all() else fitted.subset(keep)

    return score


def odds_weights(sample: Sample, log_odds: Floats) -> Floats:
    controls = log_odds[sample.control]
    odds = np.exp(controls - controls.max()) * sample.weight[sample.control]
    return odds / odds.sum()


class Logit:
    """Fits one sample after another, each from where the last one ended."""

    def __init__(self) -> None:
        self._start: Floats | None = None

    def __call__(self, sample: Sample) -> Score:
        gram = (sample.ps * sample.weight) @ sample.ps.T
        factor = single_orthonormalizer(gram)
        kept = factor.diagonal() > 0
        factor = factor[:, kept]
        z, d = factor.T @ sample.ps, sample.d
        start = (
            np.zeros(len(z)) if self._start is None else factor.T @ gram @ self._start
        )
        coefficients, step, hessian = _maximize(
            lambda at: _logit_terms(at, z, d, sample.weight), lambda at: at @ z, start
        )
        diverging = np.abs(step @ z) > _DRIFT
        if diverging.any():
            return self(_without_separated(sample, diverging, factor @ step))
        remark_dropped(sample, sample.ps_names, kept)
        self._start = factor @ coefficients
        log_odds = coefficients @ z
        scores = z * (sample.weight * (d - scipy.special.expit(log_odds)))
        return Score(sample, log_odds, sample.units, np.linalg.inv(hessian) @ scores, z)


def _logit_terms(
    coefficients: Floats, z: Floats, d: Bools, weight: Floats
) -> tuple[float, Floats, Floats]:
    index = coefficients @ z
    # the probability of the other outcome
    miss = scipy.special.expit(np.where(d, -index, index))
    loss = -float(weight @ np.log(np.maximum(1 - miss, 1e-300)))
    weighted = weight * miss
    return (
        loss,
        z @ np.where(d, weighted, -weighted),
        (z * (weighted * (1 - miss))) @ z.T,
    )


def _maximize(
    terms: Callable[[Floats], tuple[float, Floats, Floats]],
    index: Callable[[Floats], Floats],
    start: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Newton's method with step halving: the maximum, the step that remains and the
    information matrix.

    Under separation the likelihood levels off while the steps do not shrink. `index`
    gives the log odds.
    """
    at = start
    loss, gradient, hessian = terms(at)
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(hessian + 1e-14 * np.eye(len(at)), gradient)
        if gradient @ step < 1e-12:
            break
        for length in 0.5 ** np.arange(50):
            trial = terms(at + length * step)
            if trial[0] <= loss * (1 + 1e-12):
                break
        at, (loss, gradient, hessian) = at + length * step, trial
    return at + step, _runaway(step, hessian, index), hessian


def _runaway(
    step: Floats, hessian: Floats, index: Callable[[Floats], Floats]
) -> Floats:
    """The direction of any separation: the last step, unless probabilities have rounded
    to 0 or 1 and stopped it.

    The regressors are orthonormal, so an eigenvalue of the information is a weighted
    mean of p (1 - p).
    """
    values, directions = np.linalg.eigh(hessian)
    if values[0] > 1e-13 or np.abs(index(step)).max() > _DRIFT:
        return step
    return directions[:, 0] / np.abs(index(directions[:, 0])).max()


def _without_separated(sample: Sample, diverging: Bools, direction: Floats) -> Sample:
    """Controls unlike any treated unit have odds of 0 and can go; treated units unlike
    any control cannot.
    """
    name = sample.ps_names[int(np.argmax(np.abs(direction[1:])))]
    if diverging[sample.treated].any() or diverging[sample.control].all():
        raise NotEstimable(
            f"{name} separates treated units from all the controls, so there is no "
            "overlap and no propensity score. Drop or coarsen it (ps= sets the "
            "propensity terms), or use estimator=ra"
        )
    sample.notes.add(
        "separated-controls",
        f"In {{}}, controls that are unlike any treated unit (most of all in {name}) "
        "get no weight.",
    )
    return sample.subset(~diverging)


class MultinomialLogit:
    """(4.10), fitted once. A control's odds are p_g over the sum of p_h across the
    cell's control cohorts.
    """

    def __init__(self, everyone: Sample, cohort: Ints) -> None:
        factor = single_orthonormalizer((everyone.ps * everyone.weight) @ everyone.ps.T)
        factor = factor[:, factor.diagonal() > 0]
        self._z, self._group = (
            factor.T @ everyone.ps,
            np.unique(cohort, return_inverse=True)[1],
        )
        self._chosen, self._weight = (
            np.eye(self._group.max() + 1)[:, self._group],
            everyone.weight,
        )
        start = np.zeros((len(self._chosen) - 1) * len(self._z))
        coefficients, step, hessian = _maximize(self._terms, self._index, start)
        if np.abs(self._index(step)).max() > _DRIFT:
            direction = np.abs(step.reshape(-1, len(self._z)) @ factor.T).max(axis=0)
            raise NotEstimable(
                f"{everyone.ps_names[int(np.argmax(direction[1:]))]} separates the "
                "cohorts in the multinomial logit. Drop or coarsen it (ps= sets the "
                "propensity terms), or use pscore=logit"
            )
        self._indices = self._index(coefficients)
        misses = (
            self._chosen - scipy.special.softmax(self._indices, axis=0)
        ) * self._weight
        self._influence = np.linalg.solve(hessian, _by_group(misses, self._z))

    def _index(self, coefficients: Floats) -> Floats:
        """The last group, the never treated if there are any, is the base."""
        return np.vstack(
            [
                coefficients.reshape(-1, len(self._z)) @ self._z,
                np.zeros(self._z.shape[1]),
            ]
        )

    def _terms(self, coefficients: Floats) -> tuple[float, Floats, Floats]:
        log_p = scipy.special.log_softmax(self._index(coefficients), axis=0)
        p, z, weight = np.exp(log_p), self._z, self._weight
        expanded = _by_group(p, z)
        hessian = scipy.linalg.block_diag(
            *((z * (weight * share)) @ z.T for share in p[:-1])
        )
        gradient = ((self._chosen - p)[:-1] * weight) @ z.T
        loss = -float(np.sum(self._chosen * log_p * weight))
        return loss, gradient.ravel(), hessian - (expanded * weight) @ expanded.T

    def __call__(self, sample: Sample) -> Score:
        own, controls = (
            self._group[sample.units[0]],
            np.unique(self._group[sample.units[sample.control]]),
        )
        indices = self._indices[:, sample.units]
        pooled = scipy.special.logsumexp(indices[controls], axis=0)
        change = np.zeros(indices.shape)
        change[own], change[controls] = 1, -np.exp(indices[controls] - pooled)
        gradient = _by_group(change, self._z[:, sample.units])
        return Score(
            sample,
            indices[own] - pooled,
            np.arange(len(self._group)),
            self._influence,
            gradient,
        )


def _by_group(values: Floats, z: Floats) -> Floats:
    """Each non-base group's values times each column of z, in the coefficients'
    order.
    """
    return (values[:-1, None] * z).reshape(-1, z.shape[1])


def overlap(sample: Sample, log_odds: Floats, trim: float | None) -> Bools:
    """The units to keep: all, unless `trim` asks otherwise. Remarks on weak overlap
    among them.
    """
    keep = np.ones(len(log_odds), dtype=bool)
    if trim is not None:
        keep = np.abs(log_odds) <= scipy.special.logit(1 - trim)
        if not (keep[sample.treated].any() and keep[sample.control].any()):
            raise NotEstimable(
                f"trim={trim:g} leaves no overlap in {some(sample.ps_names)}: no "
                "treated unit, or no control, has a propensity score inside the "
                "bounds. Lower trim"
            )
    kept, kept_odds = sample.subset(keep), log_odds[keep]
    effective = 1 / np.sum(odds_weights(kept, kept_odds) ** 2)
    few_controls_count = effective < min(0.1 * (len(kept.units) - kept.n1), kept.n1)
    if few_controls_count or kept_odds.max() > scipy.special.logit(_WEAK_OVERLAP):
        gap = np.abs(
            kept.ps[1:, kept.treated].mean(axis=1)
            - kept.ps[1:, kept.control].mean(axis=1)
        )
        name = (
            kept.ps_names[int(np.argmax(gap))] if len(gap) else "the propensity score"
        )
        sample.notes.warn(
            "weak-overlap",
            f"Overlap is weak in {{}}, most of all in {name}: a propensity score "
            f"exceeds {_WEAK_OVERLAP}, or a few controls carry the weight. See "
            "lw.diagnostics.balance, and consider trim=.",
        )
    return keep


def remark_dropped(sample: Sample, names: tuple[str, ...], kept: Bools) -> None:
    """`kept` starts with the constant."""
    for column in np.flatnonzero(~kept[1:]):
        sample.notes.add(
            "collinear",
            f"{names[column]} is constant or collinear in {{}}, and is dropped there.",
        )
