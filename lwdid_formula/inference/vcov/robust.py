"""The textbook robust covariances: HC1 to HC4, clustered, CR2 and Conley's."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from ..._utils.arrays import Floats, Ints, numbered, ratio, runs, trace_of_square
from ...errors import EstimationError
from ..combination import Combination
from .clusters import Clusters, regions_apart
from .sandwich import Sandwich, alike_by_side, times_residuals

# MacKinnon and White's (1985) and Cribari-Neto's (2004) factors on the squared
# residuals.


class HC1(Sandwich):
    """n / (n - k)."""

    def _factors(self) -> Floats | None:
        if not self._cells.are_regressions:  # as in Stata's teffects
            return None
        design = self._cells.design
        return np.sqrt(ratio(design.n.sum(axis=1), design.df))[:, None]


class HC2(Sandwich):
    """1 / (1 - h), where h is the unit's leverage."""

    def _factors(self) -> Floats:
        leverage = self._leverage()
        spare = np.where(leverage < 1 - 1e-9, 1 - leverage, 1.0)
        return spare ** (-self._power(leverage) / 2)

    def _leverage(self) -> Floats:
        cells = self._cells
        if cells.rows.are_moments:
            return alike_by_side(cells, ratio(np.ones(1), cells.design.n))
        return cells.leverage()

    def _power(self, leverage: Floats) -> Floats | float:
        return 1.0


class HC3(HC2):
    """1 / (1 - h)^2."""

    def _power(self, leverage: Floats) -> float:
        return 2.0


class HC4(HC2):
    """1 / (1 - h)^d, where d = min(4, n h / k)."""

    def _power(self, leverage: Floats) -> Floats:
        design = self._cells.design
        n = design.n.sum(axis=1, keepdims=True)
        k = n - design.df[:, None]
        return np.minimum(4, ratio(n * leverage, k))


# Liang and Zeger's (1986) clustered covariance, with Stata's small-sample factor.


class Clustered(Sandwich):
    """G/(G - 1) times (n - 1)/(n - k), and t tests on G - 1 degrees of freedom."""

    _clusters: Clusters

    def _factors(self) -> Floats:
        return np.sqrt(self._sums.cluster_factor)[:, None]

    def _own_df(self, combination: Combination) -> Floats:
        inside = self._sums.inside
        used = np.zeros((len(combination), inside.shape[1]), dtype=bool)
        for row in np.unique(combination.rows):
            samples = np.unique(self._cells.sample[combination.cells_of(row)])
            used[row] = inside[samples].any(axis=0)
        return np.maximum(self._sums.clusters_in(used) - 1.0, 0)


# Bell and McCaffrey's (2002) bias-reduced clustered errors, and their degrees of
# freedom.


_MOST_IN_BLOCKS = 20_000_000  # entries


