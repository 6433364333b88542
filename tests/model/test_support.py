"""Whatever starts from a fit either works for the model that was fitted, or is refused by name."""

import inspect
import re
import warnings

import pytest

import lwdid_formula as lw
from lwdid_formula.model.support import FEATURES

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

# A feature's name, and a model of the castle-doctrine laws that has it.
MODELS = {
    "family=poisson": "count ~ treat + first(poverty) | state + year, family=poisson, exposure=popwt",
    "varying()": "l_homicide ~ treat + varying(poverty) + last(l_income) | state + year",
    "dose()": "l_homicide ~ dose(treat * (1 + state % 3 + (year > 2008) * odd)) | state + year",
}

ARGUMENTS = {
    "lincom": ("cohort", [1, -1, 0, 0, 0]),
    "test": ("cohort", [1, -1, 0, 0, 0]),
    "ritest": (19, 1),
    "wildboot": (19, "webb", 1),
    "bootstrap": (19, 1),
    "subgroups": ("odd",),
}
KEYWORDS = {"cross_section": {"cohort": 2006, "period": 2008}, "regression": {"cohort": 2006, "period": 2008}}
PLOTS = ["event", "cell", "trajectories", "gap", "cohort", "adoption", "baseline"]


def takes_a_fit(function):
    return inspect.isfunction(function) and next(iter(inspect.signature(function).parameters), "") in ("fit", "self")


def public_calls():
    owners = [(lw, lw.__all__), (lw.diagnostics, lw.diagnostics.__all__), (lw.Fit, vars(lw.Fit))]
    found = {name: getattr(owner, name) for owner, names in owners for name in names if not name.startswith("_")}
    calls = {name: call for name, call in found.items() if takes_a_fit(call) and name != "export"}
    del calls["doses"]  # it refuses every fit without a dose
    return calls | {"table": lw.table} | {f'plot("{kind}")': lambda fit, kind=kind: fit.plot(kind) for kind in PLOTS}


CALLS = public_calls()


@pytest.fixture(scope="module", params=MODELS)
def feature_and_fit(request):
    data = lw.datasets.castle().eval("odd = state % 2")
    data["count"] = (2.718 ** data["l_homicide"] * data["popwt"] / 1e5).round()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lw.LwdidWarning)
        return next(each for each in FEATURES if each.name == request.param), lw.fit(MODELS[request.param], data)


def test_only_real_calls_are_refused():
    assert {call for feature in FEATURES for call in feature.refuses} <= set(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_works_or_is_refused_by_name(feature_and_fit, name):
    feature, fit = feature_and_fit

    def call():
        return CALLS[name](fit, *ARGUMENTS.get(name, ()), **KEYWORDS.get(name, {}))

    if name in feature.refuses:
        with pytest.raises(lw.FormulaError, match=f"{re.escape(name)}.* not available with {re.escape(feature.name)}"):
            call()
    else:
        assert str(call())


def test_a_refused_plot_is_refused_in_any_letter_case(feature_and_fit):
    feature, fit = feature_and_fit
    if 'plot("gap")' in feature.refuses:
        with pytest.raises(lw.FormulaError, match="not available"):
            fit.plot("Gap")
    else:
        assert fit.plot("Gap").get_ylabel() == fit.plot("gap").get_ylabel()
