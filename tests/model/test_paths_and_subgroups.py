"""Chapter 4 of Lee (2025): exit, re-entry, and effects by subgroup."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lwdid_formula as lw
from tests.designs import PLAIN, WITH_X, panel
from tests.notes import said

PATHS = "y ~ treat | unit + period, paths=true"
PLANTED = {"treated": 3.0, "exit": 1.0, "reentry": 5.0}


def with_paths(paths, copies, noise=0.001):
    """Units that follow these paths, with an effect that depends on the state and on the time spent in it."""
    rng, rows = np.random.default_rng(0), []
    shocks = rng.normal(size=len(paths[0]))
    for unit, path in enumerate(paths * copies):
        state, spell, level, x = None, 0, *rng.normal(size=2)
        for period, now in enumerate(path):
            if now != (path[period - 1] if period else "0"):
                state, spell = "exit" if now == "0" else "reentry" if state else "treated", 0
            effect = PLANTED[state] + spell / 2 if state else 0
            rows.append((unit, period + 1, int(now), x, level + shocks[period] + effect + noise * rng.normal()))
            spell += 1
    return pd.DataFrame(rows, columns=["unit", "period", "treat", "x", "y"])


def test_table_4_1():
    cells = lw.fit(PATHS, with_paths(["000111000", "001100011", "000000000"], 3)).effects("cell")
    expected = {
        4: ["pre"] * 3 + ["treated"] * 3 + ["exit"] * 3,
        3: ["pre"] * 2 + ["treated"] * 2 + ["exit"] * 3 + ["reentry"] * 2,
    }
    times = {4: [-3, -2, -1, 0, 1, 2, 0, 1, 2], 3: [-2, -1, 0, 1, 0, 1, 2, 0, 1]}
    for cohort, rows in cells.groupby("cohort"):
        assert (rows["state"].tolist(), rows["spell_time"].tolist()) == (expected[cohort], times[cohort])


MIXED = ["00111111", "00110011", "00100110", "00111000", "00001101", "00000000", "00000000"]


@pytest.mark.parametrize("options", [{}, {"rolling": "detrend", "control": "notyet"}, {"estimator": "ipwra"}], ids=str)
def test_planted_effects_are_recovered_when_a_cohorts_units_leave_and_return_at_different_times(options):
    fit = lw.fit(PATHS.replace("treat", "treat + x"), with_paths(MIXED, 8), **options)
    path = fit.effects("path")
    assert path["state"].unique().tolist() == ["treated", "exit", "reentry"]
    assert path["estimate"].to_numpy() == pytest.approx(path["state"].map(PLANTED) + path["spell_time"] / 2, abs=0.02)
    # The first spell only: cohort 3 has six periods of it, and cohort 5 two.
    assert fit.att == pytest.approx(0.8 * (3 + 2.5 / 2) + 0.2 * (3 + 0.5 / 2), abs=0.005)
    assert "reentry 1 |" in str(fit.summary())


def test_paths_are_aggregated_by_size_4_9():
    fit = lw.fit(PATHS, with_paths(MIXED, 3, noise=1))
    cells = fit.effects("cell").query("state != 'pre'").groupby(["state", "spell_time"])
    for row in fit.effects("path").itertuples():
        part = cells.get_group((row.state, row.spell_time))
        assert row.estimate == pytest.approx(np.average(part["estimate"], weights=part["n_treated"]))


def test_a_unit_that_left_treatment_is_no_control():
    fit = lw.fit(PATHS, with_paths(["0100000", "0000011", "0000000"], 4), control="notyet")
    assert set(fit.effects("cell").query("cohort == 6").dropna()["n_control"]) == {4}


def test_paths_change_nothing_when_nobody_leaves():
    fit = lw.fit("y ~ treat | unit + period", panel({4: 5, 6: 4}, 8, 7))
    again = lw.update(fit, paths=True)
    assert (again.att, again.se) == pytest.approx((fit.att, fit.se))
    pd.testing.assert_frame_equal(again.effects("event"), fit.effects("event"))


def test_subgroups_are_fits_on_their_own_units_and_two_are_compared_by_welchs_test():
    data = panel({4: 9, 6: 12}, 21, 7).assign(kind=lambda d: np.where(d["unit"] % 3, "small", "large"))
    data["y"] += 4 * data["treat"] * (data["kind"] == "large")
    result = lw.subgroups(lw.fit(PLAIN, data), "kind")
    large, small = (lw.fit(PLAIN, part) for _, part in data.groupby("kind"))
    assert result.table["level"].tolist() == ["large", "small"]
    assert result.table[["estimate", "std_error"]].to_numpy().ravel() == pytest.approx(
        [large.att, large.se, small.att, small.se]
    )
    variance = large.se**2 + small.se**2
    df = variance**2 / (large.se**4 / large.df + small.se**4 / small.df)
    assert result.test.pvalue == pytest.approx(2 * stats.t.sf(abs(large.att - small.att) / np.sqrt(variance), df))
    assert result.test.pvalue < 0.01
    assert "Equal effects across kind" in repr(result)


def test_three_subgroups_with_z_tests_are_compared_by_the_chi_squared_test():
    data = panel({3: 90}, 120, 4).assign(kind=lambda d: d["unit"] % 3)
    result = lw.subgroups(lw.fit(WITH_X, data, estimator="ipw"), "kind")
    estimate, precision = result.table["estimate"], result.table["std_error"] ** -2
    chi_squared = precision @ (estimate - np.average(estimate, weights=precision)) ** 2
    assert (result.test.df1, result.test.df2) == (2, np.inf)
    assert (2 * result.test.statistic, result.test.pvalue) == pytest.approx(
        (chi_squared, stats.chi2.sf(chi_squared, 2))
    )


def test_subgroups_that_share_clusters_share_their_shocks():
    data = panel({4: 10}, 12, 6, cluster_size=4).assign(kind=lambda d: d["unit"] % 2)
    result = lw.subgroups(lw.fit(PLAIN, data, cluster="cluster"), "kind")
    # The difference between the kinds, cluster by cluster, is an outcome with the same effect.
    gaps = data.assign(y=data["y"] * (2 * data["kind"] - 1) / 2).groupby(["cluster", "period"], as_index=False)
    direct = lw.fit("y ~ treat | cluster + period, vce=hc0", gaps.agg({"y": "sum", "treat": "max"}))
    assert result.test.statistic == pytest.approx(direct.tstat**2 / (22 / 21 * 43 / 42))
    assert result.test.df2 == 21


def test_a_subgroup_without_an_effect_is_named():
    data = panel({4: 8}, 12, 6).assign(kind=lambda d: np.where(d["unit"] > 17, 2, d["unit"] % 2))
    with pytest.warns(lw.LwdidWarning, match="kind = 2 has no estimate"):
        result = lw.subgroups(lw.fit(PLAIN, data), "kind")
    assert result.table["level"].tolist() == [0, 1]
    assert said(result, "no treated units")
