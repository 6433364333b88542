"""Panels for property tests with Hypothesis, which the `strategies` extra installs."""

from __future__ import annotations

import string
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ._utils import checks
from ._utils.arrays import Floats, Ints
from ._utils.checks import require
from .errors import FormulaError

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

__all__ = ["panels"]

_Range = tuple[int, int]
_LONGEST_WAIT = 2  # periods between one cohort's date and the next one's
_MOST_HOLES = 2  # missing rows of one unit


def panels(
    *,
    cohorts: int | _Range = (1, 3),
    size: int | _Range = (1, 4),
    never: int | _Range = (2, 6),
    pre: int | _Range = (2, 4),
    post: int | _Range = (1, 3),
    covariates: int = 0,
    weights: bool = False,
    missing: bool = False,
    seasons: int = 1,
    outcomes: SearchStrategy[float] | None = None,
    jitter: bool = False,
) -> SearchStrategy[pd.DataFrame]:
    """A Hypothesis strategy of small panels, for `y ~ treat | unit + period`.

    Every outcome is drawn by itself, and not from a seed. So when a property fails,
    Hypothesis shrinks the panel to a few units and periods of zeros and ones, and
    prints it with a row for each unit. Each count below is a number, or a range with
    both ends included.

    Parameters
    ----------
    cohorts : int or (int, int)
        The number of treatment dates. 1 is common timing.
    size : int or (int, int)
        The units in each cohort.
    never : int or (int, int)
        The never-treated units.
    pre : int or (int, int)
        The periods before the first cohort is treated.
    post : int or (int, int)
        The treated periods of the last cohort.
    covariates : int
        Add columns `x1`, `x2` and so on, which are constant within a unit. They are as
        far from collinear within each cohort as its size allows. A fit needs at least
        `covariates + 3` units in a cohort and its controls together.
    weights : bool
        Add a column `w` of unit weights, from 1 to 9.
    missing : bool
        Let units lose up to two rows each. The first unit of each cohort and the first
        two never-treated units lose none, so that every effect can be estimated.
    seasons : int
        Above 1, add a column `season` that counts from 1 to this number, and
        `seasons - 1` more periods before treatment.
    outcomes : hypothesis strategy, optional
        Draws one outcome. The default is a whole number from 0 to 9.
    jitter : bool
        Add a fixed, irregular fraction to each outcome. Whole numbers often fit a
        regression exactly, which leaves it no standard error; these do not.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        It draws long data frames with the columns `unit`, `period` (both from 1),
        `cohort` (missing for the never treated), `treat` and `y`.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> from hypothesis import given, settings
    >>> @settings(max_examples=5, deadline=None, database=None, derandomize=True)
    ... @given(lw.strategies.panels(cohorts=1, jitter=True))
    ... def test_a_constant_changes_nothing(data):
    ...     before = lw.fit("y ~ treat | unit + period", data)
    ...     after = lw.fit("I(y + 5) ~ treat | unit + period", data)
    ...     assert abs(before.att - after.att) < 1e-9
    >>> test_a_constant_changes_nothing()
    """
    st = require("hypothesis.strategies", "strategies", "lw.strategies")
    if outcomes is not None and not isinstance(outcomes, st.SearchStrategy):
        raise FormulaError(
            "outcomes must be a Hypothesis strategy, such as st.floats(-1, 1); it is "
            f"{outcomes!r}."
        )
    seasons = checks.whole_number("seasons", seasons, 1)
    fewest_before, most_before = _range("pre", pre, 1)
    plan = _Plan(
        cohorts=_range("cohorts", cohorts, 1),
        size=_range("size", size, 1),
        never=_range("never", never, 0),
        pre=(fewest_before + seasons - 1, most_before + seasons - 1),
        post=_range("post", post, 1),
        covariates=checks.whole_number("covariates", covariates, 0),
        weights=checks.flag("weights", weights),
        missing=checks.flag("missing", missing),
        seasons=seasons,
        outcomes=outcomes,
        jitter=checks.flag("jitter", jitter),
    )
    if plan.never[0] == 0 and plan.cohorts[0] == 1:
        raise FormulaError(
            "One cohort and no never-treated unit leave nobody to compare with. Ask "
            "for at least two cohorts, or at least one never-treated unit."
        )
    return st.composite(_panel)(plan)


def _range(name: str, value: Any, least: int) -> _Range:
    ends = value if isinstance(value, (tuple, list)) else (value, value)
    if len(ends) != 2:
        raise FormulaError(
            f"{name} must be a number, or a range such as (2, 5); it is {value!r}."
        )
    low = checks.whole_number(name, ends[0], least)
    return low, checks.whole_number(f"The upper end of {name}", ends[1], low)


