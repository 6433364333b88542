"""The synthetic weights and effects on arrays, against a general solver and the paper's regression."""

import numpy as np
import pytest
import scipy
import statsmodels.api as sm
from scipy.optimize import LinearConstraint, minimize

from lwdid_formula.postestimation.synthetic import weights as simplex
from lwdid_formula.postestimation.synthetic.weights import (
    METHODS,
    CohortDesign,
    cohort_effects,
    jackknife,
    placebo,
    simplex_weights,
)


def quadratic_programme(a, b, zeta, centred):
    """The problem as Arkhangelsky et al. (2021) state it, with the intercept as one more unknown."""
    rows, columns = a.shape

    def loss(unknowns):
        x, intercept = unknowns[:-1], unknowns[-1] * centred
        return np.sum((intercept + a @ x - b) ** 2) / rows + zeta**2 * x @ x

    start, bounds = np.r_[np.full(columns, 1 / columns), 0], [(0, 1)] * columns + [(None, None)]
    adds_up = {"type": "eq", "fun": lambda unknowns: unknowns[:-1].sum() - 1}
    options = {"ftol": 1e-14, "maxiter": 1000}
    return minimize(loss, start, method="SLSQP", bounds=bounds, constraints=adds_up, options=options).x[:-1]


def weighted_two_way_regression(treated, donors, first, method):
    """Equation (1) of the paper; synthetic control has no unit effects and no time weights."""
    (n1, periods), before = treated.shape, donors[:, :first]
    sigma, sdid = np.diff(before).std(ddof=1), method == "sdid"
    zeta = (n1 * (periods - first)) ** 0.25 * sigma if sdid else 1e-6 * sigma
    omega = quadratic_programme(before.T, treated[:, :first].mean(axis=0), zeta, sdid)
    time = quadratic_programme(before, donors[:, first:].mean(axis=1), 1e-6 * sigma, True) if sdid else np.ones(first)
    weights = np.outer(np.r_[np.full(n1, 1 / n1), omega], np.r_[time, np.full(periods - first, 1 / (periods - first))])
    unit, period = np.indices(weights.shape).reshape(2, -1)
    columns = [(unit < n1) & (period >= first), np.eye(periods)[period], *([np.eye(len(weights))[unit]] * sdid)]
    root = np.sqrt(weights.clip(0).ravel())
    y = np.vstack([treated, donors]).ravel()
    return np.linalg.lstsq(np.column_stack(columns) * root[:, None], y * root, rcond=1e-6)[0][0]


def walks(units, periods, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(units, periods)).cumsum(axis=1) + rng.normal(0, 2, (units, 1))


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("shape, zeta", [((15, 6), 1e-6), ((15, 6), 0.7), ((5, 12), 0.7)])
def test_the_weights_solve_the_quadratic_programme(shape, zeta, centred):
    data = walks(shape[1] + 1, shape[0]).T
    a, b = data[:, 1:], data[:, 0]
    expected = quadratic_programme(a, b, zeta, centred)
    assert simplex_weights(a, b, zeta, centred=centred) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("zeta, centred", [(0.0, False), (0.0, True), (1e-3, False), (2.0, True)])
@pytest.mark.parametrize("distance", [0, 1.5, 30])
def test_the_solver_for_many_donors_agrees_with_nnls(distance, zeta, centred, monkeypatch):
    """From a target among the donors, where nearly all have weight, to one far from them."""
    a = walks(250, 12).T
    b = a[:, :20].mean(axis=1) + distance * np.random.default_rng(1).normal(size=12)
    by_dual = simplex_weights(a, b, zeta, centred=centred)
    monkeypatch.setattr(simplex, "_FEW_COLUMNS", 1000)
    assert by_dual == pytest.approx(simplex_weights(a, b, zeta, centred=centred), abs=1e-8)


def test_the_weights_of_20000_donors_meet_the_first_order_conditions():
    a = walks(20_000, 12).T
    b = a[:, :20].mean(axis=1) + np.linspace(0, 8, 12)
    x = simplex_weights(a, b, 2.0, centred=False)
    gradient = a.T @ (a @ x - b) / 12 + 4 * x
    assert x.sum() == pytest.approx(1) and x.min() == 0
    assert gradient[x > 0] == pytest.approx(gradient.min(), abs=1e-8)


