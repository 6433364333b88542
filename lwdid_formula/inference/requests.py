"""The table of effects that a user's arguments ask for."""

from __future__ import annotations

from numbers import Integral
from typing import Any

from .._utils.arguments import choice
from ..errors import FormulaError
from .aggregate import BY
from .analysis import Analysis
from .effects import Effects


def table_of(analysis: Analysis, by: Any, window: Any = None) -> Effects:
    """The table of effects that `by` and `window` ask for."""
    by, window = choice("by", by, BY), _event_window(window)
    if window is not None and by != "event":
        raise FormulaError("window= bins event times, so it goes with by='event' only.")
    if by == "path" and not analysis.spec.paths:
        raise FormulaError(
            "Effects by path need paths=true. Refit with lw.update(fit, paths=True)."
        )
    if by == "contrast" and (analysis.panel.n_never or analysis.spec.paths):
        raise FormulaError(
            "Contrasts with the last cohort exist only when every unit is treated "
            "for good in the end."
        )
    return analysis.effects(by, window)


def _event_window(window: Any) -> tuple[int, int] | None:
    if window is None:
        return None
    ends = list(window) if isinstance(window, (tuple, list)) else []
    if (
        len(ends) != 2
        or not all(isinstance(end, Integral) for end in ends)
        or not ends[0] < 0 <= ends[1]
    ):
        raise FormulaError(
            "window must be two event times, the first below 0, such as (-5, 5); it "
            f"is {window!r}."
        )
    return int(ends[0]), int(ends[1])
