"""One multinomial logit for all the cohorts' propensity scores (4.10)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from .._utils.arrays import Floats, Ints
from .least_squares import single_orthonormalizer
from .newton import DRIFT, maximize
from .sample import NotEstimable, Sample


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
