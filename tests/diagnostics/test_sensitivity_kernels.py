"""The arithmetic of the sensitivity reports, against other programs' answers and general-purpose solvers."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from lwdid_formula.diagnostics import _power_math
from lwdid_formula.diagnostics._honest_math import (
    EventVector,
    Frontier,
    _lasso_path,
    largest_plausible_bend,
    pieces,
    relative_breakdown,
    relative_interval,
)
from lwdid_formula.diagnostics.bacon import outcome_weights, spread_for_reversal, spread_for_zero
from tests import literal_sensitivity as literal


@pytest.fixture(scope="module")
def recorded(reference_file):
    return lambda name: json.loads(reference_file(f"reference/{name}.json").read_text())


def study_of(record, target, sigma=None):
    return EventVector(*(np.array(part, dtype=float) for part in (record["betahat"], sigma or record["sigma"], target)))


def random_study(seed, n_leads, target):
    rng, size = np.random.default_rng(seed), n_leads + len(target)
    root = rng.normal(size=(size, size + 3)) * rng.uniform(0.3, 1.5, (size, 1)) / np.sqrt(size)
    estimate = root @ rng.normal(size=size + 3) + 6 * (np.arange(size) >= n_leads)
    return EventVector(estimate, root @ root.T, np.array(target, dtype=float))


def on_grid(study, bound, points):
    """Our interval as HonestDiD would report it, rounded inward to its grid; and the grid's step."""
    grid = np.linspace(-20, 20, points) * study.std_error
    low, high = relative_interval(study, float(bound), 0.05)
    return grid[(grid >= low) & (grid <= high)][[0, -1]], grid[1] - grid[0]


def half_last_digit(printed):
    """R prints three significant digits."""
    return 0.005 * 10 ** np.floor(np.log10(np.abs(printed)))


@pytest.mark.parametrize("program", ["outside_R", "outside_Stata"])
def test_relative_magnitudes_on_medicaid_are_within_one_step_of_honestdids_grid(recorded, program):
    record = recorded("honest_medicaid")
    study = study_of(record, record[program]["l"])
    for bound, theirs in record[program]["rm"].items():
        ours, step = on_grid(study, bound, 1000)
        rounding = half_last_digit(theirs) if program == "outside_R" else 0.0005
        assert np.all(np.abs(ours - theirs) <= step + rounding), bound


def test_smoothness_on_medicaid_is_rs(recorded):
    record = recorded("honest_medicaid")
    frontier = Frontier(study_of(record, record["outside_R"]["l"]), 0.05)
    for bound, theirs in record["outside_R"]["flci"].items():
        gap = np.abs(np.array(frontier.interval(float(bound))) - theirs)
        assert np.all(gap <= np.maximum(1e-4, half_last_digit(theirs))), bound


def test_benzarti_and_carloni_are_rs(recorded):
    record = recorded("honest_benzarti_carloni")
    study, theirs = study_of(record, record["l"]), record["outside_R"]
    assert stats.norm.interval(0.95, study.effect, study.std_error) == pytest.approx(theirs["original"], abs=1e-12)
    assert largest_plausible_bend(study, 0.05) == pytest.approx(theirs["default_M_upper"], abs=1e-12)
    for bound, interval in theirs["flci"].items():
        assert Frontier(study, 0.05).interval(float(bound)) == pytest.approx(interval, abs=1e-4)
    ours, step = on_grid(study, 1, 200)
    for method in ("hybrid", "conditional"):
        assert ours == pytest.approx(theirs[f"rm_Mbar1_grid200_{method}"], abs=step + 1e-10)


def test_small_fixed_length_intervals_are_rs(recorded):
    record = recorded("honest_flci_small")
    for case in record["cases"]:
        low, high = Frontier(study_of(record, record["l"], case["sigma"]), 0.05).interval(case["M"])
        assert (low + high) / 2 == pytest.approx(case["center"], abs=1e-4)
        assert (high - low) / 2 == pytest.approx(case["half_length"], abs=1e-8)


TARGETS = [[1], [1, 0, 0], [0, 0, 1], [0.25] * 4, [0.5, 0, 0.5], [1, -2, 0.5]]


