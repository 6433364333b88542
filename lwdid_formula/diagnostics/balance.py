"""How alike the treated and their controls are, before and after weighting or
matching.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, ratio
from .._utils.notes import Notes, counted, some
from ..data.panel import Covariates
from ..errors import EstimationError
from ..estimators.propensity import Logit
from ..estimators.sample import NotEstimable, Sample
from ..estimators.task import Model
from ..inference.analysis import Analysis, analyse, by_unit
from ..inference.distributions import two_sided_p
from ..methods import Estimator
from ..model.results import Fit, state_of
from ..report.findings import Report, drawing, fixed, grid, p_text
from ..transform.rows import standardized
from .multiplicity import ALPHA, holm

_LARGE = 0.25  # Imbens and Wooldridge's (2009) rule of thumb

# the treated's weights and the controls', each over all units and summing to 1
_Arms = tuple[Floats, Floats]


@dataclass(frozen=True, repr=False, eq=False)
class Balance(Report):
    """`table` has each covariate's (`term`) means, and its standardized difference
    `before` and `after`.
    """

    pvalue: float
    """Of the hypothesis that the differences before are those of random assignment."""
    _scores: pd.DataFrame

    def plot(self, ax: Any = None) -> Any:
        """The overlap of the propensity scores."""
        if self._scores.empty:
            raise EstimationError(
                "There is no overlap to plot: the covariates separate the treated "
                "from the controls."
            )
        return drawing().overlap(self._scores, ax)


def balance(fit: Fit) -> Balance:
    """Standardized differences in the covariates, with units weighted as in the
    headline, and their overlap.
    """
    analysis, notes = by_unit(state_of(fit).analysis), Notes()
    panel, spec, estimator = analysis.panel, analysis.spec, analysis.spec._estimator
    columns = {
        name: column
        for terms in (panel.x, panel.ps)
        for name, column in zip(terms.names, terms.values.T, strict=True)
    }
    if not columns:
        raise EstimationError(
            "There is no balance to check: the fit has no covariates. Add them to "
            "the formula."
        )
    none = Covariates(panel.x.values[:, :0], ())
    plain = analyse(
        Model(replace(panel, x=none), replace(spec, estimator="ra")),
        Notes(),
        by_unit=True,
    )
    weighted = analysis
    if (
        "pscore" in estimator.options and estimator.outcome_model
    ):  # their regression step would balance any means, and hide a poor score
        weighted = analyse(
            Model(panel, replace(spec, estimator="ipw")), Notes(), by_unit=True
        )
    before, after = _arm_weights(plain), _arm_weights(weighted)
    table = pd.DataFrame(
        [_differences(name, values, before, after) for name, values in columns.items()]
    )
    table["p_adjusted"] = holm(
        [_chance_p(values, before) for values in columns.values()]
    )
    scores = _scores(plain, weighted, panel.ps if panel.ps.names else panel.x, notes)
    if estimator.regression:
        notes.add(
            "balanced-by-construction",
            "Regression adjustment balances the means by construction, if need be "
            "with negative weights.",
        )
    if spec.pscore != "logit":
        notes.add(
            "own-logit",
            "The scores behind the overlap are from a logit fitted only for this "
            "check.",
        )
    means = {
        "Covariate": table["term"],
        "Treated": table["mean_treated"],
        "Controls": table["mean_control"],
    }
    body = [
        "Means, and standardized differences before and after "
        f"estimator={spec.estimator}",
        *grid(
            means
            | {
                "Before": fixed(table["before"]),
                "Adj. p": fixed(table["p_adjusted"]),
                "After": fixed(table["after"]),
            }
        ),
        f"Effective number of controls: {_effective(before):,.1f} before, "
        f"{_effective(after):,.1f} after",
        *_overlap_lines(scores),
    ]
    pvalue = float(table["p_adjusted"].min())
    return Balance(
        table, notes.sentences, body, _verdict(table, estimator, pvalue), pvalue, scores
    )


def _arm_weights(analysis: Analysis) -> _Arms:
    cells, combination = analysis.cells, analysis.joint_headline.combination
    shares = np.bincount(
        cells.sample[combination.cells], combination.weights, len(cells.treated)
    )
    weights = cells.weights() * cells.rows.z[0]
    return shares @ (weights * cells.treated), -shares @ (weights * cells.control)


def _differences(
    term: str, values: Floats, before: _Arms, after: _Arms
) -> dict[str, Any]:
    """Both differences are over the same spread, that before weighting, so that only
    the means move.
    """
    means = [arm @ values for arm in before]
    variances = [
        arm @ (values - mean) ** 2 / (1 - arm @ arm)
        for arm, mean in zip(before, means, strict=True)
        if np.count_nonzero(arm) > 1
    ]
    spread = np.sqrt(np.mean(variances))
    gaps = np.array(
        [
            (treated - control) @ (values - means[0])
            for treated, control in (before, after)
        ]
    )
    first, second = (
        gaps / spread if spread > 1e-12 * np.abs(values).max() else (np.nan, np.nan)
    )
    return {
        "term": term,
        "mean_treated": means[0],
        "mean_control": means[1],
        "before": first,
        "after": second,
    }


def _chance_p(values: Floats, arms: _Arms) -> float:
    """The t test of the covariate's correlation with the signed weights: the two-sample
    test, for one cohort.
    """
    used = (arms[0] > 0) | (arms[1] > 0)
    signed, centred, df = (
        (arms[0] - arms[1])[used],
        values[used] - values[used].mean(),
        used.sum() - 2,
    )
    if not np.ptp(centred):
        return np.nan
    explained = (signed @ centred) ** 2 / (signed @ signed) / (centred @ centred)
    return float(two_sided_p(np.sqrt(df * explained / max(1 - explained, 1e-16)), df))


def _effective(weights: _Arms) -> float:
    """Kish's effective sample size."""
    return float(1 / (weights[1] @ weights[1]))


