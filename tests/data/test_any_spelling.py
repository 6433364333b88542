"""One panel, however its time and cohorts are spelled and stored, gives one estimate or a DataError."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lwdid_formula as lw

N_PERIODS = 10
MODELS = ["y ~ 1 | id + t, gvar=g", "y ~ treat | id + t, gvar=g", "y ~ treat | id + t"]


def text(form):
    return lambda periods: periods.to_timestamp().strftime(form)


def digits(form):
    return lambda periods: text(form)(periods).astype("int64")


def count(origin, unit):
    return lambda periods: (periods.to_timestamp() - pd.Timestamp(origin)) // pd.Timedelta(1, unit)


def ordered(periods):
    return pd.Categorical(periods.astype(str), periods.astype(str), ordered=True)


ANY_FREQUENCY = {
    "Periods": lambda periods: periods,
    "their text": lambda periods: periods.astype(str),
    "ordered category": ordered,
    "first days": lambda periods: periods.to_timestamp(),
    "last days": lambda periods: periods.to_timestamp(how="end").normalize(),
    "in Tokyo": lambda periods: periods.to_timestamp().tz_localize("Asia/Tokyo"),
    **{form: text(form) for form in ("%Y-%m-%d", "%d%b%Y", "%d/%m/%Y", "%m/%d/%Y", "%b %d, %Y", "%d%b%Y:%H:%M:%S")},
    **{form: digits(form) for form in ("%Y%m%d", "%y%m%d", "%m%d%Y", "%d%m%Y", "%Y%j")},
    "Excel days": count("1899-12-30", "D"),
    "Stata days": count("1960-01-01", "D"),
    "Unix seconds": count("1970-01-01", "s"),
    "Unix milliseconds": count("1970-01-01", "ms"),
}
BY_FREQUENCY = {
    "Y": {
        "2010": lambda periods: periods.year,
        "FY2010": text("FY%Y"),
        "10": digits("%y"),
        "'10'": text("%y"),
        "2010-11": lambda periods: [f"{year}-{(year + 1) % 100:02}" for year in periods.year],
        "2010/2011": lambda periods: [f"{year}/{year + 1}" for year in periods.year],
        "201011": lambda periods: periods.year * 100 + (periods.year + 1) % 100,
    },
    "Q": {
        "Q4 2010": lambda periods: periods.strftime("Q%q %Y"),
        "20104": lambda periods: periods.year * 10 + periods.quarter,
        "201004": lambda periods: periods.year * 100 + periods.quarter,
        "104": lambda periods: periods.year % 100 * 10 + periods.quarter,
        "2010.75": lambda periods: periods.year + (periods.quarter - 1) / 4,
    },
    "M": {
        **{form: text(form) for form in ("%Ym%m", "%b %Y", "%m/%Y", "%b-%y")},
        **{form: digits(form) for form in ("%Y%m", "%y%m", "%m%Y")},
        "20101": lambda periods: [int(f"{period.year}{period.month}") for period in periods],
        "2010.083": lambda periods: np.round(periods.year + (periods.month - 1) / 12, 3),
    },
    "W": {"%G-W%V": text("%G-W%V"), "%G%V": digits("%G%V")},
    "D": {},
}


def write_statistical(writer):
    def write(frame, path):
        getattr(pytest.importorskip("pyreadstat"), writer)(frame, path)

    return write


def write_rds(frame, path):
    """`rdata` writes doubles and text."""
    texts = frame.select_dtypes(exclude="number").astype("string").fillna("").astype(object)
    pytest.importorskip("rdata").write_rds(path, texts.join(frame.select_dtypes("number").astype(float)))


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": write_statistical("write_dta"),
    "sav": write_statistical("write_sav"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "rds": write_rds,
}


def storable(column, suffix):
    """Only Arrow's formats keep Periods, zones and categories; the others get their text."""
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufM"
    if is_plain or suffix in ("parquet", "feather"):
        return column
    return column.astype(object).map(str).where(column.notna(), "").astype(object)


