"""A small, seeded version of the Monte Carlo study.

Counting rejections wastes most of a small study: 250 panels cannot tell 5% from 10%. So a test's size is judged by all
its p-values. Each becomes a squared z score, whose mean is 1 if the test is exact, and 1.42 if its standard errors are
so small that it rejects 10% of true nulls.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.montecarlo import few, papers, size
from tests.montecarlo.runner import Runner

PANELS = 240
NULLS = [
    ("one treated unit", {"errors": "walk"}, {}),
    ("one-unit cohorts", {"errors": "ar1"}, {"control": "notyet"}),
    ("castle", {"errors": "iid", "missing": 0.1}, {"control": "notyet"}),
    ("10 v 60, 17 leads", {"errors": "ar1"}, {"vce": "hc3"}),
]


def squared_z(pvalues):
    return stats.chi2.isf(pvalues, 1)


def check_size(pvalues, least=1.0):
    """To three simulation errors. A cautious test's mean may be as low as `least`.

    The bound must also refuse these same statistics, scaled up until a tenth of them reject.
    """
    squares = squared_z(pvalues)
    margin = 3 * np.sqrt(2 / len(squares))
    faulty = squares * squared_z(0.05) / np.quantile(squares, 0.9)
    assert least - margin < squares.mean() < 1 + margin < faulty.mean()


def test_true_nulls_are_rejected_about_one_time_in_twenty():
    """Each design is judged by its mean. Together they have enough panels to judge the tail as well."""
    studies = [Runner(PANELS)(size.pvalues, *design) for design in NULLS]
    for study in studies:
        check_size(study["headline"])
        check_size(study["pretrends"], least=0.8)
        # A panel's event times err together, so the simulation error is that of the panels' own means.
        events = study.drop(columns=["headline", "pretrends"]).apply(squared_z).mean(axis=1)
        assert events.mean() == pytest.approx(1, abs=min(3 * events.sem(), 0.2))
    pooled = pd.concat(studies)
    rates = (pooled < 0.05).sum() / pooled.count()
    margin = 3 * np.sqrt(0.05 * 0.95 / len(pooled))
    assert rates["headline"] == pytest.approx(0.05, abs=margin)
    assert 0.02 < rates["pretrends"] < 0.05 + margin


def twelve_clusters(seed):
    fit = few.clustered_fit(seed, {4: 6}, 6, vce="cr2")
    wild, randomized = fit.wildboot(few.DRAWS, "webb", seed), fit.ritest(few.DRAWS, seed)
    # A bootstrap p-value can be 0, which has no z score.
    return {"cr2": fit.pvalue, "webb": max(wild.pvalue, 1 / few.DRAWS), "ritest": randomized.pvalue}


def test_with_twelve_clusters_the_small_sample_methods_hold_their_size():
    for _, pvalues in Runner(PANELS)(twelve_clusters).items():
        check_size(pvalues)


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
