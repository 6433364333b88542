"""Lee and Wooldridge's rolling difference-in-differences behind one formula.

Start with `help(lw.fit)`. The names in `__all__`, `Table` and `strategies` are the
public interface. Every other module and name is private.

Examples
--------
>>> import lwdid_formula as lw
>>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
>>> round(fit.att, 4)
0.0917
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .errors import DataError, EstimationError, FormulaError, LwdidError, LwdidWarning

if _TYPE_CHECKING:
    from . import datasets, diagnostics, simulate
    from . import strategies as strategies
    from .formula import Spec, parse
    from .io.files import read
    from .model.fitting import fit, update
    from .model.many import fit_many
    from .model.resampling import Bootstrap, Resampled
    from .model.results import Fit
    from .postestimation.comparison import Comparison, compare
    from .postestimation.regression_table import table
    from .postestimation.subgroups import Subgroups, subgroups
    from .postestimation.synthetic.estimation import synthetic
    from .postestimation.synthetic.result import Synthetic
    from .postestimation.two_way import twfe
    from .postestimation.verify import Verification, verify
    from .report.doses import Doses
    from .report.result import Result, WaldTest
    from .report.summary import Summary
    from .report.tables.etable import Table as Table
    from .simulate import Simulation

__version__ = "0.2.0"

__all__ = [
    "Bootstrap",
    "Comparison",
    "DataError",
    "Doses",
    "EstimationError",
    "Fit",
    "FormulaError",
    "LwdidError",
    "LwdidWarning",
    "Resampled",
    "Result",
    "Simulation",
    "Spec",
    "Subgroups",
    "Summary",
    "Synthetic",
    "Verification",
    "WaldTest",
    "compare",
    "datasets",
    "diagnostics",
    "fit",
    "fit_many",
    "parse",
    "read",
    "simulate",
    "subgroups",
    "synthetic",
    "table",
    "twfe",
    "update",
    "verify",
]

# Everything is imported on first use, so that nobody waits for parts that they do not
# need. `Table` and `strategies` are not in `__all__`, since `import *` must work
# without their extras.
_MODULES = ("datasets", "diagnostics", "simulate", "strategies")
_HOMES = {
    "Bootstrap": "model.resampling",
    "Comparison": "postestimation.comparison",
    "Doses": "report.doses",
    "Fit": "model.results",
    "Resampled": "model.resampling",
    "Result": "report.result",
    "Simulation": "simulate",
    "Spec": "formula",
    "Subgroups": "postestimation.subgroups",
    "Summary": "report.summary",
    "Synthetic": "postestimation.synthetic.result",
    "Table": "report.tables.etable",
    "Verification": "postestimation.verify",
    "WaldTest": "report.result",
    "compare": "postestimation.comparison",
    "fit": "model.fitting",
    "fit_many": "model.many",
    "parse": "formula",
    "read": "io.files",
    "subgroups": "postestimation.subgroups",
    "synthetic": "postestimation.synthetic.estimation",
    "table": "postestimation.regression_table",
    "twfe": "postestimation.two_way",
    "update": "model.fitting",
    "verify": "postestimation.verify",
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f".{name}", __name__)
    if name == "Table":
        from ._utils.checks import require

        require("maketables", "tables", "lw.Table")
    if name in _HOMES:
        return getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
