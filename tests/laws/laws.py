"""Twelve statements that hold for every model that a formula can express. They need no second implementation.

Each covers the estimates, their errors and degrees of freedom, the pre-trend test, the notes' codes, and one further
call with its verdict. The exceptions stand above their law, each with its reason.
"""

import json
import pickle
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from lwdid_formula.model.results import state_of
from lwdid_formula.transform.controls import POST
from tests.laws import panels
from tests.laws.answers import POISSON, REFUSED, answers, assert_same, attempt, fitted, only_our_warnings
from tests.notes import codes

LAWS = {}
MOST = 0.7  # the least share of the models that must fit, so that no law holds by refusal
EVERYTHING = ".*"
NOTES = r"note\.|.*\.(notes|text)$"
SYNTHETIC = r"sdid|sc\b|compare\.(sdid|sc|verdict)"
# The answers that rest on random draws.
DRAWN = (
    r"(ritest|wildboot|bootstrap|sdid|sc)\.(?!(result\.|effects\.)?(estimate|exact))|attrition\.(tests|pvalue|verdict)"
)
# The answers that are in the outcome's units.
LOCATIONS = r"(.*\.)(estimate|conf_low|conf_high|att|twfe)$|(ritest\.result|bootstrap)\.statistic|bootstrap\.draws"
SPREADS = (
    r".*\.(std_error|se|change|lead|lead_std_error|slope|mde|drift|bias|effect)$|ritest\.result\.draws"
    r"|equivalence\.(largest|mean|table\.bound)"
)


@dataclass(frozen=True)
class Law:
    check: Callable
    share: int  # of a run's models
    fixed: dict  # the choices that its models must have


def law(share, **fixed):
    def register(check):
        LAWS[check.__name__] = Law(check, share, fixed)
        return check

    return register


@dataclass(frozen=True)
class Unless:
    """An exception: for the models that it applies to, these changes may move these answers."""

    changes: str
    answers: str
    reason: str
    applies: Callable = lambda model: True


def choose(model, changes, exceptions=(), *, several=True):
    """Some of the changes that the law covers in this model, and the answers that they may move."""
    holding = [unless for unless in exceptions if unless.applies(model)]

    def exempt(name):
        return [unless.answers for unless in holding if re.fullmatch(unless.changes, name)]

    names = [name for name, change in changes.items() if change and EVERYTHING not in exempt(name)]
    names = [str(name) for name in model.rng().permutation(names)]
    names = names[: model.rng().integers(1, len(names) + 1) if several and names else 1]
    if model.has("only"):
        names = [name for name in names if model.has("only", name)]
    model.tally.update({("change", name): 1 for name in names})
    return {name: changes[name] for name in names}, [pattern for name in names for pattern in exempt(name)]


def changed(data, changes):
    for change in changes.values():
        data = change(data)
    return data


def said(model, data=None, **options):
    return answers(model, fitted(model, data, **options))


def resolved(fit):
    """The defaults that the fit chose from the data, for a law whose change would choose others."""
    names = ("control", "vce", "overall")
    return {name: getattr(fit.spec, name) for name in names} if isinstance(fit, lw.Fit) else {}


def collapses_cohorts(model, fit):
    """The papers' single regression for several cohorts. Its error counts the cohorts' different windows as noise."""
    return isinstance(fit, lw.Fit) and fit.spec.overall == "collapse" and model.has("cohorts")


def subgroup_fits(model):
    """Those of the model's call, if that is `subgroups`. None stands for a refusal."""
    if not model.has("call", "subgroups"):
        return []
    with only_our_warnings():
        result = attempt(lw.subgroups, model.fit, "sex")
    return [None] if isinstance(result, lw.LwdidError) else list(result.fits.values())


def shocks(rng, data, *columns):
    groups = data.groupby(list(columns)).ngroup().to_numpy()
    return rng.normal(0, 2, groups.max() + 1)[groups]


def is_treated(found, table):
    """Which rows of a table among the answers are effects of being treated, unlike leads and the periods after exit."""
    state = found.get(f"{table}.state", "treated")
    return np.asarray(found.get(f"{table}.event_time", 0) >= 0) & np.isin(state, ["treated", "reentry"])


def is_refused(model, fit):
    refused = isinstance(fit, lw.LwdidError)
    model.tally["fit", REFUSED if refused else "answered"] = 1
    return refused


# ---- 1


