"""Time and cohorts that are easily put in the wrong order, at the wrong distance or on the wrong calendar."""

import re

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.notes import codes, said
from tests.panels import BOTH, GVAR, TREAT, assert_same, clean, refused, relabelled

K = np.arange(14)
MONTHS = pd.date_range("1999-06-01", periods=14, freq="MS")
YEARS = 1993 + K
SCHOOL_YEARS = [f"{year}-{(year + 1) % 100:02}" for year in YEARS]
WORDS = [f"round {letter}" for letter in "qwertyuiopasdf"]


def with_gap(frame):
    """Without period 5, so that a wrong distance changes the trends."""
    return frame[clean().t != 5]


def unix(dates, unit):
    return (dates - pd.Timestamp("1970-01-01", tz=dates.tz and "UTC")) // pd.Timedelta(1, unit)


def in_float32(dates):
    """As Stata keeps %tc in a float."""
    origin = pd.Timestamp("1960-01-01")
    rounded = ((dates - origin) // pd.Timedelta(1, "ms")).to_numpy().astype("float32")
    return origin + pd.to_timedelta(rounded.astype("int64"), unit="ms")


@pytest.fixture(scope="module")
def expected():
    return lw.fit(BOTH, with_gap(clean()))


READ = {
    **{f"Unix {unit}": (unix(MONTHS, unit), None) for unit in ("s", "ms", "us", "ns")},
    "Unix ms, freq": (unix(MONTHS, "ms"), "M"),
    "Unix local months": (unix(MONTHS.tz_localize("Europe/Berlin"), "s"), None),
    "Unix local days": (unix(pd.date_range("2021-03-08", periods=14, tz="America/New_York"), "s"), None),
    "Excel days, freq": (unix(MONTHS, "D") + 25_569, "M"),
    "Excel working month ends": (unix(pd.date_range("2010-01", periods=14, freq="BME"), "D") + 25_569, None),
    "months as durations": (MONTHS - MONTHS[0], None),
    "float %tc, years": (in_float32(pd.date_range("2001", periods=14, freq="YS")), None),
    "float %tc, months": (in_float32(MONTHS), None),
    "199900": (YEARS * 100 + (YEARS + 1) % 100, None),
    "201213": ((2005 + K) * 100 + 6 + K, None),
    "19992000": (YEARS * 10_001 + 1, None),
    "9900": (YEARS % 100 * 100 + (YEARS + 1) % 100, None),
    "FY1999-00": ([f"FY{label}" for label in SCHOOL_YEARS], None),
    "97": (YEARS % 100, "Y"),
    "'97'": ([f"{year % 100:02}" for year in YEARS], "Y"),
    "FY97": ([f"FY{year % 100:02}" for year in YEARS], "Y"),
    "YYMM": (MONTHS.strftime("%y%m").astype(int), "M"),
    "YYQ": ((10 + K // 4) * 10 + K % 4 + 1, "Q"),
    "YYWW": (np.where(K < 7, 1147 + K - 1, 1201 + K - 7), "W"),
    "SAS": (MONTHS.strftime("%d%b%Y:%H:%M:%S").str.upper(), None),
    "Stata %tc": (MONTHS.strftime("%d%b%Y %H:%M:%S").str.lower(), None),
    "AM and PM": (pd.date_range("2010-12-31 06:00", periods=14, freq="2h").strftime("%m/%d/%Y %I:%M:%S %p"), None),
    "1999_06": (MONTHS.strftime("%Y_%m"), None),
    "YYYYMMDDHH": (pd.date_range("2010-12-31 18:00", periods=14, freq="h").strftime("%Y%m%d%H").astype(int), None),
    "hours across summer time": (pd.date_range("2021-03-13 20:00", periods=14, freq="h", tz="America/Chicago"), None),
    "epidemiological weeks": (np.where(K < 7, 201447 + K, 201494 + K), "W"),
    "the same as text": ([f"2014w{47 + k}" if k < 7 else f"2015w{k - 6}" for k in K], None),
    "ISO weeks without week 53": (pd.date_range("2015-11-30", periods=14, freq="7D").strftime("%G-W%V"), None),
    "every four months' last working day": (pd.date_range("2010-01", periods=14, freq="4BME"), None),
    "the 1st and the 15th": (pd.date_range("2010-01", periods=14, freq="SMS"), None),
    "the 15th and the last, as text": (pd.date_range("2011-12", periods=14, freq="SME").strftime("%Y-%m-%d"), None),
    "thirds of a month": (20100101 + 100 * (K // 3) + 10 * (K % 3), None),
    "semesters": ([f"{2001 + k // 2}-S{k % 2 + 1}" for k in K], None),
    "ordered words": (pd.Categorical(WORDS, WORDS, ordered=True), None),
    "ordered as text": (pd.Categorical([f"wave{k + 1}" for k in K], ordered=True), None),
    "years in falling order": (pd.Categorical(YEARS, YEARS[::-1], ordered=True), None),
}


@pytest.mark.parametrize("kind", READ)
def test_time_in_disguise_is_ordered_and_spaced(kind, expected):
    labels, freq = READ[kind]
    # With years 93 to 06, the first cohort is 0.
    fit = lw.fit(GVAR, with_gap(relabelled(labels)), freq=freq, never="missing")
    assert_same(fit, expected)
    assert list(fit.effects("event").event_time) == list(expected.effects("event").event_time)


def test_months_without_a_leading_zero_within_one_year():
    frame = clean().query("t <= 12")
    written = frame.assign(t=frame.t.map(lambda t: int(f"2010{t}")), g=frame.g.map({8: 20108, 11: 201011}))
    assert_same(lw.fit(GVAR, written), lw.fit(GVAR, frame))


@pytest.mark.parametrize(
    "labels",
    [
        [0, 7, 14, 21, 30, 45, 60, 61, 62, 63, 64, 65, 66, 90],
        [1950, *range(2001, 2014)],
        [2001, 2002, 2003, 2004, *range(2011, 2021)],
        [*range(1, 14), 60],
        [*range(595, 608), 620],
    ],
    ids=["days of follow-up", "an early census", "a long gap", "a late wave", "Stata months"],
)
def test_uneven_numbers_that_are_no_code_stay_plain(labels):
    frame = relabelled(labels)
    assert_same(lw.fit(TREAT, frame), lw.fit(TREAT, frame, freq="D"))


@pytest.mark.parametrize(
    "cohorts",
    [
        pd.to_datetime([f"{year + 1}-02-01" for year in YEARS]),
        pd.to_datetime([f"{year}-09-01" for year in YEARS]),
        YEARS,
        YEARS + 1,
    ],
    ids=["February", "September", "first year", "second year"],
)
def test_school_years_need_the_treatment_to_place_other_cohorts(cohorts, expected):
    frame = with_gap(relabelled(SCHOOL_YEARS, cohorts))
    refused(GVAR, frame, "school or fiscal years")
    refused(BOTH, frame.assign(treat=frame.g.notna()), "school or fiscal years")
    assert_same(lw.fit(BOTH, frame), expected)
    refused(BOTH, frame.assign(treat=(clean().t >= clean().g + 3) * 1), "contradicts")


@pytest.mark.parametrize(
    ("time", "cohorts"),
    [
        (YEARS + 1, SCHOOL_YEARS),
        ([f"FY{year}" for year in YEARS], pd.to_datetime([f"{year - 1}-11-01" for year in YEARS])),
        ([f"2011w{k + 1}" for k in K], pd.date_range("2011-01-01", periods=14, freq="7D")),
        (pd.period_range("2009Q3", periods=14, freq="Q-MAR"), [f"Q{(k + 2) % 4 + 1} {2009 + (k + 2) // 4}" for k in K]),
        (pd.date_range("1993", periods=14, freq="YS", tz="Europe/Berlin").tz_convert("UTC"), YEARS),
    ],
    ids=["cohorts in school years", "FY", "weeks", "fiscal quarters", "midnights in UTC"],
)
def test_a_cohort_on_another_calendar_is_never_guessed(time, cohorts, expected):
    frame = with_gap(relabelled(time, cohorts))
    refused(GVAR, frame, "unclear in which period")
    assert_same(lw.fit(BOTH, frame), expected)


def test_a_fiscal_year_known_only_by_its_name():
    frame = relabelled(YEARS, pd.to_datetime([f"{year - 1}-11-01" for year in YEARS])).rename(columns={"t": "fyear"})
    refused("y ~ 1 | id + fyear, gvar=g", frame, "fiscal calendar")


@pytest.mark.parametrize("freq", ["Q-MAR", "Q-NOV", "Y-JUN"])
@pytest.mark.parametrize("gap", [5, 8])
def test_a_cohort_spelled_like_a_fiscal_period_is_that_period(freq, gap):
    periods, kept = pd.period_range("2009-08", periods=14, freq=freq), clean().t != gap
    right = lw.fit(GVAR, clean()[kept])
    names = periods.year if freq == "Y-JUN" else periods.astype(str)
    assert_same(lw.fit(GVAR, relabelled(periods, names)[kept]), right)
    assert_same(lw.fit(GVAR, relabelled(names, periods)[kept]), right)


def test_9999_long_before_numbered_dates_is_never_treated(expected):
    fit = lw.fit(GVAR, with_gap(relabelled(unix(MONTHS, "s"))).fillna({"g": 9999}))
    assert_same(fit, expected)
    assert said(fit, "is 9999, which was read as never treated")


def test_9999_among_the_periods_is_settled_by_the_treatment(expected):
    frame = with_gap(relabelled(9_950 + 7 * K + 1)).fillna({"g": 9999})
    refused(GVAR, frame, "never=9999")
    assert_same(lw.fit(BOTH, frame), expected)


@pytest.mark.parametrize(
    ("dates", "n_seasons"),
    [
        (pd.bdate_range("2021-03-01", periods=14), 5),
        (pd.bdate_range("2021-03-01", periods=14, freq="C", weekmask="Mon Tue Wed Thu"), 4),
        ([f"{2001 + k // 3}q{k % 3 + 1}" for k in K], 3),
        ([f"{2001 + k // 5}m{k % 5 + 1}" for k in K], 5),
    ],
    ids=["weekdays", "four weekdays", "three quarters", "five months"],
)
def test_seasons_skip_the_part_of_the_cycle_that_the_data_skip(dates, n_seasons):
    options = {"rolling": "demeanq", "Q": n_seasons}
    kept = clean().t != 6  # a holiday
    assert_same(lw.fit(GVAR, relabelled(dates)[kept], **options), lw.fit(GVAR, clean()[kept], **options))


def test_movers_with_a_blank_cohort_are_named():
    frame = clean()
    frame.loc[frame.id.between(12, 14) & (frame.t < 4), "g"] = 8
    with pytest.warns(lw.LwdidWarning, match=r"3 units \(12, 13, 14\), g is blank.*moved"):
        lw.fit(GVAR, frame)
    refused(BOTH, frame, "contradicts")


@pytest.mark.filterwarnings("error:.*blank")
def test_blanks_that_change_nothing_get_only_a_note():
    frame = clean()
    assert "filled-cohort" in codes(lw.fit(GVAR, frame.assign(g=frame.g.where(frame.treat == 1))))
    assert "filled-cohort" in codes(lw.fit(BOTH, frame.assign(g=frame.g.where(frame.t == 1))))


SOON = {
    "numbers": np.arange(14),
    "steps of 5": 5 * K,
    "months": MONTHS,
    "month ends": MONTHS + pd.offsets.MonthEnd(),
    "waves on the 15th": MONTHS + pd.Timedelta(days=14),
    "Unix": unix(MONTHS, "s"),
    "quarters": pd.period_range("2009Q3", periods=14, freq="Q").astype(str),
    "weeks": [f"{2011 + w // 52}w{w % 52 + 1}" for w in K + 40],
    "days": pd.date_range("2010-01-01", periods=14),
    "school years": SCHOOL_YEARS,
}


def adopting_soon(labels):
    """Twelve periods. Units 12-17 adopt one period after the last, and 18-23 two."""
    frame = clean()
    frame["g"] = frame.g.fillna(frame.id.floordiv(6).map({2: 13, 3: 14}))
    cohorts = pd.Series(labels).set_axis(K + 1).reindex(frame.g).array
    return frame.query("t <= 12"), relabelled(labels).assign(g=cohorts)[frame.t <= 12]


@pytest.mark.parametrize("kind", SOON)
def test_controls_that_anticipate_an_adoption_after_the_panel_are_left_out(kind):
    numbered, frame = adopting_soon(SOON[kind])
    fit = lw.fit("y ~ 1 | id + t, gvar=g, exclude_pre=1, control=notyet", frame)
    wide, g = numbered.pivot(index="id", columns="t", values="y"), numbered.groupby("id").g.first().fillna(np.inf)
    cells = []
    for cohort in (8, 11):
        z = wide.sub(wide.loc[:, : cohort - 2].mean(axis=1), axis=0)
        cells += [z[t][g == cohort].mean() - z[t][g > t + 1].mean() for t in range(cohort, 13)]
    assert list(fit.effects("cell").query("event_time >= 0").estimate) == pytest.approx(cells)


@pytest.mark.parametrize(("exclude_pre", "left_out"), [(0, []), (1, [13]), (2, [13, 14])])
def test_they_are_no_never_treated_controls(exclude_pre, left_out):
    frame = adopting_soon(K + 1)[0]
    kept = frame[~frame.g.isin(left_out)].assign(g=lambda f: f.g.where(f.g <= 12))
    assert_same(lw.fit(GVAR, frame, exclude_pre=exclude_pre), lw.fit(GVAR, kept, exclude_pre=exclude_pre))


def test_text_is_not_read_by_pythons_rules():
    frame = clean().astype({"y": str})
    refused(BOTH, frame.assign(y=frame.y.mask(frame.index == 5, "1_2")), "'1_2'")
    assert_same(lw.fit(BOTH, frame.assign(y=frame.y.mask(frame.index == 5, ".."))), lw.fit(BOTH, clean().drop(5)))


@pytest.mark.parametrize("first_year", [1388, 2552], ids=["Iranian", "Thai"])
def test_months_of_another_era(first_year):
    year, month = np.divmod(np.arange(14) + 9, 12)
    assert_same(lw.fit(GVAR, relabelled((first_year + year) * 100 + month + 1)), lw.fit(GVAR, clean()))


def test_half_months_may_be_counted_in_days():
    dates = pd.date_range("2010-01", periods=14, freq="SMS")
    assert said(lw.fit(GVAR, relabelled(dates)), "half-months; freq=D counts them in days")
    assert_same(lw.fit(GVAR, relabelled(dates), freq="D"), lw.fit(GVAR, relabelled(dates.day_of_year), freq="D"))


def test_half_months_take_their_seasons_from_the_calendar():
    frame = pd.concat([clean().assign(t=lambda f, k=k: f.t + 14 * k, y=lambda f, k=k: f.y * (k + 1)) for k in range(4)])
    frame = frame.assign(treat=frame.g.notna() & (frame.t > 40), month=(frame.t - 1) // 2 % 12)
    dated = frame.assign(t=pd.date_range("2010-01", periods=56, freq="SMS")[frame.t - 1])
    model = "y ~ treat | id + t, rolling=detrendm"
    assert_same(lw.fit(model, dated), lw.fit(model, frame, season="month"))


@pytest.mark.parametrize(("start", "step"), [("2010-12-24", "D"), ("1999-12-20", "B"), ("2007-03", "MS")])
def test_julian_dates_with_short_years_are_converted(start, step):
    dates = pd.date_range(start, periods=14, freq=step)
    frame = relabelled(dates.strftime("%y%j").astype(int))
    with pytest.raises(lw.DataError, match="dates written as digits") as raised:
        lw.fit(TREAT, frame)
    line = re.search(r"pd\.to_datetime.*'\)", str(raised.value))[0]
    assert_same(lw.fit(TREAT, frame.assign(t=eval(line, {"pd": pd, "data": frame}))), lw.fit(TREAT, relabelled(dates)))
