"""`honest`, `power`, `equivalence`, `variance_bound` and `bacon`, from a fit."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import lwdid_formula as lw
from lwdid_formula import diagnostics
from lwdid_formula.diagnostics._honest_math import EventVector, Frontier, relative_interval
from tests.montecarlo import sensitivity as study
from tests.montecarlo.runner import Runner

FORMULA = "y ~ treat | unit + period, gvar=cohort"
WITH_X = FORMULA.replace("treat", "treat + x")
pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")


def panel(cohorts=None, never=40, periods=9, **design):
    data = lw.simulate.staggered(cohorts or {5: 20, 7: 20}, never, periods, seed=3, **design).data
    return data.assign(w=1 + data["unit"] % 4)


@pytest.fixture(scope="module")
def castle():
    return lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())


def ends(result):
    return result.table[["conf_low", "conf_high"]].to_numpy()


def public_event_study(fit, events):
    """From the tables that a user sees."""
    table = fit.effects("event").dropna(subset="std_error")
    times = table["event_time"].to_numpy()
    target = np.isin(times[times > -1 - fit.spec.exclude_pre], events) / len(events)
    return EventVector(table["estimate"].to_numpy(), fit.cov("event").loc[times, times].to_numpy(), target)


def test_honest_on_the_medicaid_data_is_honestdids(reference_file):
    """R's clustered covariance has another small-sample factor, 2% larger, which moves an end by up to 3e-4."""
    theirs = json.loads(reference_file("reference/honest_medicaid.json").read_text())["outside_R"]
    data = pd.read_csv(reference_file("medicaid.csv")).query("year < 2016 and yexp2 != 2015")
    data = data.assign(treat=(data["yexp2"] == 2014) & (data["year"] >= 2014))
    fit = lw.fit("dins ~ treat | stfips + year, vce=cluster", data)
    for kind, key in (("relative", "rm"), ("smooth", "flci")):
        result = diagnostics.honest(fit, kind, [float(bound) for bound in theirs[key]], events=0)
        assert ends(result) == pytest.approx(np.array(list(theirs[key].values())), abs=7e-4)
    assert 1.5 < diagnostics.honest(fit, events=0).breakdown < 2


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "cluster": "cluster", "control": "notyet", "level": 0.9},
        {"estimator": "ipwra"},
        {"exclude_pre": 1},
    ],
    ids=str,
)
def test_honest_keeps_the_fits_options_but_for_its_transformation(options):
    data = panel(cluster_size=2, confounding=0.3, missing=0.05)
    fit = lw.fit(WITH_X, data, **options)
    expected, alpha = public_event_study(lw.update(fit, rolling="longdiff"), [0, 2]), 1 - fit.spec.level
    relative, smooth = (diagnostics.honest(fit, kind, 0.5, [0, 2]) for kind in ("relative", "smooth"))
    assert ends(relative)[0] == pytest.approx(relative_interval(expected, 0.5, alpha))
    assert ends(smooth)[0] == pytest.approx(Frontier(expected, alpha).interval(0.5))
    assert "rolling=longdiff" in relative.notes[0]


@pytest.mark.parametrize(
    "options",
    [
        {"pre": 3},
        {"rolling": "detrend", "degree": 2},
        {"rolling": "demeanq", "Q": 2},
        {"rolling": "seconddiff"},
        {"baseline": "learned"},
        {"lead_base": "window"},
    ],
    ids=str,
)
def test_honest_resets_what_shapes_a_baseline_and_names_it(options):
    plain = diagnostics.honest(lw.fit(FORMULA, panel(), rolling="longdiff"), "smooth", 0.1)
    result = diagnostics.honest(lw.fit(FORMULA, panel(), **options), "smooth", 0.1)
    assert ends(result) == pytest.approx(ends(plain)) and "refitted" not in " ".join(plain.notes)
    assert all(f"{name}={value}" in result.notes[0] for name, value in options.items())