def most_even(a, x):
    """The least sum of squares among the weights on the simplex that give the same fit as x."""
    _, sizes, rows = np.linalg.svd(np.vstack([a, np.ones(len(x))]), full_matrices=False)
    same_fit = LinearConstraint(rows[sizes > 1e-9], *[rows[sizes > 1e-9] @ x] * 2)
    options = {"method": "SLSQP", "bounds": [(0, 1)] * len(x), "constraints": same_fit, "options": {"ftol": 1e-15}}
    return minimize(lambda x: x @ x, x, jac=lambda x: 2 * x, **options).x


@pytest.mark.parametrize("version", [scipy.__version__, "1.14.1"])  # which takes another solver
@pytest.mark.parametrize("counts", [False, True])
def test_ties_go_to_the_most_even_weights_in_any_order_of_the_donors(counts, version, monkeypatch):
    """Few periods allow a perfect fit in many ways, and small counts tie even where the fit is poor."""
    monkeypatch.setattr(scipy, "__version__", version)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        a = rng.poisson(1, (3, 20)).astype(float) if counts else walks(20, 3, seed).T
        b = a[:, :3].mean(axis=1) + [0, 0, 4 * (seed % 2)]
        x, order = simplex_weights(a, b, 0.0, centred=False), rng.permutation(20)
        assert a @ x == pytest.approx(a @ quadratic_programme(a, b, 0, False), abs=1e-5)
        assert x == pytest.approx(most_even(a, x), abs=1e-6)
        assert simplex_weights(a[:, order], b, 0.0, centred=False) == pytest.approx(x[order], abs=1e-9)


def test_identical_donors_share_their_weight():
    a = np.array([[0.0, 0, 0, 3], [1, 1, 1, 5]])
    assert simplex_weights(a, a[:, 0] - 1, 0.0, centred=False) == pytest.approx([1 / 3, 1 / 3, 1 / 3, 0])
    assert simplex_weights(np.ones((3, 4)), np.ones(3), 0.0, centred=True) == pytest.approx([0.25] * 4)


@pytest.mark.parametrize("method", METHODS)
def test_the_estimate_is_the_papers_weighted_regression(method):
    y = walks(10, 14, seed=3)
    effects = cohort_effects(y[:2], y[2:], [CohortDesign(2, slice(0, 10), 10)], METHODS[method])[0]
    assert effects[0, 10:].mean() == pytest.approx(weighted_two_way_regression(y[:2], y[2:], 10, method), abs=1e-4)


def test_the_placebos_are_every_assignment_when_they_are_few():
    donors, method = walks(5, 8), METHODS["sdid"]
    adoptions = [CohortDesign(1, slice(0, 4), 4), CohortDesign(1, slice(0, 6), 6)]
    expected = [
        cohort_effects(donors[[one, other]], np.delete(donors, [one, other], axis=0), adoptions, method)[0]
        for one in range(5)
        for other in range(5)
        if other != one
    ]
    assert placebo(donors, adoptions, method, reps=20, seed=0).effects == pytest.approx(np.array(expected))
    assert len(placebo(donors, adoptions, method, reps=19, seed=0).effects) == 19


def test_a_jackknife_sample_is_the_regression_without_that_unit():
    y, adoptions = walks(9, 8), [CohortDesign(3, slice(0, 5), 5)]
    syntheses = cohort_effects(y[:3], y[3:], adoptions, METHODS["sdid"])[1]
    change = y[:, 5:].mean(axis=1) - y @ syntheses[0].time_weights
    weights, design = np.r_[1, 1, 1, syntheses[0].unit_weights], sm.add_constant(1.0 * (np.arange(9) < 3))
    expected = [sm.WLS(change, design, weights * (np.arange(9) != unit)).fit().params[1] for unit in range(9)]
    assert jackknife(y[:3], y[3:], adoptions, syntheses).effects[:, 0, 5:].mean(axis=1) == pytest.approx(expected)
