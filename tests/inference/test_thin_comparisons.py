"""What a fit says when it rests on few never-treated units, or on few areas."""

import numpy as np
import pytest

import lwdid_formula as lw
from lwdid_formula.inference.vcov.robust import effective_areas
from lwdid_formula.model.results import state_of
from tests.designs import PLAIN, panel
from tests.montecarlo import spatial
from tests.notes import codes, said, warning_codes

STAGGERED = {3: 30, 5: 30, 7: 30}


def offering(fit):
    return {note.code for note in state_of(fit).notes if "control=notyet" in note.text}


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({}, "collapsed-error"),
        ({"vce": "hc1", "overall": "joint"}, "few-on-a-side"),
        ({"weights": "w"}, "few-never-treated"),
    ],
)
def test_few_never_treated_beside_many_not_yet_treated_bring_the_offer_of_notyet(options, code):
    fit = lw.fit(PLAIN, panel({4: 30, 6: 30, 8: 30}, 4, 10, errors="iid", effect=1), **options)
    assert offering(fit) == {code} and code in warning_codes(fit)
    advised = lw.update(fit, control="notyet")
    assert advised.effects("cell")["n_control"].max() == 64 and not offering(advised)


def test_the_offer_counts_the_controls_that_notyet_adds():
    fit = lw.fit(PLAIN, panel(STAGGERED, 4, 7))
    cells = lw.update(fit, control="notyet").effects("cell").query("event_time >= 0")
    assert said(fit, f"adds about {cells.groupby('cohort')['n_control'].mean().mean() - 4:.0f} controls")


@pytest.mark.parametrize(("cohorts", "never"), [(STAGGERED, 30), ({3: 90}, 4), ({3: 88, 4: 2}, 4)])
def test_notyet_is_not_offered_where_it_would_add_little(cohorts, never):
    assert not offering(lw.fit(PLAIN, panel(cohorts, never, 7)))


def test_conley_warns_when_the_treated_form_one_block():
    data = spatial.panel(0, 200, 40, in_a_block=True)
    fit = lw.fit(spatial.CONLEY.format(100), data)
    place = data.loc[data["treat"] == 1, ["lat", "lon"]].to_numpy()
    kernel = np.maximum(1 - spatial.KM * np.linalg.norm(place[:, None] - place, axis=2) / 100, 0)
    assert "few-areas" in warning_codes(fit)
    assert said(fit, f"treated units amount to only about {40**2 / kernel.sum():.0f} independent areas")
    assert said(lw.fit(fit.spec, data.eval("treat = period - treat")), "control units amount to")


@pytest.mark.parametrize(("treated", "in_a_block", "cutoff"), [(300, True, 100), (60, False, 100), (15, True, 0.01)])
def test_conley_is_quiet_about_areas_that_are_many_or_hold_one_unit(treated, in_a_block, cutoff):
    assert "few-areas" not in codes(lw.fit(spatial.CONLEY.format(cutoff), spatial.panel(0, 600, treated, in_a_block)))


def test_the_quick_bound_never_exceeds_the_number_of_areas():
    rng = np.random.default_rng(0)
    for cutoff in (1, 50, 500, 30_000):
        weights, coords = rng.lognormal(size=500), rng.uniform(-20, 20, (500, 2))
        bound, exact = (effective_areas(weights, coords, cutoff, enough) for enough in (0, np.inf))
        assert bound <= exact <= weights.sum() ** 2 / (weights @ weights) + 1e-9
