"""Which options go together. An option that cannot apply is never silently ignored."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from .._utils.notes import counted
from ..methods import ESTIMATORS, TRANSFORMATIONS, VARIANCES, names
from .spec import Spec

_ESTIMATOR_OPTIONS = dict.fromkeys(
    option for estimator in ESTIMATORS.values() for option in estimator.options
)


class Conflict(NamedTuple):
    option: str  # the one that cannot apply
    reason: str


def first_conflict(spec: Spec) -> Conflict | None:
    return next(
        chain(
            _timing(spec),
            _doses(spec),
            _family(spec),
            _transformation(spec),
            _estimator(spec),
            _weights(spec),
            _covariance(spec),
        ),
        None,
    )


def _timing(spec: Spec) -> Iterator[Conflict]:
    if spec.treatment == "1" and spec.gvar is None:
        yield Conflict(
            "gvar", "a treatment of 1 needs gvar=, the column of first treated periods"
        )
    if spec.never is not None and spec.gvar is None:
        yield Conflict(
            "never", "never= names a code of the cohort column, so it needs gvar="
        )
    if spec.treatment == "1" and spec.post is not None:
        yield Conflict(
            "post", "post= needs an ever-treated indicator as the treatment, not 1"
        )
    if spec.treatment == "1" and spec.paths:
        yield Conflict(
            "paths",
            "paths=true needs the indicator of being treated now as the treatment, "
            "not 1",
        )


def _family(spec: Spec) -> Iterator[Conflict]:
    for name in ("exposure", "offset"):
        if getattr(spec, name) is not None and not spec._is_poisson:
            yield Conflict(name, f"{name}= is for family=poisson")
    if spec.exposure is not None and spec.offset is not None:
        yield Conflict("offset", "offset= is the log of exposure=; give one of them")
    if not spec._is_poisson:
        return
    if spec.varying:
        reason = (
            "family=poisson does not go with varying(); for a rate use exposure=, and "
            "otherwise last(x), or a model of log(y)"
        )
        yield Conflict("family", reason)
    instead: dict[str, Sequence[str | None]] = {
        "rolling": names(TRANSFORMATIONS, lambda other: other.serves_ratios),
        "estimator": names(ESTIMATORS, lambda other: other.regression),
        "vce": [None, *names(VARIANCES, lambda other: other.serves_ratios)],
        "overall": [None, "joint"],
        "baseline": ["equal"],
        "unbalanced": ["observed"],
        "estimand": ["sample"],
    }
    for name, allowed in instead.items():
        if (value := getattr(spec, name)) not in allowed:
            choices = _listed([f"{name}={each}" for each in allowed if each], "or")
            reason = f"family=poisson does not go with {name}={value}; use {choices}"
            yield Conflict(name, reason)


def _doses(spec: Spec) -> Iterator[Conflict]:
    if spec._dose is None:
        return
    any_dose = f"for the effect of any dose, write I({spec._dose} != 0) in its place"
    if not spec._estimator.regression:
        reason = f"dose() is a slope of estimator=ra, not of {spec.estimator}"
        yield Conflict("estimator", f"{reason}; {any_dose}")
    if spec._is_poisson:
        reason = "family=poisson does not go with dose()"
        yield Conflict("family", f"{reason}; {any_dose}")
    if spec.paths:
        reason = "dose() must stay on once it starts, so it takes no paths=true"
        yield Conflict("paths", f"{reason}; {any_dose}")


def _transformation(spec: Spec) -> Iterator[Conflict]:
    rolling, transformation = f"rolling={spec.rolling}", spec._transformation
    if spec.degree is not None and not transformation.trend:
        others = _listed(names(TRANSFORMATIONS, lambda other: other.trend))
        yield Conflict("degree", f"degree= is for {others}, not for {rolling}")
    for name in ("season", "Q"):
        if getattr(spec, name) is not None and not spec._seasonal:
            others = _listed(names(TRANSFORMATIONS, lambda other: other.seasons > 1))
            yield Conflict(name, f"{name}= is for {others}, not for {rolling}")
    if spec.pre is not None and transformation.window is not None:
        periods = counted(transformation.window, "period")
        yield Conflict(
            "pre", f"pre= does not go with {rolling}, which always uses {periods}"
        )
    if spec._learns_baseline and not transformation.whole_window:
        reason = (
            f"baseline=learned reweights a window's periods, and {rolling} has no "
            "such window; use rolling=demean"
        )
        yield Conflict("baseline", reason)
    if spec.lead_base == "window" and not transformation.whole_window:
        reason = (
            "lead_base=window is for the demean and detrend families, not for "
            f"{rolling}"
        )
        yield Conflict("lead_base", reason)
    needed = spec._periods_needed(spec._n_seasons)
    if spec.pre is not None and spec.pre < needed:
        yield Conflict(
            "pre",
            f"pre={spec.pre} is too few for {rolling}, which here needs {needed} "
            "periods",
        )


def _estimator(spec: Spec) -> Iterator[Conflict]:
    this, estimator = f"estimator={spec.estimator}", spec._estimator
    for name in _ESTIMATOR_OPTIONS:
        if getattr(spec, name) is not None and name not in estimator.options:
            others = " or ".join(
                other.name for other in ESTIMATORS.values() if name in other.options
            )
            yield Conflict(name, f"{name}= is for estimator={others}, not for {this}")
    if spec.pscore == "multinomial" and not estimator.multinomial:
        others = _listed(names(ESTIMATORS, lambda other: other.multinomial))
        yield Conflict("pscore", f"pscore=multinomial is for {others}, not for {this}")
    if spec.pscore == "multinomial" and spec.paths:
        yield Conflict(
            "pscore", "pscore=multinomial does not go with paths=true; use pscore=logit"
        )
    if spec._learns_baseline and (estimator.matching or not estimator.outcome_model):
        reason = (
            f"baseline=learned enters the outcome model, and {this} has none; use "
            "estimator=ipwra"
        )
        yield Conflict("baseline", reason)
    if spec.estimand == "population" and spec.overall == "collapse":
        reason = (
            "overall=collapse takes the cohorts' shares as given, so "
            "estimand=population needs overall=joint"
        )
        yield Conflict("overall", reason)
    if spec.overall == "collapse" and not estimator.regression:
        yield Conflict(
            "overall",
            f"overall=collapse is a regression, for estimator=ra; {this} takes joint",
        )


def _weights(spec: Spec) -> Iterator[Conflict]:
    this = f"estimator={spec.estimator}"
    others = _listed(names(ESTIMATORS, lambda other: not other.matching))
    if spec._estimator.matching and spec.repeated == "pool":
        reason = (
            f"repeated=pool weights the units, and {this} takes no weights; use "
            f"repeated=mean, or one of {others}"
        )
        yield Conflict("repeated", reason)
    if spec._estimator.matching and spec.weights and not spec._averages_rows:
        yield Conflict("weights", f"{this} takes no weights=; {others} do")
    if spec._summarises_weights and spec._averages_rows:
        reason = (
            f"under repeated={spec.repeated} each row has its own weight, but "
            f"{spec.weights} is one number a unit; name the column itself"
        )
        yield Conflict("weights", reason)


def _covariance(spec: Spec) -> Iterator[Conflict]:
    if spec.vce is not None:
        yield from _stated_vce(spec)
    for name in ("coords", "cutoff"):
        if getattr(spec, name) is not None and not (
            spec.vce and spec._variance.spatial
        ):
            others = " or ".join(names(VARIANCES, lambda other: other.spatial))
            yield Conflict(name, f"{name}= is only for vce={others}")


def _stated_vce(spec: Spec) -> Iterator[Conflict]:
    estimator, vce, variance = (
        f"estimator={spec.estimator}",
        f"vce={spec.vce}",
        spec._variance,
    )
    if spec._estimator.matching:
        only = f"{estimator} has only Abadie and Imbens' robust standard errors"
        if spec.cluster is not None:
            yield Conflict("cluster", f"{only}, so it takes no cluster=")
        if not variance.serves_matching:
            yield Conflict("vce", f"{only}, not {vce}")
    if variance.regression_only and not spec._estimator.regression:
        others = _listed(
            names(VARIANCES, lambda other: not other.regression_only), "or"
        )
        yield Conflict("vce", f"{vce} is for estimator=ra; {estimator} takes {others}")
    if spec.cluster is not None and not variance.takes_cluster:
        others = " or vce=".join(names(VARIANCES, lambda other: other.takes_cluster))
        yield Conflict("cluster", f"cluster= goes with vce={others}, not with {vce}")
    if variance.classical and spec.estimand == "population":
        reason = (
            "estimand=population needs errors that let effects vary by unit, unlike "
            f"{vce}; use vce=adaptive or vce=robust"
        )
        yield Conflict("vce", reason)
    if variance.spatial and (spec.coords is None or spec.cutoff is None):
        yield Conflict("vce", f"{vce} needs coords=lat + lon and cutoff= in kilometres")


def _listed(words: list[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
