"""What to tell a user whose covariate varies within a unit: the likeliest cause
first.
"""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._utils.arrays import Floats
from ..formula import Spec
from ..formula.algebra import TOKEN, factors
from ..formula.idioms import advice_on_triple_difference
from ..formula.text import quoted, unquoted
from .columns import as_floats, is_numeric
from .unit_reader import UnitReader


def covariate_advice(
    reader: UnitReader, column: Hashable, factor: str, spec: Spec
) -> str:
    """`factor` is the text in which the column stands, such as log(x)."""
    name = quoted(str(column))
    if str(column) in (*map(unquoted, factors(spec.treatment)), spec.post):
        return _about_the_treatment(name, spec)
    product = {spec.treatment, factor}
    is_textbook = product in [set(factors(term)) for term in spec.covariates]
    if is_textbook and _is_indicator(reader.layout.frame[column]):
        return (
            f"If {name} marks the periods after treatment, write {spec.treatment}:"
            f"{factor} as the first term, and leave both out of the covariates."
        )
    if str(column) == spec.time:
        return _about_time(spec)
    choices = (
        f"Use {_wrapped(factor, str(column))}, for its value in the last "
        "period before each cohort's treatment. In place of last(), "
        f"at({name}, {reader.last_untreated_period}) takes one period and "
        f"first({name}) each unit's first value"
    )
    values = reader.layout.frame[column]
    if not is_numeric(values):
        return f"{choices}."
    grid = reader.layout.spread(as_floats(values), np.nan)[reader.units]
    if _is_common(grid):
        return _about_a_common_series(name, spec)
    if _is_indicator(values) and _never_falls(grid):
        return (
            f"If {name} is a second treatment, no covariate can adjust for it: take it "
            f"out, and keep the rows without it by adding if {name} == 0 after the "
            f"time. If it is a trait of the unit: {choices}."
        )
    if factor.startswith(("C(", "i.", "factor(", "as.factor(")):
        return f"{choices}."
    return (
        f"{choices}, and premean({name}) its mean before the earliest cohort is "
        "treated."
    )


def _about_the_treatment(name: str, spec: Spec) -> str:
    return (
        f"{name} is part of the treatment, so leave it out of the covariates. For "
        f"effects that vary with a number x, write {spec.treatment} + x and read "
        f"fit.moderation(). {advice_on_triple_difference(spec.treatment, 'group')}"
    )


def _about_time(spec: Spec) -> str:
    return (
        "Period effects are removed already, so leave this term out. For trends by "
        f"unit, use rolling=detrend; for x:{quoted(spec.time)}, x alone is enough, "
        "since its slope differs in every period."
    )


def _about_a_common_series(name: str, spec: Spec) -> str:
    advice = (
        f"{name} is the same for all units in a period, and period effects are removed "
        "already: leave it out of the covariates."
    )
    if spec.treatment == "1" or len(factors(spec.treatment)) > 1:
        return advice
    return (
        f"{advice} If it marks the periods after treatment, write the treatment as "
        f"{spec.treatment}:{name}."
    )


def _is_common(grid: Floats) -> bool:
    return not (np.fmax.reduce(grid, axis=0) > np.fmin.reduce(grid, axis=0)).any()


def _is_indicator(values: pd.Series) -> bool:
    return is_numeric(values) and bool(
        np.isin(as_floats(values.dropna()), (0, 1)).all()
    )


def _never_falls(grid: Floats) -> bool:
    return not (grid < np.fmax.accumulate(grid, axis=1)).any()


def _wrapped(factor: str, column: str) -> str:
    """The factor with the column inside last(): C(last(x)) for C(x)."""
    spellings = (column, f"`{column}`", f"i.{column}", f"c.{column}")
    if re.search(r"\b(first|premean|last|at)\s*\(", factor):
        return f"last({quoted(column)}) where it stands alone"
    wrapped = TOKEN.sub(
        lambda token: f"last({token[0]})" if token[0] in spellings else token[0],
        factor,
    )
    return f"last({factor})" if wrapped == factor else wrapped
