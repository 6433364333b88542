"""How alike the treated and their controls are, and how their scores overlap."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, ratio
from .._utils.notes import Notes, some
from ..data.panel import Covariates
from ..errors import EstimationError
from ..estimators.cells import Cells
from ..estimators.propensity import Logit
from ..estimators.task import Model, NotEstimable, Sample
from ..inference.analysis import Analysis, analyse, by_unit
from ..inference.wald import two_sided_p
from ..methods import Estimator
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report.plots import diagnostic_plots
from ..report.result import Result
from ..report.tables import Block, fixed, grid, p_text
from ..transform.controls import compared_cohorts
from ..transform.rows import standardized
from ._shared import ALPHA, holm

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The overlap of the treated units' and the controls' propensity scores.


def _propensity_scores(
    plain: Analysis, weighted: Analysis, terms: Covariates, notes: Notes
) -> pd.DataFrame:
    """Each cohort's logit against its controls in its first treated period.

    There is a row for each unit in each logit, before any trimming.
    """
    cells, parts, separated = plain.cells, [], []
    post = np.flatnonzero(cells.first_spell & weighted.cells.first_spell)
    for cell in post[np.unique(cells.keys["cohort"][post], return_index=True)[1]]:
        try:
            parts.append(_cell_scores(cell, cells, weighted.cells, terms))
        except NotEstimable:
            separated.append(plain.panel.period_name(cells.keys["cohort"][cell]))
    if separated:
        notes.add(
            "no-overlap",
            f"There is no overlap for cohort {some(separated)}: the covariates "
            "separate it from its controls.",
        )
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _cell_scores(
    cell: int, plain: Cells, weighted: Cells, terms: Covariates
) -> pd.DataFrame:
    units = np.flatnonzero(plain.members(np.array([cell])))
    n_treated = int(plain.treated[plain.sample[cell]].sum())
    weight = plain.rows.weight[units]
    treated = np.arange(len(units)) < n_treated
    dated = terms.for_cohort(int(plain.keys["cohort"][cell]))
    z: Floats = standardized(dated)[:, units]
    score = Logit()(
        Sample(z[:0], z, z, weight, units, n_treated, terms.names, terms.names)
    )
    probability = np.zeros(len(units))
    probability[np.isin(units, score.sample.units)] = score.probability
    totals = np.where(treated, weight[treated].sum(), weight[~treated].sum())
    signed = weighted.weights(weighted.sample[[cell]])[0] * plain.rows.z[0]
    return pd.DataFrame(
        {
            "score": probability,
            "treated": treated,
            "beyond": treated & (probability > probability[~treated].max()),
            "before": ratio(weight, totals) * plain.size[cell],
            "after": signed[units] * np.where(treated, 1, -1) * plain.size[cell],
        }
    )


def _overlap_lines(scores: pd.DataFrame) -> list[str]:
    if scores.empty:
        return []
    treated = scores.loc[scores["treated"], "score"]
    controls = scores.loc[~scores["treated"], "score"]
    return [
        f"Propensity scores: treated {treated.min():.3f} to {treated.max():.3f}, "
        f"controls {controls.min():.3f} to {controls.max():.3f}",
        f"Treated units whose score is above all their controls': "
        f"{scores['beyond'].sum():,} of {len(treated):,}",
    ]


# How alike the treated and their controls are, before and after adjustment.


_LARGE = 0.25  # Imbens and Wooldridge's (2009) rule of thumb

# The treated units' weights and the controls'. Each is (cohorts, units), and sums to 1.
_Arms = tuple[Floats, Floats]


@dataclass(frozen=True, repr=False, eq=False)
class Balance(Result):
    """The result of `balance`.

    Attributes
    ----------
    table : DataFrame
        A row for each covariate (`term`), with `mean_treated`, `mean_control`, the
        standardized differences `before` and `after` adjustment, and Holm's
        `p_adjusted` for the difference before.
    pvalue : float
        For the hypothesis that the differences before are those of random assignment.
    notes : tuple of str
    verdict : str
    """

    table: pd.DataFrame
    pvalue: float
    _scores: pd.DataFrame

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the propensity scores of the treated and of the controls.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> formula = "l_homicide ~ treat + premean(poverty) | state + year"
        >>> fit = lw.fit(formula, lw.datasets.castle())
        >>> ax = lw.diagnostics.balance(fit).plot()
        """
        if self._scores.empty:
            raise EstimationError(
                "There is no overlap to plot: the covariates separate the treated "
                "from the controls."
            )
        return diagnostic_plots.overlap(self._scores, ax)


