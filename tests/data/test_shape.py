"""Shapes, types, names and limits of users' data."""

import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lwdid_formula as lw
from lwdid_formula._utils.notes import Notes
from lwdid_formula.data.build import build_panel, unit_values
from tests.notes import said, warning_codes
from tests.panels import BOTH, GVAR, TREAT, assert_same, clean, refused, relabelled


def adding(covariates, formula=BOTH):
    return formula.replace(" |", f" + {covariates} |")


FULL = adding("I(x*x) + region")
RECODINGS = {
    "text ids": lambda f: f.assign(id=f.id.map("unit {}".format)),
    "long ids": lambda f: f.assign(id=pd.factorize(f.id)[0] * 3 + 9_000_000_000_000_000_001),
    "unused levels": lambda f: f.assign(
        id=f.id.astype("category").cat.add_categories([-7]),
        region=pd.Categorical(f.region, ["nowhere", "west", "east", "north"]),
    ),
    "small types": lambda f: f.astype({"x": "int8", "treat": "uint8", "y": "float32"}),
    "decimals": lambda f: f.assign(y=f.y.astype(float).map(Decimal)),
    "numbers as text": lambda f: f.astype({"y": "float64"}).astype({"x": str, "y": str}),
    "numbers as categories": lambda f: f.astype({"x": "category", "y": "category", "g": "category"}),
    "objects": lambda f: f.astype(object),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "shuffled": lambda f: f.sample(frac=1, random_state=1),
    "repeated index": lambda f: f.set_axis(np.arange(len(f)) % 3),
    "idle columns": lambda f: f.assign(I=1, C="a", np=None, post=2, _input0=3),
    "multiindex": lambda f: f.set_index(["t", "id"]),
}
TIMES = [
    np.arange(14) + 1,
    np.arange(14) * 5 - 100,
    pd.period_range("2009Q3", periods=14, freq="Q"),
    pd.period_range("2009Q3", periods=14, freq="Q").strftime("%Yq%q"),
    pd.date_range("2010-01-31", periods=14, freq="ME", tz="Asia/Tokyo"),
]


@pytest.fixture(scope="module")
def expected():
    frame = clean().assign(square=lambda f: f.x**2.0, n=lambda f: f.region == "north", w=lambda f: f.id % 3 == 2)
    return lw.fit(adding("square + n + w"), frame)


@pytest.mark.parametrize("kind", RECODINGS)
def test_each_recoding_gives_the_same_estimates_and_leaves_the_frame_alone(kind, expected):
    frame = RECODINGS[kind](clean())
    before = frame.copy(deep=True)
    assert_same(lw.fit(FULL, frame), expected)
    pd.testing.assert_frame_equal(frame, before)


@settings(max_examples=60)
@given(st.sets(st.sampled_from(list(RECODINGS))), st.sampled_from(TIMES), st.sampled_from([BOTH, GVAR, TREAT]))
def test_any_mix_of_harmless_recodings_changes_nothing(expected, kinds, time, formula):
    frame = relabelled(time)
    for kind, recode in RECODINGS.items():
        frame = recode(frame) if kind in kinds else frame
    assert_same(lw.fit(adding("I(x*x) + region", formula), frame), expected)


def test_ids_that_have_merged_or_split():
    frame = clean()
    refused(BOTH, frame.assign(id=frame.id * 4096.0 + 1e18), "floating point")
    refused(BOTH, frame.assign(id=frame.id.astype(str).where(frame.t > 3, frame.id.astype(str) + " ")), "spaces")
    assert lw.fit(BOTH, frame.assign(id=frame.id.astype(str).replace("20", "NA"))).n_control == 18


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-9)])
def test_the_scale_of_the_outcome_leaves_t_alone(shift, scale):
    fit = lw.fit(BOTH, clean().assign(y=lambda f: shift + scale * f.y))
    assert fit.tstat == pytest.approx(lw.fit(BOTH, clean()).tstat, rel=1e-6)


def test_missing_and_infinite_outcomes_are_dropped_and_counted():
    frame = clean().assign(level=lambda f: np.exp(f.y))
    frame.loc[[3, 50, 200], "level"] = [0, np.nan, -1]
    fit = lw.fit(BOTH.replace("y ~", "ln(level) ~"), frame)
    assert_same(fit, lw.fit(BOTH, frame.drop([3, 50, 200])))
    assert said(fit, "2 rows where ln(level) is missing")
    assert said(fit, "1 row where ln(level) is infinite")


def test_a_comparison_with_a_missing_value_is_missing():
    frame = clean().assign(y=lambda f: f.y.mask(f.index == 40), x=lambda f: f.x.mask(f.id == 20))
    by_hand = frame.dropna(subset=["x", "y"]).assign(y=lambda f: 1.0 * (f.y > 3), x=lambda f: 1.0 * (f.x > 60))
    assert_same(lw.fit(adding("I(x > 60)").replace("y ~", "I(y > 3) ~"), frame), lw.fit(adding("x"), by_hand))


