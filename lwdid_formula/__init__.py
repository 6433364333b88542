"""Lee and Wooldridge's rolling difference-in-differences behind one formula.

The names in `__all__` are the public interface. Every other module and name is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .errors import DataError, EstimationError, FormulaError, LwdidError, LwdidWarning
from .formula import Spec, parse
from .model import fit, twfe, update
from .results import Fit

if _TYPE_CHECKING:
    from . import datasets, diagnostics, simulate
    from .comparison import compare
    from .data.files import read
    from .heterogeneity import subgroups
    from .tables import table

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "EstimationError",
    "Fit",
    "FormulaError",
    "LwdidError",
    "LwdidWarning",
    "Spec",
    "compare",
    "datasets",
    "diagnostics",
    "fit",
    "parse",
    "read",
    "simulate",
    "subgroups",
    "table",
    "twfe",
    "update",
]

# What a plain fit does not need is imported on first use.
_MODULES = ("datasets", "diagnostics", "simulate")
_FUNCTIONS = {"compare": "comparison", "read": "data.files", "subgroups": "heterogeneity", "table": "tables"}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f".{name}", __name__)
    if name in _FUNCTIONS:
        return getattr(_import_module(f".{_FUNCTIONS[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
