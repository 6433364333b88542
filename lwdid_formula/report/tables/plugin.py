"""A fit as one column of a regression table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ...errors import EstimationError
from ...formula import Spec
from ...inference.analysis import Analysis
from ...inference.errors_used import errors_used
from ...inference.requests import table_of
from .. import names, standard_errors
from ..labels import named_rows, outcome_name
from .column import TableColumn
from .figures import p_value
from .other_packages import annotate


class FitColumn(TableColumn):
    """The overall ATT, and beneath it the effects `by` something else."""

    def __init__(
        self, analysis: Analysis, by: str = "overall", warnings: Sequence[str] = ()
    ) -> None:
        spec = analysis.spec
        # The transformation removes the unit effects, and each cross-section's
        # constant the period effects.
        super().__init__(
            _effects(analysis, by),
            outcome_name(spec),
            _fixed_effects(spec),
            _statistics(analysis),
            warnings,
        )


def _effects(analysis: Analysis, by: str) -> pd.DataFrame:
    spec = analysis.spec
    overall = analysis.headline.table(spec.level).set_axis([names.effect_name(spec)])
    if by == "overall":
        return overall
    effects = table_of(analysis, by)
    rows = named_rows(effects, analysis.panel, spec.level).set_index("label")
    return pd.concat([overall, rows.loc[~effects.grouping.anchor, overall.columns]])


def _sample_statistics(analysis: Analysis) -> dict[str, Any]:
    """The rows that hold for any estimator on the fit's sample."""
    cells, (treated, controls) = analysis.cells, analysis.headline.counts[0]
    cohorts = cells.keys["cohort"][cells.first_spell]
    return {
        "N": analysis.used_panel.nobs,
        "Treated units": int(treated),
        "Control units": int(controls),
        "Pre-treatment mean": names.pre_treatment_mean(analysis.used_panel, cohorts),
    }


def describe_twfe(
    result: Any, analysis: Analysis, warnings: Sequence[str] = ()
) -> None:
    """Tell `lw.table` what linearmodels does not know of `lw.twfe`'s regression."""
    spec = analysis.spec
    statistics = {
        **_sample_statistics(analysis),
        "Estimator": "TWFE",
        "Weights": spec.weights,
        "Subset": spec.subset,
        "se_type": f"by: {spec.cluster or spec.unit}",
    }
    annotate(result, statistics, _fixed_effects(spec), warnings)


def _fixed_effects(spec: Spec) -> tuple[str, str]:
    """Named as fixest names them."""
    return spec.unit, "^".join((*(spec.region or ()), spec.time))


def _statistics(analysis: Analysis) -> dict[str, Any]:
    spec = analysis.spec
    used = errors_used(analysis)
    covariates = dict.fromkeys((*spec.covariates, *(spec.ps or ())))
    return {
        **_sample_statistics(analysis),
        "Transformation": spec.rolling,
        "Estimator": spec.estimator.upper(),
        "Control group": names.control_name(spec),
        "Covariates": ", ".join(covariates) or None,
        "Weights": spec.weights,
        **{option.label: option.brief for option in names.stated_options(spec)},
        "se_type": standard_errors.with_clusters(analysis),
        "Borrowed variance": "yes" if used.borrowed else None,
        "Pre-trend p-value": _pretrend_pvalue(analysis),
        "vcov_type": used.label,
        "clustervar": used.clustered_by,
    }


def _pretrend_pvalue(analysis: Analysis) -> str | None:
    try:
        return p_value(analysis.pretrends.pvalue)
    except EstimationError:
        return None
