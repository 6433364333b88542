"""`lw.verify`: an identity holds whenever it applies, a failed condition is named, and a wrong estimate is caught."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import lwdid_formula as lw
from lwdid_formula.model.results import state_of
from lwdid_formula.postestimation import verify_sides
from tests.designs import PLAIN, WITH_X, panel
from tests.test_theorems import pooled_regression

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

TWFE, POOLED, FIRST = "two-way fixed effects", "pooled regression", "first-period effects"
TRIPLE, CELLS = "triple difference", "weighted cells"
COMMON, STAGGERED = panel({5: 8}, 12, 6), panel({4: 6, 6: 6}, 12, 6)
WITH_GAPS = COMMON.query("(unit + 3 * period) % 11 != 0")


def verified(formula, data, **options):
    return lw.verify(lw.fit(formula, data, **options)).table.set_index("identity")


@pytest.mark.parametrize(
    "formula, data, options, applying, words",
    [
        (PLAIN, COMMON, {"weights": "w"}, {TWFE, POOLED, FIRST, CELLS}, "rolling=demean"),
        (WITH_X, COMMON, {"vce": "hc3"}, {POOLED, FIRST, CELLS}, "covariates (x, z)"),
        (WITH_X, COMMON, {"estimator": "ipwra"}, {CELLS}, "estimator=ipwra"),
        (WITH_X, panel({5: 3}, 12, 6), {}, {CELLS}, "too few for slopes"),
        (PLAIN, COMMON, {"exclude_pre": 1}, {CELLS}, "exclude_pre="),
        (PLAIN, COMMON, {"baseline": "learned"}, {CELLS}, "learned"),
        (PLAIN, WITH_GAPS, {"rolling": "detrend", "pre": 2}, {TRIPLE}, "unbalanced"),
        (PLAIN, WITH_GAPS, {"overall": "joint"}, {CELLS}, "rows missing"),
        (PLAIN, STAGGERED, {}, {CELLS}, "control=never"),
        (WITH_X, STAGGERED, {"control": "notyet", "weights": "w"}, {FIRST, CELLS}, "staggered, with 2 cohorts"),
        (PLAIN, STAGGERED.dropna(), {}, {FIRST, CELLS}, "staggered"),
        (PLAIN, COMMON.query("period != 3"), {"rolling": "detrend", "pre": 2}, {CELLS}, "not consecutive"),
        ("y ~ treat | unit + r^period", COMMON.assign(r=COMMON["unit"] % 3), {}, {TWFE, CELLS}, "within regions"),
        (
            "y ~ treat | unit + period",
            COMMON.assign(treat=COMMON["treat"].mask((COMMON["unit"] < 4) & (COMMON["period"] == 6), 0)),
            {"paths": True},
            {CELLS},
            "leave treatment",
        ),
    ],
)
def test_the_identities_that_apply_hold_and_the_others_say_why(formula, data, options, applying, words):
    table = verified(formula, data, **options)
    assert set(table.index[table["applies"]]) == applying
    assert table["holds"][table["applies"]].all()
    assert table["reason"].astype(bool).equals(~table["applies"]) and words in " ".join(table["reason"])
    assert np.isfinite(table["difference"]).all()


@pytest.mark.parametrize(
    "design, model, applying",
    [
        ({"cohorts": 1}, "| unit + period, weights=w", {TWFE, POOLED, FIRST}),
        ({"cohorts": 1, "size": (3, 4)}, "+ x1 | unit + period", {POOLED, FIRST}),
        ({"cohorts": 2, "size": 3, "post": 1}, "+ x1 | unit + period, weights=w, control=notyet", {FIRST, CELLS}),
        ({"cohorts": (1, 2), "missing": True, "post": 1}, "| unit + period, rolling=detrend, pre=2", {TRIPLE}),
        ({"cohorts": 1, "pre": 1}, "| unit + period, rolling=longdiff", {TWFE, POOLED, FIRST}),
    ],
)
@settings(max_examples=3)
@given(st.data())
def test_an_identity_holds_whenever_it_applies(design, model, applying, draws):
    design = {"never": (3, 5), "post": (1, 2), "covariates": 1, "weights": True, "jitter": True} | design
    table = verified(f"y ~ treat {model}, gvar=cohort", draws.draw(lw.strategies.panels(**design)))
    assert applying <= set(table.index[table["applies"]])
    assert table["holds"][table["applies"]].all()


def test_the_other_sides_are_the_regressions_written_out():
    data = STAGGERED.query("(unit + 3 * period) % 11 != 0")
    fit = lw.fit(WITH_X, data, weights="w")
    table = lw.verify(fit).table.set_index("identity")
    theirs = smf.wls("y ~ treat + C(unit) + C(period)", data, weights=data["w"]).fit().params["treat"]
    assert tuple(table.loc[TWFE, ["ours", "theirs"]]) == pytest.approx((fit.att, theirs), abs=1e-6)

    fit = lw.fit(WITH_X, STAGGERED, weights="w")
    table, cells = lw.verify(fit).table.set_index("identity"), fit.effects("cell").query("event_time >= 0")
    pooled = pooled_regression(STAGGERED, ["x", "z"], "w")
    gaps = pd.Series(
        {f"cohort {r.cohort} in {r.period}": r.estimate - pooled[r.cohort, r.period, "1"] for r in cells.itertuples()}
    )
    assert table.loc[POOLED, "at"] == gaps.abs().idxmax() and table.loc[POOLED, "compared"] == 4
    assert table.loc[POOLED, "difference"] == pytest.approx(gaps[gaps.abs().idxmax()])


def test_theorem_2_2_covers_the_slopes_too():
    assert verified(WITH_X, COMMON).loc[POOLED, "compared"] == 2 * 3  # periods, times the effect and two slopes


@pytest.mark.parametrize("factor, level", [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_the_outcomes_scale_decides_nothing(factor, level):
    table = verified(WITH_X, COMMON.assign(y=factor * COMMON["y"] + level))
    assert list(table["holds"]) == [False, True, True, False, True]


@pytest.mark.parametrize("error", [1e-6, np.inf])
def test_a_wrong_cell_is_caught(error):
    fit = lw.fit(PLAIN, COMMON, overall="joint")
    state_of(fit).analysis.cells.estimate[-1] += error
    with pytest.warns(lw.LwdidWarning, match="should hold does not: .*pooled regression"):
        result = lw.verify(fit)
    assert result.table.set_index("identity").loc[POOLED, "at"] == "cohort 5 in 6"


def test_an_identity_that_cannot_be_checked_says_so(monkeypatch):
    monkeypatch.setattr(verify_sides, "_MOST_ENTRIES", 10)
    result = lw.verify(lw.fit(PLAIN, panel({2: 5}, 5, 3)))
    table = result.table.set_index("identity")
    assert "too large" in table.loc[POOLED, "reason"] and "could not be checked: pooled" in result.verdict
    assert "has the periods that it needs" in table.loc[TRIPLE, "reason"]
    assert not table["holds"][[POOLED, TRIPLE]].any()


def test_the_report_prints_and_exports(tmp_path):
    result = lw.verify(lw.fit(WITH_X, STAGGERED, estimator="aipw"))
    assert "does not apply" in repr(result) and "<table" in result._repr_html_()
    assert "cells are the fit's own" in result.notes[0]
    result.export(tmp_path / "identities.csv")
    assert list(pd.read_csv(tmp_path / "identities.csv")["holds"]) == list(result.table["holds"])
