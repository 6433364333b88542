"""The outcome and the exposure of family=poisson, and the note on logs of zero."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import lwdid_formula as lw
from tests.literal_poisson import counts
from tests.notes import codes

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

FORMULA = "y ~ treat | unit + period, family=poisson"
DATA = counts({4: 8}, 16, 6, mean=1.5)
PERSONS = pd.concat([DATA.assign(y=DATA["y"] * share, pop=DATA["pop"] * (1 - share)) for share in (0.25, 0.75)])
KINDS = {"pandas": lambda data: data, "Polars": lambda data: pl.from_pandas(data).lazy(), "DuckDB": duckdb.from_df}


def figures(fit):
    return pytest.approx((fit.att, fit.se, fit.df))


@pytest.mark.parametrize("option", ["offset=log(pop)", "offset(log(pop))", "offset=lpop", "exposure=pop/1000"])
def test_an_offset_is_the_log_of_an_exposure(option):
    fit = lw.fit(f"{FORMULA}, {option}", DATA.eval("lpop = log(pop)"))
    assert (fit.att, fit.se, fit.df) == figures(lw.fit(FORMULA, DATA, exposure="pop"))
    assert lw.parse(str(fit.spec)) == fit.spec


@pytest.mark.parametrize("kind", KINDS)
def test_microdata_give_the_rate_of_their_sums_without_the_rows_that_lack_an_exposure(kind):
    persons = pd.concat([PERSONS, DATA.assign(y=99.0, pop=np.nan)], ignore_index=True)
    fit = lw.fit(FORMULA, KINDS[kind](persons), offset="log(pop)", repeated="mean")
    assert (fit.att, fit.se, fit.df) == figures(lw.fit(FORMULA, DATA, exposure="pop"))
    assert "dropped-micro-rows" in codes(fit)


def test_a_row_without_an_exposure_is_dropped_and_counted():
    fit = lw.fit(FORMULA, DATA.assign(pop=DATA["pop"].mask(DATA.index == 1)), exposure="pop")
    assert (fit.att, fit.se, fit.df) == figures(lw.fit(FORMULA, DATA.drop(1), exposure="pop"))
    assert "Dropped 1 row where pop is missing." in fit.notes


@pytest.mark.parametrize("repeated", ["error", "mean"])
@pytest.mark.parametrize(
    ("change", "option", "cause", "condition"),
    [
        ({"y": -0.01}, {}, "never negative, and y goes down to -0.01", "y >= 0"),
        ({"pop": 0.0}, {"exposure": "pop"}, "must be positive and finite, but with pop it is 0", "pop > 0"),
        ({"pop": 0.0}, {"offset": "log(pop)"}, "must be positive", "exp(log(pop)) > 0"),
    ],
)
def test_negative_counts_and_empty_exposures_are_refused_with_a_way_out(change, option, cause, condition, repeated):
    data = (DATA if repeated == "error" else PERSONS).reset_index(drop=True)
    data.loc[data["y"].idxmax(), list(change)] = list(change.values())
    with pytest.raises(lw.DataError, match=cause) as refusal:
        lw.fit(FORMULA, data, repeated=repeated, **option)
    assert f"`if {condition}`" in str(refusal.value)
    assert lw.fit(FORMULA, data, repeated=repeated, subset=condition, **option).se > 0


def test_an_exposure_given_as_the_offset_is_refused():
    with pytest.raises(lw.DataError, match="Write exposure=pop"):
        lw.fit(FORMULA, DATA.eval("pop = 1000 * pop"), offset="pop")


@pytest.mark.parametrize("options", ["exposure=pop", "family=poisson, exposure=pop, offset=log(pop)"])
def test_an_exposure_that_would_be_ignored_is_refused(options):
    with pytest.raises(lw.FormulaError, match=r"exposure="):
        lw.parse(f"y ~ treat | unit + period, {options}")


@pytest.mark.parametrize("outcome", ["log(y)", "np.log(y + 1)", "log(0.5+y)", "log1p(y)", "asinh(y)", "np.arcsinh(y)"])
def test_a_log_of_zeros_gets_a_note_with_the_poisson_formula(outcome):
    fit = lw.fit(f"{outcome} ~ treat | unit + period, rolling=detrend, cluster=state", DATA)
    (note,) = (note for note in fit.notes if "Chen and Roth" in note)
    offered = lw.fit(note.partition("write: ")[2], DATA)
    assert (offered.att, offered.se, offered.df) == figures(lw.fit(FORMULA, DATA, cluster="state"))


def test_the_note_is_also_given_for_microdata():
    assert "log-of-zeros" in codes(lw.fit("log(y) ~ treat | unit + period, repeated=mean", PERSONS))


@pytest.mark.parametrize("outcome", ["log(pop)", "log(size + 1)", "asinh(y - 1)", "y", "I(log(y + 1) - log(pop))"])
def test_other_outcomes_get_no_such_note(outcome):
    assert "log-of-zeros" not in codes(lw.fit(f"{outcome} ~ treat | unit + period", DATA.eval("size = size * pop")))