REFIT = [
    Unless(
        "spec|text",
        r"note\.(no-covariates|not-yet-controls|joint-headline)|\w+\.notes",
        "The fit's specification states the defaults, so notes on what was chosen or stated differ.",
    ),
    Unless(
        "spec|text",
        "subgroups",
        "A subgroup chooses the defaults that suit its own units, unless they are stated.",
        lambda model: any(part is None or resolved(part) != resolved(model.fit) for part in subgroup_fits(model)),
    ),
    Unless(
        "spec|text",
        r"compare\.(learned|verdict)",
        "Cohorts that learn their baselines have no single regression, so a stated overall=collapse omits that row.",
        lambda model: collapses_cohorts(model, model.fit),
    ),
]


@law(share=2)
def refit(model):
    """A fit's specification gives the same fit, and so does its text. A pickled result is the same result."""
    fit = model.fit
    if is_refused(model, fit):
        return

    def pickled(result):
        return pickle.loads(pickle.dumps(result))

    def again(spec):
        with only_our_warnings():
            return answers(model, attempt(lw.fit, spec, model.data))

    ways = {
        "spec": lambda: again(fit.spec),
        "text": lambda: again(str(fit.spec)),
        "pickle": lambda: answers(model, pickled(fit), through=pickled),
    }
    ways, exempt = choose(model, ways, REFIT, several=False)
    for way in ways.values():
        assert_same(model, answers(model, fit), way(), exempt)


# ---- 2

ORDER_AND_NAMES = [
    Unless(
        "units|clusters|levels",
        DRAWN,
        "A seed deals its draws to the units and clusters in the order of their names.",
    ),
    Unless(
        "units|clusters|levels",
        EVERYTHING,
        "It deals the folds so too, and the default learners shrink toward a category's first level.",
        lambda model: model.has("estimator", "dml"),
    ),
    Unless(
        "levels",
        r"subgroups\.differences|(moderation|balance)\.",
        "These are contrasts with the first level.",
    ),
]


@law(share=4)
def order_and_names(model):
    """Shuffling the rows, or renaming units, clusters and levels, changes nothing."""
    rng = model.rng()

    def renamed(*columns):
        def aliases(labels):
            return labels.map({label: f"zz{rng.integers(10**6)}zz{label}" for label in labels.unique()})

        return lambda data: data.assign(**{column: aliases(data[column]) for column in columns})

    changes = {
        "rows": lambda data: data.sample(frac=1, random_state=rng),
        "units": renamed("unit"),
        "clusters": renamed("state", "market", "region"),
        "levels": renamed("kind", "sex"),
    }
    changes, exempt = choose(model, changes, ORDER_AND_NAMES)
    assert_same(model, answers(model, model.fit), said(model, changed(model.data, changes)), exempt)


@law(share=1, size=None)
def order_in_a_file(model):
    """A file with its rows shuffled gives the frame's fit, whether the reader takes it for a short or a long one."""
    rng = model.rng()
    labels = [r".*\.(cohort|period|other|false_date|treated|control)$"] * model.has("freq")  # a file's dates are text
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        if rng.uniform() < 0.7:
            patch.setattr("lwdid_formula.io.files.csv._HEAD_LINES", 20)
            patch.setattr("lwdid_formula.io.files.csv._BLOCK", 4096)
        path = Path(folder, "panel.csv")
        model.data.sample(frac=1, random_state=rng).to_csv(path, index=False)
        assert_same(model, answers(model, model.fit), said(model, path), labels)


# ---- 3

