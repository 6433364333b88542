"""Random models. A model is a few named choices, and its formula and its panel follow from them.

To bring a new option into the laws, give it a line in OPTIONS, and its column in panels.py.
"""

import shlex
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from hypothesis import strategies as st

import lwdid_formula as lw
from lwdid_formula.formula.options import BY_NAME
from lwdid_formula.formula.rules import first_conflict
from lwdid_formula.formula.text import Span
from lwdid_formula.model.support import FEATURES
from tests.laws import panels
from tests.laws.answers import CALLS, NO_CALL, fitted
from tests.notes import codes

# name: (the percentage of models that try it, its values). A value that is written twice is drawn twice as often.
# A choice that the formula's rules refuse beside the earlier ones is left out.
DESIGN = {
    "cohorts": (65, "2 2 3"),
    "size": (20, "small small small large"),
    "single": (15, "cohort"),
    "untreated": (12, "none none one"),
    "gaps": (50, "holes holes attrition entry period"),
    "calendar": (10, "biennial"),
    "regions": (35, "two two uneven uneven pairs"),
    "unit": (5, "sex^unit"),
    "outcome": (15, "log(y)"),
    "treatment": (
        30,
        "1 1 d:after d I(time>=cohort) dose(dose) dose(dose) dose(rising) dose(amount) dose(amount):after",
    ),
    "covariates": (
        55,
        "x1 x1 x1+x2 x1*x2 x1+I(x1**2) log(size) C(kind) x1+sex scale(x1) center(x1):sex poly(x1,2) bs(x1,df=3) "
        "last(xt) last(xt) last(xt) x1+last(xt) first(xt) premean(xt) at(xt,SECOND)",
    ),
    "varying": (15, "varying(v) varying(v) varying(v+C(k)) varying(log(wt))"),
}
OPTIONS = {
    "family": (22, "gaussian poisson poisson poisson poisson"),
    "exposure": (35, "pop pop size"),
    "offset": (20, "log(pop)"),
    "rolling": (
        55,
        "demean detrend detrend detrend detrend demeanq detrendq demeanm detrendm longdiff longdiff seconddiff",
    ),
    "estimator": (50, "ra ipw ipw ipwra ipwra ipwra aipw aipw psm psm match match dml"),
    "weights": (45, "w w w size size first(wt) premean(wt) at(wt,SECOND)"),
    "cluster": (30, "state state market region kind^sex"),
    "vce": (55, "ols hc0 hc1 hc2 hc3 hc4 cluster cr2 cr2 adaptive adaptive adaptive adaptive conley"),
    "unbalanced": (45, "observed adjust adjust adjust adjust adjust"),
    "baseline": (20, "equal learned learned learned learned"),
    "control": (35, "never notyet notyet notyet"),
    "overall": (25, "collapse joint joint"),
    "estimand": (12, "sample population population population"),
    "paths": (12, "false true true true true"),
    "repeated": (7, "error mean mean pool pool"),
    "lead_base": (12, "later window window window"),
    "degree": (20, "1 2 2"),
    "Q": (40, "2 3"),
    "season": (50, "quarter"),
    "pre": (15, "3 4 7"),
    "exclude_pre": (15, "1 1 2"),
    "gvar": (40, "cohort"),
    "never": (15, str(panels.NEVER)),
    "freq": (12, "Y Q M W D"),
    "ps": (25, "x2 1 last(xt)"),
    "pscore": (30, "logit multinomial multinomial"),
    "trim": (20, "0.02 0.1"),
    "neighbors": (40, "2 3"),
    "caliper": (20, "0.5"),
    "replace": (30, "true false false"),
    "bias_adjust": (40, "false true true"),
    "folds": (70, "2 3"),
    "seed_of_folds": (50, "7"),
    "level": (10, "0.9 99"),
    "subset": (8, "x2>-1.5 period!=1 luck>0.05"),
}
# Options that are drawn only because another choice needs them.
NEEDED = {
    ("vce", "conley"): {"coords": "lat+lon", "cutoff": "200"},
    ("treatment", "1"): {"gvar": "cohort"},
    ("treatment", "dose(amount)"): {"gvar": "cohort"},
    ("treatment", "d"): {"post": "after"},
}
# Options and values that are not drawn, each with its reason.
EXCUSED = {}


@dataclass(frozen=True)
class Outcome:
    """What it means to add to an outcome, and what a change in its units does to an effect."""

    in_logs: bool

    def add(self, y, amount):
        return y * np.exp(amount) if self.in_logs else y + amount

    def rescaled(self, factor):
        return 1 if self.in_logs else factor


