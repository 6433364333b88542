"""A table of effects: its estimates, their covariance, and tests on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from ..errors import EstimationError, FormulaError
from .aggregate import Grouping
from .combination import Combination
from .distributions import simultaneous_level, t_interval, two_sided_p
from .ftest import FTest, wald
from .vcov.clusters import Clusters
from .vcov.covariance import Covariance


@dataclass(frozen=True)
class Effects:
    covariance: Covariance
    grouping: Grouping

    @cached_property
    def combination(self) -> Combination:
        return self.grouping.combination(self.covariance.cells)

    @cached_property
    def estimate(self) -> Floats:
        """0 for an anchor, and NaN for a cell that could not be estimated."""
        estimate = self.combination @ self.covariance.cells.estimate
        return np.where(
            (np.diff(self.combination.matrix.indptr) > 0) | self.grouping.anchor,
            estimate,
            np.nan,
        )

    @cached_property
    def _variance_and_df(self) -> tuple[Floats, Floats]:
        return self.covariance.variances(self.combination)

    @property
    def se(self) -> Floats:
        return np.sqrt(self._variance_and_df[0])

    @property
    def df(self) -> Floats:
        return self._variance_and_df[1]

    @property
    def pvalue(self) -> Floats:
        return two_sided_p(self.estimate / self.se, self.df)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        return t_interval(self.estimate, self.se, self.df, level)

    @cached_property
    def counts(self) -> Ints:
        """(rows, 2): the units treated in any of a row's cells, and those that only
        serve as controls.
        """
        cells, counts = self.covariance.cells, np.zeros((len(self.estimate), 2))
        for row in range(len(counts)):
            used = self.combination.cells_of(row)
            if len(used) == 1:
                counts[row] = cells.design.n[cells.sample[used[0]]]
            elif len(used):
                counts[row] = [cells.units(arm) for arm in cells.arms(used)]
        return counts.round().astype(int)

    @property
    def without_variance(self) -> int:
        """How many rows have an estimate but no standard error, anchors aside."""
        return int(
            np.sum(np.isnan(self.se) & ~np.isnan(self.estimate) & ~self.grouping.anchor)
        )

    def fewest_clusters(self, clusters: Clusters) -> Ints:
        """For each row, the clusters on its smaller side."""
        sides = (
            self.covariance.cells.arms(self.combination.cells_of(row))
            for row in range(len(self.estimate))
        )
        return np.array(
            [min(len(clusters.among(units)) for units in arms) for arms in sides]
        )

    def table(self, level: float, uniform: bool = False) -> pd.DataFrame:
        if uniform:
            rows = np.flatnonzero(~np.isnan(self.se))
            level = (
                simultaneous_level(
                    self.covariance.matrix(self.combination[rows]), level
                )
                if len(rows)
                else level
            )
        counts = {"n_treated": self.counts[:, 0], "n_control": self.counts[:, 1]}
        return pd.DataFrame(
            self.grouping.labels
            | t_columns(self.estimate, self.se, self.df, level)
            | counts
        )

    def cov(self) -> pd.DataFrame:
        """An anchor is a constant, so its entries are 0; those of a row without a
        standard error are NaN.
        """
        matrix, labels = self.covariance.matrix(self.combination), self.grouping.labels
        unknown = np.isnan(self.se) & ~self.grouping.anchor
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        keys = {
            name: values
            for name, values in labels.items()
            if name != "event_time" or len(labels) == 1
        }
        if len(keys) > 1:
            index = pd.MultiIndex.from_frame(pd.DataFrame(keys))
        else:
            name, values = next(iter(keys.items()), (None, [self.grouping.by]))
            index = pd.Index(values, name=name)
        return pd.DataFrame(matrix, index=index, columns=index)

    def test(self, restrictions: Any, values: Any) -> FTest:
        """R effects = q."""
        r, q = self._checked(restrictions, values)
        if np.isnan(self.estimate[r.any(axis=0)]).any():
            raise EstimationError(
                "R puts weight on a cell that could not be estimated. Give that row "
                "a weight of 0."
            )
        combination = self.combination.mixed(r)
        return wald(
            self.covariance,
            combination,
            q,
            f"Linear restrictions on the {self.grouping.by} effects",
        )

    def _checked(self, restrictions: Any, values: Any) -> tuple[Floats, Floats]:
        try:
            r = np.atleast_2d(np.asarray(restrictions, dtype=float))
            q = np.broadcast_to(np.asarray(values, dtype=float).ravel(), len(r))
        except (TypeError, ValueError):
            raise FormulaError(
                "R must be a matrix of numbers, and q a number or one number a row "
                "of R."
            ) from None
        if r.ndim != 2 or not len(r) or r.shape[1] != len(self.estimate):
            raise FormulaError(
                f"R must have one column for each of the {len(self.estimate)} rows of "
                f"effects({self.grouping.by!r}), anchors included; its shape is "
                f"{r.shape}."
            )
        if not (np.isfinite(r).all() and np.isfinite(q).all()):
            raise FormulaError("R and q must be finite.")
        return r, q


def t_columns(estimate: Any, se: Any, df: Any, level: float) -> dict[str, Any]:
    """The columns that every table of estimates has."""
    low, high = t_interval(estimate, se, df, level)
    test = {
        "statistic": estimate / se,
        "df": df,
        "p_value": two_sided_p(estimate / se, df),
    }
    return {
        "estimate": estimate,
        "std_error": se,
        **test,
        "conf_low": low,
        "conf_high": high,
    }
