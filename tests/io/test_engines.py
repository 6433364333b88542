"""Microdata and other kinds of frame: every engine gives what pandas gives on the collapsed panel."""

import os
import pickle
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lwdid_formula as lw
from lwdid_formula._utils.notes import Notes
from lwdid_formula.data.source import capture
from lwdid_formula.io.engines import frame as engines

SPARK = pytest.param("spark", marks=pytest.mark.spark)
LAZY = ["lazy polars", "duckdb", SPARK]
every_engine = pytest.mark.parametrize("convert", ["pandas", "polars", "arrow", *LAZY], indirect=True)
lazy_engines = pytest.mark.parametrize("convert", LAZY, indirect=True)
MEAN = "y ~ treat | state + year, repeated=mean"
ZONE = "Europe/Berlin"


@pytest.fixture(scope="session")
def spark():
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": ZONE,
    }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="session")
def database():
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.execute(f"SET TimeZone = '{ZONE}'")
        yield connection


@pytest.fixture
def convert(request, database):
    def to_engine(frame):
        # NaN stays NaN, which the engines do not count as missing; nullable columns give nulls.
        columns = {name: pa.array(frame[name], from_pandas=frame[name].dtype != "float64") for name in frame}
        table = pa.table(columns)
        return {
            "pandas": lambda: frame,
            "arrow": lambda: table,
            "polars": lambda: pl.from_arrow(table),
            "lazy polars": lambda: pl.from_arrow(table).lazy(),
            "duckdb": lambda: database.from_arrow(table),
            "spark": lambda: request.getfixturevalue("spark").createDataFrame(table),
        }[request.param]()

    return to_engine


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    state, year = np.divmod(np.repeat(np.arange(72), rng.integers(5, 12, 72)), 6)
    cohort = np.where(state < 3, 2003, np.where(state < 6, 2004, np.nan))
    frame = pd.DataFrame(
        {
            "state": state,
            "year": 2000 + year,
            "cohort": cohort,
            "treat": 2000 + year >= cohort,
            "y": rng.lognormal(size=len(state)),
            "z": rng.normal(size=len(state)),
            "w": rng.uniform(0.5, 3, len(state)),
            "area": 0.1 * (state % 5) + 0.7,
            "region": np.array(["east", "west"])[state % 2],
        }
    )
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def by_hand(people, outcome, weights=None):
    rows = people.assign(y=outcome, w=1.0 if weights is None else weights)
    rows = rows[np.isfinite(rows["y"]) & np.isfinite(rows["w"]) & (rows["w"] > 0)]
    cells = rows.assign(y=rows["y"] * rows["w"], z=rows["z"] * rows["w"]).groupby(["state", "year"])
    means = cells[["y", "z"]].sum().div(cells["w"].sum(), axis=0)
    return means.join(cells[["cohort", "treat", "area", "region"]].first()).reset_index()


def assert_same(fit, expected):
    assert (fit.att, fit.se, fit.df) == pytest.approx((expected.att, expected.se, expected.df), rel=1e-10)
    assert fit.nobs == expected.nobs


def panel_of(formula, data):
    spec = lw.parse(formula)
    return capture(data, spec).panel(spec, Notes())


@every_engine
def test_the_published_castle_estimate(convert):
    fit = lw.fit("l_homicide ~ treat | state + year, rolling=detrend, gvar=cohort", convert(lw.datasets.castle()))
    assert (fit.att, fit.se) == pytest.approx((0.0665503, 0.0560124), abs=5e-8)  # Stata's lwdid 2.4.2


@every_engine
def test_weighted_means_of_the_log_with_covariates(convert, people):
    model = "~ treat + area + premean(z) + C(region) | state + year, gvar=cohort"
    fit = lw.fit(f"log(y) {model}, repeated=mean, weights=w", convert(people))
    assert_same(fit, lw.fit(f"y {model}", by_hand(people, np.log(people["y"]), people["w"])))
    assert any(note.startswith("z varies within") for note in fit.notes)


@every_engine
def test_counts_and_constant_covariates_come_back_exactly(convert, people):
    panel = panel_of("y ~ treat + area | state + year, repeated=mean, weights=w", convert(people))
    states = people.groupby("state")
    assert panel.x.values[:, 0].tolist() == states["area"].first()[panel.units].tolist()
    assert panel.counts.tolist() == pd.crosstab(people["state"], people["year"]).loc[panel.units].to_numpy().tolist()
    assert panel.weights is None


