"""Two-way fixed effects on a fit's data, by linearmodels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from .._utils import checks
from .._utils.arrays import Floats, Ints, ratio
from .._utils.notes import Notes, counted
from ..data.panel import Panel
from ..errors import EstimationError, LwdidError
from ..formula import Spec
from ..inference.vcov.clusters import Clusters
from ..model.regressions import with_checked_level
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report.labels import effect_name, pre_treatment_mean
from ..report.tables.columns import describe_twfe
from ..transform.rows import relative_weights
from ..transform.varying import independent

if TYPE_CHECKING:
    from linearmodels.panel.results import PanelEffectsResults

# Rows times region-by-period effects. linearmodels makes a dense dummy of each.
_MOST_DUMMIES = 2_000_000


@checks_support
def twfe(fit: Fit, *, sample: str = "fit") -> PanelEffectsResults:
    """Estimate two-way fixed effects on a fit's data, for comparison.

    The regression has one treatment dummy or dose, unit effects, and period effects (by
    region if the fit has regions). The terms of ``varying()`` are regressors too.
    The unit effects absorb any other covariates, and the fit's weights apply. Errors
    are clustered by the fit's cluster, or else by unit, with the small-sample factor
    and the G - 1 degrees of freedom of fixest and reghdfe.

    Parameters
    ----------
    fit : Fit
        A result of `lw.fit`.
    sample : {"fit", "all"}
        The fit's own units, or every row that a plain regression would use. The second
        has the units that the fit dropped, such as the always treated.

    Returns
    -------
    linearmodels.panel.results.PanelEffectsResults
        It goes into `lw.table` beside the fit.

    Warns
    -----
    LwdidWarning
        Under ``sample="fit"``, if the other sample gives another coefficient.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> result = lw.twfe(fit)
    >>> print(f"{result.params['treat']:.4f} ({result.std_errors['treat']:.4f})")
    0.0818 (0.0589)
    """
    analysis, notes = state_of(fit).analysis, Notes()
    name = effect_name(fit.spec)

    def regression(panel: Panel) -> PanelEffectsResults:
        treatment = {name: panel.treatment}
        return panel_ols(panel.with_slopes(0), fit.spec, treatment | controls_of(panel))

    panel = regression_sample(fit, sample, lambda p: regression(p).params[name], notes)
    clusters, ever = Clusters(panel), panel.cohort < panel.n_periods
    sides = (ever,) if panel.doses_differ else (ever, ~ever)
    fewest = min(len(clusters.among(side)) for side in sides)
    if fewest == 1 and len(panel.cohorts) == 1:
        notes.warn(
            "single-cluster",
            "Clustered errors cannot see the variance of a single treated or control "
            "unit or cluster. Use this result's estimate, but not its standard error.",
        )
    result = regression(panel)
    described = None if panel is analysis.used_panel else _described(panel)
    describe_twfe(result, analysis, notes, described)
    notes.raise_warnings()
    return with_checked_level(result)


def controls_of(panel: Panel) -> dict[str, Floats]:
    """The columns of varying(), less any that the effects and the others absorb."""
    if panel.varying is None:
        return {}
    effects, columns = FixedEffects(panel), panel.varying.values[:, panel.observed].T
    net = effects.residuals(columns)
    kept = independent(net.T @ net, np.sum(columns**2, axis=0))
    pairs = zip(panel.varying.names, panel.varying.values, strict=True)
    return dict(compress(pairs, kept))


def regression_sample(
    fit: Fit, sample: str, coefficient: Callable[[Panel], float], notes: Notes
) -> Panel:
    """The panel that `sample=` names. The fit's own comes with the other's figure."""
    own = state_of(fit).analysis.used_panel
    if checks.choice("sample", sample, ("fit", "all")) == "all":
        whole = _every_row(fit)
        if whole.nobs == own.nobs:
            return own
        notes.add("all-rows", f"The regression has {_surplus(whole, own)}.")
        return whole
    try:
        whole = _every_row(fit)
        if whole.nobs == own.nobs:
            return own
        other = coefficient(whole)
    except LwdidError:  # there is no such regression for this one to be mistaken for
        return own
    notes.add(
        "fit-sample",
        f"A plain regression would also use {_surplus(whole, own)}, and give "
        f'{other:.4g}. Pass sample="all" for that regression.',
        warn=not np.isclose(other, coefficient(own), rtol=1e-9, atol=0),
    )
    return own


def _every_row(fit: Fit) -> Panel:
    """What the regression does not read must not drop a unit."""
    state = state_of(fit)
    spec = replace(state.stated, covariates=(), ps=None, coords=None)
    return state.source.panel(spec, Notes(), every_row=True)


def _surplus(whole: Panel, own: Panel) -> str:
    rows = f"{counted(whole.nobs - own.nobs, 'row')} that the fit left out"
    always = np.all(whole.treated_now | ~whole.observed, axis=1)
    if n_always := int(np.sum(always & ~whole.units.isin(own.units))):
        return f"{rows}, with {counted(n_always, 'always-treated unit')}"
    return rows


def _described(panel: Panel) -> dict[str, Any]:
    """A regression table's rows on the sample."""
    return {
        "N": panel.nobs,
        "Treated units": panel.n_units - panel.n_never,
        "Control units": panel.n_never,
        "Pre-treatment mean": pre_treatment_mean(panel),
    }


