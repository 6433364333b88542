"""Expressions and conditions mean what they mean in Stata and R, where Python would read them otherwise."""

import re

import duckdb
import numpy as np
import polars as pl
import pytest

import lwdid_formula as lw
from tests.panels import assert_same, clean

DATA = clean().eval("ever = id < 12").eval("odd = id % 2")
Y, X, ODD = DATA.y, DATA.x, DATA.odd
MODEL = "y ~ treat | id + t"
engines = pytest.mark.parametrize("convert", [lambda frame: frame, pl.LazyFrame, duckdb.from_df], ids=range(3))


def refusal(formula, **options):
    with pytest.raises(lw.LwdidError) as raised:
        lw.fit(formula, DATA, **options)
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
