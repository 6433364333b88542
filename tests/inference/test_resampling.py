"""Randomization inference and the bootstraps, against brute force and another package."""

import io
import pickle
import sys
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from wildboottest.wildboottest import WildboottestCL

import lwdid_formula as lw
from lwdid_formula.inference.resampling import refits
from tests import literal
from tests.designs import PLAIN, WITH_X, panel
from tests.notes import said, warned

BY_COHORT = "y ~ 1 | unit + period, gvar=cohort"
ONE_COVARIATE = "y ~ 1 + x | unit + period, gvar=cohort"


def every_assignment(formula, data, level, **options):
    """The headline refitted under each distinct way of dealing the cohorts to the units or clusters."""
    labels = data.groupby(level)["cohort"].first().fillna(0)
    assignments = (pd.Series(order, labels.index) for order in set(permutations(labels)))
    return np.array([lw.fit(formula, data.assign(cohort=data[level].map(new)), **options).att for new in assignments])


@pytest.mark.parametrize(
    ("formula", "design", "options"),
    [
        (BY_COHORT, {"cohorts": {4: 2}, "never": 4}, {"rolling": "detrend"}),
        (BY_COHORT, {"cohorts": {4: 2}, "never": 5, "missing": 0.15}, {"weights": "w"}),
        (BY_COHORT, {"cohorts": {3: 1, 5: 2}, "never": 3}, {"weights": "w"}),
        (ONE_COVARIATE, {"cohorts": {3: 1, 5: 1}, "never": 4}, {"control": "notyet"}),
        (ONE_COVARIATE, {"cohorts": {4: 3}, "never": 4}, {}),
        (BY_COHORT, {"cohorts": {3: 1, 5: 1}, "never": 4, "missing": 0.1}, {"control": "notyet"}),
        (BY_COHORT, {"cohorts": {3: 1, 5: 1}, "never": 4, "missing": 0.1}, {"unbalanced": "adjust"}),
        (BY_COHORT, {"cohorts": {3: 1, 5: 1}, "never": 3, "cluster_size": 2}, {"cluster": "cluster"}),
        (ONE_COVARIATE, {"cohorts": {4: 2}, "never": 3, "cluster_size": 8}, {"cluster": "cluster", "estimator": "ipw"}),
    ],
)
def test_randomization_equals_brute_force(formula, design, options):
    data = panel(periods=6, seed=4, effect=0.5, **design)
    fit, level = lw.fit(formula, data, **options), options.get("cluster", "unit")
    result, expected = fit.ritest(), every_assignment(formula, data, level, **options)
    assert result.exact
    assert np.sort(result.draws) == pytest.approx(np.sort(expected))
    assert result.pvalue == pytest.approx(np.mean(np.abs(expected) >= abs(fit.att) - 1e-9))
    check_ends(lambda shifted: lw.fit(formula, shifted, **options).ritest(), data, result, 0.6)


def check_ends(test, data, result, level):
    """A constant effect just inside the interval is accepted, and one just outside is rejected."""
    for end, outward in zip(result.conf_int(level=level), (-1e-4, 1e-4), strict=True):
        if np.isinf(end):
            assert test(data.assign(y=data["y"] - np.sign(end) * 1e4 * data["treat"])).pvalue > 1 - level
            continue
        inside, outside = (
            test(data.assign(y=data["y"] - (end + step) * data["treat"])).pvalue for step in (-outward, outward)
        )
        assert outside <= 1 - level + 1e-12 < inside


@pytest.mark.parametrize("method", ["ritest", "wildboot"])
@pytest.mark.parametrize("options", [{}, {"control": "notyet", "weights": "w"}], ids=str)
def test_the_ends_of_an_inverted_interval_have_the_stated_p_value(method, options):
    data = panel({4: 7, 5: 6}, 12, 6)

    def test(data):
        return getattr(lw.fit(WITH_X, data, **options), method)(reps=1999, seed=7)

    check_ends(test, data, test(data), 0.95)
    assert test(data.assign(y=data["y"] - test(data).conf_int()[0] * data["treat"])).pvalue == pytest.approx(
        0.05, abs=1e-3
    )


