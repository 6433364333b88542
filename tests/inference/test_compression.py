"""A large balanced panel is estimated from a few rows, which must give the units' own numbers."""

import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.inference.adaptive_check import plain_error
from lwdid_formula.model.results import state_of
from tests.designs import PLAIN, panel

CASES = [
    *({"vce": vce} for vce in ("hc0", "hc1", "hc2", "hc3", "hc4", "adaptive")),
    *({"vce": vce, "cluster": "state"} for vce in ("cluster", "cr2", "adaptive")),
    *({"vce": vce, "cluster": "state", "weights": "w"} for vce in ("cluster", "cr2", "adaptive")),
    {"vce": "cluster", "cluster": "block", "estimand": "population"},
    {"vce": "adaptive", "cluster": "block", "rolling": "detrend"},
]


def results(data, options):
    fit = lw.fit(PLAIN, data, **options)
    tests = [fit.pretrends(), fit.pretrends(slopes=True)]
    return fit, {
        "overall": fit.effects("overall"),
        "event": fit.effects("event"),
        "cell": fit.cov("cell"),
        "tests": pd.DataFrame([[test.statistic, test.df1, test.df2] for test in tests]),
    }


@pytest.mark.parametrize("control", ["never", "notyet"])
@pytest.mark.parametrize("options", CASES, ids=str)
def test_stand_ins_give_the_numbers_of_the_units(options, control, monkeypatch):
    """States cut across the cohorts. Blocks lie within them, and one holds a whole cohort."""
    data = panel({5: 100, 6: 130}, 150, 7, treated_sd=1.5)
    data = data.assign(state=data["unit"] % 12, block=((data["unit"] - 1) // 10).clip(lower=9))
    by_unit, expected = results(data, options | {"control": control})
    monkeypatch.setattr("lwdid_formula.inference.compression.FEWEST_UNITS", 0)
    fit, found = results(data, options | {"control": control})
    assert len(state_of(fit).analysis.rows.cohort) < 40
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, rtol=1e-8, atol=1e-12)
    assert str(fit.summary()) == str(by_unit.summary())


@pytest.mark.parametrize("fewest", [0, 2000])
@pytest.mark.parametrize(
    ("terms", "design", "options"),
    [
        ("", {}, {}),
        (" + x + z", {}, {}),
        (" + x", {}, {"baseline": "learned"}),
        (" + x", {"missing": 0.1}, {}),
        (" + x", {}, {"estimator": "ipwra"}),
    ],
)
def test_the_shortcut_of_the_adaptive_check_is_the_plain_robust_error(terms, design, options, fewest, monkeypatch):
    data = panel({4: 12, 5: 100, 6: 130}, 150, 7, treated_sd=1.5, **design)
    options = options | {"control": "notyet"}
    formula = PLAIN.replace("treat", "treat" + terms)
    expected = lw.fit(formula, data, vce="hc0", **options).se
    monkeypatch.setattr("lwdid_formula.inference.compression.FEWEST_UNITS", fewest)
    analysis = state_of(lw.fit(formula, data, **options)).analysis
    assert plain_error(analysis, analysis.cells, analysis.headline.combination) == pytest.approx(expected, rel=1e-8)
