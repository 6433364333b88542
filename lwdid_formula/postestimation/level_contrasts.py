"""Comparisons of overall ATTs that were estimated on separate units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from ..errors import EstimationError
from ..inference.analysis import Analysis
from ..inference.effects import t_columns
from ..inference.ftest import FTest, f_test
from .level_covariance import level_covariance


@dataclass(frozen=True)
class LevelEffects:
    """The levels' effects b, with covariance V. D takes the first from each other."""

    estimate: Floats  # (levels,)
    covariance: Floats  # (levels, levels)
    df: Floats  # (levels,)
    counts: Ints  # (levels, 2) treated units and controls
    shared_df: float  # of the whole fit, for levels that are correlated

    @classmethod
    def of(
        cls, whole: Analysis, parts: list[Analysis], units: list[Ints]
    ) -> LevelEffects:
        headlines = [part.headline for part in parts]
        return cls(
            estimate=np.concatenate([headline.estimate for headline in headlines]),
            covariance=level_covariance(whole, parts, units),
            df=np.concatenate([headline.df for headline in headlines]),
            counts=np.concatenate([headline.counts for headline in headlines]),
            shared_df=float(whole.headline.df[0]),
        )

    @property
    def _less_first(self) -> Floats:
        """D: (levels - 1, levels)."""
        identity = np.eye(len(self.estimate))
        return identity[1:] - identity[0]

    def equality(self, hypothesis: str) -> FTest:
        d = self._less_first
        matrix = d @ self.covariance @ d.T
        if np.linalg.eigvalsh(matrix)[0] <= 1e-10 * self.covariance.diagonal().min():
            raise EstimationError(
                "The subgroups cannot be compared, because the estimated covariance of "
                "their differences is not positive definite. Either there are too few "
                "clusters for this many levels, or two levels have the same outcomes."
            )
        return f_test(d @ self.estimate, matrix, self._df(d), hypothesis)

    def differences(self, level: float) -> pd.DataFrame:
        d = self._less_first
        se = np.sqrt(np.diag(d @ self.covariance @ d.T))
        df = np.array([self._df(row[None]) for row in d])
        columns = t_columns(d @ self.estimate, se, df, level)
        columns["n_treated"], columns["n_control"] = (
            self.counts[1:] + self.counts[0]
        ).T
        return pd.DataFrame(columns)

    def _df(self, d: Floats) -> float:
        """Welch's degrees of freedom, in Krishnamoorthy and Yu's (2004) form:

            nu = K (K + 1) / sum over the levels of 2 a_l^2 / df_l

        for K contrasts, where a_l = V_ll d_l'(D V D')^-1 d_l and V is diagonal. Levels
        that are correlated have no more than the whole fit. Literal twin:
        `test_each_difference_is_welchs_comparison_with_the_first_level`.
        """
        variances = self.covariance.diagonal()
        solved = np.linalg.solve((d * variances) @ d.T, d)
        shares = variances * np.sum(d * solved, axis=0)
        spread = float(np.sum(2 * shares**2 / self.df))
        welch = len(d) * (len(d) + 1) / spread if spread else np.inf
        used = d.any(axis=0)
        correlated = np.count_nonzero(self.covariance[np.ix_(used, used)]) > used.sum()
        return min(welch, self.shared_df) if correlated else welch
