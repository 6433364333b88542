"""Least squares from cross-products, for many cells at once."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from .._utils.arrays import Bools, Floats, Ints, by_code, cache_sized, each_row, ratio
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


def linear_in(z: Floats, coefficients: Floats) -> Floats:
    """(sets, p) times (p, units). A matrix product is slow where p is 1."""
    return coefficients * z if len(z) == 1 else coefficients @ z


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
# the q columns other than R are linear in the p entries of z = (1, X, Z), so the
# regression needs only each arm's cross-products of z. R is absorbed: every column is
# taken net of its mean in the region (Frisch and Waugh), which leaves nothing of the
# constant. Under dose(x), D is the dose, which z holds after X, and there are no
# interactions. Literal twins: `tests.literal.cells` and `tests.literal_baseline.cells`.


EFFECT = -1  # the coefficient on D; 0, 1, ... stand for those on D times a covariate


@dataclass(frozen=True)
class Positions:
    """Where each term lies among the q columns of the regression."""

    covariates: slice
    interactions: slice
    treatment: int
    recent: slice
    dose: int = 0  # its place in z, if there is one

    @classmethod
    def of(cls, counts: RegressorCounts) -> Positions:
        interactions = 1 + counts.covariates
        treatment = interactions + (0 if counts.dose_scale else counts.covariates)
        return cls(
            covariates=slice(1, interactions),
            interactions=slice(interactions, treatment),
            treatment=treatment,
            recent=slice(treatment + 1, treatment + 1 + counts.recent),
            dose=interactions if counts.dose_scale else 0,
        )

    @property
    def of_z(self) -> Ints:
        """The column that each entry of z is, in both arms; a dose, in the treated."""
        q = range(self.recent.stop)
        if self.dose:
            return np.array(q)
        return np.array([0, *q[self.covariates], *q[self.recent]])


@dataclass(frozen=True)
class Regions:
    """What absorbing the regions takes out of each sample."""

    code: Ints  # (rows,)
    total: Floats  # (samples, regions): the weight
    # (samples, regions, 2, p): each arm's weighted sum of z, over `total`
    means: Floats

    @classmethod
    def joined(cls, parts: list[Regions]) -> Regions:
        total = np.concatenate([part.total for part in parts])
        return cls(parts[0].code, total, np.concatenate([part.means for part in parts]))

    def __getitem__(self, samples: Ints) -> Regions:
        return Regions(self.code, self.total[samples], self.means[samples])

    @property
    def number(self) -> Ints:
        """(samples,): the regions that each one has."""
        return np.count_nonzero(self.total, axis=1)

    def sums_of(self, samples: Ints, by_region: Floats) -> Floats:
        """Each arm's sum of z times a value for each region: (samples, 2, p)."""
        weighted = by_region * self.total[samples]
        return np.einsum("sr,srap->sap", weighted, self.means[samples])

    def mean_of(
        self, samples: Ints, coefficients: Floats, region: Ints | None = None
    ) -> Floats:
        """Each region's mean of z'b, or that of the listed ones: (samples, k, regions).

        `coefficients` is b, (samples, 2, p, k).
        """
        if region is not None and len(region) >= self.total.shape[1]:
            return self.mean_of(samples, coefficients).take(region, axis=2)
        means = self.means[samples if region is None else np.ix_(samples, region)]
        shape = (len(samples), -1, 2 * self.means.shape[3])
        return coefficients.transpose(0, 3, 1, 2).reshape(shape) @ (
            means.reshape(shape).swapaxes(1, 2)
        )


