"""Propensity scores, from a logit or a multinomial logit, and their overlap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import some
from ..errors import EstimationError
from .ols import single_orthonormalizer, solve
from .task import NotEstimable, Sample, Task

# Newton's method with step halving, for the logit likelihoods.


_MOST_STEPS = 200
_LENGTHS = [0.5**halvings for halvings in range(50)]
# Log odds that the last step still moves by more than this have no limit.
DRIFT = 0.01
_FLAT = 1e-13  # an eigenvalue of the information that stands for 0


def maximize(
    terms: Callable[[Floats], tuple[float, Floats, Floats]],
    index: Callable[[Floats], Floats],
    start: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The maximum, the step that remains, and the inverse of the information matrix.

    `terms` gives minus the log likelihood, the score and the information, and `index`
    the log odds. Under separation the likelihood levels off while the steps do not
    shrink.
    """
    at, identity = start, np.eye(len(start))
    ridge = 1e-14 * identity
    loss, gradient, hessian = terms(at)
    for _ in range(_MOST_STEPS):
        step = solve(hessian + ridge, gradient)
        if gradient @ step < 1e-12:
            break
        for length in _LENGTHS:
            moved = at + length * step
            trial = terms(moved)
            if trial[0] <= loss * (1 + 1e-12):
                break
        at, (loss, gradient, hessian) = moved, trial
    inverse = solve(hessian + ridge, identity)
    if np.abs(inverse).sum() < 1 / _FLAT / 2:  # so no eigenvalue is flat
        return at + step, step, inverse
    return at + step, _runaway(step, hessian, index), inverse


def _runaway(
    step: Floats, hessian: Floats, index: Callable[[Floats], Floats]
) -> Floats:
    """The direction of any separation.

    It is the last step, unless probabilities have rounded to 0 or 1 and stopped it. The
    regressors are orthonormal, so an eigenvalue of the information is a weighted mean
    of p (1 - p).
    """
    values, directions = np.linalg.eigh(hessian)
    if values[0] > _FLAT or np.abs(index(step)).max() > DRIFT:
        return step
    return directions[:, 0] / np.abs(index(directions[:, 0])).max()


# One multinomial logit for all the cohorts' propensity scores (4.10).


class MultinomialLogit:
    """p_h(x) = exp(x'b_h) / sum_k exp(x'b_k), the last cohort having b = 0.

    A control's odds are p_g over the sum of p_h across the cell's control cohorts.
    Literal twin: `test_the_multinomial_score_and_its_influence`.
    """

    def __init__(self, fitted_to: Sample, cohort: Ints) -> None:
        """`cohort` has an entry for each unit of the panel."""
        self.units = fitted_to.units
        self._weight = fitted_to.weight
        factor = single_orthonormalizer((fitted_to.ps * self._weight) @ fitted_to.ps.T)
        factor = factor[:, factor.diagonal() > 0]
        self._z = factor.T @ fitted_to.ps  # (regressors, units)
        self._group = np.unique(cohort[self.units], return_inverse=True)[1]
        self._chosen = np.eye(self._group.max() + 1)[:, self._group]  # (cohorts, units)
        start = np.zeros((len(self._chosen) - 1) * len(self._z))
        coefficients, step, inverse = maximize(self._terms, self._index, start)
        if np.abs(self._index(step)).max() > DRIFT:
            direction = np.abs(step.reshape(-1, len(self._z)) @ factor.T).max(axis=0)
            raise NotEstimable(
                f"{fitted_to.ps_names[int(np.argmax(direction[1:]))]} separates the "
                "cohorts in the multinomial logit. Drop or coarsen it (ps= sets the "
                "propensity terms), or use pscore=logit"
            )
        self._indices = self._index(coefficients)
        misses = self._chosen - scipy.special.softmax(self._indices, axis=0)
        scores = _by_group(misses * self._weight, self._z)
        self.influence = inverse @ scores  # (parameters, units)

    def _index(self, coefficients: Floats) -> Floats:
        """x'b_h: (cohorts, units)."""
        indices = coefficients.reshape(-1, len(self._z)) @ self._z
        return np.vstack([indices, np.zeros(self._z.shape[1])])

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

    def log_odds(self, sample: Sample) -> tuple[Floats, Floats]:
        """Of a cell's units, and their gradient in the coefficients."""
        at = np.searchsorted(self.units, sample.units)
        own, controls = self._group[at[0]], np.unique(self._group[at[sample.control]])
        indices = self._indices[:, at]
        pooled = scipy.special.logsumexp(indices[controls], axis=0)
        change = np.zeros(indices.shape)
        change[own] = 1
        change[controls] = -np.exp(indices[controls] - pooled)
        return indices[own] - pooled, _by_group(change, self._z[:, at])