@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_the_largest_statistic_is_the_linear_programmes_value(target):
    study, rng = random_study(len(target), 2, target), np.random.default_rng(0)
    for bound in (0, 0.4, 2):
        gaps = rng.normal(size=(4, 2)) * [0.3, 4]
        ours = pieces(study, bound, 0.05).statistics(gaps).max(axis=-1)
        for (piece, point), gap in np.ndenumerate(gaps):
            y, sigma, x = literal.standardised(study, bound, piece, study.effect - gap)
            assert ours[piece, point] == pytest.approx(literal.programme(y, x, np.sqrt(sigma.diagonal()))[0], abs=1e-7)


@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_the_interval_ends_where_the_literal_test_starts_to_reject(target):
    study, bound = random_study(7 + len(target), 2, target), 1.3
    ceilings = pieces(study, bound, 0.05).ceiling

    def accepted(theta):
        return any(literal.hybrid_accepts(study, bound, piece, theta, ceilings[piece]) for piece in range(4))

    for end, outward in zip(relative_interval(study, bound, 0.05), (-study.std_error, study.std_error), strict=True):
        assert accepted(end - 1e-4 * outward)
        assert not any(accepted(end + step * outward) for step in (1e-4, 0.5))


def test_the_search_finds_what_a_fine_grid_finds():
    for seed in range(12):
        study = random_study(seed, 3, TARGETS[seed % 6])
        bound = (0.2, 1, 4)[seed // 4]
        low, high = relative_interval(study, bound, 0.05)
        thetas = np.linspace(2 * low - high, 2 * high - low, 1500)
        accepted = thetas[pieces(study, bound, 0.05).accept(np.tile(study.effect - thetas, (6, 1))).any(axis=0)]
        assert accepted[[0, -1]] == pytest.approx([low, high], abs=thetas[1] - thetas[0])


def test_the_least_favourable_critical_value_is_exceeded_one_time_in_200():
    study = random_study(0, 2, [0.5, 0.5])
    tests = pieces(study, 1.5, 0.05)
    for covariance, ceiling in zip(tests.covariance, tests.ceiling, strict=True):
        draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 400_000)
        assert np.mean(draws.max(axis=1) > ceiling) == pytest.approx(0.005, abs=3.5e-4)


def test_without_a_violation_the_interval_is_the_usual_one():
    study = random_study(1, 3, [1])
    usual = stats.norm.interval(0.9, study.effect, study.std_error)
    assert relative_interval(study, 0, 0.1) == pytest.approx(usual, abs=1e-6)


@pytest.mark.parametrize(("n_leads", "target"), [(1, [0.5, 0.5]), (3, [1, 0]), (4, [1 / 3] * 3)])
def test_the_fixed_length_interval_is_the_shortest(n_leads, target):
    study = random_study(n_leads, n_leads, target)
    for bound in (0, 0.1, 1):
        ours, theirs = Frontier(study, 0.05).interval(bound), literal.shortest_interval(study, bound)
        assert np.ptp(ours) <= np.ptp(theirs) + 1e-9
        assert ours == pytest.approx(theirs, abs=1e-3)


@pytest.mark.parametrize("errors", ["independent", "walk", "estimated"])
def test_the_lasso_path_meets_its_optimality_conditions_with_many_leads(errors):
    """The first two have exact ties and exact zeros."""
    size, rng = 62, np.random.default_rng(0)
    levels = {
        "independent": np.eye(size + 1),
        "walk": np.tril(np.ones((size + 1, size + 1))),
        "estimated": rng.normal(size=(size + 1, 80)).cumsum(axis=0),
    }[errors]
    bends = np.diff(levels, 2, axis=0)
    gram, linear = bends[:59] @ bends[:59].T, bends[:59] @ bends[59:].T @ [1.5, 0.5]
    penalties, path = _lasso_path(gram, linear)
    assert penalties[0] == 0 and not path[-1].any()
    for penalty, x in zip((penalties[1:] + penalties[:-1]) / 2, (path[1:] + path[:-1]) / 2, strict=True):
        pull = -(linear + gram @ x)
        assert np.abs(pull).max() <= penalty + 1e-8
        assert pull @ x == pytest.approx(penalty * np.abs(x).sum(), abs=1e-7)


