"""Each check finds a planted fault, and is mostly quiet without one. tests/montecarlo measures the rates closely."""

import pytest
from scipy import stats

from tests.faults import CHECKS, DESIGNS, panel

PANELS = [panel(design, seed) for seed, design in enumerate([*DESIGNS] * 5)]


@pytest.mark.parametrize("check", CHECKS)
def test_a_planted_fault_is_found(check):
    speaks, _, faulty = CHECKS[check]
    assert all(speaks(faulty(panel(design, seed=1))) for design in ("common", "staggered", "lone cohorts"))


@pytest.mark.parametrize("check", CHECKS)
def test_a_sound_panel_seldom_raises_an_alarm(check):
    speaks, sound, _ = CHECKS[check]
    assert sum(speaks(sound(data)) for data in PANELS) <= stats.binom.ppf(0.995, len(PANELS), 0.05)
