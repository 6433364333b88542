"""Every check on the published data and on awkward designs: the printouts, the plots and the refusals."""

import dataclasses
import html
import json
import pickle

import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes

import lwdid_formula as lw
from lwdid_formula import diagnostics
from tests.faults import FORMULA, panel

# test_sensitivity_reports.py covers the others; `sensitivity` runs pre_periods, anticipation and leave_one_out.
CHECKS = ["attrition", "balance", "clustering", "placebo", "recommend_rolling", "residuals", "sensitivity", "trends"]
WITH_X = FORMULA.replace("treat", "treat + x")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def run_all(fit, refused=()):
    results = {}
    for name in [*CHECKS, "compare"]:
        check = lw.compare if name == "compare" else getattr(diagnostics, name)
        if name in refused:
            with pytest.raises(lw.EstimationError):
                check(fit)
            continue
        result = results[name] = check(fit)
        text = repr(result)
        assert isinstance(result.table, pd.DataFrame) and isinstance(result.notes, tuple)
        assert result.verdict and html.escape(result.verdict) in result._repr_html_()
        assert max(map(len, text.splitlines())) <= 80 and "nan" not in text.split()
        assert all(line.startswith(" ") for line in text.rpartition("\nVerdict: ")[2].splitlines()[1:])
    return results


@pytest.mark.parametrize("name", ["prop99", "castle", "walmart"])
def test_the_published_data(name, reference_file, recwarn):
    if name == "prop99":
        reference_file("smoking_data.csv")
        fit = lw.fit("log(cigsale) ~ treat + first(cigsale) | state + year", lw.datasets.prop99())
    elif name == "castle":
        fit = lw.fit("l_homicide ~ treat + first(poverty) | state + year", lw.datasets.castle())
    else:
        fit = lw.fit("log_retail_emp ~ 1 + manufacturing | fips + year, gvar=cohort", reference_file("walmart.csv.gz"))
    recwarn.clear()
    results = run_all(fit)
    assert results["sensitivity"].table.lowest[:3].notna().all()
    compared = results["compare"].table.set_index("estimator").estimate
    assert list(compared.index[compared.isna()]) == ["sdid", "sc"]  # they take no covariates
    assert not recwarn.list
    if name == "walmart":  # section 2.7 finds pre-trends
        assert results["recommend_rolling"].rolling == "detrend" and results["placebo"].pvalue < 0.001


