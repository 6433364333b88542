"""Lee and Wooldridge's rolling difference-in-differences behind one formula.

The names in `__all__` are the public interface. Every other module and name is private.
"""

from . import datasets, simulate
from .data.files import read
from .errors import DataError, EstimationError, FormulaError, LwdidError, LwdidWarning
from .formula import Spec, parse
from .heterogeneity import subgroups
from .model import fit, twfe, update
from .results import Fit

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "EstimationError",
    "Fit",
    "FormulaError",
    "LwdidError",
    "LwdidWarning",
    "Spec",
    "datasets",
    "fit",
    "parse",
    "read",
    "simulate",
    "subgroups",
    "twfe",
    "update",
]