@checks_support
def balance(fit: Fit) -> Balance:
    """Compare the covariates of the treated and the controls, and their overlap.

    A standardized difference is the difference in means over the pooled standard
    deviation. Units are weighted as in the overall ATT. Following Imbens and Wooldridge
    (2009), a difference above 0.25 counts as large.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`, with covariates.

    Returns
    -------
    Balance

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> formula = "l_homicide ~ treat + premean(poverty) | state + year"
    >>> fit = lw.fit(formula, lw.datasets.castle())
    >>> lw.diagnostics.balance(fit).table["term"].tolist()
    ['premean(poverty)']
    """
    analysis, notes = by_unit(state_of(fit).analysis), Notes()
    panel, spec, estimator = analysis.panel, analysis.spec, analysis.spec._estimator
    columns = _covariates(analysis)
    if not columns:
        raise EstimationError(
            "There is no balance to check: the fit has no covariates. Add them to "
            "the formula."
        )
    plain, weighted = _unadjusted(analysis), _adjusted(analysis)
    before, after = _arm_weights(plain), _arm_weights(weighted)
    table = pd.DataFrame(
        [_differences(name, values, before, after) for name, values in columns.items()]
    )
    table["p_adjusted"] = holm(
        [_chance_p(values, before) for values in columns.values()]
    )
    terms = panel.ps if panel.ps.names else panel.x
    scores = _propensity_scores(plain, weighted, terms, notes)
    if estimator.regression:
        notes.add(
            "balanced-by-construction",
            "Regression adjustment balances the means by construction, with negative "
            "weights if it has to.",
        )
    if spec.pscore != "logit" or spec.region:
        notes.add(
            "own-logit",
            "The propensity scores shown come from a logit fitted only for this check.",
        )
    pvalue = float(table["p_adjusted"].min())
    return Balance(
        table,
        pvalue,
        scores,
        notes=notes.sentences,
        verdict=_verdict(table, estimator, pvalue),
        _title="Means, and standardized differences before and after "
        f"estimator={spec.estimator}",
        _body=[*_body(table, before, after), *_overlap_lines(scores)],
    )


def _covariates(analysis: Analysis) -> dict[str, Floats]:
    """Each as (cohorts, units), since `last(x)` is read at each cohort's own date."""
    columns: dict[str, Floats] = {}
    for terms in (analysis.panel.x, analysis.panel.ps):
        dated = [terms.for_cohort(cohort).values for cohort in _cohorts(analysis)]
        columns.update(
            zip(terms.names, np.stack(dated).transpose(2, 0, 1), strict=True)
        )
    return columns


def _cohorts(analysis: Analysis) -> list[int]:
    return list(compared_cohorts(analysis.panel, analysis.spec))


def _unadjusted(analysis: Analysis) -> Analysis:
    panel = analysis.panel
    panel = replace(panel, x=Covariates(panel.x.values[:, :0], ()))
    spec = replace(analysis.spec, estimator="ra", baseline="equal")
    return analyse(Model(panel, spec), Notes(), by_unit=True)


def _adjusted(analysis: Analysis) -> Analysis:
    """A doubly robust estimator's weights alone: its regression balances any means."""
    estimator = analysis.spec._estimator
    if "pscore" not in estimator.options or not estimator.outcome_model:
        return analysis
    spec = replace(analysis.spec, estimator="ipw", baseline="equal")
    return analyse(Model(analysis.panel, spec), Notes(), by_unit=True)


def _body(table: pd.DataFrame, before: _Arms, after: _Arms) -> list[Block]:
    columns = {
        "Covariate": table["term"],
        "Treated": table["mean_treated"],
        "Controls": table["mean_control"],
        "Before": fixed(table["before"]),
        "Adjusted p": fixed(table["p_adjusted"]),
        "After": fixed(table["after"]),
    }
    return [
        grid(columns),
        f"Effective number of controls: {_effective(before[1]):,.1f} before, "
        f"{_effective(after[1]):,.1f} after",
    ]


