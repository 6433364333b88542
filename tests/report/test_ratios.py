"""How the reports state the ratios of family=poisson."""

import json

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.literal_poisson import counts

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

FORMULA = "y ~ treat | unit + period, family=poisson, exposure=pop"
SCALES = {"Log ratio": "log", "Percent": "percent", "Level": "level"}
FIGURES = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]


@pytest.fixture(scope="module")
def fit():
    return lw.fit(FORMULA, counts({4: 9, 6: 12}, 24, 7))


def test_the_summary_and_the_exports_give_the_log_ratio_and_beneath_it_percent_and_levels(fit, tmp_path):
    expected = pd.concat([fit.effects(scale=scale) for scale in SCALES.values()])[FIGURES]
    fit.export(tmp_path / "fit.csv")
    fit.export(tmp_path / "fit.json")
    for table in (fit.summary().table, pd.read_csv(tmp_path / "fit.csv")):
        assert table["label"][:3].tolist() == list(SCALES)
        np.testing.assert_allclose(table[FIGURES][:3], expected)
    assert json.loads((tmp_path / "fit.json").read_text())["percent"]["estimate"] == pytest.approx(
        100 * np.expm1(fit.att)
    )
    assert "ATT" not in f"{fit.summary()} {fit.verdict} {fit!r} {fit.ritest(19)}"


@pytest.mark.parametrize(("name", "scale"), SCALES.items())
def test_a_table_names_its_scale_and_keeps_the_pre_trend_test_of_the_ratios(fit, name, scale):
    table = lw.table([fit, lw.update(fit, family=None)], scale=scale, coef_fmt="b:.4f [ci95l:.4f]").df
    row = fit.effects(scale=scale).iloc[0]
    assert table.loc["coef", "treat"].iloc[0] == f"{row['estimate']:.4f} [{row['conf_low']:.4f}]"
    assert table.loc["stats", "Scale"].tolist() == [name, "-"]
    assert table.loc["stats", "Pre-trend p-value"].iloc[0] == f"{fit.pretrends().pvalue:.3f}"


def test_the_event_study_is_drawn_on_the_scale_that_its_axis_names(fit):
    ax = fit.plot(scale="percent")
    assert ax.get_ylabel() == "Effect on y, in percent"
    drawn = ax.containers[0].lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(drawn, 100 * np.expm1(fit.effects("event").query("n_treated > 0")["estimate"]))


def test_a_plot_says_that_it_cannot_draw_a_ratio_of_zero():
    ax = lw.fit(FORMULA, counts({5: 2}, 30, 6, ratio=0)).plot()
    assert "Not drawn: 2 of the effects" in ax.get_legend().get_title().get_text()
