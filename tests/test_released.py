"""Programs written against each release, which must keep working and keep their numbers.

This is the one place where our own earlier output is the expected value. A program belongs to the release that the last
`begin_release` above it names. That release's file has a line for the program, with what it gave at that commit:
`released.json` for 69ffb08, and `released_03ece69.json` for 03ece69. A later release may add attributes, keys, columns,
notes, summary lines, and rows at the end of `compare`, `sensitivity` and `verify`, and may reword any sentence. It may
not remove or change what is frozen, except to correct a wrong result through `CORRECTIONS`. Never edit a frozen file.

After adding a program, freeze its release's programs again from a checkout of that release:

    git worktree add ../release 03ece69
    PYTHONPATH=../release python tests/test_released.py 03ece69

This module must import under every release, so use a newer name of the package only inside a program.
"""

import contextlib
import dataclasses
import functools
import gzip
import inspect
import io
import json
import math
import numbers
import operator
import os
import pickle
import runpy
import subprocess
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import lwdid_formula as lw
from lwdid_formula.cli import main

TWFE_FACTOR = "Its small-sample factor left out the period effects, which fixest and reghdfe count."
JACKKNIFE_Z = "Its z test rejected 20% of true nulls with two treated units. It now has Welch's degrees of freedom."

# A program's name -> (why its released result was wrong, the right value of each entry that changes), such as
#     "twfe standard error": ("It counted the unit effects, which the clusters nest.", {"se": 0.1234567891}),
# A failing program prints the entries that differ. Another test must derive the right value independently.
REGION_NOISE = "The regions' shocks, which the model absorbs, were counted as the units' noise."
CORRECTIONS = {
    "default vce with weights": (
        "Classical errors take weights to be inverse variances, and rejected up to 44% of placebo laws.",
        {"se": 0.34312217495, "df": 34.0},
    ),
    "unbalanced=adjust standard error": ("It took the period effects as known.", {"se": 0.25383045748}),
    "unbalanced=adjust with covariates": (
        "It left in the period effects that differ by covariate, which gave -0.41 for a true 0.",
        {"att": 0.80682068476, "se": 0.18933951088, "df": 26.133113452},
    ),
    "multinomial score, unbalanced": (
        "The odds described units that had left the cell, which biased the estimate under attrition. "
        "And with single-unit cohorts, the error fell back to the classical form.",
        {"att": 0.8211501619, "se": 0.23514941712, "df": 4965.0230727},
    ),
    "regions, vce=adaptive": (REGION_NOISE, {"se": 0.30949368772}),
    "regions, vce=adaptive, cluster=county": (REGION_NOISE, {"se": 0.30589398548}),
    "regions nested in clusters": (
        "The small-sample factor counted region effects that lie within the clusters: 0.201 for a paired 0.142.",
        {"se": 0.33386149546},
    ),
    "a small region": ("The smallest cell capped the overall degrees of freedom.", {"df": 12.28281181}),
    "unbalanced=adjust with weights": (
        "The period effects were fitted without the weights, which gave -0.31 for a true 0.",
        {"att": 0.80918393474, "se": 0.3294674664},
    ),
    "default controls": (
        "Three rules chose the default controls and disagreed, so a fit differed from the fit of its own spec.",
        {"att": 0.78617879311},
    ),
    "verify with staggered timing": (
        "Rounding error chose which of several equal pairs a row showed, so it differed between machines.",
        {"table.ours": 6.9668433868, "table.theirs": 7.3864854237},
    ),
    "balance under last": (
        "A trend common to all units counted as spread, so a gap of one standard deviation read as balanced.",
        {"before": 1.0219139836},
    ),
    "twfe standard error": (TWFE_FACTOR, {"se": 0.27326316594}),
    "twfe standard error in compare": (TWFE_FACTOR, {"se": 0.27326316594}),
    "compare in an unbalanced panel": (TWFE_FACTOR, {"twfe": [0.86101905979, 0.25995547795]}),
    "synthetic jackknife test": (JACKKNIFE_Z, {"pvalue": 0.60313410353}),
    "synthetic jackknife with two treated": (JACKKNIFE_Z, {"pvalue": 0.90928263107}),
    "synthetic with few spare donors": (
        "The placebo error described a design with only the spare donors, and gave 1.04 for a true 0.32.",
        {"se": 0.70144501946, "vce": "jackknife"},
    ),
}

# These rest on searches that stop early, and whose last digits change between versions of other libraries.
TOLERANCES = {"scikit learn": 1e-3, "power": 1e-6, "equivalence": 1e-6}
TOLERANCES |= dict.fromkeys(("honest", "honest given", "honest smooth"), 1e-4)

PROGRAMS = {}
RELEASES = []


@dataclasses.dataclass
class Release:
    commit: str
    file: Path
    programs: list[str]


def begin_release(commit, file):
    """The programs that follow belong to this release, and are frozen in this file."""
    RELEASES.append(Release(commit, Path(__file__).resolve().with_name(file), []))


def program(name, function, *args, **kwargs):
    """Register a call that gives a dict of results. It runs in an empty folder."""
    assert name not in PROGRAMS
    PROGRAMS[name] = functools.partial(function, *args, **kwargs)
    RELEASES[-1].programs.append(name)


def released(function):
    program(function.__name__.replace("_", " "), function)
    return function


# What is kept of a result

LABEL_COLUMNS = {"cohort", "period", "state", "term", "level", "estimator", "test", "cluster", "covariate", "unit"}
LABEL_COLUMNS |= {"outcome", "rolling", "control", "vce", "overall", "region", "check", "kind", "left_out", "nested_in"}


def plain(value):
    """As JSON holds it, with what is missing or infinite as text."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | pd.Series):
        return checksum(pd.Series(value))
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(f"{value:.11g}") if math.isfinite(value) else str(float(value))
    return None if value is None else str(value)


def checksum(column):
    """A sum that weights each row differently, and the count of rows that are not finite, if there are any."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    finite = np.isfinite(values)
    total = plain(np.sqrt(np.arange(1, len(values) + 1))[finite] @ values[finite])
    return total if finite.all() else [total, int((~finite).sum())]


def column_summary(name, column):
    if pd.api.types.is_numeric_dtype(column):
        return checksum(column)
    if name in LABEL_COLUMNS:
        return " ".join(str(label) for label in column.dropna().drop_duplicates().head(8))
    return "present"  # A column of sentences may be reworded.


def flat(results, prefix=""):
    """One entry for each number, and for each column of a table."""
    entries = {}
    for name, value in results.items():
        if isinstance(value, pd.DataFrame):
            value = {"rows": len(value)} | {key: column_summary(key, column) for key, column in value.items()}
        entries |= flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {f"{prefix}{name}": plain(value)}
    return entries


def members(result, names):
    return {name: getattr(result, name) for name in names.split()}


def is_text(value):
    return isinstance(value, str) and bool(value.strip())


def are_sentences(notes):
    return isinstance(notes, tuple) and all(is_text(note) for note in notes)


def headline(fit):
    return members(fit, "att se df")


def f_test(test):
    return members(test, "statistic df1 df2 pvalue leads") | {"text": is_text(test.hypothesis) and is_text(str(test))}


def draws(plot):
    """Whether `plot` draws, on axes of its own, and would take the caller's."""
    inspect.signature(plot).bind(ax=None)
    ax = plot()
    return isinstance(ax, Axes) and ax.has_data()


# The data


@functools.cache
def make_panel(firsts, size, periods):
    """`size` units for each first treated period (0 for never), in clusters of three that share a cohort."""
    rng = np.random.default_rng(2025)
    cohort = np.repeat(firsts, size)
    n = len(cohort)
    units = pd.DataFrame({"unit": np.arange(1, n + 1), "g": cohort, "d": (cohort > 0).astype(int)})
    units["x"], units["z"] = rng.normal(size=n) + 0.3 * units["d"], rng.uniform(1, 3, n)
    units["w"], units["lat"], units["lon"] = rng.uniform(1, 4, n), rng.uniform(35, 45, n), rng.uniform(-100, -85, n)
    units["county"], units["region"] = np.arange(n) // 3, np.resize(["east", "west"], n)
    data = units.merge(pd.DataFrame({"time": np.arange(1, periods + 1)}), how="cross")
    data["treat"] = (data["d"] * (data["time"] >= data["g"])).astype(int)
    data["after"], data["quarter"] = (data["time"] >= max(firsts)).astype(int), data["time"] % 4
    data["v"] = rng.uniform(1, 2, len(data))
    trend = data["time"] * (0.2 + 0.1 * data["x"])
    data["y"] = 10 + data["z"] + trend + data["treat"] * (1 + 0.3 * data["x"]) + rng.normal(size=len(data))
    return data


