"""Each figure shows the numbers of the table, the equation or the published figure behind it."""

import io
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

import lwdid_formula as lw
from tests.panels import N_PERIODS, TREAT, clean, relabelled

ADJUSTED = "y ~ treat + x | id + t"


@pytest.fixture(scope="module")
def prop99(reference_file):
    reference_file("smoking_data.csv")
    return lw.fit("log(cigsale) ~ treat | state + year, rolling=detrend", lw.datasets.prop99())


@pytest.fixture(scope="module")
def castle():
    return lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())


def weighted():
    return clean().eval("w = 1 + id % 4")


def with_exits():
    frame = clean()
    return frame.assign(treat=frame.treat.mask((frame.id % 2 == 0) & (frame.t - frame.g).between(1, 2), 0))


def curves(ax):
    """The labelled lines, each a series by its x."""
    lines = [line for line in ax.lines if not line.get_label().startswith(("_", "First treated"))]
    return [pd.Series(line.get_ydata(), line.get_xdata()) for line in lines]


def bars(container, axis=1):
    """The positions, estimates and interval ends of a set of error bars."""
    points, ends = container.lines[0].get_xydata(), np.array(container.lines[2][0].get_segments())
    return points[:, 1 - axis], np.column_stack([points[:, axis], ends[:, :, axis]])


def figures(table):
    return table.dropna(subset="std_error")[["estimate", "conf_low", "conf_high"]].to_numpy()


def legend_text(ax):
    box = ax.get_legend()
    return " ".join(" ".join(text.get_text() for text in (box.get_title(), *box.get_texts())).split())


def tick_text(labels):
    return [label.get_text() for label in labels]


@pytest.mark.parametrize("window", [None, (-3, 2)])
def test_event_study_shows_both_intervals_and_the_anchor(castle, window):
    ax, table = castle.plot(window=window), castle.effects("event", window=window)
    x, shown = bars(ax.containers[0])
    assert x.tolist() == table.dropna(subset="std_error").event_time.tolist()
    np.testing.assert_allclose(shown, figures(table))
    band = [segment[:, 1] for segment in ax.collections[0].get_segments() if len(segment)]
    np.testing.assert_allclose(band, figures(castle.effects("event", window=window, uniform=True))[:, 1:])
    (anchors,) = (line for line in ax.lines if line.get_markerfacecolor() == "white")
    assert anchors.get_xydata().tolist() == [[-1, 0]]
    assert "F(8, 51.6) = 1.50, p = 0.181" in legend_text(ax)


@pytest.mark.parametrize("window", [None, (-3, 1)])
def test_the_cell_plot_has_an_event_study_for_each_cohort(castle, window):
    low, high = window or (-9, 5)
    cells = castle.effects("cell").query(f"{low} <= event_time <= {high}").dropna(subset="std_error")
    panels = castle.plot("cell", window=window).axes
    shared = castle.plot("cell", window=window, ax=plt.subplots()[1])
    assert [ax.get_title() for ax in panels[:2]] == ["Cohort 2005 (1 unit)", "Cohort 2006 (13 units)"]
    for ax, overlaid, (_, rows) in zip(panels, shared.containers, cells.groupby("cohort"), strict=True):
        assert bars(ax.containers[0])[0].tolist() == rows.event_time.tolist()
        np.testing.assert_allclose(bars(ax.containers[0])[1], figures(rows))
        np.testing.assert_allclose(bars(overlaid)[1], figures(rows))
    one = castle.plot("cell", window=window, cohort=2007)
    np.testing.assert_allclose(bars(one.containers[0])[1], figures(cells.query("cohort == 2007")))


def test_only_binned_ends_are_marked(castle):
    assert tick_text(castle.plot(window=(-2, 1)).get_xticklabels()) == ["≤−2", "−1", "0", "≥1"]
    assert tick_text(castle.plot(window=(-2, 50)).get_xticklabels())[-1] == "5"


def test_event_study_says_why_there_is_no_pretrend_test():
    fit = lw.fit("y ~ treat | id + t", clean().query("t >= 7 and g != 11"))
    assert "No pre-trend test. There are no leads" in legend_text(fit.plot())


def test_overlaid_fits_are_told_apart(castle):
    detrended = lw.update(castle, rolling="detrend")
    ax = castle.plot(others=[detrended])
    assert [container.get_label() for container in ax.containers] == ["rolling=demean", "rolling=detrend"]
    np.testing.assert_allclose(bars(ax.containers[1])[1], figures(detrended.effects("event")))
    assert len({container.lines[0].get_marker() for container in ax.containers}) == 2
    assert not set(bars(ax.containers[0])[0]) & set(bars(ax.containers[1])[0])
    assert "rolling=detrend: Pre-trends, all leads zero (-9 to -3): F(7, 50.2) = 1.74" in legend_text(ax)
    assert "Mine Theirs" in legend_text(castle.plot(label="Mine", others={"Theirs": detrended}))
    assert "Fit 1 Fit 2" in legend_text(castle.plot(others=castle))


