"""MacKinnon and White's (1985) and Cribari-Neto's (2004) factors on the squared
residuals.
"""

from __future__ import annotations

import numpy as np

from ..._utils.arrays import Floats, ratio
from .sandwich import Sandwich, alike_by_side


class HC1(Sandwich):
    """n / (n - k)."""

    def _factors(self) -> Floats | None:
        if self._cells.influence:  # as in Stata's teffects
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
        k = design.kept.sum(axis=1, keepdims=True)
        return np.minimum(4, ratio(n * leverage, k))
