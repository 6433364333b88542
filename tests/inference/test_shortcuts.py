"""What makes a large fit quick must change no number."""

import numpy as np
import pytest

import lwdid_formula as lw
from lwdid_formula.inference import adaptive_check
from lwdid_formula.inference.vcov import classical
from lwdid_formula.model.results import state_of
from lwdid_formula.report import standard_errors
from lwdid_formula.transform.cross_sections import in_each_period, outcome_weights, slope_before
from tests.designs import PLAIN, WITH_X, panel

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")


@pytest.mark.parametrize("outcome", [in_each_period, slope_before])
@pytest.mark.parametrize(
    "options",
    [{}, {"pre": 5, "exclude_pre": 1}, {"lead_base": "window"}, {"rolling": "longdiff"}, {"rolling": "detrend"}]
    + [{"rolling": "demeanq", "season": "quarter"}],
)
def test_the_weights_on_a_units_outcomes_give_its_transformed_outcome(outcome, options):
    data = panel({11: 6}, 12, 13, missing=0.1).assign(quarter=lambda d: d["period"] % 4 + 1)
    analysis = state_of(lw.fit(PLAIN, data, **options)).analysis
    y, observed, keys = analysis.rows.y, analysis.rows.observed, analysis.cells.keys
    inside = (analysis.cells.treated | analysis.cells.control)[analysis.cells.sample]
    if outcome is slope_before:
        keys, inside = keys[-1:], inside[-1:]
    units = y.shape[1]
    a = outcome_weights(
        outcome, keys, analysis.panel, analysis.spec, observed, inside[None] * 1.0, np.arange(units), units
    )
    expected = outcome(y, observed, keys, analysis.panel, analysis.spec) * inside
    assert np.einsum("cut,tu->cu", a[0], y) == pytest.approx(expected)


@pytest.mark.parametrize("control", ["never", "notyet"])
def test_a_joint_test_worked_out_by_sample_is_the_one_worked_out_by_term(control, monkeypatch):
    data = panel({6: 3, 7: 4, 8: 5}, 30, 9)
    by_term = lw.fit(PLAIN, data, control=control).pretrends()
    monkeypatch.setattr(classical, "_MANY_TERMS", 0)
    by_sample = lw.fit(PLAIN, data, control=control).pretrends()
    assert (by_sample.statistic, by_sample.df2) == pytest.approx((by_term.statistic, by_term.df2))


@pytest.mark.parametrize("options", [{}, {"cluster": "state"}, {"vce": "conley", "coords": "x + z", "cutoff": 50}])
def test_a_large_summary_says_how_to_ask_for_the_adaptive_pretrend_test(options, monkeypatch):
    data = panel({4: 6, 5: 6}, 24, 6, missing=0.1).assign(state=lambda d: d["unit"] // 2)
    whole = standard_errors.adaptive_check(state_of(lw.fit(WITH_X, data, **options)).analysis)
    monkeypatch.setattr(adaptive_check, "_SMALL_DESIGN", 0)
    monkeypatch.setattr(adaptive_check, "_LARGE_DESIGN", 0)
    fit = lw.fit(WITH_X, data, **options)
    line, advice = standard_errors.adaptive_lines(state_of(fit).analysis)
    assert f"std. err. = {whole.se:.4g}" in line and "pre-trend" not in line
    assert "For its pre-trend test" in str(fit.summary())
    assert eval(advice.partition(": ")[2], {"lw": lw, "fit": fit}).pvalue == pytest.approx(whole.pretrend_pvalue)
