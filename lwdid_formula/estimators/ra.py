"""Regression adjustment: OLS on 1, X, D(X - mean of X among the treated) and D,
equation (2.21).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.arrays import Bools, Floats, cache_sized, ratio
from ..transform.rows import Rows
from ..transform.sections import CrossSections
from .least_squares import column_scale, cross_products, orthonormalizer

EFFECT = -1  # the coefficient on D; 0, 1, ... stand for those on D times a covariate


@dataclass(frozen=True)
class Design:
    """The regressors of many samples. The second axis of `basis` and `loading` is
    (treated, control).
    """

    # (samples, 2, p, 2p): z' basis is a unit's row of an orthonormal basis of the
    # regressors
    basis: Floats
    # (samples, 2, p): z' loading is a unit's weight w in the estimate w'y
    loading: Floats
    kept: Bools  # (samples, 2p): which of 1, X, D(X - mean) and D entered
    interacted: Bools  # (samples,)
    identified: Bools  # (samples,): the coefficient that `loading` is for
    n: Floats  # (samples, 2) units
    gram: Floats  # (samples, 2, p, p): the cross-products of z

    @cached_property
    def df(self) -> Floats:
        return self.n.sum(axis=1) - self.kept.sum(axis=1)

    @property
    def treated_sums(self) -> Floats:
        """Of z, so that the first is the treated units' total weight."""
        return self.gram[:, 0, 0]

    @property
    def squared_weights(self) -> Floats:
        """w'w."""
        return np.einsum("sap,sapq,saq->s", self.loading, self.gram, self.loading)

    @property
    def arm_leverage(self) -> Floats:
        """(samples, 2): the degrees of freedom that the fit takes from each arm."""
        return np.sum((self.gram @ self.basis) * self.basis, axis=(2, 3))

    @property
    def has_units(self) -> Bools:
        """A treated unit, a control, and three units in all."""
        return (self.n.min(axis=1) >= 1) & (self.n.sum(axis=1) >= 3)

    @property
    def usable(self) -> Bools:
        """Whether each sample identifies the coefficient, with a degree of freedom to
        spare.
        """
        return self.identified & (self.df >= 1) & self.has_units


def design(gram: Floats, n: Floats, target: int = EFFECT) -> Design:
    """From each arm's cross-products of z = (1, X), shaped (samples, 2, p, p), and its
    number of units.
    """
    samples, _, p, _ = gram.shape
    # maps z to the regressors, in each arm
    regressors = np.zeros((samples, 2, p, 2 * p))
    regressors[..., :p] = np.eye(p)
    regressors[:, 0, 1:, p:-1] = np.eye(p - 1)
    regressors[:, 0, 0, p:-1] = -ratio(gram[:, 0, 0, 1:], gram[:, 0, :1, 0])
    regressors[:, 0, 0, -1] = 1
    pooled = gram.sum(axis=1)
    scale = np.concatenate(
        [column_scale(pooled), np.roll(column_scale(gram[:, 0]), -1, axis=1)], axis=1
    )
    allowed = np.ones((samples, 2 * p), dtype=bool)
    interacted = np.ones(samples, dtype=bool)
    # the interactions need more than K + 1 units in each arm; otherwise (3.18)
    if p > 1:
        interacted = n.min(axis=1) > _kept(orthonormalizer(pooled, scale)).sum(axis=1)
        allowed[:, p:-1] = interacted[:, None]
    full = (regressors.swapaxes(2, 3) @ gram @ regressors).sum(axis=1)
    factor = orthonormalizer(full, scale, allowed)
    basis, kept, position = (
        regressors @ factor[:, None],
        _kept(factor),
        EFFECT if target == EFFECT else p + target,
    )
    loading = np.sum(basis * factor[:, None, None, position], axis=3)
    identified = kept[:, EFFECT] & kept[:, position]
    # a dropped column that is aliased with this one would change what its slope means
    if target != EFFECT:
        aliases = (factor[:, None, position] @ factor.swapaxes(1, 2) @ full)[:, 0]
        identified &= ~np.any((np.abs(aliases) > 1e-6) & ~kept, axis=1)
    return Design(basis, loading, kept, interacted, identified, n, gram)


def regress(
    sections: CrossSections, rows: Rows, target: int = EFFECT
) -> tuple[Design, Floats, Floats]:
    """The samples' design, and each cell's estimate and residuals. The residuals
    overwrite `sections.y`.
    """
    z, count, sample = (
        rows.z[:, sections.rows],
        rows.count[sections.rows],
        sections.sample,
    )
    arms = (slice(sections.n_own), slice(sections.n_own, None))
    gram, n = (
        np.empty((len(sections.member), 2, len(z), len(z))),
        np.empty((len(sections.member), 2)),
    )
    for samples in cache_sized(len(n), len(count), least=4 * len(z)):
        member = sections.member[samples].astype(float)
        for side, arm in enumerate(arms):
            gram[samples, side], n[samples, side] = (
                cross_products(member[:, arm], z[:, arm]),
                member[:, arm] @ count[arm],
            )
    fitted = design(gram, n, target)
    basis, residuals, moments = (
        fitted.basis[sample],
        sections.y,
        np.empty((len(sample), 2, len(z))),
    )
    for cells in cache_sized(len(sample), len(count)):
        member = sections.member[sample[cells]].astype(float)
        y = residuals[cells]
        y *= member
        for side, arm in enumerate(arms):
            moments[cells, side] = y[:, arm] @ z[:, arm].T
        slopes = np.einsum(
            "capk,ck->cap",
            basis[cells],
            np.einsum("capk,cap->ck", basis[cells], moments[cells]),
        )
        for side, arm in enumerate(arms):
            member[:, arm] *= np.dot(slopes[:, side], z[:, arm])
        y -= member
    return fitted, np.sum(fitted.loading[sample] * moments, axis=(1, 2)), residuals


def _kept(factor: Floats) -> Bools:
    return np.diagonal(factor, axis1=1, axis2=2) > 0
