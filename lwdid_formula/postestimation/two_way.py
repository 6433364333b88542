"""Two-way fixed effects on a fit's sample, by linearmodels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._utils.notes import warn_user
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from ..model.results import Fit, state_of
from ..report.names import effect_name


def twfe(fit: Fit) -> Any:
    """Two-way fixed effects on the fit's sample, as linearmodels' `PanelOLS` result.

    Errors are clustered by the fit's cluster, or else by unit. The unit effects absorb
    any covariates.
    """
    panel = state_of(fit).analysis.used_panel
    if min(fit.n_treated, fit.n_control) == 1 and len(panel.cohorts) == 1:
        warn_user(
            "Clustered errors cannot see the variance of a single unit: use this "
            "result's estimate only."
        )
    return panel_ols(
        panel, fit.spec, {effect_name(fit.spec): panel.treated_now.astype(float)}
    )


def long_frame(panel: Panel, spec: Spec, columns: dict[str, Any]) -> pd.DataFrame:
    """Arrays that broadcast to units by periods, as the observed rows of a frame that
    linearmodels takes.
    """
    unit, period = np.nonzero(panel.observed)
    numeric = pd.api.types.is_numeric_dtype(panel.periods) or isinstance(
        panel.periods, pd.DatetimeIndex
    )
    clock = panel.periods if numeric else panel.time
    index = pd.MultiIndex.from_arrays(
        [panel.units[unit], clock[period]], names=[spec.unit, spec.time]
    )
    return pd.DataFrame(
        {
            name: np.broadcast_to(v, panel.y.shape)[unit, period]
            for name, v in columns.items()
        },
        index,
    )


def panel_ols(panel: Panel, spec: Spec, regressors: dict[str, Any]) -> Any:
    """The outcome on these regressors and two-way fixed effects, clustered by the fit's
    cluster or by unit.
    """
    from linearmodels.panel import PanelOLS
    from linearmodels.panel.utility import AbsorbingEffectError

    def column(values: Any, name: str) -> pd.DataFrame:
        return long_frame(panel, spec, {name: values})

    weights = (
        None if panel.weights is None else column(panel.weights[:, None], "weights")
    )
    clusters = np.arange(panel.n_units) if panel.cluster is None else panel.cluster
    try:
        exog = long_frame(panel, spec, regressors)
        model = PanelOLS(
            column(panel.y, spec.outcome),
            exog,
            weights=weights,
            entity_effects=True,
            time_effects=True,
        )
        return model.fit(
            cov_type="clustered",
            clusters=column(clusters[:, None], "cluster"),
            auto_df=False,
            count_effects=False,
            group_debias=True,
        )
    except (AbsorbingEffectError, ValueError, ZeroDivisionError):
        raise EstimationError(
            "The fixed effects absorb a regressor of this model, so linearmodels "
            "cannot fit it."
        ) from None
