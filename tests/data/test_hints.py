"""Values that can be used but are probably mistakes get a warning, and its advice leads to the right estimate."""

import re

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.notes import codes, warning_codes
from tests.panels import GVAR, TREAT, assert_same, clean, refused, relabelled

CLEAN = clean()
NAMED = CLEAN.assign(id="Unit " + CLEAN.id.astype(str))
PLAIN = "y ~ treat | id + t"


def advice(pattern, formula, frame):
    with pytest.warns(lw.LwdidWarning) as caught:
        lw.fit(formula, frame)
    said = "\n".join(str(each.message) for each in caught)
    assert (found := re.search(pattern, said)), said
    return found[found.lastindex or 0]


@pytest.mark.parametrize(
    "codes", [[-666666666], [-999, -998], [9998, 9999], [999.9], [-888, 99999], [8.98846567431158e307]], ids=str
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_codes_for_missing_values(codes, tmp_path):
    rows = [40, 90][: len(codes)]
    frame = CLEAN.copy()
    frame.loc[rows, "y"] = codes
    frame.to_csv(path := tmp_path / "p.csv", index=False)
    missing = eval(advice(r"missing=(\[.*?\])", TREAT, path))
    assert_same(lw.fit(TREAT, lw.read(path, missing=missing)), lw.fit(TREAT, CLEAN.drop(index=rows)))


def test_scores_that_reach_99_are_no_codes():
    scores = np.random.default_rng(0).integers(0, 100, len(CLEAN))
    assert scores.max() == 99
    assert "missing-code" not in codes(lw.fit(TREAT, CLEAN.assign(y=scores)))


def test_a_total_among_the_units():
    total = CLEAN.groupby("t", as_index=False).y.sum().assign(id="TOTAL", treat=0)
    frame = pd.concat([NAMED, total])
    condition = advice("adding (if .*) after", PLAIN, frame)
    assert_same(lw.fit(f"{PLAIN} {condition}", frame), lw.fit(PLAIN, CLEAN))


@pytest.mark.parametrize(("column", "rows"), [("id", "id == 20 and t > 3"), ("region", "id > 20")])
def test_labels_that_differ_only_in_case(column, rows):
    formula = f"{PLAIN}, cluster=region"
    frame = NAMED.assign(**{column: NAMED[column].mask(CLEAN.eval(rows), NAMED[column].str.upper())})
    mended = eval(advice(r"use (data.*lower\(\))", formula, frame), {"data": frame})
    assert_same(lw.fit(formula, frame.assign(**{column: mended})), lw.fit(formula, CLEAN))


@pytest.mark.parametrize("typed", [20080701, 20008])
def test_a_cohort_far_beyond_the_panel(typed):
    frame = relabelled(range(2001, 2015))
    assert advice(r"But (\d+) is far beyond", GVAR, frame.assign(g=frame.g.mask(frame.id == 0, typed))) == str(typed)
    assert_same(lw.fit(GVAR, frame), lw.fit(GVAR, CLEAN))


@pytest.mark.parametrize("code", [2030, 9999, 10_000, 99_999_999, 1e20])
def test_a_plan_or_a_round_code_is_not_doubted(code):
    assert "cohort-reading" not in warning_codes(lw.fit(GVAR, relabelled(range(2001, 2015)).fillna({"g": code})))


def test_times_of_day_are_numbered():
    frame = relabelled([900 + 100 * (k // 4) + 15 * (k % 4) for k in range(14)])
    advice("number them 1, 2, 3", TREAT, frame)
    assert_same(lw.fit(TREAT, frame.assign(t=frame.t.rank(method="dense"))), lw.fit(TREAT, CLEAN))


def test_uneven_categories_are_given_as_numbers():
    words, uneven = [f"round {letter}" for letter in "qwertyuiopasdf"], [*range(1, 14), 16]
    frame = relabelled(pd.Categorical(words, words, ordered=True))
    advice("give the periods as numbers", TREAT, frame)
    numbered = frame.assign(t=frame.t.cat.rename_categories(uneven).astype(int))
    assert_same(lw.fit(TREAT, numbered), lw.fit(TREAT, relabelled(uneven)))


def test_the_word_for_never_is_told_from_a_misspelt_cohort():
    frame = CLEAN.assign(g=CLEAN.g.map({8: "8", 11: "11*"}).fillna("never"))
    refused(GVAR, frame, "say never='never'")
    assert_same(lw.fit(GVAR, frame.replace("11*", "11"), never="never"), lw.fit(GVAR, CLEAN))


def test_too_many_categories_are_made_coarser():
    frame = pd.concat([CLEAN.assign(id=CLEAN.id + 30 * k) for k in range(20)]).eval("place = id")
    refused("y ~ treat + C(place) | id + t", frame, "Use coarser categories")
    dummies = frame.assign(a=frame.id // 200 == 1, b=frame.id // 200 == 2)
    assert_same(lw.fit("y ~ treat + C(place // 200) | id + t", frame), lw.fit("y ~ treat + a + b | id + t", dummies))


def test_a_date_as_a_covariate_is_converted_or_made_a_category():
    frame = CLEAN.assign(founded=pd.Timestamp("1990") + pd.to_timedelta(CLEAN.id % 3, "D"), day=CLEAN.id % 3)
    model = "y ~ treat + {} | id + t".format
    refused(model("founded"), frame, r"convert it, or use C\(\)")
    assert_same(lw.fit(model("C(founded)"), frame), lw.fit(model("region"), CLEAN))
    assert_same(lw.fit(model("founded.dt.day"), frame), lw.fit(model("day"), frame))


def test_units_with_no_weight_are_corrected_or_dropped():
    frame, formula = CLEAN.assign(w=CLEAN.x * (CLEAN.id != 20)), f"{PLAIN}, weights=w"
    refused(formula, frame, r"1 unit \(20\)\. Correct them, or drop those units")
    assert_same(lw.fit(formula, frame, subset="id != 20"), lw.fit(PLAIN, CLEAN[CLEAN.id != 20], weights="x"))
    assert_same(lw.fit(formula, frame.assign(w=frame.x)), lw.fit(PLAIN, CLEAN, weights="x"))


def test_words_in_microdata_are_made_a_share():
    frame = pd.concat([CLEAN.assign(sex="f"), CLEAN.assign(sex=np.where(CLEAN.id % 2, "m", "f"))])
    model = "y ~ treat + {} | id + t, repeated=mean".format
    refused(model("sex"), frame, "make a numeric or 0/1 column")
    expected = lw.fit("y ~ treat + I(id % 2) | id + t", CLEAN)
    assert_same(lw.fit(model("male"), frame.assign(male=(frame.sex == "m") * 1)), expected)


def test_a_category_that_varies_within_a_cell_gets_a_finer_unit():
    frame = CLEAN.assign(state=CLEAN.id // 3)
    refused("y ~ treat | state + t, repeated=mean, cluster=region", frame, "use a finer unit")
    fit = lw.fit("y ~ treat | state^region + t, repeated=mean, cluster=region", frame)
    assert_same(fit, lw.fit(PLAIN, CLEAN, cluster="region"))


def test_pooled_microdata_are_sent_to_the_synthetic_estimators_as_means():
    rows = pd.concat([clean(), clean().query("id > 9")])
    pooled = lw.fit("y ~ treat | id + t, repeated=pool", rows)
    with pytest.raises(lw.EstimationError, match="cannot take repeated=pool. Fit the model with repeated=mean"):
        lw.synthetic(pooled)
    means, plain = lw.update(pooled, repeated="mean"), lw.fit("y ~ treat | id + t", clean())
    assert lw.synthetic(means, reps=10).att == pytest.approx(lw.synthetic(plain, reps=10).att)