@pytest.mark.parametrize(("sign", "scale"), [(1, 1e-8), (-1, 1e8)])
def test_the_breakdown_value_is_the_first_bound_that_admits_zero(sign, scale):
    plain = random_study(3, 3, [0.5, 0.5])
    study = EventVector(sign * scale * plain.estimate, scale**2 * plain.covariance, plain.target)
    frontier = Frontier(study, 0.05)
    for breakdown, interval in [
        (relative_breakdown(study, 0.05), lambda bound: relative_interval(study, bound, 0.05)),
        (frontier.breakdown(), frontier.interval),
    ]:
        assert all(np.prod(interval(share * breakdown)) > 0 for share in (0, 0.5, 0.9999))
        assert np.prod(interval(1.0001 * breakdown)) < 0


def test_equivalence_bounds_are_equitrends(recorded):
    record = recorded("equivalence_tests")
    for case in record["minimum_threshold"]:
        bound = _power_math.least_excluded(case["abs_estimate"], case["se"], np.inf, record["alpha"])
        assert bound == pytest.approx(case["threshold"], abs=1e-4)
    for case in record["critical_value_at_threshold_1"]:
        assert _power_math.least_excluded(case["critical"], case["se"], np.inf, 0.05) == pytest.approx(1, abs=1e-4)
    assert _power_math.least_excluded(0.06, 1, np.inf, 0.05) == 0  # 0.0627 is the 5% point of |Z|


def test_critical_values_are_lau_and_lis(reference_file):
    for m, alpha, rho, theirs in pd.read_csv(reference_file("reference/lau_li_table1.csv")).to_numpy():
        assert _power_math.lone_critical_value(rho, m, alpha) == pytest.approx(theirs, abs=5e-4)


@pytest.mark.parametrize("df", [2, 37.5, np.inf])
def test_the_detectable_effect_has_its_power_under_the_noncentral_t(df):
    shift, critical = _power_math.detectable_shift(0.8, 1, df, 0.05), stats.t.isf(0.025, df)
    t = stats.norm(shift) if np.isinf(df) else stats.nct(df, shift)
    assert t.sf(critical) + t.cdf(-critical) == pytest.approx(0.8, abs=1e-8)


def test_the_weights_on_union_status_are_statas(recorded, reference_file):
    theirs = recorded("twfe_decompositions")["dcdh_wagepan"]["outside_Stata"]
    data = pd.read_csv(reference_file("wagepan.csv.gz")).pivot(index="nr", columns="year")
    y, treated = data["lwage"].to_numpy(), data["union"].to_numpy() == 1
    on_outcomes = outcome_weights(treated, np.ones_like(treated), np.ones(len(y)))
    beta, weights = np.sum(on_outcomes * y), on_outcomes[treated]
    shares, counted = np.full(len(weights), 1 / len(weights)), weights != 0
    ours = {
        "beta": beta,
        "positive": np.sum(weights > 0),
        "negative": np.sum(weights < 0),
        "sum_positive": weights[weights > 0].sum(),
        "sum_negative": weights[weights < 0].sum(),
        "treated_cells": len(weights),
        "sigma_att_zero": spread_for_zero(beta, weights, shares),
        # Stata's figure leaves out the 49 observations of no weight. The next test shows that they count.
        "sigma_all_opposite": spread_for_reversal(beta, weights[counted], shares[counted]),
    }
    assert ours == pytest.approx(theirs, abs=1e-6)


def test_the_spread_for_a_reversal_is_the_least_possible():
    weights, shares = np.array([0.5, 0.4, 0.25, 0.05, 0, 0, -0.05, -0.15]), np.array([3, 1, 2, 1, 1, 2, 1, 1]) / 12
    least = optimize.minimize(
        lambda effects: shares @ (effects - shares @ effects) ** 2,
        -np.ones(8),
        bounds=[(None, 0)] * 8,
        constraints={"type": "eq", "fun": lambda effects: weights @ effects - 1},
        tol=1e-12,
    )
    assert spread_for_reversal(1, weights, shares) == pytest.approx(np.sqrt(least.fun), rel=1e-6)
