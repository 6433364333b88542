"""What `vce=adaptive` says of a fit that has other standard errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils.notes import Notes
from .analysis import Analysis, analyse
from .distributions import two_sided_p

_MUCH_LARGER = 1.3
# With this many units to a side, the adaptive error is the plain sandwich's to 1%.
_MANY_UNITS = 200
_CLEARLY_CLOSE, _CLEARLY_REJECTS = 1.15, 0.5


def adaptive_analysis(analysis: Analysis) -> Analysis | None:
    """The same estimates under `vce=adaptive`; None if the fit has it, or cannot."""
    if analysis.spec._variance.adaptive or analysis.spec._estimator.matching:
        return None
    single = analysis.collapsed if len(analysis.panel.cohorts) == 1 else None
    overall = "collapse" if single else "joint"
    spec = replace(
        analysis.spec, vce="adaptive", overall=overall, coords=None, cutoff=None
    )
    model = replace(analysis.model, spec=spec)
    if analysis.has_stand_ins and analysis.rows.groups is None:
        return analyse(model, Notes())
    collapsed = single and single.under(model)
    covariance = analysis.covariance.under(model)
    return Analysis(model, spec, covariance, collapsed, analysis.has_stand_ins)


def compare_with_adaptive(analysis: Analysis, notes: Notes) -> None:
    """Warn if the adaptive error is much larger, or does not reject where the fit
    does.
    """
    other = None if _clearly_agrees(analysis) else adaptive_analysis(analysis)
    if other is None:
        return
    own, adaptive, alpha = analysis.headline, other.headline, 1 - analysis.spec.level
    if adaptive.se[0] > _MUCH_LARGER * own.se[0]:
        finding = "The standard error of the overall ATT may be much too small"
    elif own.pvalue[0] < alpha <= adaptive.pvalue[0]:
        finding = f"The overall ATT may not be significant at {100 * alpha:g}%"
    else:
        return
    notes.warn(
        "adaptive-disagrees",
        f"{finding}: vce={analysis.spec.vce} gives {own.se[0]:.4g} (p = "
        f"{own.pvalue[0]:.3f}), and vce=adaptive gives {adaptive.se[0]:.4g} (p = "
        f"{adaptive.pvalue[0]:.3f}). {_likely_cause(analysis)} Report vce=adaptive, "
        "which allows for that.",
    )


def _likely_cause(analysis: Analysis) -> str:
    panel = analysis.panel
    if not analysis.spec._variance.classical:
        return (
            "Robust and clustered errors are too small when a few units or clusters "
            "carry much of the weight."
        )
    if panel.weights is not None:
        return (
            "Classical errors take the weights to be inverse variances, which "
            "population weights are not."
        )
    cause = "Classical errors take all units to be equally variable"
    if panel.counts is not None:
        return f"{cause}, but a mean of fewer rows is noisier."
    if not panel.balanced:
        return (
            f"{cause}, but a unit with a short pre-treatment window or other gaps is "
            "noisier."
        )
    return f"{cause}, but the treated units' variance may differ from the controls'."


def _clearly_agrees(analysis: Analysis) -> bool:
    """A shortcut for large, plain samples, in which two sums give the sandwich."""
    panel, headline, cells = analysis.panel, analysis.headline, analysis.cells
    if analysis.spec.estimand != "sample" or analysis.spec.unbalanced == "adjust":
        return False
    if cells.influence or panel.weights is not None or panel.cluster is not None:
        return False
    if len(panel.cohorts) > 1:
        headline = analysis.joint_headline
    cells, row = headline.covariance.cells, headline.combination
    samples = cells.sample[row.cells]
    if (
        cells.design.n[samples].min() < _MANY_UNITS
        or cells.design.kept.sum(axis=1).max() > 2
    ):
        return False
    # Without covariates or weights, w is the same for all the units on one side.
    weights = np.zeros((len(cells.keys), 2))
    weights[row.cells] = row.weights[:, None] * cells.design.loading[samples, :, 0]
    influence = np.zeros(len(cells.rows.cohort))
    for at, block in cells.blocks:
        influence[block.own] += weights[at, 0] @ block.values[:, : block.n_own]
        influence[block.pool] += weights[at, 1] @ block.values[:, block.n_own :]
    own, se = analysis.headline, np.linalg.norm(influence)
    alpha = 1 - analysis.spec.level
    rejects_too = (
        two_sided_p(own.estimate[0] / se, _MANY_UNITS) < _CLEARLY_REJECTS * alpha
    )
    return bool(
        se < _CLEARLY_CLOSE * own.se[0] and (own.pvalue[0] >= alpha or rejects_too)
    )
