"""The effect that a design can detect, and the drift that its pre-trend test can."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._utils.notes import Notes
from ..data.panel import Panel
from ..errors import EstimationError
from ..inference.analysis import Analysis, on_panel
from ..inference.pretrends import lead_span
from ..inference.wald import f_tail
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report.plots import sensitivity_plots
from ..report.result import Result
from ..report.tables import Block, Facts, as_text, grid
from ._power_math import detectable_shift, drift_precision, f_power
from ._shared import lead_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POWERS = np.array([0.5, 0.8])
_HOPELESS = 1e8  # a critical F, beyond which its power takes minutes to work out


@dataclass(frozen=True)
class _Test:
    """An F test whose noncentrality is the square of (size of the fault / `unit`)."""

    unit: float
    df1: float
    df2: float
    alpha: float

    def __post_init__(self) -> None:
        if f_tail(_HOPELESS, self.df1, self.df2) > self.alpha:
            raise EstimationError(
                f"With {self.df2:.2g} degrees of freedom the test has almost no power "
                "against anything. Use fewer covariates, or more units."
            )

    def detectable(self, power: float) -> float:
        return self.unit * detectable_shift(power, self.df1, self.df2, self.alpha)

    def power(self, size: float) -> float:
        return f_power((size / self.unit) ** 2, self.df1, self.df2, self.alpha)


@dataclass(frozen=True, repr=False, eq=False)
class Power(Result):
    """What a design can detect, as `power` returns it.

    Attributes
    ----------
    table : DataFrame
        A row for each `power`, 0.5 and 0.8. It has the `effect` that the test of the
        overall ATT finds that often, the `drift` that the pre-trend test finds that
        often, and the `bias` in the overall ATT from that drift.
    mde : float
        The minimum detectable effect, at a power of 0.8.
    """

    table: pd.DataFrame
    mde: float
    _tests: dict[str, _Test]  # by label, each in the outcome's units
    _estimate: float
    _outcome: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each test's power, against the true effect or the drift's bias.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Examples
        --------
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> ax = lw.diagnostics.power(fit).plot()
        """
        reach = max(test.detectable(0.97) for test in self._tests.values())
        sizes = np.linspace(0, reach, 121)
        curves = {
            label: [test.power(size) for size in sizes]
            for label, test in self._tests.items()
        }
        return sensitivity_plots.power_curves(
            pd.DataFrame(curves, sizes), abs(self._estimate), self._outcome, ax
        )


@checks_support
def power(fit: Fit) -> Power:
    """What effect could this design detect, and what drift could it miss?

    The minimum detectable effect comes from the noncentral t distribution, with the
    fit's standard error and degrees of freedom. A *drift* is a gap between the treated
    and the controls that grows by the same amount each period. Following Roth (2022),
    the report gives the drift that `fit.pretrends()` finds half and four fifths of the
    time, and the bias that it would cause. Detrending removes such a drift, so there
    the gap grows with the lowest power of time that is not removed.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`. Both tests have a size of one less its `level`.

    Returns
    -------
    Power
        Its `table` has `power`, `effect`, `drift` and `bias`, and `mde` is the effect
        at a power of 0.8. Without a pre-trend test, `drift` and `bias` are missing.

    Examples
    --------
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> result = lw.diagnostics.power(fit)
    >>> round(result.mde, 3)
    0.163
    >>> result.table.round(3)
       power  effect  drift   bias
    0    0.5   0.114  0.040  0.221
    1    0.8   0.163  0.054  0.295
    """
    analysis, notes = state_of(fit).analysis, Notes()
    spec, alpha = analysis.spec, 1 - analysis.spec.level
    if np.isnan(fit.se):
        raise EstimationError(
            f"The overall {spec._effect} has no standard error, so its power is "
            "unknown. The fit's notes say why."
        )
    if alpha >= _POWERS[0]:
        raise EstimationError(
            f"At level={spec.level:g} a test rejects half the time with nothing to "
            "find. Refit with a usual level, such as lw.update(fit, level=0.95)."
        )
    effect_test = _Test(fit.se, 1, fit.df, alpha)
    tests = {f"Test of the {spec._effect}, by the true effect": effect_test}
    effects = [effect_test.detectable(chance) for chance in _POWERS]
    table = pd.DataFrame({"power": _POWERS, "effect": effects})
    table["drift"] = table["bias"] = np.nan
    facts = [
        (f"Overall {spec._effect}", as_text(fit.att)),
        ("Std. err.", as_text(fit.se)),
    ]
    try:
        drift_test, bias_per_drift = _drift_test(analysis, alpha, notes)
    except EstimationError as reason:
        notes.add("no-pretrend-test", f"The drift is left out. {reason}")
    else:
        table["drift"] = [drift_test.detectable(chance) for chance in _POWERS]
        table["bias"] = bias_per_drift * table["drift"]
        facts.append(("Leads tested", lead_span(analysis.pretrends.leads)))
        if bias_per_drift:
            by_bias = replace(drift_test, unit=abs(bias_per_drift) * drift_test.unit)
            tests["Pre-trend test, by the drift's bias"] = by_bias
    return Power(
        table,
        effects[-1],
        tests,
        fit.att,
        spec._effect_on,
        notes=notes.sentences,
        verdict=_verdict(table, fit.att),
        _title=f"Power of the {100 * alpha:g}% tests for {spec._effect_on}",
        _body=[Facts(facts), _grid(table)],
    )


