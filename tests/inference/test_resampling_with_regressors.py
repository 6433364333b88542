"""Resampling with a learned baseline, dated covariates and regions: every draw is what a refit would give."""

from itertools import islice, permutations, product

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.inference.resampling import panel_bootstrap
from tests import literal_baseline
from tests.designs import PLAIN, panel

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")
LEARNED = PLAIN + ", baseline=learned"


def with_v(data):
    return data.assign(v=np.random.default_rng(1).normal(size=len(data)))


def refitted(formula, data, labels):
    """The overall ATT when the units, in order, have these cohorts."""
    cohort = np.array(labels)[data["unit"] - 1]
    return lw.fit(formula, data.assign(cohort=cohort, treat=data["period"] >= cohort)).att


def test_randomization_learns_the_baseline_and_dates_the_covariates_in_every_draw():
    data, formula = with_v(panel({4: 1, 6: 1}, 7, 6)), LEARNED.replace("treat", "treat + last(v)")
    test = lw.fit(formula, data).ritest()
    assert test.exact
    for early, late in list(permutations(range(9), 2))[::7]:
        labels = np.full(9, np.nan)
        labels[[early, late]] = 4, 6
        assert np.isclose(test.draws, refitted(formula, data, labels), rtol=1e-9).any()


@pytest.mark.parametrize(
    ("data", "options", "reps"),
    [
        (panel({6: 2}, 12, 8), {}, 999),
        (panel({4: 1, 7: 1}, 13, 8, effect=6.0), {}, 999),
        (panel({4: 4, 7: 4}, 13, 8, effect=3.0), {"rolling": "detrend"}, 199),
        (panel({6: 3}, 12, 8).drop([3, 20, 36, 55, 60]), {"unbalanced": "adjust"}, 19),
    ],
)
def test_the_randomization_interval_ends_where_the_test_begins_to_reject(data, options, reps):
    def ritest(effect):
        return lw.fit(LEARNED, data.assign(y=data["y"] - effect * data["treat"]), **options).ritest(reps, seed=1)

    low, high = ritest(0).conf_int(level=0.9)
    step = 1e-4 * (high - low)
    assert min(ritest(low + step).pvalue, ritest(high - step).pvalue) > 0.1 + 1e-9
    assert max(ritest(low - step).pvalue, ritest(high + step).pvalue) <= 0.1 + 1e-9


def test_randomization_deals_cohorts_within_regions():
    data, formula = panel({3: 2}, 6, 4), "y ~ treat | unit + area^period"
    data = data.assign(area=data["unit"] % 2)
    every = []
    for odd, even in product(range(0, 8, 2), range(1, 8, 2)):
        labels = np.full(8, np.nan)
        labels[[odd, even]] = 3
        every.append(refitted(formula, data, labels))
    fit = lw.fit(formula, data)
    assert np.sort(fit.ritest().draws) == pytest.approx(np.sort(every))
    assert all(np.isclose(draw, every).any() for draw in fit.ritest(12, seed=0).draws)


@pytest.mark.parametrize("effects", ["unit + period", "unit + area^period"])
def test_a_bootstrap_draw_is_a_refit_on_the_drawn_units(effects, monkeypatch):
    data = with_v(panel({4: 8, 6: 8}, 14, 6))
    data = data.assign(area=data["unit"] % 3)
    formula = f"y ~ treat + last(v) | {effects}, baseline=learned"
    copies = np.random.default_rng(0).integers(0, 3, (2, 30))
    waiting = iter(copies * 1.0)
    monkeypatch.setattr(panel_bootstrap, "_copies", lambda _, draws, __: np.array(list(islice(waiting, draws))))
    twins = [data.assign(unit=data["unit"] + 100 * k, copy=k) for k in (0, 1)]
    drawn = [pd.concat(twin[times[data["unit"] - 1] > twin["copy"]] for twin in twins) for times in copies]
    expected = [lw.fit(formula, frame).att for frame in drawn]
    assert lw.fit(formula, data).bootstrap(2, seed=0).draws == pytest.approx(expected)


def test_the_wild_bootstrap_refits_the_slopes_on_the_recent_residuals():
    data = panel({5: 8}, 16, 5)
    data = data.assign(state=data["unit"] % 6, area=data["unit"] % 2)
    test = lw.fit("y ~ treat | unit + area^period, baseline=learned, cluster=state", data).wildboot()
    cell = literal_baseline.cells(data, region="area", learned=True)[-1]
    state, null = np.arange(1, 25) % 6, np.delete(cell.x, 1, axis=1)
    fitted = null @ np.linalg.lstsq(null, cell.y, rcond=None)[0]

    def t(signs):
        y = fitted + np.array(signs)[state] * (cell.y - fitted)
        scores = np.bincount(state, cell.w * (cell.maker @ y))
        return cell.w @ y / np.sqrt(scores @ scores * 6 / 5 * 23 / cell.df)

    assert np.sort(test.draws) == pytest.approx(np.sort([t(signs) for signs in product([1, -1], repeat=6)]))
