"""Every way out that a message about the formula offers is followed as written, and reaches the right estimate."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.formula.parser import parse_outcomes
from tests.formula.printed_formulas import printed_formulas, run_printed_formulas
from tests.panels import assert_same, clean

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")
CSDID = "rolling=longdiff, vce=hc0, estimand=population"
MODEL = "y ~ treat | id + t"
BY_LAST = r"just before treatment, write: y ~ (.*?) \|"


@pytest.fixture(scope="module")
def data():
    frame = clean()
    d, post, v = (frame.id < 12) * 1, (frame.t >= 8) * 1, frame.x + frame.t * (frame.id % 4)
    code = np.array([11, 52, 31])[frame.id % 3]

    def unit_mean(periods):
        return v.where(periods).groupby(frame.id).transform("mean")

    return frame.assign(
        d=d,
        post=post,
        dpost=d * post,
        z=frame.id % 7 + 1.0,
        v=v,
        v1=unit_mean(frame.t == 1),
        v7=unit_mean(frame.t == 7),
        vpre=unit_mean(frame.t < 8),
        code=code,
        sector=np.where((frame.id == 4) & (frame.t > 12), 11, code),
        county=frame.id // 3,
        eligible=frame.id % 2,
        other=((frame.id % 5 == 0) & (frame.t > 11)) * 1,
        period=frame.t,
        since=frame.t - frame.g,
        lat=frame.id * 1.0,
        lon=100.0,
        **{"my x": frame.x},
    )


def refusal(formula, frame, **options):
    with pytest.raises(lw.LwdidError) as raised:
        lw.fit(formula, frame, **options)
    return str(raised.value)


def completed(formula):
    return formula if formula.startswith("y ~") else f"y ~ {formula}" if "|" in formula else f"y ~ {formula} | id + t"


# What was written; the advice, whose group is put in the template; and the model that was meant.
ADVICE = [
    ("treat + x^2", r"write (.*)\.", "treat + {}", "treat + x:I(x*1)"),
    ("treat + x**2", r"as in (.*)\.", "treat + {}", "treat + x:I(x*1)"),
    ("treat + x:x", r"write (\S+) for", "treat + {}", "treat + x:I(x*1)"),
    ("treat + x/z", r"as in (\S+);", "treat + {}", "treat + x:I(1/z)"),
    ("treat + x - z", r"write (I\(.*?\))", "treat + {}", "treat + I(z - x)"),
    ("treat + my x", "backticks", "treat + `my x`", "treat + x"),
    ("treat + 'x'", "backticks", "treat + `x`", "treat + x"),
    ("treat + x - 1", "neither added nor removed", "treat + x", "treat + I(x - 1)"),
    ("treat + i(code)", r"as C\(x\)", "treat + C(code)", "treat + region"),
    ("treat + scale(C(code))", r"C\(\) outermost", "treat + C(scale(code))", "treat + region"),
    ("treat + I(C(code) / 2)", "leave it out", "treat + I(code / 2)", "treat + code"),
    ("treat + ib31.code", r"Write (\S+);", "treat + {}", "treat + region"),
    ("dpost + L.v", r"write (last\S+)\.", "dpost + {}", "dpost + v7"),
    ("treat + csw(x)", "for each set of covariates", "treat + x", "treat + I(2*x)"),
    ("treat + lag(v)", "compute that column first", "treat + v7", "treat + at(v, 7)"),
    ("treat | id + t if first(v) > 60", r"Compute first\(v\)",
     "treat | id + t if v1 > 60", "treat | id + t if v1 >= 61"),
    ("treat | id + t if g > None", r"write missing\(x\)",
     "treat | id + t if missing(g) | g == 8", "dpost | id + t if id < 6 | id > 11"),
    ("treat | id + t if my x > 50", "in backticks", "treat | id + t if `my x` > 50", "treat | id + t if x > 50"),
    ("treat | id + t, weights=my x", "in backticks", "treat | id + t, weights=`my x`", "treat | id + t, weights=x"),
    ("treat | id + t, pre=2, pre=3", "keep one", "treat | id + t, pre=2", "treat | id + t if t > 0, pre(2)"),
    ("treat | id + t, pre 2", "name=value", "treat | id + t, pre=2", "treat | id + t, pre(2)"),
    ("treat + lgo(x)", r"Did you mean (\w+)", "treat + {}(x)", "treat + ln(x)"),
    ("treat + poly(x, 9999)", r"as in (poly\(x, 3\))", "treat + {}", "treat + x + I(x**2) + I(x**3)"),
    ("post + d:post", r"Write (\S+) first", "{}", "dpost"),
    ("d:post + post", "leave it out", "d:post", "dpost"),
    ("d + post | id + t, gvar=d8", r"write the treatment as (\S+)\.", "{}", "dpost"),
    ("d + post + d:post | id + t, gvar=d8", r"write (\S+) as the first", "{} | id + t, gvar=d8", "dpost"),
    ("x + treat", "first term", "treat + x", "treat + I(2*x)"),
    ("1.treat", r"write (.*)\.", "{}", "treat"),
    ("i(treat, ref=0)", r"If (\w+) is a 0/1 treatment, write it without", "{}", "treat"),
    ("treat + ifelse(x > 50, x, 0)", r"Write ([\w.]+)", "treat + {}(x > 50, x, 0)", "treat + I(x * (x > 50))"),
    ("treat + pmax(x, 50)", r"Write ([\w.]+)", "treat + {}(x, 50)", "treat + x.clip(lower=50)"),
    ("treat + pmin(x, 50)", r"Write ([\w.]+)", "treat + {}(x, 50)", "treat + x.clip(upper=50)"),
    ("treat | id + t, se=hetero", r"as in (.*)\.", "treat | id + t, {}", "treat | id + t, vce=hc1"),
    ("treat | id + t, cl(county)", r"Write (\w+=)", "treat | id + t, {}county", "treat | id + t, vcov=~county"),
    ("1 | id + t, gname=g", r"Write (\w+=)", "1 | id + t, {}g", "treat"),
    ("I(since >= 0)", r"write (I\(.*\))\. Other", "{}", "treat"),
    ("I(since >= 0)", r"adding (if .*) after", "I(since >= 0) | id + t {}", "treat | id + t if id < 12"),
    ("treat + C(t)", "leave this term out", "treat", "1 | id + t, gvar=g"),
    ("treat + other", r"adding (if .*) after", "treat | id + t {}", "treat | id + t if mod(id, 5) | t < 12"),
    ("dpost + log(v)", BY_LAST, "{}", "dpost + log(v7)"),
    ("treat + v", r"(at\(.*?\))", "treat + {}", "treat + v7"),
    ("treat + v", r"(first\(v\))", "treat + {}", "treat + v1"),
    ("treat + v", r"(premean\(v\))", "treat + {}", "treat + vpre"),
    ("treat + C(sector)", BY_LAST, "{}", "treat + region"),
    ("treat + i.sector", BY_LAST, "{}", "treat + region"),
    ("treat + premean(C(sector))", r"first\(\)", "treat + first(C(sector))", "treat + region"),
    ("treat + at(v, 1999)", r"as in (.*)\.", "treat + {}", "treat + v7"),
    ("treat + at(v)", r"at\(x, 2013\)", "treat + at(v, 7)", "treat + v7"),
    ("treat | id + t, weights=v", r"(weights=at\(.*?\))", "treat | id + t, {}", "treat | id + t, weights=v7"),
    ("treat | id + t, weights=v", r"(weights=premean\S+)", "treat | id + t, {}", "treat | id + t, weights=vpre"),
    ("treat | id + t, weights=v", r"(weights=first\S+)", "treat | id + t, {}", "treat | id + t, weights=v1"),
    ("treat | id + t [aw=last(v)]", "Use at", "treat | id + t [aw=at(v, 7)]", "treat | id + t, weights=v7"),
    ("treat | id + t [fw=x]", r"write (.*)\.", "treat | id + t {}", "treat | id + t, weights=x"),
    ("treat | id + t, cluster=id + county", r"or (cluster=\w+)", "treat | id + t, {}", "treat | id + t, vcov=~county"),
    ("treat | id + t, cluster=t", r"Use (\S+)", "treat | id + t, {}", "treat | id + t, cluster=id"),
    ("treat | id + t, robust", r"mean (.*)\?", "treat | id + t, {}", "treat | id + t, vce=hc1"),
    ("treat | id + t, never", r"write (\S+)\.", "treat | id + t, {}", "treat"),
    ("treat | region + county + t", r"write (\| .*?)\.", "treat {}", "treat"),
    ("treat | region:county + t", r"write (.*)\.", "treat | {} + t", "treat"),
    ("treat | id + t + i.region#i.t", r"write (.*)\.", "treat | id + t + {}", "treat | id + code^t"),
    ("treat | id + t^region", r"write (\| .*)\.", "treat {}", "treat | id + code^t"),
    ("treat | id + code^t + eligible^t", r"write (\| .*)\.", "treat {}", "treat | id + eligible^region^t"),
    ("treat | id + id^t", r"write (\| .*)\.", "treat {}", "treat | id + t, rolling=detrend"),
    ("treat | id + t if code = 11", "written ==", "treat | id + t if code == 11", "treat | id + t if !mod(id, 3)"),
    ("treat | id + t if !code == 11", "brackets", "treat | id + t if !(code == 11)", "treat | id + t if code > 11"),
    ("treat | id + t if code == '11'", "without quotes", "treat | id + t if code == 11", "treat | id + t if code < 12"),
    ("treat | id + t if region == 1", "in quotes", "treat | id + t if region == 'east'", "treat | id + t if code < 12"),
    ("treat | id + t if region < 'f'", "inlist",
     "treat | id + t if inlist(region, 'east')", "treat | id + t if code < 12"),
    ("treat | id + t if t == c(7, 8)", "inlist", "treat | id + t if inlist(t, 7, 8)", "treat | id + t if 6 < t < 9"),
    ("treat | id + t if x %in% 50:9999", r"write inrange\(x(.*)\.",
     "treat | id + t if inrange(x{}", "treat | id + t if x > 49"),
    ("treat | id + t if g != 11", r"add (\| \S+)",
     "treat | id + t if g != 11 {}", "dpost | id + t if id < 6 | id > 11"),
    ("sunab(g, t) + x", "Write: (.*)", "{}", "treat + x | id + t, rolling=longdiff"),
    ("x + i(t, d, ref=7)", "Write: (.*)", "{}", "dpost + x | id + t, rolling=longdiff"),
    ("treat | id + t + id#c.t", "Write: (.*)", "{}", "treat | id + t, rolling=detrend"),
    ("treat | id + t + c.t#i.region", "write: (.*)", "{}", "treat | id + code^t"),
    ("treat | id + t + region[t]", "trend: (.*)", "{}", "treat | id + t, rolling=detrend"),
    ("treat | id + t, ref=-2", r"write (\S+)\. .* add (\w+=), which is (\d)",
     "treat | id + t, {}, {}{}", "treat | id + t, rolling=longdiff, anticipation=1"),
    ("treat | region^period + id", "write `(.*)`", "treat {}", "treat | code^t + id + t"),
    ("treat | region^period + id, repeated=mean", "write `(.*)`", "treat {}", "treat | id + code^t"),
    ("treat | id[t] + t", "Write: (.*)", "{}", "treat | id + t, rolling=detrend"),
    ("treat | id + t + id[[t]]", "Write: (.*)", "{}", "treat | id + t, rolling=detrend"),
]  # fmt: skip


@pytest.mark.parametrize(("written", "advice", "template", "meant"), ADVICE, ids=[row[0] for row in ADVICE])
def test_the_advice_reaches_the_model_that_was_meant(data, written, advice, template, meant):
    data = data.assign(d8=data.d * 8)
    try:
        message = " ".join(lw.fit(completed(written), data).notes)
    except lw.LwdidError as error:
        message = str(error)
    found = re.search(advice, message)
    assert found, message
    assert_same(lw.fit(completed(template.format(*found.groups())), data), lw.fit(completed(meant), data))


@pytest.mark.parametrize(
    ("term", "placeholder", "value", "meant"),
    [("i(t, d)", "START", "8", "dpost"), ("i(since, ref=-1)", "COHORT", "g", "treat")],
)
def test_event_dummies_without_a_date(data, term, placeholder, value, meant):
    formula = re.search("Write: (.*)", refusal(completed(term), data))[1]
    assert_same(lw.fit(formula.replace(placeholder, value), data), lw.fit(completed(meant), data, rolling="longdiff"))


@pytest.mark.parametrize(
    ("command", "meant"),
    [
        (
            "csdid y x if t ~= 1 [iw=z], ivar(id) time(t) gvar(g) notyet agg(event)",
            "treat + x | id + t if t > 1, weights=z, rolling=longdiff, estimator=aipw, control=notyet, "
            "vce=hc0, estimand=population",
        ),
        (
            "csdid y i.sector, ivar(id) time(t) gvar(g) method(reg) cluster(county)",
            "treat + region | id + t, rolling=longdiff, cluster=county, estimand=population",
        ),
        (
            "lwdid y, small ivar(id) tvar(t) gvar(g) rolling(detrend) vce(hc3) graph seed(1)",
            "treat | id + t, rolling=detrend, vce=hc3",
        ),
        (
            "lwdid y x, ivar(id) tvar(t) gvar(g) rolling(demean) method(ipwra)",
            "treat + x | id + t, notyet, method=ipwra",
        ),
        ("lwdid y, ivar(id) tvar(t) gvar(g) rolling(demean) never", "treat"),
        ("csdid y c.x##c.x, ivar(id) time(t) gvar(g) method(reg)", f"treat + x + I(x**2) | id + t, {CSDID}"),
        ("csdid y ib31.code, i(id) t(t) gvar(g) method(stdipw)", f"treat + region | id + t, {CSDID}, method=ipw"),
        ("csdid y, ivar(id) time(t) gvar(g) method(drimp) never", f"treat | id + t, {CSDID}"),
        ("lwdid y d, ivar(id) tvar(t) post(post) rolling(demean)", "dpost"),
    ],
)
def test_a_stata_command_is_answered_with_its_formula(data, command, meant):
    formula = re.search("Write: (.*)", refusal(command, data))[1]
    assert_same(lw.fit(formula, data), lw.fit(completed(meant), data))


@pytest.mark.parametrize(
    ("part", "told", "estimator"),
    [
        (", method(ipw)", "We lack method(ipw), Abadie's", "ipw"),
        (", method(drimp)", "We lack method(drimp)", "aipw"),
        (" in 1/500,", "no 'in 1/500'", "aipw"),
        (" z1-z3 v*,", "z1-z3 v* one by one", "aipw"),
        (", wboot", "leaves out wboot", "aipw"),
    ],
)
def test_a_stata_command_is_told_what_we_lack(data, part, told, estimator):
    message = refusal(f"csdid y x{part} ivar(id) time(t) gvar(g)", data)
    assert told in message
    fit = lw.fit(re.search("Write: (.*)", message)[1], data)
    assert_same(fit, lw.fit(f"y ~ treat + x | id + t, {CSDID}", data, estimator=estimator))


@pytest.mark.parametrize("written", ["dpost + eligible + dpost:eligible", "dpost##eligible"])
def test_a_triple_difference_is_not_fitted_as_a_product(data, written):
    assert "fit dpost alone and read lw.subgroups" in refusal(completed(written), data)


@pytest.mark.parametrize("written", ["d*post*eligible", "dpost + dpost:eligible", "dpost*eligible"])
def test_a_triple_difference_is_sent_to_subgroups(data, written):
    try:
        message = " ".join(lw.fit(completed(written), data).notes)
    except lw.LwdidError as error:
        message = str(error)
    treatment, call = re.search(r"triple difference, fit (\S+) alone and read (.*?differences)", message).groups()
    names = {"lw": lw, "fit": lw.fit(completed(treatment), data)}
    found = eval(call.replace("'group'", "'eligible'"), names).estimate.item()
    means = data.groupby(["d", "post", "eligible"]).y.mean()
    assert found == pytest.approx(sum((-1) ** (3 - sum(cell)) * mean for cell, mean in means.items()))


def test_a_product_with_a_number_is_sent_to_moderation(data):
    terms = re.search(r"write (.*?) and read", refusal(completed("treat + x + treat:x"), data))[1]
    assert terms == "treat + x"


@pytest.mark.parametrize("left", ["y + v", "c(y, v)"])
def test_two_outcomes_are_offered_two_fits_before_their_sum(data, left):
    formula = f"{left} ~ treat | id + t"
    total = re.search(r"lw.fit_many.*their sum, write (.*)\.", refusal(formula, data))[1]
    each = [lw.fit(spec, data).att for spec in parse_outcomes(formula)]
    assert each[0] == pytest.approx(lw.fit(MODEL, data).att)
    assert lw.fit(f"{total} ~ treat | id + t", data).att == pytest.approx(sum(each))


@pytest.mark.parametrize("option", [", cluster={}", " + {}^t", ", vce=conley, coords={} + lon, cutoff=500"])
def test_the_line_of_pandas_for_a_unit_that_moves(data, option):
    names = {"data": data.copy()}
    exec(re.search("run: (.*)", refusal(MODEL + option.format("sector"), data))[1], names)
    assert_same(lw.fit(MODEL + option.format("sector"), names["data"]), lw.fit(MODEL + option.format("code"), data))


@pytest.mark.parametrize("pattern", ["y{}", "y_{}", "{}"])
def test_the_line_of_pandas_for_wide_data(data, pattern):
    data = data.assign(t=data.t + 2000, g=data.g + 2000)
    wide = data.pivot(index=["id", "g"], columns="t", values="y").rename(columns=pattern.format).reset_index()
    names = {"data": wide.assign(x1=1, x2=2), "pd": pd}
    formula = "y ~ 1 | id + t, gvar=g"
    exec(re.search("look wide.*period: (.*)", refusal(formula, names["data"]))[1], names)
    assert_same(lw.fit(formula, names["data"]), lw.fit(formula, data))


def test_groups_from_a_column_that_varies(data):
    fit = lw.fit(MODEL, data)
    with pytest.raises(lw.DataError) as raised:
        lw.subgroups(fit, "sector")
    expected = lw.subgroups(fit, "code").table.estimate
    for advice in re.findall(r"\w+\(sector.*?\)", str(raised.value)):
        assert lw.subgroups(fit, advice).table.estimate.to_numpy() == pytest.approx(expected.to_numpy())


def test_groups_cannot_differ_by_cohort(data):
    fit = lw.fit(MODEL, data)
    with pytest.raises(lw.LwdidError, match="only for covariates") as raised:
        lw.subgroups(fit, "last(sector)")
    groups = lw.subgroups(fit, re.search(r"Use (.*)\.", str(raised.value))[1])
    assert list(groups.table.estimate) == pytest.approx(list(lw.subgroups(fit, "code").table.estimate))


def test_a_function_goes_in_the_context_and_a_series_in_the_data(data):
    formula, expected = completed("treat + twice(x)"), lw.fit(completed("treat + x"), data)
    assert "Pass your own in context=" in refusal(formula, data)
    assert_same(lw.fit(formula, data, context={"twice": lambda x: 2 * x}), expected)
    assert "make it a column" in refusal(completed("treat + size"), data, context={"size": data.x})
    assert_same(lw.fit(completed("treat + size"), data.assign(size=data.x)), expected)


def test_a_mask_is_no_condition(data):
    assert "fit data[mask]" in refusal(MODEL, data, subset=data.t > 2)
    assert "No row meets" in refusal(MODEL, data, subset="t > 99")


@pytest.mark.parametrize(
    ("options", "advice", "change"),
    [
        ("estimator=psm, repeated=pool", "repeated=mean", {"repeated": "mean"}),
        ("estimator=psm, weights=z", "ra, ipw", {"estimator": "ipw"}),
        ("repeated=mean, weights=first(z)", "the column itself", {"weights": "z"}),
        ("estimator=ipw, vce=hc3", "hc0, hc1", {"vce": "hc1"}),
        ("estimator=ipw, overall=collapse", "joint", {"overall": "joint"}),
        ("caliper=2", "estimator=psm or match", {"estimator": "match"}),
        ("degree=2", "for detrend", {"rolling": "detrend"}),
        ("cluster=county, vce=hc3", "vce=cluster", {"vce": "cluster"}),
        ("vce=conley", "coords=lat + lon and cutoff=", {"coords": "lat + lon", "cutoff": 500}),
        ("rolling=longdiff, baseline=learned", "rolling=demean", {"rolling": "demean"}),
        ("estimator=ipw, baseline=learned", "estimator=ipwra", {"estimator": "ipwra"}),
        ("estimand=population, vce=ols", "vce=robust", {"vce": "robust"}),
        ("estimand=population, overall=collapse", "overall=joint", {"overall": "joint"}),
        ("estimator=ipw, pscore=multinomial, paths=true", "pscore=logit", {"pscore": "logit"}),
        ("never=0", "gvar=", {"gvar": "g"}),
    ],
)
def test_options_that_do_not_fit_together_are_told_what_does(data, options, advice, change):
    formula = f"y ~ treat + x | id + t, {options}"
    assert advice in refusal(formula, data)
    assert np.isfinite(lw.fit(formula, data, **change).se)


@pytest.mark.parametrize(
    "command",
    ["reghdfe y treat, absorb(id t)", "xtdidregress (y) (treat), group(id) time(t)", "did_imputation y id t g"],
)
def test_another_estimators_command_is_shown_a_formula(data, command):
    formula = re.search("another estimator.*like this: (.*)", refusal(command, data))[1]
    renamed = data.rename(columns={"t": "year", "county": "state"})
    assert_same(lw.fit(formula, renamed), lw.fit(MODEL, data, cluster="county"))


def test_a_split_is_sent_to_fit_many(data):
    call, condition = re.search(r"call (.*\))\. .* add (.*) after", refusal(MODEL + ", split=~sex", data)).groups()
    frame = data.assign(sex=data.eligible + 1)
    *_, second = eval(call, {"lw": lw, "formula": MODEL, "data": frame}).values()
    assert_same(second, lw.fit(MODEL, data[data.eligible == 1]))
    assert_same(lw.fit(f"{MODEL} {condition}", frame), second)


@pytest.mark.parametrize(
    ("message", "fault"),
    [
        ("Write: y ~ 1 + last(in) | id + t, gvar=g", lw.FormulaError),
        ("For trends, write `| id + t, rolling=trend`.", lw.FormulaError),
        ("Keep them by adding if g = 8 after the time.", lw.FormulaError),
        ("Instead, write | county_code + t. It is safe.", AssertionError),
    ],
)
def test_a_printed_formula_that_fails_is_caught(data, message, fault):
    with pytest.raises(fault):
        run_printed_formulas(message, {"formula": MODEL, "data": data, "options": {}, "context": None})


def test_every_formula_in_the_fixed_text_of_a_message_parses():
    files = Path(lw.__file__).parent.rglob("*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    # Docstrings, and the pieces of f-strings, whose formulas are run by the tests that raise them.
    others = {
        child for node in nodes if isinstance(node, ast.Expr | ast.JoinedStr) for child in ast.iter_child_nodes(node)
    }
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in others]
    formulas = [formula for text in texts if isinstance(text, str) for formula in printed_formulas(text)]
    assert len([lw.parse(formula) for formula in formulas]) >= 3
