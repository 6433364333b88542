"""Each spelling of Stata, R or fixest gives the number of its plain equivalent."""

import doctest
import inspect
import itertools
import sqlite3
import tracemalloc
from typing import get_type_hints

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula

import lwdid_formula as lw
from lwdid_formula._utils.notes import Notes
from lwdid_formula.data.build import build_panel
from lwdid_formula.data.model_rows import model_rows
from lwdid_formula.formula.keywords import FitOptions, document_options
from lwdid_formula.formula.options import OPTIONS
from lwdid_formula.formula.parser import parse_outcomes
from tests.notes import said
from tests.panels import assert_same, clean

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")
MODEL = "y ~ treat | id + t"


@pytest.fixture
def data():
    frame = clean()
    return frame.assign(
        v=frame.x + frame.t * (frame.id % 4), d=(frame.id < 12) * 1, post=(frame.t >= 8) * 1, county=frame.id // 3
    )


def of_unit(frame, values):
    return values.groupby(frame.id).transform("mean")


def panel_of(formula, frame, notes=None):
    return build_panel(frame, lw.parse(formula), Notes() if notes is None else notes)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("y ~ d | i + t if s == 2 | s == 3, pre=2", "y ~ d | i + t, pre=2, subset='s == 2 | s == 3'"),
        ("y ~ d if s == 2 | s == 3 | i + t", "y ~ d | i + t, subset=s == 2 | s == 3"),
        ("y ~ d | i + t, pre(2) subset(s ~= 2) vce(hc3)", "y ~ d | i + t if s ~= 2, pre=2, vce=hc3"),
        ("y ~ d | i + t if s > 1 [aw=w]", "y ~ d | i + t [pw = w] if s > 1"),
        ("y ~ d [iweight=w] | i + t", "y ~ d | i + t, weights=~w"),
        ("y ~ d | i + t [aw=at(w, 3)]", "y ~ d | i + t, weights(at(w, 3))"),
        ("y ~ d | i + r^t", "y ~ d | i + t + t^r"),
        ("y ~ d | `a b`^c + r^s^t", "y ~ d | `a b` ^ c + r^s^t + t"),
        ("y ~ d + post + d:post + x | i + t", "y ~ d*post + x | i + t"),
        ("y ~ post + x + d + d:post | i + t", "y ~ d*post + x | i + t"),
        ("y ~ d:post + d + post | i + t, gvar=g", "y ~ d*post | i + t, gvar=g"),
        ("y ~ d + (a + b)**2 + (a + c)^2 | i + t", "y ~ d + a*b + a*c | i + t"),
        ("y ~ d | i + t, method=dripw, notyet", "y ~ d | i + t, estimator=aipw, control=notyet"),
        ("y ~ d | i + t, method(dr) notyet", "y ~ d | i + t, estimator=aipw, control=notyet"),
        ("y ~ d | i + t, method=reg, vcov=hetero", "y ~ d | i + t, vce=hc1"),
        ("y ~ d | i + t, vcov=~s", "y ~ d | i + t, cluster=s"),
        ("y ~ d | i + t, vcov={'CRV1': 's'}", "y ~ d | i + t, cluster=~s"),
        ("y ~ d + if | if2 + t", "y ~ d + if | `if2` + t"),
    ],
)
def test_two_spellings_of_one_specification(written, plain):
    spec = lw.parse(written)
    assert spec == lw.parse(plain) == lw.parse(str(spec))


def test_keywords_in_other_programs_words():
    spec = lw.parse(MODEL, notyet=True, vcov={"CRV1": "s"}, weights="first(w)", subset="r == 'a, b'")
    assert spec == lw.parse(f"{MODEL} if r == 'a, b' [aw=first(w)], control=notyet, cluster=s")


def test_names_that_look_like_the_new_syntax_are_still_columns(data):
    odd = data.rename(columns={"id": "a^b", "x": "first(v)"})
    assert_same(lw.fit("y ~ treat | `a^b` + t", odd, weights="first(v)"), lw.fit(MODEL, data, weights="x"))
    own = lw.fit("y ~ treat + last(x) | id + t", data, context={"last": np.log})
    assert_same(own, lw.fit("y ~ treat + log(x) | id + t", data))
    assert lw.parse("y ~ d + x + d:x | id + t, gvar=g").covariates == ("x", "d:x")


