"""Medicaid and mortality in Baker, Callaway, Cunningham, Goodman-Bacon and Sant'Anna's practitioner's guide.

Each published row takes one formula and at most one further call.
"""

import pytest

import lwdid_formula as lw

MODEL = "mortality ~ 1 | county + year"
OPTIONS = "gvar=cohort, rolling=longdiff, vce=robust"
WEIGHTED = f"{OPTIONS}, weights=at(population, 2013)"
ONE_COHORT = "inlist(cohort, 0, 2014)"
TWO_BY_TWO = f"{ONE_COHORT} & inrange(year, 2013, 2014)"


@pytest.fixture(scope="module")
def counties(reference_file):
    return lw.read(reference_file("county_mortality.csv.gz"))


def test_the_two_by_two_table_unweighted(counties):
    fit = lw.fit(f"{MODEL} if {TWO_BY_TWO}, {OPTIONS}", counties)
    assert (fit.att, fit.se) == pytest.approx((0.1, 3.7), abs=0.05)


def test_the_two_by_two_table_weighted(counties):
    fit = lw.fit(f"{MODEL} if {TWO_BY_TWO}, {WEIGHTED}", counties)
    assert (fit.att, fit.se) == pytest.approx((-2.6, 1.5), abs=0.05)


def test_one_cohort_in_all_years(counties):
    fit = lw.fit(f"{MODEL} if {ONE_COHORT}, {WEIGHTED}", counties)
    assert fit.att == pytest.approx(-0.70, abs=0.005)
    assert fit.se == pytest.approx(2.01, rel=0.01)


def test_all_cohorts_over_six_years(counties):
    """The guide's error is bootstrapped, and counts the sampling of the cohorts' shares."""
    fit = lw.fit(f"{MODEL}, {WEIGHTED}, control=notyet, estimand=population", counties)
    row = fit.average(events=(0, 5), equal=True).iloc[0]
    assert row["estimate"] == pytest.approx(0.09, abs=0.005)
    assert row["std_error"] == pytest.approx(1.92, rel=0.02)