class CR2(Sandwich):
    """Cluster g's score is w_g' (I - H_gg)^(-1/2) e_g, where H is the hat matrix.

    Literal twin: `tests.literal.bell_mccaffrey`.
    """

    _clusters: Clusters

    def _own_scores(self) -> Floats:
        scores = times_residuals(self._adjusted_weights, self._cells)
        return self._sums.groups.sums(scores)

    @cached_property
    def _adjusted_weights(self) -> Floats:
        plain = self._plain_weights
        return np.array([self._adjusted(sample, w) for sample, w in enumerate(plain)])

    def _adjusted(self, sample: int, weights: Floats) -> Floats:
        """(I - H_gg)^(-1/2) w_g for every cluster, with no matrix of a cluster's size.

        With H_gg = QQ', (I - QQ')^(-1/2) = I + Q f(Q'Q) Q' and f(h) = ((1 - h)^(-1/2) -
        1) / h.
        """
        basis, code = self._cells.basis(sample), self._clusters.code
        q, (place, places) = len(basis), self._region_places
        dummies = np.zeros(len(code))
        if places:
            dummies = self._cells.region_basis(np.array([sample]))[0] * (place >= 0)
        slot = code * places + np.maximum(place, 0)

        def on_basis(values: Floats) -> Floats:
            """Q_g'values: (clusters, q + places)."""
            sums = self._clusters.sums(basis * values).T
            if not places:
                return sums
            by_region = np.bincount(slot, dummies * values, len(sums) * places)
            return np.hstack([sums, by_region.reshape(-1, places)])

        gram = on_basis(dummies)[:, None] * np.eye(q + places)
        for number, column in enumerate(basis):
            gram[:, number] = gram[:, :, number] = on_basis(column)
        leverage, directions = np.linalg.eigh(gram)
        root = np.sqrt(np.maximum(1 - leverage, 1e-9))
        # A pseudo-inverse where h = 1.
        f = np.where(leverage < 1 - 1e-9, 1 / (root * (1 + root)), -1.0)
        projected = np.einsum("gkj,gk->gj", directions, on_basis(weights))
        correction = np.einsum("gkj,gj->kg", directions, f * projected)
        adjusted = weights + np.sum(basis * correction[:q, code], axis=0)
        return adjusted + dummies * correction[q + place, code]

    @cached_property
    def _region_places(self) -> tuple[Ints, int]:
        """The number of each unit's region among those in its cluster, and the most.

        A region that lies within one cluster changes nothing, and gets -1.
        """
        code, regions = self._clusters.code, self._cells.design.regions
        place = np.full(len(code), -1)
        if regions is not None:
            crossing = ~self._sums.nested[regions.code]
            cluster = code[crossing]
            first, pair = numbered(cluster * len(code) + regions.code[crossing])
            place[crossing] = pair - np.searchsorted(cluster[first], cluster)
        places = int(place.max()) + 1
        if self._clusters.number * places**2 > _MOST_IN_BLOCKS:
            raise EstimationError(
                f"vce=cr2 cannot adjust for {places:,} regions that reach out of one "
                f"cluster, with {self._clusters.number:,} clusters: the clusters times "
                f"the square of that number may be at most {_MOST_IN_BLOCKS:,}. Use "
                "vce=adaptive or vce=cluster."
            )
        return place, places

    def _own_df(self, combination: Combination) -> Floats:
        df = np.zeros(len(combination))
        for row in np.unique(combination.rows):
            df[row] = self._row_df(combination, row)
        return df

    def _row_df(self, combination: Combination, row: int) -> float:
        """Satterthwaite's tr(B)^2 / tr(B^2), if each unit had one independent error
        common to the row's cells.

        B[g,h] = p_g'p_h, where p_g sums M w_g over the samples. It is a diagonal plus a
        matrix of low rank.
        """
        entries, sums = combination.entries(row), self._clusters.sums
        samples, position = np.unique(
            self._cells.sample[combination.cells[entries]], return_inverse=True
        )
        shares = np.bincount(position, np.abs(combination.weights[entries]))
        weights = self._adjusted_weights[samples] * shares[:, None]
        bases = [self._cells.basis(sample) for sample in samples]
        own = np.concatenate(
            [sums(basis * w) for basis, w in zip(bases, weights, strict=True)]
        )
        basis, total = np.concatenate(bases), weights.sum(axis=0)
        shared, diagonal = sums(basis * total), sums(total[None] ** 2)[0]
        parts = []
        if (regions := self._cells.design.regions) is not None:
            dummies, code = self._cells.region_basis(samples), regions.code
            own_regions, shared_regions = (
                self._clusters.sums_by_region(dummies * w, code)
                for w in (weights, total)
            )
            apart = regions_apart(dummies, code)
            parts.append(_factors_of(apart, own_regions, shared_regions))
            shared = shared - (own_regions.T @ (apart @ basis.T)).T
        parts.append(_factors_of(basis, own, shared))
        return _satterthwaite(diagonal, parts)


def _factors_of(basis: Any, own: Any, shared: Any) -> tuple[Any, Any]:
    """L and R, dense or sparse, with L R' = own'Q'Q own - own'shared - shared'own."""
    stack = np.vstack if isinstance(own, np.ndarray) else scipy.sparse.vstack
    left, right = stack([own, -shared]), stack([(basis @ basis.T) @ own - shared, own])
    if isinstance(own, np.ndarray):
        return left.T, right.T
    return scipy.sparse.csr_array(left.T), scipy.sparse.csr_array(right.T)


