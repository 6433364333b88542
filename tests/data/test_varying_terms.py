"""varying() in formulas, on panels, on microdata and in engines; and the refusals that lead to it."""

import re

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.transform import period_effects
from tests.formula.printed_formulas import printed_formulas
from tests.inference.test_varying import panel, slopes_of
from tests.notes import codes, said, warning_codes

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")


def model(terms, options=""):
    return f"y ~ treat + {terms} | unit + period, gvar=cohort{options}"


def assert_same(fit, other):
    assert (fit.att, fit.se) == pytest.approx((other.att, other.se))


@pytest.fixture(scope="module")
def data():
    data = panel()
    return data.assign(
        kind=np.random.default_rng(0).choice(["farm", "it's", "shop"], len(data)), age=data["period"] + 3.1
    )


@pytest.mark.parametrize(
    ("terms", "covariates", "varying"),
    [
        ("varying(a) + x1", ("x1",), ("a",)),
        ("varying(a*b) + x*z + varying(b:a)", ("x", "z", "x:z"), ("a", "b", "b:a")),
        ("varying (log(a) + i.kind) + varying", ("varying",), ("log(a)", "i.kind")),
    ],
)
def test_the_terms_leave_the_covariates(terms, covariates, varying):
    spec = lw.parse(model(terms))
    assert (spec.covariates, spec.varying) == (covariates, varying) and lw.parse(str(spec)) == spec


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (model("varying(a):x1"), "a term of its own"),
        (model("log(varying(a))"), "a term of its own"),
        (model("varying(varying(a))"), "a term of its own"),
        ("y ~ varying(a) + treat | unit + period", "after the treatment"),
        (model("x1", ", estimator=ipw, ps=varying(a)"), "a term of its own"),
        (model("varying()"), "A term is missing"),
        (model("varying(last(a))"), "goes outside it"),
        (model("varying(aa)"), "no column 'aa'"),
        (model("varying(a)", ", family=poisson"), "does not go with varying"),
    ],
)
def test_a_misplaced_term_is_refused(data, formula, words):
    with pytest.raises(lw.FormulaError, match=words):
        lw.fit(formula, data)


def test_functions_products_and_categories_are_their_columns(data):
    made = data.assign(
        e=np.exp(data["a"]), ab=data["a"] * data["b"], k1=data["kind"] == "farm", k2=data["kind"] == "shop"
    )
    expected = lw.fit(model("varying(e + ab + k1 + k2)"), made)
    for kind in ("kind", "C(kind)"):
        assert_same(lw.fit(model(f"varying(exp(a) + a:b + {kind})"), data), expected)


@pytest.mark.parametrize(
    ("term", "column", "bad"), [("a", "a", np.nan), ("log(w * age)", "w", 0), ("kind", "kind", None)]
)
def test_a_row_without_a_value_is_dropped_and_counted(data, term, column, bad):
    gone = data.index.isin([3, 50, 51])
    fit = lw.fit(
        model(f"varying({term})"), data.assign(**{column: data[column].mask(gone, bad)}).eval("age = age + b**2")
    )
    assert_same(fit, lw.fit(fit.spec, data[~gone].eval("age = age + b**2")))
    assert said(fit, "Dropped 3 rows where") and "dropped-varying" in codes(fit) - warning_codes(fit)


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("varying(I(treat * a))", "", r"I\(treat \* a\) does not vary among them"),
        ("varying(x1)", "", "x1 does not vary beyond the unit and period effects"),
        ("varying(age + a)", "", "age does not vary beyond"),
        ("varying(C(period))", "", "does not vary beyond"),
        ("varying(a + I(2 * a))", "", r"I\(2 \* a\) does not vary beyond .* other varying"),
        ("varying(x1:period)", ", rolling=detrend", "the units' trends"),
        ("x1 + varying(x1:period)", "", "the covariates' period effects"),
    ],
)
def test_a_term_without_a_slope_is_refused(data, terms, options, words):
    with pytest.raises(lw.EstimationError, match=words):
        lw.fit(model(terms, options), data)


def test_too_many_columns_or_period_effects_are_refused_by_name(data, monkeypatch):
    with pytest.raises(lw.DataError, match="the limit is 60"):
        lw.fit(model("varying(C(a))"), data)
    with pytest.raises(lw.DataError, match="more than 60 columns"):
        lw.fit(model("varying(C(a))", ", repeated=mean"), data)
    monkeypatch.setattr(period_effects, "MOST_COEFFICIENTS", 10)
    with pytest.raises(lw.EstimationError, match=r"varying\(\) would need 14 period effects"):
        lw.fit(model("x1 + varying(a)"), data)


def test_a_category_that_a_unit_effect_absorbs_needs_no_slope(data):
    own = data.assign(kind=data["kind"].mask(data["unit"] == 3, "zoo"))
    fit = lw.fit(model("varying(kind)"), own)
    assert_same(fit, lw.fit(fit.spec, data.assign(kind=data["kind"].mask(data["unit"] == 3, "farm"))))
    assert "dropped-covariates" in codes(fit) and len(slopes_of(fit)) == 2 == len(lw.twfe(fit).params) - 1