def test_the_default_target_and_bounds(castle):
    result, longdiff = diagnostics.honest(castle), lw.update(castle, rolling="longdiff")
    assert result.estimate == pytest.approx(longdiff.effects("event").query("event_time >= 0")["estimate"].mean())
    assert list(result.table["bound"]) == [0, 0.5, 1, 1.5, 2] and list(result.table) == [
        "bound",
        "conf_low",
        "conf_high",
    ]
    first = diagnostics.honest(castle, "smooth", events=(0, 1))
    assert len(first.table) == 10 and first.breakdown > 0
    assert ends(diagnostics.honest(castle, "smooth", first.breakdown, [1, 0]))[0, 0] == pytest.approx(0, abs=1e-6)


def test_honest_warns_of_few_degrees_of_freedom_only_when_they_are_few(recwarn):
    many, few = lw.fit(FORMULA, panel({5: 200}, 200)), lw.fit(FORMULA, panel({5: 3}, 7))
    recwarn.clear()
    diagnostics.honest(many, "smooth", 0)
    assert not recwarn.list
    with pytest.warns(lw.LwdidWarning, match="only 8 degrees of freedom"):
        result = diagnostics.honest(few, bounds=0)
    assert f"about {2 * stats.t.cdf(1.96, 8) - 1:.0%}" in result.notes[-1]


def test_the_coverage_that_honest_predicts_counts_the_weights_that_smoothness_fits():
    """With 6 leads it fits 5 weights, which leave 8 of the 13 degrees of freedom."""
    fit = lw.fit(FORMULA, panel({8: 3}, 12))
    for kind, left in (("relative", 13), ("smooth", 8)):
        coverage = 2 * stats.t.cdf(stats.norm.isf(0.025) * left / 13, left) - 1
        assert f"about {coverage:.0%}" in diagnostics.honest(fit, kind, bounds=0).notes[-1]


@pytest.mark.parametrize(
    "weights, events",
    [([0, 0, 0, 1, 0], [3]), (np.eye(5)[[1]].T, [1]), ((1, 0, 0), [0]), ([0.5, 0.5], [0, 1]), ([0, 1, 1], [1, 2])],
    ids=str,
)
def test_honest_refuses_a_vector_of_weights_and_says_what_to_write(weights, events):
    fit = lw.fit(FORMULA, panel({5: 20}), rolling="longdiff")
    with pytest.raises(lw.FormulaError, match=re.escape(f"write events={events}.")):
        diagnostics.honest(fit, events=weights)
    effects = fit.effects("event").set_index("event_time")["estimate"]
    assert diagnostics.honest(fit, bounds=0, events=events).estimate == pytest.approx(effects[events].mean())


@pytest.mark.parametrize(
    "check, argument",
    [
        (diagnostics.honest, {"events": [2, 2, 3]}),
        (diagnostics.honest, {"events": {0: 0.9, 1: 0.1}}),
        (diagnostics.honest, {"events": pd.Series({3: 1.0})}),
        (diagnostics.honest, {"bounds": {1: 0.5}}),
        (diagnostics.pre_periods, {"pre": {2: 3}}),
        (diagnostics.clustering, {"candidates": {"w": "unit"}}),
    ],
)
def test_an_argument_whose_labels_or_repeats_would_be_lost_is_refused(check, argument):
    with pytest.raises(lw.FormulaError, match=next(iter(argument))):
        check(lw.fit(FORMULA, panel({5: 20})), **argument)


