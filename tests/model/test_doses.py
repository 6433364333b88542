"""dose(x) as a user meets it: its spellings, published figures, refusals, reports, and `Fit.doses`."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.literal_doses import dosed
from tests.notes import codes, said, warning_codes
from tests.panels import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

DOSE = "y ~ dose(d) | unit + period"
COMMON = dosed({5: 16}, 8, 7).eval("post = period >= 5").assign(exposure=lambda f: f["exposure"] * f["cohort"].notna())
RISING = dosed({4: 12, 6: 12}, 12, 7, rising=True)


def figures(result, quantity):
    return result.table.query("quantity == @quantity")[["estimate", "std_error"]].to_numpy().ravel()


# Published figures.


@pytest.mark.parametrize(
    ("options", "published"),
    [
        (
            "rolling=longdiff",
            {
                1997: (0.1625066, 0.0712845),
                1998: (0.1407052, 0.0547983),
                1999: (0.0580708, 0.0279591),
                2001: (-0.0612112, 0.0401833),
                2002: (-0.2598747, 0.0754512),
                2004: (-0.5397825, 0.1527447),
                2005: (-0.5317591, 0.1666765),
            },
        ),
        (
            "rolling=detrend, pre=2",
            {
                2001: (-0.0031404, 0.0390586),
                2002: (-0.1437332, 0.0754461),
                2004: (-0.3074995, 0.1518755),
                2005: (-0.2414053, 0.167518),
            },
        ),
    ],
)
def test_statas_slopes_for_pierce_and_schott(options, published, reference_file):
    formula = f"lemp ~ dose(ntrgap):I(year >= 2001) | industry + year, vce=hc2, {options}"
    cells = lw.fit(formula, reference_file("pierce_schott.csv")).effects("cell").set_index("period")
    ours = cells.loc[list(published), ["estimate", "std_error"]].to_numpy()
    assert ours == pytest.approx(np.array(list(published.values())), abs=1e-7)


def test_did_multiplegt_dyns_effects_for_favara_and_imbs(reference_file):
    formula = "Dl_hpi ~ dose(inter_bra) | county + year, rolling=longdiff, control=notyet"
    fit = lw.fit(formula, reference_file("favara_imbs.csv.gz"))
    published = [0.0024102751877014, 0.0055268159428213, 0.0081491954767889, 0.0116606590841804, 0.0173245008139858]
    assert [figures(fit.doses(events=k), "any dose")[0] for k in range(5)] == pytest.approx(published, abs=1e-9)
    assert figures(fit.doses(events=(0, 4)), "per unit")[0] == pytest.approx(0.0041923963638153, abs=1e-9)


def test_contdids_att_and_slope_among_the_treated(reference_file):
    doses = lw.fit("Y ~ dose(D) | id + time_period, gvar=G", reference_file("contdid_two_period.csv.gz")).doses()
    assert figures(doses, "any dose")[0] == pytest.approx(1.05292906863095, abs=1e-9)
    assert figures(doses, "slope among treated")[0] == pytest.approx(2.65451429367206, abs=1e-9)


# Spellings and data.


@pytest.mark.parametrize(
    "model",
    [
        "dose(exposure):post | unit + period",
        "post*dose(exposure) | unit + period",
        "dose(exposure) + post + dose(exposure):post | unit + period",
        "dose(exposure) | unit + period, post=post",
        "dose(exposure) | unit + period, gvar=cohort",
        "dose(exposure) | unit + period, gvar=five",
        "dose(d) | unit + period, gvar=cohort",
        "dose(exposure * post) | unit + period",
        "dose(`the dose`) | unit + period",
    ],
)
def test_every_spelling_gives_the_same_fit(model):
    data = COMMON.assign(five=5, **{"the dose": COMMON["d"]})
    fit = lw.fit(f"y ~ {model}", data)
    assert_same(fit, lw.fit(DOSE, COMMON))
    assert_same(lw.fit(str(fit.spec), data), pickle.loads(pickle.dumps(fit)))


@pytest.mark.parametrize("engine", ["pandas", "polars", "duckdb"])
def test_microdata_give_the_fit_on_their_means(engine):
    rows = pd.concat([RISING.assign(y=RISING["y"] + shift) for shift in (-1, 1)], ignore_index=True)
    if engine != "pandas":
        library = pytest.importorskip(engine)
        rows = library.from_pandas(rows).lazy() if engine == "polars" else library.from_df(rows)
    assert_same(lw.fit(DOSE, rows, repeated="mean"), lw.fit(DOSE, RISING))


def test_a_missing_dose_is_filled_only_if_no_dose_changes():
    def blanked(data):
        is_blank = (data["unit"] == data.query("treat == 1")["unit"].min()) & (data["period"] == 7)
        return lw.fit(DOSE, data.assign(d=data["d"].mask(is_blank))), data[~is_blank]

    fit, _ = blanked(COMMON)
    assert_same(fit, lw.fit(DOSE, COMMON))
    assert "filled-dose" in codes(fit)
    fit, rest = blanked(RISING)
    assert_same(fit, lw.fit(DOSE, rest))
    assert "dropped-unknown-treatment" in warning_codes(fit)


def test_a_cohort_keeps_its_first_dose_when_its_date_is_not_in_the_data():
    cells = lw.fit(DOSE, RISING.query("period != 4"), gvar="cohort").effects("cell").query("cohort == 4 & period > 4")
    whole = lw.fit(DOSE, RISING).effects("cell").query("cohort == 4 & period > 4")
    assert cells["estimate"].tolist() == pytest.approx(whole["estimate"].tolist())


def test_a_panel_in_which_most_units_are_dosed_from_the_start_is_said_to_be_outside_the_method():
    fit = lw.fit(DOSE, RISING.assign(d=RISING["d"] + (RISING["unit"] % 3 > 0)))
    assert {"dosed-from-the-start", "dropped-units"} <= warning_codes(fit)


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (DOSE, COMMON.eval("d = d * (period < 7)"), "returns to 0"),
        (DOSE, COMMON.eval("d = d + 1"), "outside the method"),
        (DOSE, COMMON.eval("d = exposure"), "how much each is treated but not when"),
        (DOSE, COMMON.eval("d = 2 * post"), "same period, with the same dose"),
        (DOSE, COMMON.eval("d = 0"), "always 0"),
        (DOSE, COMMON.assign(d="high"), "must hold numbers"),
        (DOSE.replace("(d)", "(log(d))"), COMMON, "infinite"),
        (DOSE.replace("(d)", "(d):post"), COMMON.eval("d = exposure * period"), "neither a fixed exposure"),
        (DOSE.replace("(d)", "(d) + exposure"), COMMON, "collinear with the covariates exposure"),
        (DOSE.replace("(d)", "(d, 2)"), COMMON, "one column or expression"),
        (DOSE.replace("(d)", "(d):dose(x)"), COMMON, r"write dose\(d\*x\)"),
        ("y ~ treat + dose(d) | unit + period", COMMON, "the first term"),
        (DOSE + ", estimator=ipwra", COMMON, "estimator=ra"),
        (DOSE + ", family=poisson", COMMON, "does not go with dose"),
        (DOSE + ", paths=true", COMMON, "must stay on"),
        (DOSE + ", overall=collapse", RISING, "doses change over time"),
        (DOSE + ", cluster=half", COMMON.query("cohort == 5").eval("half = unit % 2"), "three clusters"),
    ],
)
def test_refusals(model, data, words):
    with pytest.raises(lw.LwdidError, match=words):
        lw.fit(model, data)


@pytest.mark.parametrize(
    "model",
    [
        "d | unit + period, estimator=ipw",
        "exposure:post | unit + period",
        "exposure*post | unit + period",
        "exposure | unit + period",
    ],
)
def test_the_refusal_of_a_treatment_that_is_not_0_or_1_prints_the_formula(model):
    with pytest.raises(lw.DataError) as caught:
        lw.fit(f"y ~ {model}", COMMON)
    formula = re.search(r"write: (y ~ .*)", str(caught.value))[1]
    assert_same(lw.fit(formula.replace("START", "5"), COMMON), lw.fit(DOSE, COMMON))


# Fit.doses.


@pytest.mark.parametrize(
    "options", [", overall=joint", ", weights=w", ", cluster=state, control=notyet, overall=joint"]
)
def test_the_att_of_any_dose_is_that_of_the_fit_with_a_dummy(options):
    dummy = lw.fit("y ~ treat + z | unit + period" + options, RISING)
    doses = lw.fit("y ~ dose(d) + z | unit + period" + options, RISING).doses()
    assert figures(doses, "any dose") == pytest.approx([dummy.att, dummy.se])


def test_the_effect_per_unit_is_the_instrumental_variables_estimate():
    from linearmodels.iv import IV2SLS

    fit = lw.fit(DOSE, COMMON, vce="hc0")
    section = fit.cross_section().set_axis(["y", "d"], axis=1).assign(one=1.0)
    iv = IV2SLS(section["y"], section["one"], section["d"], (section["d"] > 0).rename("any") * 1.0).fit()
    assert figures(fit.doses(), "per unit") == pytest.approx([iv.params["d"], iv.std_errors["d"]])


def test_the_slope_among_the_treated_is_the_fit_without_the_untreated():
    alone = lw.fit(DOSE, COMMON.query("cohort == 5"), vce="hc2")
    assert figures(lw.fit(DOSE, COMMON, vce="hc2").doses(), "slope among treated") == pytest.approx(
        [alone.att, alone.se]
    )


@pytest.mark.parametrize("untreated", [True, False])
def test_a_groups_effect_is_the_fit_of_that_group_against_the_untreated_or_else_the_lowest(untreated):
    data = COMMON if untreated else COMMON.query("cohort == 5")
    doses, expected = lw.fit(DOSE, data, vce="hc2").doses(groups=[0.8, 1.3]), []
    group = pd.cut(data["exposure"], [-1, 0, 0.8, 1.3, 99], labels=False) - (not untreated)
    for number in range(1, group.max() + 1):
        pair = data.assign(treat=data["treat"] * (group > 0))[group.isin([0, number])]
        fit = lw.fit("y ~ treat | unit + period, vce=hc2", pair)
        expected += [fit.att, fit.se]
    assert figures(doses, "group") == pytest.approx(expected)
    assert doses.table["mean_dose"].iloc[-1] == pytest.approx(data.query("exposure > 1.3")["exposure"].mean())


def test_without_controls_the_groups_are_those_of_the_largest_cohort():
    data = COMMON.query("cohort == 5")
    late = data["unit"] < data["unit"].min() + 3
    doses = lw.fit(DOSE, data[~(late & (data["period"] == 5))]).doses()
    assert figures(doses, "group") == pytest.approx(figures(lw.fit(DOSE, data[~late]).doses(), "group"))
    assert said(doses, "largest cohort, 5")


def test_the_test_of_a_line_is_walds_test_of_the_groups_means():
    data = COMMON.assign(d=COMMON["treat"] * (1 + COMMON["unit"] % 3) ** 2)
    fit = lw.fit(DOSE, data, vce="hc0")
    by_dose = fit.cross_section().set_axis(["y", "d"], axis=1).groupby("d")["y"]
    precision, means = by_dose.size() / by_dose.var(ddof=0), by_dose.mean()
    line = np.polyval(np.polyfit(means.index, means, 1, w=np.sqrt(precision)), means.index)
    test = fit.doses().linearity
    assert test.df1 == 2
    assert test.statistic * 2 * (test.df2 + 1) / test.df2 == pytest.approx(precision @ (means - line) ** 2)


def test_the_test_of_a_line_finds_a_curve_but_not_cohorts_with_different_slopes():
    def pvalue(effect):
        return lw.fit(DOSE, RISING.assign(y=noise + effect), vce="hc2").doses(2).linearity.pvalue

    noise = np.random.default_rng(0).normal(size=len(RISING))
    assert pvalue(9 * np.sqrt(RISING["d"])) < 0.001
    assert pvalue(RISING["d"] * RISING["cohort"].fillna(0) * 9) > 0.05
    assert pvalue(99 * RISING["d"]) == pytest.approx(pvalue(0))


def test_what_the_design_cannot_show_is_left_out_with_the_reason():
    doses = lw.fit(DOSE, COMMON.eval("d = 2 * treat")).doses()
    assert doses.table["quantity"].tolist() == ["slope", "any dose", "per unit", "group"]
    assert doses.linearity is None
    assert said(doses, "Slope among the treated")
    both_signs = lw.fit(DOSE, COMMON.eval("d = d * (1 - 2 * (unit % 2))")).doses()
    assert said(both_signs, "both signs")


@pytest.mark.parametrize("arguments", [{"groups": 1}, {"groups": [2, 1]}, {"groups": "thirds"}, {"events": -2}])
def test_bad_arguments_are_refused_by_name(arguments):
    with pytest.raises(lw.FormulaError, match=next(iter(arguments))):
        lw.fit(DOSE, COMMON).doses(**arguments)


def test_doses_needs_a_dose():
    with pytest.raises(lw.FormulaError, match="treatment is a dose"):
        lw.fit("y ~ treat | unit + period", COMMON).plot("dose")


def test_the_plot_draws_the_tables_groups():
    fit = lw.fit(DOSE, RISING)
    groups = pickle.loads(pickle.dumps(fit.doses())).table.query("quantity == 'group'")
    (points,) = fit.plot("dose").containers
    assert points.lines[0].get_xydata() == pytest.approx(groups[["mean_dose", "estimate"]].to_numpy())


# Whatever else starts from the fit.


@pytest.mark.parametrize("data", [COMMON.query("cohort == 5"), RISING], ids=["common", "staggered"])
def test_no_report_calls_a_slope_an_att(data, tmp_path):
    fit, checks = lw.fit(DOSE, data), lw.diagnostics
    shown = [fit.summary(), fit.verdict, lw.table([fit]), fit.ritest(9, 1), checks.power(fit), checks.equivalence(fit)]
    for suffix in ("md", "csv"):
        fit.export(tmp_path / f"fit.{suffix}")
        shown.append((tmp_path / f"fit.{suffix}").read_text("utf-8"))
    shown += [fit.plot().get_ylabel(), fit.plot("cohort").get_xlabel()]
    for text in map(str, shown):
        assert "per unit of d" in text
        assert "ATT" not in text
    fit.export(tmp_path / "fit.json")
    assert "ATT" not in (tmp_path / "fit.json").read_text("utf-8") + repr(fit) + str(lw.verify(fit))
    assert "linear in the dose" in " ".join(fit.summary().notes)


def test_verify_and_twfe_regress_on_the_dose():
    fit = lw.fit(DOSE, COMMON)
    assert lw.twfe(fit).params.item() == pytest.approx(fit.att)
    table = lw.verify(fit).table.set_index("identity")
    assert table.index[table["applies"] & table["holds"]].tolist() == ["two-way fixed effects", "weighted cells"]
    table = lw.verify(lw.fit(DOSE, RISING.query("cohort != 6"))).table.set_index("identity")
    assert table["applies"].tolist() == table["holds"].tolist() == [False, True]


def test_a_cells_regression_has_that_periods_doses():
    fit = lw.fit("y ~ dose(d) + z | unit + period, weights=w, vce=hc1", RISING)
    cell, result = fit.effects("cell").query("cohort == 4 & period == 7"), fit.regression(cohort=4, period=7)
    assert [result.params.iloc[1], result.std_errors.iloc[1]] == pytest.approx(
        cell[["estimate", "std_error"]].iloc[0].tolist()
    )
    rows = fit.transformed().query("cohort == 4 & period == 7")
    assert rows.iloc[:, 5].tolist() == fit.cross_section(cohort=4, period=7).iloc[:, 1].tolist()


def test_leaving_out_one_unit_covers_the_dosed_units():
    data = COMMON.query("cohort == 5")
    table = lw.diagnostics.leave_one_out(lw.fit(DOSE, data)).table
    refits = [lw.fit(DOSE, data[data["unit"] != unit]).att for unit in table["left_out"]]
    assert len(refits) == 16
    assert table["estimate"].tolist() == pytest.approx(refits)