ABSORBED = [
    Unless(
        "units|periods|regions",
        EVERYTHING,
        "A ratio is a total over a total, so a factor on a unit or a period changes its weight. See the next law.",
        lambda model: model.poisson,
    ),
    Unless("units", r"(compare\.)?sc\.|compare\.(verdict|notes)", "Synthetic control matches the outcome's levels."),
    Unless(
        "periods",
        r"(compare\.)?sdid\.|compare\.(verdict|notes)",
        "The penalty of Arkhangelsky et al. is set by the spread of the donors' changes, common ones included.",
    ),
    Unless(
        "trends|seasons|regions",
        r"(sdid|sc|bacon|twfe|compare)\.",
        "These estimators do not use the fit's transformation.",
    ),
    Unless(
        "units|trends|seasons|regions|varying",
        r"attrition\.(tests|pvalue|verdict)",
        "It asks whether the units that go missing had high or low outcomes.",
    ),
    Unless("trends", r"(trends|slopes|recommend_rolling)\.", "These are the tests of such trends."),
    Unless("seasons", r"recommend_rolling\.", "It tests for seasons too."),
    Unless("trends|seasons", r"honest\.", "It refits with rolling=longdiff, and says so."),
    Unless("covariate", r"balance\.table\.mean", "These are the covariate's own means."),
    Unless("periods|regions", r"trends\.table\.slope", "It is the cohort's own slope, before any comparison."),
    Unless(
        "periods|regions",
        EVERYTHING,
        "Under unbalanced=observed the units average over different periods, so a common shock does not cancel.",
        lambda model: model.unbalanced and not model.has("unbalanced", "adjust"),
    ),
    Unless(
        "covariate",
        EVERYTHING,
        "Across a gap, last(x), first(x) and premean(x) read the units in different periods.",
        lambda model: model.unbalanced and model.reads("last(", "first(", "premean("),
    ),
]


@law(share=8)
def what_is_absorbed(model):
    """Unit and period effects move nothing. Nor do the trends, seasons and regional shocks that the model removes."""
    rng, spec = model.rng(), model.spec

    def adding(amount):
        return lambda data: data.assign(y=model.outcome.add(data["y"], amount(data)))

    changes = {
        "units": adding(lambda data: shocks(rng, data, "unit")),
        "periods": adding(lambda data: shocks(rng, data, "period")),
        "trends": spec._trend_degree
        and adding(lambda data: shocks(rng, data, "unit") * (data["period"] / 5) ** spec._trend_degree),
        "seasons": spec._seasonal and adding(lambda data: shocks(rng, data, "unit", "quarter")),
        "regions": spec.region and adding(lambda data: shocks(rng, data, "region", "period")),
        "varying": model.reads("varying(v") and adding(lambda data: 2 * data["v"]),
        "control": model.reads("varying(v") and (lambda data: data.assign(v=data["v"] + shocks(rng, data, "unit"))),
        "covariate": model.reads("xt") and (lambda data: data.assign(xt=data["xt"] + data["period"])),
    }
    changes, exempt = choose(model, changes, ABSORBED)
    before = model.fit
    if collapses_cohorts(model, before):
        model = model.but(overall="joint")
        before = model.fit
    assert_same(model, answers(model, before), said(model, changed(model.data, changes)), exempt)


@law(share=1, **POISSON, call=None, gaps=None, subset=None)
def what_a_ratio_absorbs(model):
    """Where the outcome is a product of unit, period and region effects and a ratio, every effect is that ratio."""
    data, rng = model.data, model.rng()
    logs = shocks(rng, data, "unit") + shocks(rng, data, "period", *["region"] * model.has("regions"))
    data = data.assign(pop=data["size"] * np.exp(shocks(rng, data, "period") / 4))  # units weight a window alike
    exposure = data[model.spec.exposure or "pop"] if model.reads("exposure=", "offset=") else 1
    fit = fitted(model, data.assign(y=exposure * np.exp(logs / 4 + 0.7 * data["treat"])))
    if not is_refused(model, fit):
        with only_our_warnings():
            cells = fit.effects("cell").dropna(subset="estimate")
        found = {"estimate": cells["estimate"].to_numpy()}
        assert_same(model, found, {"estimate": 0.7 * is_treated(dict(cells.add_prefix(".").items()), "")})


# ---- 4

SCALE = [
    Unless(
        ".*",
        r"cell\.(df|p_value|conf)",
        "A line through three doses can leave a leverage near 1, where rounding reaches the sixth digit of cr2's df.",
        lambda model: bool(model.dose) and model.has("vce", "cr2") and model.has("untreated"),
    ),
    Unless("dose", r"trends\.table\.slope", "It is the cohort's own slope in time, not one per unit of dose."),
    Unless(
        "covariates",
        r"moderation\.(estimate|std_error|conf)|balance\.table\.mean",
        "These are in the covariate's own units.",
    ),
    Unless(
        "weights", r"balance\.table\.mean", "The weight is a covariate too.", lambda model: model.reads("log(size)")
    ),
]


