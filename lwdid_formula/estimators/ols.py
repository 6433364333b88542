"""Least squares from cross-products, for many cells at once."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import scipy

from .._utils.arrays import Bools, Floats, Ints, cache_sized, ratio
from ..transform.cross_sections import CrossSections
from ..transform.regressors import DF_PER_SLOPE, RegressorCounts, Regressors
from ..transform.rows import Rows

# Least squares from cross-products, for many samples, without collinear columns.


# A column is collinear when the earlier ones explain all but this share of its sum of
# squares.
_COLLINEAR = 1e-10


def cross_products(weights: Floats, z: Floats) -> Floats:
    """Z'WZ for each row of weights: (samples, p, p). `z` is (p, units)."""
    if len(weights) < len(z):
        return np.array([(z * row) @ z.T for row in weights])
    return np.array([weights @ (z * column).T for column in z]).swapaxes(0, 1)


def orthonormalizer(
    gram: Floats, scale: Floats, allowed: Bools | None = None
) -> Floats:
    """Upper-triangular T such that X T has orthonormal columns, or zeros where dropped.

    Cholesky's elimination turns [X'X, I] into [R, T'], where R'R = X'X and T is the
    inverse of R. Then T T' is a generalized inverse of X'X.

    `gram` is (samples, q, q). `scale`, each column's size before any centring, and
    `allowed` are (samples, q).
    """
    samples, q = scale.shape
    floor = _COLLINEAR * scale
    if allowed is not None:
        floor[~allowed] = np.inf
    both = np.empty((samples, q, 2 * q))
    both[:, :, :q], both[:, :, q:] = gram, np.eye(q)
    for j in range(q):
        active = both[:, j:, j : q + j + 1]  # the rest is finished, or still 0
        row, pivot = active[:, :1], active[:, 0, 0]
        row /= np.sqrt(np.where(pivot > floor[:, j], pivot, np.inf))[:, None, None]
        active[:, 1:] -= row[:, 0, 1 : q - j, None] * row
    return both[:, :, q:].swapaxes(1, 2)


def column_scale(gram: Floats) -> Floats:
    """Sums of squares of a constant and standardized covariates, kept above 0."""
    return gram.diagonal(axis1=-2, axis2=-1) + 1e-4 * gram[..., :1, 0]


def single_orthonormalizer(gram: Floats) -> Floats:
    """`orthonormalizer` for one sample; LAPACK does the common case of full rank."""
    scale = column_scale(gram)
    root, failed = scipy.linalg.lapack.dpotrf(gram)
    if failed or (root.diagonal() ** 2 <= _COLLINEAR * scale).any():
        return orthonormalizer(gram[None], scale[None])[0]
    return scipy.linalg.lapack.dtrtri(root)[0]


def solve(matrix: Floats, right: Floats) -> Floats:
    """`np.linalg.solve`, whose checks would cost more than a small system does."""
    *_, solution, singular = scipy.linalg.lapack.dgesv(matrix, right)
    if singular:
        raise np.linalg.LinAlgError("Singular matrix")
    return solution


# Regression adjustment, for many cells at once.
#
# Each cell is the OLS regression (2.21), with any shared regressors added:
#
#     Y on 1, R, X, D(X - mean of X among the treated), D, Z
#
# R holds the region dummies and Z the learned baseline's recent residuals. A column
# that is collinear with those before it is dropped. In either arm (treated or control)
# these q columns are linear in the p entries of z = (1, X, R, Z), so the regression
# needs only each arm's cross-products of z. Literal twins: `tests.literal.cells` and
# `tests.literal_baseline.cells`.


EFFECT = -1  # the coefficient on D; 0, 1, ... stand for those on D times a covariate


@dataclass(frozen=True)
class Positions:
    """Where each term lies among the q columns of the regression."""

    regions: slice
    covariates: slice
    interactions: slice
    treatment: int
    recent: slice

    @classmethod
    def of(cls, counts: RegressorCounts) -> Positions:
        covariates = 1 + counts.regions
        interactions = covariates + counts.covariates
        treatment = interactions + counts.covariates
        return cls(
            regions=slice(1, covariates),
            covariates=slice(covariates, interactions),
            interactions=slice(interactions, treatment),
            treatment=treatment,
            recent=slice(treatment + 1, treatment + 1 + counts.recent),
        )

    @property
    def of_z(self) -> Ints:
        """The column that each entry of z is, in both arms."""
        q = range(self.recent.stop)
        return np.array([0, *q[self.covariates], *q[self.regions], *q[self.recent]])


