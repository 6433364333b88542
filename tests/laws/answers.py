"""All that the package says about a model, as one flat dictionary that a law can compare with another."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

import lwdid_formula as lw
from tests.notes import codes

REFUSED = "refused"
ALIAS = re.compile(r"zz\d+zz")  # what renaming puts before a label, to change its place in the alphabet
NUMBER = re.compile(r"([=<>] )?[-+]?(\d+(,\d{3})*(\.\d+)?|\.\d+)(e[-+]?\d+)?")


@dataclasses.dataclass(frozen=True)
class Call:
    share: int  # of the models; costly calls have a small one
    run: Callable
    needs: dict = dataclasses.field(default_factory=dict)  # choices without which it would refuse; None rules one out


def _diagnostic(name, share, needs=(), **arguments):
    return Call(share, lambda fit: getattr(lw.diagnostics, name)(fit, **arguments), dict(needs))


def _synthetic(method):
    def run(fit):
        result = lw.synthetic(fit, method, reps=10)
        return {"effects": result.effects(), "verdict": result.verdict, "notes": result.notes}

    return Call(
        9,
        run,
        dict.fromkeys(
            [
                "gaps",
                "weights",
                "regions",
                "paths",
                "untreated",
                "subset",
                "repeated",
                "covariates",
                "varying",
                "cluster",
            ]
        ),
    )


def _compared(fit):
    result = lw.compare(fit)
    return dict(list(result.table.groupby("estimator"))) | {"verdict": result.verdict, "notes": result.notes}


def _doses(fit):
    """The rows that are slopes, apart from those that are effects."""
    report = fit.doses()
    table = report.table.drop(columns=["label", "mean_dose"])
    is_slope = table["quantity"].str.contains("slope|per unit")
    thin = any("no estimate" in note for note in report.notes)
    rows = {"slopes": table[is_slope], "groups": table[~is_slope]}
    return rows | {"linearity": report.linearity, "verdict": report.verdict, "thin": thin}


def _resampled(result):
    return {"result": result, "interval": dict(zip(("conf_low", "conf_high"), result.conf_int(), strict=True))}


POISSON = {"family": "poisson", "outcome": None, "varying": None}
# Every model answers these, and most answer one of CALLS.
ALWAYS = {
    "overall": lambda fit: fit.effects(),
    "cell": lambda fit: fit.effects("cell"),
    "pretrends": lambda fit: fit.pretrends(),
}
NO_CALL = 100  # the share of the models that answer no further call
CALLS = {
    "doses": Call(8, _doses, {"treatment": "dose(dose)"}),
    "scales": Call(6, lambda fit: {s: fit.effects("event", scale=s) for s in ("percent", "level")}, POISSON),
    "effects": Call(24, lambda fit: {by: fit.effects(by) for by in ("simple", "cohort", "period", "event")}),
    "band": Call(6, lambda fit: fit.effects("event", window=(-3, 1), uniform=True)),
    "average": Call(
        15, lambda fit: {"early": fit.average(events=(0, 1)), "equal": fit.average(events=(0, 2), equal=True)}
    ),
    "slopes": Call(12, lambda fit: fit.pretrends(slopes=True)),
    "moderation": Call(9, lambda fit: fit.moderation(), {"covariates": "x1+last(xt)"}),
    "baseline_weights": Call(6, lambda fit: fit.baseline_weights()),
    "summary": Call(12, lambda fit: {"glance": fit.glance(), "verdict": fit.verdict, "text": str(fit.summary())}),
    "ritest": Call(12, lambda fit: _resampled(fit.ritest(23, seed=1))),
    "wildboot": Call(12, lambda fit: _resampled(fit.wildboot(23, seed=1))),
    "bootstrap": Call(12, lambda fit: fit.bootstrap(7, seed=1)),
    "subgroups": Call(12, lambda fit: lw.subgroups(fit, "sex")),
    "compare": Call(1, _compared, {"size": "small"}),
    "twfe": Call(2, lambda fit: {"estimate": (r := lw.twfe(fit)).params.iloc[0], "se": r.std_errors.iloc[0]}),
    "verify": Call(2, lambda fit: lw.verify(fit).table[["identity", "applies"]]),
    "sdid": _synthetic("sdid"),
    "sc": _synthetic("sc"),
    "anticipation": _diagnostic("anticipation", 6, most=1),
    "attrition": _diagnostic("attrition", 9),
    "bacon": _diagnostic("bacon", 9),
    "balance": _diagnostic("balance", 12),
    "clustering": _diagnostic("clustering", 6, candidates=["state", "market"]),
    "equivalence": _diagnostic("equivalence", 6),
    "honest": _diagnostic("honest", 2, bounds=[0.5]),
    "leave_one_out": _diagnostic("leave_one_out", 1, {"size": "small"}),
    "placebo": _diagnostic("placebo", 12),
    "power": _diagnostic("power", 6),
    "pre_periods": _diagnostic("pre_periods", 2),
    "recommend_rolling": _diagnostic("recommend_rolling", 6),
    "residuals": _diagnostic("residuals", 9),
    "trends": _diagnostic("trends", 12),
    "variance_bound": _diagnostic(
        "variance_bound",
        2,
        dict.fromkeys(["cohorts", "covariates", "varying", "regions", "baseline"]) | {"single": "cohort"},
    ),
}


@contextmanager
def only_our_warnings():
    """A set that holds, after the block, the codes of our warnings. Any other library's is a failure."""
    found = set()
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        yield found
    foreign = [f"{w.filename}:{w.lineno}: {w.message!r}" for w in raised if w.category is not lw.LwdidWarning]
    assert not foreign, f"warning: {foreign[0]}"
    found.update(warning.message._code for warning in raised)


