"""The variance that residuals cannot show, borrowed from groups that show theirs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from ..._utils.arrays import (
    Bools,
    Floats,
    Ints,
    cache_sized,
    ratio,
    rows_are_cheaper,
    runs,
    totals,
    trace_of_square,
)
from ...estimators.cells import Cells
from ...estimators.task import Model
from ...transform.controls import LEAD
from ...transform.cross_sections import Outcome, outcome_weights
from ..combination import Combination, PartialSums, partial_sums
from .clusters import GroupSums
from .mixed_doses import MixedDoses
from .variance_model import RelativeVariances

# How much of each group's error its residual shows.
#
# A regression fits away part of every error: all of it for a lone treated unit, a third
# of it with three, and nearly all for a county that carries its cohort's weight. If the
# errors have variances v, group j's expected squared residual is
#
#     q_j = sum over l of M[j, l]^2 v_l
#
# where M is the cell's residual maker. The share 1 - q_j / v_j of its variance is
# hidden. Literal twin: `tests.literal_adaptive.expected_squares`.


# Below this hidden share a group's own residual is scaled up instead, as under hc2.
# That has about the same expectation, and keeps the borrowed term to a few groups.
LEAST_BORROWED = 0.03
_MOST_DENSE = 40_000  # groups times regions, below which a sparse matrix is the slower


class Visibility:
    """Arrays are samples by groups, and 0 outside the sample."""

    def __init__(self, cells: Cells, model: Model) -> None:
        self.cells, self._sums = cells, GroupSums.of(cells, model.panel)
        self._mixed = MixedDoses.of(cells, self._sums, model.panel)
        self.groups = self._sums.groups
        self.weights = (self._mixed or self._sums).weights
        self.treated, self.control = self._sums.treated, self._sums.control
        self.inside = self._sums.inside
        self.model = RelativeVariances.of(cells.rows, self.groups, model)
        self.v = self.model.v

    @cached_property
    def leverage(self) -> Floats:
        """h, the weight of a group's own outcome in its fitted value."""
        if self._by_own_weights:
            sides = self._shares(self.weights, slice(None))
            return sum((m * self._relative_sizes(m) for m in sides), np.zeros(1))
        if self._only_means:
            return np.abs(self.weights)
        if self._by_unit_leverage:
            return self.cells.leverage()
        return self._for_scores[0]

    @cached_property
    def hidden(self) -> Floats:
        """1 - q / v, where that share is worth borrowing; and 0 elsewhere."""
        hidden = np.zeros(self.inside.shape)
        for at in self._batches(self._small):
            if self._by_own_weights:
                q = self._squares_of_means(self.weights[at], at)
            elif self._sums.nested.any():
                q = self._for_scores[1][at]
            else:
                q = self._regression_squares[at]
            share = 1 - q / self.v
            hidden[at] = share * (self.inside[at] & (share > LEAST_BORROWED))
        return hidden

    def _batches(self, numbers: Ints) -> list[Ints]:
        """A few samples or cells at a time, so that the work needs little memory."""
        return [numbers[at] for at in cache_sized(len(numbers), len(self.v))]

    @cached_property
    def _small(self) -> Ints:
        """The samples that may have to borrow: the hidden share is at most 2h."""
        return np.flatnonzero(2 * self.leverage.max(axis=1) > LEAST_BORROWED)

    @property
    def _only_means(self) -> bool:
        design = self.cells.design
        if design.regions is not None or design.positions.dose:
            return False
        return bool(design.kept.sum(axis=1).max() <= 2)

    @property
    def _by_unit_leverage(self) -> bool:
        return self.groups.are_units and not self._sums.nested.any()

    @cached_property
    def _by_own_weights(self) -> bool:
        """An effect by another estimator is close to a difference of two weighted
        means.

        A moderating slope is not: its weights sum to 0 on each side.
        """
        if self.cells.are_regressions:
            return False
        return bool(np.sum(self.weights * self.treated, axis=1).max() > 0.5)

    @cached_property
    def df(self) -> Floats:
        """(samples,): the residual degrees of freedom, counted in groups."""
        by_groups = np.maximum(self.inside.sum(axis=1) - 1 - self._sums.linked_sets, 1)
        return np.minimum(self.cells.design.df, by_groups)

    def standardized(self, cells: Ints) -> tuple[Floats, Bools]:
        """u = e / sqrt(q), cells by groups; and, by sample, the groups that have one.

        The cells are among those that borrow, in increasing order.
        """
        q = self._regression_squares
        visible = self.inside & (q > 1e-6 * self.v)
        u = self._sums.residuals(cells)
        if self._mixed is not None:
            u = self._mixed.residuals(cells, u)
        for at in self._batches(np.arange(len(cells))):
            samples = self.cells.sample[cells[at]]
            scale = self._sums.totals(samples) * np.sqrt(q[samples] * visible[samples])
            u[at] = ratio(u[at], scale)
        return u, visible

    @cached_property
    def _regression_squares(self) -> Floats:
        """q, in the samples that may have to borrow."""
        if self._only_means:
            squares = np.zeros(self.inside.shape)
            for at in self._batches(self._small):
                squares[at] = self._squares_of_means(self._sums.totals(at), at)
            return squares
        if self._by_own_weights or self.groups.are_units or self._sums.nested.any():
            return self._leverage_and_squares(self._small, self._sums.region)[1]
        return self._for_scores[1]

    @cached_property
    def _for_scores(self) -> Floats:
        """h and q as far as they bear on the clusters' scores, in every sample.

        The weights of a region's units sum to 0, so fitting its effect hides nothing
        from the score of a cluster that holds it all. Such regions count as one.
        """
        region, nested = self._sums.region, self._sums.nested
        if region is not None:
            region = np.where(nested[region], len(nested), region)
        return self._leverage_and_squares(np.arange(len(self.inside)), region)

    def _shares(self, weights: Floats, samples: Ints | slice) -> Iterator[Floats]:
        """m, each group's share of its side's mean: treated, then controls."""
        for side in (self.treated, self.control):
            shares = weights * side[samples]
            total = shares.sum(axis=1, keepdims=True)
            yield shares / np.where(total == 0, 1, total)

    def _squares_of_means(self, weights: Floats, samples: Ints) -> Floats:
        """q_j = v_j (1 - 2 m_j r_j) + r_j^2 sum of m_l^2 v_l."""
        squares, sides = np.zeros(weights.shape), (self.treated, self.control)
        for side, shares in zip(sides, self._shares(weights, samples), strict=True):
            r = self._relative_sizes(shares)
            of_the_mean = (shares**2 @ self.v)[:, None] * r**2
            squares += (self.v * (1 - 2 * shares * r) + of_the_mean) * side[samples]
        return np.maximum(squares, 0)

    def _relative_sizes(self, shares: Floats) -> Floats | float:
        """r, a group's fitted value over its side's mean: 1, except for counts."""
        if (size := self.model.count_sizes) is None:
            return 1.0
        return ratio(size, (shares @ size)[:, None])

    def _leverage_and_squares(self, samples: Ints, region: Ints | None) -> Floats:
        """With covariates or regions, q_j = v_j (1 - 2 H[j, j]) + sum of H[j, l]^2 v_l.

        The groups' hat matrix is H[j, l] = B_j'A_l, where A holds each group's sum of
        an orthonormal basis, and B its mean. `region` is by piece.
        """
        result = np.zeros((2, *self.inside.shape))
        for at, by_piece, pieces in self._sums.bases(samples):
            a, dummies = self._sums.merged(by_piece), pieces
            if self._mixed is not None:
                a, dummies = self._mixed.bases(at, a, pieces)
            weight = self._sums.totals(at)
            common, local = self._common_and_local(at, weight, pieces)
            gram = (a * common[:, None]) @ a.swapaxes(1, 2)
            if local is not None:
                gram += (by_piece * local[:, None]) @ by_piece.swapaxes(1, 2)
            b = ratio(a, weight[:, None])
            leverage, of_the_fit = np.sum(a * b, axis=1), np.sum((gram @ b) * b, axis=1)
            for row in np.flatnonzero(weight.any(axis=1) & (region is not None)):
                regions = _RegionColumns(
                    self._sums.group, region, pieces[row], dummies[row], len(self.v)
                )
                more = regions.of_groups(a[row], common[row])
                if local is not None:
                    more += regions.of_pieces(a[row], by_piece[row], local[row])
                leverage[row] += ratio(regions.squares, weight[row])
                of_the_fit[row] += ratio(more, weight[row] ** 2)
            squares = np.maximum(self.v * (1 - 2 * leverage) + of_the_fit, 0)
            result[:, at] = leverage, squares * self.inside[at]
        return result

    def _common_and_local(
        self, samples: Ints, weight: Floats, pieces: Floats
    ) -> tuple[Floats, Floats | None]:
        """The variances of each group's common error, and of each piece's own.

        Together they give the group's mean the variance v. With r the correlation
        between pieces and m their shares, the two are as r to (1 - r) sum of m^2. A
        region's effect hides much more of a common error than of the pieces' own.
        """
        v = np.broadcast_to(self.v, weight.shape)
        if not self._sums.groups_span_regions:
            return v, None
        r, group = self.model.correlation, self._sums.group
        own = (1 - r) * ratio(self._sums.merged(pieces**2), weight**2)
        local = ratio(own, r + own) * v
        if self._mixed is not None:
            local = local * ~self._mixed.tilted[samples]
        return v - local, ratio((local * weight)[:, group], pieces)


