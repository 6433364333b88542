"""Simulated panels with known effects: Lee's (2025) designs, and a staggered one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ._utils import checks
from ._utils.arrays import Bools, Floats, Ints
from .errors import FormulaError

__all__ = ["Simulation", "confounded", "staggered", "unit_trends"]

_PERIOD_EFFECTS = np.r_[
    [0, 0, 0, 0, 0.2, 0.6, 0.7, 0.8, 0.6, 0.9],  # before treatment
    [0.9, 1, 1.1, 1.3, 1.2, 1.5, 0.6, 1.4, 1.8, 1.9],
]
_SELECTION = {1: (-1, -1 / 3, 1 / 4), 2: (-1.5, 1 / 3, 1 / 4), 3: (-2, 1 / 3, 1 / 4)}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated panel, with the truth beside it.

    Attributes
    ----------
    data : pandas.DataFrame
        `unit`, `period`, `cohort` (missing if never treated), `treat`, `y`, each row's
        true `effect`, and the design's covariates.
    formula : str
        A formula that suits the data.
    att : float
        The true overall ATT.
    cells : pandas.DataFrame
        The true effect of each cohort in each of its treated periods.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered(effect=2, seed=0)
    >>> low, high = lw.fit(sim.formula, sim.data).conf_int()
    >>> low < sim.att < high
    True
    """

    data: pd.DataFrame
    formula: str

    @property
    def cells(self) -> pd.DataFrame:
        """The true mean `effect` of each cohort in each of its treated periods."""
        cohort, period, effect, size = self._cells()
        columns = {"cohort": cohort, "period": period, "event_time": period - cohort}
        return pd.DataFrame(columns | {"effect": effect, "n_treated": size})

    @property
    def att(self) -> float:
        """The true overall ATT: the cohorts' mean effects, weighted by their sizes."""
        cohort, _, effect, _ = self._cells()
        unit, first = self._treated("unit"), self._treated("cohort").astype(int)
        sizes = np.bincount(first[np.unique(unit, return_index=True)[1]])
        return float(
            np.average(effect, weights=sizes[cohort] / np.bincount(cohort)[cohort])
        )

    def _cells(self) -> tuple[Ints, Ints, Floats, Ints]:
        period = self._treated("period")
        span = period.max() + 1
        code = self._treated("cohort").astype(int) * span + period
        codes, cell, size = np.unique(code, return_inverse=True, return_counts=True)
        return (
            codes // span,
            codes % span,
            np.bincount(cell, self._treated("effect")) / size,
            size,
        )

    def _treated(self, column: str) -> Floats:
        return self.data[column].to_numpy()[self.data["treat"].to_numpy() == 1]