@every_engine
def test_bad_rows_are_dropped_and_counted(convert, people):
    people.loc[:3, "y"] = [np.nan, np.inf, 0, -1]
    people.loc[4:8, "w"] = [np.nan, np.inf, 0, -1, np.nan]
    people = people.astype({"state": "Int64"})
    people.loc[9:10, "state"] = pd.NA
    fit = lw.fit("log(y) ~ treat | state + year, repeated=mean, weights=w", convert(people))
    with np.errstate(all="ignore"):
        assert_same(fit, lw.fit("y ~ treat | state + year", by_hand(people, np.log(people["y"]), people["w"])))
    for words in ("4 rows whose log(y)", "5 rows whose w", "2 rows with no state"):
        assert any(words in note for note in fit.notes)


@every_engine
def test_thin_and_empty_cells(convert, people):
    cell = people.index[(people["state"] == 7) & (people["year"] == 2001)]
    people.loc[cell[2:], "y"] = np.nan
    people.loc[(people["state"] == 0) & (people["year"] == 2003), "y"] = np.nan
    fit = lw.fit(MEAN, convert(people))
    assert_same(fit, lw.fit("y ~ 1 | state + year, gvar=cohort", by_hand(people, people["y"])))
    assert any("fewer than 5 rows: 1 (7 in 2001)" in note for note in fit.notes)


@every_engine
@pytest.mark.parametrize(
    ("column", "value", "formula"),
    [
        ("treat", True, MEAN),
        ("cohort", 2001.0, MEAN + ", gvar=cohort"),
        ("region", "north", MEAN + ", cluster=region"),
        ("region", "north", MEAN.replace("treat", "treat + region")),
        ("area", 5.0, MEAN.replace("treat", "treat + C(area)")),
    ],
)
def test_what_cannot_be_averaged_must_be_constant(convert, people, column, value, formula):
    people.loc[people.index[(people["state"] == 1) & (people["year"] == 2000)][0], column] = value
    with pytest.raises(lw.DataError, match=rf"{column} takes several values.*\(1 in 2000\)"):
        lw.fit(formula, convert(people))


@every_engine
def test_a_cohort_missing_in_part_of_a_cell_is_a_warning(convert, people):
    expected = lw.fit(MEAN, people)
    people.loc[people["cohort"].first_valid_index(), "cohort"] = np.nan
    with pytest.warns(lw.LwdidWarning, match="cohort is missing in 1 row"):
        assert_same(lw.fit(MEAN, convert(people), gvar="cohort"), expected)


@every_engine
def test_awkward_names_and_long_ids(convert, people):
    names = {"y": "wage.real", "state": "time", "year": "unit", "w": "y", "treat": "is on", "area": "x0"}
    awkward = people.assign(state=people["state"] + 2**62).rename(columns=names).astype({"time": "Int64"})
    awkward.loc[0, "time"] = pd.NA
    fit = lw.fit("wage.real ~ `is on` + x0 | time + unit, repeated=mean, weights=y", convert(awkward))
    assert_same(fit, lw.fit("y ~ treat + area | state + year, repeated=mean, weights=w", people[1:]))


@every_engine
def test_a_column_may_play_two_parts(convert, people):
    model = "y ~ treat + first(y) + I(state % 2) | state + year, cluster=state"
    assert_same(lw.fit(model, convert(people), repeated="mean"), lw.fit(model, by_hand(people, people["y"])))


@every_engine
def test_local_new_year_is_not_moved_into_last_year(convert, people):
    expected = lw.fit(MEAN, people)
    people["year"] = pd.to_datetime(people["year"].astype(str), format="%Y").dt.tz_localize(ZONE).dt.as_unit("us")
    assert_same(lw.fit(MEAN, convert(people), gvar="cohort"), expected)


@every_engine
@pytest.mark.parametrize(("freq", "days"), [("Y", 365), ("Q", 90), ("M", 28), ("W", 7), ("D", 1)])
def test_freq_gathers_interview_dates_into_periods(convert, people, freq, days):
    expected = lw.fit(MEAN, people)
    starts = pd.period_range("2001-01-01", periods=6, freq=freq).start_time[people["year"] - 2000]
    rng = np.random.default_rng(0)
    hours = 24 * rng.integers(days, size=len(people)) + rng.choice([0, 12, 23], len(people))
    people["year"] = (starts + pd.to_timedelta(hours, "h")).as_unit("us")
    assert_same(lw.fit(MEAN, convert(people), freq=freq), expected)


