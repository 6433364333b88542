"""What `vce=adaptive` says of a fit that has other standard errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from .._utils.notes import Notes, warn_user
from ..errors import EstimationError
from .analysis import Analysis, analyse
from .distributions import two_sided_p
from .effects import Effects
from .ftest import FTest
from .plain_sandwich import mean_leverage, plain_error
from .stand_ins import FEWEST_UNITS

_MUCH_LARGER, _SELDOM = 1.3, 0.05
# Below this leverage the adaptive error is the plain robust one, to about 1%.
_LITTLE_LEVERAGE = 0.02
_CLEARLY_CLOSE, _MARGIN = 1.15, 1.05


def adaptive_analysis(analysis: Analysis, *, leads: bool = True) -> Analysis | None:
    """The same estimates under `vce=adaptive`; None if the fit has it, or cannot.

    The overall ATT needs no `leads`, and takes half the work without them.
    """
    if not _can_be_checked(analysis):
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
    covariance = analysis.covariance.under(model, leads=leads)
    return Analysis(model, spec, covariance, collapsed, analysis.has_stand_ins)


def compare_with_adaptive(analysis: Analysis, notes: Notes) -> None:
    """Warn if the adaptive error is much larger, or does not reject where the fit
    does.
    """
    if (other := _if_in_doubt(analysis, leads=False)) is None:
        return
    own, adaptive, alpha = analysis.headline, other.headline, 1 - analysis.spec.level
    # What collapsing several cohorts does to the error has a warning of its own.
    alike = _comparable_headline(analysis)
    if adaptive.se[0] > _much_larger(adaptive.df[0]) * np.fmax(own.se[0], alike.se[0]):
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


def compare_pretrends(
    analysis: Analysis, own: FTest, test: Callable[[Analysis], FTest]
) -> None:
    """Warn if the fit's pre-trend test rejects, and the adaptive one does not.

    A joint test can be far off where the overall ATT's error is nearly right.
    """
    alpha = 1 - analysis.spec.level
    if own.pvalue >= alpha or (other := _if_in_doubt(analysis, leads=True)) is None:
        return
    try:
        pvalue = test(other).pvalue
    except EstimationError:
        return
    if pvalue >= alpha:
        warn_user(
            f"The pre-trend test may reject falsely: vce={analysis.spec.vce} gives "
            f"p = {own.pvalue:.3f}, and vce=adaptive gives p = {pvalue:.3f}. "
            f"{_likely_cause(analysis)} Report vce=adaptive, which allows for that."
        )


def _comparable_headline(analysis: Analysis) -> Effects:
    """The fit's overall ATT, made as the adaptive one is: jointly over cohorts."""
    several = len(analysis.panel.cohorts) > 1
    return analysis.joint_headline if several else analysis.headline


def _much_larger(df: float) -> float:
    """The ratio that counts as much larger. On few df, chance alone gives more."""
    by_chance = np.sqrt(scipy.special.chdtri(df, _SELDOM) / df)
    return float(np.fmax(_MUCH_LARGER, by_chance))


def _if_in_doubt(analysis: Analysis, *, leads: bool) -> Analysis | None:
    if not _can_be_checked(analysis) or _clearly_agrees(analysis):
        return None
    return adaptive_analysis(analysis, leads=leads)


def _can_be_checked(analysis: Analysis) -> bool:
    return not (analysis.spec._variance.adaptive or analysis.spec._estimator.matching)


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
    """A shortcut for large samples: the plain robust error is far from any warning."""
    panel, spec, own = analysis.panel, analysis.spec, analysis.headline
    if spec.estimand != "sample" or (
        spec.unbalanced == "adjust" and not panel.balanced
    ):
        return False
    if panel.weights is not None or panel.cluster is not None:
        return False
    if panel.n_units < FEWEST_UNITS:
        return False
    alike = _comparable_headline(analysis)
    cells, row = alike.covariance.cells, alike.combination
    leverage = mean_leverage(cells, row)
    if leverage > _LITTLE_LEVERAGE:
        return False
    se, alpha = plain_error(analysis, cells, row), 1 - spec.level
    if not 0 < se < _CLEARLY_CLOSE * own.se[0]:
        return False
    pvalue = two_sided_p(own.estimate[0] / (_MARGIN * se), 1 / leverage)
    return bool(own.pvalue[0] >= alpha or pvalue < alpha)