def staggered(
    cohorts: Mapping[int, int] | None = None,
    never: int = 30,
    periods: int = 10,
    *,
    effect: float | Callable[[Ints, Ints], Floats] = 1.0,
    errors: str = "iid",
    treated_sd: float = 1.0,
    drift: float = 0.0,
    common_trend: float = 0.0,
    period_sd: float = 1.0,
    confounding: float = 0.0,
    cluster_size: int = 1,
    missing: float = 0.0,
    seed: int | None = None,
) -> Simulation:
    """Simulate a staggered panel, with normal unit and period effects.

    Parameters
    ----------
    cohorts : dict, optional
        The number of units first treated in each period. The default is ten each in
        periods 4, 6 and 8.
    never : int, default 30
        The number of never-treated units.
    periods : int, default 10
        The panel runs from period 1 to this one.
    effect : float or callable, default 1.0
        The true effect, or a function of arrays of cohorts and event times.
    errors : {"iid", "ar1", "walk", "skewed"}, default "iid"
        Normal, autoregressive with coefficient 0.7, a random walk, or exponential. The
        innovations have variance 1.
    treated_sd : float, default 1.0
        Multiplies the treated units' errors.
    drift : float, default 0.0
        The treated units' extra trend per period, which breaks parallel trends.
    common_trend : float, default 0.0
        Everyone's trend per period.
    period_sd : float, default 1.0
        The standard deviation of the period effects.
    confounding : float, default 0.0
        Shifts the treated units' covariate `x`, and makes trends depend on it.
    cluster_size : int, default 1
        Above 1, `cohorts` and `never` count clusters of this many units, which share
        half their error variance.
    missing : float, default 0.0
        The share of rows lost at random.
    seed : int, optional
        The same seed gives the same panel.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered({9: 5}, effect=lambda cohort, event: 1 + event)
    >>> sim.cells
       cohort  period  event_time  effect  n_treated
    0       9       9           0     1.0          5
    1       9      10           1     2.0          5
    """
    rng = np.random.default_rng(checks.seed(seed))
    size = checks.whole_number("cluster_size", cluster_size, 1)
    periods = checks.whole_number("periods", periods, 2)
    if not 0 <= missing < 1:
        raise FormulaError(
            f"missing must be a share from 0 up to 1; it is {missing!r}."
        )
    cohorts = {4: 10, 6: 10, 8: 10} if cohorts is None else cohorts
    first = np.repeat(_first_periods(cohorts, never, periods), size)
    units, time = len(first), np.arange(1, periods + 1)
    cluster = np.arange(units) // size
    ever = first <= periods
    noise = _errors(errors, (units, periods), rng)
    if size > 1:
        shared = _errors(errors, (units // size, periods), rng)
        noise = (noise + shared[cluster]) / np.sqrt(2)
    x = rng.standard_normal(units) + confounding * ever
    slope = common_trend + drift * ever + confounding * x
    level = rng.standard_normal((units, 1))
    mean = level + period_sd * rng.standard_normal(periods) + slope[:, None] * time
    untreated = mean + noise * np.where(ever, treated_sd, 1.0)[:, None]
    cohort, event = np.broadcast_arrays(first[:, None], time - first[:, None])
    truth = effect(cohort, event) if callable(effect) else effect
    data = _frame(untreated, truth, first, x=x, cluster=cluster + 1)
    if missing:
        data = data[rng.random(len(data)) >= missing].reset_index(drop=True)
    terms = "treat + x" if confounding else "treat"
    return Simulation(data, f"y ~ {terms} | unit + period, gvar=cohort")


def unit_trends(
    scenario: int = 1, units: int = 20, *, seed: int | None = None
) -> Simulation:
    """Simulate selection on unit trends, as in section 3.5 of Lee (2025).

    There are 20 periods, and treatment starts in the 11th. It is drawn again until
    there is a treated unit and a control.

    Parameters
    ----------
    scenario : {1, 2, 3}, default 1
        Of Table 3.1. The share of treated units falls from 1 to 3.
    units : int, default 20
        The number of units.
    seed : int, optional
        The same seed gives the same panel.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> lw.simulate.unit_trends(seed=0).formula
    'y ~ treat | unit + period, rolling=detrend'
    """
    rng = np.random.default_rng(checks.seed(seed))
    units = checks.whole_number("units", units, 3)
    constant, on_level, on_slope = _SELECTION[_scenario(scenario, 3)]
    level, slope = rng.normal(0, 2, units), rng.normal(1, 1, units)
    time = np.arange(1, 21)
    treated = _select(constant - on_level * level + on_slope * slope, rng)
    errors = np.sqrt(2) * _autoregression(rng.standard_normal((units, 20)), 0.75)
    untreated = _PERIOD_EFFECTS - level[:, None] + slope[:, None] * time + errors
    mean_effect = np.r_[np.zeros(10), 1, 2, 3, 3, 3, 2, 2, 2, 1, 1]
    effect = mean_effect + rng.normal(0, np.sqrt(2), (units, 20))
    data = _frame(untreated, effect, np.where(treated, 11, 21))
    return Simulation(data, "y ~ treat | unit + period, rolling=detrend")


def confounded(
    scenario: int = 1,
    units: int = 1000,
    *,
    linear_effect: bool = False,
    seed: int | None = None,
) -> Simulation:
    """Simulate selection on covariates, as in appendix 2B of Lee (2025).

    There are six periods, and treatment starts in the fourth. It depends on `x1` and
    `x2`, which also drive the trends.

    Parameters
    ----------
    scenario : {1, 2, 3, 4}, default 1
        Of Table 2B.1. In 2 and 4 the propensity score is not a linear logit, and in 3
        and 4 the conditional mean is not linear.
    units : int, default 1000
        The number of units.
    linear_effect : bool, default False
        Take the effect from section 4.4 instead. Its slopes in periods 4 to 6 are (0.5,
        0.6, 0.8) times 1/2 in `x1`, and times 1/3 in `x2`.
    seed : int, optional
        The same seed gives the same panel.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> lw.simulate.confounded(scenario=3, seed=0).formula
    'y ~ treat + x1 + x2 | unit + period'
    """
    rng = np.random.default_rng(checks.seed(seed))
    units = checks.whole_number("units", units, 3)
    curved_score, curved_mean = _scenario(scenario, 4) in (2, 4), scenario in (3, 4)
    # The text says Gamma(2, 2). The tables' true effects and treated share fit the mean
    # of six such draws.
    x1, x2 = rng.gamma(2, 2, (units, 6)).mean(axis=1), rng.binomial(1, 0.6, units)
    c = x1 - 4
    # (2B.12), (2B.20)
    treated = _select(-1.2 + c / 2 - x2 + curved_score * c**2 / 2, rng)
    f = c / 3 + x2 / 2 + curved_mean * (c**2 / 3 + c * x2 / 4)  # (2B.18), (2B.19)
    # (2B.14), (2B.15)
    h = c / 2 + x2 / 3 + (curved_mean and not linear_effect) * (c**2 / 4 + c * x2 / 2)
    # (2B.16)
    mean = (
        np.arange(1, 7)
        + rng.normal(2, 1, (units, 1))
        + np.outer(f, [1.0, 1.5, 0.8, 1.5, 2, 2.5])
    )
    growth = np.r_[0, 0, 0, 3 * np.cumsum(1 / np.arange(1, 4))]
    # (2B.13), (4.15)
    effect = growth + np.outer(h, [0, 0, 0, 0.5, 0.6, 0.8 if linear_effect else 1.0])
    # Normal(0, 4) in the text; the tables' spreads show that 4 is the standard
    # deviation.
    data = _frame(
        mean + rng.normal(0, 4, (units, 6)),
        effect,
        np.where(treated, 4, 7),
        x1=x1,
        x2=x2,
    )
    return Simulation(data, "y ~ treat + x1 + x2 | unit + period")


def _first_periods(cohorts: Mapping[int, int], never: int, periods: int) -> Ints:
    if (
        not isinstance(cohorts, Mapping)
        or not cohorts
        or not all(first in range(2, periods + 1) for first in cohorts)
    ):
        raise FormulaError(
            f"cohorts must map first treated periods, from 2 to {periods}, to sizes: "
            "{4: 10, 6: 10}."
        )
    sizes = [
        checks.whole_number("A cohort's size", size, 1) for size in cohorts.values()
    ]
    return np.repeat(
        [*cohorts, periods + 1], [*sizes, checks.whole_number("never", never, 0)]
    )


def _errors(kind: str, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    kind = checks.choice("errors", kind, ("iid", "ar1", "walk", "skewed"))
    shocks = (
        rng.standard_exponential(shape) - 1
        if kind == "skewed"
        else rng.standard_normal(shape)
    )
    if kind == "ar1":
        return _autoregression(shocks, 0.7)
    return shocks.cumsum(axis=1) if kind == "walk" else shocks


def _autoregression(shocks: Floats, rho: float) -> Floats:
    """Stationary from the first period."""
    shocks[:, 0] /= np.sqrt(1 - rho**2)
    for period in range(1, shocks.shape[1]):
        shocks[:, period] += rho * shocks[:, period - 1]
    return shocks


def _select(index: Floats, rng: np.random.Generator) -> Bools:
    while True:
        treated = index + rng.logistic(size=len(index)) > 0
        if 0 < treated.sum() < len(index):
            return treated


def _scenario(scenario: int, most: int) -> int:
    if scenario not in range(1, most + 1):
        raise FormulaError(
            f"scenario must be a number from 1 to {most}; it is {scenario!r}."
        )
    return scenario


def _frame(
    untreated: Floats, effect: Floats | float, first: Ints, **by_unit: Floats
) -> pd.DataFrame:
    units, periods = untreated.shape
    treat = np.arange(1, periods + 1) >= first[:, None]
    effect = np.where(treat, effect, 0.0)
    columns = {
        "unit": np.repeat(np.arange(1, units + 1), periods),
        "period": np.tile(np.arange(1, periods + 1), units),
        "cohort": np.repeat(np.where(first <= periods, first, np.nan), periods),
        "treat": treat.ravel().astype(int),
        "y": (untreated + effect).ravel(),
        "effect": effect.ravel(),
    }
    return pd.DataFrame(
        columns | {name: np.repeat(values, periods) for name, values in by_unit.items()}
    )