@law(share=4)
def scale(model):
    """Changing the units of the outcome, a covariate or the weights changes the results only by that factor."""
    factor = float(model.rng().choice([1e-6, 0.03, 7, 1e6]))

    def times(*columns):
        return lambda data: data.assign(**{column: data[column] * factor for column in columns})

    changes = {
        "outcome": times("y"),
        "covariates": model.reads("x1", "x2", "xt") and not model.reads("x2>") and times("x1", "x2", "xt"),
        "varying": model.reads("varying(v") and times("v"),
        "exposure": model.reads("pop") and times("pop"),
        "dose": model.dose and times("dose", "rising", "amount"),
        "weights": model.has("weights") and times("w", "wt", "size"),
    }
    changes, exempt = choose(model, changes, SCALE)
    after = said(model, changed(model.data, changes))
    of_outcome, of_dose = (factor if name in changes else 1 for name in ("outcome", "dose"))
    for name in filter(re.compile(f"{LOCATIONS}|{SPREADS}").match, after):
        up = of_outcome if name.startswith("scales.level") else model.outcome.rescaled(of_outcome)
        after[name] = after[name] / up * (1 if name.startswith("doses.groups") else of_dose)
    assert_same(model, answers(model, model.fit), after, exempt)


# ---- 5


def fewest_residuals(fit):
    """The least residual degrees of freedom of a cell after treatment."""
    cells = state_of(fit).analysis.cells
    df = cells.design.df - cells.design.n[:, 0] * (fit.spec.estimator != "ra")  # the others fit the controls alone
    return df[cells.sample[cells.estimated & (cells.keys["kind"] == POST)]].min()


THIN = {"common-slopes", "empty-cells"}
COPIES = [
    Unless("copies", "leave_one_out", "It leaves out one copy at a time."),
    Unless(
        "copies",
        EVERYTHING,
        "dml deals a unit's copies to different folds.",
        lambda model: model.has("estimator", "dml"),
    ),
    Unless("copies", r"doses\.groups", "The groups hold equal numbers of units."),
    Unless(
        "copies",
        EVERYTHING,
        "The learned baseline has a slope for every five residual degrees of freedom, which copies add to.",
        lambda model: model.has("baseline", "learned") and fewest_residuals(model.fit) < 13,
    ),
    Unless("copies", "variance_bound", "It is for a single treated unit."),
    Unless("copies", SYNTHETIC, "The synthetic estimators refuse weights."),
    Unless(
        "copies",
        EVERYTHING,
        "Where a cell has too few units for its slopes or for any estimate, copies pass for further units.",
        lambda model: model.notes(*THIN),
    ),
    Unless(
        "copies",
        "subgroups",
        "The same holds for the cells of a subgroup.",
        lambda model: any(part is None or codes(part) & THIN for part in subgroup_fits(model)),
    ),
    Unless(
        "copies",
        "doses",
        "And for those that compare any dose, or a group of doses, with none.",
        lambda model: model.has("call", "doses") and answers(model, model.fit).get("doses.thin"),
    ),
    Unless(
        "copies",
        EVERYTHING,
        "As in R, center() takes the plain mean of the units. It matters in an interaction without its main effects.",
        lambda model: model.reads("center("),
    ),
    Unless(
        "copies",
        r"(balance|moderation)\.",
        "So do scale() and poly(), whose units these reports are in.",
        lambda model: model.reads("scale(", "poly("),
    ),
]


@law(share=3, weights="w", size=None)
def weights_are_copies(model):
    """Whole-number weights give the estimates of a panel with each unit repeated. In microdata it is each row."""
    weighted = model.fit
    if is_refused(model, weighted):
        return

    def copied(data):
        copies = data.loc[data.index.repeat(data["w"])]
        if not model.spec._averages_rows:
            copies = copies.assign(unit=10 * copies["unit"] + copies.groupby(level=0).cumcount())
        return copies.reset_index(drop=True)

    changes, exempt = choose(model, {"copies": copied}, COPIES)
    if changes:
        plain = said(model.but(weights=None), copied(model.data), **resolved(weighted))
        all_but_estimates = r"(?!fit$|.*\.(estimate|att|twfe|mean_treated|mean_control|weight)$)"
        assert_same(model, answers(model, weighted), plain, [all_but_estimates, *exempt])


# ---- 6

EFFECT = [
    Unless("effect", r"doses\.(groups|linearity)", "A group of doses gains by the constant times each unit's dose."),
    Unless("effect", r"scales\.", "It is the log ratio that moves by a constant."),
    Unless(
        "effect",
        r".*(std_error|\.se|df|df2|conf_low|conf_high|value|p_adjusted)$|(pretrends|slopes|equivalence)\.",
        "The model of the units' noise reads their counts, which an effect multiplies. Only the estimates obey.",
        lambda model: model.poisson,
    ),
]
OF_THE_PAST = "pretrends|slopes|placebo|trends|balance|power|moderation|baseline_weights|recommend_rolling|residuals"


