"""Two-way fixed effects on a fit's sample, by linearmodels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.arrays import Ints
from .._utils.notes import Notes
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from ..inference.vcov.clusters import Clusters
from ..model.regressions import with_checked_level
from ..model.results import Fit, state_of
from ..report.labels import effect_name
from ..report.tables.columns import describe_twfe

if TYPE_CHECKING:
    from linearmodels.panel.results import PanelEffectsResults


def twfe(fit: Fit) -> PanelEffectsResults:
    """Estimate two-way fixed effects on a fit's sample, for comparison.

    The regression has one treatment dummy, unit effects, and period effects (by region
    if the fit compares within regions). The unit effects absorb any covariates, and the
    fit's weights apply. Errors are clustered by the fit's cluster, or else by unit,
    with the small-sample factor and the G - 1 degrees of freedom of fixest and reghdfe.

    Parameters
    ----------
    fit : Fit
        A result of `lw.fit`.

    Returns
    -------
    linearmodels.panel.results.PanelEffectsResults
        It goes into `lw.table` beside the fit.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> result = lw.twfe(fit)
    >>> print(f"{result.params['treat']:.4f} ({result.std_errors['treat']:.4f})")
    0.0818 (0.0589)
    """
    analysis, notes = state_of(fit).analysis, Notes()
    panel = analysis.used_panel
    clusters, ever = Clusters(panel), panel.cohort < panel.n_periods
    fewest = min(len(clusters.among(side)) for side in (ever, ~ever))
    if fewest == 1 and len(panel.cohorts) == 1:
        notes.warn(
            "single-cluster",
            "Clustered errors cannot see the variance of a single treated or control "
            "unit or cluster. Use this result's estimate, but not its standard error.",
        )
    treatment = {effect_name(fit.spec): panel.treated_now.astype(float)}
    result = panel_ols(panel, fit.spec, treatment)
    describe_twfe(result, analysis, notes.sentences)
    notes.raise_warnings()
    return with_checked_level(result)


def period_effects(panel: Panel) -> Ints:
    """The period effect that each observation has, numbered: (units, periods)."""
    region = (
        np.zeros(panel.n_units, dtype=int) if panel.region is None else panel.region
    )
    return region[:, None] * panel.n_periods + np.arange(panel.n_periods)


def panel_ols(
    panel: Panel, spec: Spec, regressors: dict[str, Any], others: int | None = None
) -> PanelEffectsResults:
    """The outcome on these regressors and the fixed effects, with clustered errors.

    The covariance is multiplied by G / (G - 1) times (N - 1) / (N - K). K counts the
    regressors and some `others`: by default, as in fixest, the fixed effects that are
    not nested in the clusters. Literal twin:
    `tests.postestimation.test_compare.dummy_regression`.
    """
    from linearmodels.panel import PanelOLS
    from linearmodels.panel.utility import AbsorbingEffectError

    def column(values: Any, name: str) -> pd.DataFrame:
        return _long_frame(panel, spec, {name: values})

    cluster = Clusters(panel).code[:, None]
    settings: dict[str, Any] = {"entity_effects": True}
    if panel.weights is not None:
        settings["weights"] = column(panel.weights[:, None], "weights")
    if panel.region is None:
        settings["time_effects"] = True
    else:
        settings["other_effects"] = column(period_effects(panel), "region by period")
    try:
        exog = _long_frame(panel, spec, regressors)
        result = PanelOLS(column(panel.y, spec.outcome), exog, **settings).fit(
            cov_type="clustered",
            clusters=column(cluster, "cluster"),
            auto_df=False,
            count_effects=False,
            group_debias=True,
        )
    except (AbsorbingEffectError, ValueError, ZeroDivisionError):
        raise EstimationError(
            "The fixed effects absorb a regressor of this model, so linearmodels "
            "cannot fit it."
        ) from None
    # linearmodels counts all the fixed effects or none, and tests with t(N - K). Its
    # result is amended, since the table packages would not recognize a subclass.
    df = panel.nobs - len(regressors)
    if others is None:
        others = _counted_effects(panel, cluster)
    factor = df / max(df - others, 1)
    n_clusters = len(np.unique(cluster[panel.observed.any(axis=1)]))
    vars(result).update(
        cov=result.cov * factor, _df_resid=n_clusters - 1, _weights_name=spec.weights
    )
    return result


def _counted_effects(panel: Panel, cluster: Ints) -> int:
    """The period effects; only a constant if each lies within one cluster."""
    effect = period_effects(panel)
    pairs = np.unique((effect * (cluster.max() + 1) + cluster)[panel.observed])
    n_effects = len(np.unique(effect[panel.observed]))
    return n_effects if len(pairs) > n_effects else 1


def _long_frame(panel: Panel, spec: Spec, columns: dict[str, Any]) -> pd.DataFrame:
    """The observed rows of arrays that broadcast to (units, periods)."""
    unit, period = np.nonzero(panel.observed)
    numeric = pd.api.types.is_numeric_dtype(panel.periods)
    dated = isinstance(panel.periods, pd.DatetimeIndex)
    clock = panel.periods if numeric or dated else panel.time
    index = pd.MultiIndex.from_arrays(
        [panel.units[unit], clock[period]], names=[spec.unit, spec.time]
    )
    observed = {
        name: np.broadcast_to(values, panel.y.shape)[unit, period]
        for name, values in columns.items()
    }
    return pd.DataFrame(observed, index)
