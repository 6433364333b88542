"""Randomization inference and the panel bootstrap of a log ratio, against one refit a draw."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.literal_poisson import counts

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

FORMULA = "y ~ 1 | unit + period, gvar=cohort, family=poisson"


def every_log_ratio(data):
    sums = data.pivot_table("y", "unit", data["period"] >= 4, "sum").to_numpy()
    for pair in combinations(range(len(sums)), 2):
        (before, after), (others_before, others_after) = (own := sums[list(pair)].sum(axis=0)), sums.sum(axis=0) - own
        if before:
            yield np.log(after / before * others_before / others_after) if after else -np.inf


@pytest.mark.parametrize("mean", [20, 0.4])
def test_the_exact_test_compares_the_log_ratio_with_every_assignments(mean):
    data = counts({4: 2}, 12, 5, seed=3, mean=mean)
    fit = lw.fit(FORMULA, data)
    result, expected = fit.ritest(), np.array(list(every_log_ratio(data)))
    assert (result.exact, result.reps) == (True, 91)
    assert np.isinf(expected).any() == (mean < 1)
    np.testing.assert_allclose(np.sort(result.draws), np.sort(expected), atol=1e-12)
    assert result.pvalue == np.mean(np.abs(expected) >= abs(fit.att) - 1e-9)


def test_the_interval_holds_the_ratios_that_the_test_does_not_reject():
    data = counts({3: 4, 5: 4}, 14, 6, mean=20)
    result = lw.fit(FORMULA, data, control="notyet").ritest(reps=199, seed=1)

    def pvalue(log_ratio):
        untreated = data.assign(y=data["y"] * np.exp(-log_ratio * data["treat"]))
        return lw.fit(FORMULA, untreated, control="notyet").ritest(reps=199, seed=1).pvalue

    low, high = pickle.loads(pickle.dumps(result)).conf_int()
    assert pvalue(low - 0.002) <= 0.05 < pvalue(low + 0.002)
    assert pvalue(high + 0.002) <= 0.05 < pvalue(high - 0.002)


def test_without_treated_events_there_is_a_randomization_test_and_no_bootstrap():
    fit = lw.fit(FORMULA, counts({4: 2}, 12, 5, mean=20, ratio=0))
    result = fit.ritest()
    assert (result.estimate, result.pvalue, result.conf_int()) == (-np.inf, 1 / 91, (-np.inf, np.inf))
    with pytest.raises(lw.EstimationError, match="no events after treatment"):
        fit.bootstrap()


@pytest.mark.parametrize(
    "formula",
    [FORMULA, "y ~ 1 + x | unit + region^period, gvar=cohort, family=poisson, weights=w, exposure=pop, notyet"],
)
def test_the_bootstrap_refits_each_resample(formula):
    data = counts({3: 12, 5: 12}, 24, 6).sample(frac=0.93, random_state=0).sort_values(["cohort", "unit"])
    data = data.assign(cohort=data["cohort"].replace(0, np.inf))
    result = lw.fit(formula, data).bootstrap(reps=4, seed=5)
    units, refits = dict(list(data.groupby("unit"))), []
    for picks in np.random.default_rng(5).integers(48, size=(4, 48)):
        drawn = pd.concat([units[unit].assign(unit=number) for number, unit in enumerate(picks)])
        refits.append(lw.fit(formula, drawn))
    np.testing.assert_allclose(result.draws, [refit.att for refit in refits])
    events = np.array([refit.effects("event")["estimate"] for refit in refits])
    np.testing.assert_allclose(result.effects("event")["std_error"].fillna(0), events.std(axis=0, ddof=1))
