"""Lee and Wooldridge's rolling difference-in-differences behind one formula.

The names in `__all__` are the public interface. Every other module and name is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .errors import DataError, EstimationError, FormulaError, LwdidError, LwdidWarning

if _TYPE_CHECKING:
    from . import datasets, diagnostics, simulate
    from .formula import Spec, parse
    from .io.files import read
    from .model.fitting import fit, update
    from .model.results import Fit
    from .postestimation.comparison import compare
    from .postestimation.heterogeneity import subgroups
    from .postestimation.regression_table import table
    from .postestimation.two_way import twfe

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

# Everything is imported on first use, so that nobody waits for parts that they do not
# need.
_MODULES = ("datasets", "diagnostics", "simulate")
_HOMES = {
    "Fit": "model.results",
    "Spec": "formula",
    "compare": "postestimation.comparison",
    "fit": "model.fitting",
    "parse": "formula",
    "read": "io.files",
    "subgroups": "postestimation.heterogeneity",
    "table": "postestimation.regression_table",
    "twfe": "postestimation.two_way",
    "update": "model.fitting",
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