def test_the_interval_is_infinite_when_the_level_cannot_be_reached():
    result = lw.fit(PLAIN, panel({3: 1}, 9, 4)).ritest()
    assert result.conf_int() == (-np.inf, np.inf)
    assert np.isfinite(result.conf_int(level=0.8)).all()
    assert said(result, "unbounded")


def test_random_assignments_add_one_to_the_count_and_come_close_to_the_enumeration():
    fit = lw.fit(PLAIN, panel({3: 4, 4: 2}, 7, 4, effect=0.7))
    exact, drawn = fit.ritest(30_000), fit.ritest(4000, seed=1)
    assert (exact.exact, exact.reps, drawn.exact, drawn.reps) == (True, 25_740, False, 4000)
    assert drawn.pvalue == (1 + np.sum(np.abs(drawn.draws) >= abs(fit.att) - 1e-9)) / 4001
    assert drawn.pvalue == pytest.approx(exact.pvalue, abs=0.02)


def test_draws_that_cannot_be_estimated_are_counted():
    with warned() as codes:
        result = lw.fit(PLAIN, panel({3: 1}, 9, 4)).ritest(4000, seed=1, method="bootstrap")
    assert "failed-draws" in codes
    assert result.failed / 4000 == pytest.approx(0.9**10, abs=0.02)  # no unit draws the treated label
    assert len(result.draws) + result.failed == 4000


@pytest.mark.parametrize("impose_null", [True, False])
def test_the_wild_bootstrap_agrees_with_wildboottest(impose_null):
    fit = lw.fit(WITH_X, panel({4: 4}, 5, 6, cluster_size=4, effect=0.5), cluster="cluster")
    model = fit.regression().model
    x, y, cluster = model.exog.ndarray, model.dependent.ndarray.ravel(), fit.cross_section()["cluster"].to_numpy()
    peer = WildboottestCL(X=x, Y=y, cluster=cluster, R=np.eye(x.shape[1])[1], B=9999, seed=1, parallel=False)
    peer.get_scores(bootstrap_type="11", impose_null=impose_null)
    peer.get_weights(weights_type="rademacher")
    for step in (peer.get_numer, peer.get_denom, peer.get_tboot, peer.get_vcov, peer.get_tstat, peer.get_pvalue):
        step()
    result = fit.wildboot(impose_null=impose_null)
    assert (result.exact, result.reps) == (True, 512)
    assert np.sort(result.draws) == pytest.approx(np.sort(peer.t_boot))
    assert result.statistic == pytest.approx(fit.tstat) == np.ravel(peer.t_stat)[0]
    # We count the two draws that reproduce the sample's own statistic; there, rounding decides.
    assert 0 <= round(512 * (result.pvalue - peer.pvalue)) <= 2 * impose_null


def test_the_staggered_wild_bootstrap_equals_refitting_every_cell_in_every_draw():
    data = panel({3: 2, 4: 2}, 3, 5, cluster_size=3)
    fit = lw.fit(ONE_COVARIATE, data, cluster="cluster", control="notyet", weights="w")
    found = literal.cells(data, "x", control="notyet", weights="w")
    units = data.groupby("unit").first()
    shares, cluster = literal.combination(found, "overall", units["w"].to_numpy())[0], units["cluster"].to_numpy()
    restricted = [cell.residuals + fit.att * cell.w / (cell.w @ cell.w) for cell in found]
    expected = []
    for signs in product([-1, 1], repeat=7):
        for cell, residuals in zip(found, restricted, strict=True):
            cell.y = residuals * np.array(signs)[cluster - 1]
        scores = shares @ literal.influence(found, "cluster", cluster)
        expected.append(shares @ [cell.estimate for cell in found] / np.linalg.norm(scores))
    result = fit.wildboot()
    assert np.sort(result.draws) == pytest.approx(np.sort(expected))
    assert result.statistic == pytest.approx(fit.tstat)


