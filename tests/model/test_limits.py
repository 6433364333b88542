"""Work past a stated limit is refused before it starts, and the manual states the limits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula._utils import limits
from lwdid_formula.inference import analysis
from lwdid_formula.inference.vcov.classical import Classical

FORMULA = "y ~ 1 | id + t, gvar=g"


def panel(cohorts, periods):
    unit, period = np.divmod(np.arange(len(cohorts) * periods), periods)
    y = np.random.default_rng(0).normal(size=len(unit))
    return pd.DataFrame({"id": unit, "t": period + 1, "g": np.array(cohorts)[unit], "y": y})


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


def test_too_many_cells_are_refused_before_any_is_estimated(monkeypatch):
    monkeypatch.setattr(analysis, "estimate_cells", raising(AssertionError))
    with pytest.raises(lw.EstimationError, match=r"600 cohorts in 900 periods make 540,000 .* limit is 500,000"):
        lw.fit(FORMULA, panel([*range(301, 901), 0, 0], 900))


def test_the_limit_on_cells_falls_as_the_units_grow(monkeypatch):
    data = panel([4, 5, 0] * 5, 6)
    monkeypatch.setattr(limits, "MAX_RESIDUALS", 2 * 6 * 15)
    lw.fit(FORMULA, data, vce="hc3")
    monkeypatch.setattr(limits, "MAX_RESIDUALS", 2 * 6 * 15 - 1)
    with pytest.raises(lw.EstimationError, match="make 12 effects .* with 15 units the limit is 11"):
        lw.fit(FORMULA, data, vce="hc3")


def test_a_band_over_too_many_effects_is_refused_with_a_way_out(monkeypatch):
    fit = lw.fit(FORMULA, panel([10, 10, 0, 0, 0], 3_100))
    with monkeypatch.context() as patch:
        patch.setattr(Classical, "variances", raising(AssertionError))
        with pytest.raises(
            lw.EstimationError, match=r"at most 3,000 effects, and there are 3,099.*window=\(-100, 100\)"
        ):
            fit.effects("event", uniform=True)
    assert len(fit.effects("event", uniform=True, window=(-100, 100))) == 110


def test_a_covariance_matrix_with_too_many_rows_is_refused(monkeypatch):
    fit = lw.fit(FORMULA, panel([4, 5, 0] * 5, 6))
    monkeypatch.setattr(limits, "MAX_COVARIANCE_ROWS", 11)
    with pytest.raises(lw.EstimationError, match="at most 11 rows, and this one would have 12"):
        fit.cov("cell")
    assert fit.cov("cohort").shape == (2, 2)


@pytest.mark.parametrize("draw", [lw.Fit.ritest, lw.Fit.wildboot, lw.Fit.bootstrap, lw.synthetic])
def test_too_many_draws_are_refused(draw):
    with pytest.raises(lw.FormulaError, match="reps must be at most"):
        draw(lw.fit(FORMULA, panel([5] * 20 + [0] * 40, 8)), reps=10**12)


def test_running_out_of_memory_is_an_error_that_names_a_way_out(monkeypatch):
    data = panel([5] * 10 + [0] * 10, 8)
    fit = lw.fit(FORMULA, data)
    monkeypatch.setattr(analysis, "estimate_cells", raising(MemoryError))
    monkeypatch.setattr(Classical, "variances", raising(MemoryError))
    for call in (lambda: lw.fit(FORMULA, data), lambda: fit.effects("cell"), fit.summary):
        with pytest.raises(lw.LwdidError, match="not enough memory"):
            call()


def test_the_manual_states_each_limit():
    manual = (Path(__file__).parents[2] / "docs" / "data.md").read_text(encoding="utf-8").partition("## Limits")[2]
    for limit in (value for name, value in vars(limits).items() if name.startswith("MAX_")):
        assert any(
            f"{limit // unit:,}{word}" in manual
            for unit, word in ((1, ""), (10**6, " million"), (10**9, " billion"))
            if limit >= unit
        )
