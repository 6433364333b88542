"""Everything public explains itself in numpydoc's style, and every example in a docstring runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from types import ModuleType

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.formula.options import OPTIONS


def modules_with_examples():
    yield lw
    for found in pkgutil.walk_packages(lw.__path__, "lwdid_formula."):
        with open(found.module_finder.find_spec(found.name).origin, encoding="utf-8") as source:
            if ">>>" in source.read():
                yield importlib.import_module(found.name)


EXAMPLES = [
    test for module in modules_with_examples() for test in doctest.DocTestFinder().find(module) if test.examples
]


@pytest.mark.parametrize("test", EXAMPLES, ids=lambda test: test.name.removeprefix("lwdid_formula."))
def test_the_examples_give_what_they_show(test, tmp_path, monkeypatch, reference_file):
    if "prop99()" in test.docstring:
        reference_file("smoking_data.csv")
    monkeypatch.chdir(tmp_path)
    test.globs |= {"lw": lw, "np": np, "pd": pd}
    report = []
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test, out=report.append)
    plt.close("all")
    assert not result.failed, "".join(report)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("lwdid_formula")


def public(module=lw, prefix="lw"):
    """Each public function and class, and each public method and property that a class of ours gives one of them."""
    for name in [*module.__all__, *(["Table"] if module is lw else [])]:
        thing = getattr(module, name)
        if isinstance(thing, ModuleType):
            yield from public(thing, f"{prefix}.{name}")
            continue
        yield f"{prefix}.{name}", thing
        for owner in filter(is_ours, thing.__mro__ if inspect.isclass(thing) else ()):
            for member, value in vars(owner).items():
                if not member.startswith("_") and (inspect.isfunction(value) or isinstance(value, property)):
                    yield f"{owner.__name__}.{member}", value


PUBLIC = dict(public())


def section(thing, heading):
    found = re.search(rf"(?ms)^{heading}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", inspect.cleandoc(thing.__doc__ or ""))
    return found[1] if found else ""


def entries(thing, heading):
    lines = re.findall(r"(?m)^(\S.*?)(?: :.*)?$", section(thing, heading))
    return {name.strip("\\* ") for line in lines for name in line.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_numpydoc_docstring(name):
    thing = PUBLIC[name]
    assert thing.__doc__ and thing.__doc__.splitlines()[0].endswith((".", "?")), "Start with a one-line sentence."
    if inspect.isfunction(thing):
        parameters = inspect.signature(thing).parameters.values()
        named = {each.name for each in parameters if each.name != "self" and each.kind != each.VAR_KEYWORD}
        assert named - entries(thing, "Parameters") == set()
        assert ">>>" in section(thing, "Examples")


@pytest.mark.parametrize("function", [lw.fit, lw.update, lw.fit_many])
def test_the_help_lists_every_option(function):
    assert {option.name for option in OPTIONS} <= entries(function, "Parameters")


def test_every_class_that_a_call_returns_can_be_imported():
    exported = {thing.__name__ for thing in PUBLIC.values() if inspect.isclass(thing)}
    everything = (importlib.import_module(thing.__module__) for thing in PUBLIC.values() if inspect.isfunction(thing))
    ours = {name for module in everything for name, value in vars(module).items() if is_ours(value)}
    returned = {
        word
        for thing in filter(inspect.isfunction, PUBLIC.values())
        for word in re.findall(r"[A-Z]\w+", str(thing.__annotations__.get("return")))
    }
    assert {"Fit", "Bootstrap", "Subgroups"} <= returned & ours <= exported