def test_gap_is_figure_3_3(prop99):
    (gap,) = curves(prop99.plot("gap"))
    assert (gap.loc[:1988].min(), gap.loc[:1988].max()) == pytest.approx((-0.014, 0.035), abs=6e-4)
    assert gap.loc[[1989, 1995, 2000]].tolist() == pytest.approx([-0.043, -0.282, -0.403], abs=1e-3)  # Table 3.3


@pytest.mark.parametrize(
    ("options", "window"),
    [
        ({"rolling": "demean"}, range(7)),
        ({"rolling": "detrend"}, range(7)),
        ({"rolling": "detrend", "degree": 2}, range(7)),
        ({"rolling": "detrend", "pre": 4, "exclude_pre": 1}, range(2, 6)),
        ({"rolling": "detrendq", "season": "s", "Q": 2}, range(7)),
    ],
)
def test_trajectories_are_equations_3_27_and_3_28(options, window):
    frame = weighted().query("g != 11").eval("s = t % 2 + 1")
    y, units = frame.pivot(index="t", columns="id", values="y").to_numpy(), frame.groupby("id").first()
    t = np.arange(N_PERIODS)
    basis = np.vander(t, 1 + options.get("degree", options["rolling"] != "demean"))
    basis = np.column_stack([basis, t % 2]) if "season" in options else basis
    residuals = y - basis @ np.linalg.lstsq(basis[window], y[window], rcond=None)[0]
    shown = curves(lw.fit("y ~ treat | id + t, weights=w", frame, **options).plot("trajectories"))
    for curve, side in zip(shown, (units.g == 8, units.g != 8), strict=True):
        np.testing.assert_allclose(curve, np.average(residuals, axis=1, weights=units.w * side), atol=1e-9)
        assert curve.index.tolist() == list(range(1, N_PERIODS + 1))


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (weighted(), {"weights": "w", "rolling": "detrend"}),
        (weighted(), {"weights": "w", "estimator": "ipwra", "control": "notyet"}),
        (clean(), {"estimator": "psm", "caliper": 0.02}),
        (clean(), {"estimator": "dml", "folds": 2}),
        (clean(), {"rolling": "seconddiff", "exclude_pre": 1}),
        (clean().sample(frac=0.9, random_state=1), {"gvar": "g", "unbalanced": "adjust"}),
        (clean().dropna(), {"control": "notyet"}),
        (clean().query("t != 12"), {"rolling": "longdiff"}),
        (with_exits(), {"paths": True}),
    ],
)
def test_gap_after_treatment_is_the_effects_table(frame, options):
    fit = lw.fit(ADJUSTED, frame, **options)
    (gap,), (treated, control) = curves(fit.plot("gap")), curves(fit.plot("trajectories"))
    events = fit.effects("event").query("event_time >= 0")
    np.testing.assert_allclose(gap.loc[events.event_time], events.estimate)
    np.testing.assert_allclose(treated - control, gap, atol=1e-12)
    cells = fit.effects("cell").query("cohort == 8 and event_time >= 0")
    cells = cells.query("state == 'treated'") if "state" in cells else cells
    np.testing.assert_allclose(curves(fit.plot("gap", cohort=8))[0].loc[cells.period], cells.estimate)


def test_trajectories_average_only_the_outcomes_that_were_observed():
    frame = clean().query("g != 11").query("not (id in (0, 1, 12, 13, 14) and t in (2, 5, 10))")
    y = frame.pivot(index="t", columns="id", values="y")
    demeaned = y - y.loc[:7].mean()
    treated, control = curves(lw.fit("y ~ treat | id + t", frame).plot("trajectories"))
    np.testing.assert_allclose(treated, demeaned.loc[:, :5].mean(axis=1))
    np.testing.assert_allclose(control, demeaned.loc[:, 12:].mean(axis=1))


def test_units_average_to_their_cohort():
    frame = weighted()
    fit = lw.fit(ADJUSTED, frame, weights="w", control="notyet")
    gaps = [curves(fit.plot("gap", unit=unit))[0] for unit in range(6, 12)]
    average = np.average(gaps, axis=0, weights=frame.groupby("id").w.first()[6:12])
    np.testing.assert_allclose(average, curves(fit.plot("gap", cohort="11"))[0], atol=1e-10)
    alone = lw.fit(ADJUSTED, frame.query("id == 6 or id >= 12"), weights="w")
    np.testing.assert_allclose(gaps[0].loc[11:], alone.effects("period").estimate)