@law(share=3)
def an_effect_is_found(model):
    """Adding a constant to the treated observations adds it to every effect, and to no lead. No error moves."""
    effect = 1.5

    def treated(data):
        return data.assign(y=model.outcome.add(data["y"], effect * data[model.dose or "treat"]))

    changes, exempt = choose(model, {"effect": treated}, EFFECT)
    before, after = answers(model, model.fit), said(model, changed(model.data, changes))
    for name in filter(re.compile(f"(?!{OF_THE_PAST}|equivalence|subgroups.diff)({LOCATIONS})").match, after):
        after[name] = after[name] - effect * is_treated(after, name.rpartition(".")[0])
    tests_of_no_effect = (
        rf"(?!{OF_THE_PAST}).*\.(statistic|p_?value|p_adjusted|draws|ratio|grade|breakdown)$|.*\.(verdict|warning)"
    )
    assert_same(model, before, after, [tests_of_no_effect, NOTES, *exempt])


# ---- 7

FILTER = [
    Unless(
        "lazy|duckdb",
        "clustering|subgroups",
        "Only the model's own columns are fetched from an engine, and a call that needs another says so.",
    ),
    Unless(
        "lazy|duckdb",
        r"note\.grouped-dates|.*\.(cohort|period|other|false_date|treated|control|notes)$",
        "An engine gathers microdata into the periods of freq=, and names them so, even if each has only one date.",
        lambda model: model.has("freq") and model.spec._averages_rows,
    ),
]
CONDITIONS = {
    "x2 > -1.2": lambda data: data["x2"] > -1.2,
    "period != 1 & luck >= 0.04": lambda data: (data["period"] != 1) & (data["luck"] >= 0.04),
    "inlist(kind, 'a', 'b') | d == 1": lambda data: data["kind"].isin(["a", "b"]) | (data["d"] == 1),
    "!(sex == 'f' & x1 > 0.5)": lambda data: ~((data["sex"] == "f") & (data["x1"] > 0.5)),
    "inrange(period, 1, 98)": lambda data: data["period"] >= 1,
    "missing(start) | period - start < 2": lambda data: ~(data["period"] - data["start"] >= 2),
    "log(size) < 0.7": lambda data: np.log(data["size"]) < 0.7,
}
ENGINES = {
    "pandas": lambda data: data,
    "polars": lambda data: pytest.importorskip("polars").from_pandas(data),
    "lazy": lambda data: pytest.importorskip("polars").from_pandas(data).lazy(),
    "arrow": lambda data: pytest.importorskip("pyarrow").Table.from_pandas(data, preserve_index=False),
    "duckdb": lambda data: pytest.importorskip("duckdb").from_df(data),
}


@law(share=2, subset=None)
def a_condition_is_a_filter(model):
    """`if c` gives the fit on those rows, in pandas and in every engine."""
    condition = list(CONDITIONS)[int(model.choices["seed"]) % len(CONDITIONS)]
    filtered = said(model, model.data[CONDITIONS[condition](model.data)])
    engines, exempt = choose(model, ENGINES, FILTER, several=False)
    for engine in engines.values():
        chosen = said(model, engine(model.data), subset=condition)
        assert_same(model, filtered, chosen, [r"note\.subset|.*\.text$", *exempt])


# ---- 8

CALENDAR = [
    Unless(
        "period",
        EVERYTHING,
        "Two absent periods may look like regular breaks, and the fit then asks for a column of seasons.",
        lambda model: model.has("gaps", "period") and model.spec._seasonal and not model.has("season"),
    ),
    Unless(
        "period",
        EVERYTHING,
        "Beside another gap, the period may be all that showed that a unit had left treatment.",
        lambda model: model.has("paths", "true") and (model.has("gaps", "holes", "period") or model.reads("luck")),
    ),
    Unless(
        "period",
        r"cell\.estimate",
        "In an unbalanced panel, unbalanced=adjust estimates each period's effect from all the periods.",
        lambda model: model.unbalanced and model.has("unbalanced", "adjust"),
    ),
    Unless(
        "period",
        r"cell\.estimate",
        "The slopes of varying() are estimated from all the periods too.",
        lambda model: model.has("varying"),
    ),
    Unless(
        "period",
        r"cell\.estimate",
        "A later cohort's unit whose dose was seen only then is dropped, with a warning, and is no control either.",
        lambda model: model.dose and model.has("gvar") and model.unbalanced and model.fit.spec.control == "notyet",
    ),
]