@pytest.mark.parametrize("weights", ["rademacher", "mammen", "webb"])
def test_with_many_clusters_any_wild_weights_give_about_the_t_test(weights):
    fit = lw.fit(PLAIN, panel({3: 150}, 150, 4, effect=0.1), vce="hc1")
    result = fit.wildboot(weights=weights, seed=3)
    assert result.pvalue == pytest.approx(fit.pvalue, abs=0.02)
    assert result.conf_int() == pytest.approx(fit.conf_int(), abs=0.1 * fit.se)


@pytest.mark.parametrize(
    ("formula", "design", "options"),
    [
        (WITH_X, {"cohorts": {4: 12}, "missing": 0.1}, {"weights": "w"}),
        (WITH_X, {"cohorts": {3: 12, 5: 5}}, {"control": "notyet"}),
        (PLAIN, {"cohorts": {3: 6, 5: 6}, "cluster_size": 2}, {"cluster": "cluster"}),
        (WITH_X, {"cohorts": {3: 25, 5: 25}, "never": 40}, {"estimator": "ipwra"}),
    ],
)
def test_the_panel_bootstrap_equals_refitting_resampled_panels(formula, design, options):
    data, level = panel(**{"never": 16, "periods": 5} | design), options.get("cluster", "unit")
    groups = [rows for _, rows in data.groupby(level)]
    refits = []
    for picks in np.random.default_rng(2).integers(len(groups), size=(6, len(groups))):
        copies = (groups[pick].assign(unit=lambda d, n=n: d["unit"] + 1000 * n) for n, pick in enumerate(picks))
        refits.append(lw.fit(formula, pd.concat(copies), **options))
    result = lw.fit(formula, data, **options).bootstrap(6, seed=2)
    assert result.draws == pytest.approx([refit.att for refit in refits])
    assert result.pvalue == pytest.approx(
        2 * stats.t.sf(abs(result.estimate) / result.draws.std(ddof=1), len(groups) - 1)
    )
    for by in ("event", "cohort", "simple"):
        spread = np.std([refit.effects(by)["estimate"] for refit in refits], axis=0, ddof=1)
        assert result.effects(by)["std_error"].fillna(0).to_numpy() == pytest.approx(spread)


def test_the_copies_of_a_unit_in_a_bootstrap_draw_share_a_fold():
    """Otherwise a learner would be trained on the very unit whose outcome it predicts."""
    linear = pytest.importorskip("sklearn.linear_model")
    leaked, copied = [], []

    class Watched(linear.LinearRegression):
        def fit(self, x, y):
            self.seen_ = set(x[:, 0])  # x is continuous, so it names the unit
            copied.append(len(self.seen_) < len(x))
            return super().fit(x, y)

        def predict(self, x):
            leaked.extend(self.seen_.intersection(x[:, 0]))
            return super().predict(x)

    fit = lw.fit(WITH_X, panel({2: 20}, 40, 2), estimator="dml", folds=2, outcome_learner=Watched())
    fit.bootstrap(reps=3, seed=0)
    assert any(copied) and not leaked


def test_the_panel_bootstrap_follows_treatment_paths():
    data = panel({3: 120}, 120, 6, effect=1.0)
    data["treat"] *= 1 - (data["unit"] % 2) * (data["period"] == 5)
    fit = lw.fit("y ~ treat | unit + period, paths=true, vce=hc0", data)
    table = fit.bootstrap(2000, seed=1).effects("path")
    assert table["std_error"].to_numpy() == pytest.approx(fit.effects("path")["std_error"], rel=0.07)


