"""Lee and Wooldridge's rolling difference-in-differences behind one formula.

The names in `__all__` are the public interface. Every other module and name is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .errors import DataError, EstimationError, FormulaError, LwdidError, LwdidWarning

if _TYPE_CHECKING:
    from . import datasets, diagnostics, simulate
    from .comparison import compare
    from .data.files import read
    from .formula import Spec, parse
    from .heterogeneity import subgroups
    from .model import fit, twfe, update
    from .results import Fit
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

# Everything is imported on first use, so that nobody waits for parts that they do not need.
_MODULES = ("datasets", "diagnostics", "simulate")
_HOMES = {
    "Fit": "results",
    "Spec": "formula",
    "compare": "comparison",
    "fit": "model",
    "parse": "formula",
    "read": "data.files",
    "subgroups": "heterogeneity",
    "table": "tables",
    "twfe": "model",
    "update": "model",
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