def staggered():
    return make_panel((6, 8, 0, 0), 12, 10).copy()


def common():
    return make_panel((6, 0, 0), 12, 8).copy()


def seasonal():
    return make_panel((28, 0), 6, 32).copy()


def all_treated():
    return make_panel((5, 7, 9), 6, 10).copy()


def unbalanced():
    return staggered().query("(7 * unit + 3 * time) % 13 != 0")


def switching():
    data = staggered()
    return data.assign(treat=data["treat"].mask((data["g"] == 6) & data["time"].isin([8, 9]) & (data["unit"] > 6), 0))


def microdata():
    data = staggered()
    return pd.concat([data, data.assign(y=data["y"] + data["v"], w=data["v"])], ignore_index=True)


def dated(freq):
    data = common()
    dates = pd.period_range("2010-01-04", periods=8, freq=freq).to_timestamp()
    return data.assign(time=dates[data["time"] - 1])


def model(options="", terms="treat"):
    return f"y ~ {terms} | unit + time" + (f", {options}" if options else "")


@functools.cache
def fit_once(formula, data):
    return lw.fit(formula, data())


def fitted(options="", terms="treat", data=staggered):
    return fit_once(model(options, terms), data)


begin_release("69ffb08", "released.json")

# Formulas and options


def estimate(options="", terms="treat", data=staggered):
    fit = fitted(options, terms, data)
    events = fit.effects("event")
    return headline(fit) | {"event estimates": events["estimate"], "event errors": events["std_error"]}


def programs_for(options, terms="treat", data=staggered):
    for each in options.split("; "):
        program(f"fit {terms}, {each} ({data.__name__})", estimate, each, terms, data)


programs_for("rolling=demean; rolling=detrend; rolling=longdiff; rolling=seconddiff; rolling=detrend, degree=2")
programs_for("pre=3; exclude_pre=1; rolling=detrend, pre=3, exclude_pre=1; control=never; control=notyet")
programs_for("overall=collapse; overall=joint; gvar=g; gvar=g, never=0; rolling(detrend) vce(cluster county)")
programs_for("vce=ols; vce=hc0; vce=hc1; vce=hc2; vce=hc3; vce=hc4; vce=cluster; vce=cr2; cluster=county")
programs_for("vce=cr2, cluster=county; vce=conley, coords=lat + lon, cutoff=300; overall=joint, vce=hc3")
programs_for("weights=w, vce=ols; weights=w, vce=hc1; weights=w, cluster=county")
programs_for("rolling=demeanq; rolling=detrendq; rolling=demeanm; rolling=detrendm", data=seasonal)
programs_for("rolling=demeanq, season=quarter; rolling=demeanq, Q=3; rolling=detrendq, degree=2", data=seasonal)
programs_for("unbalanced=observed; rolling=detrend; control=notyet", data=unbalanced)
programs_for("repeated=mean; repeated=mean, weights=w, vce=ols", data=microdata)
programs_for("paths=true", data=switching)
programs_for("control=notyet", data=all_treated)
programs_for("repeated=error, paths=false; rolling=detrend, vce=hc3", data=common)
programs_for("gvar=g", "1")
programs_for("gvar=g", "d")
programs_for("post=after", "d", common)
programs_for(
    "estimator=ra; estimator=ipw; estimator=ipwra; estimator=aipw; estimator=psm; estimator=match; "
    "estimator=ipwra, ps=x; estimator=ipw, ps=1; estimator=ipw, pscore=logit, trim=0.2; "
    "estimator=ipwra, pscore=multinomial; estimator=aipw, control=notyet, cluster=county; "
    "estimator=ipwra, weights=w, vce=hc1; estimator=psm, neighbors=2, caliper=0.2; estimator=match, replace=false",
    "treat + x + z",
)
for terms in ("d:after", "d*after", "I(treat > 0)"):
    program(f"treatment {terms}", estimate, "", terms, common)
for terms in (
    *("log(z)", "ln(z)", "sqrt(z)", "exp(x)", "asinh(x)", "np.log1p(z)", "I(x**2)", "I(x / z)", "I(x > 0)", "region"),
    *("C(region)", "factor(region)", "i.region", 'C(region, contr.treatment("west"))', "x:z", "x*z", "(x + w):z"),
    *("bs(x, df=3)", "cr(x, df=3)", "poly(x, 2)", "center(x)", "scale(x)", "first(v)", "log(premean(v))"),
):
    program(f"covariate {terms}", lambda terms: headline(fitted("", f"treat + {terms}", common)), terms)
for freq in "YQMWD":
    program(f"freq={freq}", lambda freq: headline(lw.fit(model(f"freq={freq}"), dated(freq))), freq)


@released
def outcomes_names_and_context():
    data = common().rename(columns={"y": "GDP (2010 $)", "g": "first.treat"})
    context = {"cap": lambda x, most: x.clip(upper=most), "limit": 14}
    return {
        "quoted": headline(lw.fit("log(`GDP (2010 $)`) ~ 1 | unit + time, gvar=first.treat", data)),
        "ratio": headline(lw.fit(formula="I(y / z) ~ treat | unit + time", data=common())),
        "context": headline(lw.fit("cap(y, limit) ~ treat | unit + time", common(), context=context)),
    }


@released
def keywords_and_update():
    fit = lw.fit(lw.parse(model("rolling=detrend, vce=hc3")), staggered(), vce=None, control_group="not_yet_treated")
    return {
        "keywords": headline(fit),
        "updated": headline(lw.update(fit, rolling=None, cluster="county")),
        "dropped option": headline(lw.update(fitted("rolling=detrend, degree=2"), rolling="demean")),
        "level": lw.update(fit=fit, level=90).conf_int(),
    }


@released
def scikit_learn():
    from sklearn.linear_model import LinearRegression, LogisticRegression

    fit = fitted("estimator=dml, folds=2, seed=3", "treat + x", common)
    learners = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression()}
    return {
        "default": headline(fit),
        "given": headline(lw.fit(model("estimator=dml", "treat + x"), common(), **learners)),
        "updated": headline(lw.update(fit, trim=0.1, ps="z", **learners)),
    }


def parsed(text="", **keywords):
    """The fields that differ from their defaults, and the canonical text."""
    spec, default = lw.parse(model(text), **keywords), lw.parse(model())
    assert lw.parse(str(spec)) == spec == lw.parse(spec)
    changed = {name: value for name, value in members(spec, SPEC_FIELDS).items() if value != getattr(default, name)}
    return changed | {"text": str(spec)}


SPEC_FIELDS = (
    "outcome treatment covariates unit time rolling degree season Q gvar post never freq pre exclude_pre control "
    "estimator ps pscore trim neighbors caliper replace folds seed vce cluster coords cutoff weights overall "
    "unbalanced paths repeated level"
)
SPELLINGS = (
    "rolling=demeanq, season_var=s, q=6; exclude_pre_periods=2; anticipation=1; control_group=never_treated; "
    "control=nevertreated; control=not_yet_treated; control=notyettreated; method=ipw; vce=iid; vce=robust; "
    "vce=hetero; cluster_var=c; ROLLING=Detrend, VCE=HC3; rolling='detrend'; rolling(detrend) degree(5) pre(9); "
    "vce(cluster c); vce(cr2 c); vce(robust) level(90); level=0.9; method(ipwra) ps(a b) trim(0.01); "
    "estimator=ipw, ps=a*b, trim=none; vce(conley) coords(lat lon) cutoff(50); paths; paths=yes; paths=1; "
    "estimator=psm, replace=no; estimator=match, replace=0; estimator=match, replace=true; gvar=g, never=-1; "
    "gvar=`first year`, never='not yet'; gvar=g, never=missing; freq=q; unbalanced=adjust; pre=3.0"
)
for text in SPELLINGS.split("; "):
    program(f"parse {text}", parsed, text)