def test_stray_text_among_numbers_is_quoted():
    frame = clean().astype({"y": str, "x": str})
    refused(BOTH, frame.assign(y=frame.y.mask(frame.index == 5, "<5")), "'<5'")
    refused(adding("x"), frame.assign(x=frame.x.mask(frame.id == 5, "n.a.")), "'n.a.'")


ROLES = [(adding("v"), {}), (adding("C(v)"), {}), (BOTH, {"weights": "v"}), (BOTH, {"cluster": "v"})]


@pytest.mark.parametrize(("formula", "options"), ROLES)
def test_a_missing_covariate_weight_or_cluster(formula, options):
    frame = clean().assign(v=lambda f: f.id % 3 + 1.0)
    some_rows = lw.fit(formula, frame.assign(v=frame.v.where(frame.t == 4)), **options)
    assert_same(some_rows, lw.fit(formula, frame, **options))
    all_rows = lw.fit(formula, frame.assign(v=frame.v.mask(frame.id == 20)), **options)
    assert_same(all_rows, lw.fit(formula, frame.query("id != 20"), **options))
    assert said(all_rows, "Dropped 1 unit (20)")


@pytest.mark.parametrize(("formula", "options"), ROLES)
def test_a_covariate_weight_or_cluster_that_varies(formula, options):
    frame = clean().assign(v=lambda f: f.id % 3 + 1.0 + ((f.id == 4) & (f.t == 2)))
    refused(formula, frame, r"v varies within 1 unit \(4\).*first", **options)


def test_weights_clusters_and_places_that_cannot_be():
    frame = clean().assign(one=1, lat=lambda f: f.x, lon=0)
    refused(BOTH, frame, r"positive.*\(0\)", weights="id")
    refused(BOTH, frame, "one cluster", cluster="one")
    refused(BOTH, frame, "latitude", vce="conley", coords=("lat", "lon"), cutoff=10)


def test_first_and_premean():
    frame = clean().assign(v=lambda f: (np.sin(f.id * f.t) + 2).mask((f.t == 1) & (f.id % 2 == 0)))
    by_hand = frame.assign(
        a=np.log(frame.groupby("id").v.transform("first")),
        b=np.sqrt(frame.v).where(frame.t < 8).groupby(frame.id).transform("mean"),
    )
    fit = lw.fit(adding("log(first(v)) + premean(sqrt(v))"), frame.sample(frac=1, random_state=0))
    assert_same(fit, lw.fit(adding("a + b"), by_hand))
    as_text = frame.assign(v=frame.v.map(repr).replace("nan", "."))
    assert_same(lw.fit(adding("log(first(v)) + premean(sqrt(v))"), as_text), fit)
    late = lw.fit(adding("first(v)"), frame.assign(v=frame.v.mask((frame.id == 0) & (frame.t < 9))))
    assert "covariate-after-treatment" in warning_codes(late)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        *((term, "region") for term in ("C(region)", "factor(region)", "i.region", "i.code", "first(region)")),
        ("C(region, contr.treatment('west'))", "region"),
        ("C(code, contr.sum)", "region"),
        ("padded", "region"),
        *((term, "x") for term in ("center(x)", "scale(x)", "c.x", "Q('x')", "np.abs(x)", "x.abs()")),
        ("poly(x, 2)", "x + I(x**2)"),
        ("bs(x, df=3)", "x + I(x**2) + I(x**3)"),
        ("x:code", "I(x * code)"),
        ("x:region", "I(x * (code == 0)) + I(x * (code == 1)) + I(x * (region == 'west'))"),
        ("C(x > 60)", "I(x > 60)"),
        ("half(x)", "x"),
    ],
)
def test_ways_to_write_a_covariate(written, plain):
    frame = clean().assign(code=lambda f: f.id % 3, padded=lambda f: f.code.map("0{}".format))
    fit = lw.fit(adding(written), frame, context={"half": lambda x: x / 2})
    assert_same(fit, lw.fit(adding(plain), frame))


def test_a_unit_whose_covariate_cannot_be_computed_is_dropped():
    frame = clean().assign(x=lambda f: f.x.mask(f.id == 20, 0))
    fit = lw.fit(adding("log(x) + region"), frame)
    assert_same(fit, lw.fit(adding("log(x) + region"), frame.query("id != 20")))
    assert said(fit, "log(x) is missing or infinite")


def test_constant_and_collinear_covariates_are_dropped_and_named():
    fit = lw.fit(adding("x + one + twice + C(one)"), clean().assign(one=0.1, twice=lambda f: 2 * f.x + 1))
    assert_same(fit, lw.fit(adding("x"), clean()))
    assert said(fit, "constant: one")
    assert said(fit, "collinear with the others: twice")


def test_a_covariate_that_hides_the_effect():
    with pytest.raises(lw.LwdidError):
        lw.fit(adding("ever"), clean().assign(ever=lambda f: f.g.notna()))


def test_two_rows_for_one_unit_and_period():
    frame = clean()
    refused(BOTH, pd.concat([frame, frame.iloc[[15]]]), r"1 pair \(1 in 2\).*repeated=mean")
    refused(BOTH, frame.assign(t=frame.t.mask(frame.index == 15, 1)), "repeated=mean")


