"""Propensity scores, by default from a logit on the cell's sample, and overlap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import some
from ..errors import EstimationError
from .least_squares import single_orthonormalizer
from .multinomial import CellMultinomials
from .newton import DRIFT, maximize
from .sample import NotEstimable, Sample
from .task import Task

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
        keep = overlap(fitted.sample, fitted.log_odds, spec.trim)
        return fitted if keep.all() else fitted.subset(keep)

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

    It fits one sample after another, each from where the last one ended.
    """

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
        coefficients, step, hessian = maximize(
            lambda at: _logit_terms(at, z, d, sample.weight), lambda at: at @ z, start
        )
        diverging = np.abs(step @ z) > DRIFT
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


def overlap(sample: Sample, log_odds: Floats, trim: float | None) -> Bools:
    """The units that `trim` keeps, with a warning if their overlap is weak."""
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