@dataclass(frozen=True)
class Design:
    """The regressors of many samples. An axis of length 2 is (treated, control)."""

    positions: Positions
    # (samples, 2, p, q): z' basis is a unit's row of an orthonormal basis of the
    # regressors
    basis: Floats
    # (samples, 2, p): z' loading is a unit's weight w in the estimate w'y
    loading: Floats
    kept: Bools  # (samples, q): which columns entered
    interacted: Bools  # (samples,)
    identified: Bools  # (samples,): the coefficient that `loading` is for
    n: Floats  # (samples, 2) units
    gram: Floats  # (samples, 2, p, p): the cross-products of z

    @classmethod
    def joined(cls, parts: list[Design]) -> Design:
        arrays = (
            np.concatenate([getattr(part, field.name) for part in parts])
            for field in fields(cls)[1:]
        )
        return cls(parts[0].positions, *arrays)

    def __getitem__(self, samples: Ints) -> Design:
        arrays = (getattr(self, field.name)[samples] for field in fields(self)[1:])
        return Design(self.positions, *arrays)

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

    @cached_property
    def has_units(self) -> Bools:
        """A treated unit, a control, and three units in all."""
        return (self.n.min(axis=1) >= 1) & (self.n.sum(axis=1) >= 3)

    @cached_property
    def usable(self) -> Bools:
        """The coefficient is identified, with a degree of freedom to spare."""
        return self.identified & (self.df >= 1) & self.has_units


@dataclass(frozen=True)
class CellRegressions:
    design: Design
    estimate: Floats  # (cells,)
    residuals: Floats  # (cells, columns)
    slopes: Floats  # (cells, 2, p): z' slopes is a unit's fitted value in that arm


def design(
    gram: Floats,
    n: Floats,
    counts: RegressorCounts,
    learned: Bools,
    target: int = EFFECT,
) -> Design:
    """Factor each sample's regression.

    With A mapping z to the regressors and T the inverse of a Cholesky factor,

        X'X = sum over arms of A'(z z')A      Q = X T      w = X T T' (unit vector of D)

    `gram` is (samples, 2, p, p) and `n` (samples, 2). `learned` marks the samples that
    take the recent residuals.
    """
    at = Positions.of(counts)
    to_columns, scale = _columns(gram, counts, at)
    full = (to_columns.swapaxes(2, 3) @ gram @ to_columns).sum(axis=1)
    interacted = _has_room_to_interact(full, scale, n, at)
    allowed = np.ones(scale.shape, dtype=bool)
    allowed[:, at.interactions] = interacted[:, None]
    factor = orthonormalizer(full, scale, allowed)
    if counts.recent:
        _ration_recent(factor, n, learned, at)
    basis, kept = to_columns @ factor[:, None], _kept(factor)
    position = at.treatment if target == EFFECT else at.interactions.start + target
    loading = np.einsum("sapq,sq->sap", basis, factor[:, position])
    identified = kept[:, at.treatment] & kept[:, position]
    # A dropped column that is aliased with this one would change what its slope means.
    if target != EFFECT:
        aliases = (factor[:, None, position] @ factor.swapaxes(1, 2) @ full)[:, 0]
        aliased = (np.abs(aliases) > 1e-6) & ~kept
        identified &= ~aliased[:, : at.recent.start].any(axis=1)
    return Design(at, basis, loading, kept, interacted, identified, n, gram)