def _period_effects(panel: Panel) -> Ints:
    """The period effect that each observation has, numbered: (units, periods)."""
    region = np.zeros(panel.n_units, dtype=int)
    if panel.region is not None:
        region = np.unique(panel.region, return_inverse=True)[1]
    return region[:, None] * panel.n_periods + np.arange(panel.n_periods)


def dummies(code: Ints, width: int | None = None) -> Any:
    """Sparse, with a row of zeros where the code is -1."""
    at = np.flatnonzero(code >= 0)
    return scipy.sparse.csr_array(
        (np.ones(len(at)), (at, code[at])), shape=(len(code), width or code.max() + 1)
    )


class FixedEffects:
    """Weighted least squares on the unit and period effects, in time linear in regions.

    Net of the unit effects, the period effects' normal equations have a block for each
    region. Columns have an entry for each of `np.nonzero(panel.observed)`. Literal
    twin: `tests.postestimation.test_compare.dummy_regression`.
    """

    def __init__(self, panel: Panel) -> None:
        unit, effect = np.nonzero(panel.observed)[0], _period_effects(panel)
        size, n_regions = panel.n_periods, int(effect.max()) // panel.n_periods + 1
        self.weight = relative_weights(panel)[unit, None]
        self._units = dummies(unit)
        self._periods = dummies(effect[panel.observed], n_regions * size)
        shares = ratio(np.ones(1), np.bincount(unit))[:, None]
        self._means = scipy.sparse.csr_array(self._units.T * shares)
        normal = self._within_products(self._periods, self._periods).tocoo()
        blocks = np.zeros((n_regions, size, size))
        blocks[normal.row // size, normal.row % size, normal.col % size] = normal.data
        inverses = np.linalg.pinv(blocks, rcond=1e-11, hermitian=True)
        at = np.arange(n_regions + 1)
        self._inverse = scipy.sparse.bsr_array((inverses, at[:-1], at)).tocsr()

    def residuals(self, columns: Floats) -> Floats:
        return self._within(columns - self._periods @ self.period_effects(columns))

    def period_effects(self, columns: Floats) -> Floats:
        """A row for each region and period, up to a constant for each region."""
        return self._inverse @ (self._periods.T @ (self.weight * self._within(columns)))

    def products(self, x: Any) -> Floats:
        """The weighted cross-products of the residuals of sparse columns."""
        across = self._within_products(self._periods, x)
        products = self._within_products(x, x) - across.T @ (self._inverse @ across)
        return products.toarray()

    def _within(self, columns: Floats) -> Floats:
        return columns - self._units @ (self._means @ columns)

    def _within_products(self, left: Any, right: Any) -> Any:
        weighted = (left * self.weight).T
        return weighted @ right - (weighted @ self._units) @ (self._means @ right)


def fitted_effects(y: Floats, sample: Panel) -> Floats:
    """Unit plus period effects, fitted to `y` on the sample's observations.

    It is (units, periods), and NaN where the sample lacks the unit or the period.
    """
    seen, effect = sample.observed, _period_effects(sample)
    by_period = FixedEffects(sample).period_effects(y[seen, None])[:, 0]
    by_period[np.bincount(effect[seen], minlength=len(by_period)) == 0] = np.nan
    sums = np.where(seen, y - by_period[effect], 0).sum(axis=1, keepdims=True)
    by_unit = sums / np.where(seen.any(axis=1), seen.sum(axis=1), np.nan)[:, None]
    return by_unit + by_period[effect]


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
    from linearmodels.panel.data import PanelData
    from linearmodels.panel.utility import AbsorbingEffectError

    def column(values: Any, name: str) -> pd.DataFrame:
        return _long_frame(panel, spec, {name: values})

    cluster, y = Clusters(panel).code[:, None], panel.y
    settings: dict[str, Any] = {"entity_effects": True}
    if panel.weights is not None:
        settings["weights"] = column(panel.weights[:, None], "weights")
    if panel.region is None:
        settings["time_effects"] = True
    else:
        by_region = column(_period_effects(panel), "region by period")
        if by_region.size * by_region.to_numpy().max() <= _MOST_DUMMIES:
            settings["other_effects"] = by_region
        else:
            y, *netted = _net_of_effects(panel, [y, *regressors.values()])
            regressors = dict(zip(regressors, netted, strict=True))
    try:
        exog = _long_frame(panel, spec, regressors)
        result = PanelOLS(column(y, spec.outcome), exog, **settings).fit(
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
    if y is not panel.y:  # so that its summary lists the effects that were netted out
        vars(result)["_other_effect"] = True
        vars(result.model)["_other_effect_cats"] = PanelData(by_region)
    return result


def _net_of_effects(panel: Panel, grids: list[Floats]) -> Floats:
    """A grid that the effects absorb becomes exactly 0, for linearmodels to refuse."""
    columns = np.column_stack([grid[panel.observed] for grid in grids])
    residuals = FixedEffects(panel).residuals(columns)
    left = np.linalg.norm(residuals, axis=0) > 1e-12 * np.linalg.norm(columns, axis=0)
    netted = np.full((len(grids), *panel.y.shape), np.nan)
    netted[:, panel.observed] = (residuals * left).T
    return netted


def _counted_effects(panel: Panel, cluster: Ints) -> int:
    """The period effects; only a constant if each lies within one cluster."""
    effect = _period_effects(panel)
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