@pytest.mark.parametrize(
    "terms", ["(a + b + c)**2", "(a + b + c)^3", "a*b - a", "a*b*c - a:b:c", "(a + b)*(c + e) - (a + b):c", "a:(b*c)"]
)
def test_the_terms_are_formulaics(terms):
    ours = {frozenset(term.split(":")) for term in lw.parse(f"y ~ d + {terms} | i + t").covariates}
    assert ours == {frozenset(map(str, term.factors)) for term in Formula(f"0 + {terms}")}


def test_terms_keep_their_order_and_spelling():
    assert lw.parse("y ~ d + a*b*c | i + t").covariates == ("a", "b", "a:b", "c", "a:c", "b:c", "a:b:c")
    assert lw.parse("y ~ d + z*bs(x,df = 3) - z | i + t").covariates == ("bs(x,df = 3)", "z:bs(x,df = 3)")


@pytest.mark.parametrize("terms", ["a - b", "a + b - c", "(a)**2", "(a + b)**0.5", "(a + b)/c", "a:b**2", "a*b - 2"])
def test_arithmetic_stays_refused(terms):
    with pytest.raises(lw.FormulaError, match=r"I\("):
        lw.parse(f"y ~ d + {terms} | i + t")


@pytest.mark.parametrize(
    "term", ["poly(x, 100000)", "poly(x, degree=10**5)", "bs(x, df=100000)", "cr(x, 100000)", "C(id)", "C(x):C(id)"]
)
def test_a_huge_basis_is_refused_before_it_is_built(term):
    unit, t = np.divmod(np.arange(6_000), 2)
    frame = pd.DataFrame({"id": unit, "t": t, "treat": t * (unit % 2), "y": np.sin(unit + t), "x": unit % 200})
    lw.fit("y ~ treat + poly(x, 2) | id + t", frame)
    tracemalloc.start()
    try:
        with pytest.raises(lw.DataError, match="the limit is 500"):
            lw.fit(f"y ~ treat + {term} | id + t", frame)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


GRID = pd.DataFrame(itertools.product([0, 1, 2, np.nan], [0, 1, np.nan], ["CA", "NY", None]), columns=["a", "b", "s"])
GRID = GRID.assign(
    y=0, treat=0, id=0, t=0, code=GRID.a.map("{:g}".format), day=pd.to_datetime(GRID.a, unit="D"), kind=GRID.s
).astype({"kind": "category"})