@lazy_engines
@pytest.mark.parametrize(
    "outcome",
    [
        "I(-y / z + 2 * y**2 - 1)",
        "I(1 / (1 + y / z))",
        "I(np.log(y) + log10(y) + log2(y) + log1p(y) + exp(-y))",
        "I(sqrt(z) + abs(z))",
        "asinh(z * 1e-9)",
        "I(z > 0)",
        "I(z % 0.75 + mod(y, -2) + y^2)",
        "I(missing(z) | region == 'east' & !inlist(state, 1, 2))",
        "I(y * ((log(z) > -1) | (y <= 1) & (z != 0)))",
    ],
)
def test_an_engine_computes_the_outcome_as_numpy_does(convert, people, outcome):
    people.loc[:19, "z"] = [0.0, np.nan] * 10
    formula = f"{outcome} ~ treat | state + year, repeated=mean"
    np.testing.assert_allclose(panel_of(formula, convert(people)).y, panel_of(formula, people).y, rtol=1e-11)


@lazy_engines
@pytest.mark.parametrize("outcome", ["scale(y)", "floor(y)", "I(y.clip(0, 1))", "region"])
def test_what_cannot_be_sent_is_refused(convert, people, outcome):
    with pytest.raises(lw.DataError, match="compute .* column .*first") as caught:
        lw.fit(f"{outcome} ~ treat | state + year, repeated=mean", convert(people))
    assert outcome in str(caught.value)


@lazy_engines
def test_only_cells_leave_the_engine(convert, people, monkeypatch):
    sizes, to_pandas = [], engines.from_arrow
    monkeypatch.setattr(engines, "from_arrow", lambda table: sizes.append(len(table)) or to_pandas(table))
    with pytest.raises(lw.DataError, match=r"several rows .*\(0 in 2000, .*repeated=mean"):
        lw.fit("y ~ treat | state + year", convert(people))
    assert max(sizes) <= 4
    lw.fit(MEAN, convert(people))
    assert max(sizes) == 72


@lazy_engines
def test_too_many_cells_or_none_are_refused(convert, people, monkeypatch):
    for formula in (MEAN, "y ~ treat | state + year"):
        with pytest.raises(lw.DataError, match="no rows"):
            lw.fit(formula, convert(people.astype({"region": "string"})[:0]))
    monkeypatch.setattr(engines, "MAX_CELLS", 50)
    for formula in (MEAN, "y ~ treat | state + z"):
        with pytest.raises(lw.DataError, match="more than 50"):
            lw.fit(formula, convert(people))


@every_engine
def test_a_pickled_fit_can_be_refitted(convert, people):
    fit = pickle.loads(pickle.dumps(lw.fit(MEAN, convert(people))))
    assert_same(lw.update(fit, rolling="detrend"), lw.fit(MEAN, people, rolling="detrend"))


@lazy_engines
@pytest.mark.parametrize("change", [{"cluster": "region"}, {"weights": "w"}, {"repeated": "error"}])
def test_a_refit_that_needs_the_engine_says_so(convert, people, change):
    with pytest.raises(lw.DataError, match="call lw.fit again"):
        lw.update(lw.fit(MEAN, convert(people)), **change)


@pytest.mark.parametrize("convert", ["pandas", "polars"], indirect=True)
def test_a_refit_sees_the_data_as_they_were(convert, people):
    expected = lw.fit(MEAN, people, weights="w", cluster="state")
    data = convert(people.copy())
    fit = lw.fit(MEAN, data)
    if isinstance(data, pd.DataFrame):
        data.loc[:, ["y", "w"]] = 1.0
    else:
        data[0, "y"] = 99.0
        data.drop_in_place("w")
    assert_same(lw.update(fit, weights="w", cluster="state"), expected)


@pytest.mark.parametrize("convert", ["pandas", "arrow"], indirect=True)
def test_unit_values_of_a_column_outside_the_model(convert, people):
    spec = lw.parse(MEAN)
    source = capture(convert(people), spec)
    panel = source.panel(spec, Notes())
    assert source.unit_values(spec, panel, "region").tolist() == [["east", "west"][k % 2] for k in panel.units]


