"""Normality and equal variance in the cross-section, on which exact inference rests."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from .._utils.arrays import Bools, Floats, ratio, totals
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.cells import Cells
from ..estimators.task import Model
from ..formula import Spec
from ..inference.wald import f_tail
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report.plots import diagnostic_plots
from ..report.result import Result
from ..report.tables import fixed, grid, p_text
from ..transform.cross_sections import post_mean
from ..transform.rolling import transform
from ._shared import ALPHA, any_of, baseline_note, contrast, holm, with_common_controls

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST = 4
# beyond it, Royston's approximation to the p-value does not hold
_MOST_FOR_SHAPIRO = 5_000


@dataclass(frozen=True, repr=False, eq=False)
class Residuals(Result):
    """The result of `residuals`.

    Attributes
    ----------
    table : DataFrame
        A row for each `test`, "normality" and "equal variance" of the treated and the
        controls, with its `statistic`, `p_value` and Holm's `p_adjusted`.
    pvalue : float
        For the hypothesis that both hold.
    notes : tuple of str
    verdict : str
    """

    table: pd.DataFrame
    pvalue: float
    _arms: dict[str, Floats]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the residuals against normal quantiles.

        The group with the steeper line has the larger variance.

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
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> ax = lw.diagnostics.residuals(fit).plot()
        """
        return diagnostic_plots.quantiles(self._arms, ax)


@checks_support
def residuals(fit: Fit) -> Residuals:
    """Test the normality and equal variance on which exact inference rests.

    The residuals are those of the cross-sectional regressions of each unit's mean
    transformed outcome after treatment (Lee, 2025, equation 3.38).

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.

    Returns
    -------
    Residuals

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> lw.diagnostics.residuals(fit).table["test"].tolist()
    ['normality', 'equal variance']
    """
    model = state_of(fit).model
    cells = _regressions(model) if np.isfinite(fit.se) else None
    arms = {} if cells is None else _standardized(cells)
    if cells is None or sum(map(len, arms.values())) < _FEWEST:
        raise EstimationError(
            f"There is nothing to test: that takes {_FEWEST} units with a residual "
            "that is not zero."
        )
    # Each arm has its own scale, so that unequal variances do not pass for heavy tails.
    method, *normality = _normality(
        np.concatenate([arm / np.sqrt(np.mean(arm**2)) for arm in arms.values()])
    )
    variance = _variance_ratio(cells) if len(arms) == 2 else (np.nan, np.nan)
    table = pd.DataFrame(
        [("normality", *normality), ("equal variance", *variance)],
        columns=["test", "statistic", "p_value"],
    )
    table["p_adjusted"] = holm(table["p_value"])
    columns = {
        "Test": [f"Normality: {method}", "Variance ratio, treated to controls"],
        "Statistic": table["statistic"],
        "p-value": fixed(table["p_value"]),
        "Adjusted p": fixed(table["p_adjusted"]),
    }
    sizes = ", ".join(f"{len(arm):,} {name}" for name, arm in arms.items())
    return Residuals(
        table,
        any_of(table["p_value"]),
        arms,
        notes=_notes(model, len(arms)),
        verdict=_verdict(table, fit.spec),
        _title=f"Residuals of the cross-section: {sizes}",
        _body=[grid(columns)],
    )


def _notes(model: Model, n_arms: int) -> tuple[str, ...]:
    notes = list(baseline_note(model))
    if n_arms < 2:
        notes.append(
            "A group of one unit has a residual of zero, so equal variance is "
            "assumed and cannot be tested."
        )
    if model.spec.control != "never" and len(model.panel.cohorts) > 1:
        notes.append("Only the controls that all the cohorts share are used.")
    if model.spec.paths:
        notes.append(
            "Under paths=true only each cohort's first treated period is used."
        )
    return tuple(notes)


def _regressions(model: Model) -> Cells:
    common = with_common_controls(model)
    panel, spec = common.panel, replace(common.spec, estimator="ra")
    if spec.unbalanced == "adjust" and not panel.balanced:
        panel = _where_compared(panel)

    def mean_after(y: Floats, observed: Bools, cohort: int) -> tuple[Floats, Bools]:
        first = panel.calendar.first_seen(cohort)
        stop = first + 1 if model.spec.paths else panel.n_periods
        transformed, defined = transform(
            y, observed, panel.window(cohort, spec), panel, spec
        )
        mean, periods = post_mean(transformed[:stop], defined[:stop], cohort)
        return mean[None], periods > 0

    return contrast(
        replace(common, panel=panel, spec=spec),
        mean_after,
        "No cohort's regression has residuals to test.",
    ).cells


