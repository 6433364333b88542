"""What `vce=adaptive` says of a fit that has other standard errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from .._utils.arrays import Floats, ratio, runs
from .._utils.notes import Notes
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.cells import Cells
from ..transform.rows import Rows, unit_rows
from .analysis import Analysis, analyse
from .combination import Combination
from .compression import FEWEST_UNITS
from .effects import Effects
from .vcov.slopes import RobustSlopes
from .wald import FTest, two_sided_p

# The overall ATT's plain robust error, in one pass over the units.
#
# Where no unit carries much of its side's weight, the adaptive error is all but the
# same, so a large fit can be checked without working that out.


def mean_leverage(cells: Cells, row: Combination) -> float:
    """About the share of the row's variance that the residuals cannot show."""
    samples = cells.sample[row.cells]
    if cells.influence is not None:
        largest = np.abs(cells.influence.weights).max(axis=1)
        return float(row.weights @ largest[samples])
    on_each_side = ratio(cells.design.arm_leverage[samples], cells.design.n[samples])
    return float(row.weights @ on_each_side.max(axis=1))


def dose_leverage(cells: Cells, row: Combination, panel: Panel) -> float:
    """The same for unequal doses, of which the largest carry most of the weight."""
    leverage, cohorts = np.zeros(len(row.cells)), cells.keys["cohort"][row.cells]
    for at in runs(cohorts if not panel.dose_changes else row.cells):
        key = cells.keys[row.cells[at.start]]
        own = panel.dose_in(key["period"])[panel.cohort == key["cohort"]]
        n = cells.design.n[cells.sample[row.cells[at]]].sum(axis=1).min()
        squares = (own - own.sum() / max(n, len(own))) ** 2
        leverage[at] = ratio(squares @ squares, squares.sum() ** 2)
    return float(row.weights @ leverage)


def plain_error(analysis: Analysis, cells: Cells, row: Combination) -> float:
    """The root of the sum over units of (sum over cells of L_c w_ci e_ci)^2.

    It is for a fit with neither weights nor clusters. Twin: `vce=hc0`.
    """
    influence = _plain_influence(analysis, cells, row).ravel()
    if analysis.model.slopes is not None:
        of_slopes = RobustSlopes.of(analysis.model)
        is_by_unit = len(influence) == analysis.panel.n_units
        on_slopes = of_slopes.influence if is_by_unit else of_slopes.on(cells.rows)
        responses = _comparable_headline(analysis).covariance.responses
        influence = influence - (row @ responses)[0] @ on_slopes
    return float(np.linalg.norm(influence))


def _plain_influence(analysis: Analysis, cells: Cells, row: Combination) -> Floats:
    if cells.influence is not None:
        return row @ cells.influence.values
    z, loaded = _factors(cells, row)
    if not cells.rows.are_moments:
        return np.einsum("kr,kr->r", z, loaded)
    if cells.design.loading.shape[2] == 1:  # every unit's z is 1
        return loaded
    return _by_unit(z.T @ loaded, cells.rows, unit_rows(analysis.panel, analysis.spec))


def _factors(cells: Cells, row: Combination) -> tuple[Floats, Floats]:
    """z and G, (terms, rows), such that a row's influence is z'G.

    A weight is w_ci = loading_c'z_i, so G sums L_c loading_c e_ci over the cells.
    Cohorts with regressors of their own have terms of their own.
    """
    loadings = np.zeros((len(cells.keys), *cells.design.loading.shape[1:]))
    by_cell = cells.design.loading[cells.sample[row.cells]]
    loadings[row.cells] = row.weights[:, None, None] * by_cell
    regressors = [z for _, z in cells.regressor_runs[: 1 if cells.plain else None]]
    loaded = np.zeros((len(regressors), *regressors[0].shape))
    for number, (at, block) in enumerate(cells.blocks):
        sums = loaded[0 if cells.plain else number]
        sums[:, block.own] += loadings[at, 0].T @ block.values[:, : block.n_own]
        sums[:, block.pool] += loadings[at, 1].T @ block.values[:, block.n_own :]
    return np.concatenate(regressors), np.concatenate(loaded)


