"""The outcome and exposure of `family=poisson`, and the logs that it should replace."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from .._utils.arrays import Bools, Floats
from .._utils.notes import Notes, counted
from ..errors import DataError, FormulaError
from ..formula import Spec, revise
from ..formula.roles import EXPOSURE, exposure_of
from .columns import numbers
from .expressions import evaluate_rows
from .layout import Layout

_MANY_ZEROS = 0.05  # of the rows


def check_counts(y: Floats, spec: Spec) -> None:
    """`y` may hold only the least value of each cell of microdata."""
    if spec._is_poisson and (y < 0).any():
        raise DataError(
            f"family=poisson needs an outcome that is never negative, and "
            f"{spec.outcome} goes down to {np.nanmin(y):g}. If that is a code for a "
            f"missing value, add `if {spec.outcome} >= 0` to the formula. If it is a "
            "log or a change, use the count itself, or leave family= out."
        )


def check_exposure(exposure: Floats, spec: Spec) -> None:
    """The same, for the exposures of the rows that have an outcome."""
    given = spec.exposure or spec.offset
    if spec.offset is not None and np.isposinf(exposure).any():
        raise DataError(
            f"offset= is the log of the exposure, and {given} is too large to be one. "
            f"Write exposure={given}."
        )
    if (exposure <= 0).any() or np.isposinf(exposure).any():
        what, test = "exposure", f"{given} > 0"
        if spec.offset is not None:
            what, test = "exposure, exp(offset),", f"exp({given}) > 0"
        worst = np.nanmin(exposure) if (exposure <= 0).any() else np.inf
        raise DataError(
            f"The {what} must be positive and finite, but with {given} it is "
            f"{worst:g} in some rows. Correct them, or add `if {test}` to the formula."
        )


def read_exposure(
    layout: Layout, observed: Bools, spec: Spec, notes: Notes
) -> tuple[Floats | None, Bools]:
    """On all the layout's units and periods; and what is still observed."""
    given, frame = spec.exposure or spec.offset, layout.frame
    if given is None:
        return None, observed
    if spec._averages_rows:
        values = frame[EXPOSURE]
    else:
        values = evaluate_rows(frame, exposure_of(spec, layout.scope), notes)
    exposure = layout.spread(numbers(values, given), np.nan)
    check_exposure(exposure[observed], spec)
    usable = observed & ~np.isnan(exposure)
    if not usable.any():
        raise DataError(f"{given} is missing in every row that has {spec.outcome}.")
    if n_lost := int(np.count_nonzero(observed & ~usable)):
        notes.add(
            "dropped-exposure",
            f"Dropped {counted(n_lost, 'row')} where {given} is missing.",
            warn=n_lost > 0.1 * np.count_nonzero(observed),
        )
    return exposure, usable


_NUMBER = r"\d*\.?\d+(?:e-?\d+)?"
_LOGS = [
    re.compile(rf"(?:np\.)?(?P<function>log\w*|ln|a(?:rc)?sinh)\({inside}\)")
    for inside in (
        rf"(?P<y>.+?) ?\+ ?(?P<shift>{_NUMBER})",
        rf"(?P<shift>{_NUMBER}) ?\+ ?(?P<y>.+)",
        r"(?P<y>.+)(?P<shift>)",
    )
]


def doubt_logs_of_zero(outcome: Floats, spec: Spec, notes: Notes) -> None:
    """Chen and Roth (2024): with zeros, no log-like outcome gives a percentage."""
    match = next(filter(None, (log.fullmatch(spec.outcome) for log in _LOGS)), None)
    if match is None or spec._is_poisson or _splits_brackets(match["y"]):
        return
    name, shift = match["y"], float(match["shift"] or 0)
    functions = {"log1p": np.log1p, "log10": np.log10, "log2": np.log2}
    function = functions.get(match["function"], np.log)
    with np.errstate(divide="ignore"):
        at_zero = (np.arcsinh if "sinh" in match["function"] else function)(shift)
    n_zeros = np.count_nonzero(np.isclose(outcome, at_zero, rtol=1e-12, atol=0))
    if np.isfinite(at_zero) and n_zeros < _MANY_ZEROS * len(outcome):
        return
    if not n_zeros or (outcome < at_zero - 1e-9).any():
        return
    reason = (
        f"depends on the units in which {name} is measured"
        if np.isfinite(at_zero)
        else f"leaves out the rows where {name} is 0, which treatment may decide"
    )
    notes.add(
        "log-of-zeros",
        f"{name} has zeros, so the effect on {spec.outcome} is a poor percentage: it "
        f"{reason} (Chen and Roth, 2024).{_as_poisson(name, spec)}",
    )


def _splits_brackets(text: str) -> bool:
    """As "a) - log(b" does, from log(a) - log(b)."""
    return bool(np.cumsum([(mark == "(") - (mark == ")") for mark in text]).min() < 0)


def _as_poisson(outcome: str, spec: Spec) -> str:
    if not re.fullmatch(r"[\w.]+|`[^`]*`", outcome):
        outcome = f"I({outcome})"
    try:
        other = revise(replace(spec, outcome=outcome), {"family": "poisson"}, Notes())
    except FormulaError:
        return ""
    return f" For the effect in percent, with the zeros, write: {other}"
