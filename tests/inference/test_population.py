"""estimand=population: the cohorts' shares and the treated units' covariates are sampled too."""

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.designs import PLAIN, panel

MINIMUM_WAGES = "lemp ~ 1 | countyreal + year, gvar=first.treat, rolling=longdiff, vce=hc0"


@pytest.fixture(scope="module")
def wages(reference_file):
    return pd.read_csv(reference_file("mpdta.csv"))


def test_the_simple_aggregate_has_callaway_and_santannas_error(wages):
    """As diff-diff's CallawaySantAnna gives it."""
    errors = [
        lw.fit(MINIMUM_WAGES, wages, estimand=e).effects("simple")["std_error"][0] for e in ("population", "sample")
    ]
    assert errors == pytest.approx([0.0120340, 0.0117467], abs=5e-8)


@pytest.mark.parametrize(
    ("by", "where", "expected"),
    [
        ("simple", "df > 0", (-0.041752, 0.011503)),
        ("period", "period == 2006", (-0.046176, 0.021211)),
        ("event", "event_time == 1", (-0.053003, 0.016346)),
    ],
)
def test_the_doubly_robust_aggregates_are_those_of_statas_csdid(wages, by, where, expected):
    fit = lw.fit(MINIMUM_WAGES.replace("~ 1", "~ 1 + lpop"), wages, estimator="aipw", estimand="population")
    assert tuple(fit.effects(by).query(where).iloc[0][["estimate", "std_error"]]) == pytest.approx(expected, abs=6e-7)


@pytest.mark.parametrize(("covariates", "options"), [("", {}), (" + x", {}), (" + x", {"control": "notyet"})])
def test_the_error_is_the_infinitesimal_jackknifes(covariates, options):
    """A unit's influence is the estimate's derivative in the log of its weight."""
    data, formula = panel({3: 6, 4: 7}, 7, 4), PLAIN.replace("treat", "treat" + covariates)

    def estimates(unit=0):
        frame = data.assign(w=data["w"] * np.where(data["unit"] == unit, 1 + 1e-6, 1))
        fit = lw.fit(formula, frame, weights="w", vce="hc0", estimand="population", **options)
        rows = pd.concat(
            [fit.effects("overall"), fit.effects("event").dropna(), fit.average(events=(0, 1), equal=True)]
        )
        return rows[["estimate", "std_error"]].to_numpy().T

    estimate, se = estimates()
    derivatives = [(estimates(unit)[0] - estimate) / 1e-6 for unit in data["unit"].unique()]
    assert se == pytest.approx(np.linalg.norm(derivatives, axis=0), rel=1e-4)


def test_a_test_of_a_difference_agrees_with_the_covariance():
    fit = lw.fit(PLAIN, panel({3: 20, 4: 20}, 30, 6), estimand="population", cluster="unit")
    r = np.array([0, 1, -1, 0])
    expected = (r @ fit.effects("period")["estimate"]) ** 2 / (r @ fit.cov("period").to_numpy() @ r)
    assert fit.test("period", r).statistic == pytest.approx(expected)


def test_its_default_errors_are_adaptive_and_classical_ones_are_refused():
    data = panel({3: 5, 4: 5}, 9, 5)
    spec = lw.fit(PLAIN, data, estimand="population").spec
    assert (spec.vce, spec.overall) == ("adaptive", "joint")
    with pytest.raises(lw.FormulaError, match="use vce=adaptive"):
        lw.fit(PLAIN, data, estimand="population", vce="ols")