def _by_unit(form: Floats, moments: Rows, units: Rows) -> Floats:
    """The units' influence, from its quadratic form in the moment rows.

    A unit's data are a combination t of its cohort's moment rows. Its weight and its
    residual are linear in the data, so its influence is t' form t.
    """
    influence = []
    for few, many in zip(runs(moments.cohort), runs(units.cohort), strict=True):
        if moments.count[few].all():  # a small cohort keeps its own rows
            influence.append(form[few, few].diagonal())
            continue
        basis = np.vstack([moments.z[:, few], moments.y[:, few]])
        size = np.linalg.norm(basis, axis=1, keepdims=True)
        inverse = ratio(np.linalg.pinv(ratio(basis, size), rcond=1e-10), size.T)
        t = inverse @ np.vstack([units.z[:, many], units.y[:, many]])
        influence.append(np.einsum("ri,ri->i", form[few, few] @ t, t))
    return np.concatenate(influence)


_MUCH_LARGER, _SELDOM = 1.3, 0.05
# Below this leverage the adaptive error is the plain robust one, to about 1%.
_LITTLE_LEVERAGE = 0.02
# A large dose is allowed more, since the plain error is then scaled up as under hc3.
_LITTLE_SKEW = 0.05
_CLEARLY_CLOSE, _MARGIN = 1.15, 1.05
_SMALL_DESIGN, _LARGE_DESIGN = 200_000, 2_000_000  # cells times groups or rows


def adaptive_analysis(analysis: Analysis, *, leads: bool = True) -> Analysis | None:
    """The same estimates under `vce=adaptive`; None if the fit has it, or cannot.

    The overall ATT needs no `leads`, and takes half the work without them.
    """
    if not _can_be_checked(analysis):
        return None
    leads = leads or True in analysis.checks or _leads_cost_little(analysis)
    if leads not in analysis.checks:
        analysis.checks[leads] = _under_adaptive(analysis, leads)
    return analysis.checks[leads]


def _leads_cost_little(analysis: Analysis) -> bool:
    """With few units or clusters, sharing the fit's own cells saves more."""
    panel = analysis.panel
    groups = panel.n_units
    if panel.cluster is not None and panel.dose is None:
        groups = min(groups, (panel.cluster.max() + 1) * (len(panel.cohorts) + 1))
    return len(analysis.cells.keys) * groups <= _SMALL_DESIGN


def _under_adaptive(analysis: Analysis, leads: bool) -> Analysis:
    single = analysis.collapsed if len(analysis.panel.cohorts) == 1 else None
    if leads and _cells_share_one_regression(analysis):
        single = None  # the same numbers, and the pre-trend test needs the cells anyway
    overall = "collapse" if single else "joint"
    spec = replace(
        analysis.spec, vce="adaptive", overall=overall, coords=None, cutoff=None
    )
    model = replace(analysis.model, spec=spec)
    if analysis.has_stand_ins and analysis.rows.groups is None:
        anew = analysis.checks[True] = analyse(model, Notes())
        if leads or anew.has_stand_ins:
            return anew
        analysis, single, spec = anew, anew.collapsed, anew.spec
    collapsed = single and single.under(model)
    covariance = analysis.covariance.under(model, leads=leads)
    return Analysis(model, spec, covariance, collapsed, analysis.has_stand_ins)


def _cells_share_one_regression(analysis: Analysis) -> bool:
    spec, is_balanced = analysis.spec, analysis.panel.balanced
    return is_balanced and spec._estimator.regression and not spec._learns_baseline


def pretrends_are_costly(analysis: Analysis) -> bool:
    """Whether an adaptive pre-trend test would take longer than the fit itself."""
    other = adaptive_analysis(analysis, leads=False)
    rows = 0 if other is None else len(other.rows.cohort)
    return len(analysis.cells.keys) * rows > _LARGE_DESIGN


