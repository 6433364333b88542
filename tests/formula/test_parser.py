"""The formula language, without data."""

import re
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lwdid_formula._utils.notes import Notes
from lwdid_formula.errors import FormulaError
from lwdid_formula.formula import Spec, parse, revise
from lwdid_formula.formula.option_values import Choice
from lwdid_formula.formula.options import BY_NAME, OPTIONS

MODEL = "y ~ d + x | id + t"
MANUAL = Path(__file__).parents[2] / "docs" / "formula.md"


def test_the_parts_of_a_formula():
    spec = parse("log(y) ~ d + x + C(region):I(z**2) | `my id` + year, gvar=first.treat")
    assert spec == Spec("log(y)", "d", ("x", "C(region):I(z**2)"), "my id", "year", gvar="first.treat")


@pytest.mark.parametrize(
    ("written", "treatment"), [("d", "d"), ("d:post", "d:post"), ("d * post", "d:post"), ("1", "1")]
)
def test_forms_of_the_treatment(written, treatment):
    assert parse(f"y ~ {written} | id + t, gvar=g").treatment == treatment


@pytest.mark.parametrize(
    ("written", "terms"),
    [
        ("x*z", ("x", "z", "x:z")),
        ("(a + b):c", ("a:c", "b:c")),
        ("x + x + z:x + x:z", ("x", "z:x")),
        ("{x**2} + bs(x, df=3)", ("I(x**2)", "bs(x, df=3)")),
        ("`a + b, | ~` + i.region", ("`a + b, | ~`", "i.region")),
        ("I(r == 'a|b,c') + I((x > 0) | (z > 0))", ("I(r == 'a|b,c')", "I((x > 0) | (z > 0))")),
    ],
)
def test_covariates_are_multiplied_out(written, terms):
    assert parse(f"y ~ d + {written} | id + t").covariates == terms


@pytest.mark.parametrize(
    "options",
    [
        "rolling=detrend, cluster=State, level=0.9",
        "rolling(detrend) vce(cluster State) level(90)",
        "ROLLING = Detrend,\n vce=cluster, cluster_var=`State`, level=90,",
        "rolling=detrend cluster('State') level=.9",
    ],
)
def test_spellings_of_options(options):
    expected = replace(parse(MODEL), rolling="detrend", vce="cluster", cluster="State", level=0.9)
    assert parse(f"{MODEL}, {options}") == expected


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"vce": "robust"}, "vce=hc1"),
        ({"vce": "hetero"}, "vce=hc1"),
        ({"vce": "iid"}, "vce=ols"),
        ({"vce": "cr2 s"}, "vce=cr2, cluster=s"),
        ({"control_group": "not_yet_treated"}, "control=notyet"),
        ({"anticipation": np.int64(2)}, "exclude_pre=2"),
        ({"level": 99.9}, "level=0.999"),
        ({"paths": True}, "paths"),
        ({"weights": "pop (2000)"}, "weights(`pop (2000)`)"),
        ({"gvar": "g", "never": -1.0}, "gvar=g, never=-1"),
        ({"gvar": "g", "never": "not yet"}, 'gvar=g, never="not yet"'),
        ({"method": "ipw", "ps": ["a", "log(b)"]}, "estimator=ipw, ps=a + log(b)"),
        ({"estimator": "ipw", "ps": "a + b", "trim": 0.01}, "method(ipw) ps(a b) trim(.01)"),
        ({"estimator": "ipw", "ps": ()}, "estimator=ipw, ps=1, trim=none"),
        ({"estimator": "psm", "replace": False}, "estimator=psm, replace=false"),
        ({"vce": "conley", "coords": ("a b", "c"), "cutoff": 50}, "vce(conley) coords(`a b` c) cutoff(50)"),
        ({"rolling": "demeanq", "q": 52, "freq": "w"}, "rolling=demeanq, Q=52, freq=W"),
    ],
)
def test_keywords_take_python_values(keywords, text):
    spec = parse(MODEL, **keywords)
    assert spec == parse(f"{MODEL}, {text}") == parse(str(spec))


def test_a_keyword_wins_and_none_resets():
    formula = f"{MODEL}, rolling=detrend, cluster=s"
    for start in (formula, parse(formula)):
        assert parse(start, rolling="longdiff").rolling == "longdiff"
        assert parse(start, rolling=None, cluster=None) == parse(MODEL)


