"""A cohort keeps its date when the data skip it, and windows count periods by the calendar."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lwdid_formula as lw
from lwdid_formula.inference import compression
from tests.notes import codes, said, warning_codes
from tests.panels import assert_same, clean, relabelled

GVAR = "y ~ 1 | id + t, gvar=g"
NUMBERS = ["estimate", "std_error", "df", "n_treated", "n_control"]


def rising(cohorts):
    """The effect is 1 + the event time."""
    frame = pd.DataFrame([(i, t) for i in range(60) for t in range(2014, 2025)], columns=["id", "t"])
    g = np.array([*cohorts, 0])[frame["id"] % (len(cohorts) + 1)]
    treat = (g > 0) & (frame["t"] >= g)
    noise = np.random.default_rng(0).normal(0, 0.01, len(frame))
    return frame.assign(g=g, treat=1 * treat, y=treat * (1 + frame["t"] - g) + noise)


@pytest.mark.parametrize("model", [GVAR, "y ~ treat | id + t, gvar=g", GVAR + ", control=notyet, rolling=detrend"])
@pytest.mark.parametrize("how", ["absent", "blank", "condition"])
def test_a_cohort_keeps_its_date_when_that_year_has_no_data(model, how):
    frame = rising([2020, 2021])
    data = {"absent": frame[frame["t"] != 2020], "blank": frame.assign(y=frame["y"].mask(frame["t"] == 2020))}
    fit = lw.fit(model, data.get(how, frame), subset="t != 2020" if how == "condition" else None)
    events = fit.effects("event").query("event_time >= 0")
    assert events["event_time"].tolist() == [0, 1, 2, 3, 4]
    assert events["estimate"].tolist() == pytest.approx([1, 2, 3, 4, 5], abs=0.05)
    assert events["n_treated"].tolist() == [20, 40, 40, 40, 20]
    assert fit.effects("cohort")["cohort"].tolist() == [2020, 2021]
    assert fit.att == pytest.approx((np.mean([2, 3, 4, 5]) + np.mean([1, 2, 3, 4])) / 2, abs=0.05)
    assert fit.nobs == 600 and 2020 not in fit.effects("cell")["period"].tolist()
    assert "skipped-adoption" in codes(fit) and "left-out" not in codes(fit)


def test_each_cell_is_the_difference_of_its_means():
    frame = clean().query("t != 8")
    wide, g = frame.pivot(index="id", columns="t", values="y"), frame.groupby("id")["g"].first().fillna(np.inf)
    cells = lw.fit(GVAR, frame, control="notyet").effects("cell").query("event_time >= 0")
    assert len(cells) == 6 + 4
    for cell in cells.itertuples():
        change = wide[cell.period] - wide.loc[:, : cell.cohort - 1].mean(axis=1)
        assert cell.estimate == pytest.approx(change[g == cell.cohort].mean() - change[g > cell.period].mean())
        assert cell.event_time == cell.period - cell.cohort


@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2019-08", periods=14, freq="M"),
        pd.date_range("2019-08-31", periods=14, freq="ME"),
        pd.date_range("2019-01-07", periods=14, freq="7D"),
        [f"{2010 + k // 4}q{k % 4 + 1}" for k in range(14)],
        range(1990, 2018, 2),
    ],
    ids=["months", "ends of months", "weeks", "text", "biennial"],
)
def test_the_date_is_kept_in_any_calendar(labels):
    fit = lw.fit(GVAR, relabelled(labels)[clean()["t"] != 8])
    assert fit.effects("cohort")["cohort"].tolist() == [labels[7], labels[10]]
    pd.testing.assert_frame_equal(fit.effects("event"), lw.fit(GVAR, clean().query("t != 8")).effects("event"))


def test_a_date_between_waves_counts_from_the_next():
    frame = rising([2019]).query("t % 2 == 0")
    assert lw.fit(GVAR, frame).effects("cohort")["cohort"].tolist() == [2020]


def test_an_indicator_cannot_date_an_adoption_within_a_gap():
    fit = lw.fit("y ~ treat | id + t", rising([2020]).query("t != 2020"))
    assert fit.effects("cohort")["cohort"].tolist() == [2021] and "uncertain-adoption" in warning_codes(fit)


@pytest.mark.parametrize(
    ("options", "base"),
    [("anticipation=1, rolling=longdiff", [2018]), ("exclude_pre=2, pre=2", [2016, 2017]), ("pre=2", [2017, 2018])],
)
def test_a_window_that_crosses_a_gap_is_named(options, base):
    frame = rising([2020]).query("t != 2019")
    frame["y"] += (frame["g"] > 0) * np.minimum(frame["t"] - 2018, 0) ** 2
    wide = frame.pivot(index="id", columns="t", values="y")
    change = wide.loc[:, 2020:].mean(axis=1) - wide[base].mean(axis=1)
    fit = lw.fit(f"{GVAR}, {options}", frame)
    assert fit.att == pytest.approx(change[::2].mean() - change[1::2].mean())
    assert said(fit, f"uses {' to '.join(map(str, base))} for cohort 2020")


def kept_and_moved(model, frame=None):
    """Fits without period 8, and with cohort 8 called 9 as well. Only their event times may differ."""
    frame = (clean() if frame is None else frame).query("t != 8")
    return lw.fit(model, frame), lw.fit(model, frame.replace({"g": {8: 9}}))


@pytest.mark.parametrize(
    "model",
    [
        GVAR,
        GVAR + ", rolling=detrend, control=notyet, cluster=region",
        GVAR + ", rolling=seconddiff, pre=4, vce=hc3",
        GVAR + ", rolling=demeanq, Q=2, weights=x",
        GVAR + ", baseline=learned, vce=adaptive",
        GVAR + ", lead_base=window, unbalanced=adjust, vce=adaptive",
        "y ~ 1 + x | id + t, gvar=g, estimator=ipwra",
        "y ~ 1 | id + region^t, gvar=g",
        "y ~ treat | id + t, gvar=g, paths=true",
        "y ~ 1 + varying(I(t * x % 7)) | id + t, gvar=g",
        "I(y**2) ~ 1 | id + t, gvar=g, family=poisson",
        "y ~ dose(x) | id + t, gvar=g",
        "y ~ dose(treat * x * t) | id + t, gvar=g, vce=adaptive",
    ],
)
@pytest.mark.parametrize("holes", [[], [3, 100, 130, 300]], ids=["balanced", "holes"])
def test_a_kept_date_changes_no_cell(model, holes):
    kept, moved = kept_and_moved(model, clean().drop(index=holes))
    assert_same(kept, moved)
    pd.testing.assert_frame_equal(kept.effects("cell")[NUMBERS], moved.effects("cell")[NUMBERS])
    assert codes(kept) - codes(moved) <= {"skipped-adoption", "cohort-reading", "window-across-gap"}


@pytest.mark.parametrize("options", ["", ", cluster=region"])
def test_stand_ins_for_a_large_panel_skip_the_date_too(monkeypatch, options):
    frame = pd.concat([clean().assign(id=clean()["id"] + 30 * k, y=clean()["y"] ** k) for k in (1, 2, 3)])
    expected = kept_and_moved(GVAR + options, frame)[1]
    monkeypatch.setattr(compression, "FEWEST_UNITS", 0)
    assert_same(kept_and_moved(GVAR + options, frame)[0], expected)


CALLS = {
    "weights": lambda fit: fit.baseline_weights()["weight"],
    "cross-section": lambda fit: fit.regression().params,
    "ritest": lambda fit: fit.ritest(49, seed=0).pvalue,
    "wildboot": lambda fit: fit.wildboot(49, seed=0).pvalue,
    "twfe": lambda fit: lw.twfe(fit).params,
    "synthetic": lambda fit: lw.synthetic(fit, reps=10).att,
    "placebo": lambda fit: lw.diagnostics.placebo(fit).table["estimate"],
    "left out": lambda fit: lw.diagnostics.leave_one_out(lw.update(fit, vce="adaptive")).table["std_error"],
}


@pytest.mark.parametrize("call", CALLS)
def test_a_kept_date_changes_nothing_that_ignores_event_time(call):
    np.testing.assert_allclose(*map(CALLS[call], kept_and_moved(GVAR)), rtol=1e-7)


def test_the_reports_of_a_fit_with_an_empty_date():
    fit = kept_and_moved(GVAR)[0]
    assert fit.glance()["n_periods"].item() == 13 and "nan" not in str(fit.summary())
    assert 8 not in fit.transformed()["period"].tolist()
    assert lw.verify(fit).table.query("applies")["holds"].all()
    for kind in ("event", "cell", "trajectories", "gap", "cohort", "adoption", "baseline"):
        assert fit.plot(kind, ax=Figure().subplots()).has_data()
    with pytest.raises(lw.EstimationError, match="no estimate at 0"):
        lw.diagnostics.honest(lw.update(fit, subset="g != 11 | missing(g)"))
