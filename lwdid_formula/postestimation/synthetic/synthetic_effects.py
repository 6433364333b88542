"""Tables of synthetic effects, and the paths and weights behind them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._utils.arrays import Floats, Ints
from ...inference.effects import t_columns
from ...report.plots.synthetic_paths import SyntheticPaths
from .donor_pool import DonorPool
from .donors import Synthesis, SyntheticMethod, by_cohort
from .replicates import Replicates, averaged

KEYS = {
    "overall": (),
    "simple": (),
    "cohort": ("cohort",),
    "period": ("period",),
    "event": ("event_time",),
    "cell": ("cohort", "period", "event_time"),
}


@dataclass(frozen=True, eq=False)
class SyntheticEffects:
    pool: DonorPool
    method: SyntheticMethod
    cells: Floats  # (cohorts, periods)
    syntheses: Sequence[Synthesis]
    replicates: Replicates | None
    vce: str
    vce_in_full: str

    def table(self, by: str) -> pd.DataFrame:
        """Every row is a mean of cells, which count by their cohort's size."""
        pool, panel = self.pool, self.pool.panel
        row, keys = self._rows(by)
        estimate, se = self._means(row)
        df = np.where(np.isnan(se), np.nan, np.inf)
        for name in {"cohort", "period"} & set(keys):
            keys[name] = panel.periods[keys[name]]
        counts = {
            "n_treated": [
                pool.sizes[(row == number).any(axis=1)].sum()
                for number in range(len(estimate))
            ],
            "n_control": len(pool.donors),
        }
        columns = t_columns(estimate, se, df, pool.spec.level)
        return pd.DataFrame(keys | columns | counts)

    @cached_property
    def overall(self) -> tuple[float, float]:
        """The ATT and its standard error."""
        estimate, se = self._means(self._rows("overall")[0])
        return float(estimate[0]), float(se[0])

    def _means(self, row: Ints) -> tuple[Floats, Floats]:
        estimate = averaged(self.cells, self.pool.sizes, row)
        se = np.full(len(estimate), np.nan)
        if self.replicates is not None:
            se = self.replicates.standard_errors(row)
            se[se <= 1e-9 * np.ptp(self.pool.donors)] = np.nan  # what rounding leaves
        return estimate, se

    @property
    def gap_before(self) -> float:
        """The mean gap in the windows, with the cohorts weighted as in the ATT."""
        gaps, shares = [], []
        for path, adoption in zip(self.cells, self.pool.adoptions, strict=True):
            gaps.append(path[adoption.window].mean())
            shares.append(adoption.size * (len(path) - adoption.first))
        return float(np.average(gaps, weights=shares))

    def _rows(self, by: str) -> tuple[Ints, dict[str, Ints]]:
        """Each cell's row or -1, as (cohorts, periods), and the rows' keys."""
        panel = self.pool.panel
        cohort, period = np.meshgrid(
            panel.cohorts, np.arange(panel.n_periods), indexing="ij"
        )
        event = panel.time[period] - panel.time[cohort]
        values = {"cohort": cohort, "period": period, "event_time": event}
        included = self.pool.shown if "event_time" in KEYS[by] else event >= 0
        row = np.where(included, 0, -1)
        if not KEYS[by]:
            return row, {}
        stacked = np.column_stack([values[name][included] for name in KEYS[by]])
        distinct, number = np.unique(stacked, axis=0, return_inverse=True)
        row[included] = number.ravel()
        return row, dict(zip(KEYS[by], distinct.T, strict=True))

    def unit_weights(self) -> pd.Series:
        panel = self.pool.panel
        donors = panel.units[-panel.n_never :].rename(self.pool.spec.unit)
        return self._stacked(
            [pd.Series(each.unit_weights, donors) for each in self.syntheses]
        )

    def time_weights(self) -> pd.Series:
        periods = self.pool.panel.periods.rename(self.pool.spec.time)
        return self._stacked(
            [
                pd.Series(synthesis.time_weights, periods).iloc[adoption.window]
                for synthesis, adoption in zip(
                    self.syntheses, self.pool.adoptions, strict=True
                )
            ]
        )

    def _stacked(self, parts: list[pd.Series]) -> pd.Series:
        panel = self.pool.panel
        if len(parts) == 1:
            return parts[0].rename("weight")
        stacked = pd.concat(parts, keys=panel.periods[panel.cohorts], names=["cohort"])
        return stacked.rename("weight")

    def paths(self, cohort: int) -> SyntheticPaths:
        """Of the cohort with this number, from 0."""
        pool, synthesis = self.pool, self.syntheses[cohort]
        adoption = pool.adoptions[cohort]
        name = f"Cohort {pool.panel.period_name(adoption.first)}"
        label = pool.panel.units[int(pool.sizes[:cohort].sum())]
        if adoption.size == 1 and isinstance(label, str):
            name = label
        elif len(pool.adoptions) == 1:
            name = "Treated"
        return SyntheticPaths(
            name=name,
            first=adoption.first,
            treated=by_cohort(pool.treated, pool.adoptions)[cohort].mean(axis=0),
            synthetic=synthesis.unit_weights @ pool.donors,
            time_weights=synthesis.time_weights,
        )