def compare_with_adaptive(analysis: Analysis, notes: Notes) -> None:
    """Warn if the adaptive error is much larger, or does not reject where the fit
    does.
    """
    if (other := _if_in_doubt(analysis, leads=False)) is None:
        return
    own, adaptive, alpha = analysis.headline, other.headline, 1 - analysis.spec.level
    # What collapsing several cohorts does to the error has a warning of its own.
    alike, name = _comparable_headline(analysis), f"overall {analysis.spec._effect}"
    if adaptive.se[0] > _much_larger(adaptive.df[0]) * np.fmax(own.se[0], alike.se[0]):
        finding = f"The standard error of the {name} may be much too small"
    elif own.pvalue[0] < alpha <= adaptive.pvalue[0]:
        finding = f"The {name} may not be significant at {100 * alpha:g}%"
    else:
        return
    notes.warn(
        "adaptive-disagrees",
        f"{finding}: vce={analysis.spec.vce} gives {own.se[0]:.4g} (p = "
        f"{own.pvalue[0]:.3f}), and vce=adaptive gives {adaptive.se[0]:.4g} (p = "
        f"{adaptive.pvalue[0]:.3f}). {_likely_cause(analysis)} Report vce=adaptive, "
        "which allows for that.",
    )


def check_rejection(
    analysis: Analysis,
    name: str,
    pvalue: float,
    retest: Callable[[Analysis], float],
    notes: Notes,
    alpha: float,
    code: str = "may-reject-falsely",
) -> bool:
    """Warn, and return True, if a test rejects and under `vce=adaptive` it does not.

    `retest` gives the p-value of the same test on another analysis.
    """
    if not pvalue < alpha or (other := adaptive_analysis(analysis)) is None:
        return False
    try:
        adaptive = retest(other)
    except EstimationError:
        return False
    if not adaptive >= alpha:
        return False
    notes.warn(
        code,
        f"The {name} may reject falsely: vce={analysis.spec.vce} gives "
        f"p = {pvalue:.3f}, and vce=adaptive gives p = {adaptive:.3f}. "
        f"{_likely_cause(analysis)} Report vce=adaptive, which allows for that.",
    )
    return True


def compare_pretrends(
    analysis: Analysis, own: FTest, test: Callable[[Analysis], FTest]
) -> None:
    """`check_rejection` for a pre-trend test, whose result holds no notes."""
    notes = Notes()
    check_rejection(
        analysis,
        "pre-trend test",
        own.pvalue,
        lambda other: test(other).pvalue,
        notes,
        1 - analysis.spec.level,
        code="pretrend-may-reject-falsely",
    )
    notes.raise_warnings()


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
    if analysis.spec._variance.adaptive or analysis.spec._estimator.matching:
        return False
    return not np.isinf(analysis.headline.estimate[0])  # a ratio of 0 has no error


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
    if panel.doses_differ:
        return f"{cause}, but those with extreme doses may be noisier."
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
    if panel.n_units < FEWEST_UNITS or spec._is_poisson:
        return False
    alike = _comparable_headline(analysis)
    cells, row = alike.covariance.cells, alike.combination
    leverage = mean_leverage(cells, row)
    if leverage > _LITTLE_LEVERAGE:
        return False
    skew = dose_leverage(cells, row, panel) if panel.doses_differ else 0.0
    if skew > _LITTLE_SKEW:
        return False
    se, alpha = plain_error(analysis, cells, row) / (1 - skew), 1 - spec.level
    if not 0 < se < _CLEARLY_CLOSE * own.se[0]:
        return False
    pvalue = two_sided_p(own.estimate[0] / (_MARGIN * se), 1 / max(leverage, skew))
    return bool(own.pvalue[0] >= alpha or pvalue < alpha)