def test_honest_refuses_with_the_reason():
    data = panel({5: 20})
    with pytest.raises(lw.EstimationError, match="no leads"):
        diagnostics.honest(lw.fit(FORMULA, data.query("period >= 4")))
    for period in (2, 4, 7):
        with pytest.raises(lw.EstimationError, match=f"gap: there is no estimate at {period - 5}"):
            diagnostics.honest(lw.fit(FORMULA, data[data["period"] != period]))
    before_the_gap = diagnostics.honest(lw.fit(FORMULA, data.query("period != 7")), bounds=1, events=(0, 1))
    assert ends(before_the_gap) == pytest.approx(
        ends(diagnostics.honest(lw.fit(FORMULA, data.query("period < 7")), bounds=1))
    )
    with pytest.raises(lw.EstimationError, match="one reference period"):
        diagnostics.honest(lw.fit(FORMULA, panel().query("period != 6")), events=0)
    with pytest.raises(lw.EstimationError, match="singular"):
        diagnostics.honest(lw.fit(FORMULA, panel({8: 1}, 4)), "smooth")


@pytest.mark.parametrize(
    "arguments",
    [
        {"kind": "rm"},
        *({"bounds": b} for b in (-1, [], "1", [np.nan], True)),
        *({"events": e} for e in (-2, 99, [], (3, 1))),
    ],
    ids=str,
)
def test_honests_bad_arguments(castle, arguments):
    with pytest.raises(lw.FormulaError, match=next(iter(arguments))):
        diagnostics.honest(castle, **arguments)


def test_sensitivity_includes_honest_and_keeps_its_warning_as_a_note(recwarn):
    fit = lw.fit(FORMULA, panel({5: 3}, 7, effect=9))
    alone = diagnostics.honest(fit)
    recwarn.clear()
    result = diagnostics.sensitivity(fit)
    assert not recwarn.list and "only 8 degrees of freedom" in result.honest.notes[-1]
    assert result.honest.table.equals(alone.table) and repr(alone) in repr(result)
    assert list(result.table.iloc[-1].dropna()) == ["honest", alone.verdict]
    assert f"less than {alone.breakdown:.3g} times" in result.verdict


def test_sensitivity_runs_the_other_checks_when_honest_refuses():
    result = diagnostics.sensitivity(lw.fit(FORMULA, panel({5: 5}, 7).query("period != 7")))
    assert result.honest is None and "gap" in result.notes[0] and result.table["lowest"].notna().sum() == 3


def test_power_with_one_cohort_is_the_literal_formula():
    fit = lw.fit(FORMULA, panel({6: 10}, 15))
    result, test = diagnostics.power(fit), fit.pretrends()
    critical = stats.t.isf(0.025, 23)
    assert stats.nct.sf(critical, 23, result.mde / fit.se) == pytest.approx(0.8, abs=1e-5)
    # A lead is set against the mean of the later periods, and the ATT compares period 7.5 with period 3.
    moves = np.array(test.leads) / 2
    precision = moves @ np.linalg.solve(fit.cov("event").loc[test.leads, test.leads], moves) * test.df2 / 23
    powers = stats.ncf.sf(stats.f.isf(0.05, 4, 20), 4, 20, result.table["drift"] ** 2 * precision)
    assert powers == pytest.approx([0.5, 0.8])
    assert list(result.table["bias"]) == pytest.approx(list(4.5 * result.table["drift"]))


@pytest.mark.parametrize(
    ("options", "degree"),
    [({"weights": "w", "control": "notyet"}, 1), ({"estimator": "aipw", "rolling": "detrend"}, 2)],
    ids=str,
)
def test_the_bias_is_what_that_drift_does_to_the_estimate(options, degree):
    data = panel(missing=0.1)
    fit = lw.fit(WITH_X, data, **options)
    row = diagnostics.power(fit).table.iloc[0]
    drifting = data.assign(y=data["y"] + row["drift"] * data["cohort"].notna() * data["period"] ** degree)
    assert lw.fit(WITH_X, drifting, **options).att - fit.att == pytest.approx(row["bias"])


def test_power_without_leads_still_gives_the_detectable_effect():
    result = diagnostics.power(lw.fit(FORMULA, panel({2: 10}, periods=3)))
    assert result.mde > 0 and result.table["drift"].isna().all() and "no leads" in result.notes[0]


