"""One column of a regression table, in the plug-in format that maketables reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...inference.distributions import t_interval
from .figures import statistic


@dataclass(frozen=True, eq=False)
class TableColumn:
    """A result enters `lw.table` if its `_table_column(by)` gives one of these."""

    effects: pd.DataFrame  # as `Fit.effects`, indexed by the rows' labels
    outcome: str
    fixed_effects: Sequence[str]
    # Keyed by their labels, since maketables asks only a table's first model for
    # labels; N and se_type are its own keys. None leaves a row out.
    statistics: Mapping[str, Any]
    warnings: Sequence[str] = ()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        estimate, se, df, pvalue = (
            self.effects[name].to_numpy(float)
            for name in ("estimate", "std_error", "df", "p_value")
        )
        columns = {"b": estimate, "se": se, "t": estimate / se, "p": pvalue}
        for percent in (95, 90):
            low, high = t_interval(estimate, se, df, percent / 100)
            columns |= {f"ci{percent}l": low, f"ci{percent}u": high}
        return pd.DataFrame(columns, pd.Index(self.effects.index, name="Coefficient"))

    @property
    def __maketables_depvar__(self) -> str:
        return self.outcome

    @property
    def __maketables_fixef_string__(self) -> str:
        return "+".join(self.fixed_effects)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {
            "vcov_type": self.statistics.get("vcov_type"),
            "clustervar": self.statistics.get("clustervar"),
        }

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [
            key
            for key, value in self.statistics.items()
            if value is not None and key not in ("vcov_type", "clustervar")
        ]

    def __maketables_stat__(self, key: str) -> Any:
        return statistic(self.statistics.get(key))
