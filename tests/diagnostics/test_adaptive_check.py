"""Every verdict that rests on the fit's standard errors says so when `vce=adaptive` does not confirm it."""

from functools import partial

import numpy as np
import pytest

import lwdid_formula as lw
from lwdid_formula import diagnostics
from tests.designs import PLAIN, panel
from tests.notes import warned


def noisier(seed, treated=4.0, effect=0.0):
    """Parallel trends, and a few treated units that are not as noisy as their controls."""
    data = panel({7: 4, 8: 4}, 40, 9, seed=seed, effect=0.0).assign(kind=lambda d: d["unit"] % 2)
    noise = np.random.default_rng(seed).normal(size=len(data))
    return data.assign(y=noise * np.where(data["cohort"].notna(), treated, 1) + effect * data["treat"])


CHECKS = {
    "trends": (diagnostics.trends, lambda result: result.pvalue < 0.05),
    "placebo": (diagnostics.placebo, lambda result: result.pvalue < 0.05),
    "anticipation": (diagnostics.anticipation, lambda result: result.pvalue < 0.05),
    "recommend_rolling": (diagnostics.recommend_rolling, lambda result: result.rolling == "detrend"),
    "leave_one_out": (diagnostics.leave_one_out, lambda result: "unlike the other cohorts" in result.verdict),
    "subgroups": (partial(lw.subgroups, column="kind"), lambda result: result.test.pvalue < 0.05),
    "honest": (partial(diagnostics.honest, bounds=0), lambda result: result.breakdown > 0),
    "equivalence": (diagnostics.equivalence, lambda result: "The data rule out" in result.verdict),
}


@pytest.mark.parametrize("name", CHECKS)
def test_a_false_alarm_under_classical_errors_draws_a_warning(name):
    check, rejects = CHECKS[name]
    for seed in range(30):
        fit = lw.fit(PLAIN, noisier(seed, effect=5.0 * (name == "equivalence")))
        with warned() as codes:
            result = check(fit)
        if rejects(result) and not rejects(check(lw.update(fit, vce="adaptive"))):
            assert "may-reject-falsely" in codes and "vce=adaptive" in result.verdict
            assert any("may reject falsely" in note for note in result.notes)
            return
    pytest.fail("No panel gave a false alarm.")


@pytest.mark.parametrize("name", ["trends", "placebo", "anticipation"])
def test_a_true_alarm_draws_none(name):
    data = noisier(0, treated=1.0)
    fit = lw.fit(PLAIN, data.assign(y=data["y"] + 3 * data["period"] * data["cohort"].notna()))
    with warned() as codes:
        result = CHECKS[name][0](fit)
    assert result.pvalue < 0.001 and not codes and "adaptive" not in result.verdict
