"""Every call reads a period alike, prints a label alike, and agrees on who is never treated and who is a control."""

import re

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.notes import codes, warned, warning_codes
from tests.panels import GVAR, TREAT, assert_same, clean, relabelled

QUARTERS = pd.period_range("2000Q3", periods=14, freq="Q")  # the 8th is 2002q2, when the first cohort is treated
TIMES = {
    "Periods": QUARTERS,
    "last days": QUARTERS.to_timestamp(how="end").normalize(),
    "text": QUARTERS.strftime("Q%q %Y"),
    "digits": QUARTERS.year * 10 + QUARTERS.quarter,
}
SPELLINGS = ["2002q2", "2002-Q2", 20022, pd.Period("2002Q2"), pd.Timestamp("2002-06-30"), "30jun2002"]
MODEL = "y ~ 1 | id + t, gvar=g"


def drawn(ax):
    import matplotlib.pyplot as plt

    ax = np.ravel(ax)[0]
    plt.close(ax.figure)
    return np.concatenate([np.ravel(line.get_ydata()) for line in ax.lines])


CALLS = {
    "average(periods=)": lambda fit, label: fit.average(periods=label).estimate,
    "average(cohorts=)": lambda fit, label: fit.average(cohorts=[label]).estimate,
    "a range": lambda fit, label: fit.average(periods=(None, label)).estimate,
    "lincom": lambda fit, label: fit.lincom("cohort", {label: 1}).estimate,
    "cross_section": lambda fit, label: fit.cross_section(cohort=label, period=label).y,
    "regression": lambda fit, label: fit.regression(cohort=label, period=label).params.iloc[1],
    "at()": lambda fit, label: lw.update(fit, weights=f"at(w, '{label}')").att,
    "plot": lambda fit, label: drawn(fit.plot("trajectories", cohort=label)),
    "synthetic": lambda fit, label: drawn(lw.synthetic(fit, vce="none").plot("trajectories", cohort=label)),
}


@pytest.mark.parametrize("call", CALLS)
def test_every_call_takes_every_spelling_of_a_period(call):
    weights = clean().x + clean().id * clean().t
    expected = CALLS[call](lw.fit(MODEL, clean().assign(w=weights)), 8)
    for number, labels in enumerate(TIMES.values()):
        fit = lw.fit(MODEL, relabelled(labels).assign(w=weights))
        # A figure is slow to draw, so each kind of time draws one spelling.
        for label in SPELLINGS[number : number + 1] if call in ("plot", "synthetic") else SPELLINGS:
            assert np.ravel(CALLS[call](fit, label)) == pytest.approx(np.ravel(expected), nan_ok=True), label


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("periods", [2003, "2003", ["2003h1", "2003h2"], ("2003-01", "2003-12"), (2003, None)])
def test_a_year_stands_for_all_its_periods(time, periods):
    cells = lw.fit(MODEL, clean()).effects("cell").query("period >= 11")
    mean = lw.fit(MODEL, relabelled(TIMES[time])).average(periods=periods)
    assert mean.estimate.item() == pytest.approx(cells.estimate.mean())


def test_a_year_is_not_one_of_its_quarters():
    with pytest.raises(lw.FormulaError, match="2002 names several"):
        lw.fit(MODEL, relabelled(QUARTERS)).cross_section(cohort="2002q2", period=2002)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.average(events=[0, 0, 1, 0]),
        lambda fit: fit.average(events={0: 0.9, 1: 0.1}),
        lambda fit: fit.average(events=pd.Series({3: 1, 2: 0})),
        lambda fit: fit.average(periods=[2003, "2003q1"]),
        lambda fit: fit.average(cohorts=["2002q2", 20022]),
        lambda fit: fit.pretrends({-2: 1, -3: 0}),
        lambda fit: fit.pretrends([-2, -2]),
    ],
)
def test_repeats_and_weights_are_not_taken_for_a_list_of_labels(call):
    with pytest.raises(lw.FormulaError, match="more than once|only one side"):
        call(lw.fit(MODEL, relabelled(QUARTERS)))


def test_honestdids_vector_of_weights_is_told_the_event_times_that_it_means():
    fit = lw.fit(MODEL, relabelled(QUARTERS), rolling="longdiff")
    with pytest.raises(lw.FormulaError, match=r"l_vec.*write events=\[3\]"):
        lw.diagnostics.honest(fit, events=[0, 0, 0, 1, 0])
    report = lw.diagnostics.honest(fit, bounds=[0], events=[3])
    assert report.estimate == pytest.approx(fit.effects("event").set_index("event_time")["estimate"][3])


def test_a_column_of_a_table_is_a_list_of_labels():
    fit = lw.fit(MODEL, clean())
    rows = fit.effects("event").query("1 <= event_time <= 2")
    assert fit.average(events=rows.event_time, equal=True).estimate.item() == pytest.approx(rows.estimate.mean())