@dataclass(frozen=True, repr=False)
class Model:
    choices: dict
    tally: Counter = field(default_factory=Counter, compare=False)  # what was fitted, refused, answered and exempt

    def __repr__(self):
        return " ".join(f"{name}={value}" for name, value in self.choices.items())

    @property
    def words(self):
        """The choices as `python -m tests.laws` takes them."""
        return shlex.join(repr(self).split())

    def has(self, name, *values):
        return name in self.choices and (not values or self.choices[name] in values)

    def but(self, **changes):
        """The model with other choices. None takes one away."""
        return Model({name: value for name, value in (self.choices | changes).items() if value is not None}, self.tally)

    def rng(self):
        return np.random.default_rng([int(self.choices["seed"]), 1])

    @cached_property
    def options(self):
        options = {name.removesuffix("_of_folds"): value for name, value in self.choices.items() if name in OPTIONS}
        for choice in self.choices.items():
            options |= NEEDED.get(choice, {})
        return {name: self._dated(value) for name, value in options.items()}

    @cached_property
    def terms(self):
        """The formula up to its condition."""
        choices = self.choices
        right = " + ".join(
            filter(None, [choices.get("treatment", "treat"), choices.get("covariates"), choices.get("varying")])
        )
        index = f"{choices.get('unit', 'unit')} + {'region^' * self.has('regions')}time"
        return self._dated(f"{choices.get('outcome', 'y')} ~ {right} | {index}")

    def _dated(self, text):
        if "SECOND" not in text:
            return text
        second = panels.times(self.choices, [1])[0]
        return text.replace("SECOND", f'"{second:%Y-%m-%d}"' if self.has("freq") else str(second))

    @cached_property
    def formula(self):
        options = dict(self.options)
        condition = f" if {options.pop('subset')}" if "subset" in options else ""
        return ", ".join([self.terms + condition, *map("=".join, options.items())])

    @cached_property
    def spec(self):
        return lw.parse(self.formula)

    @cached_property
    def outcome(self):
        return Outcome(in_logs=self.has("outcome", "log(y)") or self.poisson)

    @cached_property
    def data(self):
        data = panels.panel(self.choices)
        if self.poisson:  # about a tenth of the counts are zero
            return data.assign(y=self.rng().poisson(2 * data["pop"] * np.exp(data["y"] / 4)).astype(float))
        return data.assign(y=np.exp(data["y"] / 4)) if self.outcome.in_logs else data

    @cached_property
    def fit(self):
        """The fit to its own panel, or the refusal."""
        return fitted(self)

    def notes(self, *wanted):
        return isinstance(self.fit, lw.Fit) and not codes(self.fit).isdisjoint(wanted)

    @property
    def unbalanced(self):
        return self.has("gaps", "holes", "attrition", "entry") or "luck" in self.choices.get("subset", "")

    @property
    def poisson(self):
        return self.has("family", "poisson")

    @property
    def dose(self):
        """The column that says how much treatment a row gets."""
        if not self.reads("dose("):
            return None
        return "rising" if self.reads("rising") else "dose"

    @property
    def starts_at_once(self):
        return self.has("treatment", "d", "d:after", "dose(amount):after")

    def reads(self, *words):
        return any(word in self.formula for word in words)

    def is_coherent(self):
        """False if it is sure to be refused, whatever the numbers in its panel."""
        has = self.has
        if (
            (has("untreated") and not has("cohorts") and not self.dose)
            or (self.poisson and has("outcome"))
            or (self.starts_at_once and has("cohorts"))
            or (has("treatment") and has("paths", "true"))
            or (has("regions") and (has("estimator", "psm", "match", "dml") or has("pscore", "multinomial")))
            or (has("estimator") and not has("covariates") and not has("regions"))
            or (has("overall", "collapse") and has("paths", "true"))
            or (
                has("overall", "collapse")
                and has("cohorts")
                and (self.unbalanced or has("untreated") or has("control", "notyet"))
            )
            or (has("overall", "collapse") and has("cohorts") and any(map(has, ("covariates", "varying", "regions"))))
            or (has("subset", "period!=1") and self.reads("at("))
            or (has("never") and (has("freq") or has("treatment", "I(time>=cohort)")))
            or (has("freq") and self.reads("meanq", "trendq", "meanm", "trendm") and not has("season"))
        ):
            return False
        # The formula's own rules, without the cost of parsing it anew for each choice that is tried.
        values = {"vce": "cluster" if has("cluster") else None} | dict(map(_read, self.options.items()))
        try:
            plain = lw.parse(self.terms, **NEEDED.get(("treatment", self.choices.get("treatment")), {}))
        except lw.FormulaError:
            return False
        spec, call = replace(plain, **values), self.choices.get("call")
        call = "synthetic" if call in ("sdid", "sc") else call
        return not first_conflict(spec) and not any(call in each.refuses and each.is_in(spec) for each in FEATURES)


@cache
def _read(option):
    name, text = option
    return name, BY_NAME[name].kind.read(Span.of(text), name)


def draw(pick, fixed):
    """A model with the `fixed` choices, of which None rules one out. `pick(n)` gives a whole number below n."""
    calls = [None] * NO_CALL + [name for name, call in CALLS.items() for _ in range(call.share)]
    call = fixed["call"] if "call" in fixed else calls[pick(len(calls))]
    needs = CALLS[call].needs if call else {}
    if any(fixed.get(name, value) != value for name, value in needs.items()) and "call" not in fixed:
        call, needs = None, {}
    fixed = needs | fixed | {"call": call}
    chosen = {name: value for name, value in fixed.items() if value is not None}
    model = Model({"seed": str(pick(10**6))} | chosen)
    for name, (percent, words) in (DESIGN | OPTIONS).items():
        if name not in fixed and pick(100) >= 100 - percent:
            values = words.split()
            larger = model.but(**{name: values[pick(len(values))]})
            model = larger if larger.is_coherent() else model
    return model


@st.composite
def models(draw_from, fixed):
    """The strategy. `python -m tests.laws` shrinks a failure, in far fewer fits than Hypothesis would need."""
    return draw(lambda n: draw_from(st.sampled_from(range(n))), fixed)
