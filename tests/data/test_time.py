"""Time, as users code it."""

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.notes import said
from tests.panels import BOTH, GVAR, TREAT, assert_same, clean, refused, relabelled

T = np.arange(1, 15)
YEARS = pd.period_range("2001", periods=14, freq="Y")
QUARTERS = pd.period_range("2009Q3", periods=14, freq="Q")
MONTHS = pd.period_range("2009-10", periods=14, freq="M")
STARTS = MONTHS.to_timestamp()
DAYS = pd.date_range("2015-12-24", periods=14)
WEEKS = pd.date_range("2015-11-07", periods=14, freq="7D")

NUMBERS = {
    "floats": T.astype(float),
    "digits": T.astype(str),
    "negative": T - 40,
    "steps of 2": 1990 + 2 * T,
    "steps of 5": 5 * T,
    "epoch seconds": 1_700_000_000 + 86_400 * T,
    "int8": (T * 16 - 121).astype("int8"),
    "nullable": pd.array(T * 16 - 121, "Int8"),
    "categories": pd.Categorical(T.astype(str)),
    "six digits": 200_005 + T,
    "waves": [f"wave{t}" for t in T],
    "durations": pd.to_timedelta(T, unit="D"),
}
QUARTERLY = {
    "periods": QUARTERS,
    "fiscal periods": pd.period_range("2009Q3", periods=14, freq="Q-NOV"),
    "starts": QUARTERS.to_timestamp(),
    "ends": QUARTERS.to_timestamp(how="end"),
    "middles": QUARTERS.to_timestamp() + pd.Timedelta(days=45),
    **{form: QUARTERS.strftime(form) for form in ("%Yq%q", "%Y-Q%q", "Q%q%Y", "Q%q %Y", "%qQ%Y")},
    "20104": QUARTERS.year * 10 + QUARTERS.quarter,
    "201004": QUARTERS.year * 100 + QUARTERS.quarter,
    "2010.75": QUARTERS.year + (QUARTERS.quarter - 1) / 4,
}
MONTHLY = {
    "month periods": MONTHS,
    "month starts": STARTS,
    "month ends": MONTHS.to_timestamp(how="end").normalize(),
    "business month ends": pd.date_range("2009-10-01", periods=14, freq="BME"),
    "zone": STARTS.tz_localize("America/New_York"),
    "seen from UTC": STARTS.tz_localize("Europe/London").tz_convert("UTC"),
    "offsets as text": STARTS.tz_localize("Europe/Berlin").astype(str),
    "date objects": STARTS.date,
    "arrow dates": pd.array(STARTS.date, "date32[pyarrow]"),
    "2010m3": [f"{month.year}m{month.month}" for month in MONTHS],
    **{form: STARTS.strftime(form) for form in ("%Y-%m", "%m/%Y", "%b %Y", "%Y-%m-%d", "%d%b%Y", "%B %d, %Y")},
    "day first": MONTHS.strftime("%d/%m/%Y"),
    "month first": MONTHS.strftime("%m/%d/%Y"),
    "201011": MONTHS.year * 100 + MONTHS.month,
    "20101": [int(f"{month.year}{month.month}") for month in MONTHS],
    "20101130": MONTHS.strftime("%Y%m%d").astype(int),
    "2010.083": np.round(MONTHS.year + (MONTHS.month - 1) / 12, 3),
}
OTHER_DATES = {
    "year periods": YEARS,
    "year starts": YEARS.to_timestamp(),
    "fiscal year ends": pd.to_datetime([f"{year}-06-30" for year in YEARS.year]),
    "school years": [f"{year}-{year % 100 + 1:02}" for year in YEARS.year],
    "weeks": WEEKS,
    "week periods": WEEKS.to_period("W"),
    "ISO weeks": WEEKS.strftime("%G-W%V"),
    "Stata weeks": [f"{2015 + week // 52}w{week % 52 + 1}" for week in T + 44],
    "Stata weeks as dates": [pd.Timestamp(2015 + w // 52, 1, 1) + pd.Timedelta(weeks=w % 52) for w in T + 44],
    "four weeks": pd.date_range("2015-01-05", periods=14, freq="28D"),
    "days": DAYS,
    "days across summer time": pd.date_range("2021-03-08", periods=14, tz="America/New_York"),
    "hours": pd.date_range("2015-12-24 18:00", periods=14, freq="h"),
}
LABELS = NUMBERS | QUARTERLY | MONTHLY | OTHER_DATES


@pytest.fixture(scope="module")
def expected():
    return lw.fit(BOTH, clean())


@pytest.mark.parametrize("kind", LABELS)
def test_any_labels_give_the_same_estimates_and_are_kept(kind, expected):
    labels = LABELS[kind]
    fit = lw.fit(GVAR, relabelled(labels).sample(frac=1, random_state=0))
    assert_same(fit, expected)
    assert list(fit.effects("cohort")["cohort"]) == [labels[7], labels[10]]
    assert list(fit.effects("event")["event_time"]) == list(expected.effects("event")["event_time"])


@pytest.mark.parametrize(
    ("time", "cohort"),
    [
        ("periods", "%Yq%q"),
        ("ends", "starts"),
        ("starts", "ends"),
        ("middles", "periods"),
        ("%Y-Q%q", "20104"),
        ("201004", "starts"),
        ("month ends", "201011"),
        ("zone", "month starts"),
        ("2010m3", "month ends"),
        ("floats", "digits"),
    ],
)
def test_cohorts_need_not_be_written_as_time_is(time, cohort, expected):
    assert_same(lw.fit(GVAR, relabelled(LABELS[time], LABELS[cohort])), expected)


def test_years_and_dates(expected):
    for dates in (YEARS, YEARS.to_timestamp(), OTHER_DATES["fiscal year ends"]):
        assert_same(lw.fit(GVAR, relabelled(YEARS.year, dates)), expected)
        assert_same(lw.fit(GVAR, relabelled(dates, YEARS.year)), expected)


def test_cohorts_in_another_time_zone(expected):
    tokyo, utc = STARTS.tz_localize("Asia/Tokyo"), STARTS.tz_localize("UTC")
    new_york = STARTS.tz_localize("America/New_York")
    for time, cohort in [(tokyo, tokyo.tz_convert("UTC")), (new_york, utc), (utc.tz_convert("EST"), utc)]:
        assert_same(lw.fit(GVAR, relabelled(time, cohort)), expected)


def test_cohorts_on_another_scale_are_refused():
    refused(GVAR, relabelled(QUARTERS, T + 197), "cannot be placed")
    refused(GVAR, relabelled(T, STARTS), "cannot be placed")


@pytest.mark.parametrize("kind", [*QUARTERLY, "floats"])
def test_seasons_are_known_from_quarters(kind):
    frame = clean().query("t != 3").assign(quarter=lambda f: f.t % 4)
    fit = lw.fit(TREAT, relabelled(LABELS[kind]).loc[frame.index], rolling="demeanq")
    assert_same(fit, lw.fit(TREAT, frame, rolling="demeanq", season="quarter"))
    assert said(fit, "repeat every 4") == (kind == "floats")


def test_quarters_of_monthly_data_and_days_of_the_week():
    frame = clean().assign(quarter=lambda f: MONTHS.quarter[f.t - 1], day=lambda f: f.t % 7)
    late = frame.g != 8
    by_quarter = lw.fit(TREAT, frame[late], rolling="demeanq", season="quarter")
    assert_same(lw.fit(TREAT, relabelled(STARTS)[late], rolling="demeanq"), by_quarter)
    by_day = lw.fit(TREAT, frame, rolling="demeanq", season="day", Q=7)
    assert_same(lw.fit(TREAT, relabelled(DAYS), rolling="demeanq", Q=7), by_day)


def test_seasons_that_cannot_be():
    refused(TREAT, relabelled(YEARS), "runs in years", rolling="demeanq")
    refused(TREAT, clean(), "differs between units", rolling="demeanq", season="region")
    refused(TREAT, clean().assign(s=lambda f: f.t % 5), "Q=5", rolling="demeanq", season="s")


def test_packed_integers_are_noted():
    assert said(lw.fit(BOTH, relabelled(LABELS["201011"])), "years and months")
    assert said(lw.fit(BOTH, relabelled(LABELS["201004"])), "years and quarters")


def test_unclear_integers_ask_for_the_frequency(expected):
    weeks = relabelled(WEEKS.strftime("%G%V").astype(int))
    refused(BOTH, weeks, "freq=")
    refused(BOTH, weeks, "does not fit freq=M", freq="M")
    assert_same(lw.fit(BOTH, weeks, freq="W"), expected)
    refused(BOTH, relabelled(20100 + T // 2 * 10 + T % 2 + 1), "freq=")


def test_freq_groups_dates_that_differ_between_units(expected):
    frame = relabelled(STARTS).assign(t=lambda f: f.t + pd.to_timedelta(f.id % 20, unit="D"))
    fit = lw.fit(BOTH, frame, freq="M")
    assert_same(fit, expected)
    assert list(fit.effects("cohort")["cohort"]) == [MONTHS[7], MONTHS[10]]
    refused(BOTH, relabelled(MONTHS), "contradicts", freq="Q")


def test_steps_are_noted():
    assert said(lw.fit(BOTH, relabelled(5 * T)), "steps of 5")


@pytest.mark.parametrize("labels", [T, STARTS, LABELS["20104"]], ids=["integers", "dates", "packed"])
@pytest.mark.parametrize("rows_remain", [False, True])
def test_a_missing_period_keeps_calendar_distance(labels, rows_remain):
    numbered = clean().query("g != 11 and t not in (5, 10)")
    frame = relabelled(labels).query("id < 6 or id > 11").assign(y=numbered.y)
    fit = lw.fit(BOTH, frame if rows_remain else frame.dropna(subset="y"))

    wide = numbered.pivot(index="t", columns="id", values="y")
    slope, level = np.polyfit(wide.loc[:7].index, wide.loc[:7], 1)
    after = (wide - level - np.outer(wide.index, slope)).loc[8:].mean()
    assert fit.att == pytest.approx(after.loc[:5].mean() - after.loc[12:].mean(), rel=1e-9)
    assert list(fit.effects("event").query("event_time >= 0")["event_time"]) == [0, 1, 3, 4, 5, 6]
    assert said(fit, "skips 2 periods")


@pytest.mark.parametrize(
    ("labels", "pattern"),
    [
        (STARTS.strftime("%d/%m/%Y"), "day or the month first"),
        (list("abcdefghijklmn"), "order .* is unclear"),
        (STARTS.strftime("%b-%y"), "order .* is unclear"),
        ([*map(str, T[:-1]), "total"], "'total'"),
        ([*QUARTERS[:-1].astype(str), "2012Q5"], "2012Q5"),
        (QUARTERS.year + QUARTERS.quarter / 10, "fractions"),
        ([*T[:-1], np.inf], "infinite"),
    ],
)
def test_time_whose_order_or_spacing_is_unclear(labels, pattern):
    refused(TREAT, relabelled(labels), pattern)


def test_rows_without_a_unit_or_a_time_are_counted(expected):
    frame = clean()
    strays = pd.concat([frame.head(2).assign(t=np.nan, id=99), frame.head(1).assign(id=np.nan, t=77)])
    with pytest.warns(lw.LwdidWarning, match="Dropped 3 rows"):
        assert_same(lw.fit(BOTH, pd.concat([frame, strays])), expected)
