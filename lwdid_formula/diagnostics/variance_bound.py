"""Inference on one treated unit that may be noisier than its controls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._utils.arrays import Floats
from .._utils.notes import Notes, counted
from ..errors import EstimationError
from ..inference.analysis import Analysis
from ..model.defaults import headline_obstacle
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report.plots import sensitivity_plots
from ..report.result import Result
from ..report.tables import Facts, as_text
from ._power_math import lone_breakdown, lone_critical_value
from .honest import bounds_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATIOS = np.array([0.5, 1, 1.5, 2, 3])


@dataclass(frozen=True, repr=False, eq=False)
class VarianceBound(Result):
    """Lau and Li's intervals, as `variance_bound` returns them.

    Attributes
    ----------
    table : DataFrame
        A row for each `bound` on the ratio of standard deviations, with `conf_low` and
        `conf_high`.
    breakdown : float
        The smallest ratio at which the interval includes zero.
    estimate : float
        The treated unit's transformed outcome, less the controls' plain mean.
    """

    table: pd.DataFrame
    breakdown: float
    estimate: float
    _labels: tuple[str, str]  # of the plot's axes

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the interval at each ratio, and mark the breakdown value.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Examples
        --------
        >>> sim = lw.simulate.staggered({6: 1}, never=20, effect=2, seed=1)
        >>> ax = lw.diagnostics.variance_bound(lw.fit(sim.formula, sim.data)).plot()
        """
        return sensitivity_plots.widening(
            self.table, self.estimate, self.breakdown, self._labels, ax
        )


@checks_support
def variance_bound(fit: Fit) -> VarianceBound:
    """How much noisier than its controls may a single treated unit be?

    The exact t test takes the treated unit to be as noisy as the controls, which one
    unit cannot show. If its standard deviation is at most rho times theirs, Lau and
    Li's (2025) interval is

        d +/- t(m - 1) S sqrt(rho^2 + 1/m),

    where d is the estimate, and S the standard deviation of the m controls' transformed
    outcomes. At rho = 1 this is the classical interval. Under `cluster=` the same holds
    for a single treated cluster, with each cluster taken as its (weighted) mean.

    Parameters
    ----------
    fit : Fit
        A fit with one treated unit or cluster, and no covariates.

    Returns
    -------
    VarianceBound
        Its `table` has the interval at five values of rho, and `breakdown` is the rho
        at which significance is lost.

    Raises
    ------
    EstimationError
        If several units or clusters are treated, or the fit adjusts for covariates.

    Examples
    --------
    >>> sim = lw.simulate.staggered({6: 1}, never=20, effect=2, seed=1)
    >>> result = lw.diagnostics.variance_bound(lw.fit(sim.formula, sim.data))
    >>> round(result.breakdown, 2)
    1.96
    """
    analysis, notes = state_of(fit).analysis, Notes()
    spec, alpha = analysis.spec, 1 - analysis.spec.level
    noun = "unit" if analysis.panel.cluster is None else "cluster"
    treated, controls = _group_means(fit, noun)
    estimate, spread = treated - float(controls.mean()), float(controls.std(ddof=1))
    if spread <= 1e-13 * np.nanmax(np.abs(analysis.panel.y)):
        raise EstimationError(
            "The controls' transformed outcomes do not vary, so there is no standard "
            f"deviation to measure the treated {noun}'s against."
        )
    half = spread * lone_critical_value(_RATIOS, len(controls), alpha)
    table = pd.DataFrame(
        {"bound": _RATIOS, "conf_low": estimate - half, "conf_high": estimate + half}
    )
    breakdown = lone_breakdown(estimate / spread, len(controls), alpha)
    if abs(estimate - fit.att) > 1e-8 * spread:
        notes.add(
            "equal-controls",
            f"The method counts every control {noun} alike, so its estimate is not the "
            f"fit's overall ATT of {fit.att:.4g}.",
        )
    _note_range(breakdown, len(controls), alpha, notes)
    ratio = f"the treated {noun}'s standard deviation over the controls'"
    facts = [
        ("Estimate", as_text(estimate)),
        (f"Control {noun}s", f"{len(controls):,}"),
        ("Their std. dev.", as_text(spread)),
    ]
    return VarianceBound(
        table,
        breakdown,
        estimate,
        (f"Bound on {ratio}", f"Effect on {spec.outcome}"),
        notes=notes.sentences,
        verdict=_verdict(breakdown, noun, alpha),
        _title=f"Effect on {spec.outcome} if the treated {noun} is noisier",
        _body=[
            f"The ratio is a bound on {ratio}.",
            Facts(facts),
            bounds_grid(table, "Ratio", spec.level),
        ],
    )