class CellMultinomials:
    """The multinomial logit that describes each cell.

    The odds must balance the units that a cell has, and those who left the panel may
    differ from them. So the cell's cohorts enter with the cell's units alone, and the
    other cohorts enter whole. In a balanced panel one fit serves every cell.
    """

    def __init__(self, everyone: Sample, cohort: Ints) -> None:
        self._everyone = replace(everyone, y=everyone.y[:0])
        self._cohort = cohort
        self._whole = self._latest = MultinomialLogit(everyone, cohort)

    def of(self, sample: Sample) -> MultinomialLogit:
        used = ~np.isin(self._cohort, self._cohort[sample.units])
        used[sample.units] = True
        if used.all():
            return self._whole
        if not np.array_equal(np.flatnonzero(used), self._latest.units):
            self._latest = MultinomialLogit(self._everyone.subset(used), self._cohort)
        return self._latest


def _by_group(values: Floats, z: Floats) -> Floats:
    """Each cohort's values times each row of z, in the order of the coefficients."""
    return (values[:-1, None] * z).reshape(-1, z.shape[1])


# Propensity scores, by default from a logit on the cell's sample, and overlap.


_WEAK_OVERLAP = 0.99
_WEAK_LOG_ODDS = np.log(_WEAK_OVERLAP / (1 - _WEAK_OVERLAP))
_LARGEST_EXPONENT = 690.0  # exp of it is near 1e300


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

    @cached_property
    def control_weights(self) -> Floats:
        """The controls' weights times their odds, summing to 1."""
        return odds_weights(self.sample, self.log_odds)

    def first_stage(self, sensitivity: Floats) -> tuple[Ints, Floats]:
        """The influence that comes through the coefficients, and whose it is.

        `sensitivity` is d(estimate) / d(log odds): (cells, controls).
        """
        to_coefficients = sensitivity @ self.gradient[:, self.sample.control].T
        return self.units, to_coefficients @ self.influence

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
    spec = task.model.spec
    fit = _multinomial(task) if spec.pscore == "multinomial" else Logit()

    def score(sample: Sample) -> Score:
        fitted = fit(sample)
        if spec.trim is not None:
            fitted = fitted.subset(trimmed(fitted.sample, fitted.log_odds, spec.trim))
        remark_on_overlap(fitted.sample, fitted.log_odds, fitted.control_weights)
        return fitted

    return score


def _multinomial(task: Task) -> Callable[[Sample], Score]:
    try:
        models = CellMultinomials(task.everyone, task.model.panel.cohort)
    except NotEstimable as reason:
        raise EstimationError(f"No cell can be estimated: {reason}.") from None

    def fit(sample: Sample) -> Score:
        model = models.of(sample)
        log_odds, gradient = model.log_odds(sample)
        return Score(sample, log_odds, model.units, model.influence, gradient)

    return fit


def odds_weights(sample: Sample, log_odds: Floats) -> Floats:
    controls = log_odds[sample.control]
    odds = np.exp(controls - controls.max()) * sample.weight[sample.control]
    return odds / odds.sum()


