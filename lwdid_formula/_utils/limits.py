"""The largest work that is taken on. Anything larger is refused before it starts.

Each limit is far above what studies bring. docs/data.md lists them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ..errors import EstimationError, FormulaError, LwdidError
from .checks import whole_number
from .notes import counted

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

MAX_EFFECTS = 500_000  # cohorts times periods
MAX_RESIDUALS = 2_000_000_000  # those cells times the rows of a cross-section
MAX_BAND_ROWS = 3_000  # the draws cost their square, and their root their cube
MAX_COVARIANCE_ROWS = 20_000
MAX_DRAWS, MAX_REFITS = 10_000_000, 1_000_000
MAX_KEPT = 50_000_000  # numbers, over all the draws

_SMALLER = (
    "Average the data over longer periods, such as months in place of days, or keep "
    "fewer periods or cohorts."
)


def check_cells(cohorts: int, periods: int, rows: int = 1) -> None:
    cells = cohorts * periods
    if cells > MAX_EFFECTS:
        excess = f"the limit is {MAX_EFFECTS:,}"
    elif cells * rows > MAX_RESIDUALS:
        excess = (
            f"with {rows:,} units the limit is {MAX_RESIDUALS // rows:,}, as each "
            "effect keeps a residual for each unit"
        )
    else:
        return
    raise EstimationError(
        f"{counted(cohorts, 'cohort')} in {periods:,} periods make {cells:,} effects "
        f"to estimate, and {excess}. {_SMALLER}"
    )


def check_band(rows: int) -> None:
    if rows > MAX_BAND_ROWS:
        raise EstimationError(
            f"A simultaneous band covers at most {MAX_BAND_ROWS:,} effects, and there "
            f"are {rows:,}. Take fewer event times, as with window=(-100, 100), or the "
            "pointwise intervals of fit.effects()."
        )


def check_covariance(rows: int) -> None:
    if rows > MAX_COVARIANCE_ROWS:
        raise EstimationError(
            f"A covariance matrix has at most {MAX_COVARIANCE_ROWS:,} rows, and this "
            f"one would have {rows:,}. Take the effects by cohort or by event time, "
            "or use fit.average() for the error of one combination."
        )


def checked_reps(
    reps: Any, *, least: int, possible: float = math.inf, size: int | None = None
) -> int:
    """The limit is on the draws that are made, which are no more than are `possible`.

    `size` is for draws that refit a whole table: the numbers that each of them keeps.
    """
    reps = whole_number("reps", reps, least)
    most = MAX_DRAWS if size is None else min(MAX_REFITS, MAX_KEPT // size)
    if min(reps, possible) > most:
        raise FormulaError(
            f"reps must be at most {most:,} here, for the sake of time and memory; it "
            f"is {reps:,}. Use fewer: 9,999 draws give a p-value near 0.05 to within "
            "0.005, and 1,000 give a standard error to within 5%."
        )
    return reps


def within_memory(
    work: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """Name a way out when work within the limits is too much for this machine.

    It is no `EstimationError`, since callers meet that by testing fewer leads or
    leaving out a draw, and no result may depend on the memory that is free.
    """

    @wraps(work)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return work(*args, **kwargs)
        except MemoryError:
            pass  # leaving this block frees the arrays that the traceback holds
        raise LwdidError(
            "There is not enough memory for this model, whose needs grow with cohorts "
            f"times periods times units. {_SMALLER}"
        )

    return guarded