@pytest.mark.parametrize(
    ("condition", "sql"),
    [
        ("a == 1 | a == 2 & b == 1", "a = 1 OR (a = 2 AND b = 1)"),
        ("a > 0 && b || s == 'NY'", "(a > 0 AND b <> 0) OR s = 'NY'"),
        ("!b & a != 1", "b = 0 AND a <> 1"),
        ("!(a == 1 | b == 1)", "NOT (a = 1 OR b = 1)"),
        ("not a > 1 and b ~= 0", "a <= 1 AND b <> 0"),
        ('inlist(s, "CA") | inrange(a, 1, 2)', "s IS 'CA' OR a BETWEEN 1 AND 2"),
        ("!inlist(a, 0, 2)", "a NOT IN (0, 2) OR a IS NULL"),
        ("!inrange(a, 1, 2)", "a = 0 OR a IS NULL"),
        ("a >= . | b == 1", "a IS NULL OR b = 1"),
        ("!a %in% c(0, 2)", "a NOT IN (0, 2) OR a IS NULL"),
        ("a %in% 1:2", "a IS 1 OR a IS 2"),
        ("a %in% b", "a IS 0 OR a IS 1"),
        ("inlist(a, b, 2)", "coalesce(a = b, 0) OR a IS 2"),
        ("a %in% c(1, NA)", "a = 1 OR a IS NULL"),
        ("a.isin([0, 2]) & s.notna()", "(a IS 0 OR a IS 2) AND s IS NOT NULL"),
        ("s not in ['CA']", "s IS NOT 'CA'"),
        ("missing(a, b) | a == 2", "a IS NULL OR b IS NULL OR a = 2"),
        ("!is.na(a) & b == TRUE", "a IS NOT NULL AND b = 1"),
        ('a < . & b == . & s != ""', "a IS NOT NULL AND b IS NULL AND s IS NOT NULL"),
        ("inrange(a, 1, .)", "a >= 1"),
        ("a > b.mean() & b != np.nan", "a > 0.5 AND b IS NOT NULL"),
        ("0 < a <= 1", "a > 0 AND a <= 1"),
        ("a^2 + b > 1.5", "a * a + b > 1.5"),
        ("mod(a, 2) == 0 & a %% 2 == b", "a % 2 = 0 AND a % 2 = b"),
        ("code >= 1 | missing(code)", "a >= 1 OR a IS NULL"),
        ("kind != 'CA'", "s <> 'CA'"),
        ("s.str.startswith('N')", "s = 'NY'"),
        ("day >= '1970-01-02'", "a >= 1"),
        ("inlist(day, '1970-01-02') | day.dt.day == 3", "a IN (1, 2)"),
    ],
)
def test_a_condition_keeps_and_counts_the_rows_that_sql_does(condition, sql):
    database = sqlite3.connect(":memory:")
    GRID[["a", "b", "s"]].to_sql("grid", database)
    truth = pd.read_sql(f"SELECT {sql} AS truth FROM grid", database).truth
    database.close()
    notes, spec = Notes(), lw.parse(f"{MODEL} if {condition}")
    assert lw.parse(str(spec)) == spec == lw.parse(MODEL, subset=condition)
    assert list(model_rows(GRID, spec, None, notes).index) == list(truth.index[truth == 1])
    undecided = [note.text.split()[1] for note in notes.warnings]
    assert undecided == ([str(truth.isna().sum())] if truth.isna().any() else [])


def test_a_subset_is_a_filter_of_the_data_and_can_be_updated(data):
    data = data.sample(frac=1, random_state=0)
    fit = lw.fit(f"{MODEL} if t > start & region != 'west'", data, context={"start": 2})
    assert_same(fit, lw.fit(MODEL, data.query("t > 2 and region != 'west'")))
    assert said(fit, "Kept 240 of 420 rows")
    assert_same(lw.update(fit, subset="x > 40"), lw.fit(MODEL, data.query("x > 40")))
    assert_same(lw.update(fit, subset=None), lw.fit(MODEL, data))


def test_a_misspelt_value_in_a_condition_is_a_warning(data):
    with pytest.warns(lw.LwdidWarning, match="region is never 'West'"):
        lw.fit(f"{MODEL} if region != 'West'", data)


def test_weights_from_a_column_that_varies(data):
    fit = lw.fit(f"{MODEL} [aw=first(v)]", data)
    for weights, periods in {"first(v)": data.t == 1, "at(v, 5)": data.t == 5, "premean(v)": data.t < 8}.items():
        plain = lw.fit(MODEL, data.assign(w=of_unit(data, data.v.where(periods))), weights="w")
        assert_same(lw.update(fit, weights=weights), plain)


def test_a_unit_named_by_several_columns(data):
    fit = lw.fit("y ~ treat + x | region^county + t", data.drop(columns="id"))
    plain = lw.fit("y ~ treat + x | id + t", data)
    assert_same(fit, plain)
    assert_same(lw.update(fit, cluster="county"), lw.update(plain, cluster="county"))
    assert_same(lw.update(fit, cluster="region^county"), lw.update(plain, vce="cluster"))
    assert_same(lw.fit("y ~ treat + x | id + t, cluster=region^county", data), lw.update(plain, vce="cluster"))