@pytest.mark.parametrize("method", ["ritest", "wildboot", "bootstrap"])
def test_a_seed_repeats_a_result_and_numpys_global_state_is_left_alone(method):
    run = getattr(lw.fit(PLAIN, panel({3: 12, 4: 11}, 14, 5)), method)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first = run(200)
    assert np.array_equal(first.draws, run(200, seed=first.seed).draws)
    assert not np.array_equal(first.draws, run(200, seed=first.seed + 1).draws)
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002
    assert all(words in repr(first) for words in ("p-value", "95% interval", f"seed {first.seed}"))


def test_slow_work_shows_a_progress_bar_on_a_terminal_only(monkeypatch):
    fit = lw.fit(PLAIN, panel({3: 12}, 14, 5))
    monkeypatch.setattr(refits, "_QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for terminal in (True, False):
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        fit.ritest(100), lw.synthetic(fit, vce="placebo", reps=2)
        assert ("Randomization" in stream.getvalue()) == ("Placebo" in stream.getvalue()) == terminal


def test_the_wild_bootstrap_warns_with_two_treated_clusters():
    fit = lw.fit(PLAIN, panel({3: 2}, 10, 5, cluster_size=3), cluster="cluster")
    with pytest.warns(lw.LwdidWarning, match=r"2 treated clusters the wild bootstrap fails.*ritest"):
        fit.wildboot()


@pytest.mark.parametrize(
    ("options", "call", "reason"),
    [
        ({"estimator": "psm"}, lambda fit: fit.bootstrap(), "invalid for matching"),
        ({"estimator": "ipw"}, lambda fit: fit.wildboot(), "not a regression"),
        ({"estimator": "dml"}, lambda fit: fit.ritest(), "retrain"),
        ({"paths": True}, lambda fit: fit.ritest(), "paths=true"),
        ({"vce": "conley", "coords": "x + z", "cutoff": 50}, lambda fit: fit.wildboot(), "conley"),
        ({}, lambda fit: fit.wildboot(weights="web"), "Did you mean 'webb'"),
        ({}, lambda fit: fit.ritest(0), "reps must be"),
        ({}, lambda fit: fit.bootstrap(seed="a"), "seed must be"),
    ],
)
def test_a_method_that_does_not_fit_is_refused_with_the_reason(options, call, reason):
    with pytest.raises(lw.LwdidError, match=reason):
        call(lw.fit(WITH_X, panel({3: 30}, 40, 4), **options))


def test_one_treated_unit_cannot_be_bootstrapped():
    with pytest.raises(lw.EstimationError, match="single treated unit.*ritest"):
        lw.fit(PLAIN, panel({3: 1}, 20, 4)).bootstrap()


def test_a_randomization_result_under_a_learned_baseline_pickles():
    result = lw.fit(PLAIN, panel({5: 3, 6: 3}, 14, 7), baseline="learned").ritest(reps=19, seed=0)
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result) and copy.conf_int(level=80) == result.conf_int(level=80)


@pytest.mark.parametrize("call", [lw.Fit.ritest, lw.Fit.wildboot, lw.Fit.bootstrap, lw.synthetic])
def test_reps_beyond_the_limit_are_refused(call):
    with pytest.raises(lw.FormulaError, match=r"reps must be at most 10?,000,000 "):
        call(lw.fit(PLAIN, panel({3: 20}, 40, 4)), reps=10**12)


def test_the_limit_on_reps_falls_with_the_size_of_a_draw_and_spares_a_short_enumeration():
    with pytest.raises(lw.FormulaError, match="reps must be at most 250,000 "):
        lw.synthetic(lw.fit(PLAIN, panel({100: 20}, 40, 200)), reps=10**6)
    small = lw.fit(PLAIN, panel({4: 3}, 6, 5))
    assert (small.ritest(reps=10**12).reps, small.wildboot(reps=10**12).reps) == (84, 2**9)
    assert "all 20 assignments" in repr(lw.synthetic(small, reps=10**12))