def test_equivalence_bounds_solve_their_equation(castle):
    result, leads = diagnostics.equivalence(castle), castle.effects("event").query("event_time < -1")
    mean = castle.lincom("event", dict.fromkeys(leads["event_time"], 1 / len(leads)))
    rows, bounds = pd.concat([leads, mean]), np.append(result.table["bound"], result.mean)
    t = stats.t(rows["df"], bounds, rows["std_error"])
    assert t.cdf(rows["estimate"].abs()) - t.cdf(-rows["estimate"].abs()) == pytest.approx(0.05)
    assert result.largest == bounds[:-1].max()
    with pytest.raises(lw.EstimationError, match="no leads"):
        diagnostics.equivalence(lw.fit(FORMULA, panel({2: 10})))


@pytest.mark.parametrize(("rolling", "breakdown"), [("demean", 1.74), ("detrend", 1.20)])
def test_california_may_be_so_much_noisier(reference_file, rolling, breakdown):
    reference_file("smoking_data.csv")
    fit = lw.fit("log(cigsale) ~ treat | state + year", lw.datasets.prop99(), rolling=rolling)
    result = diagnostics.variance_bound(fit)
    assert result.breakdown == pytest.approx(breakdown, abs=0.005) and not result.notes
    assert ends(result)[1] == pytest.approx(fit.conf_int())


def test_one_treated_cluster_is_one_treated_unit_of_cluster_means():
    data = panel({5: 1}, 12, cluster_size=3, effect=3)
    result = diagnostics.variance_bound(lw.fit(FORMULA, data, cluster="cluster", weights="w"))
    sums = data.assign(y=data["y"] * data["w"]).groupby(["cluster", "period"], as_index=False)
    means = sums.agg({"y": "sum", "w": "sum", "treat": "max"}).eval("y = y / w")
    assert ends(result)[1] == pytest.approx(lw.fit("y ~ treat | cluster + period", means).conf_int())
    assert "counts every control cluster alike" in result.notes[0]


def test_variance_bound_refuses_by_name(castle):
    data = panel({5: 1}, 12)
    shared = panel({5: 2}, 13).eval("trio = (unit + 2) // 3")
    for fit, reason in [
        (castle, "has 21"),
        (lw.fit(WITH_X, data), "covariates"),
        (lw.fit(FORMULA, data, baseline="learned"), "baseline=learned"),
        (lw.fit(FORMULA, shared, cluster="trio"), "also holds controls"),
    ]:
        with pytest.raises(lw.EstimationError, match=reason):
            diagnostics.variance_bound(fit)


def test_bacon_on_castle_is_bacondecomps(castle, reference_file):
    theirs = json.loads(reference_file("reference/twfe_decompositions.json").read_text())["bacon_castle"]["outside_R"]
    result = diagnostics.bacon(castle)
    weights = result.table.groupby("comparison")["weight"].sum().rename(lambda name: name.replace(" ", "_"))
    row = result.table.query("treated == 2006 and comparison == 'treated vs never'").iloc[0]
    assert result.twfe == pytest.approx(theirs["twfe"], abs=1e-12)
    assert weights.to_dict() == pytest.approx(theirs["weights"], abs=1e-6)
    assert row[["estimate", "weight"]].to_dict() == pytest.approx(theirs["cohort_2006_vs_never"], abs=1e-6)


def test_bacon_on_medicaid_is_bacondecomps(reference_file):
    theirs = pd.read_csv(reference_file("reference/bacon_medicaid_R.csv")).sort_values(["treated", "untreated"])
    ours = diagnostics.bacon(lw.fit("dins ~ 1 | stfips + year, gvar=yexp2", reference_file("medicaid.csv"))).table
    columns = ours.fillna({"control": 99999}).drop(columns="comparison").to_numpy(float)
    assert columns == pytest.approx(theirs.drop(columns="type").to_numpy(), abs=1e-6)
    assert list(ours["comparison"].str[:5]) == list(theirs["type"].str[:5].str.lower())