for keywords in (
    {"rolling": "detrendm", "degree": 2, "season": "s", "Q": 6, "pre": 20, "exclude_pre": 1, "freq": "M"},
    {"rolling": "demeanq", "season_var": "s", "exclude_pre_periods": 1, "cluster_var": "c", "method": "aipw"},
    {"gvar": "g", "never": -1, "control": "notyet", "weights": "w", "overall": "joint", "anticipation": 2},
    {"estimator": "psm", "ps": ["a", "b"], "pscore": "logit", "neighbors": 2, "caliper": 0.1, "replace": False},
    {"estimator": "dml", "ps": "a + b", "trim": 0.05, "folds": 3, "seed": 7, "cluster": ["c"]},
    {"vce": "conley", "coords": ("lat", "lon"), "cutoff": 80, "level": 99},
    {"post": "p", "unbalanced": "adjust", "paths": True, "repeated": "mean"},
):
    program(f"parse keywords {' '.join(keywords)}", parsed, **keywords)


@released
def names_of_covariate_terms():
    terms = ("a*b", "b*a", "a*b*c", "(a + b):c", "c:(a + b)", "(a + b)*c", "(a + b)*(c + e)", "a:b + c", "a + a")
    terms += ("a:b + b:a", "i.r*a", "factor(r):ln(a)", "I(a**2) + I( a/b )", "`a b`*c", "poly(a,2)", "first(a)")
    return {each: lw.parse(model(terms=f"treat + {each}")).covariates for each in terms}


@released
def spec_built_directly():
    by_position = lw.Spec("y", "treat", ("x",), "unit", "time", "detrend", 2)
    by_keyword = lw.Spec(outcome="y", treatment="treat", covariates=(), unit="unit", time="time", vce="hc3", pre=4)
    assert lw.parse(str(by_position)) == by_position
    assert lw.Spec(*members(by_keyword, SPEC_FIELDS).values()) == by_keyword
    assert len({by_keyword, dataclasses.replace(by_keyword)}) == 1
    with pytest.raises(AttributeError):
        by_keyword.pre = 3
    fits = {"by position": lw.fit(by_position, staggered()).att, "by keyword": lw.fit(by_keyword, staggered()).se}
    return members(by_position, SPEC_FIELDS) | fits | {"text": str(by_keyword)}


# A fit


@released
def members_of_a_fit():
    fit = fitted()
    summary = fit.summary()
    assert isinstance(fit, lw.Fit) and isinstance(fit.spec, lw.Spec) and are_sentences(fit.notes)
    assert all(map(is_text, (repr(fit), str(summary), summary.text(), summary.text(notes=False), lw.__version__)))
    assert "<table" in summary._repr_html_()
    return members(fit, "att se tstat pvalue df n_treated n_control nobs") | {
        "intervals": [fit.conf_int(), fit.conf_int(level=90), fit.conf_int(level=0.99)],
        "spec": members(fit.spec, "rolling estimator control vce overall level"),
        "unpickled": headline(pickle.loads(pickle.dumps(fit))),
        "glance": fit.glance(),
    }


def tables_by(by, options="", data=staggered):
    fit = fitted(options, "treat", data)
    return {"effects": fit.effects(by), "cov": fit.cov(by).to_numpy().ravel(), "terms": fit.tidy(by)[["term"]]}


for by in ("overall", "simple", "cohort", "period", "event", "cell"):
    program(f"effects by {by}", tables_by, by)
program("effects by path", tables_by, "path", "paths=true", switching)
program("effects by cell of a path", tables_by, "cell", "paths=true", switching)
program("effects by contrast", tables_by, "contrast", "control=notyet", all_treated)
program("effects by default", lambda: {"tidy": fitted().tidy(), "cov": fitted().cov().iloc[0, 0]})
program("effects in a window", lambda: {"effects": fitted().effects("event", window=(-3, 2))})
program("cov in a window", lambda: {"cov": fitted().cov("event", window=(-3, 2)).to_numpy().ravel()})
program("effects with a uniform band", lambda: {"effects": fitted().effects(by="event", uniform=True)})
program("test", lambda: f_test(fitted().test("cohort", [[1, -1]])))
program("test against q", lambda: f_test(fitted().test("cohort", np.eye(2), [1, 0.5])))
program("test in a window", lambda: f_test(fitted().test(by="event", R=[[0, 0, 0, 1, -1]], q=0.1, window=(-3, 1))))
program("pretrends", lambda: f_test(fitted().pretrends()))
program("pretrends of a number of leads", lambda: f_test(fitted().pretrends(2)))
program("pretrends of given leads", lambda: f_test(fitted().pretrends(leads=[-4, -3])))
program("pretrends of slopes", lambda: f_test(fitted().pretrends(slopes=True)))
program("moderation", lambda: {"table": fitted("", "treat + x*z").moderation()})
program("moderation by period", lambda: {"table": fitted("estimator=ipwra", "treat + x + z").moderation("period")})


def collapsed(**cell):
    fit = fitted("", "treat + x", common)
    regression = fit.regression(**cell)
    return {"data": fit.cross_section(**cell), "b": dict(regression.params), "se": dict(regression.std_errors)}


program("cross section and regression", collapsed)
program("cross section and regression of a cell", collapsed, cohort=6, period=7)


@released
def subgroups():
    result = lw.subgroups(fitted(), "region")
    assert are_sentences(result.notes) and is_text(str(result))
    return {"table": result.table, "test": f_test(result.test)}


def resampled(call, *args, options="", **kwargs):
    result = getattr(fitted(options), call)(*args, **kwargs)
    assert are_sentences(result.notes) and is_text(str(result))
    figures = members(result, "estimate pvalue statistic draws reps failed exact seed")
    return figures | {"intervals": [result.conf_int(), result.conf_int(level=80)]}


program("ritest", resampled, "ritest", 99, 1)
program("ritest by bootstrap", resampled, "ritest", reps=99, seed=2, method="bootstrap")
program("ritest of clusters", resampled, "ritest", 99, 1, options="cluster=county")
program("wildboot", resampled, "wildboot", seed=1)
program("wildboot mammen", resampled, "wildboot", 99, "mammen", 1, options="cluster=county")
program("wildboot webb", resampled, "wildboot", reps=99, weights="webb", seed=1, impose_null=False)
program("bootstrap", resampled, "bootstrap", 49, 1)


@released
def bootstrap_tables():
    result = fitted().bootstrap(reps=49, seed=2)
    return {"se": result.se, "overall": result.effects(), "event": result.effects("event", window=(-2, 2))}


@released
def plots_of_resampling():
    fit = fitted()
    results = {"ritest": fit.ritest(49), "wildboot": fit.wildboot(49, "rademacher"), "bootstrap": fit.bootstrap(49)}
    return {name: draws(result.plot) and isinstance(result.seed, int) for name, result in results.items()}


@released
def plots_of_a_fit():
    fit, other = fitted(), fitted("rolling=detrend")
    axes = {kind: fit.plot(kind) for kind in ("trajectories", "gap", "cohort", "adoption")}
    axes["path"] = fitted("paths=true", "treat", switching).plot(kind="path")
    axes["named others"] = fit.plot("event", window=(-3, 2), others={"Detrended": other}, label="Demeaned")
    axes["listed others"] = fit.plot(others=[other])
    axes["unit"], axes["one cohort"] = fit.plot("gap", unit=1), fit.plot("trajectories", cohort=6)
    axes["given"] = Figure().subplots()
    assert fit.plot(ax=axes["given"]) is axes["given"]
    return {name: isinstance(ax, Axes) and ax.has_data() for name, ax in axes.items()}


# Diagnostics and comparisons


def report(result, names="", rows=None):
    """Only the first `rows` rows are promised, where that is given."""
    assert are_sentences(result.notes) and is_text(str(result))
    return members(result, names) | {"table": result.table.iloc[:rows]}


@functools.cache
def comparison(data, *args):
    return lw.compare(fitted("", "treat", data), *args)


def diagnose(check, names, *args, terms="treat", data=staggered, plot=True, **kwargs):
    result = getattr(lw.diagnostics, check)(fitted("", terms, data), *args, **kwargs)
    if plot:
        assert draws(result.plot) and next(iter(inspect.signature(result.plot).parameters)) == "ax"
    return report(result, names)


