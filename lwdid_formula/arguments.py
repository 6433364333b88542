"""Checks on the arguments of a fit's methods."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import FormulaError
from .inference.aggregate import BY
from .inference.analysis import Analysis
from .inference.effects import Effects


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """One of a few words, in any letter case."""
    word = value.lower() if isinstance(value, str) else ""
    if word in choices:
        return word
    nearest = "".join(f" Did you mean {match!r}?" for match in get_close_matches(word, choices, n=1))
    raise FormulaError(f"{name} must be one of {', '.join(choices)}; it is {value!r}.{nearest}")


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FormulaError(f"{name} must be a whole number, at least {least}; it is {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if isinstance(value, str) or not np.isscalar(value) or value not in (True, False):
        raise FormulaError(f"{name} must be True or False; it is {value!r}.")
    return bool(value)


def confidence_level(level: Any, default: float) -> float:
    """0.95, or 95 for the same."""
    if level is None:
        return default
    if isinstance(level, Real) and (0 < float(level) < 1 or 10 <= float(level) < 100):
        return float(level) if float(level) < 1 else float(level) / 100
    raise FormulaError(f"level must be a confidence level such as 0.95 or 95; it is {level!r}.")


def seed(value: Any) -> int:
    """The user's seed, or a fresh one that can be reported and used again."""
    return secrets.randbits(32) if value is None else whole_number("seed", value, 0)


def table_of(analysis: Analysis, by: Any, window: Any = None) -> Effects:
    """The table of effects that `by` and `window` ask for."""
    by, window = choice("by", by, BY), _event_window(window)
    if window is not None and by != "event":
        raise FormulaError("window= bins event times, so it goes with by='event' only.")
    if by == "path" and not analysis.spec.paths:
        raise FormulaError("Effects by path need paths=true. Refit with lw.update(fit, paths=True).")
    if by == "contrast" and (analysis.panel.n_never or analysis.spec.paths):
        raise FormulaError("Contrasts with the last cohort exist only when every unit is treated for good in the end.")
    return analysis.effects(by, window)


def _event_window(window: Any) -> tuple[int, int] | None:
    if window is None:
        return None
    ends = list(window) if isinstance(window, (tuple, list)) else []
    if len(ends) != 2 or not all(isinstance(end, Integral) for end in ends) or not ends[0] < 0 <= ends[1]:
        raise FormulaError(f"window must be two event times, the first below 0, such as (-5, 5); it is {window!r}.")
    return int(ends[0]), int(ends[1])
