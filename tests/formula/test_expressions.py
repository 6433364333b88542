"""Expressions and conditions mean what they mean in Stata and R, where Python would read them otherwise."""

import re

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import lwdid_formula as lw
from lwdid_formula._utils.notes import Notes
from lwdid_formula.data.source import capture
from tests.notes import codes, warned
from tests.panels import assert_same, clean

DATA = clean().eval("ever = id < 12").eval("odd = id % 2")
Y, X, ODD = DATA.y, DATA.x, DATA.odd
MODEL = "y ~ treat | id + t"
engines = pytest.mark.parametrize("convert", [lambda frame: frame, pl.LazyFrame, duckdb.from_df], ids=range(3))


def refusal(formula, data=DATA, **options):
    with pytest.raises(lw.LwdidError) as raised:
        lw.fit(formula, data, **options)
    return str(raised.value)


@engines
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I((y > 0) + (y > 3) + (y > 6))", np.digitize(Y, [0, 3, 6], right=True)),
        ("I((y > 0) - (y > 3))", (Y > 0) & (Y <= 3)),
        ("I(-(y > 3))", np.where(Y > 3, -1, 0)),
        ("I(y > 0 & y <= 3)", (Y > 0) & (Y <= 3)),
        ("I(y > 6 | (y < 0))", (Y > 6) | (Y < 0)),
        ("I(y < 0 | y > 3 & odd == 1)", (Y < 0) | ((Y > 3) & (ODD == 1))),
        ("exp((y < 0 | y > 3) * 2)", np.exp(2 * ((Y < 0) | (Y > 3)))),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_comparisons_in_an_outcome(convert, written, meant):
    fit = lw.fit(f"{written} ~ treat | id + t, repeated=mean", convert(DATA))
    assert_same(fit, lw.fit(MODEL, DATA.assign(y=meant * 1.0)))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I(x == 2 | (odd > 0))", ODD),
        ("I((x > 50) + (x > 80))", np.digitize(X, [50, 80], right=True)),
        ("np.where(x > 50 & odd == 1, x, 0)", np.where((X > 50) & (ODD == 1), X, 0)),
        ("x.where(cond=x > 50 & odd == 1, other=0)", np.where((X > 50) & (ODD == 1), X, 0)),
        ('I(region == "a|b" | region == "west")', DATA.region == "west"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_comparisons_in_a_covariate(written, meant):
    fit = lw.fit(f"y ~ treat + {written} | id + t", DATA)
    assert_same(fit, lw.fit("y ~ treat + z | id + t", DATA.assign(z=meant * 1.0)))


@pytest.mark.parametrize("written", ["I(t >= 8 & ever == 1)", "I(t >= 8 & (ever == 1))"])
def test_comparisons_in_the_treatment(written):
    meant = DATA.assign(treat=DATA.ever & (DATA.t >= 8))
    assert_same(lw.fit(f"y ~ {written} | id + t", DATA), lw.fit(MODEL, meant))


@engines
def test_comparisons_are_counted_in_a_condition(convert):
    fit = lw.fit(f"{MODEL} if (x > 70) + (odd == 1) < 2", convert(DATA))
    assert_same(fit, lw.fit(MODEL, DATA[(X <= 70) | (ODD == 0)]))


@pytest.mark.parametrize("written", ["log(x, 5)", "log(x, base=5)", "log(x, odd)"])
def test_a_base_is_not_taken_for_numpys_output(written):
    term = re.search(r"or (I\(.*\))\.", refusal(f"y ~ treat + {written} | id + t"))[1]
    fit = lw.fit(f"y ~ treat + {term} | id + t", DATA)
    assert_same(fit, lw.fit("y ~ treat + x | id + t", DATA.assign(x=np.emath.logn(5, X))))


@pytest.mark.parametrize("written", ["t == 1 | 2", 'region == "east" | "west"', "(t == 1 or 2) & odd"])
def test_a_lone_value_is_no_test(written):
    assert "write inlist(" in refusal(f"{MODEL} if {written}")
    fit = lw.fit(f'{MODEL} if inlist(region, "east", "west")', DATA)
    assert_same(fit, lw.fit(MODEL, DATA[DATA.region != "north"]))


def test_fixests_tilde_does_not_negate_a_subset():
    assert "Leave the ~ out, or write !" in refusal(f"{MODEL}, subset=~odd")
    assert "Leave the ~ out, or write !" in refusal(MODEL, subset="~(odd == 1)")
    assert_same(lw.fit(f"{MODEL}, subset=odd", DATA), lw.fit(MODEL, DATA[ODD == 1]))
    assert_same(lw.fit(f"{MODEL}, subset=!odd", DATA), lw.fit(MODEL, DATA[ODD == 0]))
    assert_same(lw.fit(f"{MODEL} if ~odd", DATA), lw.fit(MODEL, DATA[ODD == 0]))


# One language: each expression, in each place that takes one.

UNITS = DATA.assign(
    n=DATA.id % 5 + 1,
    share=np.array([0.1, 0.2, 0.3], "float32")[DATA.id // 2 % 3],
    size=np.where(DATA.id % 5 == 0, np.nan, DATA.id % 4),
    kind=np.array(["a", "b", None, " "], dtype=object)[DATA.id % 4],
    opened=pd.to_datetime("2019-11-30") + pd.to_timedelta(DATA.id % 6 * 31, "D"),
)
TESTS = {
    "x^2 > 4900": X > 70,
    "!(x > 70) && odd ~= 1 || id == 0": ((X <= 70) & (ODD == 0)) | (DATA.id == 0),
    "~odd": ODD == 0,
    "not odd and x > 30 or id < 2": ((ODD == 0) & (X > 30)) | (DATA.id < 2),
    "inlist(size, 1, 2)": UNITS["size"].isin([1, 2]),
    "!size %in% 1:2": ~UNITS["size"].isin([1, 2]),
    "!inrange(size, 1, 2)": ~UNITS["size"].between(1, 2),
    "size %in% c(1, NA)": UNITS["size"].isna() | (UNITS["size"] == 1),
    "size >= . | size == 3": UNITS["size"].isna() | (UNITS["size"] == 3),
    "is.na(size) | odd == TRUE": UNITS["size"].isna() | (ODD == 1),
    "missing(kind)": DATA.id % 4 >= 2,
    "missing(kind) | id == 1": (DATA.id % 4 >= 2) | (DATA.id == 1),
    "kind not in ['a']": DATA.id % 4 != 0,
    "40 < x <= 90": (X > 40) & (X <= 90),
    "mod(id - 9, 4) == 1 | id %% 4 == 1": (DATA.id % 4).isin([1, 2]),
    "share <= 0.2": DATA.id // 2 % 3 < 2,
    "inlist(share, 0.1, 0.3)": DATA.id // 2 % 3 != 1,
    "opened <= '2020-01'": UNITS.opened < "2020-02-01",
    "opened > tq(2019q4)": UNITS.opened >= "2020-01-01",
}
each_test = pytest.mark.parametrize("written", TESTS)


@each_test
def test_a_test_means_the_same_in_every_place(written):
    holds = TESTS[written]
    made, on_rows = UNITS.assign(z=holds * 1.0, w=1 + holds), lw.fit(MODEL, UNITS[holds])
    assert_same(lw.fit(f"{MODEL} if {written}", UNITS), on_rows)
    assert_same(lw.fit_many(MODEL, UNITS, split=f"({written})")[True], on_rows)
    assert_same(lw.fit(f"y ~ treat + I({written}) | id + t", UNITS), lw.fit("y ~ treat + z | id + t", made))
    weighted = lw.fit(f"{MODEL} [aw=1 + ({written})], vce=hc1", UNITS)
    assert_same(weighted, lw.fit(MODEL, made, weights="w", vce="hc1"))
    assert lw.parse(str(weighted.spec)) == weighted.spec


@each_test
@pytest.mark.parametrize("convert", [pl.LazyFrame, duckdb.from_df], ids=["polars", "duckdb"])
def test_a_test_means_the_same_in_an_engine(convert, written):
    fit = lw.fit(f"{MODEL} if {written}", convert(UNITS.astype({"kind": "string"})))
    assert_same(fit, lw.fit(MODEL, UNITS[TESTS[written]]))


def test_subgroups_take_an_expression():
    fit = lw.fit(MODEL, UNITS)
    expected = [lw.fit(MODEL, UNITS[(X > 70) == side]).att for side in (False, True)]
    for written in ("x^2 > 4900", "first(x) > 70", "I(x > 70)"):
        assert list(lw.subgroups(fit, written).table.estimate) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I(x^2)", X**2),
        ("I(x * ~(odd == 1))", X * (1 - ODD)),
        ("I(odd & n - 1)", ODD * (UNITS.n > 1)),
        ("n.map({1: 2, 2: 3, 3: 9, 4: 0, 5: 1})", UNITS.n.map({1: 2, 2: 3, 3: 9, 4: 0, 5: 1})),
        ("np.where(size.notna(), size > 1, 5)", np.where(UNITS["size"].notna(), UNITS["size"] > 1, 5)),
        ("np.where(size > 1, 1, 2)", (2 - (UNITS["size"] > 1)).where(UNITS["size"].notna())),
        ("I(size.isin([1]))", (UNITS["size"] == 1).astype(float).where(UNITS["size"].notna())),
        ("I(size > 1 | odd == 1)", ((UNITS["size"] > 1) | (ODD == 1)).astype(float).where(UNITS["size"].notna())),
        ("I(region < 'n')", DATA.region == "east"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
@pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")
def test_a_term_is_python_too_and_is_missing_with_its_columns(written, meant):
    fit = lw.fit(f"y ~ treat + {written} | id + t", UNITS)
    assert_same(fit, lw.fit("y ~ treat + z | id + t", UNITS.assign(z=meant * 1.0)))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("treat + c.x##c.x", "treat + x + I(x**2)"),
        ("treat + x + c.x#c.x#c.x", "treat + x + I(x**3)"),
        ("treat + c.x##i.odd", "treat + x*odd"),
        ("treat + code##odd", "treat + region*odd"),  # Stata takes a bare name for a category
        ("treat + code#c.x", "treat + region:x"),
        ("treat + root##odd", "treat + sqrt(x)*odd"),
        ("i.ever##i.post", "ever:post"),
        ("ever#post", "ever:post"),
    ],
)
def test_statas_interactions(written, meant):
    data = DATA.assign(code=DATA.id % 3, root=np.sqrt(X), post=DATA.t >= 8)
    fit = lw.fit(f"y ~ {written} | id + t", data)
    assert_same(fit, lw.fit(f"y ~ {meant} | id + t", data))
    assert lw.parse(str(fit.spec)) == fit.spec
    assert ("category-as-number" in codes(fit)) == ("root" in written)


@engines
@pytest.mark.parametrize("written", ["[aw=1/n]", ", weights=~1 / n", ", weights=I(n^-1)", "[pw=1 / `n`]"])
def test_weights_are_an_expression(convert, written):
    made = UNITS.drop(columns="kind").assign(w=1 / UNITS.n)
    fit = lw.fit(f"{MODEL} {written}, vce=hc1", convert(made))
    assert_same(fit, lw.fit(MODEL, made, weights="w", vce="hc1"))
    assert lw.parse(str(fit.spec)) == fit.spec
    rows = pd.concat([made, made.assign(y=-Y * ODD, n=7, w=1 / 7)])
    pooled = lw.fit(f"{MODEL} {written}, vce=hc1, repeated=pool", convert(rows))
    assert_same(pooled, lw.fit(MODEL, rows, weights="w", vce="hc1", repeated="pool"))


def test_weights_from_a_period_or_from_a_column_with_an_odd_name():
    expected = lw.fit(MODEL, UNITS.assign(w=1 / UNITS.n), weights="w")
    assert_same(lw.fit(MODEL, UNITS.assign(v=UNITS.n * DATA.t), weights="1/first(v)"), expected)
    for name in ("1/n", "pop-2010", "weight in kg", "pop (2010)"):
        fit = lw.fit(MODEL, UNITS.assign(n=1, **{name: 1 / UNITS.n}), weights=name)
        assert_same(lw.fit(str(fit.spec), UNITS.assign(n=1, **{name: 1 / UNITS.n})), expected)


def test_a_double_is_compared_as_a_double():
    data = DATA.assign(v=np.where(ODD, 1.0, 0.1 + 0.2))
    for condition in ("v > 0.3", "v != 0.99999999"):
        assert lw.fit(f"{MODEL} if {condition}", data).nobs == len(data)


# Dates

MONTHS = pd.period_range("2019-11", periods=14, freq="M")[DATA.t - 1]
DATE_COLUMNS = {
    "first days": MONTHS.to_timestamp(),
    "last evenings": MONTHS.to_timestamp(how="end").floor("h"),
    "zoned": MONTHS.to_timestamp().tz_localize("Europe/Berlin"),
    "periods": MONTHS,
    "text": MONTHS.strftime("%Ym") + MONTHS.month.astype(str),
    "Stata's days": MONTHS.strftime("15%b%Y"),
}
DATE_TESTS = {
    'day != "2019"': range(3, 15),
    'day <= "2020q3"': range(1, 12),
    'day > "2019-12"': range(3, 15),
    '"2020m2" <= day': range(4, 15),
    'day == "2020"': range(3, 15),
    '!inlist(day, "2019", "2020-02")': [3, *range(5, 15)],
    "inrange(day, tm(2020m1), ym(2020, 10))": range(3, 13),
    "day < yq(2020, 4) & day >= td(01jan2020)": range(3, 12),
    "day >= mdy(2, 1, 2020)": range(4, 15),
}


def periods_kept(condition, data):
    spec = lw.parse(MODEL, subset=condition)
    return list(capture(data, spec).panel(spec, Notes()).periods)


@pytest.mark.parametrize("column", DATE_COLUMNS)
def test_a_year_a_quarter_or_a_month_is_its_whole_span(column):
    frame = DATA.assign(day=DATE_COLUMNS[column])
    for condition, periods in DATE_TESTS.items():
        assert periods_kept(condition, frame) == list(periods), condition
        if column in ("last evenings", "zoned", "text"):
            assert periods_kept(condition, pl.LazyFrame(frame)) == list(periods), condition


@engines
def test_statas_months_beside_numbers(convert):
    frame = DATA.assign(code=717 + DATA.t, packed=100 * MONTHS.year + MONTHS.month)
    assert periods_kept("code >= tm(2020m1)", convert(frame)) == list(range(3, 15))
    assert "in the same way" in refusal(f"{MODEL} if packed >= tm(2020m1)", convert(frame))
    assert periods_kept("packed >= 202001", convert(frame)) == list(range(3, 15))


def test_a_month_from_two_columns_and_a_date_that_is_unclear():
    frame = DATA.assign(year=MONTHS.year, month=MONTHS.month, day=MONTHS)
    assert periods_kept("ym(year, month) >= tm(2020m1)", frame) == list(range(3, 15))
    assert "the day or the month first" in refusal(f'{MODEL} if day > "01/02/2020"', frame)
    assert "a date in quotes" in refusal(f'{MODEL} if day != "2020-13"', frame)


def test_duckdb_agrees_on_a_zoned_date_or_refuses():
    frame, condition = DATA.assign(day=DATE_COLUMNS["zoned"]), 'day >= "2020-01-01"'
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        database.execute("SET TimeZone = 'UTC'")
        assert "SET TimeZone" in refusal(f"{MODEL} if {condition}", database.from_df(frame))
        database.execute("SET TimeZone = 'Asia/Tokyo'")
        with warned() as raised:
            lw.fit(f"{MODEL} if {condition}", database.from_df(frame))
        assert "engine-zone" in raised
        database.execute("SET TimeZone = 'Europe/Berlin'")
        assert periods_kept(condition, database.from_df(frame)) == list(range(3, 15))


# Value labels


@pytest.mark.parametrize("read", [str, lw.read])
def test_value_labels_of_a_stata_file(tmp_path, read):
    labels = {"area": {1: "East", 2: "North", 3: "West", 4: "West"}}
    frame = UNITS[["id", "t", "y", "treat", "share"]].assign(area=DATA.id % 4 + 1)
    frame.to_stata(tmp_path / "panel.dta", value_labels=labels, write_index=False)
    data, west = read(tmp_path / "panel.dta"), frame.area > 2
    for condition in ('area == "West"', 'area == "West":area', '!inlist(area, "East", "North")', 'area > "North"'):
        assert_same(lw.fit(f"{MODEL} if {condition}", data), lw.fit(MODEL, frame[west]))
    assert_same(lw.fit_many(MODEL, data, split='area == "West"')[True], lw.fit(MODEL, frame[west]))
    term = lw.fit('y ~ treat + I(first(area) == "West") | id + t', data)
    assert_same(term, lw.fit("y ~ treat + z | id + t", frame.assign(z=west)))
    assert "'East', 'North', 'West'" in refusal(f'{MODEL} if area == "South"', data)
    assert lw.fit(f"{MODEL} if share <= 0.2", data).nobs == (frame.share < 0.25).sum()
    for term, is_noted in {"area": True, "last(area)": True, "C(area)": False, "c.area": False}.items():
        assert ("labelled-as-number" in codes(lw.fit(f"y ~ treat + {term} | id + t", data))) == is_noted


# Microdata


@engines
@pytest.mark.parametrize("test", ["race == 2", "race > 1 & race < 3", "name == 'b'"])
def test_a_test_inside_premean_is_a_share_of_rows(convert, test):
    rows = DATA.loc[DATA.index.repeat(6)].reset_index(drop=True)
    rows["race"] = np.random.default_rng(0).integers(1, 4, len(rows))
    rows["name"] = np.array(list("-abc"))[rows.race]
    share = (rows.race == 2).where(rows.t < 8).groupby(rows.id).mean().astype(float)
    fit = lw.fit(f"y ~ treat + premean(I({test})) | id + t, repeated=mean", convert(rows))
    assert_same(fit, lw.fit("y ~ treat + z | id + t", DATA.assign(z=DATA.id.map(share))))
    assert "premean(I(race == 3))" in refusal("y ~ treat + I(last(race) == 2) | id + t, repeated=mean", convert(rows))


# Limits


@pytest.mark.parametrize(
    ("condition", "limit"),
    [
        ("x" + "+x" * 495 + ">0", "100 operations"),
        ("x" + "+x" * 4_900 + ">0", "100 operations"),
        ("-" * 9_000 + "x", "100 operations"),
        ("inrange(" * 19 + "x" + ", 0, 1)" * 19, "100 operations"),
        (f"inlist(id, {', '.join(map(str, range(3_000)))})", "10,000 characters"),
    ],
    ids=range(5),
)
def test_a_condition_past_a_limit_is_refused(condition, limit):
    assert limit in refusal(MODEL, subset=condition)


@engines
def test_a_long_condition_and_a_long_list(convert):
    frame, expected = DATA.assign(name="o'" + DATA.id.astype(str), big=DATA.id + 2**60), lw.fit(MODEL, DATA[ODD == 1])
    odd = range(1, 20_000, 2)
    lists = {"keep": list(odd), "big_ids": [2**60 + k for k in odd]}
    for condition in ("id in keep", "big in big_ids", " | ".join(f"id == {k}" for k in odd[:150])):
        assert_same(lw.fit(MODEL, convert(frame), subset=condition, context=lists), expected)
    names = frame.assign(name=frame.name + "_" + DATA.t.astype(str))
    keep = {"keep": list(names.name[ODD == 1])}
    assert_same(lw.fit(MODEL, convert(names), subset="name in keep", context=keep), expected)


def test_a_condition_that_leaves_no_cell_is_named():
    assert "The condition after `if`" in refusal("y ~ 1 | id + t if inrange(t - g, -2, 2), gvar=g, notyet")


@pytest.mark.parametrize("condition", ["t < 8", "id < 6", "inrange(t - g, -3, 0) & g == 8", "t == 9"])
@pytest.mark.parametrize("options", ["", ", repeated=mean", ", notyet"])
def test_a_refusal_names_the_condition_that_caused_it(condition, options):
    assert condition in refusal(f"{MODEL} if {condition}{options}")