@pytest.fixture(scope="module")
def survey(data):
    rng, rows = np.random.default_rng(1), data.loc[data.index.repeat(6), ["unit", "period", "cohort", "treat", "y"]]
    rows = rows.reset_index(drop=True).assign(
        age=rng.uniform(20, 60, len(rows)),
        race=rng.integers(1, 4, len(rows)),
        job=rng.choice(["farm", "it's"], len(rows)),
        w=rng.uniform(1, 2, len(rows)),
    )
    rows["y"] += np.log(rows["age"]) + (rows["race"] == 2) + rng.normal(size=len(rows))
    rows.loc[[5, 100], "age"], rows.loc[200, "job"] = np.nan, None
    return rows


ENGINES = {
    "pandas": lambda rows: rows,
    "polars": lambda rows: pytest.importorskip("polars").from_pandas(rows).lazy(),
    "duckdb": lambda rows: pytest.importorskip("duckdb").from_df(rows),
}


@pytest.mark.parametrize("engine", ENGINES)
def test_microdata_give_the_cell_means_of_the_complete_rows(survey, engine):
    fit = lw.fit(model("varying(log(age) + C(race) + age:job)", ", repeated=mean, weights=w"), ENGINES[engine](survey))
    rows = survey.dropna(subset=["age", "job"])
    terms = {"y": rows["y"], "a": np.log(rows["age"]), "r2": rows["race"] == 2, "r3": rows["race"] == 3}
    terms |= {f"j{k}": rows["age"] * (rows["job"] == job) for k, job in enumerate(["farm", "it's"])}
    keys = [rows[key] for key in ("unit", "period", "treat")] + [rows["cohort"].fillna(0)]
    means = pd.DataFrame(terms).mul(rows["w"], axis=0).groupby(keys).sum().div(rows["w"].groupby(keys).sum(), axis=0)
    assert_same(fit, lw.fit(model("varying(a + r2 + r3 + j0 + j1)"), means.reset_index()))
    assert said(fit, "dropped 3 rows whose y or log(age)") and "filled-from-cell" not in codes(fit)
    assert lw.update(fit, vce="hc3").att == pytest.approx(fit.att)


def test_a_personal_trait_among_the_covariates_gets_advice_that_runs(survey):
    for trait, pattern in (("C(race)", r"; (varying\S+) takes"), ("age", r"write: y ~ treat \+ (varying\S+)")):
        with pytest.raises(lw.DataError) as refusal:
            lw.fit(model(trait, ", repeated=pool"), survey)
        term = re.search(pattern, str(refusal.value))[1]
        assert term == f"varying({trait})" and lw.fit(model(term, ", repeated=pool"), survey).se > 0


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_an_engine_gives_a_panels_fit(data, engine):
    formula = model("varying(a + kind)").replace(", gvar", " if period > 1, gvar")
    assert_same(lw.fit(formula, ENGINES[engine](data)), lw.fit(formula, data))


def advice(formula, data):
    with pytest.raises(lw.DataError) as refusal:
        lw.fit(formula, data)
    return str(refusal.value), [text for text in printed_formulas(str(refusal.value)) if text in str(refusal.value)]


@pytest.mark.parametrize(
    ("terms", "options", "as_varying", "as_last"),
    [
        ("a + x1 + exp(b)", "", "x1 + varying(a) + varying(exp(b))", "last(a) + x1 + exp(last(b))"),
        ("C(kind) + varying(a)", "", "varying(a) + varying(C(kind))", "C(last(kind)) + varying(a)"),
        ("I(a - first(a))", "", None, "I(last(a) - first(a))"),
        ("I(age + x1)", "", None, "I(last(age) + x1)"),
        ("x1", ", estimator=ipwra, ps=a", None, "x1"),
    ],
)
def test_the_refusal_of_a_covariate_that_varies_prints_formulas_that_run(data, terms, options, as_varying, as_last):
    data = data.eval("age = age + unit")
    _, formulas = advice(model(terms, options), data)
    expected = [model(each, options.replace("=a", "=last(a)")) for each in (as_varying, as_last) if each]
    assert list(map(lw.parse, formulas)) == list(map(lw.parse, expected))
    assert all(np.isfinite(lw.fit(formula, data).se) for formula in formulas)


def test_a_law_that_always_follows_another_gets_advice_that_works():
    data = pd.DataFrame([(i, t) for i in range(30) for t in range(10)], columns=["id", "t"])
    data["medical"], data["legal"] = 1 * data.eval("id < 15 and t >= 3"), 1 * data.eval("id < 6 and t >= 7")
    data["y"] = 2 * data["medical"] + data["legal"] + np.random.default_rng(0).normal(0, 0.01, len(data))
    message, (as_varying, as_last) = advice("y ~ legal + medical | id + t", data)
    condition = re.search("adding (if .*?) after the time", message)[1]
    assert "varying(medical)" in as_varying and "last(medical)" in as_last
    for formula in (as_varying, f"y ~ legal | id + t {condition}", as_last):
        assert lw.fit(formula, data).att == pytest.approx(1, abs=0.02)
    # The later law changes in no row that is free of the earlier one, so it has no slope.
    assert "varying(" not in advice("y ~ medical + legal | id + t", data)[0]