def _drift_test(analysis: Analysis, alpha: float, notes: Notes) -> tuple[_Test, float]:
    """The pre-trend test as a test of a drift, and the ATT's bias from a unit drift.

    Estimating again with a small drift added applies the fit's own weights to it,
    whatever the estimator.
    """
    panel, test = analysis.panel, analysis.pretrends
    degree = analysis.spec._trend_degree + 1
    shape = (panel.time - panel.time.mean()) ** degree
    small = analysis.headline.se[0] / np.abs(shape).max()
    drifting = panel.cohort < panel.cohort[-1]
    if panel.dose is not None:
        drifting = panel.dose[:, 0] * (drifting | panel.doses_differ)
    y = panel.y + small * np.outer(drifting, shape)
    moved = on_panel(analysis, replace(panel, y=y))

    leads = lead_effects(analysis)
    tested = np.flatnonzero(np.isin(leads.grouping.labels["event_time"], test.leads))
    moves = (lead_effects(moved).estimate - leads.estimate)[tested] / small
    if np.abs(moves).max() < 1e-6:
        raise EstimationError("The tested leads do not move with a steady drift.")
    covariance, df = analysis.covariance.joint(leads.combination[tested])
    unit = drift_precision(moves, covariance, df) ** -0.5
    bias = float(moved.headline.estimate[0] - analysis.headline.estimate[0]) / small
    notes.add("drift", _drift_described(degree, panel))
    return _Test(unit, test.df1, test.df2, alpha), bias if abs(bias) > 1e-6 else 0.0


def _drift_described(degree: int, panel: Panel) -> str:
    sides = (
        "the treated and the never treated"
        if panel.n_never
        else "the last cohort and the others"
    )
    if panel.doses_differ:
        sides = "two units whose doses are one apart"
    if degree == 1:
        return f"The drift is how much the gap between {sides} grows each period."
    return (
        "Detrending removes a steady drift, which then causes no bias. Here the gap "
        f"between {sides} is the drift times t^{degree}, with t in periods."
    )


def _grid(table: pd.DataFrame) -> Block:
    return grid(
        {
            "Power": [f"{chance:.0%}" for chance in table["power"]],
            "Detectable effect": table["effect"],
            "Detectable drift": table["drift"],
            "Bias from that drift": table["bias"],
        }
    )


def _verdict(table: pd.DataFrame, estimate: float) -> str:
    half, most = table.iloc[0], table.iloc[-1]
    verdict = f"An effect of {most['effect']:.3g} would be found four times in five."
    if np.isnan(half["bias"]):
        return verdict
    bias = abs(half["bias"])
    verdict += (
        " The pre-trend test would miss, half the time, a drift that biases the "
        f"estimate of {estimate:.3g} by {bias:.3g}."
    )
    if bias >= abs(estimate):
        return f"{verdict} So a drift that passes the test could explain all of it."
    return f"{verdict} That is {bias / abs(estimate):.0%} of the estimate."
