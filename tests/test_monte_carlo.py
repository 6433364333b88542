"""A small, seeded version of the Monte Carlo study.

Each bound is the full study's aim, or the nominal rate, widened by three standard errors of so few panels.
"""

import numpy as np
import pytest

from tests.montecarlo import few, papers, size
from tests.montecarlo.runner import Runner


def within(rate, low, high, panels):
    """The margin can reach below zero, but a test that never rejects is wrong all the same."""
    margin = 3 * np.sqrt(0.05 * 0.95 / panels)
    return rate > 0 and low - margin <= rate <= high + margin


@pytest.mark.parametrize(
    ("shape", "design", "options", "most"),
    [
        ("one treated unit", {"errors": "walk"}, {}, 0.065),
        ("one-unit cohorts", {"errors": "ar1"}, {"control": "notyet"}, 0.065),
        ("castle", {"errors": "iid", "missing": 0.1}, {"control": "notyet"}, 0.065),
        ("10 v 60, 17 leads", {"errors": "ar1"}, {"vce": "hc3"}, 0.085),
    ],
)
def test_true_nulls_are_rejected_about_one_time_in_twenty(shape, design, options, most):
    rates = Runner(250)(size.rejections, shape, design, options).mean()
    assert within(rates["headline"], 0.035, most, 250)
    assert within(rates["pretrends"], 0.02, most, 250)
    assert within(rates.drop(["headline", "pretrends"]).mean(), 0.035, most, 1000)


def test_the_pre_trend_tests_find_a_drift():
    assert Runner(30)(size.drifting, "large cohorts", "iid").mean().min() > 0.8


def test_the_warnings_are_rare_on_well_behaved_data():
    assert Runner(150)(size.warned, "castle", 0, 0).mean()[list(size.WARNINGS)].max() <= 0.05


def test_detrending_removes_the_bias_of_table_3_2():
    results = Runner(120)(papers.unit_trends, 1)
    for name in ("demean", "detrend"):
        bias, sd, *_ = papers.TABLE_3_2[1][name]
        assert results[f"{name} error"].mean() == pytest.approx(bias, abs=3.5 * sd / np.sqrt(120))
        assert results[f"{name} error"].std() == pytest.approx(sd, rel=0.2)


def test_ipwra_removes_the_bias_in_the_moderating_effect_of_table_4_3():
    for estimator, published in papers.TABLE_4_3.items():
        bias, sd = published[1]
        errors = Runner(30)(papers.moderated, estimator)["slope in x1"]
        assert errors.mean() == pytest.approx(bias, abs=3 * sd / np.sqrt(30))


def test_ipwras_staggered_intervals_cover():
    results = Runner(120)(papers.covered, "staggered", {"estimator": "ipwra", "control": "notyet"})
    # A panel's intervals miss together, so the simulation error is that of the panels' own rates.
    coverage = results.mean(axis=1)
    assert coverage.mean() == pytest.approx(0.95, abs=3 * coverage.sem())
    assert coverage.sem() < 0.012


def test_with_twelve_clusters_the_small_sample_methods_hold_their_size():
    rates = Runner(80)(few.cluster_rejections, {4: 6}, 6).mean()
    for method in ("cr2", "webb", "ritest"):
        assert within(rates[method], 0, 0.065, 80), method