@dataclass(frozen=True)
class Design:
    """The regressors of many samples. An axis of length 2 is (treated, control)."""

    positions: Positions
    # (samples, 2, p, q): z' basis is a unit's row of an orthonormal basis of the
    # regressors. Under regions this and the next are net of their means: see `at`.
    basis: Floats
    # (samples, 2, p): z' loading is a unit's weight w in the estimate w'y
    loading: Floats
    kept: Bools  # (samples, q): which columns entered
    interacted: Bools  # (samples,)
    identified: Bools  # (samples,): the coefficient that `loading` is for
    n: Floats  # (samples, 2) units
    gram: Floats  # (samples, 2, p, p): the cross-products of z
    regions: Regions | None = None

    @classmethod
    def joined(cls, parts: list[Design]) -> Design:
        if len(parts) == 1:
            return parts[0]
        arrays: list[Any] = [
            np.concatenate([getattr(part, field.name) for part in parts])
            for field in fields(cls)[1:-1]
        ]
        regions = [part.regions for part in parts if part.regions]
        joined = cls(parts[0].positions, *arrays)
        return replace(joined, regions=Regions.joined(regions)) if regions else joined

    def __getitem__(self, samples: Ints) -> Design:
        names = (field.name for field in fields(self)[1:])
        given = {name: getattr(self, name) for name in names}
        return replace(
            self, **{key: by[samples] for key, by in given.items() if by is not None}
        )

    def at(
        self, samples: Ints, coefficients: Floats, z: Floats, treated: Bools, rows: Any
    ) -> Floats:
        """z'b in each row's own arm, net of its region's mean: (samples, k, rows).

        `coefficients` is (samples, 2, p, k), and `z` is (samples, p, rows), 0 outside
        the sample. The result is linear in z, so z may be a sum over several rows of
        one arm and region, of which `rows` names any.
        """
        by_arm: Floats = coefficients.transpose(1, 0, 3, 2) @ z
        values = np.where(treated[..., None, :], by_arm[0], by_arm[1])
        if self.regions is not None:
            region = self.regions.code[rows]
            values -= self.regions.mean_of(samples, coefficients, region) * z[:, :1]
        return values

    @cached_property
    def df(self) -> Floats:
        absorbed = 0 if self.regions is None else self.regions.number
        return self.n.sum(axis=1) - self.kept.sum(axis=1) - absorbed

    @property
    def treated_sums(self) -> Floats:
        """Of z, so that the first is the treated units' total weight."""
        return self.gram[:, 0, 0]

    @cached_property
    def squared_weights(self) -> Floats:
        """w'w."""
        return self._squares(self.loading[..., None]).sum(axis=1)

    @property
    def arm_leverage(self) -> Floats:
        """(samples, 2): the degrees of freedom that the fit takes from each arm."""
        shares = 0 if self.regions is None else self.regions.means[..., 0].sum(axis=1)
        return self._squares(self.basis) + shares

    def _squares(self, coefficients: Floats) -> Floats:
        """The sum of the squares of `at`, by sample and arm."""
        squares = np.sum((self.gram @ coefficients) * coefficients, axis=(2, 3))
        if self.regions is None:
            return squares
        mean = self.regions.mean_of(np.arange(len(squares)), coefficients)
        sums = (self.regions.means * self.regions.total[..., None, None]).swapaxes(1, 2)
        by_arm = mean.swapaxes(1, 2)[:, None]  # (samples, 1, regions, k)
        changes = by_arm * (by_arm * sums[..., :1] - 2 * sums @ coefficients)
        return squares + changes.sum(axis=(2, 3))

    @cached_property
    def has_units(self) -> Bools:
        """A treated unit, a control or another dose, and three units in all."""
        compared = self.has_controls | self.doses_differ
        return (self.n[:, 0] >= 1) & compared & (self.n.sum(axis=1) >= 3)

    @property
    def has_controls(self) -> Bools:
        return self.n[:, 1] >= 1

    @property
    def doses_differ(self) -> Bools:
        """Among each sample's treated units."""
        gram, dose = self.gram[:, 0], self.positions.dose
        product = gram[:, 0, 0] * gram[:, dose, dose]
        return product - gram[:, 0, dose] ** 2 > _COLLINEAR * product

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
    regions: Regions | None = None,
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
    spare = n.sum(axis=1)
    if regions is not None:
        means = regions.mean_of(np.arange(len(n)), to_columns)
        full -= (means * regions.total[:, None]) @ means.swapaxes(1, 2)
        spare = spare - regions.number
    interacted = _has_room_to_interact(full, scale, n, spare, at)
    allowed = np.ones(scale.shape, dtype=bool)
    allowed[:, at.interactions] = interacted[:, None]
    factor = orthonormalizer(full, scale, allowed)
    if counts.recent:
        _ration_recent(factor, spare, learned, at)
    basis, kept = to_columns @ factor[:, None], _kept(factor)
    position = at.treatment if target == EFFECT else at.interactions.start + target
    loading = np.einsum("sapq,sq->sap", basis, factor[:, position])
    identified = kept[:, at.treatment] & kept[:, position]
    # A dropped column that is aliased with this one would change what its slope means.
    if target != EFFECT:
        aliases = (factor[:, None, position] @ factor.swapaxes(1, 2) @ full)[:, 0]
        aliased = (np.abs(aliases) > 1e-6) & ~kept
        identified &= ~aliased[:, : at.recent.start].any(axis=1)
    return Design(at, basis, loading, kept, interacted, identified, n, gram, regions)