@law(share=2, call=None)
def the_calendar_stays(model):
    """Removing a post-treatment period leaves every other cell's cohort, event time and estimate.

    A cohort that is treated later loses a period of its window, so only its labels stay.
    """
    data, fit = model.data, model.fit
    if is_refused(model, fit):
        return
    periods = data["period"][data["period"] >= data["start"].min()]
    if fit.spec.gvar is None:  # an indicator cannot show that treatment began in a period that is absent
        kept = data.query(model.choices["subset"]) if model.has("subset") else data
        periods = periods[~periods.isin(kept.query("treat == 1").groupby("unit")["period"].min())]
    elif fit.spec.paths:  # nor can it bear out the date of a spell that lay wholly in that period
        spells = data[(data["period"] == data["start"] + 1) & (data["treat"] == 0)]
        periods = periods[~periods.isin(spells["start"])]
    gone = model.rng().choice(periods.unique())
    date = panels.times(model.choices, [gone])[0]
    changes, exempt = choose(model, {"period": lambda data: data[data["period"] != gone]}, CALENDAR)

    def cells(fit):
        if isinstance(fit, lw.LwdidError):
            return {"fit": REFUSED, "fit.why": str(fit)}
        with only_our_warnings():
            table = fit.effects("cell").query("event_time >= 0")
        if "spell_time" in table:  # a later spell that begins in the absent period cannot be dated
            table = table[table["spell_time"] == table["event_time"]]
        table = table[table["period"] != date]
        table = table.assign(estimate=table["estimate"].where(table["cohort"] <= date))
        return {"fit": "answered"} | {
            f"cell.{name}": table[name].to_numpy() for name in ("cohort", "event_time", "estimate")
        }

    assert_same(model, cells(fit), cells(fitted(model, changed(data, changes), control=fit.spec.control)), exempt)


# ---- 9

SMALL_PART = [
    Unless(
        "cohort|region",
        EVERYTHING,
        "An error from two to six clusters is mostly chance, and one more cluster is no small part of it.",
        lambda model: (
            model.has("cluster", "kind^sex") or (model.has("cluster", "region") and not model.has("regions", "pairs"))
        ),
    ),
]


