"""Custom averages, linear combinations, trimmed and balanced event studies, and the transformed outcomes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lwdid_formula as lw
from lwdid_formula import methods
from tests.designs import PLAIN, WITH_X, panel
from tests.panels import GVAR, relabelled


@pytest.fixture(scope="module")
def data():
    data = panel({4: 6, 6: 9, 7: 5}, 16, 8)
    return data.assign(state=data["unit"] // 2, lat=data["unit"] % 7 * 1.0, lon=data["unit"] // 7 * 1.0)


@pytest.fixture(scope="module")
def fit(data):
    return lw.fit(PLAIN, data)


def only(table):
    assert len(table) == 1
    return table.iloc[0]


def assert_agrees(row, fit, by, weights, **shape):
    """With the estimates, the covariance and the test of the table's own rows."""
    test = fit.test(by, weights, **shape)
    variance = weights @ fit.cov(by, **shape).to_numpy() @ weights
    expected = (weights @ fit.effects(by, **shape)["estimate"], variance, test.pvalue, test.df2)
    assert (row["estimate"], row["std_error"] ** 2, row["p_value"], row["df"]) == pytest.approx(expected, rel=1e-9)


def under(vce, data, **options):
    record = methods.VARIANCES[vce]
    if record.spatial:
        options |= {"coords": ("lat", "lon"), "cutoff": 120}
    if record.takes_cluster:
        options["cluster"] = "state"
    return lw.fit(PLAIN, data, vce=vce, **options)


@pytest.mark.parametrize("vce", methods.VARIANCES)
@pytest.mark.parametrize("options", [{}, {"weights": "w", "control": "notyet"}], ids=["plain", "weighted"])
def test_averages_and_combinations_agree_with_the_covariance_and_the_test(data, vce, options):
    fit = under(vce, data, **options)
    cells, events = fit.effects("cell"), fit.effects("event")
    units = data.groupby("unit").first()
    size = (units["w"] if options else units["w"] ** 0).groupby(units["cohort"]).sum()
    by_size = (cells["event_time"].between(0, 2) * cells["cohort"].map(size)).to_numpy()
    assert_agrees(only(fit.average(events=(0, 2))), fit, "cell", by_size / by_size.sum())
    alike = events["event_time"].between(0, 2).to_numpy() / 3
    assert_agrees(only(fit.average(events=(0, 2), equal=True)), fit, "event", alike)
    assert_agrees(only(fit.lincom("cohort", {4: 1, 7: -1})), fit, "cohort", np.array([1, 0, -1]))
    shape = {"window": (-2, 1), "balanced": 2}
    weights = np.array([-1, 5, 0.5, 0.5])
    assert_agrees(only(fit.lincom("event", weights, **shape)), fit, "event", weights, **shape)


@pytest.mark.parametrize(
    "options",
    [
        {"vce": "adaptive"},
        {"vce": "adaptive", "estimator": "ipwra"},
        {"vce": "adaptive", "estimand": "population"},
        {"vce": "adaptive", "rolling": "detrend", "unbalanced": "adjust"},
        {"vce": "hc1", "estimator": "match", "bias_adjust": True},
        {"vce": "ols", "unbalanced": "adjust"},
    ],
    ids=str,
)
def test_they_agree_with_a_single_unit_cohort_covariates_and_gaps(options):
    fit = lw.fit(PLAIN.replace("treat", "treat + x"), panel({4: 9, 6: 1}, 24, 8, missing=0.05), **options)
    events = fit.effects("event")["event_time"]
    assert_agrees(only(fit.average(events=(0, 2), equal=True)), fit, "event", events.between(0, 2).to_numpy() / 3)
    assert_agrees(only(fit.average(events=1)), fit, "event", (events == 1).to_numpy(float))
    assert_agrees(only(fit.average()), fit, "simple", np.ones(1))
    assert_agrees(only(fit.lincom("cohort", {4: 1, 6: -1})), fit, "cohort", np.array([1, -1]))


def test_averages_give_the_built_in_tables(fit):
    def same(row, table, **key):
        for name, label in key.items():
            table = table[table[name] == label].drop(columns=name).reset_index(drop=True)
        pd.testing.assert_frame_equal(row, table)

    same(fit.average(), fit.effects("simple"))
    same(fit.average(events=-2), fit.effects("event"), event_time=-2)
    same(fit.average(periods=[7]), fit.effects("period"), period=7)
    same(fit.average(cohorts="6"), fit.effects("cohort"), cohort=6)
    same(fit.lincom("overall", [1]), fit.effects())


