"""A small clean panel, and the comparison that the tests of users' data share."""

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw

N_PERIODS = 14
BOTH = "y ~ treat | id + t, gvar=g, rolling=detrend"
GVAR = "y ~ 1 | id + t, gvar=g, rolling=detrend"
TREAT = "y ~ treat | id + t, rolling=detrend"


def clean():
    """30 units in periods 1 to 14. Units 0-5 are treated from 8, 6-11 from 11, and the rest never."""
    rng = np.random.default_rng(7)
    unit, t = np.repeat(np.arange(30), N_PERIODS), np.tile(np.arange(1, N_PERIODS + 1), 30)
    g = np.repeat([8.0, 11.0, np.nan, np.nan, np.nan], 6)[unit]
    x, treat = rng.integers(20, 120, 30)[unit], (t >= g).astype(int)
    y = rng.normal(size=30)[unit] * t / 5 + treat + x * t**2 / 900 + rng.normal(size=len(t))
    region = np.array(["east", "north", "west"])[unit % 3]
    y = np.round(y * 64) / 64  # exact in float32, and next to 1e9
    return pd.DataFrame({"id": unit, "t": t, "g": g, "treat": treat, "y": y, "x": x, "region": region})


def relabelled(labels, cohort_labels=None):
    """The clean panel with these labels for its periods."""
    frame = clean()
    cohorts = pd.Series(labels if cohort_labels is None else cohort_labels).set_axis(range(1, N_PERIODS + 1))
    return frame.assign(t=pd.Series(labels).array[frame.t - 1], g=cohorts.reindex(frame.g).array)


def assert_same(fit, expected):
    assert (fit.att, fit.se) == pytest.approx((expected.att, expected.se), rel=1e-9)
    assert (fit.n_treated, fit.n_control) == (expected.n_treated, expected.n_control)


def refused(formula, frame, pattern, **options):
    with pytest.raises(lw.DataError, match=pattern):
        lw.fit(formula, frame, **options)