def test_combined_labels_never_merge_units(data):
    names = data.assign(
        a=np.where(data.id % 2, "p_q", "p"), b=np.where(data.id % 2, "", "q_") + (data.id // 2).map(str)
    )
    names.loc[names.id == 29, "a"] = None
    fit = lw.fit("y ~ treat | a^b + t", names)
    assert_same(fit, lw.fit(MODEL, data.query("id < 29")))
    assert said(fit, "Dropped 14 rows with no a^b")


def test_regions_reach_the_panel(data):
    panel = panel_of("y ~ treat | id + region^t", data)
    assert list(panel.region_labels[panel.region]) == list(data.groupby("id").region.first()[panel.units])
    assert len(panel_of("y ~ treat | id + t + region^d^t", data).region_labels) == 6


def test_the_textbook_formula(data):
    assert_same(lw.fit("y ~ d + post + d:post | id + t", data), lw.fit(MODEL, data.assign(treat=data.d * data.post)))


@pytest.mark.parametrize("treatment", ["I(t >= g)", "I(g <= t)", "I(t - g >= 0)", "I((t >= g) & (g > 0))"])
@pytest.mark.parametrize("never", [np.nan, 99])
def test_a_comparison_with_the_cohort_is_gvar(data, treatment, never):
    assert_same(lw.fit(f"y ~ {treatment} | id + t", data.fillna({"g": never})), lw.fit(MODEL, data))


def test_a_comparison_with_a_cohort_of_zero_or_of_dates(data):
    with pytest.warns(lw.LwdidWarning, match="g is 0, which was read as never treated"):
        assert_same(lw.fit("y ~ I(t >= g) | id + t", data.fillna({"g": 0})), lw.fit(MODEL, data))
    dated = data.assign(t=pd.to_datetime(data.t, unit="D"), g=pd.to_datetime(data.g, unit="D"))
    assert_same(lw.fit("y ~ I(t >= g) | id + t", dated), lw.fit(MODEL, data))


@pytest.mark.parametrize(("options", "periods"), [("", (7, 10)), (", exclude_pre=2", (5, 8))])
def test_last_is_read_at_the_end_of_each_cohorts_window(data, options, periods):
    panel = panel_of(f"y ~ treat + log(last(v)):x | id + t, estimator=ipw, ps=last(v){options}", data)
    wide = data.pivot(index="id", columns="t").loc[panel.units]
    for cohort, period in zip(panel.cohorts, periods, strict=True):
        assert panel.x.by_cohort[cohort][:, 0] == pytest.approx(np.log(wide.v[period]) * wide.x[period])
        assert panel.ps.by_cohort[cohort][:, 0] == pytest.approx(wide.v[period])


def test_with_one_cohort_last_is_at(data):
    data = data.query("g != 11")
    plain = lw.fit("y ~ treat + bs(w, df=3) | id + t", data.assign(w=of_unit(data, data.v.where(data.t == 7))))
    for term in ("last(v)", "at(v, 7)"):
        assert_same(lw.fit(f"y ~ treat + bs({term}, df=3) | id + t", data), plain)
    assert panel_of("y ~ treat + last(v) | id + t", data).x.by_cohort is None


def test_last_takes_an_earlier_value_or_drops_the_unit(data):
    # Unit 6 is first treated in 11, so the cohort of 8 has no need of its value.
    gaps = ((data.id == 20) & (data.t == 7)) | (data.id.isin([6, 21]) & (data.t <= 7))
    notes = Notes()
    panel = panel_of("y ~ treat + last(v) | id + t", data.assign(v=data.v.mask(gaps)), notes)
    assert set(range(30)) - set(panel.units) == {21}
    assert panel.x.by_cohort[7][panel.units.get_loc(20), 0] == data.query("id == 20 and t == 6").v.item()
    assert [note.code for note in notes] == ["dropped-units", "earlier-covariate"]
    assert all(np.isfinite(values).all() for values in panel.x.by_cohort.values())
    assert 6 not in panel_of("y ~ treat + last(v) | id + t, notyet", data.assign(v=data.v.mask(gaps))).units


def test_a_category_that_appears_only_at_a_later_date(data):
    moved = data.assign(region=data.region.mask((data.id % 5 == 0) & (data.t > 8), "south"))
    x = panel_of("y ~ treat + C(last(region)) | id + t", moved).x
    south = x.names.index("C(last(region))[T.south]")
    assert [values[:, south].sum() for values in x.by_cohort.values()] == [0, 6]


@pytest.mark.parametrize(
    ("labels", "period"),
    [
        (np.arange(2001.0, 2015), "2005"),
        (pd.date_range("2001-12-31", periods=14, freq="YE"), "2005"),
        (pd.date_range("2001-01-01", periods=14, freq="MS"), "'2001-05'"),
        (pd.period_range("2001Q1", periods=14, freq="Q"), "'2002q1'"),
        ([f"wave{k}" for k in range(1, 15)], "'wave5'"),
    ],
)
def test_at_finds_its_period(data, labels, period):
    x = panel_of(f"y ~ treat + at(v, {period}) | id + t", data.assign(t=pd.Index(labels)[data.t - 1])).x
    assert list(x.values[:, 0]) == list(data.query("t == 5").v)


def test_a_value_from_after_treatment_is_a_warning(data):
    with pytest.warns(lw.LwdidWarning, match=r"at\(v, 9\) was measured after treatment began in 6 units"):
        lw.fit("y ~ treat + at(v, 9) | id + t", data)


@pytest.mark.parametrize("term", ["first(C(code))", "last(i.code)", "at(factor(code), 1)", "first(C(code, Sum))"])
def test_a_summary_of_a_category_is_a_category(data, term):
    data = data.assign(code=np.array([11, 52, 31])[data.id % 3])
    assert_same(lw.fit(f"y ~ treat + {term} | id + t", data), lw.fit("y ~ treat + C(code) | id + t", data))


def test_pooled_units_weigh_their_mean_size_before_the_earliest_treatment(data):
    data = data.query("id != 7 or t > 8")
    size = data.v.to_numpy(float)
    spec = lw.parse(MODEL, repeated="pool")
    panel = build_panel(data, spec, Notes(), outcome=data.y.to_numpy(), counts=size, weight_totals=size)
    expected = data.query("t < 8 or (id == 7 and t < 11)").groupby("id").v.mean()
    assert panel.weights == pytest.approx(expected[panel.units])


def test_one_specification_for_each_outcome():
    for left in ("y + log(z)", "c(y, log(z))"):
        specs = parse_outcomes(f"{left} ~ d | i + t if s > 1", pre=2)
        assert specs == [lw.parse(f"{y} ~ d | i + t if s > 1, pre=2") for y in ("y", "log(z)")]


@pytest.mark.parametrize(
    ("clauses", "att", "se"),
    [
        ("if inlist(cohort, 0, 2014) & inrange(year, 2013, 2014)", 0.1, 3.7),
        ("if inlist(cohort, 0, 2014) & inrange(year, 2013, 2014) [aw=at(population, 2013)]", -2.6, 1.5),
        ("if cohort == 0 | cohort == 2014 [aw=at(population, 2013)]", -0.70, 2.0),
    ],
)
def test_the_practitioners_guide_in_one_formula(reference_file, clauses, att, se):
    """Baker, Callaway, Cunningham, Goodman-Bacon and Sant'Anna's published estimates."""
    counties = pd.read_csv(reference_file("county_mortality.csv.gz"))
    fit = lw.fit(f"mortality ~ 1 | county + year {clauses}, gvar=cohort, rolling=longdiff, vce=robust", counties)
    assert (round(fit.att, 1), round(fit.se, 1)) == (att, se)


def test_the_typed_keywords_are_the_table_of_options():
    expected = {name: option.kind.python_type | None for option in OPTIONS for name in (option.name, *option.aliases)}
    assert get_type_hints(FitOptions) == expected | {"notyet": bool | None}


def test_a_docstring_gains_every_option():
    @document_options
    def function():
        """Summary.

        {options}
        """

    lines = inspect.getdoc(function).splitlines()
    assert [line.split(" : ")[0] for line in lines if " : " in line] == [option.name for option in OPTIONS]
    assert {"pre : int, optional", "ps : str or list of str, optional", "level : float, default 0.95"} <= set(lines)


@pytest.mark.parametrize("public", [lw.parse, lw.Spec])
def test_the_docstrings_examples(public):
    (examples,) = doctest.DocTestFinder(recurse=False).find(public)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed
