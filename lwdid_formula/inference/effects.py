"""A table of effects: its estimates, their covariance, and tests on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from .._utils.limits import check_band, check_covariance
from ..errors import EstimationError, FormulaError
from .aggregate import Grouping
from .combination import Combination
from .vcov.clusters import Clusters
from .vcov.covariance import Covariance
from .wald import FTest, simultaneous_level, t_interval, two_sided_p, wald

T_COLUMNS = (
    "estimate",
    "std_error",
    "statistic",
    "df",
    "p_value",
    "conf_low",
    "conf_high",
)


@dataclass(frozen=True)
class Effects:
    """The rows L tau of the cells' estimates tau, with covariance L V L'."""

    covariance: Covariance
    grouping: Grouping

    @cached_property
    def combination(self) -> Combination:
        return self.grouping.combination(self.covariance.cells)

    @cached_property
    def estimate(self) -> Floats:
        """0 for an anchor, and NaN for a cell that could not be estimated."""
        estimate = self.covariance.estimates(self.combination)
        has_cells = self.combination.lengths > 0
        return np.where(has_cells | self.grouping.anchor, estimate, np.nan)

    @cached_property
    def _variance_and_df(self) -> tuple[Floats, Floats]:
        return self.covariance.variances(self.combination)

    @property
    def se(self) -> Floats:
        return self.covariance.errors(self.estimate, self._tested_and_error[1])

    @cached_property
    def _tested_and_error(self) -> tuple[Floats, Floats]:
        tested = self.covariance.tested(self.combination)
        return tested, np.sqrt(self._variance_and_df[0])

    @property
    def statistic(self) -> Floats:
        return np.divide(*self._tested_and_error)

    @property
    def df(self) -> Floats:
        return self._variance_and_df[1]

    @cached_property
    def pvalue(self) -> Floats:
        return two_sided_p(self.statistic, self.df)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        ends = t_interval(*self._tested_and_error, self.df, level)
        return self.covariance.interval(self.estimate, *ends)

    def columns(self, level: float) -> dict[str, Any]:
        """Those of `t_columns`, and the units on each side."""
        figures = self.estimate, self.se, self.statistic, self.df, self.pvalue
        names = (*T_COLUMNS, "n_treated", "n_control")
        values = (*figures, *self.interval(level), *self.counts.T)
        return dict(zip(names, values, strict=True))

    @cached_property
    def counts(self) -> Ints:
        """(rows, 2): the units treated in any of a row's cells, and its other units."""
        cells = self.covariance.cells
        counts = np.zeros((len(self.estimate), 2))
        combination = self.combination
        # right for a row of one cell; the others are overwritten
        counts[combination.rows] = cells.design.n[cells.sample[combination.cells]]
        for row in np.flatnonzero(combination.lengths > 1).tolist():
            arms = cells.arms(combination.cells_of(row))
            counts[row] = [cells.units(arm) for arm in arms]
        return counts.round().astype(int)

    @property
    def without_variance(self) -> int:
        """How many rows have an estimate but no standard error, anchors aside."""
        return int(
            np.sum(
                np.isnan(self.df) & np.isfinite(self.estimate) & ~self.grouping.anchor
            )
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

    @cached_property
    def index(self) -> pd.Index:
        """The rows' labels. A cell's event time follows from its cohort and period."""
        labels = self.grouping.labels
        if not labels:
            return pd.Index([self.grouping.by])
        if len(labels) == 1:
            ((name, values),) = labels.items()
            return pd.Index(values, name=name)
        keys = pd.DataFrame(labels).drop(columns="event_time", errors="ignore")
        return pd.MultiIndex.from_frame(keys)

    def table(self, level: float, uniform: bool = False) -> pd.DataFrame:
        if uniform:
            check_band(int(np.count_nonzero(self.combination.lengths)))
        with_error = np.flatnonzero(~np.isnan(self.df))
        if uniform and len(with_error):
            matrix = self.covariance.matrix(self.combination[with_error])
            level = simultaneous_level(matrix, level)
        columns = self.grouping.labels | self.columns(level)
        if self.grouping.binned is not None:
            columns["binned"] = self.grouping.binned
        return pd.DataFrame(columns)

    def cov(self) -> pd.DataFrame:
        """L V L', with 0 for an anchor and NaN for a row without a standard error."""
        check_covariance(len(self.estimate))
        matrix = self.covariance.matrix(self.combination)
        unknown = np.isnan(self.se) & ~self.grouping.anchor
        matrix[unknown] = matrix[:, unknown] = np.nan
        return pd.DataFrame(matrix, index=self.index, columns=self.index)

    def mean(self) -> Effects:
        """One new row, in which these count alike. Of ratios, it is a single ratio."""
        shares = np.full(len(self.estimate), 1 / len(self.estimate))
        if self.covariance.scale is None:
            return self.mixed(shares)
        return self._one_row(self.combination.mixed(shares[None]).as_means())

    def mixed(self, weights: Floats) -> Effects:
        """One new row: the sum of these rows, each times its fixed weight."""
        return self._one_row(self._mixture(weights[None], "The combination"))

    def _one_row(self, combination: Combination) -> Effects:
        if not len(combination.cells):
            raise FormulaError(
                "The combination is 0 by construction: its weights are all 0, or lie "
                "on reference periods only. Put weight on an estimated row."
            )
        row = np.full_like(self.grouping.row, -1)
        row[combination.cells] = 0
        grouping = Grouping("simple", {}, row, anchor=np.zeros(1, dtype=bool))
        return _Mixture(self.covariance, grouping, combination)

    def test(self, restrictions: Any, values: Any) -> FTest:
        """R effects = q."""
        r, q = self._checked(restrictions, values)
        hypothesis = f"Linear restrictions on the {self.grouping.by} effects"
        return wald(self.covariance, self._mixture(r, "R"), q, hypothesis)

    def _mixture(self, weights: Floats, name: str) -> Combination:
        used = self.estimate[weights.any(axis=0)]
        if np.isinf(used).any():
            raise EstimationError(
                f"{name} puts weight on a row without treated events, whose ratio has "
                "no logarithm. Give that row a weight of 0, or use fit.average."
            )
        if np.isnan(used).any():
            raise EstimationError(
                f"{name} puts weight on a cell that could not be estimated. Give that "
                "row a weight of 0."
            )
        return self.combination.mixed(weights)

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
                f"effects({self.grouping.by!r}), reference periods included. Its "
                f"shape is {r.shape}."
            )
        if not (np.isfinite(r).all() and np.isfinite(q).all()):
            raise FormulaError("R and q must be finite.")
        return r, q


@dataclass(frozen=True)
class _Mixture(Effects):
    """A row whose weights were given, so that its grouping only lists its cells."""

    given: Combination

    @cached_property
    def combination(self) -> Combination:
        return self.given


def t_columns(estimate: Any, se: Any, df: Any, level: float) -> dict[str, Any]:
    """The columns that every table of estimates has."""
    figures = estimate, se, estimate / se, df, two_sided_p(estimate / se, df)
    ends = t_interval(estimate, se, df, level)
    return dict(zip(T_COLUMNS, (*figures, *ends), strict=True))