@dataclass(frozen=True)
class _Plan:
    cohorts: _Range
    size: _Range
    never: _Range
    pre: _Range
    post: _Range
    covariates: int
    weights: bool
    missing: bool
    seasons: int
    outcomes: Any
    jitter: bool

    @property
    def most_periods(self) -> int:
        return self.pre[1] + _LONGEST_WAIT * (self.cohorts[1] - 1) + self.post[1]


@dataclass(frozen=True)
class _Unit:
    # For the longest panel, so that fewer periods leave all the other draws in place:
    # Hypothesis can then shrink one thing at a time.
    path: tuple[Any, ...]
    x: tuple[int, ...] = ()
    weight: int = 1
    holes: list[int] = field(default_factory=list)  # places in `path`


def _groups(plan: _Plan, size: _Range) -> Any:
    """The strategy for the units of one cohort, or for the never treated."""
    from hypothesis import strategies as st

    length = plan.most_periods
    path: Any
    if plan.outcomes is None:  # one draw of many digits is quicker than many draws
        path = st.text(string.digits, min_size=length, max_size=length).map(tuple)
    else:
        path = st.tuples(*[plan.outcomes] * length)
    traits: dict[str, Any] = {}
    if plan.covariates:
        traits["x"] = st.tuples(*[st.integers(-9, 9)] * plan.covariates)
    if plan.weights:
        traits["weight"] = st.integers(1, 9)
    if plan.missing:
        traits["holes"] = st.lists(st.integers(0, length - 1), max_size=_MOST_HOLES)
    unit = st.builds(_Unit, path, **traits)
    return st.lists(unit, min_size=size[0], max_size=size[1]).filter(_not_collinear)


def _not_collinear(units: list[_Unit]) -> bool:
    design = np.array([(1, *unit.x) for unit in units])
    return not units or bool(np.linalg.matrix_rank(design) == min(design.shape))


def _panel(draw: Any, plan: _Plan) -> pd.DataFrame:
    from hypothesis import note
    from hypothesis import strategies as st

    pre = draw(st.integers(*plan.pre))
    post = draw(st.integers(*plan.post))
    cohort = st.tuples(st.integers(1, _LONGEST_WAIT), _groups(plan, plan.size))
    cohorts = draw(st.lists(cohort, min_size=plan.cohorts[0], max_size=plan.cohorts[1]))
    never = draw(_groups(plan, plan.never))

    dates = pre + 1 + np.cumsum([0, *(wait for wait, _ in cohorts[1:])])
    groups = [*(units for _, units in cohorts), never]
    first = np.repeat([*dates, np.nan], [len(group) for group in groups])
    start = plan.pre[1] - pre
    y = _outcomes(groups, plan)[:, start : start + dates[-1] - 1 + post]
    note(_Printed(y, first))
    return _long(y, first, [unit for group in groups for unit in group], plan)


def _outcomes(groups: list[list[_Unit]], plan: _Plan) -> Floats:
    """(units, periods of the longest panel), with NaN where a row is missing."""
    paths = []
    for group in groups:
        complete = 2 if group is groups[-1] else 1
        for place, unit in enumerate(group):
            paths.append(np.array(unit.path, dtype=float))
            if place >= complete:
                paths[-1][unit.holes] = np.nan
    y = np.array(paths)
    if plan.jitter:
        y += np.random.default_rng(0).uniform(-0.5, 0.5, y.shape)
    return y


def _long(y: Floats, first: Floats, units: list[_Unit], plan: _Plan) -> pd.DataFrame:
    row, column = np.nonzero(~np.isnan(y))
    period: Ints = column + 1
    columns = {
        "unit": row + 1,
        "period": period,
        "cohort": first[row],
        "treat": (period >= first[row]).astype(int),
        "y": y[row, column],
    }
    for number in range(plan.covariates):
        columns[f"x{number + 1}"] = np.array([unit.x[number] for unit in units])[row]
    if plan.weights:
        columns["w"] = np.array([unit.weight for unit in units])[row]
    if plan.seasons > 1:
        columns["season"] = column % plan.seasons + 1
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class _Printed:
    """The outcomes by unit and period, laid out only when Hypothesis shows them."""

    y: Floats
    first: Floats

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        names = [
            f"unit {number}, "
            + ("never treated" if np.isnan(date) else f"treated from {date:.0f}")
            for number, date in enumerate(self.first, start=1)
        ]
        periods = pd.RangeIndex(1, self.y.shape[1] + 1, name="y in period")
        table = pd.DataFrame(self.y, index=names, columns=periods)
        printer.text(table.to_string(na_rep=".", float_format="{:.4g}".format))
