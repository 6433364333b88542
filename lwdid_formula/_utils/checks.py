"""Checks on the public functions' arguments, and on optional dependencies."""

from __future__ import annotations

import secrets
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import FormulaError, LwdidError


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """One of a few words, in any letter case."""
    word = value.lower() if isinstance(value, str) else ""
    if word in choices:
        return word
    nearest = "".join(
        f" Did you mean {match!r}?" for match in get_close_matches(word, choices, n=1)
    )
    raise FormulaError(
        f"{name} must be one of {', '.join(choices)}; it is {value!r}.{nearest}"
    )


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FormulaError(
            f"{name} must be a whole number, at least {least}; it is {value!r}."
        )
    return int(value)


def flag(name: str, value: Any) -> bool:
    if isinstance(value, str) or not np.isscalar(value) or value not in (True, False):
        raise FormulaError(f"{name} must be True or False; it is {value!r}.")
    return bool(value)


LEVELS = "a confidence level, such as 0.95 or 95"


def is_level(level: float) -> bool:
    """0.05 is a test's size, and is refused: nobody wants a 5% interval."""
    return 0.1 <= level < 1 or 10 <= level < 100


def confidence_level(level: Any, default: float) -> float:
    """0.95, or 95 for the same."""
    if level is None:
        return default
    if not isinstance(level, Real) or not is_level(float(level)):
        raise FormulaError(f"level must be {LEVELS}; it is {level!r}.")
    return float(level) if float(level) < 1 else float(level) / 100


def seed(value: Any) -> int:
    """The user's seed, or a fresh one that can be reported and used again."""
    return secrets.randbits(32) if value is None else whole_number("seed", value, 0)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which command installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise LwdidError(
            f"{purpose} needs {module.partition('.')[0]}, from the '{extra}' extra: "
            f"run {_install_command(extra)}"
        ) from None


def _install_command(extra: str) -> str:
    """For this Python, whose environment may not be active, and from any folder.

    pip adds an extra to an installed package without asking where that came from.
    """
    from importlib.metadata import PackageNotFoundError, distribution

    try:
        package = distribution("lwdid_formula").name
    except PackageNotFoundError:  # a copy that is only on the path
        package = str(Path(__file__).parents[2])
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f'{python} -m pip install "{package}[{extra}]"'