def test_pandas_labels_of_any_type_and_index_levels(people):
    expected = lw.fit(MEAN.replace("treat", "treat + C(area)"), people)
    people["year"] = pd.PeriodIndex.from_ordinals(people["year"] - 1840, freq="Q")
    people["state"] = pd.Categorical("s" + people["state"].astype(str)).add_categories("unused")
    people["treat"] = np.where(people["treat"], "yes", "no")
    people["area"] = pd.Categorical((people["area"] * 10).round())
    data = people.set_index(["state", "year"])
    before = data.copy()
    assert_same(lw.fit(MEAN.replace("treat", "treat + area"), data), expected)
    pd.testing.assert_frame_equal(data, before)


def test_weights_that_cannot_matter_are_a_warning(people):
    with pytest.warns(lw.LwdidWarning, match="w has no effect"):
        lw.fit(MEAN, people.drop_duplicates(["state", "year"]), weights="w")


def test_a_context_does_not_stop_pickling(people):
    context = {"twice": lambda y: 2 * y, "numpy": np}
    fit = lw.fit("twice(numpy.log(y)) ~ treat | state + year, repeated=mean", people, context=context)
    assert pickle.loads(pickle.dumps(fit)).att == fit.att


def test_duckdb_types_and_failures(database, people):
    rows = database.from_df(people)
    typed = rows.select("state::HUGEINT AS state, make_date(year, 1, 1) AS year, treat, y::DECIMAL(18, 2) AS y")
    assert_same(lw.fit(MEAN, typed), lw.fit(MEAN, people.assign(y=people["y"].round(2))))
    with pytest.raises(lw.DataError, match="DuckDB could not supply the data"):
        lw.fit(MEAN, rows.select("state, year, treat, region::DOUBLE AS y"))


@pytest.mark.parametrize(
    "data",
    [None, {"y": [1]}, np.ones((3, 3)), pd.Series([1]), pl.Series([1])],
    ids=lambda data: type(data).__name__,
)
def test_anything_else_is_refused(data):
    with pytest.raises(lw.DataError, match="must be a pandas"):
        lw.fit(MEAN, data)


