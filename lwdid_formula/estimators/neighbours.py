"""Nearest neighbours with ties kept, found with a k-d tree."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .._utils.arrays import Floats, Ints, ratio

_TIED = 1e-10  # distances this close count as equal


@dataclass(frozen=True)
class Matches:
    """Each query's neighbours. Units at one point go together, so ties are cheap."""

    # sparse (queries, points): the weight of each unit at that point in the query's
    # mean
    share: Any
    point: Ints  # (units,)
    count: Floats  # (queries,) the number of neighbours

    def mean(self, values: Floats) -> Floats:
        """The neighbours' mean of each row of `values`: (rows, queries)."""
        units = np.arange(len(self.point))
        at_point = scipy.sparse.csr_array((np.ones(len(units)), (self.point, units)))
        return (self.share @ (at_point @ values.T)).T

    def use(self, power: int = 1) -> Floats:
        """Each unit's sum of weights, or of their squares: Abadie and Imbens' K, K'."""
        return np.asarray(self.share.power(power).sum(axis=0)).ravel()[self.point]


class Pool:
    """The units among which to seek neighbours; positions are (units, dimensions)."""

    def __init__(self, positions: Floats) -> None:
        self._points, point, self._units_at = np.unique(
            positions, axis=0, return_inverse=True, return_counts=True
        )
        self._point = point.ravel()
        self._tree = scipy.spatial.KDTree(self._points)

    def nearest(
        self, queries: Floats, neighbours: int, caliper: float = np.inf
    ) -> Matches:
        """The nearest units within the caliper, and all that tie with the last."""
        pairs, pending, reach = [], np.arange(len(queries)), neighbours + 1
        while len(pending):
            reach = min(reach, len(self._points))
            distance, point = self._tree.query(
                queries[pending], np.arange(1, reach + 1)
            )
            too_few = np.cumsum(self._units_at[point], axis=1) < neighbours
            last = np.minimum(too_few.sum(axis=1), reach - 1)
            radius = np.minimum(distance[np.arange(len(pending)), last], caliper)
            chosen = distance <= radius[:, None] + _TIED
            settled = ~chosen[:, -1] | (reach == len(self._points))
            query, rank = np.nonzero(chosen & settled[:, None])
            pairs.append((pending[query], point[query, rank]))
            pending, reach = pending[~settled], 2 * reach
        query, point = (np.concatenate(side) for side in zip(*pairs, strict=True))
        return self._matches(query, point, self._units_at[point], len(queries))

    def nearest_unused(
        self, queries: Floats, neighbours: int, caliper: float = np.inf
    ) -> Matches:
        """The nearest units, without replacement.

        In each round every query asks for its nearest free unit, and the closest gets
        it.
        """
        free = self._units_at.copy()
        pairs = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        for _ in range(neighbours):
            pending = np.arange(len(queries))
            while len(pending) and free.any():
                open_points = np.flatnonzero(free)
                distance, point = scipy.spatial.KDTree(self._points[open_points]).query(
                    queries[pending]
                )
                order = np.lexsort([distance, point])
                order = order[distance[order] <= caliper + _TIED]
                pending, point = pending[order], open_points[point[order]]
                served = (
                    np.arange(len(point)) - np.searchsorted(point, point) < free[point]
                )
                pairs.append((pending[served], point[served]))
                free -= np.bincount(point[served], minlength=len(free))
                pending = pending[~served]
        query, point = (np.concatenate(side) for side in zip(*pairs, strict=True))
        return self._matches(query, point, np.ones(len(point)), len(queries))

    def _matches(
        self, query: Ints, point: Ints, taken: Floats, n_queries: int
    ) -> Matches:
        """Where only some of a point's units are taken, they all share the weight."""
        count = np.bincount(query, taken, n_queries)
        share = ratio(taken / self._units_at[point], count[query])
        shape = (n_queries, len(self._points))
        return Matches(
            scipy.sparse.csr_array((share, (query, point)), shape=shape),
            self._point,
            count,
        )