def _arm_weights(analysis: Analysis) -> _Arms:
    cells, combination = analysis.cells, analysis.joint_headline.combination
    cohorts = _cohorts(analysis)
    shares = np.zeros((len(cohorts), len(cells.treated)))
    rows = np.searchsorted(cohorts, cells.keys["cohort"][combination.cells])
    np.add.at(shares, (rows, cells.sample[combination.cells]), combination.weights)
    weights = cells.weights() * cells.rows.z[0]
    return shares @ (weights * cells.treated), -shares @ (weights * cells.control)


def _within_dates(values: Floats, arms: _Arms) -> Floats:
    """A dated covariate, less its controls' mean at each date: a trend is no spread."""
    if not np.ptp(values, axis=0).any():
        return values
    controls = arms[1]
    means = ratio(np.sum(controls * values, axis=1), controls.sum(axis=1))
    return values - means[:, None]


def _differences(
    term: str, values: Floats, before: _Arms, after: _Arms
) -> dict[str, Any]:
    """Both differences are over the spread before weighting, so only the means move."""
    levels = [np.sum(arm * values) for arm in before]
    rounding, values = 1e-12 * np.abs(values).max(), _within_dates(values, before)
    means = [np.sum(arm * values) for arm in before]
    variances = [
        np.sum(arm * (values - mean) ** 2) / (1 - 1 / _effective(arm))
        for arm, mean in zip(before, means, strict=True)
        if np.count_nonzero(arm.sum(axis=0)) > 1
    ]
    spread = np.sqrt(np.mean(variances))
    gaps = np.array(
        [
            np.sum((treated - control) * (values - means[0]))
            for treated, control in (before, after)
        ]
    )
    first, second = gaps / spread if spread > rounding else (np.nan, np.nan)
    return {
        "term": term,
        "mean_treated": levels[0],
        "mean_control": levels[1],
        "before": first,
        "after": second,
    }


def _chance_p(values: Floats, arms: _Arms) -> float:
    """The t test of the covariate's correlation with the signed weights.

    With one cohort it is the two-sample test.
    """
    used = np.any((arms[0] > 0) | (arms[1] > 0), axis=0)
    signed = np.sum(arms[0] - arms[1], axis=0)[used]
    own = values[0, used]
    if np.ptp(values, axis=0).any():  # a unit's mean over the dates at which it serves
        shares = np.abs(arms[0]) + np.abs(arms[1])
        own = np.average(_within_dates(values, arms)[:, used], 0, shares[:, used])
    centred = own - own.mean()
    df = used.sum() - 2
    if not np.ptp(centred):
        return np.nan
    explained = (signed @ centred) ** 2 / (signed @ signed) / (centred @ centred)
    return float(two_sided_p(np.sqrt(df * explained / max(1 - explained, 1e-16)), df))


def _effective(arm: Floats) -> float:
    """Kish's effective sample size."""
    return float(1 / np.sum(arm.sum(axis=0) ** 2))


def _verdict(table: pd.DataFrame, estimator: Estimator, pvalue: float) -> str:
    stage, when = "after", "after weighting or matching"
    if estimator.regression:
        stage, when = "before", "before adjustment"
    sizes = table[stage].abs()
    if not (sizes > _LARGE).any():
        return (
            f"Balanced: no difference exceeds {_LARGE} standard deviations {when}; "
            f"the largest is {sizes.max():.2f}."
        )
    if estimator.regression and pvalue >= ALPHA:
        return (
            f"The largest difference is {sizes.max():.2f} standard deviations, which "
            f"chance alone could produce ({p_text(pvalue)})."
        )
    if estimator.regression:
        advice = "The estimate relies on the linear model; compare estimator=ipwra."
    elif "ps" in estimator.options:
        advice = "Consider more terms in ps=, or trim=."
    else:
        advice = "Consider dropping poor matches with caliper=."
    return (
        f"Not balanced: the difference in {some(table['term'][sizes > _LARGE])} "
        f"exceeds {_LARGE} standard deviations {when}. {advice}"
    )
