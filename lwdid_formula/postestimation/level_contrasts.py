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
from ..inference.vcov.clusters import Clusters
from ..inference.vcov.conley import smooth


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
        covariance = _cross_covariance(whole, parts, units)
        np.fill_diagonal(covariance, [headline.se[0] ** 2 for headline in headlines])
        return cls(
            estimate=np.concatenate([headline.estimate for headline in headlines]),
            covariance=covariance,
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
                "The subgroups' covariance is not positive definite: there are too few "
                "clusters for them."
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

        for K contrasts, where a_l = V_ll d_l'(D V D')^-1 d_l. Levels that share
        clusters have the whole fit's instead. Literal twin:
        `test_subgroups_are_fits_on_their_own_units_and_two_are_compared_by_welchs_test`.
        """
        used = d.any(axis=0)
        if np.count_nonzero(self.covariance[np.ix_(used, used)]) > used.sum():
            return self.shared_df
        solved = np.linalg.solve(d @ self.covariance @ d.T, d)
        shares = self.covariance.diagonal() * np.sum(d * solved, axis=0)
        spread = float(np.sum(2 * shares**2 / self.df))
        return len(d) * (len(d) + 1) / spread if spread else np.inf


def _cross_covariance(
    whole: Analysis, parts: list[Analysis], units: list[Ints]
) -> Floats:
    """Levels hold different units, so only shared clusters or nearness tie them."""
    panel, spec = whole.panel, whole.spec
    if panel.cluster is None and not spec._variance.spatial:
        return np.zeros((len(parts), len(parts)))
    scores = np.zeros((len(parts), Clusters(panel).number))
    for number, (part, rows) in enumerate(zip(parts, units, strict=True)):
        headline = part.headline
        own = (headline.combination @ headline.covariance.robust.scores)[0]
        scores[number, rows if panel.cluster is None else slice(len(own))] = own
    if panel.coords is None or spec.cutoff is None:
        return scores @ scores.T
    return scores @ smooth(scores, panel.coords, spec.cutoff).T