program("trends", diagnose, "trends", "pvalue pairs")
program("trends test", lambda: f_test(lw.diagnostics.trends(fitted()).test))
program("placebo", diagnose, "placebo", "att se pvalue")
program("recommend_rolling", diagnose, "recommend_rolling", "rolling", plot=False)
program(
    "recommend_rolling reasons", lambda: {"text": are_sentences(lw.diagnostics.recommend_rolling(fitted()).reasons)}
)
program("pre_periods", diagnose, "pre_periods", "ratio grade")
program("pre_periods given", diagnose, "pre_periods", "ratio grade", [2, 4], plot=False)
program("anticipation", diagnose, "anticipation", "exclude_pre pvalue")
program("anticipation given", diagnose, "anticipation", "exclude_pre pvalue", most=1, plot=False)
program("leave_one_out", diagnose, "leave_one_out", "pvalue")
program("clustering", diagnose, "clustering", "cluster bootstrap", plot=False)
program("clustering given", diagnose, "clustering", "cluster bootstrap", ["county"], plot=False)
program("clustering by name", diagnose, "clustering", "cluster bootstrap", candidates="county", plot=False)
program("balance", diagnose, "balance", "pvalue", terms="treat + x + z")
program("attrition", diagnose, "attrition", "pvalue tests", data=unbalanced)
program("residuals", diagnose, "residuals", "pvalue")


@released
def sensitivity():
    result = lw.diagnostics.sensitivity(fitted())
    assert isinstance(result.plot(), Figure)
    parts = [result.pre_periods.ratio, result.anticipation.pvalue, result.leave_one_out.pvalue]
    return report(result, rows=3) | {"parts": parts}


def compared(*args):
    """The errors of two-way fixed effects have a program of their own."""
    result = comparison(staggered, *args)
    assert are_sentences(result.notes) and is_text(str(result)) and draws(result.plot)
    names = result.table["estimator"]
    table = result.table[names.isin(["pooled", "longdiff", "demean", "detrend"])]
    return {"order": list(names.unique()[:5]), "twfe": result.table["estimate"][names == "twfe"], "table": table}


program("compare", compared)
program("compare by event", compared, "event")
program("twfe", lambda: {"b": dict(lw.twfe(fitted()).params), "nobs": lw.twfe(fit=fitted()).nobs})


# Files, tables and the command


def exported(extension, *args, **kwargs):
    path = Path(f"effects.{extension}")
    assert fitted().export(path, *args, **kwargs) is None
    readers = {"csv": pd.read_csv, "dta": pd.read_stata, "xlsx": pd.read_excel}
    if extension in readers:
        return {"table": readers[extension](path)}
    return {"shows the estimate": f"{fitted().att:.3f}"[:-1] in path.read_text(encoding="utf-8")}


for extension in ("csv", "dta", "xlsx", "tex", "html", "htm", "md", "markdown"):
    program(f"export {extension}", exported, extension)
program("export csv by event", exported, "csv", "event")


def from_json(text):
    content = json.loads(text)
    assert are_sentences(tuple(content["notes"])) and is_text(content["pretrends"]["hypothesis"])
    assert set(SPEC_FIELDS.split()) <= set(content["spec"])
    names = "att se tstat df pvalue conf_low conf_high n_treated n_control nobs"
    return {name: content[name] for name in names.split()} | {
        "formula": members(lw.parse(content["formula"]), "outcome treatment unit time rolling"),
        "pretrends": {name: content["pretrends"][name] for name in ("statistic", "df1", "df2", "pvalue", "leads")},
        "estimates": {by: pd.DataFrame(rows)["estimate"] for by, rows in content["effects"].items()},
    }


@released
def export_json():
    fitted().export("all.json")
    fitted().export(path="cells.json", by="cell")
    cells = json.loads(Path("cells.json").read_text())["effects"]["cell"]
    return from_json(Path("all.json").read_text()) | {"cells": pd.DataFrame(cells)}


@released
def regression_tables():
    import maketables

    fit, other = fitted(), fitted("rolling=detrend")
    table = lw.table({"TWFE": lw.twfe(fit), "Demeaned": fit}, caption="Laws", digits=4, labels={"treat": "Law"})
    assert isinstance(table, maketables.ETable) and "Laws" in str(table)
    texts = {
        "printed": str(table),
        "maketables": maketables.ETable([fit, other], coef_fmt="b:.4f (se:.4f)").make("tex"),
    }
    for extension in ("tex", "html", "md"):
        table.export(f"table.{extension}")
        texts[extension] = Path(f"table.{extension}").read_text(encoding="utf-8")
    table.export(path=Path("table.docx"))
    with zipfile.ZipFile("table.docx") as document:
        texts["docx"] = document.read("word/document.xml").decode()
    shown = {name: f"{fit.att:.4f}" in text and f"{fit.se:.4f}" in text for name, text in texts.items()}
    by_cohort = str(lw.table([fit, other], by="cohort"))
    shown["by cohort"] = all(f"{value:.3f}" in by_cohort for value in other.effects("cohort")["estimate"])
    return shown | {"one fit": f"{fit.att:.3f}" in str(lw.table(fit))}


@released
def reading_files():
    import pyreadstat

    data = common()[["unit", "time", "treat", "y"]]
    writers = {
        "csv txt dat": lambda path: data.to_csv(path, index=False),
        "tsv tab": lambda path: data.to_csv(path, index=False, sep="\t"),
        "csv.gz": lambda path: Path(path).write_bytes(gzip.compress(data.to_csv(index=False).encode())),
        "dta": lambda path: data.to_stata(path, write_index=False),
        "xlsx xlsm": lambda path: data.to_excel(path, index=False, engine="openpyxl"),
        "parquet pq": data.to_parquet,
        "feather arrow": data.to_feather,
        "sav zsav": lambda path: pyreadstat.write_sav(data, path, compress=path.endswith("zsav")),
        "xpt": lambda path: pyreadstat.write_xport(data, path),
    }
    results = {}
    for extensions, write in writers.items():
        for extension in extensions.split():
            write(f"panel.{extension}")
            results[extension] = lw.fit(model(), f"panel.{extension}").att
    return results | {"frame": lw.read(Path("panel.csv"))}


def write_ambiguous_files():
    data = common()[["unit", "time", "treat", "y", "region"]].replace({"east": "восток"})
    data.to_csv("russian.csv", index=False, sep=";", decimal=",", float_format="%.3f", encoding="cp1251")
    with pd.ExcelWriter("book.xlsx") as book:
        data.head(20).to_excel(book, sheet_name="Draft", index=False)
        data.to_excel(book, sheet_name="Data", index=False)


@released
def reading_with_keywords():
    write_ambiguous_files()
    return {"text": lw.read("russian.csv", encoding="cp1251", decimal=","), "book": lw.read("book.xlsx", sheet="Data")}


@released
def other_kinds_of_frame():
    import duckdb
    import polars
    import pyarrow

    arrow = pyarrow.Table.from_pandas(common())
    frames = {"indexed": common().set_index(["unit", "time"]), "arrow": arrow, "polars": polars.from_arrow(arrow)}
    with duckdb.connect() as connection:
        frames |= {"lazy": frames["polars"].lazy(), "duckdb": connection.from_arrow(arrow)}
        return {name: lw.fit(model(), frame).att for name, frame in frames.items()}