def test_a_plain_fit_imports_no_engine():
    script = (
        "import sys, pandas, lwdid_formula as lw;"
        "rows = [(i, t, i < 2 and t > 1, (i + t) ** 2 % 7) for i in range(5) for t in range(4)];"
        "lw.fit('y ~ d | i + t', pandas.DataFrame(rows, columns=list('itdy')));"
        "assert not {'narwhals', 'polars', 'duckdb'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@every_engine
@pytest.mark.parametrize("layout", ["%Y-%m-%d", "%d%b%Y", "%Y%m%d"])
def test_freq_gathers_dates_that_are_text_or_integers(convert, people, layout):
    expected = lw.fit(MEAN, people)
    dates = pd.to_datetime(people["year"].astype(str)) + pd.to_timedelta(people.index % 4 * 100, "D")
    people["year"] = dates.dt.strftime(layout).astype(int if layout == "%Y%m%d" else str)
    assert_same(lw.fit(MEAN, convert(people), freq="Y", gvar="cohort"), expected)


@every_engine
@pytest.mark.parametrize("weights", [None, "w"])
def test_pooled_units_weigh_their_size_before_treatment(convert, people, weights):
    people.loc[:9, "y"] = np.nan
    used = people.assign(w=people["w"] if weights else 1.0).query("y > 0 and year < 2003")
    size = used.groupby(["state", "year"])["w"].sum().groupby("state").mean().rename("size")
    means = by_hand(people, people["y"], people[weights] if weights else None).join(size, on="state")
    fit = lw.fit("y ~ treat | state + year, repeated=pool, vce=hc1", convert(people), weights=weights)
    assert_same(fit, lw.fit("y ~ treat | state + year, weights=size, vce=hc1", means))
    assert_same(lw.update(fit, repeated="mean"), lw.fit("y ~ treat | state + year, vce=hc1", means))


def test_pooling_a_survey_of_steady_size_is_the_difference_of_its_four_means(people):
    rows = people.drop_duplicates(["state", "year"]).query("cohort != 2004")
    rows = rows.loc[rows.index.repeat(1 + rows["state"] % 5)]
    rows = rows.assign(y=np.random.default_rng(1).normal(size=len(rows)))
    means = rows.groupby([rows["cohort"].notna(), rows["year"] >= 2003])["y"].mean().to_numpy()
    assert lw.fit("y ~ treat | state + year, repeated=pool", rows).att == pytest.approx(means @ [1, -1, -1, 1])


@lazy_engines
@pytest.mark.parametrize(
    "written",
    [
        "treat | state + year if year > 2000 & state != 7 | region == 'east'",
        "treat | state + year if !(state == 7) & inrange(year, 2001, 2005) [aw=area]",
        "treat | state + year, subset=cohort == 2003 | missing(cohort)",
        "treat | state + year if cohort < 2004 | state %in% 6:10",
        "treat | state + year if inlist(region, 'east') | inlist(state, 1, 9)",
        "treat | state + year [pw=first(v)]",
        "treat | state + year, weights=premean(v)",
        "treat | state + year, weights=at(v, 2001)",
        "treat + last(v) + at(z, 2002) | state + year",
        "treat | region^pair + year",
        "treat | state + region^year",
        "d + post + d:post | state + year",
        "I(year >= cohort) | state + year, vcov=~pair",
        "1 + area | state + year, gvar=cohort, method=dripw, notyet",
    ],
)
def test_each_spelling_gives_in_an_engine_what_it_gives_in_a_frame(convert, people, written):
    people = people.assign(pair=people["state"] // 2, d=people["state"] < 6, post=people["year"] >= 2003)
    people["v"] = 1 + (people["state"] * people["year"]) % 7
    panel = people.drop_duplicates(["state", "year"])
    fit, expected = lw.fit(f"y ~ {written}", convert(panel)), lw.fit(f"y ~ {written}", panel)
    assert_same(fit, expected)
    assert [note.split(" To keep")[0] for note in fit.notes] == [note.split(" To keep")[0] for note in expected.notes]
    if not any(word in written for word in ("first(", "premean(", "weights=at(")):
        pooled = f"y ~ {written}, repeated=pool"
        assert_same(lw.fit(pooled, convert(people)), lw.fit(pooled, people))


@lazy_engines
def test_the_advice_on_rows_that_repeat_in_an_engine(convert, people):
    expected = lw.fit(MEAN, people)
    panel = by_hand(people, people["y"]).assign(pair=lambda f: f["state"] // 2, other=lambda f: f["state"] % 2)
    with pytest.raises(lw.DataError, match=r"as in pair\^other.*give repeated=mean"):
        lw.fit("y ~ treat | pair + year", convert(panel))
    assert_same(lw.fit("y ~ treat | pair^other + year", convert(panel)), expected)
    assert_same(lw.fit("y ~ treat | state + year, repeated=mean", convert(pd.concat([panel, panel]))), expected)


def test_the_advice_to_compute_or_filter_in_the_engine(database, people):
    rows = database.from_df(people.assign(text=people["y"].map(repr)))
    for outcome, sql, meant in (("floor(y)", "floor(y)", "floor(y)"), ("text", "text::DOUBLE", "y")):
        with pytest.raises(lw.DataError, match="compute .* column .*first"):
            lw.fit(outcome + MEAN[1:], rows)
        assert_same(lw.fit("made" + MEAN[1:], rows.select(f"*, {sql} AS made")), lw.fit(meant + MEAN[1:], people))
    with pytest.raises(lw.DataError, match="filter the rows there first"):
        lw.fit(MEAN, rows, subset="year > '2000'")
    assert_same(lw.fit(MEAN, rows.filter("year > 2000")), lw.fit(MEAN, people, subset="year > 2000"))


def test_the_advice_on_weights_that_belong_to_units(people):
    panel = people.drop_duplicates(["state", "year"])
    doubled, expected = (
        pd.concat([panel, panel.query("year == 2005")]),
        lw.fit(MEAN, panel, weights="area", repeated=None),
    )
    with pytest.warns(lw.LwdidWarning, match="area has no effect.*repeated=pool.*drop them"):
        lw.fit(MEAN, doubled, weights="area")
    assert lw.fit(MEAN, doubled, weights="area", repeated="pool").att == pytest.approx(expected.att)
    assert_same(lw.fit(MEAN, doubled.drop_duplicates(), weights="area", repeated=None), expected)