class _RegionColumns:
    """The regions' columns of A in one sample, and what they add to its sums."""

    def __init__(
        self, group: Ints, region: Any, weight: Floats, dummy: Floats, n_groups: int
    ) -> None:
        """All are by piece; `dummy` holds their sums of the constant."""
        self._used = used = np.flatnonzero(weight)
        self._region = region = region[used]
        self._sums = dummy[used] / np.sqrt(np.bincount(region, weight[used])[region])
        self._shape = shape = (n_groups, int(region.max()) + 1)
        self._columns: Any
        if shape[0] * shape[1] <= _MOST_DENSE:
            at = group[used] * shape[1] + region
            self._columns = np.bincount(at, self._sums, math.prod(shape)).reshape(shape)
        else:
            entries = self._sums, (group[used], region)
            self._columns = scipy.sparse.csr_array(entries, shape=shape)

    @property
    def squares(self) -> Floats:
        """To A_j'A_j."""
        return self._columns**2 @ np.ones(self._shape[1])

    def of_groups(self, a: Floats, v: Floats) -> Floats:
        """To the sum of (A_j'A_l)^2 v_l. The other columns are `a`."""
        columns = self._columns
        if rows_are_cheaper(columns):
            squares = (columns @ columns.T) ** 2 @ v
        else:
            between = (columns.T * v) @ columns
            squares = ((columns @ between) * columns) @ np.ones(self._shape[1])
        return squares + self._with_the_rest(a, columns.T @ (a * v).T)

    def of_pieces(self, a: Floats, by_piece: Floats, v: Floats) -> Floats:
        """The same, where l runs over the pieces, each of which is in one region."""
        scaled = self._sums * v[self._used]
        rows = np.vstack([self._sums, by_piece[:, self._used]])
        sums = totals(rows * scaled, self._region).T
        return self._columns**2 @ sums[:, 0] + self._with_the_rest(a, sums[:, 1:])

    def _with_the_rest(self, a: Floats, products: Floats) -> Floats:
        return 2 * np.sum((self._columns @ products) * a.T, axis=1)


