"""A fit as maketables reads it: one column of a regression table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...errors import EstimationError
from ...inference.analysis import Analysis
from ...inference.effects import Effects
from ...inference.requests import table_of
from .. import names
from ..labels import named_rows, outcome_name, p_value


@dataclass(frozen=True)
class FitColumn:
    """The headline, and beneath it the effects `by` something else."""

    analysis: Analysis
    by: str = "overall"

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        analysis = self.analysis
        headline = _coefficients(analysis.headline, [names.effect_name(analysis.spec)])
        if self.by == "overall":
            return headline
        effects = table_of(analysis, self.by)
        labels = named_rows(effects, analysis.panel, analysis.spec.level)[
            "label"
        ].tolist()
        return pd.concat(
            [headline, _coefficients(effects, labels)[~effects.grouping.anchor]]
        )

    @property
    def __maketables_depvar__(self) -> str:
        return outcome_name(self.analysis.spec)

    @property
    def __maketables_fixef_string__(self) -> str:
        """The transformation removes the unit effects, and each cross-section's
        constant the period effects.
        """
        return f"{self.analysis.spec.unit}+{self.analysis.spec.time}"

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {
            "vcov_type": names.vce_name(self.analysis.spec),
            "clustervar": self._cluster,
        }

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key, value in self._statistics().items() if value is not None]

    def __maketables_stat__(self, key: str) -> Any:
        return self._statistics().get(key)

    @property
    def _cluster(self) -> str | None:
        return self.analysis.spec._clustered_by

    def _statistics(self) -> dict[str, Any]:
        """The keys are their own labels, since maketables asks only a table's first
        model for labels.
        """
        analysis, spec = self.analysis, self.analysis.spec
        errors = names.vce_name(spec)
        if self._cluster:
            errors = f"{errors} by: {self._cluster}".removeprefix("cluster ")
        return {
            "N": analysis.used_panel.nobs,
            "Treated units": int(analysis.headline.counts[0, 0]),
            "Control units": int(analysis.headline.counts[0, 1]),
            "Transformation": spec.rolling,
            "Estimator": spec.estimator.upper(),
            "Control group": "never treated"
            if spec.control == "never"
            else "not yet treated",
            "Covariates": ", ".join(dict.fromkeys((*spec.covariates, *(spec.ps or ()))))
            or None,
            "Weights": spec.weights,
            "se_type": errors,
            "Pre-trend p-value": _pretrend_pvalue(analysis),
        }


def _coefficients(effects: Effects, terms: list[str]) -> pd.DataFrame:
    columns = {
        "b": effects.estimate,
        "se": effects.se,
        "t": effects.estimate / effects.se,
        "p": effects.pvalue,
    }
    for percent in (95, 90):
        columns[f"ci{percent}l"], columns[f"ci{percent}u"] = effects.interval(
            percent / 100
        )
    return pd.DataFrame(columns, index=pd.Index(terms, name="Coefficient"))


def _pretrend_pvalue(analysis: Analysis) -> str | None:
    try:
        return p_value(analysis.pretrends.pvalue)
    except EstimationError:
        return None