def _satterthwaite(diagonal: Floats, parts: list[tuple[Any, Any]]) -> float:
    """tr(B)^2 / tr(B^2), where B is the diagonal plus each part's L R'."""
    rest = sum((left * right) @ np.ones(left.shape[1]) for left, right in parts)
    squares = diagonal @ diagonal + 2 * diagonal @ rest
    squares += sum(trace_of_square(left, right) for left, right in parts)
    for (left, right), (other_left, other_right) in combinations(parts, 2):
        squares += 2 * np.sum((right.T @ other_left) * (left.T @ other_right))
    return float(np.sum(diagonal + rest) ** 2 / squares) if squares > 0 else 0.0


# Conley's (1999) spatial kernel: great-circle distance and Bartlett weights.


EARTH_RADIUS = 6371.0088  # kilometres, the mean radius
_PAIRS_AT_ONCE = 2_000_000


class Conley(Sandwich):
    """V = P K P', where K[i, j] falls from 1 to 0 as the distance grows to the
    cutoff.
    """

    def _sides(self, combination: Combination) -> tuple[Floats, Floats]:
        return self.influence(combination), self._combined(combination, self._smoothed)

    @cached_property
    def _smoothed(self) -> Floats:
        panel, spec = self._model.panel, self._model.spec
        assert panel.coords is not None and spec.cutoff is not None
        return smooth(self._scores, panel.coords, spec.cutoff)


def smooth(scores: Floats, coords: Floats, cutoff: float) -> Floats:
    """Each unit's kernel-weighted sum of its neighbours' scores, its own included:
    (rows, units).
    """
    points, chord = _in_space(coords, cutoff)
    tree = scipy.spatial.KDTree(points)
    order = tree.indices  # nearby units together
    neighbours = tree.query_ball_point(points[order], chord, return_length=True)
    by_unit, smoothed = np.ascontiguousarray(scores.T), np.empty(scores.shape)
    for batch in runs(np.cumsum(neighbours) // _PAIRS_AT_ONCE):
        units = order[batch]
        pairs = scipy.spatial.KDTree(points[units]).sparse_distance_matrix(
            tree, chord, output_type="ndarray"
        )
        distance = 2 * EARTH_RADIUS * np.arcsin(np.minimum(pairs["v"] / 2, 1))
        kernel = np.maximum(1 - distance / cutoff, 0)
        matrix = scipy.sparse.coo_array(
            (kernel, (pairs["i"], pairs["j"])), shape=(len(units), len(points))
        )
        smoothed[:, units] = (matrix @ by_unit).T
    return smoothed


def effective_areas(
    weights: Floats, coords: Floats, cutoff: float, enough: float
) -> float:
    """(sum of w)^2 / w'Kw: how many independent areas a weighted mean rests on.

    The weights are positive. Where a quick lower bound is `enough`, that is returned.
    """
    points, chord = _in_space(coords, cutoff)
    share = weights / weights.sum()
    # A unit's neighbours lie in the 27 cubes around its own.
    cube = np.unique(np.floor(points / chord), axis=0, return_inverse=True)[1]
    bound = 1 / (27 * np.sum(np.bincount(cube.ravel(), share) ** 2))
    if bound >= enough:
        return float(bound)
    return float(1 / (share @ smooth(share[None], coords, cutoff)[0]))


def _in_space(coords: Floats, cutoff: float) -> tuple[Floats, float]:
    """Points on the unit sphere, and the straight line that spans the cutoff."""
    latitude, longitude = np.radians(coords).T
    points = np.c_[
        np.cos(latitude) * np.cos(longitude),
        np.cos(latitude) * np.sin(longitude),
        np.sin(latitude),
    ]
    return points, 2 * np.sin(min(cutoff / EARTH_RADIUS, np.pi) / 2)
