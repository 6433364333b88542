"""One record for each transformation, estimator and variance estimator.

These three tables are the only place that knows the methods by name. The parser takes
its choices and its rules from them, the reports their labels, and the pipeline the
function to call. To add a method, write its function in a file of its own and give it a
record.

A record names its function as "module:name", and imports it when first called. So this
module lies before every other layer, and a formula is checked without loading any
statistics.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any, Literal, TypeVar


@dataclass(frozen=True)
class Method:
    name: str  # as the formula writes it
    label: str  # as reports show it
    source: str  # "module:name" of its function, within this package
    aliases: tuple[str, ...] = ()

    @cached_property
    def function(self) -> Callable[..., Any]:
        module, _, name = self.source.partition(":")
        return getattr(import_module(f"{__package__}.{module}"), name)


@dataclass(frozen=True)
class Transformation(Method):
    """Its function has the signature of `transform.rolling.residuals`.

    It must be linear in the outcome, and remove a unit's level: the covariances and the
    resampling methods rest on both, and a test holds every record to them.
    """

    trend: bool = False  # it removes a unit trend, and takes degree=
    seasons: int = 1  # more than 1 if it removes seasons, and so takes season= and Q=
    window: int | None = None  # the window's length, if pre= cannot set it
    fewest_periods: int = 1  # in the window, before those for a trend or seasons
    whole_window: bool = True  # its baseline is a least-squares fit to the window
    needs_equal_slopes: bool = False  # unit trends bias it, so the summary tests them
    serves_ratios: bool = False  # its baseline is a mean, so family=poisson takes it
    caution: str = ""  # a note that every fit gets


@dataclass(frozen=True)
class Estimator(Method):
    """Its function takes an `estimators.task.Task`, and gives a `CohortEstimator`."""

    options: Mapping[str, Any] = field(default_factory=dict)  # its own, with defaults
    regression: bool = False  # OLS on each cell, with its residuals and hat matrix
    outcome_model: bool = True  # it adjusts for the covariates, not only for ps=
    moderation: bool = False  # it has slopes of the effect in the covariates
    multinomial: bool = False  # it takes pscore=multinomial
    matching: bool = False  # Abadie and Imbens' errors only; no weights or bootstrap
    learners: bool = False  # it trains the user's learners, too slowly for `ritest`


@dataclass(frozen=True)
class Variance(Method):
    """Its function takes the cells, and gives a `vcov.covariance.Form`."""

    classical: bool = False  # it reads a cohort only through its cross-products
    adaptive: bool = False  # the one that the others are checked against
    counts_leverage: bool = False  # so a small side does not bias it downward
    regression_only: bool = False
    takes_cluster: bool = False
    always_clustered: bool = False  # by unit, if cluster= is not given
    spatial: bool = False  # it needs coords= and cutoff=
    serves_matching: bool = False
    serves_ratios: bool = False  # family=poisson takes it
    sandwich_label: str | None = None  # where it is the plain sandwich outside `ra`
    linearmodels: str = "hc1"  # the nearest vce that linearmodels has, clusters aside


_Method = TypeVar("_Method", bound=Method)


def _table(*records: _Method) -> dict[str, _Method]:
    return {record.name: record for record in records}


# Editors read these names without running the tables. A test holds them together.
TransformationName = Literal[
    "demean",
    "detrend",
    "demeanq",
    "detrendq",
    "demeanm",
    "detrendm",
    "longdiff",
    "seconddiff",
]
_FIT = "transform.rolling:residuals"

TRANSFORMATIONS = _table(
    Transformation(
        "demean",
        "unit-specific mean",
        _FIT,
        needs_equal_slopes=True,
        serves_ratios=True,
    ),
    Transformation("detrend", "unit-specific {trend}", _FIT, trend=True),
    Transformation(
        "demeanq", "unit mean, seasons", _FIT, seasons=4, needs_equal_slopes=True
    ),
    Transformation("detrendq", "unit {trend}, seasons", _FIT, trend=True, seasons=4),
    Transformation(
        "demeanm", "unit mean, seasons", _FIT, seasons=12, needs_equal_slopes=True
    ),
    Transformation("detrendm", "unit {trend}, seasons", _FIT, trend=True, seasons=12),
    Transformation(
        "longdiff",
        "long difference",
        _FIT,
        window=1,
        whole_window=False,
        needs_equal_slopes=True,
        serves_ratios=True,
    ),
    Transformation(
        "seconddiff",
        "second difference",
        "transform.rolling:second_difference",
        fewest_periods=2,
        whole_window=False,
        caution="The second difference removes a linear trend only in the period "
        "as far past the window as it is long.",
    ),
)

EstimatorName = Literal[
    "ra", "ipw", "ipwra", "aipw", "psm", "match", "dml", "reg", "dr", "dripw"
]
_SCORE = {"ps": None, "pscore": "logit", "trim": None}
_NEIGHBOURS = {"neighbors": 1, "caliper": None, "replace": True, "bias_adjust": None}

ESTIMATORS = _table(
    Estimator(
        "ra",
        "regression adjustment",
        "estimators.ra:ra",
        regression=True,
        moderation=True,
    ),
    Estimator(
        "ipw",
        "inverse probability weighting",
        "estimators.weighting:ipw",
        options=_SCORE,
        outcome_model=False,
        multinomial=True,
    ),
    Estimator(
        "ipwra",
        "doubly robust IPWRA",
        "estimators.weighting:ipwra",
        options=_SCORE,
        moderation=True,
        multinomial=True,
    ),
    Estimator(
        "aipw",
        "doubly robust AIPW",
        "estimators.weighting:aipw",
        options=_SCORE,
        multinomial=True,
    ),
    Estimator(
        "psm",
        "propensity-score matching",
        "estimators.matching:psm",
        options=_SCORE | _NEIGHBOURS,
        outcome_model=False,
        matching=True,
    ),
    Estimator(
        "match",
        "Mahalanobis matching",
        "estimators.matching:match",
        options=_NEIGHBOURS,
        matching=True,
    ),
    Estimator(
        "dml",
        "double machine learning",
        "estimators.dml:dml",
        options={"ps": None, "trim": None, "folds": 5, "seed": 0},
        learners=True,
    ),
)

VarianceName = Literal[
    "ols",
    "hc0",
    "hc1",
    "hc2",
    "hc3",
    "hc4",
    "cluster",
    "cr2",
    "adaptive",
    "conley",
    "iid",
    "robust",
    "hetero",
]
_HC = "inference.vcov.robust"

VARIANCES = _table(
    Variance(
        "ols",
        "classical",
        "inference.vcov.classical:Classical",
        aliases=("iid",),
        classical=True,
        linearmodels="ols",
        regression_only=True,
    ),
    Variance(
        "hc0",
        "HC0",
        "inference.vcov.sandwich:Sandwich",
        linearmodels="hc0",
        serves_ratios=True,
        sandwich_label="robust",
    ),
    Variance(
        "hc1",
        "HC1",
        f"{_HC}:HC1",
        aliases=("robust", "hetero"),
        serves_matching=True,
        serves_ratios=True,
        sandwich_label="robust",
    ),
    Variance("hc2", "HC2", f"{_HC}:HC2", counts_leverage=True, regression_only=True),
    Variance("hc3", "HC3", f"{_HC}:HC3", counts_leverage=True, regression_only=True),
    Variance("hc4", "HC4", f"{_HC}:HC4", counts_leverage=True, regression_only=True),
    Variance(
        "cluster",
        "cluster",
        "inference.vcov.robust:Clustered",
        serves_ratios=True,
        takes_cluster=True,
        always_clustered=True,
    ),
    Variance(
        "cr2",
        "CR2",
        "inference.vcov.robust:CR2",
        counts_leverage=True,
        regression_only=True,
        takes_cluster=True,
        always_clustered=True,
    ),
    Variance(
        "adaptive",
        "adaptive",
        "inference.vcov.adaptive:adaptive",
        adaptive=True,
        serves_ratios=True,
        counts_leverage=True,
        takes_cluster=True,
    ),
    Variance(
        "conley",
        "Conley",
        "inference.vcov.robust:Conley",
        spatial=True,
        serves_ratios=True,
    ),
)


def names(table: Mapping[str, _Method], test: Callable[[_Method], Any]) -> list[str]:
    """The methods that pass a test, for a message."""
    return [name for name, record in table.items() if test(record)]


def with_trend(transformation: Transformation, trend: bool) -> Transformation:
    """The least-squares fit that has the same seasons, with or without a trend."""
    return next(
        record
        for record in TRANSFORMATIONS.values()
        if record.whole_window
        and (record.trend, record.seasons) == (trend, transformation.seasons)
    )
