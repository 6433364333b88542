"""The package's imports run one way, as the page for contributors lays them out."""

import ast
import graphlib
import re
from pathlib import Path

import lwdid_formula as lw

PACKAGE = Path(lw.__file__).parent
LAYERS = [
    "errors",
    "_utils methods",
    "formula",
    "io",
    "data",
    "transform",
    "estimators",
    "inference",
    "report",
    "model",
    "postestimation diagnostics",
    "datasets simulate strategies cli __main__",
]
LAYER = {name: number for number, names in enumerate(LAYERS) for name in names.split()}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"}


def imported_by(path):
    """Those inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*path.parents[node.level - 1].relative_to(PACKAGE).parts, *filter(None, [node.module])]
            for alias in node.names:
                whole = ".".join([*base, alias.name])
                found.add(whole if whole in MODULES else ".".join(base))
    return found & set(MODULES)


IMPORTS = {name: imported_by(path) for name, path in MODULES.items()}


def test_a_module_imports_only_from_its_own_layer_and_those_above():
    def layer(name):
        return LAYER[name.split(".")[0]]

    assert [(name, other) for name, others in IMPORTS.items() for other in others if layer(other) > layer(name)] == []


def test_there_are_no_import_cycles():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_only_the_fit_reads_its_own_state():
    reaching = [
        name for name, path in MODULES.items() if re.search(r"(?<!self)\._(state|analysis)\b", path.read_text("utf-8"))
    ]
    assert reaching == ["model.results"]


def test_only_the_intended_names_are_public():
    functions = "compare fit fit_many parse read subgroups synthetic table twfe update verify"
    classes = "DataError EstimationError Fit FormulaError LwdidError LwdidWarning Spec"
    classes += " Bootstrap Comparison Doses Resampled Result Simulation Subgroups Summary Synthetic"
    classes += " Verification WaldTest"
    assert sorted(lw.__all__) == sorted(f"{functions} {classes} datasets diagnostics simulate".split())
    assert all(hasattr(lw, name) for name in lw.__all__)