@pytest.mark.parametrize(
    "name",
    ["post", "d", "group", "C", "I", "scale", "lag", "log", "np", "first", "class", "a.b", "i.x", "año"],
)
def test_no_name_clashes(name, expected):
    formula = adding(f"I({name}*{name}) + C(region)")
    assert_same(lw.fit(formula, clean().rename(columns={"x": name})), expected)


def test_names_in_backticks(expected):
    names = {"y": "y (%)", "treat": "a:b", "id": "my id", "t": 0, "g": "first, treat", "x": "x|~'"}
    formula = "`y (%)` ~ `a:b` + I(`x|~'`**2) + region | `my id` + `0`, gvar=`first, treat`, rolling=detrend"
    assert_same(lw.fit(formula, clean().rename(columns=names)), expected)


@pytest.mark.parametrize(
    ("formula", "advice", "underlined"),
    [
        (adding("log(regoin)"), "Did you mean region?", "regoin"),
        (BOTH.replace("id", "ID"), "Did you mean id?", "ID"),
        (BOTH + ", cluster=state", "The columns are id, t", "state"),
        (adding("scale"), "no column 'scale'", "scale"),
        (adding("lgo(x)"), "Did you mean log?", "lgo"),
        (adding("lag(x)"), "ignores units", "lag"),
    ],
)
def test_unknown_names_are_pointed_at(formula, advice, underlined):
    with pytest.raises(lw.FormulaError) as raised:
        lw.fit(formula, clean())
    sentence, line, carets = str(raised.value).split("\n")
    assert advice in sentence
    assert line[carets.index("^") : len(carets)] == underlined


@pytest.mark.parametrize(
    "formula",
    [
        *map(adding, ["log(region)", "bs(x, df=1)", "C(region, contr.treatment('no'))", "I(2)", "day", "lists"]),
        *map(
            adding,
            ["C(region, levels=['east'])", "premean(region)", "first()", "first(first(x))", "x.mean()"],
        ),
        adding("I(x * series)"),
        *(BOTH.replace("y ~", f"{outcome} ~") for outcome in ["region", "day", "I(1)", "first(y)", "poly(y, 2)"]),
    ],
)
def test_terms_that_cannot_be_computed(formula):
    frame = clean().assign(day=lambda f: pd.to_datetime(f.id, unit="D"), lists=lambda f: f.id.map(lambda i: [i]))
    with pytest.raises(lw.LwdidError) as raised:
        lw.fit(formula, frame, context={"series": frame.x})
    assert "\x1b" not in str(raised.value)


def test_frames_with_nothing_to_read():
    frame = clean()
    refused(BOTH, frame.head(0), "no rows")
    refused(BOTH, frame.assign(y=np.nan), "every row")
    refused(BOTH, frame.assign(t=None), "always missing")
    refused(BOTH, pd.concat([frame, frame.y], axis=1), "2 columns named y")


def test_an_outcome_with_no_residual_variation():
    fit = lw.fit(BOTH, clean().assign(y=lambda f: f.id + 2.0 * f.treat))
    assert fit.att == pytest.approx(2)
    assert np.isnan(fit.se)
    assert fit.notes


def test_limit_on_model_columns():
    frame = pd.DataFrame({"id": np.repeat(np.arange(600), 3), "t": np.tile([1, 2, 3], 600), "y": 0.0})
    refused(adding("C(id)", GVAR), frame.assign(g=frame.id % 2 * 3), r"from C\(id\); the limit is 500")


@pytest.mark.parametrize("n_rows", [400, 15_000, 60_000])
def test_a_timestamp_given_as_time(n_rows):
    rows = np.arange(n_rows)
    frame = pd.DataFrame({"id": rows // 4, "t": pd.to_datetime(rows**2, unit="s"), "y": 0.0, "treat": rows % 2})
    refused(TREAT, frame, "timestamp.*freq=")


def test_unit_values_follow_the_panel():
    frame, spec = clean().assign(v=lambda f: (f.id * f.t).mask(f.id == 3)).iloc[::-1], lw.parse(BOTH)
    frame = frame.assign(id=-frame.id)
    panel = build_panel(frame, spec, Notes())
    by_unit = frame.query("t < 8").sort_values("t").groupby("id")
    by_hand = {
        "region": by_unit.region.first(),
        "first(v)": by_unit.v.first(),
        "premean(v)": by_unit.v.mean(),
    }
    for column, values in by_hand.items():
        found = unit_values(frame, spec, panel, column)
        pd.testing.assert_series_equal(found, values.loc[panel.units], check_names=False)
    with pytest.raises(lw.DataError, match="varies"):
        unit_values(frame, spec, panel, "v")


def test_plain_terms_do_not_import_formulaic():
    script = (
        "import sys, lwdid_formula as lw; from tests import panels;"
        "lw.fit('exp(y) ~ treat + log(x) + I(x**2):first(y) | id + t', panels.clean());"
        "assert 'formulaic' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