@law(share=1, size="large", single=None, untreated=None, call=None)
def a_small_part_has_a_small_say(model):
    """A further cohort or region with 1% of the weight, and the same noise, moves the overall error and df little."""
    data, fit = model.data, model.fit
    if is_refused(model, fit):
        return
    units = data.drop_duplicates("unit").sort_values("size")
    typical = units.iloc[len(units) // 4 : len(units) // 2]
    treated, controls = (typical["unit"][typical["d"] == side] for side in (1, 0))

    def further(units):
        """Copies of some units, with noise of their own."""
        part = data[data["unit"].isin(units)]
        noise = model.rng().normal(0, 0.25 if model.outcome.in_logs else 1, len(part))
        moved = {name: part[name] + 0.01 for name in ("x1", "x2", "xt", "lat")}
        return part.assign(unit=part["unit"] + 1000, y=model.outcome.add(part["y"], noise / 2), **moved)

    def cohort(data):
        part, start = further(controls[:1]), int(data["start"].max()) + 1
        date = panels.times(model.choices, [start])[0]
        treat = (part["period"] >= start).astype(int)
        part = part.assign(cohort=date, d=1, treat=treat, dose=treat, rising=treat, amount=1, state=999)
        return pd.concat([data, part], ignore_index=True)

    def region(data):
        part = further([*treated[:1], *controls[:2]])
        return pd.concat([data, part.assign(region=999, state=part["state"] + 1000)], ignore_index=True)

    changes = {
        "cohort": not model.starts_at_once and cohort,
        "region": model.has("regions") and region,
    }
    changes, _ = choose(model, changes, SMALL_PART, several=False)
    larger = fitted(model, changed(data, changes), control=fit.spec.control, vce=fit.spec.vce)
    if isinstance(larger, lw.LwdidError):
        model.tally["larger", REFUSED] = 1
        return
    assert larger.se == pytest.approx(fit.se, rel=0.15), f"se\n{fit.se} became {larger.se}"
    # The exception: a row has the df of its smallest cell, as in ordinary designs, until that would cost it half.
    with only_our_warnings():
        fewest = larger.effects("cell").query("event_time >= 0")["df"].min()
    capped = fit.df / 3 < fewest < fit.df and 0.48 * fit.df < larger.df < fit.df
    assert capped or 1 / larger.df == pytest.approx(1 / fit.df, rel=0.35, abs=0.005), f"df\n{fit.df} became {larger.df}"


# ---- 10

NEUTRAL = [
    Unless(
        "paths", "residuals", "Units may leave treatment, so it uses each cohort's first period alone, and says so."
    ),
    Unless("region", f"variance_bound|{SYNTHETIC}", "These refuse regions by name."),
    Unless("weights", SYNTHETIC, "These refuse weights by name."),
    Unless("paths|cluster", SYNTHETIC, "These refuse paths=true and clusters by name."),
    Unless("cluster", DRAWN, "A seed deals its draws to units by cohort and name, and to clusters by name alone."),
    Unless("dose", r"summary\.verdict", "It speaks of a slope, and not of an ATT."),
    Unless("repeated", r"summary\.glance\.n_persons", "Only microdata have this count."),
    Unless(
        "region|adjust",
        r"leave_one_out\.",
        "With doses the rows that it does not refit are approximate, and it says so.",
        lambda model: bool(model.dose),
    ),
    Unless("paths", "ritest", "It reassigns dates of adoption, so it refuses paths=true."),
    Unless(
        "region|adjust|paths",
        r"leave_one_out\.table\.(std_error|statistic|df|p_value|conf)",
        "Only the rows that it refits have errors, and it refits fewer where an exact formula serves.",
    ),
]
# The sizes from which the package takes another route, set so low that a small panel takes it.
# classical._MOST_DENSE is not one: beyond it the pre-trend test covers fewer leads, and names them.
THRESHOLDS = {
    "inference.compression.FEWEST_UNITS": 0,
    "inference.vcov.classical._MANY_TERMS": 0,
    "inference.vcov.borrowed._TERMS_AT_ONCE": 16,
    "inference.vcov.clusters._MOST_KEPT": 0,
    "transform.cross_sections._ENTRIES_AT_ONCE": 1,
    "transform.rolling._NARROW": 0,
    "_utils.arrays._SMALL_PRODUCT": 500,
    "_utils.arrays._LONG_ROW": 16,
}


@law(share=4)
def neutral_values(model):
    """One region, equal weights and the like change nothing."""
    spec, has = model.spec, model.has
    neutral = {
        "region": not model.reads("region") and {"regions": "one"},
        "weights": not has("weights") and not spec._estimator.matching and {"weights": "equal"},
        "exposure": model.poisson and not model.reads("exposure=", "offset=") and {"exposure": "equal"},
        "dose": not has("treatment") and not has("covariates") and {"treatment": "dose(treat)"},
        "adjust": not has("unbalanced") and not model.unbalanced and {"unbalanced": "adjust"},
        "paths": not has("paths") and {"paths": "true"},
        "repeated": not has("repeated") and not has("weights") and {"repeated": "mean"},
        "cluster": spec.vce in ("cluster", "cr2", "adaptive") and not has("cluster") and {"cluster": spec.unit},
    }
    neutral = {name: choices for name, choices in neutral.items() if choices and model.but(**choices).is_coherent()}
    changes, exempt = choose(model, neutral, NEUTRAL, several=False)
    data = model.data.assign(equal=3.0)
    fit = fitted(model, data)
    if "region" in changes and collapses_cohorts(model, fit):
        model = model.but(overall="joint")
        fit = fitted(model, data)
    if model.has("call", "subgroups", "compare"):  # their refits keep what is stated, and choose the rest anew
        fit = fitted(model, data, **resolved(fit))
    for name, choices in changes.items():
        other = said(model.but(**choices), data.assign(region=1) if name == "region" else data, **resolved(fit))
        assert_same(model, answers(model, fit), other, [NOTES, r"cell\.(state|spell_time)", *exempt])


@law(share=2)
def routes_for_large_panels(model):
    """The shortcuts that large panels take give the numbers and notes of the plain route."""
    plain = answers(model, model.fit)
    with pytest.MonkeyPatch.context() as patch:
        for name, size in THRESHOLDS.items():
            patch.setattr(f"lwdid_formula.{name}", size)
        assert_same(model, plain, said(model, model.data))


@law(share=1)
def many_at_once(model):
    """Fitting several outcomes or groups at once gives the numbers and notes of fitting each by itself."""
    data, formula = model.data, model.formula

    with only_our_warnings():
        if model.rng().uniform() < 0.5:
            fits, key, alone = attempt(lw.fit_many, f"other + {formula}", data), model.spec.outcome, model.fit
        else:
            fits, key = attempt(lw.fit_many, formula, data, split="sex"), "f"
            alone = fitted(model, data[data["sex"] == "f"])
    together = fits if isinstance(fits, lw.LwdidError) else fits.get(key, lw.EstimationError("It has no fit."))
    assert_same(model, answers(model, alone), answers(model, together), [r"note\.(split|no-fit)|.*\.text$"])


# ---- 11


@law(share=1, call=None)
def one_answer(model):
    """The summary, `tidy`, tables and exports state the same numbers."""
    fit = model.fit
    if is_refused(model, fit):
        return
    by = str(model.rng().choice(["overall", "cohort", "event", "period"]))
    with only_our_warnings(), tempfile.TemporaryDirectory() as folder:
        table, glance, summary = fit.effects(by), fit.glance(), str(fit.summary())
        fit.export(Path(folder, "effects.csv"), by)
        fit.export(Path(folder, "effects.json"), by)
        tidy, exported = fit.tidy(by), pd.read_csv(Path(folder, "effects.csv"))
        json.loads(Path(folder, "effects.json").read_text())
        variances, overall = np.diag(fit.cov(by)), fit.effects()
        printed = str(lw.table([fit], by=by))

    def columns(frame, names=("estimate", "std_error", "df", "p_value", "conf_low", "conf_high")):
        return {name: frame[name].to_numpy(float) for name in names}

    for other in (tidy, exported.head(len(table))):  # an export of a ratio goes on to its other scales
        assert_same(model, columns(table), columns(other))
    errors = table["std_error"].to_numpy()
    assert_same(model, {"cov": errors}, {"cov": np.where(np.isnan(errors), np.nan, np.sqrt(variances))})
    headline = np.array([fit.att, fit.se, fit.df, fit.pvalue, *fit.conf_int()])
    assert_same(model, {"headline": headline}, {"headline": np.hstack(list(columns(overall).values()))})
    assert_same(model, {"glance": headline[:4]}, {"glance": glance[["att", "se", "df", "pvalue"]].to_numpy(float)[0]})
    line = next(line for line in summary.splitlines() if re.match(r"\s*(ATT|Log ratio|Slope.*|.*[Dd]ose) \|.*\d", line))
    assert_prints(line, [fit.att, fit.se, fit.tstat, *fit.conf_int()])
    assert_prints(printed, table.dropna()[["estimate", "std_error"]].to_numpy().ravel())


def assert_prints(text, numbers):
    """Each number is in the text, rounded to the digits shown."""
    shown = re.findall(r"-?\d*\.\d+|-?\d+", text.replace(",", "").replace("−", "-"))
    for number in filter(np.isfinite, numbers):
        assert any(
            abs(float(word) - number) <= 0.5001 * 10.0 ** -len(word.partition(".")[2])
            for word in shown
            if "." in word or abs(number) > 99
        ), f"printed\n{number} is not in {text}"


# ---- 12


@law(share=3)
def no_crash(model):
    """Every model fits or raises a LwdidError, and no other library's warning escapes, however poor the panel."""
    rng = model.rng()
    model = model.but(size="tiny") if rng.uniform() < 0.4 else model
    changes = {
        "blanks": lambda data: data.assign(
            **{c: data[c].mask(rng.uniform(size=len(data)) < 0.1) for c in ("y", "xt", "x1", "treat")}
        ),
        "ties": lambda data: data.assign(y=(data["y"] > data["y"].median()) + 1.0, x1=data["x1"].round()),
        "exact": lambda data: data.assign(y=1.0 + data["treat"] + data["period"] * rng.integers(2)),
        "collinear": lambda data: data.assign(x2=data["x1"], xt=data["x1"]),
        "sparse": lambda data: data[rng.uniform(size=len(data)) < 0.6],
        "as drawn": lambda data: data,
    }
    changes, _ = choose(model, changes, several=False)
    found = said(model, changed(model.data, changes))
    assert_same(model, found, found)
