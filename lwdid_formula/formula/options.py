"""The one table of options: their names, values, other spellings and descriptions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._utils.checks import LEVELS, is_level
from ..methods import ESTIMATORS, TRANSFORMATIONS, VARIANCES, Method
from .option_values import (
    Choice,
    Cluster,
    Code,
    Column,
    Columns,
    Condition,
    Flag,
    Kind,
    Level,
    Number,
    Quantity,
    Terms,
    Weights,
    Whole,
)


@dataclass(frozen=True)
class Option:
    name: str
    kind: Kind  # which also gives the Python type of the keyword
    description: str
    aliases: tuple[str, ...] = ()


def _one_of(table: Mapping[str, Method], **foreign: str) -> Choice:
    aliases = {
        alias: name for name, method in table.items() for alias in method.aliases
    }
    return Choice(tuple(table), aliases | foreign)


_CONTROL = Choice(
    ("never", "notyet"),
    {
        "never_treated": "never",
        "nevertreated": "never",
        "not_yet_treated": "notyet",
        "notyettreated": "notyet",
    },
)

# In the order of the fields of `Spec`, where a new one comes last.
OPTIONS = (
    Option(
        "rolling",
        _one_of(TRANSFORMATIONS),
        "The transformation that removes each unit's pre-treatment pattern.",
    ),
    Option("degree", Whole(1, 5), "The degree of the unit trend, 1 unless given."),
    Option(
        "season",
        Column(),
        "The column of seasons, which are otherwise read from the calendar.",
        aliases=("season_var",),
    ),
    Option("Q", Whole(2, 366), "The number of seasons, if it is not 4 or 12."),
    Option("gvar", Column(), "The column of each unit's first treated period."),
    Option(
        "post",
        Column(),
        "The indicator of the periods after treatment, for an ever-treated indicator.",
    ),
    Option("never", Code(), "The value of the gvar column that means never treated."),
    Option(
        "freq",
        Choice(("Y", "Q", "M", "W", "D")),
        "The length of a period, which is otherwise inferred from the dates.",
    ),
    Option("pre", Whole(1), "Use only this many of the periods before treatment."),
    Option(
        "exclude_pre",
        Whole(0),
        "Leave out this many periods just before treatment, to allow anticipation.",
        aliases=("exclude_pre_periods", "anticipation"),
    ),
    Option(
        "control",
        _CONTROL,
        "The control group, which is the never treated unless they are too few.",
        aliases=("control_group",),
    ),
    Option(
        "estimator",
        # The words of csdid and of R's did, whose doubly robust estimator is AIPW.
        _one_of(ESTIMATORS, reg="ra", dr="aipw", dripw="aipw"),
        "The estimator that compares treated and control units in each period.",
        aliases=("method",),
    ),
    Option("ps", Terms(), "The terms of the propensity model, if not the covariates."),
    Option(
        "pscore",
        Choice(("logit", "multinomial")),
        "The propensity model, a logit for each cohort unless given.",
    ),
    Option(
        "trim",
        Number(lambda share: 0 < share < 0.5, "a number above 0 and below 0.5"),
        "The threshold at which extreme propensity scores are trimmed.",
    ),
    Option(
        "neighbors",
        Whole(1),
        "The number of controls matched to each treated unit, 1 unless given.",
    ),
    Option(
        "caliper",
        Number(lambda distance: distance > 0, "a positive number"),
        "The greatest distance between a treated unit and its match.",
    ),
    Option(
        "replace",
        Flag(),
        "Whether a control may be matched more than once, as it may unless given.",
    ),
    Option("folds", Whole(2, 100), "The number of folds for dml, 5 unless given."),
    Option("seed", Whole(0, 2**32 - 1), "The seed of those folds, 0 unless given."),
    Option(
        "vce",
        _one_of(VARIANCES),
        "The standard errors. Under estimator=ra the default is ols, or adaptive if "
        "the units are weighted, family=poisson or estimand=population. Otherwise it "
        "is hc1.",
        aliases=("vcov",),
    ),
    Option(
        "cluster",
        Cluster(),
        "The column to cluster by, which implies vce=cluster unless vce is given.",
        aliases=("cluster_var",),
    ),
    Option(
        "coords",
        Columns(),
        "The columns of latitude and longitude in degrees, for vce=conley.",
    ),
    Option(
        "cutoff",
        Number(lambda distance: distance > 0, "a positive number of kilometres"),
        "The distance in kilometres beyond which errors are uncorrelated.",
    ),
    Option(
        "weights",
        Weights(),
        "Positive weights: a column, or an expression such as 1/n or at(pop, 2013).",
    ),
    Option(
        "overall",
        Choice(("collapse", "joint")),
        "Whether the overall ATT comes from one regression, as it does where the "
        "design allows, or from the mean of the cohort-by-period effects.",
    ),
    Option(
        "unbalanced",
        Choice(("observed", "adjust")),
        "Whether to use the outcomes as observed, or to adjust for missing periods.",
    ),
    Option("paths", Flag(), "Whether treatment may end and begin again."),
    Option(
        "repeated",
        Choice(("error", "mean", "pool")),
        "Whether several rows for a unit and period are refused, averaged, or averaged "
        "with each unit weighted by its size.",
    ),
    Option("level", Level(is_level, LEVELS), "The confidence level, as 0.95 or 95."),
    Option(
        "baseline",
        Choice(("equal", "learned")),
        "Whether the pre-treatment periods count equally, or by weights learned from "
        "the data.",
    ),
    Option(
        "lead_base",
        Choice(("later", "window")),
        "Whether a pre-treatment period is compared with the later pre-treatment "
        "periods, or with all of them.",
    ),
    Option(
        "estimand",
        Choice(("sample", "population")),
        "Whether standard errors are for the effect on these treated units, or in the "
        "population that they were drawn from.",
    ),
    Option(
        "bias_adjust",
        Flag(),
        "Whether matching uses Abadie and Imbens' regression correction.",
    ),
    Option(
        "subset",
        Condition(),
        'A condition for the rows to keep, such as "sex == 2 & age < 65".',
    ),
    Option(
        "family",
        Choice(("gaussian", "poisson")),
        "Whether effects are differences, or ratios of a count or a rate.",
    ),
    Option(
        "exposure",
        Quantity(),
        "Under family=poisson, what the count is a rate of, such as the population.",
    ),
    Option("offset", Quantity(), "The log of the exposure, in its place."),
)
BY_NAME = {option.name: option for option in OPTIONS}


def write_option(name: str, value: Any) -> str:
    return f"{name}={BY_NAME[name].kind.write(value)}"