def test_equal_weights_go_to_event_times_else_periods_else_cohorts(fit):
    def estimate(**choice):
        return only(fit.average(equal=True, **choice))["estimate"]

    cells = fit.effects("cell").query("event_time >= 0 and cohort != 6")
    cells = cells.assign(total=cells["estimate"] * cells["n_treated"])

    def mean_over(key):
        sums = cells.groupby(key).sum()
        return (sums["total"] / sums["n_treated"]).mean()

    assert estimate(cohorts=[4, 7]) == pytest.approx(mean_over("cohort"))
    assert estimate(cohorts=[4, 7], periods=(None, 8)) == pytest.approx(mean_over("period"))
    assert estimate(cohorts=[4, 7], periods=(4, 8), events=(0, None)) == pytest.approx(mean_over("event_time"))
    assert estimate() == pytest.approx(fit.effects("event").query("event_time >= 0")["estimate"].mean())


def test_a_pair_is_a_range_and_a_list_is_a_set_and_anchors_do_not_count(fit):
    event = fit.effects("event").set_index("event_time")["estimate"]
    for events, times in [((0, 3), [0, 1, 2, 3]), ([0, 3], [0, 3]), (range(2), [0, 1]), ((-3, -1), [-3, -2])]:
        assert only(fit.average(events=events, equal=True))["estimate"] == pytest.approx(event[times].mean())


def test_a_range_beyond_the_data_says_what_it_covers(fit):
    with pytest.warns(lw.LwdidWarning, match="covers 0 to 4"):
        pd.testing.assert_frame_equal(fit.average(events=(0, 10)), fit.average())


@pytest.mark.parametrize(
    "labels", [pd.period_range("2001Q1", periods=14, freq="Q"), pd.date_range("2001-01-01", periods=14, freq="MS")]
)
def test_periods_are_named_as_in_the_data_or_as_printed(labels):
    fit, numbered = lw.fit(GVAR, relabelled(labels)), lw.fit(GVAR, relabelled(range(1, 15)))
    for name in (lambda t: labels[t - 1], lambda t: str(labels[t - 1])[:10]):
        pd.testing.assert_frame_equal(fit.average(periods=(name(9), name(12))), numbered.average(periods=(9, 12)))
        pd.testing.assert_frame_equal(fit.lincom("cell", {(name(8), name(9)): 2}), numbered.lincom("cell", {(8, 9): 2}))


def test_a_series_of_weights_is_read_by_row_number_or_by_label_but_never_guessed_at(fit):
    events, expected = fit.effects("event"), fit.average(events=(0, 2), equal=True)
    weights = events["event_time"].between(0, 2) / 3
    pd.testing.assert_frame_equal(fit.lincom("event", weights), expected)
    pd.testing.assert_frame_equal(fit.lincom("event", weights.set_axis(events["event_time"])[::-1]), expected)
    with pytest.raises(lw.FormulaError, match="row numbers or labels"):
        fit.lincom("event", weights[weights > 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effects("simple", window=(0, 2)), r"fit\.average\(events=\(0, 2\)\)"),
        (lambda fit: fit.effects("event", window=(0, 2)), r"ends='drop'.*fit\.average\(events=\(0, 2\)\)"),
        (lambda fit: fit.effects("event", ends="drop"), "needs a window"),
        (lambda fit: fit.effects("event", window=(7, 9), ends="drop"), "from -6 to 4"),
        (lambda fit: fit.effects("event", balanced=5), "here is 4"),
        (lambda fit: fit.effects("event", balanced=True), "whole number"),
        (lambda fit: fit.effects("cohort", balanced=1), "by='event' only"),
        (lambda fit: fit.average(events=[0, 9]), "names 9"),
        (lambda fit: fit.average(events=(3, 1)), "holds no event time"),
        (lambda fit: fit.average(events=(0, "last")), "must be None or among"),
        (lambda fit: fit.average(events=[-1]), "reference period"),
        (lambda fit: fit.average(events=[]), "No estimated cell"),
        (lambda fit: fit.average(cohorts=[5]), "among 4, 6, 7"),
        (lambda fit: fit.average(cohorts=7, events=3), "No estimated cell"),
        (lambda fit: fit.lincom("event", {9: 1}), "no row 9"),
        (lambda fit: fit.lincom("event", {-1: 1}), "0 by construction"),
        (lambda fit: fit.lincom("cohort", [1, -1]), "3 rows"),
        (lambda fit: fit.lincom("cohort", {4: np.nan}), "finite"),
        (lambda fit: fit.lincom("cell", {4: 1}), "no row 4"),
    ],
)
def test_bad_requests_name_the_way_out(fit, call, message):
    with pytest.raises(lw.LwdidError, match=message):
        call(fit)