def _columns(
    gram: Floats, counts: RegressorCounts, at: Positions
) -> tuple[Floats, Floats]:
    """A, shaped (samples, 2, p, q), and each column's size before centring."""
    samples, _, p, _ = gram.shape
    x = slice(1, 1 + counts.covariates)
    main = at.of_z
    to_columns = np.zeros((samples, 2, p, at.recent.stop))
    to_columns[:, :, np.arange(p), main] = 1
    scale, by_arm = np.empty((samples, at.recent.stop)), column_scale(gram)
    scale[:, main] = by_arm.sum(axis=1)
    if at.dose:  # in the user's units; a unit that is not yet treated has none
        to_columns[:, :, at.dose, at.treatment] = counts.dose_scale, 0
        scale[:, at.treatment] = gram[:, 0, at.dose, at.dose] * counts.dose_scale**2
        return to_columns, scale
    treated_mean = ratio(gram[:, 0, 0, x], gram[:, 0, :1, 0])
    to_columns[:, 0, x, at.interactions] = np.eye(counts.covariates)
    to_columns[:, 0, 0, at.interactions] = -treated_mean
    to_columns[:, 0, 0, at.treatment] = 1
    scale[:, at.interactions] = by_arm[:, 0, x]
    scale[:, at.treatment] = by_arm[:, 0, 0]
    return to_columns, scale


def _has_room_to_interact(
    full: Floats, scale: Floats, n: Floats, spare: Floats, at: Positions
) -> Bools:
    """The interactions need more than K + 1 units in each arm; otherwise (3.18).

    They must also leave a residual degree of freedom, which only regions can prevent.
    `spare` is the number of units less that of the regions.
    """
    if at.interactions.start == at.interactions.stop:
        return np.ones(len(n), dtype=bool)
    main = slice(at.interactions.start)
    kept = _kept(orthonormalizer(full[:, main, main], scale[:, main]))
    own_terms = 1 + kept[:, at.covariates].sum(axis=1)
    columns = kept.sum(axis=1) + own_terms
    return (n.min(axis=1) > own_terms) & (spare > columns)


def _ration_recent(
    factor: Floats, spare: Floats, learned: Bools, at: Positions
) -> None:
    """Drop the recent residuals beyond those that each sample can afford.

    They come last, and the factor is triangular, so the other columns do not change.
    """
    kept = _kept(factor)
    df_without = spare - kept[:, : at.recent.start].sum(axis=1)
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
    residuals, regions = sections.y, None
    if regressors.region is not None:
        regions, y_means = _absorb(sections, z, regressors.region)
    fitted = design(gram, n, regressors.counts, sections.learning, target, regions)
    moments, slopes = np.empty((2, len(sample), 2, len(z)))
    for cells in cache_sized(len(sample), z.shape[1]):
        basis = fitted.basis[sample[cells]]
        y, member = residuals[cells], sections.member[sample[cells]].astype(float)
        y *= member
        for side, arm in enumerate(sections.arms):
            moments[cells, side] = y[:, arm] @ z[:, arm].T
        if regions is not None:  # as if y were net of its mean in the region
            moments[cells] -= regions.sums_of(sample[cells], y_means[cells])
        on_basis = np.einsum("capk,cap->ck", basis, moments[cells])
        slopes[cells] = np.einsum("capk,ck->cap", basis, on_basis)
        for side, arm in enumerate(sections.arms):
            member[:, arm] *= linear_in(z[:, arm], slopes[cells, side])
        y -= member
    if regions is not None:  # the slopes apply to z less its mean in the region
        means = regions.mean_of(sample, slopes[..., None])[:, 0] - y_means
        _add_by_region(sections, means, z[0], sections.columns(regions.code))
    estimate = np.einsum("cap,cap->c", fitted.loading[sample], moments)
    return CellRegressions(fitted, estimate, residuals, slopes)


def _absorb(sections: CrossSections, z: Floats, region: Ints) -> tuple[Regions, Floats]:
    """Each region's means of z by sample, and of the outcome by cell."""
    code, number = region[sections.rows], int(region.max()) + 1
    is_control = np.arange(len(code)) >= sections.n_own
    by_arm = by_code(z * z[0], 2 * code + is_control, 2 * number)
    sums = each_row(by_arm, sections.member).reshape(-1, number, 2, len(z))
    total = sums[..., 0].sum(axis=2)
    y = sections.y
    y *= sections.member[sections.sample]
    means = ratio(each_row(by_code(z[:1], code, number), y), total[sections.sample])
    return Regions(region, total, ratio(sums, total[..., None, None])), means


def _add_by_region(
    sections: CrossSections, amounts: Floats, root: Floats, code: Ints
) -> None:
    """Add `amounts`, cells by regions, to the outcomes of each cell's members."""
    for cells in cache_sized(len(amounts), len(code)):
        added = amounts[cells].take(code, axis=1) * root
        added *= sections.member[sections.sample[cells]]
        sections.y[cells] += added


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