def test_cohort_plot_shows_the_cohorts_and_the_headline(castle):
    ax = castle.plot("cohort")
    for container, by in zip(ax.containers, ("cohort", "overall"), strict=True):
        np.testing.assert_allclose(bars(container, axis=0)[1], figures(castle.effects(by)))
    labels = tick_text(ax.get_yticklabels())
    assert labels[:2] + labels[-1:] == ["2005 (1 unit)", "2006 (13 units)", "Overall (21 units)"]


def test_path_plot_shows_the_three_paths():
    fit = lw.fit("y ~ treat | id + t, paths=true", with_exits())
    states = fit.effects("path").groupby("state")
    for container, state in zip(fit.plot("path").containers, ("treated", "exit", "reentry"), strict=True):
        np.testing.assert_allclose(bars(container)[1], figures(states.get_group(state)))


def test_adoption_shows_every_row_and_every_hole():
    frame = with_exits().query("t != 3").drop([0, 200])
    grid = lw.fit("y ~ treat | id + t, paths=true", frame).plot("adoption").collections[0].get_array()
    assert grid.shape == (30, N_PERIODS)
    assert np.bincount(grid.ravel()).tolist() == [frame.treat.sum(), (frame.treat == 0).sum(), 30 + 2]


def test_adoption_copes_with_many_units():
    sim = lw.simulate.staggered({3: 20_001, 4: 1}, never=10_000, periods=5, seed=1)
    ax = lw.fit(sim.formula, sim.data).plot("adoption")
    grid, edges = ax.collections[0].get_array(), ax.collections[0].get_coordinates()[:, 0, 1]
    assert len(grid) < 2000
    assert -np.diff(edges) @ (grid == 0).sum(axis=1) == sim.data.treat.sum()
    assert sorted(tick_text(ax.get_yticklabels())) == ["3 (20,001)", "4 (1)", "Never (10,000)"]


def test_randomization_distribution(prop99):
    ax = prop99.ritest().plot()
    assert sum(bar.get_height() for bar in ax.patches) == 39
    assert ax.lines[0].get_xdata()[0] == pytest.approx(-0.2269887, abs=1e-6)
    assert "p = 0.051" in legend_text(ax)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_are_their_own_coordinates(zone):
    dates = pd.date_range("2010-01-01", periods=N_PERIODS, freq="MS")
    fit = lw.fit(TREAT, relabelled(dates.tz_localize(zone)))
    assert curves(fit.plot("gap", cohort="2010-08-01"))[0].index.tolist() == date2num(dates).tolist()
    assert fit.plot().get_xlabel() == "Months since treatment began"
    fit.plot("adoption").figure.canvas.draw()


@pytest.mark.parametrize(
    "labels",
    [pd.period_range("2010Q1", periods=N_PERIODS, freq="Q"), [*range(201001, 201013), 201101, 201102]],
)
def test_other_periods_are_evenly_spaced_under_their_own_names(labels):
    ax = lw.fit(TREAT, relabelled(labels)).plot("gap", cohort=labels[7])
    assert curves(ax)[0].index.tolist() == list(range(N_PERIODS))
    assert tick_text(ax.get_xticklabels()) == [str(label) for label in labels[::2]]


def test_users_text_stays_text():
    bad = r"_$\nonsense$"  # as mathematics this could not be drawn
    frame = clean().query("id % 2 == 0").assign(id=lambda rows: bad + rows.id.astype(str))
    fit = lw.fit(f"`y{bad}` ~ treat | id + `t{bad}`", frame.rename(columns={"y": f"y{bad}", "t": f"t{bad}"}))
    event, unit = fit.plot(label=bad, others={f"{bad}2": fit}), fit.plot("gap", unit=f"{bad}0")
    for ax in (event, unit, fit.plot("cohort"), fit.plot("adoption")):
        ax.figure.savefig(io.BytesIO(), dpi=30)
    assert event.get_ylabel() == r"Effect on y_\$\nonsense\$"
    assert r"_\$\nonsense\$0 minus controls" in legend_text(unit)