def _where_compared(panel: Panel) -> Panel:
    """Less the periods in which a region's untreated units are all missing.

    Their effects are unknown, and would stay in a treated unit's mean.
    """
    region = panel.region_codes
    known = totals((panel.observed & ~panel.treated_now).T, region) > 0
    lost = ~known & known[panel.cohorts[0] :].any(axis=0)
    return replace(panel, y=np.where(lost[:, region].T, np.nan, panel.y))


def _standardized(cells: Cells) -> dict[str, Floats]:
    """One residual for each unit, in standard deviations of the controls.

    A control's residual is its mean over the cohorts.
    """
    used = np.flatnonzero(cells.estimated)
    samples = cells.sample[used]
    spare = 1 - cells.leverage()[samples]
    treated, control = (
        arm[samples] & (spare > 1e-8) for arm in (cells.treated, cells.control)
    )
    scaled = ratio(cells.residuals[used], np.sqrt(np.maximum(spare, 0)))
    reference = control if control.any() else treated
    variance = ratio(np.sum(scaled**2 * reference, axis=1), reference.sum(axis=1))
    scaled = ratio(scaled, np.sqrt(variance)[:, None])
    means = ratio(cells.size[used] @ (scaled * control), cells.size[used] @ control)
    controls = means[control.any(axis=0)]
    if controls.any():
        controls = controls / np.sqrt(np.mean(controls**2))
    return {
        name: arm
        for name, arm in (("treated", scaled[treated]), ("controls", controls))
        if arm.any()
    }


def _variance_ratio(cells: Cells) -> tuple[float, float]:
    """The treated units' residual variance over the controls', and its p-value.

    A cohort's cells are correlated, so they count as tr(S)^2 / tr(S^2) independent ones
    (Box, 1954), where S holds the cross-products of the controls' residuals.
    """
    df = (cells.design.n - cells.design.arm_leverage)[cells.sample]
    ratios, treated_df, control_df = [], [], []
    for at, block in cells.blocks:
        post = cells.first_spell[at]
        if not post.any():
            continue
        treated, control = np.split(block.values[post], [block.n_own], axis=1)
        products, (df1, df0) = control @ control.T, df[at][post].mean(axis=0)
        if min(df1, df0) >= 0.5 and products.trace() > 0:
            independent = products.trace() ** 2 / np.sum(products**2)
            ratios.append(np.sum(treated**2) / df1 / (products.trace() / df0))
            treated_df.append(df1 * independent)
            control_df.append(df0 * independent)
    if not ratios:
        return 1.0, 1.0
    pooled = float(np.average(ratios, weights=treated_df))
    tail = f_tail(pooled, sum(treated_df), min(control_df))
    return pooled, 2 * min(tail, 1 - tail)


def _normality(values: Floats) -> tuple[str, float, float]:
    few = len(values) <= _MOST_FOR_SHAPIRO
    statistic, pvalue = (scipy.stats.shapiro if few else scipy.stats.normaltest)(values)
    return "Shapiro-Wilk W" if few else "D'Agostino-Pearson K2", statistic, pvalue


def _verdict(table: pd.DataFrame, spec: Spec) -> str:
    (_, variance), (normal_p, variance_p) = table["statistic"], table["p_adjusted"]
    findings, classical = [], spec._variance.classical
    if normal_p < ALPHA:
        findings.append(f"The residuals are not normal ({p_text(normal_p)}).")
        if classical:
            findings.append("With few treated units or controls, prefer fit.ritest().")
    if variance_p < ALPHA:
        findings.append(
            f"The treated units' variance is {variance:.2g} times the controls' "
            f"({p_text(variance_p)})."
        )
        if classical:
            findings.append("Use vce=adaptive.")
    if not findings:
        tested = "normality" if np.isnan(variance_p) else "normality or equal variance"
        findings.append(
            f"No evidence against {tested} ({p_text(any_of(table['p_value']))})."
        )
    if not classical:
        findings.append(f"The fit has vce={spec.vce}, which assumes neither.")
    return " ".join(findings)
