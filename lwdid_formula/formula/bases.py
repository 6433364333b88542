"""A limit on the columns of bases and categories, checked before they are built."""

from __future__ import annotations

from collections.abc import Callable, Sized
from functools import partial
from numbers import Real
from typing import Any

from ..errors import DataError

MAX_MODEL_COLUMNS = 500
# How many of each one's leading arguments are a degree, a df or knots.
_SIZED_ARGUMENTS = {"poly": 1, "bs": 3, "cr": 2, "cs": 2, "cc": 2, "C": 0}
_SIZED_KEYWORDS = ("degree", "df", "knots", "levels")


def limited(name: str, transform: Callable[..., Any]) -> Callable[..., Any]:
    """One of formulaic's transforms, refusing a basis that no model could hold."""
    return partial(_checked, name, transform) if name in _SIZED_ARGUMENTS else transform


def _checked(
    name: str, transform: Callable[..., Any], values: Any, /, *rest: Any, **named: Any
) -> Any:
    sizes = [*rest[: _SIZED_ARGUMENTS[name]], *map(named.get, _SIZED_KEYWORDS)]
    for size in sizes:
        width = len(size) if isinstance(size, Sized) else size
        if isinstance(width, Real) and float(width) > MAX_MODEL_COLUMNS:
            raise DataError(
                f"{name}() would make about {width:,} columns; the limit is "
                f"{MAX_MODEL_COLUMNS}. A few are enough, as in poly(x, 3) or "
                "bs(x, df=5)."
            )
    return transform(values, *rest, **named)
