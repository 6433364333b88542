"""The wild bootstrap's random draws, against the distribution that every pattern of weights gives."""

from itertools import product

import numpy as np
import pytest

import lwdid_formula as lw
from tests import literal
from tests.designs import PLAIN, panel

GOLDEN = (1 + np.sqrt(5)) / 2
# Each weight and its probability: Mammen's two points and Webb's six.
DISTRIBUTIONS = {
    "mammen": {1 - GOLDEN: GOLDEN / np.sqrt(5), GOLDEN: 1 - GOLDEN / np.sqrt(5)},
    "webb": {sign * np.sqrt(halves / 2): 1 / 6 for sign in (-1, 1) for halves in (1, 2, 3)},
}


@pytest.mark.parametrize("weights", DISTRIBUTIONS)
def test_the_draws_follow_the_distribution_of_their_weights(weights):
    data, distribution = panel({2: 2}, 3, 2), DISTRIBUTIONS[weights]
    (cell,) = literal.cells(data)
    # Under the null the model is a constant. Each of the five units is its own cluster.
    outcomes = np.array(list(product(distribution, repeat=5))) * (cell.y - cell.y.mean())
    chance = np.prod(list(product(distribution.values(), repeat=5)), axis=1)
    hc1 = np.linalg.norm(outcomes @ cell.maker * cell.w, axis=1) * np.sqrt(5 / 3)
    statistics = outcomes @ cell.w / hc1
    draws = lw.fit(PLAIN, data).wildboot(20_000, weights=weights, seed=1).draws
    assert np.abs(draws[:200, None] - statistics).min(axis=1).max() < 1e-8
    for t in np.linspace(-3.05, 3.05, 12):
        assert np.mean(draws < t) == pytest.approx(chance @ (statistics < t), abs=0.012)


def test_random_draws_add_the_sample_to_the_count():
    result = lw.fit(PLAIN, panel({3: 12}, 14, 4, effect=0.5)).wildboot(99, seed=1)
    assert not result.exact
    assert result.pvalue == (1 + np.sum(np.abs(result.draws) >= abs(result.statistic))) / 100
