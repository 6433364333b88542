"""`vce=adaptive`: residuals for what they show, and a model only for the rest."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._utils.arrays import Bools, Floats, ratio, totals
from ..combination import Combination
from .sandwich import Sandwich

# Below this hidden share a group's own residual is scaled up instead, as under hc2.
# That has the same expectation, and keeps the borrowed term to a few groups in any
# sample.
LEAST_BORROWED = 0.03
_MOST_STEPS = 100


class Adaptive(Sandwich):
    """The sandwich of the units or clusters, plus the variance that it cannot see.

        V = P P' + S * (F F')

    The second term is in `borrowed.py`. It vanishes in large samples; with one treated
    unit and equal variances V is close to the papers' exact variance.
    Literal twin: `tests.literal_adaptive.covariance`.
    """

    @cached_property
    def _unseen(self) -> Bools:
        return self._visibility.hidden > LEAST_BORROWED

    def _factors(self) -> Floats:
        hidden = self._visibility.hidden * ~self._unseen
        return self._visibility.groups.spread(1 / np.sqrt(1 - hidden))

    def _df(self, combination: Combination, borrowed_share: Floats) -> Floats:
        """Satterthwaite's, from the shares of the variance that the model expects.

            1 / nu = sum of g_j^2 n_j / (n_j - 1) + g_0^2 / nu_0

        Group j, one of n_j in its cohort, shows g_j, and g_0 is borrowed on nu_0 df.
        """
        shares, df = self._parts(combination)
        most = self._most_df(combination)
        spread = shares**2 @ (1 / df) + ratio((1 - shares.sum(axis=1)) ** 2, most)
        return np.minimum(ratio(np.ones(1), spread), most)

    def load(self, combination: Combination) -> float:
        return float(np.sum(1 / self._df(combination, np.zeros(0))))

    def joint_df(self, combination: Combination, covariance: Floats) -> float:
        """The Wishart matrix whose inverse has the same mean as that of V.

        V is a sum of parts with n_h degrees of freedom and shares g_kh of row k. Its
        expected inverse Q solves Q_k = 1 / sum of g_kh / (1 + d_h), d_h = g_h'Q / n_h
        (Bai and Silverstein, 2010, chapter 6), and a Wishart's is nu / (nu - K).
        Matching the variance of V instead, as for one row, rejects far too seldom.
        """
        shares, df = self._parts(combination)
        most = self._most_df(combination).min()
        shares, df = np.c_[shares, 1 - shares.sum(axis=1)], np.r_[df, most]
        inverse = np.ones(len(shares))
        for _ in range(_MOST_STEPS):
            previous, inverse = inverse, 1 / (shares @ (df / (df + inverse @ shares)))
            if np.abs(inverse - previous).max() < 1e-7 * (inverse.max() - 1):
                break
        mean = inverse.mean()
        return float(min(len(shares) * mean / (mean - 1), most))

    def _parts(self, combination: Combination) -> tuple[Floats, Floats]:
        """The share of each row's variance that each cluster should show, and its df.

        They are worked out as if a group had one error, common to the row's cells.
        """
        visible, borrowed = self._amplitudes
        sample = self._cells.sample[combination.cells]
        used, position = np.unique(sample, return_inverse=True)
        by_sample = np.bincount(
            combination.rows * len(used) + position,
            np.abs(combination.weights),
            len(combination) * len(used),
        ).reshape(len(combination), -1)
        shown = (by_sample @ visible[used]) ** 2
        total = shown.sum(axis=1) + np.sum((by_sample @ borrowed[used]) ** 2, axis=1)
        groups = self._visibility.groups
        df = 1 - 1 / np.maximum(np.bincount(groups.cohort)[groups.cohort], 2)
        if self._clusters is not None:
            _, cluster = np.unique(groups.cluster, return_inverse=True)
            shown = totals(shown, cluster)
            df = np.bincount(cluster, df) / np.bincount(cluster)
        return ratio(shown, total[:, None]), df

    @cached_property
    def _amplitudes(self) -> tuple[Floats, Floats]:
        """By sample, the standard deviations that groups add to each of the two
        terms.
        """
        visibility = self._visibility
        shown = visibility.v * (1 - visibility.hidden * self._unseen)
        borrowed = (
            np.zeros((len(shown), 0))
            if self._borrowed is None
            else np.abs(self._borrowed.f)
        )
        return np.abs(visibility.weights) * np.sqrt(shown), borrowed
