"""The summary, the tables and the exports state the model and the errors that were really used."""

import json

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.panels import clean

FORMULA = "y ~ treat | id + t"
STAGGERED = clean().eval("w = 1 + id % 4\nstate = id // 3")
COMMON = STAGGERED.query("g != 8")
LONE = STAGGERED.query("id >= 5")  # the first cohort is one unit


def words(fit):
    return " ".join(fit.summary().text(notes=False).split())


@pytest.mark.parametrize(
    ("frame", "options", "in_summary", "in_table", "in_file"),
    [
        (COMMON, {}, "exact t(22)", "exact", "exact"),
        (COMMON.iloc[1:], {}, "classical t(22)", "classical", "classical"),
        (COMMON, {"weights": "w", "vce": "ols"}, "classical t(22)", "classical", "classical"),
        (STAGGERED, {}, "classical t(28)", "classical", "classical"),
        (COMMON, {"weights": "w"}, "adaptive t(", "adaptive", "adaptive"),
        (COMMON, {"cluster": "state", "vce": "cr2"}, "CR2 t(", "CR2 by: state", "CR2, clustered by state"),
        (LONE, {"vce": "hc1"}, "HC1 t(", "HC1", "HC1 + borrowed"),
        (LONE, {"cluster": "state"}, "cluster t(", "by: state", "cluster + borrowed, clustered by state"),
    ],
)
def test_every_report_names_the_errors_used(frame, options, in_summary, in_table, in_file, tmp_path):
    fit = lw.fit(FORMULA, frame, **options)
    text, borrowed = words(fit), frame is LONE
    assert f"Std. errors = {in_summary}" in text
    assert ("Clustered by: state" in text) == ("cluster" in options)
    assert ("variance borrowed" in text) == borrowed
    stated = lw.table(fit).df.loc["stats"].iloc[:, 0]
    assert stated["S.E. type"] == in_table and ("Borrowed variance" in stated) == borrowed
    for extension in ("csv", "md", "json"):
        fit.export(tmp_path / f"fit.{extension}")
    assert set(pd.read_csv(tmp_path / "fit.csv").se_type) == {in_file}
    assert f"Std. errors: {in_summary}" in (tmp_path / "fit.md").read_text("utf-8")
    assert json.loads((tmp_path / "fit.json").read_text())["standard_errors"]["borrowed"] == borrowed


@pytest.mark.parametrize(
    ("frame", "options"),
    [(COMMON, {}), (LONE, {"cluster": "state"}), (STAGGERED, {"weights": "w", "vce": "hc3", "rolling": "detrend"})],
)
def test_the_last_line_is_what_the_adaptive_fit_gives(frame, options, tmp_path):
    fit = lw.fit(FORMULA, frame.eval("y = y - 1.5 * treat"), **options)
    adaptive = lw.update(fit, vce="adaptive")
    line = f"With vce=adaptive: std. err. = {adaptive.se:.4g}, p = {adaptive.pvalue:.3f}, pre-trend p = "
    line += f"{adaptive.pretrends().pvalue:.3f}"
    assert words(fit).endswith(line) and "With vce=adaptive" not in words(adaptive)
    fit.export(tmp_path / "fit.html")
    assert line in (tmp_path / "fit.html").read_text("utf-8")


def test_matching_has_no_adaptive_line():
    text = words(lw.fit("y ~ treat + x | id + t", COMMON, estimator="match"))
    assert "Abadie-Imbens" in text and "adaptive" not in text


def test_a_staggered_summary_has_the_mean_of_the_leads():
    fit = lw.fit(FORMULA, STAGGERED)
    leads = fit.effects("cell").query("event_time < -1")
    row = fit.summary().table.set_index("label").loc["Leads (mean)"]
    assert row.estimate == pytest.approx(np.average(leads.estimate, weights=leads.n_treated))
    assert "Leads (mean)" not in words(lw.fit(FORMULA, COMMON))


def test_a_learned_baseline_and_regions_are_named():
    fit = lw.fit("y ~ treat | id + region^t, baseline=learned", STAGGERED)
    assert "Baseline: learned from the data" in words(fit) and "Comparisons: within region" in words(fit)
    assert list(lw.table(fit).df.loc["fe"].index) == sorted(["id", "region^t"])
