"""Designs in which the first release rejected a true null far too often, mostly without a word.

Each rate comes from a few seeded panels, so its bound is the aim plus about three simulation errors.
"""

import warnings

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.model.results import state_of
from tests.montecarlo import placebo
from tests.montecarlo.real_panels import Untreated, untreated
from tests.montecarlo.runner import Runner
from tests.notes import said

FORMULA = "y ~ 1 | unit + period, gvar=cohort"
NEVER = 99


def frame(y, first, **by_unit):
    """`first` counts periods from 0."""
    data = Untreated(y).frame(np.asarray(first))
    return data.assign(**{name: np.repeat(values, y.shape[1]) for name, values in by_unit.items()})


def means(experiment, panels):
    return pd.DataFrame([experiment(np.random.default_rng(seed)) for seed in range(panels)], dtype=float).mean()


def warns(fit, code):
    return code in [note.code for note in state_of(fit).notes.warnings]


@pytest.fixture
def real_panels(reference_file):
    reference_file("county_mortality.csv.gz")


@pytest.mark.parametrize(
    ("design", "most"),
    [(("random", True, (10,)), 0.08), (("noisy", False, (1, 8, 2)), 0.10), (("by state", True, (1,)), 0.08)],
)
def test_placebo_laws_on_real_panels(real_panels, design, most):
    results = Runner(100)(placebo.one_law, *design, ("adaptive",))
    margin = 3 * np.sqrt(0.05 * 0.95 / 100)
    assert 0.01 <= placebo.rate(results["adaptive p"]) <= most + margin
    assert placebo.rate(results["adaptive pre"]) <= 0.15 + margin
    assert results["unwarned"].mean() <= 0.08 + margin
    assert 0.3 < (results["adaptive p"] < 0.5).mean() < 0.7


def test_population_weights_on_walmarts_counties(real_panels):
    def experiment(rng):
        counties = untreated("Walmart")
        data = counties.frame(np.where(rng.permutation(len(counties.y)) < 79, rng.integers(7, 18), NEVER))
        default, stated = (lw.fit(FORMULA, data, weights="w", vce=vce) for vce in (None, "ols"))
        unwarned = stated.pvalue < 0.05 and not said(stated, "inverse variances")
        return {"default": default.pvalue < 0.05, "ols": stated.pvalue < 0.05, "unwarned": unwarned}

    rates = means(experiment, 40)
    assert max(rates["default"], rates["unwarned"]) <= 0.15 < rates["ols"]


@pytest.mark.parametrize("fault", ["a county adopts alone", "a lead has one county"])
def test_one_county_does_not_uncluster_the_errors(fault):
    rng, state = np.random.default_rng(0), np.repeat(np.arange(40), 25)
    first = np.repeat([4, 6, NEVER, NEVER], 250)
    y = 0.7 * rng.normal(size=(40, 10))[state] + rng.normal(size=(1000, 10))
    data = frame(y, first, state=state)
    if fault == "a county adopts alone":
        odd = frame(y, np.r_[first[:-1], 5], state=state)
    else:
        odd = data.query("period > 1 or cohort != 5 or unit == 0")
    plain, fit = (lw.fit(FORMULA, d, cluster="state", overall="joint") for d in (data, odd))
    assert fit.se == pytest.approx(plain.se, rel=0.05)
    errors = [each.effects("event").query("event_time == 0")["std_error"].item() for each in (fit, plain)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)
    assert fit.pretrends(2).statistic == pytest.approx(plain.pretrends(2).statistic, rel=0.2)


@pytest.mark.parametrize(
    ("dates", "options"), [([4] * 2, {}), ([4] * 3, {}), ([3, 3, 4, 4, 5, 5, 6, 6, 7, 7], {"overall": "joint"})]
)
def test_few_treated_clusters_among_many_draw_a_warning(dates, options):
    rng, state = np.random.default_rng(0), np.repeat(np.arange(50), 4)
    first = np.r_[dates, [NEVER] * (50 - len(dates))][state]
    data = frame(rng.normal(size=(50, 10))[state] + rng.normal(size=(200, 10)), first, state=state)
    fit = lw.fit(FORMULA, data, cluster="state", **options)
    assert warns(fit, "few-on-a-side") and said(fit, "treated clusters") and said(fit, "Use vce=adaptive")
    assert not state_of(lw.update(fit, vce="adaptive")).notes.warnings


