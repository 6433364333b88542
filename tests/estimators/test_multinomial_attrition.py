"""The multinomial propensity score must describe the units that a cell has."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

import lwdid_formula as lw
from lwdid_formula.model.results import state_of
from tests import test_released
from tests.designs import panel

IPW = "y ~ treat + x | unit + period, gvar=cohort, estimator=ipw"


def with_attrition(data, seed=0):
    """Treated units with a low x tend to leave after their first treated period. Trends follow x."""
    draw = np.random.default_rng(seed).random(data["unit"].max() + 1)[data["unit"]]
    gone = (draw < special.expit(-1 - data["x"])) & (data["period"] > data["cohort"])
    return data.assign(y=data["y"] + 0.5 * data["x"] * data["period"])[~gone]


def test_with_one_cohort_it_is_the_logit_in_every_cell():
    data = with_attrition(panel({3: 80}, 120, 5, missing=0.05))
    logit, multinomial = (lw.fit(IPW, data, pscore=pscore).cov("cell") for pscore in ("logit", "multinomial"))
    assert multinomial.to_numpy() == pytest.approx(logit.to_numpy())


def test_a_cells_cohorts_enter_with_the_units_that_remain():
    data = with_attrition(panel({3: 80, 4: 80}, 120, 5))
    wide, units = data.pivot(index="unit", columns="period", values="y"), data.groupby("unit").first()
    units = units.assign(y=wide[5] - wide[[1, 2]].mean(axis=1), cohort=units["cohort"].fillna(0))
    units = units.query("cohort == 4 or y == y")
    p = sm.MNLogit(units["cohort"], sm.add_constant(units["x"])).fit(disp=0).predict()
    controls = units.assign(odds=p[:, 1] / p[:, 0]).query("cohort == 0")
    expected = units.query("cohort == 3")["y"].mean() - np.average(controls["y"], weights=controls["odds"])
    cell = lw.fit(IPW, data, pscore="multinomial").average(cohorts=3, periods=5)
    assert cell["estimate"].item() == pytest.approx(expected)


def test_attrition_on_the_covariate_leaves_no_bias():
    fit = lw.fit(IPW, with_attrition(panel({3: 1500, 4: 1500}, 3000, 5, effect=0)), pscore="multinomial")
    assert abs(fit.att) < 3 * fit.se < 0.1


def cell_written_out(units, cohort):
    """A cell's estimate and each unit's influence on it. `units` has the cell's y, and g is 0 for never treated."""
    units = units[units["y"].notna() | ~units["g"].isin([0, cohort])]
    y, own = units["y"].fillna(0), (units["g"] == cohort) / np.sum(units["g"] == cohort)
    logit = sm.MNLogit(units["g"], sm.add_constant(units["x"]))
    fitted = logit.fit(disp=0).params.to_numpy().ravel("F")

    def shares(params):
        p = logit.predict(params.reshape(2, -1, order="F"))
        odds = (units["g"] == 0) * p[:, sorted(set(units["g"])).index(cohort)] / p[:, 0]
        return odds / odds.sum()

    others, slope = shares(fitted), approx_fprime(fitted, lambda params: shares(params) @ y, centered=True)
    through_odds = logit.score_obs(fitted) @ np.linalg.solve(-logit.hessian(fitted), slope.ravel())
    return (own - others) @ y, own * (y - own @ y) - others * (y - others @ y) - through_odds


def test_the_corrected_released_program_written_out():
    """Its error also has a borrowed term, for two single-unit cohorts. This is the rest of it."""
    data = test_released.unbalanced()
    wide, units = data.pivot(index="unit", columns="time", values="y"), data.groupby("unit").first()
    units["g"] = data.query("treat == 1").groupby("unit")["time"].min().reindex(units.index, fill_value=0)
    sizes, att, influence = units.query("g > 0")["g"].value_counts(normalize=True), 0, pd.Series(0.0, units.index)
    for cohort, size in sizes.items():
        for period in range(cohort, 11):
            y = wide[period] - wide.loc[:, : cohort - 1].mean(axis=1)
            estimate, by_unit = cell_written_out(units.assign(y=y), cohort)
            att += size / (11 - cohort) * estimate
            influence = influence.add(size / (11 - cohort) * by_unit, fill_value=0)
    fit = lw.fit("y ~ treat + x | unit + time, estimator=ipw, pscore=multinomial", data)
    headline = state_of(fit).analysis.headline
    assert fit.att == pytest.approx(att, rel=1e-8)
    assert np.sum(headline.covariance.form.influence(headline.combination) ** 2) == pytest.approx(influence @ influence)
