"""Randomization inference when cohorts do not follow the clusters exactly."""

from itertools import combinations

import numpy as np
import pytest

import lwdid_formula as lw
from lwdid_formula.inference.resampling.assignments import sampled_within
from tests.designs import panel
from tests.notes import said, warned

BY_STATE = "y ~ 1 | unit + period, gvar=cohort, cluster=cluster"


def opting_out(data, units):
    return data.assign(cohort=data["cohort"].mask(data["unit"].isin(units)))


def test_a_unit_that_opts_out_stays_out_while_the_clusters_are_permuted():
    data = opting_out(panel({3: 2}, 4, 4, cluster_size=5), [1])
    expected = [
        lw.fit(BY_STATE, opting_out(data.assign(cohort=np.where(data["cluster"].isin(pair), 3, np.nan)), [1])).att
        for pair in combinations(range(1, 7), 2)
    ]
    result = lw.fit(BY_STATE, data).ritest()
    assert result.exact and "across clusters" in str(result) and said(result, "1 unit (1)")
    assert np.sort(result.draws) == pytest.approx(np.sort(expected))


def test_one_unit_that_opts_out_does_not_spoil_the_size():
    """Permuting the units rejected about half of these."""
    panels = (opting_out(panel({3: 8}, 8, 4, seed, cluster_size=15, effect=0), [1]) for seed in range(60))
    assert np.mean([lw.fit(BY_STATE, data).ritest(99, seed=1).pvalue <= 0.05 for data in panels]) < 0.14


def test_many_exceptions_or_heavy_ones_are_refused_with_a_way_out():
    data = panel({3: 6}, 6, 4, cluster_size=10)
    heavy = opting_out(data, [1]).assign(w=np.where(data["unit"] == 1, 30, 1))
    for fit in (lw.fit(BY_STATE, opting_out(data, range(1, 61, 3))), lw.fit(BY_STATE, heavy, weights="w")):
        with pytest.raises(lw.EstimationError, match=r"bunched by cluster.*cluster=None"):
            fit.ritest(99)
        assert "across units" in str(lw.update(fit, cluster=None).ritest(99))


def test_cohorts_that_ignore_the_clusters_are_dealt_to_units_with_a_warning():
    data = panel({3: 20}, 20, 4).assign(cluster=lambda data: data["unit"] % 10)
    with warned() as codes:
        result = lw.fit(BY_STATE, data).ritest(99, seed=1)
    assert "reassigned-units" in codes
    assert result.draws == pytest.approx(lw.fit(BY_STATE, data, cluster=None).ritest(99, seed=1).draws)


def test_a_conley_fit_is_refused():
    fit = lw.fit("y ~ treat | unit + period, vce=conley, coords=x + z, cutoff=50", panel({3: 20}, 20, 4))
    with pytest.raises(lw.EstimationError, match="vce=conley says that neighbours are correlated"):
        fit.ritest()
    assert "across clusters" in str(lw.update(fit, vce="cluster", cluster="cluster").ritest(99))


@pytest.mark.parametrize("with_replacement", [False, True])
def test_draws_in_many_regions_stay_within_each_region_and_are_uniform(with_replacement):
    region = np.random.default_rng(0).permutation(np.repeat(np.arange(120), [2, 3] * 60))
    strata = [np.flatnonzero(region == code) for code in range(120)]
    dealt = sampled_within(np.arange(300), strata, np.random.default_rng(0), with_replacement)(400)
    assert (region[dealt] == region).all()
    assert (np.sort(dealt) == np.arange(300)).all() != with_replacement
    assert (dealt == np.arange(300)).mean() == pytest.approx(120 / 300, abs=0.01)
