"""Inference where regions are absorbed: it must be that of the regression with their dummies."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.inference.vcov import borrowed
from tests import literal, literal_adaptive, literal_baseline
from tests.designs import PLAIN, panel

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")
WITHIN = "y ~ treat | unit + area^period"


def regional(**options):
    """Four regions, and clusters that cut across them."""
    data = panel({4: 8, 5: 8}, 20, 6, **options)
    return data.assign(area=data["unit"] % 4, state=data["unit"] // 3)


def pairs(number, periods=6):
    """One unit of each pair is treated in the later half of the periods."""
    unit, period = np.divmod(np.arange(2 * number * periods), periods)
    y, treat = np.random.default_rng(0).normal(size=len(unit)), (unit % 2 == 0) & (period >= periods // 2)
    return pd.DataFrame({"unit": unit, "period": period, "area": unit // 2, "treat": treat, "y": y})


@pytest.mark.parametrize(("vce", "tolerance"), [("cluster", 1e-9), ("cr2", 1e-9), ("adaptive", 0.01)])
def test_border_pairs_clustered_by_pair_give_the_paired_error(vce, tolerance):
    """The adaptive error borrows a small part through its model of the variances."""
    data = pairs(50)
    y = data["y"].to_numpy().reshape(50, 2, 6)
    gaps = np.diff(y[..., 3:].mean(axis=2) - y[..., :3].mean(axis=2))
    fit = lw.fit(WITHIN, data, cluster="area", vce=vce)
    assert fit.se == pytest.approx(gaps.std(ddof=1) / np.sqrt(50), rel=tolerance)


def test_cr2_with_clusters_across_the_regions_is_the_literal_one():
    data = regional()
    fit = lw.fit(WITHIN.replace("treat", "treat + x"), data, vce="cr2", cluster="state", overall="joint")
    cells = literal_baseline.cells(data, ("x",), region="area", control=fit.spec.control)
    state = data.groupby("unit")["state"].first().to_numpy()
    expected = literal.bell_mccaffrey(cells, literal.combination(cells, "overall")[0], state)
    assert (fit.se, fit.df) == pytest.approx(expected)


@pytest.mark.parametrize("covariates", [(), ("x",)])
@pytest.mark.parametrize(("cluster", "weights"), [(None, None), ("state", None), ("state", "w")])
def test_the_adaptive_covariance_with_clusters_across_the_regions_is_the_literal_one(covariates, cluster, weights):
    data = regional().eval("region = area").eval("y = y * exp(z / 2) + sin(state * period)")
    formula = WITHIN.replace("treat", " + ".join(["treat", *covariates]))
    fit = lw.fit(formula, data, vce="adaptive", cluster=cluster, weights=weights)
    cells = literal_baseline.cells(data, covariates, region="area", weights=weights, control=fit.spec.control)
    units = literal_adaptive.units_and_groups(data, weights, cluster)
    units["correlation"] = correlation = literal_adaptive.correlation_between_regions(data, units)
    assert 0 < correlation < 1 or cluster is None
    variances = [literal_adaptive.relative_variances(data, units, for_leads) for for_leads in (False, True)]
    rows = literal.combination(cells, "event", units["omega"].to_numpy())
    expected = np.diag(rows @ literal_adaptive.covariance(cells, units, *variances) @ rows.T)
    assert fit.effects("event")["std_error"].dropna().to_numpy() ** 2 == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("common", [0, 0.9])
def test_the_adaptive_variance_of_pairs_across_states_is_right_whatever_the_states_share(common):
    """Five of 25 states are treated. Each has 8 counties, paired at random, and errors of variance 1."""
    variances, truths = [], []
    for rng in map(np.random.default_rng, range(40)):
        data, state = pairs(100, 8), rng.permutation(200) % 25
        y = np.sqrt(common) * rng.normal(size=(25, 8))[state] + np.sqrt(1 - common) * rng.normal(size=(200, 8))
        data = data.assign(y=y.ravel(), state=state[data["unit"]]).eval("treat = (state < 5) & (period >= 4)")
        variances.append(lw.fit(WITHIN, data, vce="adaptive", cluster="state").se ** 2)
        w = (state < 5) - (state < 5).reshape(-1, 2).mean(axis=1).repeat(2)
        w /= w @ w
        truths.append((common * np.sum(np.bincount(state, w) ** 2) + (1 - common) * w @ w) * (1 / 4 + 1 / 4))
    assert np.mean(variances) == pytest.approx(np.mean(truths), rel=0.2)


def test_the_states_around_a_treated_state_count_as_its_borders():
    """Four treated states have two neighbours each. Eight borders less one effect leave 7 df, not the 12 - 2."""
    data = pairs(4 * 2 * 5)
    border = data["area"] // 5
    data["state"] = np.where(data["unit"] % 2 == 0, border // 2, 10 + border)
    assert lw.fit(WITHIN, data, vce="adaptive", cluster="state").df == pytest.approx(7)


@pytest.mark.parametrize("cluster", [None, "state"])
def test_the_adaptive_error_is_the_same_with_sparse_dummies(cluster, monkeypatch):
    dense = lw.fit(WITHIN, regional(), vce="adaptive", cluster=cluster).cov("event")
    monkeypatch.setattr(borrowed, "_MOST_DENSE", 0)
    pd.testing.assert_frame_equal(lw.fit(WITHIN, regional(), vce="adaptive", cluster=cluster).cov("event"), dense)


def with_a_small_region():
    """Four regions of 25 treated units and 25 controls, and one of a later treated unit and two controls."""
    data = panel({5: 100, 7: 1}, 102, 8)
    return data.assign(area=(data["unit"] % 4).mask(data["unit"].isin([101, 102, 103]), 4))


@pytest.mark.parametrize("vce", ["ols", "hc1", "adaptive"])
def test_a_small_region_does_not_cap_the_overall_degrees_of_freedom(vce):
    data = with_a_small_region()
    fit = lw.fit(WITHIN, data, vce=vce)
    assert fit.effects("cohort")["df"].iloc[1] == pytest.approx(1)
    assert fit.df == pytest.approx(lw.fit(WITHIN, data.query("area < 4"), vce=vce).df, rel=0.05)


def test_the_degrees_of_freedom_with_a_small_region_are_the_literal_ones():
    data = with_a_small_region()
    fit = lw.fit(WITHIN, data, control="never")
    assert (fit.att, fit.se, fit.df) == pytest.approx(
        literal.joint_headline(literal_baseline.cells(data, region="area"))
    )


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "state"}, {"cluster": "area"}])
def test_the_adaptive_error_ignores_the_regions_shocks(missing, options):
    data = regional(missing=missing)
    shocked = data.assign(y=data["y"] + 9 * np.sin(data["period"] * (1 + data["area"])))
    one, other = (lw.fit(WITHIN, d, vce="adaptive", unbalanced="adjust", **options) for d in (data, shocked))
    pd.testing.assert_frame_equal(one.effects("event"), other.effects("event"))


@pytest.mark.parametrize(("degree", "cluster"), [(1, None), (1, "state"), (2, None)])
def test_the_adaptive_error_ignores_the_trends_that_are_removed(degree, cluster):
    data = panel({8: 3}, 20, 10, missing=0.1).assign(state=lambda d: d["unit"] // 2)
    trending = data.assign(y=data["y"] + np.sin(data["unit"]) * data["period"] ** degree)
    options = {"vce": "adaptive", "rolling": "detrend", "degree": degree, "cluster": cluster}
    one, other = (lw.fit(PLAIN, d, **options) for d in (data, trending))
    assert (other.se, other.df) == pytest.approx((one.se, one.df))


@pytest.mark.parametrize("weights", [None, "w"])
def test_adjusting_removes_each_regions_period_effects(weights):
    data, formula = regional(missing=0.1), WITHIN.replace("treat", "treat + x")
    data = data.join(pd.get_dummies(data["area"], prefix="in", drop_first=True, dtype=float))
    effects = literal_adaptive.period_effects(data, ["x", "in_1", "in_2", "in_3"], weights)
    adjusted = lw.fit(formula, data, unbalanced="adjust", weights=weights)
    assert adjusted.att == pytest.approx(lw.fit(formula, data.assign(y=data["y"] - effects), weights=weights).att)


@pytest.mark.parametrize("options", [{}, {"vce": "adaptive", "unbalanced": "adjust"}])
def test_memory_is_linear_in_the_regions(options):
    """The dummies of 3,000 regions alone would take 144 MB."""
    data = pairs(3000).drop(index=[0, 13])
    lw.fit(WITHIN, data.head(240), **options).summary()  # the imports happen here
    tracemalloc.start()
    lw.fit(WITHIN, data, **options).summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
