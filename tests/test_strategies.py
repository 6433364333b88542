"""`lw.strategies.panels` draws what it was asked for."""

import sys

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import lwdid_formula as lw


@given(lw.strategies.panels(cohorts=(2, 3), size=(2, 3), never=(0, 2), pre=(1, 2), post=(2, 3)))
def test_every_count_is_in_its_range(data):
    units = data.groupby("unit")["cohort"].first()
    assert list(data) == ["unit", "period", "cohort", "treat", "y"]
    assert len(data) == len(units) * data["period"].max()
    assert units.nunique() in (2, 3) and set(units.value_counts()) <= {2, 3} and units.isna().sum() <= 2
    assert units.min() - 1 in (1, 2) and data["period"].max() - units.max() + 1 in (2, 3)
    assert data["treat"].eq(data["period"] >= data["cohort"]).all() and set(data["y"]) <= set(range(10))


@given(lw.strategies.panels(size=3, covariates=2, weights=True, missing=True, seasons=4, outcomes=st.floats(5, 6)))
def test_the_optional_columns_and_the_gaps(data):
    units, cohort = data.groupby("unit"), data["cohort"].fillna(0)
    assert units[["x1", "x2", "w"]].nunique().eq(1).all(axis=None) and data["w"].between(1, 9).all()
    assert data["y"].between(5, 6).all() and data["season"].eq((data["period"] - 1) % 4 + 1).all()
    assert data["cohort"].min() > 5 and units.size().min() >= data["period"].max() - 2
    assert data.groupby(cohort)["period"].nunique().eq(data["period"].max()).all()
    for _, rows in data.dropna().groupby("cohort"):
        assert np.linalg.matrix_rank(rows[["x1", "x2"]].assign(one=1)) == 3


def test_a_failure_is_shown_with_a_row_for_each_unit():
    @settings(phases=[Phase.generate, Phase.shrink])
    @given(lw.strategies.panels())
    def nobody_treated_has_an_outcome(data):
        assert not (data["y"] * data["treat"]).any()

    with pytest.raises(AssertionError) as caught:
        nobody_treated_has_an_outcome()
    if sys.version_info >= (3, 11):  # earlier versions keep the notes elsewhere
        assert "unit 1, treated from 3  0  0  1\nunit 2, never treated   0  0  0" in "\n".join(caught.value.__notes__)


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"size": 0}, "size must"),
        ({"pre": (3, 2)}, "upper end of pre"),
        ({"post": (1, 2, 3)}, "a range such as"),
        ({"never": 0}, "nobody to compare"),
        ({"outcomes": [0, 1]}, "Hypothesis strategy"),
    ],
)
def test_a_bad_argument_is_refused_at_once(arguments, words):
    with pytest.raises(lw.FormulaError, match=words):
        lw.strategies.panels(**arguments)


def test_without_hypothesis_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "hypothesis.strategies", None)
    with pytest.raises(lw.LwdidError, match="'strategies' extra"):
        lw.strategies.panels()