def test_a_small_treated_state_among_means_of_unequal_size():
    state = np.repeat(np.arange(30), np.geomspace(10, 400, 30).astype(int))

    def experiment(rng):
        data = frame(rng.normal(size=(len(state), 8)), np.where(state == 0, 4, NEVER), state=state)
        fit = lw.fit("y ~ 1 | state + period, gvar=cohort, repeated=mean", data)
        unwarned = fit.pvalue < 0.05 and not said(fit, "fewer rows")
        return {"unwarned": unwarned, "se": lw.update(fit, vce="adaptive").se}

    results = means(experiment, 25)
    assert results["unwarned"] <= 0.2
    assert results["se"] == pytest.approx(np.sqrt((1 / 4 + 1 / 4) / 10), rel=0.25)


@pytest.mark.parametrize(("treated", "rolling", "seen"), [(1, "detrend", 3), (1, "demean", 2), (3, "detrend", 6)])
def test_a_short_window_widens_the_interval_or_draws_a_warning(treated, rolling, seen):
    def experiment(rng):
        data = frame(rng.normal(size=(39, 25)), np.r_[[15] * treated, [NEVER] * (39 - treated)])
        fit = lw.fit(
            FORMULA, data[(data["cohort"] == 0) | (data["period"] > 15 - seen)], rolling=rolling, unbalanced="adjust"
        )
        return {"unwarned": fit.pvalue < 0.05 and not said(fit, "short pre-treatment window")}

    assert means(experiment, 30)["unwarned"] <= 0.15


@pytest.mark.parametrize("fault", ["serial correlation", "effects that vary", "a binary outcome"])
@pytest.mark.parametrize(("treated", "controls"), [(100, 1900), (400, 3600)])
def test_unequal_variances_that_single_periods_do_not_show_draw_the_warning(fault, treated, controls):
    rng, d = np.random.default_rng(1), np.arange(treated + controls)[:, None] < treated
    y = rng.normal(size=(len(d), 20))
    if fault == "serial correlation":
        for period in range(1, 20):
            y[:treated, period] = 0.8 * y[:treated, period - 1] + 0.6 * y[:treated, period]
    elif fault == "effects that vary":
        y[:, 10:] += d * rng.normal(0, 0.8, d.shape)
    else:
        y = (rng.random(y.shape) < np.where(d, 0.3, 0.08)).astype(float)
    fit = lw.fit(FORMULA, frame(y, np.where(d[:, 0], 10, NEVER)))
    assert warns(fit, "adaptive-disagrees") and said(fit, "Report vce=adaptive")
    change = pd.Series(y[:, 10:].mean(axis=1) - y[:, :10].mean(axis=1)).groupby(d[:, 0])
    assert lw.update(fit, vce="adaptive").se == pytest.approx(np.linalg.norm(change.sem()), rel=0.02)


def test_a_large_sound_panel_draws_no_warning():
    sim = lw.simulate.staggered({3: 800, 4: 800}, 900, 5, seed=0)
    assert not warns(lw.fit(sim.formula, sim.data), "adaptive-disagrees")


@pytest.mark.parametrize("vce", ["hc3", "ols"])
def test_when_the_treated_enter_late_adjusting_counts_the_period_effects_sampling(vce):
    """The controls alone identify the early period effects, so both sides have in effect two pre-periods."""
    data = frame(np.random.default_rng(0).normal(size=(800, 20)), np.repeat([10, NEVER], [600, 200]))
    fit = lw.fit(FORMULA, data.query("cohort == 0 or period >= 9"), unbalanced="adjust", vce=vce)
    true_se = np.sqrt((1 / 2 + 1 / 10) * (1 / 600 + 1 / 200))
    assert 0.9 < fit.se / true_se < (1.1 if vce == "hc3" else 1.25)