SMALL = {"cohorts": {5: 6, 7: 6}, "never": 8, "periods": 8}
AWKWARD = {
    "everyone treated": (WITH_X, SMALL | {"cohorts": {4: 6, 6: 6, 8: 6}, "never": 0}, {}, ()),
    "one never treated": (FORMULA, SMALL | {"never": 1}, {}, ["balance"]),
    "three units": (FORMULA, SMALL | {"cohorts": {5: 1}, "never": 2}, {}, ["balance", "residuals"]),
    "two periods": (WITH_X, SMALL | {"cohorts": {2: 6}, "periods": 2}, {}, ["placebo", "trends"]),
    "unbalanced": (WITH_X, SMALL | {"missing": 0.15}, {"rolling": "detrend", "control": "notyet"}, ()),
    "clusters": (WITH_X, SMALL | {"cluster_size": 2}, {"cluster": "cluster", "exclude_pre": 1, "pre": 2}, ()),
    "matching": (WITH_X, SMALL, {"estimator": "psm", "rolling": "longdiff"}, ()),
    "weights": (WITH_X, SMALL | {"missing": 0.1}, {"weights": "w", "unbalanced": "adjust"}, ()),
    "regions": ("y ~ treat + last(x) | unit + half^period", SMALL, {"baseline": "learned"}, ()),
    "seasons": (WITH_X, SMALL, {"rolling": "demeanq", "Q": 2}, ()),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_designs(name):
    formula, design, options, refused = AWKWARD[name]
    run_all(lw.fit(formula, panel(**design).eval("half = unit % 2\nw = exp(x)"), **options), refused)


def test_treatment_that_ends():
    data = panel(**SMALL)
    data.loc[(data.unit <= 3) & (data.period == 7), "treat"] = 0
    run_all(lw.fit("y ~ treat + x | unit + period, paths=true", data))


def test_plots_keep_a_users_text_and_results_are_immutable():
    data = panel(**SMALL, missing=0.05).rename(columns={"y": r"$\cost_$"})
    data = data.assign(
        unit=data.unit.map(r"$\u_{}_$".format), period=pd.to_datetime(data.period.map("20{:02}-01-01".format))
    )
    results = run_all(lw.fit(r"`$\cost_$` ~ treat + x | unit + period", data))
    figure = results.pop("sensitivity").plot()
    figure.canvas.draw()
    assert len(figure.axes) >= 3
    for name, result in results.items():
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.table = None
        if name not in ("clustering", "recommend_rolling"):
            ax = pyplot.subplots()[1]
            assert result.plot(ax) is ax
            ax.figure.canvas.draw()
    assert isinstance(results["placebo"].plot(), Axes)


def test_every_report_exports_in_every_format(tmp_path):
    data = panel(**SMALL, missing=0.05)
    data = data.assign(period=pd.period_range("2001Q1", periods=8, freq="Q")[data.period - 1])
    for name, result in run_all(lw.fit("y ~ treat + x | unit + period", data)).items():
        for extension in ("tex", "html", "md", "csv", "dta", "xlsx", "json"):
            result.export(tmp_path / f"{name}.{extension}")
        numbers = result.table.select_dtypes("float")
        for extension, read in (("csv", pd.read_csv), ("dta", pd.read_stata), ("xlsx", pd.read_excel)):
            saved = read(tmp_path / f"{name}.{extension}")[numbers.columns]
            pd.testing.assert_frame_equal(saved, numbers, check_dtype=False, check_index_type=False)
        assert json.loads((tmp_path / f"{name}.json").read_text())["verdict"] == result.verdict
        assert "Verdict: " in (tmp_path / f"{name}.tex").read_text()


def test_a_check_that_cannot_run_says_why_and_the_others_run():
    fit = lw.fit(FORMULA, panel(**SMALL), rolling="longdiff")
    with pytest.raises(lw.EstimationError, match="always uses one"):
        diagnostics.pre_periods(fit)
    result = diagnostics.sensitivity(fit)
    assert result.pre_periods is None and "always uses one" in result.notes[0]
    assert result.anticipation.table.equals(diagnostics.anticipation(fit).table)
    assert list(result.table.lowest.notna())[:3] == [False, True, True] and len(result.plot().axes) >= 3


def test_cohorts_lost_to_a_refit_are_named():
    result = diagnostics.anticipation(lw.fit(FORMULA, panel(cohorts={3: 5, 7: 5})))
    assert list(result.table.n_treated) == [10, 10, 5, 5] and "not about the same units" in " ".join(result.notes)


def test_bad_arguments():
    fit = lw.fit(FORMULA, panel(**SMALL))
    calls = [
        lambda name=name: getattr(diagnostics, name)("y ~ treat") for name in diagnostics.__all__ if name.islower()
    ]
    calls += [lambda pre=pre: diagnostics.pre_periods(fit, pre) for pre in ([0], [99], [], "3", [2.5])]
    calls += [lambda: diagnostics.anticipation(fit, 0), lambda: lw.compare(fit, "cohort")]
    calls += [lambda given=given: diagnostics.clustering(fit, given) for given in ("nowhere", 3, [None])]
    for call in calls:
        with pytest.raises(lw.FormulaError):
            call()


def test_a_cohort_that_adopts_in_a_skipped_period_gives_the_checks_of_the_periods_that_remain():
    """Only event times and dates depend on the calendar, so closing the gap moves none of these figures."""
    data = lw.simulate.staggered({6: 4, 8: 4}, 17, 10, seed=0).data.query("period != 6")
    closed = data.assign(**{name: data[name] - (data[name] > 6) for name in ("period", "cohort")})

    def figures(fit):
        sdid, parts = lw.synthetic(fit, reps=3), diagnostics.bacon(fit)
        sdid.plot()
        others = lw.compare(fit).table.set_index("estimator")["estimate"].drop("detrend")
        return [sdid.att, sdid.se, *parts.table["weight"], *others, *diagnostics.attrition(fit).table["n_gaps"]]

    fits = [lw.fit("y ~ treat | unit + period, gvar=cohort", each) for each in (data, closed)]
    assert figures(fits[0]) == pytest.approx(figures(fits[1]))
    run_all(fits[0], refused=["balance"])