# The variance that residuals cannot show, borrowed from the groups whose residuals
# can.
#
#     S[c, d] = the mean of u_cj u_dj over the groups visible in both cells
#     F[c, j] = W_cj sqrt(v_j - q_cj)
#     V       = S * (F F')        (elementwise)
#
# It is the classical covariance, with standardized residuals u and with F for the
# weights. Cells that share a sample share F, so their residuals are combined before any
# product is taken. Literal twin: `tests.literal_adaptive.covariance`.


_TERMS_AT_ONCE = 128
_MOST_TERMS = 1_000  # beyond which a joint test keeps the cautious nu_0


class Borrowed:
    def __init__(self, visibility: Visibility, unseen: Bools) -> None:
        """`unseen`, samples by groups, marks those whose hidden part is to be
        borrowed.
        """
        self.visibility = visibility
        self.groups = np.flatnonzero(unseen.any(axis=0))
        hidden = (
            visibility.hidden[:, self.groups] * unseen[:, self.groups]
        ) * visibility.v[self.groups]
        f, cells = (
            visibility.weights[:, self.groups] * np.sqrt(hidden),
            visibility.cells,
        )
        self.cells = np.flatnonzero(cells.estimated & f.any(axis=1)[cells.sample])
        self._u, self._visible = visibility.standardized(self.cells)
        if cells.noise_growth is not None:
            self._u *= cells.noise_growth[self.cells, None]
        # F has a row for each sample, and then another for each sample's leads.
        is_lead = cells.estimated & (cells.keys["kind"] == LEAD)
        self.f, self.f_row = f, cells.sample + len(f) * is_lead
        if is_lead.any():
            factor = visibility.model.for_leads()[self.groups]
            self.f = np.vstack([f, f * np.sqrt(factor)])

    @property
    def scale(self) -> Floats:
        """The diagonal of S, for `self.cells`."""
        visible = self._visible.sum(axis=1)[self.visibility.cells.sample[self.cells]]
        return ratio(np.einsum("cj,cj->c", self._u, self._u), visible)

    def variances(self, combination: Combination) -> Floats:
        terms, variance = self._terms(combination), np.zeros(len(combination))
        for left, right, block in self._blocks(terms, same_row=True):
            block *= left[:, None] == right
            variance += np.bincount(left, block.sum(axis=1), len(variance))
        return variance

    def covariance(self, combination: Combination) -> Floats:
        terms, rows = self._terms(combination), np.arange(len(combination))[:, None]
        covariance = np.zeros((len(rows), len(rows)))
        for left, right, block in self._blocks(terms, same_row=False):
            covariance += (rows == left) @ block @ (rows == right).T
        return covariance

    def df_multiple(self, combination: Combination, covariance: Floats) -> float:
        """How many times nu_0 degrees of freedom this term has in a joint test.

        It is 1 for one cohort, and more for several, whose cells use other periods. As
        under `vce=ols`, with C = F F' and G = L' V^-1 L, and A this term over V, it is

            (tr(A^2) + tr(A)^2) / (tr[(C (G * S))^2] + tr[((C * G) S)^2])
        """
        terms = self._terms(combination)
        if not 0 < len(terms.row) <= _MOST_TERMS or np.ptp(terms.sample) == 0:
            return 1.0
        f, everything = self.f[terms.sample], slice(None)
        c, s = f @ f.T, self._s(terms, everything, everything)
        inverse = np.linalg.inv(covariance)
        g, into_rows = inverse[np.ix_(terms.row, terms.row)], np.eye(len(inverse))
        a = into_rows[terms.row].T @ (s * c) @ into_rows[terms.row] @ inverse
        spread = trace_of_square(c, g * s) + trace_of_square(c * g, s)
        if not spread > 0:
            return 1.0
        return max(float(np.sum(a * a.T) + np.trace(a) ** 2) / spread, 1.0)

    def _terms(self, combination: Combination) -> PartialSums:
        return partial_sums(combination, self.f_row, self._u, self.cells)

    def _s(self, terms: PartialSums, left: slice, right: Ints | slice) -> Floats:
        """S, between these terms."""
        sample = terms.sample % len(self._visible)
        one, other = self._visible[sample[left]], self._visible[sample[right]]
        shared = one.astype(np.float32) @ other.T.astype(np.float32)  # counts exactly
        products = terms.residuals[left] @ terms.residuals[right].T
        return ratio(products, shared.astype(float))

    def _blocks(
        self, terms: PartialSums, same_row: bool
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """S * (F F') for a few terms at a time, with the rows of L on each side."""
        f = self.f[terms.sample]
        for start in range(0, len(terms.row), _TERMS_AT_ONCE):
            at, reach = slice(start, start + _TERMS_AT_ONCE), slice(0, None)
            if same_row:
                rows = terms.row[at]
                reach = slice(*np.searchsorted(terms.row, [rows[0], rows[-1] + 1]))
            products = f[at] @ f[reach].T
            tied = np.flatnonzero(products.any(axis=0))
            others = reach.start + tied
            s = self._s(terms, at, others)
            yield terms.row[at], terms.row[others], s * products[:, tied]


# The further variance of a hidden group that is seen in fewer periods than the others.
#
# A complete unit's transformed outcome in cell c is a_c'y. A group with gaps has other
# weights a_cj. If errors are independent over time with variance s^2, a least-squares
# fit to fewer periods is the complete fit plus noise that is uncorrelated with it, so
#
#     V[c, d] gains  s_c s_d F_cj F_dj (a_cj - a_c)'(a_dj - a_d)
#     s_c^2 = S[c, c] / a_c'a_c
#
# Scaling each cell's variance would not do: the noise of a short baseline is common to
# all of a cohort's cells, and does not average out.


def short_windows(
    borrowed: Borrowed, model: Model, outcome: Outcome, leads: bool
) -> Iterator[tuple[Ints, Floats]]:
    """For each cohort, some of its cells and what to add to their covariance."""
    cells, groups = borrowed.visibility.cells, borrowed.visibility.groups
    panel, scale = model.panel, borrowed.scale
    incomplete = np.any(cells.rows.observed != panel.complete, axis=0, keepdims=True)
    has_gaps = groups.holding(incomplete)[0, borrowed.groups]
    always = panel.complete
    wanted = leads | (cells.keys["kind"][borrowed.cells] != LEAD)
    for run in runs(cells.keys["cohort"][borrowed.cells]) if len(wanted) else ():
        at = run.start + np.flatnonzero(wanted[run])
        own = borrowed.cells[at]
        f = borrowed.f[borrowed.f_row[own]]
        short = has_gaps & f.any(axis=0)
        if not short.any():
            continue
        position = np.full(groups.number, -1)
        position[borrowed.groups[short]] = np.arange(short.sum())
        units = np.flatnonzero(position[groups.code] >= 0)
        samples, code = cells.sample[own], position[groups.code[units]]
        inside = cells.treated[samples] | cells.control[samples]
        weights = inside.take(units, axis=1) * groups.unit_weight[units]
        observed = cells.rows.observed.take(units, axis=1)
        weigh = partial(outcome_weights, outcome, cells.keys[own], panel, model.spec)
        sums = weigh(observed, weights[None], code, short.sum())[0]
        complete = weigh(always, np.ones((1, len(own), 1)), np.zeros(1, int), 1)[0]
        gaps = ratio(sums, totals(weights, code)[:, :, None]) - complete
        spread = np.sqrt(ratio(scale[at], np.sum(complete**2, axis=(1, 2))))
        noise = (gaps * (spread[:, None] * f[:, short])[:, :, None]).reshape(
            len(own), -1
        )
        yield own, noise @ noise.T
