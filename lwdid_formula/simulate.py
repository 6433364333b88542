"""Simulated panels whose true effects are known: the designs of Lee (2025), and a
general staggered one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ._utils import arguments
from ._utils.arrays import Bools, Floats, Ints
from .errors import FormulaError

__all__ = ["Simulation", "confounded", "staggered", "unit_trends"]

_PERIOD_EFFECTS = [
    0,
    0,
    0,
    0,
    0.2,
    0.6,
    0.7,
    0.8,
    0.6,
    0.9,
    0.9,
    1,
    1.1,
    1.3,
    1.2,
    1.5,
    0.6,
    1.4,
    1.8,
    1.9,
]
_SELECTION = {1: (-1, -1 / 3, 1 / 4), 2: (-1.5, 1 / 3, 1 / 4), 3: (-2, 1 / 3, 1 / 4)}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A panel with the truth beside it: `lw.fit(sim.formula, sim.data)` estimates
    `sim.att`.
    """

    data: pd.DataFrame
    """`unit`, `period`, `cohort` (missing if never treated), `treat`, `y`, and each
    row's true `effect`.
    """
    formula: str

    @property
    def cells(self) -> pd.DataFrame:
        """The true mean `effect` of each cohort in each of its treated periods."""
        cohort, period, effect, size = self._cells()
        columns = {"cohort": cohort, "period": period, "event_time": period - cohort}
        return pd.DataFrame(columns | {"effect": effect, "n_treated": size})

    @property
    def att(self) -> float:
        """The true headline: each cohort's mean over its cells, weighted by its share
        of the treated.
        """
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
    """A staggered panel over periods 1 to `periods`, with normal unit and period
    effects.

    `cohorts` maps a first treated period to its number of units, and `never` counts the
    never treated. `effect` is a number, or a function of arrays of cohorts and event
    times.

    `errors` is "iid", "ar1" (0.7), "walk" or "skewed" (exponential), with innovations
    of variance 1; `treated_sd` scales the treated units', and `period_sd` the period
    effects. `drift` is the treated units' extra trend a period, which breaks parallel
    trends, and `common_trend` everyone's. `confounding` shifts the treated units'
    covariate `x`, and makes trends depend on it. With a `cluster_size` above 1 the
    counts are of clusters, whose units share half their error variance. `missing` is
    the share of rows lost at random.
    """
    rng = np.random.default_rng(arguments.seed(seed))
    size, periods = (
        arguments.whole_number("cluster_size", cluster_size, 1),
        arguments.whole_number("periods", periods, 2),
    )
    first = np.repeat(
        _first_periods(
            {4: 10, 6: 10, 8: 10} if cohorts is None else cohorts, never, periods
        ),
        size,
    )
    time, cluster, ever = (
        np.arange(1, periods + 1),
        np.arange(len(first)) // size,
        first <= periods,
    )
    noise = _errors(errors, (len(first), periods), rng)
    if size > 1:
        noise = (
            noise + _errors(errors, (len(first) // size, periods), rng)[cluster]
        ) / np.sqrt(2)
    x = rng.standard_normal(len(first)) + confounding * ever
    slope = common_trend + drift * ever + confounding * x
    y = (
        rng.standard_normal((len(first), 1))
        + period_sd * rng.standard_normal(periods)
        + slope[:, None] * time
    )
    truth = (
        effect(*np.broadcast_arrays(first[:, None], time - first[:, None]))
        if callable(effect)
        else effect
    )
    untreated = y + noise * np.where(ever, treated_sd, 1.0)[:, None]
    data = _frame(untreated, truth, first, x=x, cluster=cluster + 1)
    if not 0 <= missing < 1:
        raise FormulaError(
            f"missing must be a share from 0 up to 1; it is {missing!r}."
        )
    data = (
        data[rng.random(len(data)) >= missing].reset_index(drop=True)
        if missing
        else data
    )
    return Simulation(
        data, f"y ~ treat{' + x' if confounding else ''} | unit + period, gvar=cohort"
    )


def unit_trends(
    scenario: int = 1, units: int = 20, *, seed: int | None = None
) -> Simulation:
    """Section 3.5: 20 periods, treatment from the 11th, selected on unit trends;
    scenario 1, 2 or 3 of Table 3.1.

    Treatment is drawn again until there is a treated unit and a control.
    """
    rng, units = (
        np.random.default_rng(arguments.seed(seed)),
        arguments.whole_number("units", units, 3),
    )
    constant, on_level, on_slope = _SELECTION[_scenario(scenario, 3)]
    level, slope, time = (
        rng.normal(0, 2, units),
        rng.normal(1, 1, units),
        np.arange(1, 21),
    )
    treated = _select(constant - on_level * level + on_slope * slope, rng)
    errors = np.sqrt(2) * _autoregression(rng.standard_normal((units, 20)), 0.75)
    untreated = _PERIOD_EFFECTS - level[:, None] + slope[:, None] * time + errors
    effect = np.r_[np.zeros(10), 1, 2, 3, 3, 3, 2, 2, 2, 1, 1] + rng.normal(
        0, np.sqrt(2), (units, 20)
    )
    data = _frame(untreated, effect, np.where(treated, 11, 21))
    return Simulation(data, "y ~ treat | unit + period, rolling=detrend")


def confounded(
    scenario: int = 1,
    units: int = 1000,
    *,
    linear_effect: bool = False,
    seed: int | None = None,
) -> Simulation:
    """Appendix 2B: six periods, treatment from the fourth, selected on `x1` and `x2`,
    which drive the trends.

    Of Table 2B.1's scenarios, 2 and 4 have a propensity score that is not a linear
    logit, and 3 and 4 a conditional mean that is not linear. `linear_effect` takes the
    effect from section 4.4 instead, where its slopes in periods 4 to 6 are (0.5, 0.6,
    0.8) times 1/2 in `x1` and 1/3 in `x2`.
    """
    rng, units = (
        np.random.default_rng(arguments.seed(seed)),
        arguments.whole_number("units", units, 3),
    )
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
        arguments.whole_number("A cohort's size", size, 1) for size in cohorts.values()
    ]
    return np.repeat(
        [*cohorts, periods + 1], [*sizes, arguments.whole_number("never", never, 0)]
    )


def _errors(kind: str, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    kind = arguments.choice("errors", kind, ("iid", "ar1", "walk", "skewed"))
    shocks = (
        rng.standard_exponential(shape) - 1
        if kind == "skewed"
        else rng.standard_normal(shape)
    )
    return (
        _autoregression(shocks, 0.7)
        if kind == "ar1"
        else shocks.cumsum(axis=1)
        if kind == "walk"
        else shocks
    )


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
