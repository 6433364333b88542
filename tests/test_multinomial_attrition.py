"""The multinomial propensity score must describe the units that a cell has."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import lwdid_formula as lw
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
