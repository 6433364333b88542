"""Published figures, to their last digit. Table and section numbers are those of Lee (2025).

Where nothing is published for these data, the expected value is computed by tests/literal.py.
"""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import lwdid_formula as lw
from tests import literal
from tests.designs import as_two_periods

CASTLE = "l_homicide ~ treat | state + year, gvar=cohort"
SMOKING = "log(cigsale) ~ treat | state + year"
SOUTH = ["Alabama", "Arkansas", "Louisiana", "Mississippi"]
MIDWEST = ["Illinois", "Iowa", "Minnesota", "Ohio"]


@pytest.fixture(scope="module")
def smoking(reference_file):
    reference_file("smoking_data.csv")
    return lw.datasets.prop99()


@pytest.fixture(scope="module")
def castle():
    return lw.datasets.castle()


@pytest.fixture(scope="module")
def smoking_cells(smoking):
    cohort = np.where(smoking["state"] == "California", 1989, np.nan)
    return literal_cells(smoking.assign(y=np.log(smoking["cigsale"].astype(float)), cohort=cohort))


@pytest.fixture(scope="module")
def castle_cells(castle):
    return literal_cells(castle.assign(y=castle["l_homicide"]))


def literal_cells(data):
    """A function of `rolling` and `control` that works out these states' cells once."""
    data = data.rename(columns={"state": "unit", "year": "period"})

    @cache
    def cells(rolling, control="never"):
        return literal.cells(data, degree=int(rolling == "detrend"), control=control)

    return cells


def check_pre_trends(test, cells):
    f, df1, df2 = literal.pretrends(cells)
    assert (test.statistic, test.df1, test.df2) == pytest.approx((f, df1, df2), rel=1e-8)
    assert test.pvalue == pytest.approx(stats.f.sf(f, df1, df2), rel=1e-8)


def check_headline(fit, att, se, df, digit):
    """The p-value and the interval follow from the published estimate, standard error and df."""
    assert (fit.att, fit.se) == pytest.approx((att, se), abs=digit)
    assert fit.df == pytest.approx(df, abs=0.005)
    assert fit.pvalue == pytest.approx(2 * stats.t.sf(abs(att / se), df), abs=1e-5)
    assert fit.conf_int() == pytest.approx(stats.t.interval(0.95, df, att, se), abs=4e-6)


@pytest.mark.parametrize(
    ("rolling", "att", "se"), [("demean", -0.4221746, 0.1207995), ("detrend", -0.2269887, 0.0940689)]
)
def test_proposition_99_matches_the_authors_stata_command(smoking, rolling, att, se):
    fit = lw.fit(SMOKING, smoking, rolling=rolling)
    check_headline(fit, att, se, 37, 1e-6)
    assert (fit.n_treated, fit.n_control, fit.nobs) == (1, 38, 1209)


# The average effect, then 1989, 1995 and 2000. Two misprints are corrected here, and shown to be misprints below.
TABLES = {
    ("3.3", "demean"): [(-0.422, 0.121), (-0.168, 0.096), (-0.484, 0.137), (-0.667, 0.164)],
    ("3.3", "detrend"): [(-0.227, 0.094), (-0.042, 0.059), (-0.282, 0.112), (-0.403, 0.152)],
    ("3.4", "demean"): [(-0.556, 0.080), (-0.247, 0.107), (-0.611, 0.077), (-0.839, 0.032)],
    ("3.4", "detrend"): [(-0.215, 0.039), (-0.027, 0.052), (-0.259, 0.055), (-0.377, 0.115)],
    ("3.5", "demean"): [(-0.413, 0.118), (-0.178, 0.071), (-0.462, 0.133), (-0.655, 0.183)],
    ("3.5", "detrend"): [(-0.198, 0.079), (-0.039, 0.045), (-0.239, 0.088), (-0.363, 0.136)],
}


def pool(smoking, table):
    states = {"3.3": smoking["state"], "3.4": SOUTH, "3.5": MIDWEST}[table]
    return smoking[smoking["state"].isin([*states, "California"])]


def by_hand(data, rolling, years):
    """Procedures 2.1 and 3.1 with numpy and statsmodels."""
    y = np.log(data.pivot(index="year", columns="state", values="cigsale"))
    trend = np.polyfit(y.index[:19] - 1988, y.iloc[:19], int(rolling == "detrend"))
    residuals = y - np.vander(y.index - 1988, len(trend)) @ trend
    return sm.OLS(residuals.loc[years].mean().to_numpy(), sm.add_constant(1.0 * (y.columns == "California"))).fit()