@pytest.mark.parametrize("never", [0, 3])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_bacons_weights_are_the_regressions(never, missing):
    data = panel({3: 6, 5: 4, 8: 6}, never, missing=missing)
    fit = lw.fit(FORMULA, data, weights="w")
    result = diagnostics.bacon(fit)
    used = data.set_index(["unit", "period"]).loc[lw.twfe(fit).resids.index].reset_index()
    design = pd.get_dummies(used[["treat", "unit", "period"]], columns=["unit", "period"]).to_numpy(float)
    root = np.sqrt(used["w"].to_numpy(float))
    on_outcomes = np.linalg.pinv(design * root[:, None])[0] * root
    negative = on_outcomes[(used["treat"] == 1) & (on_outcomes < -1e-10)]
    assert result.twfe == pytest.approx(on_outcomes @ used["y"])
    assert result.n_negative == len(negative) > 0 and result.negative_sum == pytest.approx(negative.sum())
    assert result.table["weight"].sum() == pytest.approx(1)
    if missing:
        assert "estimate" not in result.table and "unbalanced" in result.notes[0]
    else:
        assert result.table["weight"] @ result.table["estimate"] == pytest.approx(result.twfe)


def test_bacon_gives_the_weights_alone_when_treatment_ends():
    data = panel()
    data.loc[(data["unit"] <= 3) & (data["period"] >= 8), "treat"] = 0
    fit = lw.fit("y ~ treat | unit + period, paths=true", data)
    result = diagnostics.bacon(fit)
    assert result.twfe == pytest.approx(lw.twfe(fit).params.iloc[0]) and "leave treatment" in result.notes[0]


@pytest.mark.parametrize("missing", [0, 0.03])
def test_every_report_prints_plots_and_pickles(missing, tmp_path):
    data = panel({5: 1}, missing=missing).rename(columns={"y": r"$\cost_$"})
    data = data.assign(period=pd.to_datetime(data["period"].map("20{:02}-01-01".format)))
    fit = lw.fit(r"`$\cost_$` ~ treat | unit + period", data)
    for name in ["bacon"] if missing else ["honest", "power", "equivalence", "variance_bound", "bacon"]:
        result = getattr(diagnostics, name)(fit)
        text, ax = repr(result), pyplot.subplots()[1]
        assert type(result).__name__ in diagnostics.__all__ and repr(pickle.loads(pickle.dumps(result))) == text
        assert max(map(len, text.splitlines())) <= 80 and "nan" not in text.split() and "Verdict" in text
        assert result.plot(ax) is ax and ax.has_data()
        ax.figure.canvas.draw()
        pyplot.close(ax.figure)
        result.export(tmp_path / "report.json")


def test_a_violation_shifts_the_event_study_and_keeps_its_covariance():
    """As the study of coverage assumes."""
    data, options = (
        panel(confounding=0.3, cluster_size=2),
        {"rolling": "longdiff", "cluster": "cluster", "weights": "w"},
    )
    violation = (data["period"] - data["cohort"] + 1).fillna(0) ** 2
    plain, moved = (lw.fit(WITH_X, frame, **options) for frame in (data, data.assign(y=data["y"] + violation)))
    events = plain.effects("event")
    assert np.allclose(moved.effects("event")["estimate"] - events["estimate"], (events["event_time"] + 1) ** 2)
    assert np.allclose(moved.cov("event"), plain.cov("event"))


def test_the_honest_intervals_cover_at_the_bound_and_not_always():
    """A small version of the study: 94% less three standard errors."""
    rates = Runner(40)(study.covered, "200 v 200, 4 leads").mean()
    assert rates.min() >= 0.94 - 3 * np.sqrt(0.05 * 0.95 / 80) and rates.mean() < 1


def test_the_tests_reject_as_often_as_power_says():
    rates = study.rates_at_the_reported_sizes(Runner(60), "1 v 38, 18 leads", pilots=15)
    assert list(rates) == pytest.approx([0.5, 0.8, 0.5, 0.8], abs=3 * np.sqrt(0.25 / 60))