class Logit:
    """P(D = 1 | x) = 1 / (1 + exp(-x'b)), by weighted maximum likelihood.

    `sample.ps` is (columns, units). It fits one sample after another, each from where
    the last one ended. Literal twin: statsmodels' `Logit`, in
    `tests.literal_baseline.weighted`.
    """

    def __init__(self) -> None:
        # The last b, less the log odds of treatment in its sample as a whole.
        self._last: Floats | None = None

    def __call__(self, sample: Sample) -> Score:
        weight = sample.weight
        gram = (sample.ps * weight) @ sample.ps.T
        factor = single_orthonormalizer(gram)
        kept = factor.diagonal() > 0
        factor = factor[:, kept]
        z = factor.T @ sample.ps
        signed = z.copy()
        signed[:, sample.control] *= -1
        overall = np.zeros(len(gram))
        overall[0] = np.log(weight[sample.treated].sum() / weight[sample.control].sum())
        start = overall if self._last is None else overall + self._last
        coefficients, step, inverse = maximize(
            lambda at: _logit_terms(at, signed, weight),
            lambda at: at @ z,
            start @ gram @ factor,
        )
        diverging = np.abs(step @ z) > DRIFT
        if diverging.any():
            return self(_without_separated(sample, diverging, factor @ step))
        remark_dropped(sample, sample.ps_names, kept)
        self._last = factor @ coefficients - overall
        scores = signed * (weight / (1 + _own_odds(coefficients, signed)))
        return Score(sample, coefficients @ z, sample.units, inverse @ scores, z)


def _own_odds(coefficients: Floats, signed: Floats) -> Floats:
    """The odds of the side that each unit is on; `signed` is z, or -z for a control."""
    return np.exp((coefficients @ signed).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def _logit_terms(
    coefficients: Floats, signed: Floats, weight: Floats
) -> tuple[float, Floats, Floats]:
    """Minus the log likelihood, the score and the information."""
    odds = _own_odds(coefficients, signed)
    miss = 1 / (1 + odds)  # the probability of the other side
    hit, weighted = odds * miss, weight * miss
    information = (signed * (weighted * hit)) @ signed.T
    return -float(weight @ np.log(hit)), signed @ weighted, information


def _without_separated(sample: Sample, diverging: Bools, direction: Floats) -> Sample:
    """Drop the controls whose odds are 0; treated units without controls cannot go."""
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


def trimmed(sample: Sample, log_odds: Floats, trim: float | None) -> Bools:
    """The units that `trim` keeps."""
    if trim is None:
        return np.ones(len(log_odds), dtype=bool)
    keep = np.abs(log_odds) <= scipy.special.logit(1 - trim)
    if not (keep[sample.treated].any() and keep[sample.control].any()):
        raise NotEstimable(
            f"trim={trim:g} leaves no overlap in {some(sample.ps_names)}: no "
            "treated unit, or no control, has a propensity score inside the "
            "bounds. Lower trim"
        )
    return keep


def remark_on_overlap(
    sample: Sample, log_odds: Floats, control_weights: Floats
) -> None:
    """Warn of a score near 1, or of weights that rest on a few controls."""
    effective = 1 / (control_weights @ control_weights)
    few_controls_count = effective < min(0.1 * len(control_weights), sample.n1)
    if not (few_controls_count or log_odds.max() > _WEAK_LOG_ODDS):
        return
    x = sample.ps[1:]
    gap = np.abs(x[:, sample.treated].mean(axis=1) - x[:, sample.control].mean(axis=1))
    name = sample.ps_names[int(np.argmax(gap))] if len(gap) else "the propensity score"
    sample.notes.warn(
        "weak-overlap",
        f"Overlap is weak in {{}}, most of all in {name}: a propensity score "
        f"exceeds {_WEAK_OVERLAP}, or a few controls carry the weight. See "
        "lw.diagnostics.balance, and consider trim=.",
    )


def remark_dropped(sample: Sample, names: tuple[str, ...], kept: Bools) -> None:
    """`kept` starts with the constant."""
    for column in (~kept[1:]).nonzero()[0]:
        sample.notes.add(
            "collinear",
            f"{names[column]} is constant or collinear in {{}}, and is dropped there.",
        )