@pytest.mark.parametrize(("table", "rolling"), TABLES)
def test_tables_3_3_to_3_5(smoking, table, rolling):
    data = pool(smoking, table)
    fit = lw.fit(SMOKING, data, rolling=rolling)
    rows = pd.concat([fit.effects("overall"), fit.effects("period").query("period in (1989, 1995, 2000)")])
    assert rows[["estimate", "std_error"]].to_numpy() == pytest.approx(np.array(TABLES[table, rolling]), abs=5e-4)
    for row, years in zip(rows.itertuples(), [range(1989, 2001), [1989], [1995], [2000]], strict=True):
        ols = by_hand(data, rolling, years)
        assert (row.df, row.p_value) == pytest.approx((ols.df_resid, ols.pvalues[1]))
        assert (row.conf_low, row.conf_high) == pytest.approx(ols.conf_int()[1])


@pytest.mark.parametrize(("table", "printed", "correct"), [("3.3", -0.043, -0.042), ("3.5", -0.040, -0.039)])
def test_the_detrended_1989_effect_is_misprinted_in_two_tables(smoking, table, printed, correct):
    assert round(by_hand(pool(smoking, table), "detrend", [1989]).params[1], 3) == correct != printed


def test_table_3_3_note_2(smoking):
    assert lw.fit(SMOKING, smoking, rolling="detrend").pvalue == pytest.approx(0.021, abs=5e-4)


@pytest.mark.parametrize("rolling", ["demean", "detrend"])
def test_proposition_99_randomization_ranks_california_among_the_39_states(smoking, smoking_cells, rolling):
    y, treated = literal.collapsed(smoking_cells(rolling))
    placebos = np.array([y[state] - np.delete(y, state).mean() for state in range(39)])
    as_large = np.abs(placebos) >= np.abs(placebos[treated])
    ri = lw.fit(SMOKING, smoking, rolling=rolling).ritest()
    assert (ri.pvalue, ri.exact, ri.reps) == (as_large.sum() / 39, True, 39)


@pytest.mark.parametrize("rolling", ["demean", "detrend"])
def test_proposition_99_pre_trends(smoking, smoking_cells, rolling):
    check_pre_trends(lw.fit(SMOKING, smoking, rolling=rolling).pretrends(), smoking_cells(rolling))


@pytest.mark.parametrize(
    ("rolling", "att", "se"), [("demean", 0.0917454, 0.0571027), ("detrend", 0.0665503, 0.0560124)]
)
def test_castle_matches_the_authors_stata_command(castle, castle_cells, rolling, att, se):
    fit = lw.fit(CASTLE, castle, rolling=rolling)
    check_headline(fit, att, se, 48, 5e-8)
    assert (fit.n_treated, fit.n_control, fit.nobs) == (21, 29, 550)
    assert fit.effects("cohort")["n_treated"].tolist() == [1, 13, 4, 2, 1]
    # The literal cells, on which the next tests rest, give the published figures too.
    ols = collapsed_regression(castle_cells(rolling)).fit()
    assert (ols.params[1], ols.bse[1]) == pytest.approx((att, se), abs=5e-8)


def collapsed_regression(cells):
    y, treated = literal.collapsed(cells)
    return sm.OLS(y, sm.add_constant(1.0 * treated))


@pytest.mark.parametrize("rolling", ["demean", "detrend"])
def test_castle_with_hc3(castle, castle_cells, rolling):
    ols = collapsed_regression(castle_cells(rolling)).fit(cov_type="HC3")
    check_headline(lw.fit(CASTLE, castle, rolling=rolling, vce="hc3"), ols.params[1], ols.bse[1], ols.df_resid, 1e-10)


@pytest.mark.parametrize("control", ["never", "notyet"])
@pytest.mark.parametrize("rolling", ["demean", "detrend"])
def test_castle_with_the_joint_covariance(castle, castle_cells, rolling, control):
    # Not-yet-treated controls have no collapsed regression, so there the joint covariance is the default.
    fit = lw.fit(CASTLE, castle, rolling=rolling, control=control, overall="joint" if control == "never" else None)
    check_headline(fit, *literal.joint_headline(castle_cells(rolling, control)), 1e-10)


@pytest.mark.parametrize("rolling", ["demean", "detrend"])
def test_castle_pre_trends(castle, castle_cells, rolling):
    check_pre_trends(lw.fit(CASTLE, castle, rolling=rolling).pretrends(), castle_cells(rolling))


def test_minimum_wage_cells_are_callaway_and_santannas(reference_file):
    fit = lw.fit("lemp ~ treat | countyreal + year, gvar=first.treat, rolling=longdiff", reference_file("mpdta.csv"))
    published = [-0.010503, -0.070423, -0.137259, -0.100811, -0.004595, -0.041224, -0.026054]
    assert fit.effects("cell").query("event_time >= 0")["estimate"].tolist() == pytest.approx(published, abs=5e-7)


