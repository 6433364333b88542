"""What every record in the three tables of methods must satisfy. A new record is tested without a new test."""

import numpy as np
import pytest

import lwdid_formula as lw
from lwdid_formula.methods import ESTIMATORS, TRANSFORMATIONS, VARIANCES
from tests.designs import PLAIN, WITH_X, panel


@pytest.mark.parametrize("rolling", TRANSFORMATIONS)
def test_a_transformation_is_linear_and_removes_unit_levels(rolling):
    one, other = (panel({27: 4}, 6, 30, seed) for seed in (1, 2))
    mixed = one.assign(y=2 * one["y"] - 3 * other["y"] + one["unit"] ** 2)
    first, second, both = (lw.fit(PLAIN, d, rolling=rolling, vce="hc1").att for d in (one, other, mixed))
    assert both == pytest.approx(2 * first - 3 * second)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_estimator_finds_a_constant_effect_under_its_own_label(estimator):
    data = panel({3: 60}, 120, 4, effect=5.0)
    fit = lw.fit(WITH_X, data, estimator=estimator)
    assert abs(fit.att - 5) < 3 * fit.se < 1
    assert ESTIMATORS[estimator].label in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("vce", VARIANCES)
def test_a_variance_estimator_is_consistent_for_independent_errors(vce):
    data = panel({2: 1000}, 1000, 2, errors="iid").assign(lat=lambda d: d["unit"] / 30, lon=0)
    options = {"coords": ["lat", "lon"], "cutoff": 10} if VARIANCES[vce].spatial else {}
    assert lw.fit(PLAIN, data, vce=vce, **options).se == pytest.approx(np.sqrt(2 / 1000 + 2 / 1000), rel=0.06)


def test_no_two_variance_estimators_or_estimators_share_a_function():
    for table in (VARIANCES, ESTIMATORS):
        assert len({record.function for record in table.values()}) == len(table)


def test_a_test_size_is_refused_as_a_confidence_level():
    fit = lw.fit(PLAIN, panel({3: 3}, 5, 4))
    for call in (fit.conf_int, fit.ritest().conf_int, lambda level: lw.update(fit, level=level)):
        with pytest.raises(lw.FormulaError, match="0.95 or 95"):
            call(level=0.05)