def test_a_resolved_specification_round_trips():
    filled = {"control": "never", "vce": "hc1", "overall": "joint", "degree": 1}
    for options in (
        {"estimator": "psm", "pscore": "logit", "neighbors": 1, "replace": True},
        {"estimator": "dml", "folds": 5, "seed": 0},
    ):
        spec = replace(parse(MODEL, rolling="detrend"), **filled, **options)
        assert parse(str(spec)) == spec


@pytest.mark.parametrize(
    ("formula", "advice", "underlined"),
    [
        (f"{MODEL}, roling=detrend", "Did you mean rolling?", "roling"),
        (f"{MODEL}, rolling=detrnd", "Did you mean detrend?", "detrnd"),
        (f"{MODEL}, robust", "Did you mean vce=robust?", "robust"),
        (f"{MODEL}, caliper=0.1", "psm or match", "caliper=0.1"),
        (f"{MODEL}, pre=2, pre=3", "twice", "pre=3"),
        (f"{MODEL}, gvar=first treat", "backticks", "first treat"),
        (f"{MODEL} rolling=detrend", "comma", "t rolling=detrend"),
        ("y ~ d + x^2 | id + t", "I(x**2)", "^"),
        ("y ~ d + x**2 | id + t", "I(x**2)", "x**2"),
        ("y ~ d + x:x | id + t", "I(x**2)", "x:x"),
        ("y ~ d + a/b | id + t", "I(a/b)", "a/b"),
        ("y ~ d + x - 1 | id + t", "intercept", "x - 1"),
        ("a + b ~ d | id + t", "I(a + b)", "a + b"),
        ("y ~ d + log(x | id + t", "never closed", "("),
        ("y ~ d | id", "unit and then the time", "id"),
        ("y ~ d | id + id", "different columns", "id + id"),
        ("y ~ d + x", "| is missing", "d + x"),
    ],
)
def test_errors_point_into_the_formula(formula, advice, underlined):
    with pytest.raises(FormulaError) as raised:
        parse(formula)
    sentence, line, carets = str(raised.value).split("\n")
    assert advice in sentence
    assert line[carets.index("^") : len(carets)] == underlined


@pytest.mark.parametrize(
    "options",
    [
        *(f"estimator=ipw, vce={vce}" for vce in ("ols", "hc2", "hc3", "hc4", "cr2")),
        *(f"estimator=psm, {other}" for other in ("vce=hc0", "cluster=s", "weights=w", "pscore=multinomial")),
        *("ps=x", "pscore=logit", "trim=0.1", "neighbors=2", "replace=false", "folds=3", "seed=1"),
        *("estimator=match, ps=x", "estimator=dml, pscore=logit", "estimator=ipw, overall=collapse"),
        *("estimator=ipw, trim=0.5", "estimator=ipw, trim=0", "estimator=ipw, pscore=multinomial, paths"),
        *("vce=conley", "vce=conley, coords=a + b", "cutoff=5", "coords=a + b", "vce=hc3, cluster=s"),
        *("degree=2", "rolling=detrend, degree=6", "Q=4", "season=s", "never=0", "level=1", "level=0.05"),
        *("rolling=longdiff, pre=1", "rolling=detrend, pre=1", "rolling=seconddiff, pre=1", "pre=1.5"),
        *("rolling=detrendq, pre=4", "rolling=demeanm, pre=11", "rolling=detrend, degree=2, pre=2"),
    ],
)
def test_an_option_that_cannot_apply_is_an_error(options):
    with pytest.raises(FormulaError):
        parse(f"{MODEL}, {options}")


@pytest.mark.parametrize("options", ["", ", gvar=g, paths=true", ", gvar=g, post=p"])
def test_a_treatment_of_one_needs_gvar_alone(options):
    with pytest.raises(FormulaError):
        parse(f"y ~ 1 | id + t{options}")


@pytest.mark.parametrize(
    "keywords",
    [{"cluster": ["a", "b"]}, {"weights": np.ones(3)}, {"pre": True}, {"paths": 2}, {"trim": np.nan}],
)
def test_keywords_of_the_wrong_kind(keywords):
    with pytest.raises(FormulaError):
        parse(MODEL, **keywords)