def command(*arguments):
    """The exit status, standard output and standard error."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = main(arguments)
    return status, out.getvalue(), err.getvalue()


program("command example", lambda: from_json(command("--example", "--json")[1]))


@released
def command_flags():
    write_ambiguous_files()
    text = command(model(), "russian.csv", "--encoding", "cp1251", "--decimal", ",", "--json")
    book = command(model(), "book.xlsx", "--sheet", "Data", "--plot", "plot.svg", "--export", "effects.csv")
    calls = {flag: command(flag) for flag in ("--help", "-h", "--version")}
    calls |= {"text": text, "book": book, "no arguments": command(), "no file": command(model(), "absent.csv")}
    assert lw.__version__ in calls["--version"][1] and is_text(calls["no file"][2])
    assert "<svg" in Path("plot.svg").read_text(encoding="utf-8")
    estimates = {"json": json.loads(text[1])["att"], "export": pd.read_csv("effects.csv")["estimate"]}
    return {name: [status, is_text(out)] for name, (status, out, _) in calls.items()} | estimates


@released
def command_as_a_module():
    with mock.patch.object(sys, "argv", ["lwdid-formula", "--version"]), pytest.raises(SystemExit) as stop:
        runpy.run_module("lwdid_formula", run_name="__main__")
    return {"status": stop.value.code}


# Data sets, simulations and errors


@released
def castle():
    data = lw.datasets.castle()
    fit = lw.fit("l_homicide ~ treat | state + year, gvar=cohort", data)
    return {"data": data, "demean": headline(fit), "detrend": headline(lw.update(fit, rolling="detrend"))}


@released
def proposition_99():
    data = lw.datasets.prop99()
    fit = lw.fit("log(cigsale) ~ treat | state + year, rolling=detrend", data)
    return {"data": data, "fit": headline(fit), "exact ritest": members(fit.ritest(), "pvalue reps exact")}


def simulated(design, *args, **kwargs):
    simulation = getattr(lw.simulate, design)(*args, seed=1, **kwargs)
    assert isinstance(simulation, lw.simulate.Simulation)
    assert lw.simulate.Simulation(simulation.data, simulation.formula).att == simulation.att
    return members(simulation, "data formula att cells")


program("simulate staggered", simulated, "staggered")
program("simulate by position", simulated, "staggered", {3: 4, 5: 2}, 6, 7, effect=lambda cohort, event: cohort + event)
program("simulate ar1", simulated, "staggered", errors="ar1", effect=2.0, treated_sd=2, drift=0.1, common_trend=0.3)
program("simulate walk", simulated, "staggered", errors="walk", period_sd=0.5, confounding=0.4)
program("simulate skewed", simulated, "staggered", errors="skewed", cluster_size=2, missing=0.1)
program("simulate linear effect", simulated, "confounded", linear_effect=True)
for scenario in (1, 2, 3):
    program(f"simulate unit_trends {scenario}", simulated, "unit_trends", scenario, 15)
for scenario in (1, 2, 3, 4):
    program(f"simulate confounded {scenario}", simulated, "confounded", scenario, 50)


@released
def errors_and_warnings():
    for error in (lw.FormulaError, lw.DataError, lw.EstimationError):
        assert issubclass(error, lw.LwdidError)
    assert issubclass(lw.LwdidError, ValueError) and issubclass(lw.LwdidWarning, UserWarning)
    refusals = [
        (lw.FormulaError, lambda: lw.parse("y ~ treat")),
        (lw.FormulaError, lambda: lw.parse(model("rolling=nonsense"))),
        (lw.FormulaError, lambda: lw.parse(model("caliper=0.1"))),
        (lw.FormulaError, lambda: lw.fit(model(terms="absent"), common())),
        (lw.FormulaError, lambda: fitted().effects("nonsense")),
        (lw.FormulaError, lambda: fitted().export("effects.nonsense")),
        (lw.DataError, lambda: lw.fit(model(), microdata())),
        (lw.DataError, lambda: lw.fit(model(), switching())),
        (lw.EstimationError, lambda: fitted().moderation()),
    ]
    for error, call in refusals:
        with pytest.raises(error):
            call()
    with pytest.warns(lw.LwdidWarning):
        fit = lw.fit(model(), common().assign(treat=lambda data: data["treat"].mask(data["unit"] == 1, 1)))
    assert fit.notes and are_sentences(fit.notes)
    return headline(fit)


# Results that are in doubt stand alone, so that correcting one touches no other program.


def doubtful(options, terms="treat", data=staggered, names="att se df"):
    return members(fitted(options, terms, data), names)


def single_unit_cohort():
    return staggered().query("g != 6 or unit == 1")


def single_cluster_cohort():
    return staggered().query("g != 6 or county == 0")


program("default vce with weights", doubtful, "weights=w")
for vce in ("hc0", "hc1", "hc2", "hc3", "hc4", "cluster", "cr2"):
    program(f"single-unit cohort, vce={vce}", doubtful, f"vce={vce}", data=single_unit_cohort)
for vce in ("cluster", "cr2"):
    program(f"single-cluster cohort, vce={vce}", doubtful, f"vce={vce}, cluster=county", data=single_cluster_cohort)
program("unbalanced=adjust estimate", doubtful, "unbalanced=adjust", data=unbalanced, names="att")
program("unbalanced=adjust standard error", doubtful, "unbalanced=adjust", data=unbalanced, names="se df")
program("unbalanced=adjust with covariates", doubtful, "unbalanced=adjust", "treat + x", unbalanced)
program("multinomial score, unbalanced", doubtful, "estimator=ipw, pscore=multinomial", "treat + x", unbalanced)
program("twfe standard error", lambda: {"se": lw.twfe(fitted()).std_errors["treat"]})
program("twfe standard error in compare", lambda: {"se": comparison(staggered).table["std_error"].iloc[0]})


@released
def compare_in_an_unbalanced_panel():
    table = comparison(unbalanced).table.head(5)
    return {row.estimator: [row.estimate, row.std_error] for row in table.itertuples()}


# Release 03ece69. Where it added to an earlier result, a program here freezes only the addition.

begin_release("03ece69", "released_03ece69.json")

ADDED_SPEC_FIELDS = "baseline lead_base estimand bias_adjust subset region unit_columns"


def few_treated():
    """So many periods for the donors that one set of synthetic weights fits best."""
    return make_panel((13, 0, 0, 0, 0), 3, 15).copy()


def few_in_two_cohorts():
    return make_panel((12, 14, 0, 0, 0, 0), 3, 15).copy()


def one_treated():
    return few_treated().query("d == 0 or unit == 1")


def two_treated():
    return few_treated().query("unit != 3")


def drifting_covariate():
    return staggered().assign(v=lambda data: data["v"] + data["time"] + 0.3 * data["d"])


def uneven_microdata():
    return microdata().query("index < 480 or unit % 3 == 0")


def from_formula(formula, data=staggered, names="att se df nobs"):
    return members(fit_once(formula, data), names)


# Formulas and options of 03ece69

programs_for("baseline=learned; baseline=learned, rolling=detrend; lead_base=window; estimand=population")
programs_for("baseline=learned; baseline=equal, lead_base=later, estimand=sample", data=common)
programs_for("weights=first(v), vce=hc1; weights=premean(v), vce=hc1; weights=at(v, 3), vce=hc1; cluster=region^county")
programs_for("repeated=pool, vce=hc1; repeated=pool, weights=w, vce=hc1", data=uneven_microdata)
programs_for(
    "estimator=match, bias_adjust=true; estimator=psm, bias_adjust=true; estimator=ipwra, baseline=learned; "
    "estimator=ipw, ps=last(v); estimand=population, vce=hc1",
    "treat + x + z",
)
for options in (
    *("vce=adaptive", "vce=adaptive, weights=w", "vce=adaptive, cluster=county"),
    "vce=adaptive, weights=w, cluster=county",
):
    for data in (staggered, unbalanced):
        program(f"{options} ({data.__name__})", doubtful, options, data=data)
program("vce=adaptive with one treated unit", doubtful, "vce=adaptive", data=one_treated)
program("vce=adaptive with one treated cluster", doubtful, "vce=adaptive, cluster=county", data=few_treated)
program("vce=adaptive with covariates", doubtful, "vce=adaptive", "treat + x")
program("vce=adaptive by event", lambda: {"effects": fitted("vce=adaptive").effects("event")})
program("default vce with repeated=pool", doubtful, "repeated=pool", data=uneven_microdata)
for terms in ("d + after + d:after", "I(time >= g)", "I(time >= 6 & d == 1)"):
    program(f"treatment {terms}", doubtful, "", terms, common)
for terms in (
    *("last(v)", "at(v, 3)", "log(last(v)):x", "C(last(region))", "last(C(region))", "(x + z + w)**2", "(x + z)^2"),
    *("x*z - x", "I((x > 0) + (z > 2))", "np.where(x > 0, z, w)"),
):
    program(f"covariate {terms}", doubtful, "", f"treat + {terms}")
program("covariate at a date", lambda: headline(lw.fit(model(terms='treat + at(v, "2010-03")'), dated("M"))))
program("unit of two columns", from_formula, "y ~ treat | region^county + time, repeated=mean")
program("weights in brackets", from_formula, "y ~ treat | unit + time [aw=w], vce=hc1")
program("regions with common timing", from_formula, "y ~ treat | unit + time + region^time", common)
for formula in ("y ~ treat | unit + region^time", "y ~ treat + x | unit + region^time, estimator=ipwra"):
    program(f"estimate of {formula}", from_formula, formula, names="att nobs")


def rows_kept(conditions):
    data = common().assign(v=lambda data: data["v"].mask(data["unit"] % 5 == 0))
    data["date"] = pd.to_datetime(data["time"], unit="D")
    return {each: members(lw.fit(f"{model()} if {each}", data), "att nobs") for each in conditions.split("; ")}


program("if with comparisons", rows_kept, "time != 2; time ~= 3; x < 1; time <= 7; v > 1.1; time >= 3")
program("if with text and dates", rows_kept, 'region == "west"; date >= "1970-01-04"')
program("if with logic", rows_kept, "x > 0 | z > 2 & time > 1; !(time == 2); not time == 2 and x > 0 or z > 2")
program("if with sets", rows_kept, "inlist(time, 1, 7); time %in% c(2, 7); time %in% 3:7; time in [4, 8]")
program("if with ranges", rows_kept, "inrange(time, 2, 7); 3 <= time <= 6; time.between(4, 7); time.isin([5, 6])")
program("if with missing values", rows_kept, "missing(v); !mi(v); is.na(v); v == .; v.isna()")


@released
def subset_as_a_keyword():
    fit = lw.fit(f"{model()} if time > 3", common(), subset="x > 0")
    return {"replaced": headline(fit), "restored": headline(lw.update(fit, subset=None))}


def parsed_with_added_fields(formula, **keywords):
    spec, default = lw.parse(formula, **keywords), lw.parse(model())
    assert lw.parse(str(spec)) == spec
    fields = members(spec, f"{SPEC_FIELDS} {ADDED_SPEC_FIELDS}")
    return {name: value for name, value in fields.items() if value != getattr(default, name)} | {"text": str(spec)}


ADDED_SPELLINGS = (
    "notyet; method=reg; method=dr; method(dripw) notyet; vcov=hetero; vcov=adaptive; vcov=~c; vcov={'CRV1': 'c'}; "
    "cluster=~c; cluster=a^b; weights=~w; weights(at(w, 3)); vce(adaptive) cluster(c); repeated=pool; "
    "baseline(learned) lead_base(window) estimand(population); estimator=match, bias_adjust; "
    "estimator=psm, bias_adjust=false; subset=s == 2 | s == 3; subset='s > 1'; subset(s ~= 2) pre(2)"
)
for text in ADDED_SPELLINGS.split("; "):
    program(f"parse {text}", parsed_with_added_fields, model(text))
for formula in (
    *("y ~ d | i + t [aw=w]", "y ~ d | i + t [pw=w] if s > 1", "y ~ d | i + t if s > 1 [iw=first(w)], pre=2"),
    *("y ~ d if s > 1 | i + t", "y ~ d | a^b + t", "y ~ d | i + r^t", "y ~ d | i + t + r^s^t"),
):
    program(f"parse {formula}", parsed_with_added_fields, formula)
for keywords in (
    {"baseline": "learned", "lead_base": "window", "estimand": "population", "subset": "r == 'a, b'"},
    {"notyet": True, "vcov": {"CRV1": "c"}, "weights": "premean(w)"},
    {"estimator": "match", "bias_adjust": True},
):
    program(f"parse keywords {' '.join(keywords)}", parsed_with_added_fields, model(), **keywords)
program("defaults of the added fields", lambda: members(lw.parse(model()), ADDED_SPEC_FIELDS))


@released
def more_ways_to_write_time():
    spellings = {
        "half-years": (lambda t: f"{2010 + t // 2}h{t % 2 + 1}", None),
        "quarter first": (lambda t: f"Q{t % 4 + 1}{2010 + t // 4}", None),
        "weeks": (lambda t: f"2010-W{t:02}", None),
        "Stata's weeks": (lambda t: f"2010w{t}", None),
        "school years": (lambda t: f"{2005 + t}-{6 + t:02}", None),
        "packed school years": (lambda t: (1995 + t) * 100 + (96 + t) % 100, None),
        "packed quarters": (lambda t: (2010 + t // 4) * 10 + t % 4 + 1, None),
        "fractions": (lambda t: 2010 + t / 4, None),
        "two-digit years": (lambda t: (95 + t) % 100, "Y"),
    }
    data = common()
    return {
        name: lw.fit(model("rolling=detrend"), data.assign(time=data["time"].map(spell)), freq=freq).att
        for name, (spell, freq) in spellings.items()
    }


# A fit of 03ece69


def shaped(**shape):
    fit = fitted()
    effects = fit.effects("event", **shape)
    last_two = np.r_[np.zeros(len(effects) - 2), -1, 1]
    assert fit.plot(**shape).has_data()
    return {
        "effects": effects,
        "cov": fit.cov("event", **shape).to_numpy().ravel(),
        "test": f_test(fit.test("event", [last_two], **shape)),
        "lincom": fit.lincom("event", last_two, **shape),
    }


program("event study with binned ends", shaped, window=(-3, 1), ends="bin")
program("event study with dropped ends", shaped, window=(-3, 1), ends="drop")
program("balanced event study", shaped, balanced=3)
for by in ("group", "calendar", "dynamic"):
    program(f"effects by {by}", lambda by: {"effects": fitted().effects(by)}, by)
for choice in (
    *({}, {"events": 1}, {"events": (0, 3)}, {"events": [0, 3]}, {"events": (2, None)}, {"events": (None, -1)}),
    *({"periods": (7, 9), "cohorts": 6}, {"events": (0, 4), "equal": True}, {"periods": [7, 9], "equal": True}),
    {"cohorts": [6, 8], "equal": True},
):
    program(f"average {choice}", lambda choice: {"table": fitted().average(**choice)}, choice)
program("lincom by label", lambda: {"table": fitted().lincom("event", {2: 1, 0: -1})})
program("lincom of cells", lambda: {"table": fitted().lincom(by="cell", weights={(6, 8): 1, (8, 8): -1})})
program("transformed", lambda: {"table": fitted("", "treat + x").transformed()})
for options in ("rolling=detrend", "baseline=learned"):
    program(f"baseline weights, {options}", lambda options: {"table": fitted(options).baseline_weights()}, options)
program("glance at the errors used", lambda: {"table": fitted("cluster=county").glance()[["std_errors", "cluster"]]})
program("rows behind the means", lambda: {"table": fitted("repeated=mean", "treat", uneven_microdata).cross_section()})
program(
    "ritest within regions", lambda: {"draws": fit_once("y ~ treat | unit + region^time", common).ritest(49, 1).draws}
)
program("bootstrap of a learned baseline", lambda: {"se": fitted("baseline=learned", data=common).bootstrap(19, 1).se})


@released
def bootstrap_of_a_shaped_event_study():
    result = fitted().bootstrap(19, 1)
    return {"effects": result.effects("event", window=(-2, 2), ends="drop", balanced=3)}


@released
def plots_of_cells_and_baselines():
    fit = fitted()
    assert isinstance(fit.plot("cell", window=(-2, 2)), Figure)
    axes = {"one cohort": fit.plot("cell", cohort=6), "overlaid": fit.plot("cell", ax=Figure().subplots())}
    axes["baseline"] = fitted("baseline=learned").plot("baseline")
    return {name: isinstance(ax, Axes) and ax.has_data() for name, ax in axes.items()}


def many(outcomes, *args, **kwargs):
    fits = lw.fit_many(f"{outcomes} ~ treat | unit + time", common(), *args, **kwargs)
    return {"keys": list(fits)} | {key: headline(fit) for key, fit in fits.items()}


program("fit_many of outcomes", many, "y + log(v)", rolling="detrend")
program("fit_many of a vector", many, "c(y, half(v))", context={"half": lambda x: x / 2})
program("fit_many of a split", many, "y", "region")
program("fit_many of both", many, "y + v", split="region")


@released
def fit_many_with_learners():
    from sklearn.dummy import DummyClassifier
    from sklearn.linear_model import LinearRegression

    learners = {"outcome_learner": LinearRegression(), "propensity_learner": DummyClassifier()}
    return headline(lw.fit_many(model("estimator=dml, folds=2", "treat + x"), common(), **learners)["y"])


def triple_difference(options, data=staggered):
    """Every county has units in both regions."""
    result = lw.subgroups(fitted(options, "treat", data), "region")
    return {"table": result.table, "differences": result.differences, "test": f_test(result.test)}


program("subgroups with shared clusters", triple_difference, "cluster=county")
program("subgroups with shared clusters, adaptive", triple_difference, "vce=adaptive, cluster=county")


@released
def members_of_subgroups():
    result = lw.subgroups(fitted(), "region")
    return {
        "differences": result.differences,
        "fits": {level: headline(fit) for level, fit in result.fits.items()},
        "updated": headline(lw.update(result.fits["west"], rolling="detrend")),
        "by an expression": lw.subgroups(fitted(), "first(v > 1.5)").differences["estimate"],
        "plot": draws(result.plot),
        "table": f"{result.differences['estimate'].iloc[0]:.3f}" in str(lw.table(result)),
    }


# Synthetic estimators, identities and diagnostics of 03ece69


def synthetic(*args, data=few_treated, names="att se pvalue method vce", **kwargs):
    return members(lw.synthetic(fitted("", "treat", data), *args, **kwargs), names)


def synthetic_tables(method, data):
    result = lw.synthetic(fitted("", "treat", data), method, reps=10)
    weights = {name: getattr(result, name) for name in ("unit_weights", "time_weights")}
    return {
        "effects": {by: result.effects(by) for by in ("overall", "cohort", "period", "event", "cell")},
        "weights": {name: None if each is None else each.to_numpy().ravel() for name, each in weights.items()},
        "intervals": [result.conf_int(), result.conf_int(level=80)],
    }


program("synthetic by default", synthetic, data=one_treated)
program("synthetic placebo", synthetic, "sdid", vce="placebo", reps=20, seed=3)
program("synthetic control", synthetic, method="sc", reps=20)
program("synthetic without errors", synthetic, vce="none")
program("synthetic jackknife", synthetic, vce="jackknife", names="att se vce")
program("tables of synthetic DiD", synthetic_tables, "sdid", few_in_two_cohorts)
program("tables of synthetic control", synthetic_tables, "sc", one_treated)


@released
def synthetic_plots_and_table():
    fit = fitted(data=few_in_two_cohorts)
    result = lw.synthetic(fit, reps=10)
    plots = {kind: functools.partial(result.plot, kind, cohort=12) for kind in ("trajectories", "weights")}
    plots["event"] = functools.partial(result.plot, kind="event")
    shown = f"{result.att:.3f}" in str(lw.table([fit, result]))
    return {kind: draws(plot) for kind, plot in plots.items()} | {"table": shown}


@released
def added_rows_of_compare():
    table = comparison(one_treated).table.head(8)
    return {"order": list(table["estimator"]), "table": table.tail(3)}


def verified(options, terms, data):
    return {"table": lw.verify(fitted(options, terms, data)).table.head(5).drop(columns=["difference", "at"])}


program("verify with common timing", verified, "", "treat", common)
program("verify with staggered timing", verified, "control=notyet", "treat", staggered)

HONEST = "estimate std_error breakdown"
program("honest", diagnose, "honest", HONEST, data=common)
program("honest given", diagnose, "honest", HONEST, "relative", [0.25], (0, 1), plot=False)
program("honest smooth", diagnose, "honest", HONEST, kind="smooth", bounds=[0, 0.1], events=0, data=common, plot=False)
program("power", diagnose, "power", "mde")
program("equivalence", diagnose, "equivalence", "largest mean")
program("variance_bound", diagnose, "variance_bound", "estimate breakdown", data=one_treated)
program("bacon", diagnose, "bacon", "twfe n_negative negative_sum cells", data=all_treated)
program("bacon with never-treated units", diagnose, "bacon", "twfe n_negative negative_sum cells", plot=False)


@released
def classes_and_shared_members_of_results():
    fit, checks = fitted(data=one_treated), lw.diagnostics
    sensitivity = checks.sensitivity(fit)
    results = {
        lw.Summary: fit.summary(),
        lw.WaldTest: fit.pretrends(),
        lw.Resampled: fit.ritest(),
        lw.Bootstrap: fitted().bootstrap(19, 1),
        lw.Subgroups: lw.subgroups(fitted(), "region"),
        lw.Comparison: comparison(one_treated),
        lw.Synthetic: lw.synthetic(fit),
        lw.Verification: lw.verify(fit),
        checks.Sensitivity: sensitivity,
        checks.Anticipation: sensitivity.anticipation,
        checks.Honest: sensitivity.honest,
        checks.LeaveOneOut: sensitivity.leave_one_out,
        checks.PrePeriods: sensitivity.pre_periods,
        checks.Attrition: checks.attrition(fitted(data=unbalanced)),
        checks.Balance: checks.balance(fitted("", "treat + x")),
        checks.Recommendation: checks.recommend_rolling(fit),
        checks.VarianceBound: checks.variance_bound(fit),
    }
    for name in ("Bacon", "Clustering", "Equivalence", "Placebo", "Power", "Residuals", "Trends"):
        results[getattr(checks, name)] = getattr(checks, name.lower())(fitted())
    for kind, result in results.items():
        assert isinstance(result, kind) and (isinstance(result, lw.Result) or kind in (lw.WaldTest, lw.Synthetic))
        assert is_text(result.verdict) and are_sentences(result.notes) and is_text(result._repr_html_())
        result.export(path="result.json")
        assert {"notes", "verdict"} <= set(json.loads(Path("result.json").read_text(encoding="utf-8")))
    assert is_text(fit.verdict) and lw.Simulation is lw.simulate.Simulation
    return {"summary": fit.summary().table["estimate"], "honest": sensitivity.honest.estimate}


# Files, tables, the command and strategies of 03ece69


@released
def export_a_report():
    result = lw.diagnostics.placebo(fitted())
    for extension in ("csv", "dta", "xlsx", "tex", "html", "md"):
        assert result.export(f"report.{extension}") is None
    tables = {
        "csv": pd.read_csv("report.csv"),
        "dta": pd.read_stata("report.dta"),
        "xlsx": pd.read_excel("report.xlsx"),
    }
    texts = {kind: is_text(Path(f"report.{kind}").read_text(encoding="utf-8")) for kind in ("tex", "html", "md")}
    return {kind: table["estimate"] for kind, table in tables.items()} | texts


@released
def added_parts_of_exports():
    fitted().export("fit.json")
    fitted().export("fit.csv")
    content = json.loads(Path("fit.json").read_text(encoding="utf-8"))
    assert set(ADDED_SPEC_FIELDS.split()) <= set(content["spec"]) and content["description"]
    parts = {name: content[name] for name in ("standard_errors", "adaptive", "mean_of_leads")}
    figures = {
        name: pd.json_normalize(part) if isinstance(part, dict) else is_text(part) for name, part in parts.items()
    }
    return figures | {"csv": pd.read_csv("fit.csv")[["se_type"]]}


@released
def members_of_a_table():
    fits = lw.fit_many("y + v ~ treat | unit + time", common())
    table = lw.table(fits, tab_label="main")
    assert isinstance(table, lw.Table)
    table.caption, table.notes = "Laws", "Reworded"
    table.save("tex", "./saved.tex", show=False)
    table.update_tex("./paper.tex", tab_label="main", show=False)
    table.update_typst("./paper.typ", "main", show=False)
    texts = {name: Path(name).read_text(encoding="utf-8") for name in ("saved.tex", "paper.tex", "paper.typ")}
    texts |= {kind: table.make(kind) for kind in ("tex", "typst")}
    assert all("Laws" in text and "Reworded" in text for text in texts.values())
    return {name: f"{fits['y'].att:.3f}" in text for name, text in (texts | {"df": table.df.to_string()}).items()}


@released
def reading_r_files():
    import rdata

    data = common()[["unit", "time", "treat", "y"]]
    rdata.write_rds("panel.rds", data)
    rdata.write_rda("panel.rda", {"panel": data})
    rdata.write_rda("two.RData", {"draft": data.head(3), "panel": data})
    estimates = {name: lw.fit(model(), name).att for name in ("panel.rds", "panel.rda")}
    return estimates | {"chosen": lw.read("two.RData", sheet="panel")}


@released
def markers_of_missing_values():
    data = common()[["unit", "time", "treat", "y"]].astype({"y": object})
    data.loc[[3, 20], "y"] = ["(D)", -99]
    data.to_csv("marked.csv", index=False)
    status, out, _ = command(model(), "marked.csv", "--missing=-99", "--missing", "(D)", "--json")
    figures = {name: json.loads(out)[name] for name in ("att", "nobs")}
    return {"read": lw.read("marked.csv", missing=["(D)", -99]), "status": status, "command": figures}


@released
def strategy_of_panels():
    """Only what every draw shares, since the draws change with Hypothesis."""
    from hypothesis import Phase, given, settings
    from hypothesis import strategies as st

    sizes = {"cohorts": 2, "size": (3, 3), "never": 4, "pre": 4, "post": 2}
    fixed = lw.strategies.panels(**sizes, covariates=2, weights=True, seasons=2, outcomes=st.just(7.0))
    drawn = []

    @settings(max_examples=2, derandomize=True, database=None, deadline=None, phases=[Phase.generate])
    @given(fixed, lw.strategies.panels(**sizes, missing=True, jitter=True))
    def draw(data, with_gaps):
        assert math.isfinite(lw.fit("y ~ treat | unit + period", with_gaps).att)
        drawn.append(data)

    draw()
    data = drawn[-1]
    assert {"unit", "period", "treat", "y", "x1", "x2", "w", "season"} <= set(data)
    return {name: data[name].nunique() for name in ("unit", "season")} | {"y": list(data["y"].unique())}


# Results of 03ece69 that are in doubt


def small_region():
    return staggered().query("g != 8 or unit == 13").query("region == 'west' or unit in (13, 25, 27)")


def nine_regions():
    return common().assign(region=lambda data: data["unit"] % 9)


def treated_in_one_block():
    return common().assign(lat=lambda data: data["lat"].mask(data["d"] == 1, 30 + data["lat"] / 10))


def few_spare_donors():
    return make_panel((13, 0, 0), 6, 15).query("unit <= 13")


def adopting_after_the_end():
    return make_panel((4, 6, 9, 0), 6, 8).query("unit <= 19")


for options in ("vce=ols", "vce=adaptive", "cluster=county", "vce=adaptive, cluster=county"):
    program(f"regions, {options}", from_formula, f"y ~ treat | unit + region^time, {options}", names="se df")
program(
    "regions nested in clusters", from_formula, "y ~ treat | unit + region^time, cluster=region", nine_regions, "se df"
)
program("a small region", from_formula, "y ~ treat | unit + region^time", small_region, "df")
program("unbalanced=adjust with weights", doubtful, "unbalanced=adjust, weights=w, vce=hc1", data=unbalanced)
program("unbalanced=adjust, adaptive", doubtful, "unbalanced=adjust, vce=adaptive", data=unbalanced, names="se df")
program("default controls", doubtful, "gvar=g, exclude_pre=1", "1", adopting_after_the_end, "att")
program("conley df", doubtful, "vce=conley, coords=lat + lon, cutoff=300", data=treated_in_one_block, names="df")
program("synthetic jackknife test", synthetic, vce="jackknife", names="pvalue")
program("synthetic jackknife with two treated", synthetic, vce="jackknife", data=two_treated, names="se pvalue")
program("synthetic with few spare donors", synthetic, data=few_spare_donors, reps=20, names="se vce")


@released
def synthetic_control_on_castle():
    fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    return {"att": lw.synthetic(fit, "sc", vce="none").att}


@released
def balance_under_last():
    return {"before": lw.diagnostics.balance(fitted("", "treat + last(v)", drifting_covariate)).table["before"]}


# The released parameters: those before a star go by position or by keyword, and those after it by keyword only.
SIGNATURES = {
    "fit": "formula data * context outcome_learner propensity_learner",
    "update": "fit * outcome_learner propensity_learner",
    "twfe": "fit",
    "read": "path * sheet encoding decimal missing",
    "compare": "fit by",
    "subgroups": "fit column",
    "table": "fits * by",
    "fit_many": "formula data split * context outcome_learner propensity_learner",
    "synthetic": "fit method * vce reps seed",
    "verify": "fit",
    "Spec": f"{SPEC_FIELDS} {ADDED_SPEC_FIELDS}",
    "Fit.conf_int": "self * level",
    "Fit.effects": "self by * window ends balanced uniform",
    "Fit.cov": "self by * window ends balanced",
    "Fit.test": "self by R q * window ends balanced",
    "Fit.pretrends": "self leads * slopes",
    "Fit.moderation": "self by",
    "Fit.ritest": "self reps seed * method",
    "Fit.wildboot": "self reps weights seed * impose_null",
    "Fit.bootstrap": "self reps seed",
    "Fit.cross_section": "self * cohort period",
    "Fit.regression": "self * cohort period",
    "Fit.tidy": "self by",
    "Fit.plot": "self kind * ax window ends balanced others label unit cohort",
    "Fit.export": "self path by",
    "Fit.average": "self events periods cohorts equal",
    "Fit.lincom": "self by weights * window ends balanced",
    "Fit.baseline_weights": "self",
    "Fit.transformed": "self",
    "Result.export": "self path",
    "Summary.text": "self * notes",
    "Resampled.conf_int": "self * level",
    "Resampled.plot": "self * ax",
    "Bootstrap.effects": "self by * window ends balanced",
    "Comparison.plot": "self ax",
    "Subgroups.plot": "self * ax",
    "Synthetic.conf_int": "self * level",
    "Synthetic.effects": "self by",
    "Synthetic.plot": "self kind * ax cohort",
    "Table.export": "self path",
    "Table.make": "self type",
    "Table.save": "self type file_name show replace",
    "Table.update_typst": "self file_name tab_label",
    "diagnostics.bacon": "fit",
    "diagnostics.equivalence": "fit",
    "diagnostics.honest": "fit kind bounds events",
    "diagnostics.power": "fit",
    "diagnostics.variance_bound": "fit",
    "diagnostics.anticipation": "fit most",
    "diagnostics.attrition": "fit",
    "diagnostics.balance": "fit",
    "diagnostics.clustering": "fit candidates",
    "diagnostics.leave_one_out": "fit",
    "diagnostics.placebo": "fit",
    "diagnostics.pre_periods": "fit pre",
    "diagnostics.recommend_rolling": "fit",
    "diagnostics.residuals": "fit",
    "diagnostics.sensitivity": "fit",
    "diagnostics.trends": "fit",
    "simulate.Simulation": "data formula",
    "simulate.staggered": "cohorts never periods * effect errors treated_sd drift common_trend period_sd confounding "
    "cluster_size missing seed",
    "simulate.unit_trends": "scenario units * seed",
    "simulate.confounded": "scenario units * linear_effect seed",
    "strategies.panels": "* cohorts size never pre post covariates weights missing seasons outcomes jitter",
}


def run(name):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lw.LwdidWarning)
            return flat(PROGRAMS[name]())
    finally:
        plt.close("all")


def agrees(found, expected, tolerance):
    if isinstance(expected, list):
        same_length = isinstance(found, list) and len(found) == len(expected)
        return same_length and all(agrees(*pair, tolerance) for pair in zip(found, expected, strict=True))
    if isinstance(expected, float) and isinstance(found, int | float):
        return math.isclose(found, expected, rel_tol=tolerance, abs_tol=1e-12)
    return found == expected


def frozen_in(release):
    return json.loads(release.file.read_text(encoding="utf-8"))


@functools.cache
def frozen():
    return {name: results for release in RELEASES for name, results in frozen_in(release).items()}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_released_program_gives_its_released_results(name, tmp_path, monkeypatch, reference_file):
    if name == "proposition 99":
        reference_file("smoking_data.csv")
    monkeypatch.chdir(tmp_path)
    _, corrected = CORRECTIONS.get(name, ("", {}))
    expected, found = frozen()[name] | flat(corrected), run(name)
    tolerance = TOLERANCES.get(name, 1e-8)
    assert [key for key in expected if key not in found] == []
    changed = [key for key in expected if not agrees(found[key], expected[key], tolerance)]
    assert {key: found[key] for key in changed} == {key: expected[key] for key in changed}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_signature_keeps_its_parameters_in_their_places(name):
    signature = inspect.signature(operator.attrgetter(name)(lw))
    positional, _, keyword_only = (part.split() for part in SIGNATURES[name].partition("*"))
    assert list(signature.bind(*positional).arguments) == positional
    signature.bind(**dict.fromkeys(positional + keyword_only))


def test_no_program_is_lost_and_each_correction_has_a_reason():
    for release in RELEASES:
        assert set(release.programs) == set(frozen_in(release))
    for name, (reason, corrected) in CORRECTIONS.items():
        assert is_text(reason) and corrected and set(flat(corrected)) <= set(frozen()[name])


def freeze(release):
    package = Path(lw.__file__).parent
    if subprocess.run(["git", "diff", "--quiet", release.commit, "--", "."], cwd=package).returncode:
        sys.exit(f"{package} is not release {release.commit}. Name a checkout of that commit in PYTHONPATH.")
    start, lines = Path.cwd(), []
    for name in release.programs:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            try:
                lines.append(f"{json.dumps(name)}: {json.dumps(run(name), ensure_ascii=False)}")
            finally:
                os.chdir(start)
    release.file.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    by_commit = {release.commit: release for release in RELEASES}
    if len(sys.argv) != 2 or sys.argv[1] not in by_commit:
        sys.exit(f"Name the release to freeze: {' or '.join(by_commit)}.")
    freeze(by_commit[sys.argv[1]])