def _scores(
    plain: Analysis, weighted: Analysis, terms: Covariates, notes: Notes
) -> pd.DataFrame:
    """Each cohort's logit against its controls in its first treated period, before any
    trimming.
    """
    cells, z, parts, separated = plain.cells, standardized(terms), [], []
    post = np.flatnonzero(cells.first_spell & weighted.cells.first_spell)
    for cell in post[np.unique(cells.keys["cohort"][post], return_index=True)[1]]:
        units, n1 = (
            np.flatnonzero(cells.members(np.array([cell]))),
            int(cells.treated[cells.sample[cell]].sum()),
        )
        weight, d = cells.rows.weight[units], np.arange(len(units)) < n1
        try:
            score = Logit()(
                Sample(
                    z[:0, units],
                    z[:, units],
                    z[:, units],
                    weight,
                    units,
                    n1,
                    terms.names,
                    terms.names,
                )
            )
        except NotEstimable:
            separated.append(plain.panel.period_name(cells.keys["cohort"][cell]))
            continue
        probability = np.zeros(len(units))
        probability[np.isin(units, score.sample.units)] = score.probability
        before = ratio(weight, np.where(d, weight[d].sum(), weight[~d].sum()))
        after = (
            weighted.cells.weights(weighted.cells.sample[[cell]])[0] * cells.rows.z[0]
        )[units] * np.where(d, 1, -1)
        weights = {
            "before": before * cells.size[cell],
            "after": after * cells.size[cell],
        }
        beyond = d & (probability > probability[~d].max())
        parts.append(
            pd.DataFrame(
                {"score": probability, "treated": d, "beyond": beyond, **weights}
            )
        )
    if separated:
        notes.add(
            "no-overlap",
            f"There is no overlap for cohort {some(separated)}: the covariates "
            "separate it from its controls.",
        )
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _overlap_lines(scores: pd.DataFrame) -> list[str]:
    if scores.empty:
        return []
    treated, controls = (
        scores.loc[scores["treated"], "score"],
        scores.loc[~scores["treated"], "score"],
    )
    return [
        f"Propensity scores: treated {treated.min():.3f} to {treated.max():.3f}, "
        f"controls {controls.min():.3f} to {controls.max():.3f}",
        f"Above all their controls' scores: {scores['beyond'].sum():,} of "
        f"{counted(len(treated), 'treated unit')}",
    ]


def _verdict(table: pd.DataFrame, estimator: Estimator, pvalue: float) -> str:
    stage, when = (
        ("before", "before adjustment")
        if estimator.regression
        else ("after", "after weighting or matching")
    )
    sizes = table[stage].abs()
    if not (sizes > _LARGE).any():
        return (
            f"Balanced: no difference exceeds {_LARGE} standard deviations {when}; "
            f"the largest is {sizes.max():.2f}."
        )
    if estimator.regression and pvalue >= ALPHA:
        return (
            f"The largest difference is {sizes.max():.2f} standard deviations, within "
            f"chance ({p_text(pvalue)})."
        )
    advice = (
        "Consider richer ps= terms, or trim=."
        if "ps" in estimator.options
        else "Consider a caliper."
    )
    if estimator.regression:
        advice = "The estimate leans on the linear model; compare estimator=ipwra."
    return (
        f"Not balanced: the difference in {some(table['term'][sizes > _LARGE])} "
        f"exceeds {_LARGE} standard deviations {when}. {advice}"
    )
