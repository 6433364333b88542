"""Several outcomes, sample splits, and triple differences."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import lwdid_formula as lw
from tests.designs import PLAIN, panel
from tests.notes import said
from tests.panels import assert_same

TWO = PLAIN.replace("y ~", "y + y2 ~")


@pytest.fixture(scope="module")
def data():
    data = panel({4: 12, 5: 9}, 21, 6)
    return data.assign(y2=np.cos(data["y"]).mask(data.index == 7), kind=np.array(["c", "b", "a"])[data["unit"] % 3])


@pytest.mark.parametrize("outcomes", ["y + y2", "c(y, y2)"])
def test_each_outcome_has_its_own_fit_on_its_own_rows(data, outcomes):
    fits = lw.fit_many(PLAIN.replace("y ~", f"{outcomes} ~"), data, rolling="detrend")
    assert list(fits) == ["y", "y2"]
    for outcome, fit in fits.items():
        assert_same(fit, lw.fit(PLAIN.replace("y ~", f"{outcome} ~"), data, rolling="detrend"))


@pytest.mark.parametrize("kind", ["pandas", "file", "lazy"])
def test_each_level_has_its_own_fit_and_keeps_to_it(data, kind, tmp_path):
    data.to_csv(tmp_path / "panel.csv", index=False)
    given = {"pandas": data, "file": tmp_path / "panel.csv", "lazy": pl.from_pandas(data).lazy()}[kind]
    fits = lw.fit_many(TWO, given, split="kind")
    assert list(fits) == [f"{outcome}, kind = {level}" for outcome in ("y", "y2") for level in "abc"]
    own = lw.fit(PLAIN.replace("y ~", "y2 ~"), data.query("kind == 'b'"))
    assert_same(fits["y2, kind = b"], own)
    assert_same(lw.update(fits["y2, kind = b"], pre=2), lw.update(own, pre=2))


def test_a_split_may_vary_within_a_unit(data):
    stacked = pd.concat([data.assign(sex=1), data.assign(sex=2, y=3 * data["y"])])
    fits = lw.fit_many(PLAIN, stacked, split="sex")
    assert list(fits) == [1, 2] and fits[2].att == pytest.approx(3 * fits[1].att)


def test_a_level_that_fails_is_named_and_the_rest_are_kept(data):
    data = data.assign(kind=data["kind"].mask(data["unit"] > 38, "controls"))
    with pytest.warns(lw.LwdidWarning, match="no fit for kind = controls"):
        fits = lw.fit_many(PLAIN, data, split="kind")
    assert list(fits) == ["a", "b", "c"] and all(said(fit, "kind = controls") for fit in fits.values())


def test_an_outcome_that_fails_everywhere_is_an_error(data):
    with pytest.raises(lw.DataError, match="no fit for y2"):
        lw.fit_many(TWO, data.assign(y2=np.nan))
    with pytest.raises(lw.LwdidError, match="no fit for any of"):
        lw.fit_many(PLAIN, data, split="unit")


def test_a_warning_names_its_fit(data):
    data = data.assign(y2=data["y"].mask((data["cohort"] == 4) & (data["period"] == 5)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lw.fit_many(TWO, data)
    assert [str(each.message)[:4] for each in caught if "no estimate for" in str(each.message)] == ["y2: "]


def test_tables_and_plots_take_the_fits(data):
    fits = lw.fit_many(PLAIN, data, split="kind")
    assert all(f"{fit.att:.3f}" in str(lw.table(fits)) for fit in fits.values())
    legend = fits["a"].plot(others=fits).get_legend()
    assert {"a", "b", "c"} <= {text.get_text() for text in legend.get_texts()}


def test_a_difference_between_subgroups_is_the_triple_difference():
    data = panel({4: 20}, 20, 6, effect=2).assign(eligible=lambda data: data["unit"] % 2)
    data["y"] += data["treat"] * data["eligible"] + 2 * data["eligible"] * (data["period"] >= 4)
    means = data.groupby([data["cohort"].notna(), "eligible", data["period"] >= 4])["y"].mean()
    triple = np.diff(np.diff(np.diff(means.to_numpy().reshape(2, 2, 2), axis=2), axis=1), axis=0).item()
    result = lw.subgroups(lw.fit(PLAIN, data), "eligible")
    assert list(result.differences) == list(result.table)
    assert result.differences[["level", "estimate", "p_value", "n_treated"]].to_numpy().ravel() == pytest.approx(
        [1, triple, result.test.pvalue, 20]
    )


def test_each_difference_is_welchs_comparison_with_the_first_level(data):
    result = lw.subgroups(lw.fit(PLAIN, data), "kind")
    first, last = result.fits["a"], result.fits["c"]
    variance = first.se**2 + last.se**2
    df = variance**2 / (first.se**4 / first.df + last.se**4 / last.df)
    row = result.differences.set_index("level").loc["c"]
    assert (row["conf_low"], row["conf_high"]) == pytest.approx(
        stats.t.interval(0.95, df, last.att - first.att, np.sqrt(variance))
    )


def test_shocks_that_the_levels_share_drop_out_of_their_difference():
    data = panel({4: 10}, 12, 6, cluster_size=4).assign(kind=lambda data: data["unit"] % 2)
    shock = 10 * np.random.default_rng(0).normal(size=(23, 7))[data["cluster"], data["period"]]
    quiet, noisy = (
        lw.subgroups(lw.fit(PLAIN, data.assign(y=data["y"] + size * shock), cluster="cluster"), "kind")
        for size in (0, 1)
    )
    pd.testing.assert_frame_equal(noisy.differences, quiet.differences)


def test_a_subgroups_fit_stays_within_its_level(data):
    part = pickle.loads(pickle.dumps(lw.subgroups(lw.fit(PLAIN, data), "kind"))).fits["b"]
    again = lw.update(part, rolling="detrend")
    assert_same(again, lw.fit(PLAIN, data.query("kind == 'b'"), rolling="detrend"))
    assert said(part, "kind = b") and said(again, "kind = b")


def test_subgroups_plot_and_export(data, tmp_path):
    result = lw.subgroups(lw.fit(PLAIN, data), "kind")
    assert [label.get_text() for label in result.plot().get_yticklabels()] == ["a", "b", "c"]
    result.export(tmp_path / "subgroups.json")
    saved = json.loads((tmp_path / "subgroups.json").read_text())
    assert [row["estimate"] for row in saved["differences"]] == pytest.approx(result.differences["estimate"].tolist())
    assert "Minus a" in result._repr_html_() and result.verdict in str(result)


@pytest.mark.parametrize("method", ["ritest", "wildboot", "bootstrap"])
def test_resampling_results_show_as_html_and_export(data, method, tmp_path):
    result = getattr(lw.fit(PLAIN, data), method)(reps=99, seed=1)
    result.export(tmp_path / "result.csv")
    saved = pd.read_csv(tmp_path / "result.csv").iloc[0]
    assert (saved["pvalue"], saved["conf_low"], saved["reps"]) == pytest.approx(
        (result.pvalue, result.conf_int()[0], 99)
    )
    assert "<table" in result._repr_html_() and "is rejected at the 5% level" in result.verdict


@pytest.mark.parametrize(
    "result",
    [
        lambda fit: fit,
        lambda fit: fit.ritest(99, seed=1),
        lambda fit: fit.wildboot(99, seed=1),
        lambda fit: fit.bootstrap(99, seed=1),
        lambda fit: pickle.loads(pickle.dumps(fit.regression())),
        lambda fit: pickle.loads(pickle.dumps(lw.twfe(fit))),
        lambda fit: lw.synthetic(fit),
    ],
    ids=["fit", "ritest", "wildboot", "bootstrap", "regression", "twfe", "synthetic"],
)
def test_no_interval_takes_a_significance_level_for_a_confidence_level(data, result):
    result = result(lw.fit(PLAIN, data))
    with pytest.raises(lw.FormulaError, match=r"such as 0\.95 or 95"):
        result.conf_int(level=0.05)
    np.testing.assert_array_equal(result.conf_int(level=95), result.conf_int())


def test_subgroups_take_an_expression_and_can_be_divided_again(data):
    part = lw.subgroups(lw.fit(PLAIN, data), "I(kind != 'a')").fits[True]
    assert_same(lw.subgroups(part, "kind").fits["c"], lw.fit(PLAIN, data.query("kind == 'c'")))


@pytest.mark.parametrize(
    ("column", "message"), [(["kind", "x"], "one column"), ("treated", "treated units and controls")]
)
def test_subgroups_that_cannot_be_compared_say_why(data, column, message):
    with pytest.raises(lw.LwdidError, match=message):
        lw.subgroups(lw.fit(PLAIN, data.assign(treated=data["cohort"].notna())), column)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.LazyFrame], ids=["pandas", "lazy"])
def test_a_split_as_fixest_writes_it_or_as_an_expression(data, convert):
    own = lw.fit(PLAIN, data.query("kind == 'b'"), pre=2)
    assert_same(lw.fit_many(f"{PLAIN}, split = ~kind, pre=2", convert(data))["b"], own)
    assert_same(lw.fit_many(PLAIN, convert(data), split="~kind", pre=2)["b"], own)
    assert_same(lw.fit_many(f"{PLAIN}, pre=2, split=~unit %% 3", convert(data))[1], own)
    assert_same(lw.fit_many(PLAIN, convert(data), split="kind == 'b'", pre=2, repeated="mean")[True], own)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.LazyFrame], ids=["pandas", "lazy"])
@pytest.mark.parametrize("repeated", ["error", "mean"])
def test_controls_with_no_level_serve_every_level(data, convert, repeated):
    is_control = data.groupby("unit")["treat"].transform("max") == 0
    fits = lw.fit_many(PLAIN, convert(data.assign(kind=data["kind"].mask(is_control))), "kind", repeated=repeated)
    assert list(fits) == ["a", "b", "c"]
    assert_same(fits["b"], lw.fit(PLAIN, data[is_control | (data["kind"] == "b")]))