def _columns(
    gram: Floats, counts: RegressorCounts, at: Positions
) -> tuple[Floats, Floats]:
    """A, shaped (samples, 2, p, q), and each column's size before centring."""
    samples, _, p, _ = gram.shape
    x = slice(1, 1 + counts.covariates)
    main = at.of_z
    to_columns = np.zeros((samples, 2, p, at.recent.stop))
    to_columns[:, :, np.arange(p), main] = 1
    treated_mean = ratio(gram[:, 0, 0, x], gram[:, 0, :1, 0])
    to_columns[:, 0, x, at.interactions] = np.eye(counts.covariates)
    to_columns[:, 0, 0, at.interactions] = -treated_mean
    to_columns[:, 0, 0, at.treatment] = 1
    scale, by_arm = np.empty((samples, at.recent.stop)), column_scale(gram)
    scale[:, main] = by_arm.sum(axis=1)
    scale[:, at.interactions] = by_arm[:, 0, x]
    scale[:, at.treatment] = by_arm[:, 0, 0]
    return to_columns, scale


def _has_room_to_interact(
    full: Floats, scale: Floats, n: Floats, at: Positions
) -> Bools:
    """The interactions need more than K + 1 units in each arm; otherwise (3.18).

    They must also leave a residual degree of freedom, which only regions can prevent.
    """
    if at.interactions.start == at.interactions.stop:
        return np.ones(len(n), dtype=bool)
    main = slice(at.interactions.start)
    kept = _kept(orthonormalizer(full[:, main, main], scale[:, main]))
    own_terms = 1 + kept[:, at.covariates].sum(axis=1)
    columns = kept.sum(axis=1) + own_terms
    return (n.min(axis=1) > own_terms) & (n.sum(axis=1) > columns)


def _ration_recent(factor: Floats, n: Floats, learned: Bools, at: Positions) -> None:
    """Drop the recent residuals beyond those that each sample can afford.

    They come last, and the factor is triangular, so the other columns do not change.
    """
    kept = _kept(factor)
    df_without = n.sum(axis=1) - kept[:, : at.recent.start].sum(axis=1)
    most = np.where(learned, df_without // DF_PER_SLOPE, 0)
    affordable = np.cumsum(kept[:, at.recent], axis=1) <= most[:, None]
    factor[:, :, at.recent] *= affordable[:, None]


def regress(
    sections: CrossSections, rows: Rows, regressors: Regressors, target: int = EFFECT
) -> CellRegressions:
    """Fit a cohort's cells. The residuals overwrite `sections.y`.

    With m = z y summed over an arm and B that arm's `basis`,

        estimate = sum over arms of loading'm      slopes = B (sum over arms of B'm)
    """
    z, sample = sections.columns(regressors.z), sections.sample
    gram, n = _arm_moments(sections, z, sections.columns(rows.count))
    fitted = design(gram, n, regressors.counts, sections.learning, target)
    residuals = sections.y
    moments, slopes = np.empty((2, len(sample), 2, len(z)))
    for cells in cache_sized(len(sample), z.shape[1]):
        basis = fitted.basis[sample[cells]]
        y, member = residuals[cells], sections.member[sample[cells]].astype(float)
        y *= member
        for side, arm in enumerate(sections.arms):
            moments[cells, side] = y[:, arm] @ z[:, arm].T
        on_basis = np.einsum("capk,cap->ck", basis, moments[cells])
        slopes[cells] = np.einsum("capk,ck->cap", basis, on_basis)
        for side, arm in enumerate(sections.arms):
            member[:, arm] *= np.dot(slopes[cells, side], z[:, arm])
        y -= member
    estimate = np.einsum("cap,cap->c", fitted.loading[sample], moments)
    return CellRegressions(fitted, estimate, residuals, slopes)


def _arm_moments(
    sections: CrossSections, z: Floats, count: Floats
) -> tuple[Floats, Floats]:
    """Each sample's cross-products of z, and its number of units, by arm."""
    n = np.zeros((len(sections.member), 2))
    gram = np.zeros((len(n), 2, len(z), len(z)))
    for side, arm in enumerate(sections.arms):
        arm_z, arm_count, member = z[:, arm], count[arm], sections.member[:, arm]
        for units in cache_sized(len(arm_count), len(n), least=1024):
            inside = member[:, units].astype(float)
            gram[:, side] += cross_products(inside, arm_z[:, units])
            n[:, side] += inside @ arm_count[units]
    return gram, n


def _kept(factor: Floats) -> Bools:
    return factor.diagonal(axis1=1, axis2=2) > 0