@pytest.mark.parametrize(
    ("before", "change", "after", "dropped"),
    [
        ("rolling=detrend, degree=2", {"rolling": "demean"}, "", ["degree=2"]),
        ("cluster=s", {"vce": "hc3"}, "vce=hc3", ["cluster=s"]),
        ("vce=hc3", {"cluster": "s"}, "cluster=s", ["vce=hc3"]),
        ("vce=cr2, cluster=s", {"estimator": "ipw"}, "estimator=ipw, cluster=s", ["vce=cr2"]),
        ("cluster=s", {"estimator": "psm"}, "estimator=psm", ["cluster=s", "vce=cluster"]),
        ("vce=conley, coords=a + b, cutoff=5", {"vce": None}, "", ["coords=a + b", "cutoff=5.0"]),
        ("estimator=psm, weights=w, repeated=mean", {"repeated": None}, "estimator=psm", ["weights=w"]),
    ],
)
def test_revise_drops_inherited_options_with_a_note(before, change, after, dropped):
    notes = Notes()
    assert revise(parse(f"{MODEL}, {before}"), change, notes) == parse(f"{MODEL}, {after}")
    assert [re.match("The earlier (.*) was dropped", note)[1] for note in notes.sentences] == dropped


def test_revise_refuses_new_options_that_cannot_apply():
    for change in ({"degree": 2}, {"vce": "hc3"}, {"gvar": None}):
        with pytest.raises(FormulaError):
            revise(parse("y ~ 1 | id + t, gvar=g, estimator=ipw"), change, Notes())


@pytest.mark.parametrize(
    "covariates",
    [
        "x + " * 20_000 + "x",
        "log(" * 21 + "x" + ")" * 21,
        "*".join("abcdefghijklmnopqrstuvwxyz"),
        "x" * 1_001,
    ],
    ids=["length", "nesting", "terms", "name"],
)
def test_limits(covariates):
    with pytest.raises(FormulaError, match="at most"):
        parse(f"y ~ d + {covariates} | id + t")


SIGNS = [*"~|+,=()[]{}`'\":*^-./#\\ \n", "é", "1", "x", "z", "log(", "I(", "first(", "i.", "if", "none"]
PIECES = st.lists(st.sampled_from(SIGNS), max_size=5).map("".join)
VALUES = PIECES | st.sampled_from(["a", "`a b`", "2", "0.25", "a + b", "true", "detrendq", "ipw", "cluster a"])
KEYS = st.sampled_from([option.name for option in OPTIONS])
SETTINGS = st.builds(str.format, st.sampled_from([", {}={}", ", {}({})"]), KEYS, VALUES)
NEARLY_VALID = st.builds(
    lambda formula, at, piece: formula[:at] + piece + formula[at:],
    st.lists(SETTINGS, max_size=2).map(lambda options: "y ~ d + f(x) | i + t, gvar=g" + "".join(options)),
    st.integers(0, 45),
    PIECES,
)


@settings(max_examples=500)
@given(st.text(max_size=30) | NEARLY_VALID | PIECES.map("y ~ d + g({}) | i + t".format))
def test_any_string_round_trips_or_is_a_formula_error(text):
    try:
        spec = parse(text)
    except FormulaError:
        return
    assert parse(str(spec)) == spec


@settings(max_examples=150)
@given(st.sampled_from(["cluster", "never", "ps", "weights"]), st.text(max_size=6) | PIECES | st.floats())
def test_any_keyword_round_trips_or_is_a_formula_error(key, value):
    try:
        spec = parse(MODEL, gvar="g", estimator="ipw", **{key: value})
    except FormulaError:
        return
    assert parse(str(spec)) == spec


def test_the_table_of_options_is_the_specification():
    assert [field.name for field in fields(Spec) if field.name in BY_NAME] == list(BY_NAME)
    assert [field.name for field in fields(Spec)].index("unit_columns") == 41  # as 03ece69 has it
    assert [field.name for field in fields(Spec)].index("level") == 34  # the last that positional callers know


def test_the_manual_lists_every_option_value_and_spelling():
    table = MANUAL.read_text(encoding="utf-8").split("## Options")[1].split("\n#")[0]
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*)$", table, re.MULTILINE))
    assert list(rows) == [option.name for option in OPTIONS]
    for option in OPTIONS:
        values = (*option.kind.values, *option.kind.aliases) if isinstance(option.kind, Choice) else ()
        assert all(f"`{word}`" in rows[option.name] for word in (*option.aliases, *values)), option.name