def test_dropped_ends_leave_the_other_rows_as_they_were_and_binned_rows_are_marked(fit):
    whole = fit.effects("event").query("0 <= event_time <= 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(fit.effects("event", window=(0, 2), ends="drop"), whole)
    assert fit.effects("event", window=(-2, 1))["binned"].tolist() == [True, False, False, True]
    assert fit.effects("event", window=(-2, 4)).query("binned")["event_time"].tolist() == [-2]


def test_a_balanced_event_study_is_that_of_the_cohorts_followed_long_enough(fit, data):
    followed = lw.fit(PLAIN, data[data["cohort"] != 7])
    expected = followed.effects("event").query("event_time <= 2")
    pd.testing.assert_frame_equal(fit.effects("event", balanced=2), expected)


def test_a_balanced_event_study_warns_of_a_cohort_with_a_hole(data):
    fit = lw.fit(PLAIN, data.query("not (cohort == 4 and period == 5)"))
    with pytest.warns(lw.LwdidWarning, match="still differ.*: 4"):
        fit.effects("event", balanced=2)


def test_the_bootstrap_takes_the_same_shapes(fit):
    draws = fit.bootstrap(reps=50, seed=1)
    whole = draws.effects("dynamic").set_index("event_time")
    pd.testing.assert_frame_equal(
        draws.effects("event", window=(0, 2), ends="drop").set_index("event_time"), whole.loc[0:2]
    )
    # Only the first cohort is seen at event time 4, so its cells are the rows.
    own = draws.effects("cell").query("cohort == 4")["std_error"].to_numpy()
    assert draws.effects("event", balanced=4)["std_error"].to_numpy() == pytest.approx(own, nan_ok=True)


@pytest.mark.parametrize(("theirs", "ours"), [("dynamic", "event"), ("group", "cohort"), ("Calendar", "period")])
def test_other_programs_words_for_the_tables(fit, theirs, ours):
    pd.testing.assert_frame_equal(fit.tidy(theirs), fit.tidy(ours))


def test_the_transformed_outcome_is_the_outcome_less_its_mean_before_the_cohorts_date(fit, data):
    wide = data.pivot(index="unit", columns="period", values="y")
    long = fit.transformed().query("cohort == 6 and period == 8").set_index("unit")
    expected = wide[8] - wide.loc[:, :5].mean(axis=1)
    assert long["y"].to_numpy() == pytest.approx(expected[long.index].to_numpy())
    assert long["treat"].value_counts().to_dict() == {0: 16, 1: 9}


def test_another_estimator_gets_every_cell_from_the_transformed_outcomes(data):
    fit = lw.fit(WITH_X, data.drop(index=[5, 100]), rolling="detrend", control="notyet", weights="w", vce="hc1")
    cells = fit.effects("cell").dropna().set_index(["cohort", "period"])["estimate"]
    sections = dict(list(fit.transformed().groupby(["cohort", "period"])))
    assert list(sections) == cells.index.tolist()
    for key in [(4, 5), (6, 2), (7, 8)]:
        treated, controls = sections[key].query("treat == 1"), sections[key].query("treat == 0")
        gaps = treated["y"] - smf.wls("y ~ x + z", controls, weights=controls["w"]).fit().predict(treated)
        assert np.average(gaps, weights=treated["w"]) == pytest.approx(cells[key])


@pytest.mark.parametrize(
    ("cohorts", "options", "stated"),
    [
        ({4: 6}, {}, ["exact", None]),
        ({4: 6, 5: 6}, {}, ["classical", None]),
        ({4: 6}, {"weights": "w"}, ["adaptive", None]),
        ({4: 6}, {"cluster": "cluster"}, ["cluster", "cluster"]),
        ({4: 6, 5: 1}, {"cluster": "cluster", "overall": "joint"}, ["cluster + borrowed", "cluster"]),
        ({4: 12}, {"estimator": "psm", "ps": "x"}, ["Abadie-Imbens", None]),
    ],
)
def test_glance_states_the_errors_that_were_used(cohorts, options, stated):
    row = only(lw.fit(PLAIN, panel(cohorts, 20, 6, cluster_size=2), **options).glance())
    assert row[["std_errors", "cluster"]].tolist() == stated