def test_a_pair_of_leads_is_not_silently_a_range():
    fit = lw.fit(MODEL, clean())
    with pytest.warns(lw.LwdidWarning) as raised:
        assert fit.pretrends((-4, -2)).leads == (-4, -2)
    assert fit.pretrends(eval(re.search(r"range\(.*?\)", str(raised[0].message))[0])).leads == (-4, -3, -2)
    with warned() as found:
        fit.pretrends([-4, -2])
    assert "pair-of-leads" not in found


def test_whole_numbers_print_without_a_decimal_zero():
    frame = clean().astype({"id": float, "t": float}).assign(id=lambda f: f.id + 60)
    frame = frame.assign(y=frame.y.mask((frame.t == 3) | (frame.id == 62)), g=frame.g.mask(frame.id == 63, 1))
    fit = lw.fit(GVAR, frame)
    with pytest.raises(lw.DataError) as repeated:
        lw.fit(GVAR, pd.concat([frame, frame.head(1)]))
    with pytest.raises(lw.DataError) as contradicted:
        lw.fit(TREAT, frame, gvar="g")
    shown = [*fit.notes, str(repeated.value), str(contradicted.value), str(lw.diagnostics.leave_one_out(fit))]
    assert "(62)" in shown[1] and "60 in 1" in shown[-3] and "63 has cohort 1 " in shown[-2]
    assert not re.findall(r"\b[6-8]\d\.0\b", "\n".join(shown))


@pytest.mark.parametrize("code", [0, 999, 9999, 99999])
@pytest.mark.parametrize("model", [GVAR, TREAT.replace("treat", "I(t >= g)", 1)])
def test_the_codes_for_never_treated_are_the_same_in_gvar_and_in_a_comparison(code, model):
    frame = relabelled(np.arange(14) + 7_000_000)
    assert_same(lw.fit(model, frame.fillna({"g": code})), lw.fit(GVAR, clean()))


@pytest.mark.parametrize("marker", ["None", ":", "..", "NA", ".a"])
def test_a_frame_has_the_missing_markers_of_a_file(marker):
    frame = clean()
    marked = frame.assign(y=frame.y.astype(object).mask(frame.index == 5, marker), g=frame.g.astype(object))
    assert_same(lw.fit(GVAR, marked.fillna({"g": marker})), lw.fit(GVAR, frame.drop(5)))


@pytest.mark.parametrize("cohorts", [[4], [4, 6], [1, 4]])
@pytest.mark.parametrize(("n_never", "n_lost"), [(0, 0), (1, 0), (2, 0), (2, 1), (3, 1)])
@pytest.mark.parametrize("covariates", ["x", "last(v)"])
def test_a_fit_comes_back_from_its_own_spec(cohorts, n_never, n_lost, covariates):
    """Six units adopt just after the panel ends, and some never-treated units lack a covariate."""
    g = np.r_[np.repeat(cohorts, 6), [9] * 6, [0] * n_never]
    unit, t = np.divmod(np.arange(8 * len(g)), 8)
    y, v = np.random.default_rng(0).normal(size=(2, len(t)))
    frame = pd.DataFrame({"id": unit, "t": t + 1, "g": g[unit], "y": y, "x": np.sin(unit), "v": v})
    frame.loc[(frame.id == 6) & (frame.t < 4), "v"] = np.nan
    frame.loc[frame.id >= len(g) - n_lost, ["x", "v"]] = np.nan
    fit = lw.fit(f"y ~ 1 + {covariates} | id + t, gvar=g, exclude_pre=1", frame)
    enough = 2 if cohorts == [4, 6] else 1
    assert fit.spec.control == ("never" if n_never - n_lost >= enough else "notyet")
    again = lw.fit(fit.spec, frame)
    assert (again.att, again.nobs) == (fit.att, fit.nobs)
    assert ("anticipating-controls" in codes(fit)) == (fit.spec.control == "notyet")


@pytest.mark.parametrize("name", ["OECD", "EU28", "EU27_2020", "EA19", "OECD - Total", "WLD", "High income", "USA"])
def test_a_sum_of_countries_or_states_among_the_units(name):
    names = np.array([*(f"Europa {k}" for k in range(28)), "Texas", name])
    frame = clean().assign(id=lambda f: names[f.id])
    condition = re.search(r"if !inlist\(.*?\)", " ".join(lw.fit(TREAT, frame).notes))[0]
    without = lw.fit(TREAT.replace(",", f" {condition},"), frame)
    assert_same(without, lw.fit(TREAT, clean().query("id < 29")))
    assert "total-as-unit" not in warning_codes(without)