def _group_means(fit: Fit, noun: str) -> tuple[float, Floats]:
    """The transformed outcome of the treated unit or cluster, and of each control."""
    analysis = state_of(fit).analysis
    panel = analysis.panel
    groups = np.arange(panel.n_units) if panel.cluster is None else panel.cluster
    treated = np.unique(groups[panel.cohort < panel.n_periods])
    if len(treated) > 1:
        raise EstimationError(
            f"This is for a single treated {noun}, and the fit has {len(treated):,}. "
            "With several, a robust vce lets their variance differ from the controls'."
        )
    _check_plain_comparison(analysis)
    section = fit.cross_section()
    units = panel.units.get_indexer(section.index)
    if np.any((groups[units] == treated[0]) & (panel.cohort[units] == panel.n_periods)):
        raise EstimationError(
            "The treated cluster also holds controls, but the method compares whole "
            "clusters. Leave those controls out."
        )
    weights = np.ones(len(units)) if panel.weights is None else panel.weights[units]
    names, member = np.unique(groups[units], return_inverse=True)
    totals = np.bincount(member, weights * section.iloc[:, 0].to_numpy())
    means = totals / np.bincount(member, weights)
    if len(names) < 3:
        raise EstimationError(
            f"The controls' standard deviation takes at least two control {noun}s, "
            f"and the fit has {len(names) - 1}."
        )
    return float(means[names == treated[0]][0]), means[names != treated[0]]


def _check_plain_comparison(analysis: Analysis) -> None:
    panel = analysis.panel
    adjustments = {
        "covariates": bool(panel.x.names or panel.ps.names),
        "baseline=learned": analysis.spec._learns_baseline,
        "region-by-period effects": panel.region is not None,
    }
    if used := [name for name, is_used in adjustments.items() if is_used]:
        raise EstimationError(
            "The method is for a plain difference of means, so it does not go with "
            f"{' or '.join(used)}. Refit without that."
        )
    if obstacle := headline_obstacle(analysis):
        raise EstimationError(
            "The method needs one cross-section to give the overall ATT, and none "
            f"does, since {obstacle}."
        )


def _note_range(breakdown: float, controls: int, alpha: float, notes: Notes) -> None:
    outside = {
        f"a level of {100 * (1 - alpha):g}%": not np.isclose(alpha, 0.05),
        counted(controls, "control"): not 5 <= controls <= 50,
        f"a breakdown value of {breakdown:.2f}": 0 < breakdown < 0.5,
    }
    if found := [name for name, is_outside in outside.items() if is_outside]:
        notes.add(
            "outside-known-range",
            "The 95% interval is known to hold for ratios from 0.5 and for 5 to 50 "
            f"controls. This result has {' and '.join(found)}, where it may be too "
            "short if the controls' variances differ.",
        )


def _verdict(breakdown: float, noun: str, alpha: float) -> str:
    significant = f"significant at the {100 * alpha:g}% level"
    if breakdown == 0:
        return (
            f"The breakdown value is 0: the effect is not {significant} even if the "
            f"treated {noun} has no noise at all."
        )
    return (
        f"The breakdown value is {breakdown:.2f}: the effect is {significant} as long "
        f"as the treated {noun}'s standard deviation is under {breakdown:.2f} times "
        "the controls'."
    )
