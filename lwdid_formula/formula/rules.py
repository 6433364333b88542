"""Which options go together. An option that cannot apply is never silently ignored."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from .spec import Spec

_MATCHING = ("psm", "match")
_ESTIMATORS_OF = {
    "ps": ("ipw", "ipwra", "aipw", "psm", "dml"),
    "trim": ("ipw", "ipwra", "aipw", "psm", "dml"),
    "pscore": ("ipw", "ipwra", "aipw", "psm"),
    "neighbors": _MATCHING,
    "caliper": _MATCHING,
    "replace": _MATCHING,
    "folds": ("dml",),
    "seed": ("dml",),
}


class Conflict(NamedTuple):
    option: str  # the one that cannot apply
    reason: str


def first_conflict(spec: Spec) -> Conflict | None:
    return next(chain(_timing(spec), _transformation(spec), _estimator(spec), _covariance(spec)), None)


def _timing(spec: Spec) -> Iterator[Conflict]:
    if spec.treatment == "1" and spec.gvar is None:
        yield Conflict("gvar", "a treatment of 1 needs gvar=, the column of first treated periods")
    if spec.never is not None and spec.gvar is None:
        yield Conflict("never", "never= names a code of the cohort column, so it needs gvar=")
    if spec.treatment == "1" and spec.post is not None:
        yield Conflict("post", "post= needs an ever-treated indicator as the treatment, not 1")
    if spec.treatment == "1" and spec.paths:
        yield Conflict("paths", "paths=true needs the indicator of being treated now as the treatment, not 1")


def _transformation(spec: Spec) -> Iterator[Conflict]:
    rolling = f"rolling={spec.rolling}"
    if spec.degree is not None and not spec.rolling.startswith("detrend"):
        yield Conflict("degree", f"degree= is for detrend, detrendq and detrendm, not for {rolling}")
    for name in ("season", "Q"):
        if getattr(spec, name) is not None and not spec._seasonal:
            yield Conflict(name, f"{name}= is for demeanq, detrendq, demeanm and detrendm, not for {rolling}")
    if spec.pre is not None and spec.rolling == "longdiff":
        yield Conflict("pre", f"pre= does not go with {rolling}, which always uses one period")
    needed = spec._periods_needed(spec._n_seasons)
    if spec.pre is not None and spec.pre < needed:
        yield Conflict("pre", f"pre={spec.pre} is too few for {rolling}, which here needs {needed} periods")


def _estimator(spec: Spec) -> Iterator[Conflict]:
    estimator = f"estimator={spec.estimator}"
    for name, estimators in _ESTIMATORS_OF.items():
        if getattr(spec, name) is not None and spec.estimator not in estimators:
            yield Conflict(name, f"{name}= is for estimator={' or '.join(estimators)}, not for {estimator}")
    if spec.pscore == "multinomial" and spec.estimator == "psm":
        yield Conflict("pscore", f"pscore=multinomial is for ipw, ipwra and aipw, not for {estimator}")
    if spec.pscore == "multinomial" and spec.paths:
        yield Conflict("pscore", "pscore=multinomial does not go with paths=true; use pscore=logit")
    if spec.overall == "collapse" and spec.estimator != "ra":
        yield Conflict("overall", f"overall=collapse is a regression, for estimator=ra; {estimator} takes joint")
    if spec.weights is not None and spec.estimator in _MATCHING and spec.repeated != "mean":
        yield Conflict("weights", f"{estimator} takes no weights=; ra, ipw, ipwra and aipw do")


def _covariance(spec: Spec) -> Iterator[Conflict]:
    estimator, vce = f"estimator={spec.estimator}", f"vce={spec.vce}"
    if spec.estimator in _MATCHING:
        only = f"{estimator} has only Abadie and Imbens' robust standard errors"
        if spec.cluster is not None:
            yield Conflict("cluster", f"{only}, so it takes no cluster=")
        if spec.vce not in (None, "hc1"):
            yield Conflict("vce", f"{only}, not {vce}")
    if spec.vce in ("ols", "hc2", "hc3", "hc4", "cr2") and spec.estimator != "ra":
        yield Conflict("vce", f"{vce} is for estimator=ra; {estimator} takes robust, cluster or conley")
    if spec.cluster is not None and spec.vce not in ("cluster", "cr2"):
        yield Conflict("cluster", f"cluster= goes with vce=cluster or vce=cr2, not with {vce}")
    if spec.vce == "conley" and (spec.coords is None or spec.cutoff is None):
        yield Conflict("vce", "vce=conley needs coords=lat + lon and cutoff= in kilometres")
    for name in ("coords", "cutoff"):
        if getattr(spec, name) is not None and spec.vce != "conley":
            yield Conflict(name, f"{name}= is only for vce=conley")
