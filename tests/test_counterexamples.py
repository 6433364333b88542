"""Drop a condition of an identity, and Hypothesis finds a small panel on which the identity fails."""

import numpy as np
import pytest
from hypothesis import Phase, find, settings

import lwdid_formula as lw
from tests.literal_varying import two_stage

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

FORMULA = "y ~ treat | unit + period"
SEARCH = settings(max_examples=200, phases=[Phase.generate, Phase.shrink])
SMALL = {"cohorts": 1, "size": 1, "never": 2, "pre": 1, "post": 1}


def wide(data):
    return data.pivot(index="unit", columns="period", values="y")


def two_way_fixed_effects(data):
    dummies = [data[key].to_numpy()[:, None] == data[key].unique() for key in ("unit", "period")]
    return np.linalg.lstsq(np.column_stack([data["treat"], *dummies]), data["y"], rcond=None)[0][0]


def triple_difference(data):
    change = wide(data).diff(axis=1).diff(axis=1).iloc[:, -1]
    return change[1] - change[[2, 3]].mean()


def smallest(design, other_side, formula=FORMULA, **options):
    """The simplest panel that Hypothesis finds on which the overall ATT is not `other_side`, and its fit."""

    def differs(data):
        return data["y"].nunique() > 1 and abs(lw.fit(formula, data, **options).att - other_side(data)) > 1e-6

    data = find(lw.strategies.panels(**SMALL | design), differs, settings=SEARCH)
    return data, lw.fit(formula, data, **options)


def verdict_on(fit, identity):
    row = lw.verify(fit).table.set_index("identity").loc[identity]
    assert not row["holds"] and not row["applies"]
    return row


def is_a_single_one_among_zeros(data):
    return sorted(data["y"]) == [0] * (len(data) - 1) + [1]


def test_two_way_fixed_effects_needs_common_timing():
    data, fit = smallest({"cohorts": (1, 2)}, two_way_fixed_effects)
    assert wide(data).shape == (4, 3) and is_a_single_one_among_zeros(data)
    row = verdict_on(fit, "two-way fixed effects")
    assert "staggered" in row["reason"] and row["theirs"] == pytest.approx(two_way_fixed_effects(data))


def test_the_two_stage_regression_needs_common_timing():
    def other_side(data):
        return two_stage(data.assign(x=np.sin(data["unit"] * data["period"])), ["x"])

    formula = "y ~ treat + varying(np.sin(unit * period)) | unit + period"
    data, fit = smallest({"cohorts": (1, 2)}, other_side, formula)
    assert wide(data).shape == (4, 3) and is_a_single_one_among_zeros(data)
    row = verdict_on(fit, "two-stage regression")
    assert "staggered" in row["reason"] and row["theirs"] == pytest.approx(other_side(data))


def test_two_way_fixed_effects_needs_a_balanced_panel():
    data, fit = smallest({"never": 3, "pre": 2, "missing": True}, two_way_fixed_effects)
    assert len(data) == 11 and is_a_single_one_among_zeros(data)
    assert "unbalanced" in verdict_on(fit, "two-way fixed effects")["reason"]


def test_two_way_fixed_effects_needs_every_pre_treatment_period():
    data, fit = smallest({"pre": (1, 3)}, two_way_fixed_effects, rolling="longdiff")
    assert wide(data).shape == (3, 3) and is_a_single_one_among_zeros(data)
    assert "longdiff" in verdict_on(fit, "two-way fixed effects")["reason"]


def test_two_way_fixed_effects_needs_a_model_without_covariates():
    data, fit = smallest({"never": 3, "covariates": 1}, two_way_fixed_effects, "y ~ treat + x1 | unit + period")
    assert is_a_single_one_among_zeros(data)
    assert "covariates" in verdict_on(fit, "two-way fixed effects")["reason"]


def test_the_triple_difference_needs_a_window_of_two_periods():
    data, fit = smallest({"pre": (2, 4)}, triple_difference, rolling="detrend")
    assert wide(data).shape == (3, 4) and is_a_single_one_among_zeros(data)
    row = verdict_on(fit, "triple difference")
    assert "pre=2" in row["reason"] and row["theirs"] == pytest.approx(triple_difference(data))


def test_the_collapsed_att_is_the_mean_of_the_cells_only_if_no_unit_misses_a_treated_period():
    def mean_of_periods(data):
        change = wide(data)[[2, 3]].sub(wide(data)[1], axis=0)
        return (change.loc[1] - change.loc[2:].mean()).mean()

    data, fit = smallest({"never": 3, "post": 2, "missing": True}, mean_of_periods)
    assert len(data) == 11 and is_a_single_one_among_zeros(data)
    row = verdict_on(fit, "weighted cells")
    assert "miss post-treatment" in row["reason"] and row["theirs"] == pytest.approx(mean_of_periods(data))