@pytest.mark.parametrize("estimator", ["ra", "ipwra"])
def test_adjusting_with_covariates_finds_no_effect_where_there_is_none(estimator):
    rng, first = np.random.default_rng(0), np.repeat([7, NEVER], [400, 1600])
    x = rng.normal(size=2000) + (first == 7)
    data = frame(0.2 * x[:, None] * np.arange(10) + rng.normal(size=(2000, 10)), first, x=x).query(
        "cohort == 0 or period >= 5"
    )
    fit = lw.fit(FORMULA.replace("1", "1 + x"), data, vce="robust", estimator=estimator)
    assert warns(fit, "leak") and fit.att < -0.25
    adjusted = lw.update(fit, unbalanced="adjust")
    assert abs(adjusted.att) < 3 * adjusted.se < 0.2 and said(fit, f"gives {adjusted.att:.2g}"[:-1])


def test_attrition_that_moves_the_collapsed_estimate_draws_a_warning():
    """The effects are 1 to 7, and half the units leave after the first."""
    data = frame(0.1 * np.random.default_rng(0).normal(size=(200, 10)), np.repeat([3, NEVER], 100))
    data["y"] += (data["cohort"] > 0) * (data["period"] - 3).clip(lower=0)
    fit = lw.fit(FORMULA, data.query("unit % 2 == 0 or period <= 4"), vce="robust")
    assert warns(fit, "attrition") and fit.att == pytest.approx((1 + 4) / 2, abs=0.05)
    assert lw.update(fit, overall="joint").att == pytest.approx(4, abs=0.05)


def test_intervals_for_the_population_count_the_cohorts_shares():
    """The cohorts' effects are 4 and 2, which adds a variance of 1 for each of 2,000 treated units."""
    rng = np.random.default_rng(0)
    first = rng.choice([3, 7, NEVER], 4000, p=[0.25, 0.25, 0.5])
    data = frame(rng.normal(size=(4000, 10)) + np.maximum(np.arange(10) - first[:, None] + 1, 0), first)
    sample, population = (
        lw.fit(FORMULA, data, vce="robust", overall="joint", estimand=e) for e in ("sample", "population")
    )
    assert population.se**2 - sample.se**2 == pytest.approx(1 / 2000, rel=0.1)
    assert said(sample, "estimand=population gives a larger") and not population.notes


@pytest.mark.parametrize("slope", [0, 1])
def test_intervals_for_the_population_count_the_mean_of_a_covariate_that_moderates(slope):
    rng, first = np.random.default_rng(0), np.repeat([5, NEVER], [300, 700])
    x = rng.normal(size=1000)
    y = rng.normal(size=(1000, 10)) + (np.arange(10) >= first[:, None]) * (1 + slope * x[:, None])
    sample = lw.fit(FORMULA.replace("1", "1 + x"), frame(y, first, x=x), vce="robust")
    assert said(sample, "estimand=population") == bool(slope)
    added = lw.update(sample, estimand="population").se ** 2 - sample.se**2
    assert added == pytest.approx(slope / 300, abs=0.2 / 300)


@pytest.mark.parametrize("seed", range(6))
def test_ten_clusters_on_each_side_are_enough_whatever_the_weights(seed):
    rng, state = np.random.default_rng(seed), np.repeat(np.arange(30), 2)
    data = frame(rng.normal(size=(60, 8)), np.repeat([4, 6, NEVER], 20), state=state, w=rng.uniform(1, 2, 60))
    assert not warns(lw.fit(FORMULA, data, cluster="state", vce="cluster", weights="w"), "few-on-a-side")


def test_a_pretrend_test_that_rejects_only_under_the_fits_own_errors_says_so():
    def experiment(rng):
        y = rng.normal(size=(60, 10)) * np.repeat([2.5, 1], [8, 52])[:, None]
        fit = lw.fit(FORMULA, frame(y, np.repeat([7, NEVER], [8, 52])))
        rejects, adaptive = (each.pretrends().pvalue < 0.05 for each in (fit, lw.update(fit, vce="adaptive")))
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            fit.pretrends()
        assert any("may reject falsely" in str(each.message) for each in raised) == (rejects and not adaptive)
        return {"rejects": rejects, "silently": rejects and not raised}

    rates = means(experiment, 20)
    assert rates["rejects"] > 0.5 and rates["silently"] <= 0.2
