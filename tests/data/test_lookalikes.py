"""Ordinary inputs that look like something else."""

import duckdb
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.notes import codes
from tests.panels import BOTH, GVAR, N_PERIODS, TREAT, assert_same, clean, refused, relabelled

QUARTERS = pd.period_range("2010Q1", periods=N_PERIODS, freq="Q")


@pytest.mark.parametrize("options", [{}, {"repeated": "mean"}, {"repeated": "mean", "freq": "Y"}], ids=str)
@pytest.mark.parametrize("unit", ["us", "ns"])
def test_eastern_midnights_in_duckdb_need_the_sessions_zone(tmp_path, options, unit):
    starts = pd.date_range("2001", periods=N_PERIODS, freq="YS", tz="Europe/Berlin", unit=unit)
    relabelled(starts, starts.year).to_parquet(tmp_path / "panel.parquet")
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'UTC'")
        refused(GVAR, connection.read_parquet(str(tmp_path / "panel.parquet")), "23:00.*SET TimeZone", **options)
        connection.execute("SET TimeZone = 'Europe/Berlin'")
        fit = lw.fit(GVAR, connection.read_parquet(str(tmp_path / "panel.parquet")), **options)
    assert_same(fit, lw.fit(GVAR, clean()))


def test_codes_that_are_the_same_number_are_refused_as_labels_and_read_as_numbers(tmp_path):
    data = clean().assign(code=lambda d: d["region"].map({"east": "1.1", "north": "1.10", "west": "1.2"}))
    data.to_csv(tmp_path / "panel.csv", index=False)
    refused(TREAT, tmp_path / "panel.csv", "1.1 and 1.10", cluster="code")
    refused("y ~ treat + C(code) | id + t", tmp_path / "panel.csv", "1.1 and 1.10")
    numeric = "y ~ treat + code | id + t"
    assert_same(lw.fit(numeric, tmp_path / "panel.csv"), lw.fit(numeric, data.astype({"code": float})))


def test_a_year_and_quarter_is_not_read_as_a_month():
    months = QUARTERS.year * 100 + QUARTERS.month
    refused(GVAR, relabelled(months, QUARTERS.year * 10 + QUARTERS.quarter), "cannot be placed")
    assert_same(lw.fit(GVAR, relabelled(months)), lw.fit(GVAR, clean()))


def test_freq_y_does_not_turn_months_into_plain_numbers():
    refused(TREAT, relabelled(QUARTERS.year * 100 + QUARTERS.month), "does not fit freq=Y", freq="Y")


@pytest.mark.parametrize("freq", ["MS", "ME", "QS", "YS"])
@pytest.mark.parametrize(("origin", "unit"), [("1899-12-30", "1D"), ("1970-01-01", "1s")])
def test_dates_stored_as_numbers_are_counted_by_the_calendar(freq, origin, unit):
    serial = (pd.date_range("2009-10", periods=N_PERIODS, freq=freq) - pd.Timestamp(origin)) // pd.Timedelta(unit)
    fit, expected = lw.fit(BOTH, relabelled(serial)), lw.fit(BOTH, clean())
    pd.testing.assert_frame_equal(fit.effects("event"), expected.effects("event"))
    assert "time-reading" in codes(fit)


def test_ids_merged_down_an_excel_column(tmp_path):
    clean().set_index(["id", "t"]).to_excel(tmp_path / "panel.xlsx")
    assert_same(lw.fit(BOTH, tmp_path / "panel.xlsx"), lw.fit(BOTH, clean()))


def test_rows_without_an_id_are_named_when_they_leave_no_treated_unit():
    refused(
        TREAT.replace("treat", "1", 1),
        clean().assign(id=lambda d: d["id"].where(d["t"] == 1)),
        "390 rows with no id",
        gvar="g",
    )


def test_a_table_may_be_headed_by_its_outcomes():
    pytest.importorskip("maketables")
    assert "0." in lw.table({"y": lw.fit(TREAT, clean())}).make("html")


def test_no_advice_on_clustering_when_no_candidate_can_be_examined():
    with pytest.raises(lw.EstimationError, match="No candidate can be examined. t cannot"):
        lw.diagnostics.clustering(lw.fit(TREAT, clean()), ["t"])


def test_no_estimator_has_a_standard_error_without_residual_variation():
    table = lw.compare(lw.fit(TREAT, clean().eval("y = id + 2 * treat"))).table
    table = table[table["estimator"] != "sc"]  # which has no unit effects, and so has residuals
    assert table["estimate"].tolist() == pytest.approx([2] * 7)
    assert table["std_error"].isna().all()


def test_half_years():
    halves = [f"{2001 + k // 2}h{k % 2 + 1}" for k in range(N_PERIODS)]
    assert_same(lw.fit(BOTH, relabelled(halves)), lw.fit(BOTH, clean()))