@pytest.mark.parametrize("kind", ["event", "trajectories", "adoption"])
def test_given_axes_are_used_and_the_legend_hides_nothing(castle, kind):
    figure, (ax, other) = plt.subplots(1, 2, figsize=(9, 3.5))
    assert castle.plot(kind, ax=ax) is ax
    assert plt.get_fignums() == [figure.number] and not other.has_data()
    box = ax.get_legend().get_window_extent()
    assert box.y0 > ax.transData.transform((0, ax.dataLim.y1))[1] and box.x1 < ax.bbox.x1


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("evnt", {}, "Did you mean 'event'"),
        ("event", {"unit": 1}, "goes with kind='trajectories' or 'gap'"),
        ("gap", {"window": (-2, 2)}, "goes with kind='event'"),
        ("cohort", {"cohort": 2006}, "does not apply"),
        ("adoption", {"label": "a"}, "does not apply"),
        ("path", {}, "paths=true"),
        ("event", {"window": 3}, "two event times"),
        ("event", {"others": ["fit"]}, "results of lw.fit"),
        ("event", {"ax": "left"}, "one matplotlib Axes"),
        ("gap", {"unit": 4}, "must be a treated unit"),
        ("gap", {"unit": [1, 2]}, "must be a treated unit"),
        ("gap", {"cohort": 2001}, "2005, 2006"),
        ("gap", {"unit": 1, "cohort": 2006}, "not both"),
    ],
)
def test_what_cannot_apply_is_refused_before_a_figure_opens(castle, kind, options, message):
    with pytest.raises(lw.FormulaError, match=message):
        castle.plot(kind, **options)
    assert not plt.get_fignums()


def test_what_would_mislead_is_refused(castle):
    with pytest.raises(lw.FormulaError, match="confidence level"):
        castle.plot(others=[lw.update(castle, level=0.9)])
    with pytest.raises(lw.EstimationError, match="estimator='ra'"):
        lw.fit(ADJUSTED, clean(), estimator="ipw").plot("gap", unit=0)


def test_nothing_for_plots_or_tables_is_imported_until_needed():
    code = "import sys, lwdid_formula.report.plots, lwdid_formula.postestimation.regression_table; "
    code += "import lwdid_formula as lw; lw.diagnostics, lw.compare; "
    code += "assert not {'matplotlib', 'maketables'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def long_tails():
    """Most event times rest on two units, one treated very early and one very late."""
    frame = pd.DataFrame([(i, t) for i in range(200) for t in range(60)], columns=["id", "t"])
    frame["g"] = frame.id.map({0: 3, 1: 56} | dict.fromkeys(range(2, 100), 30))
    frame["y"] = np.random.default_rng(0).normal(size=len(frame))
    return frame[(frame.g != 30) | frame.t.between(20, 40)]


def test_the_default_event_study_leaves_out_its_noisy_ends_and_says_so():
    fit = lw.fit("y ~ 1 | id + t, gvar=g", long_tails())
    ax = fit.plot()
    shown = fit.effects("event", window=(-10, 10), ends="drop")
    assert bars(ax.containers[0])[1] == pytest.approx(figures(shown))
    assert "event times -56 to -11 and 11 to 56. window= shows them" in " ".join(legend_text(ax).split())
    whole = fit.plot(window=(-56, 56))
    assert bars(whole.containers[0])[1] == pytest.approx(figures(fit.effects("event")))
    assert "Left out" not in legend_text(whole)


def test_bands_that_would_flatten_a_long_study_are_cut_short():
    frame = long_tails().query("id >= 98 and 20 <= t <= 40")  # two treated units, so about one degree of freedom
    ax = lw.fit("y ~ 1 | id + t, gvar=g, cluster=id, vce=cr2", frame).plot()
    estimates = bars(ax.containers[0])[1]
    assert ax.get_ylim()[0] < estimates.min() and estimates.max() < ax.get_ylim()[1]
    assert "cut short" in legend_text(ax)


def test_plots_count_the_units_that_the_summary_counts():
    frame = clean().query("not (id in (0, 29) and t >= 8)")  # these two enter only the leads
    fit = lw.fit("y ~ 1 | id + t, gvar=g", frame)
    assert (fit.n_treated, fit.n_control) == (11, 17)
    adoption = fit.plot("adoption")
    assert {label.get_text() for label in adoption.get_yticklabels()} == {"8 (5)", "11 (6)", "Never (17)"}
    assert "Left out: 2 units" in legend_text(adoption)
    assert [ax.get_title() for ax in fit.plot("cell").axes] == ["Cohort 8 (5 units)", "Cohort 11 (6 units)"]
    sizes = [label.get_text() for label in fit.plot("cohort").get_yticklabels()]
    assert sizes == ["8 (5 units)", "11 (6 units)", "Overall (11 units)"]
