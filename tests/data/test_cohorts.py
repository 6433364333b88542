"""Cohorts and treatment, as users code them."""

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.notes import said
from tests.panels import BOTH, GVAR, TREAT, assert_same, clean, refused, relabelled


@pytest.fixture(scope="module")
def expected():
    return lw.fit(BOTH, clean())


def test_every_form_of_the_treatment(expected):
    frame = clean().assign(d=lambda f: f.g.notna(), never_inf=lambda f: f.g.fillna(np.inf))
    for formula in (GVAR, TREAT, BOTH.replace("treat", "d"), TREAT.replace("treat", "I(t >= never_inf)")):
        assert_same(lw.fit(formula, frame), expected)


@pytest.mark.parametrize("term", ["d:post", "post*d", "i.d:i.post", "d"])
def test_common_timing_from_two_indicators(term):
    frame = clean().query("g != 11").assign(d=lambda f: f.g.notna(), post=lambda f: f.t >= 8)
    frame = frame.query("not (id == 0 and t == 8)")  # the common date is known for this unit too
    fit = lw.fit(TREAT.replace("treat", term), frame, post="post" if term == "d" else None)
    assert_same(fit, lw.fit(BOTH, frame))


def test_a_moderator_in_the_treatment_term_is_announced():
    with pytest.warns(lw.LwdidWarning, match="count as never treated"):
        lw.fit(TREAT.replace("treat", "treat*even"), clean().assign(even=lambda f: f.id % 2 == 0))


@pytest.mark.parametrize("formula", [BOTH, GVAR])
@pytest.mark.parametrize("code", [np.nan, np.inf, 0, 15, 9999, None, "", ".", "NA"])
def test_codes_for_never_treated(formula, code, expected):
    frame = clean()
    g = frame.g.fillna(code) if isinstance(code, int | float) else frame.g.astype(object).where(frame.g > 0, code)
    assert_same(lw.fit(formula, frame.assign(g=g)), expected)


@pytest.mark.parametrize("code", [pd.NaT, 0, 9999, "9999-12-31", "2262-01-01"])
def test_codes_for_never_treated_among_dates(code, expected):
    frame = relabelled(pd.date_range("2010-01-01", periods=14, freq="QS"))
    assert_same(lw.fit(GVAR, frame.assign(g=frame.g.astype(object).where(frame.g.notna(), code))), expected)


@pytest.mark.parametrize("code", ["never", "not treated", -1, 3])
def test_a_code_of_the_users_own(code, expected):
    frame = clean().assign(g=lambda f: f.g.astype(object).where(f.g > 0, code))
    assert_same(lw.fit(GVAR, frame, never=code), expected)
    assert_same(lw.fit(BOTH, frame.astype({"g": str}).astype({"g": "category"}), never=code), expected)
    refused(BOTH, frame, "never=")


def test_cohort_zero_within_the_time_range(expected):
    frame = clean().assign(t=lambda f: f.t - 8, g=lambda f: f.g - 8)
    assert_same(lw.fit(BOTH, frame), expected)
    assert_same(lw.fit(BOTH, frame.fillna({"g": 0})), expected)
    assert_same(lw.fit(BOTH, frame.assign(treat=frame.g.notna()).fillna({"g": 0})), expected)
    refused(GVAR, frame, "never=0 .* never=missing")
    assert_same(lw.fit(GVAR, frame, never="missing"), expected)
    shifted = clean().assign(t=lambda f: f.t - 3, g=lambda f: (f.g - 3).fillna(0))
    refused(GVAR, shifted, "never=0")
    assert_same(lw.fit(GVAR, shifted, never=0), expected)


@pytest.mark.parametrize("formula", [BOTH, GVAR, TREAT])
@pytest.mark.parametrize("cohort", [-5, 1, 2])
def test_units_treated_too_early_change_no_other_estimate(formula, cohort):
    formula = formula.replace(" |", " + premean(v) + bs(x, df=3) |")
    frame = clean().assign(v=lambda f: np.sin(f.id * f.t))
    early = frame.query("id < 2").assign(id=lambda f: f.id + 100, g=cohort, treat=lambda f: f.t >= cohort, x=900)
    with pytest.warns(lw.LwdidWarning, match=r"Dropped 2 units \(100, 101\)"):
        fit = lw.fit(formula, pd.concat([early.astype({"treat": int}), frame]))
    assert_same(fit, lw.fit(formula, frame))


def test_a_unit_that_enters_already_treated_is_dropped():
    frame = clean().query("not (id == 0 and t < 9)")
    assert_same(lw.fit(TREAT, frame), lw.fit(TREAT, frame.query("id != 0")))


def test_adoption_between_waves(expected):
    fit = lw.fit(BOTH, clean().assign(t=lambda f: 1990 + 2 * f.t, g=lambda f: 1989 + 2 * f.g))
    assert_same(fit, expected)
    assert said(fit, "between two periods")


def test_adoption_within_a_period(expected):
    months = pd.date_range("2010-01-01", periods=14, freq="MS")
    fit = lw.fit(GVAR, relabelled(months, months + pd.Timedelta(days=14)))
    assert_same(fit, expected)
    assert said(fit, "from that period")
    from_next = lw.fit(BOTH, relabelled(months, months - pd.Timedelta(days=14)))
    assert_same(from_next, expected)
    assert said(from_next, "from the next, as treat has it")


