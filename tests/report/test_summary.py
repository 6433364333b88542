"""The summary, the tables and the exports state the model and the errors that were really used."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.notes import warned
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
    if (leads := adaptive.pretrends().leads) != fit.pretrends().leads:
        line += f" (lead{'s' * (len(leads) > 1)} {leads[0]}"
    assert line in words(fit) and "With vce=adaptive" not in words(adaptive)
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


def drifting(power=1):
    """Seven treated clusters support a joint test of one lead, and they drift away from the rest."""
    frame = pd.DataFrame([(i, t) for i in range(51) for t in range(1, 16)], columns=["id", "t"])
    frame["g"] = frame.id.map({0: 11, 1: 11, 2: 14, 3: 14, 4: 14, 5: 15, 6: 15}).fillna(0)
    return frame.assign(y=0.3 * frame.t**power * (frame.g > 0) + np.random.default_rng(3).normal(size=len(frame)))


def test_a_drift_that_the_joint_test_misses_is_in_every_report(tmp_path):
    fit = lw.fit("y ~ 1 | id + t, gvar=g, cluster=id", drifting())
    joint, slopes = fit.pretrends(), fit.pretrends(slopes=True)
    assert joint.leads == (-2,) and joint.pvalue > 0.05 and slopes.pvalue < 0.001
    with warned() as raised:
        summary = fit.summary()
    assert raised == {"pretrend-drift"} and "lead -2 (1 of 13)" in summary.notes[-1]
    assert "Warning: Trends may not be parallel" in str(summary)
    stated = lw.table(fit).df.loc["stats"].iloc[:, 0]
    assert list(stated[-3:]) == [f"{joint.pvalue:.3f}", "-2 (1 of 13)", "<0.001"]
    assert list(stated.index[-3:]) == ["Pre-trend p-value", "Leads tested", "Equal slopes p-value"]
    assert "Trends differed before treatment" in lw.table(fit).notes
    assert "Leads tested" in str(lw.table(fit, model_stats=["Pre-trend p-value"]))
    assert fit.glance().pretrend_leads[0] == "-2 (1 of 13)"
    for name in ("fit.md", "fit.json"):
        fit.export(tmp_path / name)
        assert "Trends may not be parallel" in (tmp_path / name).read_text("utf-8")
    assert json.loads((tmp_path / "fit.json").read_text())["equal_slopes"]["pvalue"] == slopes.pvalue


@pytest.mark.parametrize("frame", [COMMON, STAGGERED])
def test_under_detrending_the_mean_lead_is_tested_instead(frame):
    fit = lw.fit(FORMULA, frame, rolling="detrend")
    pvalue = fit.average(events=(None, -1)).p_value[0]
    stated = lw.table(fit).df.loc["stats"].iloc[:, 0]
    assert stated["Mean lead p-value"] == f"{pvalue:.3f}" and "Equal slopes p-value" not in stated
    (line,) = (line for line in str(fit.summary()).splitlines() if "mean lead zero" in line)
    assert line.endswith(f"{pvalue:.4f}")


def test_a_survey_states_its_persons():
    survey = pd.concat([COMMON, COMMON, COMMON.query("id % 2 == 0"), COMMON.assign(y=np.nan)])
    fit, persons = lw.fit(FORMULA, survey, repeated="mean"), survey.y.count()
    assert f"Persons = {persons}" in words(fit) and fit.glance().n_persons[0] == persons
    columns = [fit, lw.twfe(fit), lw.synthetic(fit, vce="none")]
    assert lw.table(columns).df.loc["stats", "Persons"].tolist() == [str(persons)] * 3
    assert "Persons" not in words(lw.fit(FORMULA, COMMON))


@pytest.mark.parametrize("paths", [False, True])
def test_dozens_of_cohorts_fit_one_screen_and_export_in_full(paths, tmp_path):
    frame = pd.DataFrame([(i, t) for i in range(90) for t in range(36)], columns=["id", "t"])
    since = frame.t - (frame.id // 2 + 3).where(frame.id < 60).mask(frame.id == 0, 0)
    frame["treat"] = 1 * ((since >= 0) & ~(paths & (frame.id % 2 == 1) & since.between(4, 12)))
    frame["y"] = np.random.default_rng(0).normal(size=len(frame))
    fit = lw.fit(FORMULA, frame, paths=paths)
    summary = fit.summary()
    lines = str(summary).splitlines()
    assert len(lines) <= 50 and any(line.startswith("Warning: Dropped 1 unit") for line in lines[-12:])
    assert "of 30 rows. fit.effects('cohort') has them all" in str(summary)
    assert ("fit.effects('path')" in summary._repr_html_().replace("&#x27;", "'")) == paths
    assert list(summary.table.query("section == 'Cohort'").estimate) == list(fit.effects("cohort").estimate)
    summary.export(tmp_path / "summary.md")
    assert "| 17 |" in (tmp_path / "summary.md").read_text("utf-8")


def test_an_exported_summary_has_its_verdict(tmp_path):
    fit = lw.fit(FORMULA, COMMON)
    fit.summary().export(tmp_path / "summary.json")
    assert json.loads((tmp_path / "summary.json").read_text())["verdict"] == fit.verdict != ""


def test_a_summary_imports_no_plots_tables_or_exports():
    code = (
        "import sys, lwdid_formula as lw; s = lw.simulate.staggered(seed=0); str(lw.fit(s.formula, s.data).summary())"
    )
    loaded = subprocess.check_output([sys.executable, "-c", f"{code}; print(*sys.modules)"], text=True).split()
    unwanted = ("report.plots", "report.files", "tables.columns", "tables.latex", "tables.markup", "resampling")
    assert [name for name in loaded if name.startswith("lwdid_formula") and name.endswith(unwanted)] == []
