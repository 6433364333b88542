"""Checks to run after a fit. Each takes a `Fit`, and gives a `table`, `notes` and a
printout with a verdict.
"""

from .anticipation import anticipation
from .attrition import attrition
from .balance import balance
from .clustering import clustering
from .leave_one_out import leave_one_out
from .placebo import placebo
from .pre_periods import pre_periods
from .recommend_rolling import recommend_rolling
from .residuals import residuals
from .sensitivity import sensitivity
from .trends import trends

__all__ = [
    "anticipation",
    "attrition",
    "balance",
    "clustering",
    "leave_one_out",
    "placebo",
    "pre_periods",
    "recommend_rolling",
    "residuals",
    "sensitivity",
    "trends",
]


def __dir__() -> list[str]:
    return __all__