def test_cohorts_coarser_than_time_are_refused():
    months = pd.period_range("2010-06", periods=14, freq="M")
    refused(GVAR, relabelled(months, months.year), "several periods")


def test_cohort_varies_within_a_unit():
    refused(GVAR, clean().assign(g=lambda f: f.g.where(f.treat == 1, 0)), r"g varies within 12 units \(0, 1")


@pytest.mark.parametrize("change", [1, -1, np.nan])
def test_cohort_contradicts_the_treatment(change):
    frame = clean()
    frame.loc[frame.id == 3, "g"] += change
    refused(BOTH, frame, r"g contradicts treat in 1 unit \(3\).* first seen treated in 8")


def test_month_ends_do_not_hide_a_contradiction():
    ends = pd.date_range("2010-01-31", periods=14, freq="ME")
    refused(BOTH, relabelled(ends, ends.shift(-1)), "contradicts")


def test_cohort_contradicts_an_ever_treated_indicator():
    refused(BOTH, clean().assign(treat=lambda f: f.id < 13), r"1 unit \(12\)")
    refused(BOTH, clean().assign(treat=lambda f: f.id < 11), r"1 unit \(11\)")


def test_cohort_missing_in_some_rows(expected):
    frame = clean().assign(g=lambda f: f.g.where(f.t % 5 == 0))
    assert_same(lw.fit(GVAR, frame), expected)
    assert_same(lw.fit(GVAR, frame.assign(g=frame.g.map("{:.0f}".format))), expected)


def test_the_row_in_which_treatment_began_is_missing():
    frame = clean().query("not (id == 0 and t == 8)")
    with pytest.warns(lw.LwdidWarning, match=r"1 unit \(0\).*first period seen treated"):
        fit = lw.fit(TREAT, frame)
    assert_same(fit, lw.fit(GVAR, frame.assign(g=frame.g.mask(frame.id == 0, 9))))


def test_missing_treatment_is_never_taken_for_untreated(expected):
    frame = clean()
    assert_same(lw.fit(TREAT, frame.assign(treat=frame.treat.mask(frame.t.isin([3, 13])))), expected)
    unknown = (frame.id == 20) & (frame.t > 11)
    with pytest.warns(lw.LwdidWarning, match="Dropped 3 rows"):
        fit = lw.fit(TREAT, frame.assign(treat=frame.treat.mask(unknown)))
    assert_same(fit, lw.fit(TREAT, frame[~unknown]))


def test_a_treatment_expression_that_is_missing_for_whole_units():
    assert_same(lw.fit(TREAT.replace("treat", "I(t >= g)"), clean()), lw.fit(TREAT, clean()))


def test_an_ever_treated_indicator_needs_the_timing():
    refused(TREAT, clean().assign(treat=lambda f: f.g.notna()), "gvar=.*post=")
    refused(BOTH, clean().assign(treat=lambda f: f.g.notna()), "treated now", paths=True)


def test_treatment_switches_off():
    frame = clean().assign(treat=lambda f: f.treat.mask((f.id == 2) & (f.t > 11), 0))
    for formula in (TREAT, BOTH):
        refused(formula, frame, r"1 unit \(2\).*paths=true")
    assert_same(lw.fit(BOTH, frame, paths=True), lw.fit(TREAT, frame, paths=True))


def test_under_paths_status_carries_through_an_absent_row():
    frame = clean().assign(treat=lambda f: f.treat.mask((f.id < 3) & f.t.between(10, 12), 0))
    absent = (frame.id == 0) & (frame.t == 11)
    without_row = lw.fit(TREAT, frame[~absent], paths=True).effects("path")
    without_outcome = lw.fit(TREAT, frame.assign(y=frame.y.mask(absent)), paths=True).effects("path")
    pd.testing.assert_frame_equal(without_row, without_outcome)


@pytest.mark.parametrize("codes", [(1, 2), (0, 0.5), (-1, 1), ("before", "after")])
def test_treatment_that_is_not_an_indicator(codes):
    refused(TREAT, clean().assign(treat=lambda f: f.treat.map(dict(enumerate(codes)))), "must be 0 or 1")


@pytest.mark.parametrize("codes", [(False, True), ("no", "Yes "), ("0", "1"), ("FALSE", "TRUE"), (0.0, 1.0)])
def test_other_ways_to_write_an_indicator(codes, expected):
    treat = clean().treat.map(dict(enumerate(codes)))
    for column in (treat, treat.astype("category"), treat.convert_dtypes()):
        assert_same(lw.fit(TREAT, clean().assign(treat=column)), expected)


def test_nothing_left_to_compare():
    frame, with_x = clean(), BOTH.replace(" |", " + x |")
    refused(TREAT, frame.assign(treat=0), "no treated units")
    refused(GVAR, frame.assign(g=frame.g + 2000), "No unit is treated.*scale of t")
    refused(BOTH, frame.query("g == 8"), "no control units")
    refused(BOTH, frame.query("id in (0, 20)"), "at least 3")
    refused(BOTH, frame, "No unit is treated.*too few periods", exclude_pre=9)
    refused(with_x, frame.assign(x=frame.x.where(frame.g == 8)), "no control units.*x is missing")
    refused(BOTH, frame.assign(y=frame.y.where(frame.id.isin([0, 20]))), "only 2 units.*no usable outcome")


def test_everyone_treated_in_the_end_is_a_valid_panel():
    assert np.isfinite(lw.fit(BOTH, clean().dropna()).att)
