"""Conley's (1999) spatial kernel: great-circle distance and Bartlett weights."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from ..._utils.arrays import Floats, runs
from ..combination import Combination
from .sandwich import Sandwich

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
    latitude, longitude = np.radians(coords).T
    points = np.c_[
        np.cos(latitude) * np.cos(longitude),
        np.cos(latitude) * np.sin(longitude),
        np.sin(latitude),
    ]
    tree, chord = (
        scipy.spatial.KDTree(points),
        2 * np.sin(min(cutoff / EARTH_RADIUS, np.pi) / 2),
    )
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