@pytest.fixture(scope="module")
def teffects(reference_file):
    return as_two_periods(pd.read_csv(reference_file("teffects_cell.csv")))


def test_stata_teffects_ipwra(teffects):
    fit = lw.fit("y ~ treat + x1 + x2 | id + t, estimator=ipwra", teffects)
    assert (fit.att, fit.se, fit.df) == pytest.approx((4.3029238, 0.42367713, np.inf), abs=1e-7)


def test_stata_teffects_psmatch(teffects):
    fit = lw.fit("y ~ treat + x1 + x2 | id + t, estimator=psm", teffects)
    assert fit.att == pytest.approx(3.554019, abs=1e-6)
    assert fit.se == pytest.approx(0.5866075, abs=0.00075)  # the gap that docs/validation.md reports


# Tables 2D.2 and 2D.3, in thousandths, at event times 0 to 13.
WALMART = {
    ("retail", "detrend", "notyet"): [7, 32, 25, 21, 18, 17, 19, 36, 41, 41, 37, 18, 17, 47],
    ("retail", "longdiff", "never"): [23, 54, 54, 55, 59, 67, 77, 96, 110, 120, 138, 146, 153, 191],
    ("wholesale", "detrend", "notyet"): [-3, -19, -31, -43, -51, -51, -55, -52, -68, -65, -58, -99, -125, -74],
    ("wholesale", "longdiff", "never"): [8, -2, -5, -9, -7, 4, 13, 16, 19, 28, 73, 62, 57, 112],
}
# As close as docs/validation.md says that we come.
WALMART_TOLERANCE = {"detrend": 0.0022, "longdiff": 0.0010}


@pytest.mark.parametrize(("sector", "rolling", "control"), WALMART)
def test_walmart(reference_file, sector, rolling, control):
    formula = f"log_{sector}_emp ~ 1 + above_poverty + manufacturing + high_school | fips + year, gvar=cohort"
    fit = lw.fit(formula, reference_file("walmart.csv.gz"), estimator="ipwra", rolling=rolling, control=control)
    estimates = fit.effects("event").query("event_time >= 0")["estimate"].to_numpy()
    published = np.array(WALMART[sector, rolling, control]) / 1000
    assert estimates == pytest.approx(published, abs=WALMART_TOLERANCE[rolling])


@pytest.fixture(scope="module")
def stata_walmart(reference_file):
    """The sample and the output of the authors' Stata lwdid 2.4.2, as the diff-diff project recorded them."""
    recorded = json.loads(reference_file("reference/stata_lwdid_walmart.json").read_text(encoding="utf-8"))
    counties = pd.read_csv(reference_file("walmart.csv.gz"))
    return counties[~counties["fips"].isin(recorded["fips_absent_from_stata_sample"])], recorded["outside"]


@pytest.mark.parametrize("outcome", ["log_retail_emp", "log_wholesale_emp"])
@pytest.mark.parametrize(("rolling", "estimator"), [("detrend", "ra"), ("detrend", "ipwra"), ("demean", "ipwra")])
def test_walmart_matches_the_authors_stata_command(stata_walmart, outcome, rolling, estimator):
    counties, runs = stata_walmart
    stata = runs[f"{rolling}_{estimator}__{outcome}"]
    covariates = "1" if estimator == "ra" else "1 + above_poverty + manufacturing + high_school"
    formula = f"{outcome} ~ {covariates} | fips + year, gvar=cohort, control=notyet, lead_base=window, vce=robust"
    fit = lw.fit(formula, counties, rolling=rolling, estimator=estimator)
    events, simple = fit.effects("event").set_index("event_time"), fit.effects("simple").iloc[0]

    effects = dict(enumerate(stata["post"])) | {int(time): lead for time, lead in stata["leads"].items()}
    assert events["estimate"][list(effects)].to_dict() == pytest.approx(effects, abs=1e-10)
    assert simple["estimate"] == pytest.approx(stata["Post_avg"][0], abs=1e-10)
    if "Pre_avg" in stata:
        assert fit.average(events=(None, -1))["estimate"].item() == pytest.approx(stata["Pre_avg"][0], abs=1e-10)

    # Stata's errors are bootstrapped. With covariates they leave out the sampling of the treated units' covariates.
    ratios = np.r_[simple["std_error"], events["std_error"][[0, 13]]] / [stata["Post_avg"][1], *stata["se_0_13"]]
    low, high = (0.98, 1.02) if estimator == "ra" else (1.01, 1.20)
    assert low < ratios.min() and ratios.max() < high
