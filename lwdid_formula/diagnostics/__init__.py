"""Checks to run after a fit.

Each function takes a `Fit`, and returns a report that prints, and has a `table`,
`notes` and a `verdict` in plain words. The reports' classes are here too, for
annotations.
"""

from .anticipation import Anticipation, anticipation
from .attrition import Attrition, attrition
from .bacon import Bacon, bacon
from .balance import Balance, balance
from .clustering import Clustering, clustering
from .equivalence import Equivalence, equivalence
from .honest import Honest, honest
from .leave_one_out import LeaveOneOut, leave_one_out
from .placebo import Placebo, placebo
from .power import Power, power
from .pre_periods import PrePeriods, pre_periods
from .recommend_rolling import Recommendation, recommend_rolling
from .residuals import Residuals, residuals
from .sensitivity import Sensitivity, sensitivity
from .trends import Trends, trends
from .variance_bound import VarianceBound, variance_bound

__all__ = [
    "Anticipation",
    "Attrition",
    "Bacon",
    "Balance",
    "Clustering",
    "Equivalence",
    "Honest",
    "LeaveOneOut",
    "Placebo",
    "Power",
    "PrePeriods",
    "Recommendation",
    "Residuals",
    "Sensitivity",
    "Trends",
    "VarianceBound",
    "anticipation",
    "attrition",
    "bacon",
    "balance",
    "clustering",
    "equivalence",
    "honest",
    "leave_one_out",
    "placebo",
    "power",
    "pre_periods",
    "recommend_rolling",
    "residuals",
    "sensitivity",
    "trends",
    "variance_bound",
]


def __dir__() -> list[str]:
    return __all__