@st.composite
def spellings(draw):
    """The labels of consecutive periods as time and as cohorts."""
    freq = draw(st.sampled_from("YYQQMMWD"))
    start = draw(st.sampled_from(["1993-07-05", "1999-10-04", "2004-11-29", "2010-01-04", "2015-11-23", "2019-12-28"]))
    periods = pd.period_range(start, periods=N_PERIODS, freq=freq)
    choices = BY_FREQUENCY[freq] | ANY_FREQUENCY
    names = st.sampled_from([*BY_FREQUENCY[freq], *choices])
    time = draw(names)
    cohort = draw(st.just(time) | names)
    return pd.Series(choices[time](periods)), pd.Series(choices[cohort](periods)), (freq, start, time, cohort)


def panel(gap):
    """Nine units with trends of their own, treated from period 5, from 7 or never."""
    rng = np.random.default_rng(3)
    unit, t = np.divmod(np.arange(9 * N_PERIODS), N_PERIODS)
    g = np.array([5, 7, np.nan])[unit % 3]
    y = np.round(rng.normal(size=9)[unit] * t + (t >= g) + rng.normal(size=len(t)), 4)
    frame = pd.DataFrame({"id": unit + 1, "t": t, "g": g, "treat": (t >= g) * 1, "y": y})
    return frame[t != gap].reset_index(drop=True)


def by_hand(frame):
    """The mean over treated units of their detrended outcomes, less that of the never treated."""
    wide, g = frame.pivot(index="t", columns="id", values="y"), frame.groupby("id").g.first()
    effects = []
    for cohort in (5, 7):
        slope, level = np.polyfit(wide.loc[: cohort - 1].index, wide.loc[: cohort - 1], 1)
        after = (wide - level - np.outer(wide.index, slope)).loc[cohort:].mean()
        effects.append(after[g == cohort].mean() - after[g.isna()].mean())
    return np.mean(effects)


def estimate(labels, gap, model, suffix, folder):
    time, cohort, _ = labels
    frame = panel(gap)
    data = frame.assign(t=time.array[frame.t], g=cohort.reindex(frame.g).array)
    if suffix is not None:
        path = folder / f"panel.{suffix}"
        WRITERS[suffix](data.apply(storable, suffix=suffix), path)
        data = path
    return lw.fit(f"{model}, rolling=detrend", data).att


def test_most_spellings_in_any_format_give_the_estimate_and_the_rest_a_data_error(tmp_path):
    fitted = []

    @settings(max_examples=200, derandomize=True)
    @given(spellings(), st.sampled_from([2, 3, 5, 8]), st.sampled_from(MODELS), st.sampled_from([None, None, *WRITERS]))
    def check(labels, gap, model, suffix):
        try:
            att = estimate(labels, gap, model, suffix, tmp_path)
        except lw.DataError:
            fitted.append(False)
        else:
            fitted.append(True)
            assert att == pytest.approx(by_hand(panel(gap)), rel=1e-9), labels[2]

    check()
    assert np.mean(fitted) > 0.5


@pytest.mark.parametrize("freq", BY_FREQUENCY)
def test_only_the_spellings_that_the_manual_calls_ambiguous_are_refused(freq):
    periods = pd.period_range("1999-10-04", periods=N_PERIODS, freq=freq)
    ambiguous = {"10", "'10'", "104", "%b-%y", "%y%m", "%m%Y", "%y%m%d", "%m%d%Y", "%d%m%Y", "%Y%j"}
    if freq in "QM":  # no day is above 12
        ambiguous |= {"%d/%m/%Y", "%m/%d/%Y"}
    if freq == "W":  # 1999-10-04/1999-10-10
        ambiguous |= {"their text", "ordered category"}
    for name, spell in (BY_FREQUENCY[freq] | ANY_FREQUENCY).items():
        if name not in ambiguous:
            labels = pd.Series(spell(periods))
            assert estimate((labels, labels, None), 5, MODELS[0], None, None) == pytest.approx(by_hand(panel(5))), name


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("spelling", ["their text", "first days", "%Y%m%d"])
def test_plain_spellings_are_never_refused(tmp_path, spelling, suffix):
    labels = pd.Series(ANY_FREQUENCY[spelling](pd.period_range("2009Q3", periods=N_PERIODS, freq="Q")))
    assert estimate((labels, labels, None), 3, MODELS[0], suffix, tmp_path) == pytest.approx(by_hand(panel(3)))