def attempt(function, *arguments, **options):
    """The result, or the LwdidError that stands in its place."""
    try:
        return function(*arguments, **options)
    except lw.LwdidError as refusal:
        return refusal


def fitted(model, data=None, **options):
    with only_our_warnings():
        return attempt(lw.fit, model.formula, model.data if data is None else data, **options)


def answers(model, fit, through=lambda result: result):
    """{"cell.estimate": array, "placebo.verdict": text, ...}, in which a refusal is an answer too."""
    if isinstance(fit, lw.LwdidError):
        return {"fit": REFUSED, "fit.why": str(fit)}
    found = {f"note.{code}": True for code in codes(fit)} | {"fit": "answered"}
    calls = ALWAYS | {name: call.run for name, call in CALLS.items() if model.has("call", name)}
    for name, call in calls.items():
        with only_our_warnings() as warned:
            result = attempt(call, fit)
        if isinstance(result, lw.LwdidError):
            found |= {name: REFUSED, f"{name}.why": str(result)}
        else:
            found |= {name: "answered"} | dict(_flat(f"{name}.", through(result)))
            found |= {f"{name}.warning.{code}": True for code in warned}
    return found


def _flat(prefix, value):
    if isinstance(value, lw.Fit):
        return
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        value = {name: getattr(value, name) for name in (*names, "verdict") if hasattr(value, name)}
    if isinstance(value, pd.DataFrame):
        value = _columns(value)
    if isinstance(value, Mapping):
        for name, part in value.items():
            yield from _flat(f"{prefix}{name}.", part)
    elif isinstance(value, str):
        yield prefix[:-1], _wording(value)
    elif isinstance(value, tuple) and all(isinstance(part, str) for part in value):
        yield prefix[:-1], " ".join(sorted(map(_wording, value)))
    else:
        yield prefix[:-1], np.atleast_1d(value)


def _wording(text):
    """The words alone. Numbers are compared where they are not rounded."""
    text = re.sub(r"\[T\..*?\]", "", text)  # which level has a column depends on which is first
    text = re.sub(r"\b[fm]_(?=\d)", "", ALIAS.sub("", text))  # units are listed in the order of their names
    return " ".join(re.sub("-{3,}", "", NUMBER.sub("#", text)).split())


def _columns(frame):
    """Arrays, with the rows of a table of units, levels or terms in the order of their first names."""
    columns = {name: column.to_numpy() for name, column in frame.items()}
    for name, values in columns.items():
        if name in ("left_out", "level", "term"):
            columns[name] = np.array([ALIAS.sub("", str(label)) for label in values])
        elif values.dtype.kind == "O":
            columns[name] = np.array([_wording(v) if name == "reason" else str(v) for v in values])
    keys = [columns[name] for name in ("left_out", "level", "term", "kind") if name in columns]
    order = np.lexsort(keys) if keys else slice(None)
    return {name: values[order] for name, values in columns.items()}


def agree(one, other):
    if not isinstance(one, np.ndarray) or not isinstance(other, np.ndarray):
        return type(one) is type(other) and one == other
    if one.shape != other.shape:
        return False
    if one.dtype.kind in "fiu" and other.dtype.kind in "fiu":
        return np.allclose(one, other, rtol=1e-6, atol=1e-8, equal_nan=True)
    return np.array_equal(one.astype(str), other.astype(str))


def assert_same(model, one, other, but=()):
    """Every answer agrees, but for those whose names match a pattern. A refusal may be worded otherwise."""
    for name in ("fit", *ALWAYS, *CALLS):
        if name in one:
            model.tally[name, one[name]] = 1
    skipped = re.compile("|".join([r".*\.why$", *but]))
    names = [name for name in one | other if not skipped.match(name)]
    differing = [name for name in names if not agree(one.get(name), other.get(name))]
    if differing:
        differing.sort(key=lambda name: "." in name)
        shown = [f"{name}: {_pair(one, other, name)}" for name in differing[:3]]
        raise AssertionError("\n".join([" ".join(differing[:8]), *shown]))


def _pair(one, other, name):
    a, b = (side.get(f"{name}.why", side.get(name)) for side in (one, other))
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.shape == b.shape:
        rows = [row for row in range(len(a)) if not agree(a[row : row + 1], b[row : row + 1])][:4]
        return f"rows {rows} of {len(a)}: {a[rows]} against {b[rows]}"
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return f"shape {np.shape(a)} against {np.shape(b)}"
    if isinstance(a, str) and isinstance(b, str):
        start = max(
            next((i for i, pair in enumerate(zip(a, b, strict=False)) if len(set(pair)) > 1), min(len(a), len(b))) - 60,
            0,
        )
        a, b = a[start : start + 300], b[start : start + 300]
    return f"{a!r} against {b!r}"
