"""When each resampling method is refused, and when it is doubted."""

from __future__ import annotations

from .._utils.notes import Notes, counted, some
from ..errors import EstimationError
from ..inference.analysis import Analysis, by_unit
from ..inference.vcov.clusters import Clusters

_FEW_TO_RESAMPLE = 10  # units or clusters on one side


def check_randomization(analysis: Analysis) -> None:
    if analysis.spec.paths:
        raise EstimationError(
            "Randomization inference reassigns dates of adoption, so it cannot handle "
            "units that leave treatment (paths=true). Use fit.bootstrap()."
        )
    if analysis.spec._estimator.learners:
        raise EstimationError(
            "Randomization inference would have to retrain the learners of "
            "estimator=dml in every draw. Refit with estimator=aipw."
        )
    _refuse_spatial(analysis, "Randomization inference")


def check_wild(analysis: Analysis, notes: Notes) -> None:
    if not analysis.spec._estimator.regression:
        raise EstimationError(
            "The wild bootstrap redraws a regression's residuals, and "
            f"estimator={analysis.spec.estimator} is not a regression. Use "
            "estimator=ra, or the fit's own standard errors."
        )
    _refuse_spatial(analysis, "The wild bootstrap")
    fewest, side = _smaller_side(analysis)
    instead = "Use vce=adaptive, or fit.ritest()."
    if fewest <= 2:
        notes.warn(
            "few-clusters",
            f"With {counted(fewest, side)} the wild bootstrap fails (MacKinnon and "
            f"Webb, 2017). {instead}",
        )
    elif analysis.spec.overall == "joint":
        panel, clusters = analysis.panel, Clusters(analysis.panel)
        single = [
            panel.period_name(cohort)
            for cohort in panel.cohorts
            if len(clusters.among(panel.cohort == cohort)) == 1
        ]
        if single:
            notes.warn(
                "single-cluster",
                "The wild bootstrap misses the variance of a cohort that has a single "
                f"unit or cluster ({some(single)}). {instead}",
            )


def check_bootstrap(analysis: Analysis, notes: Notes) -> None:
    if analysis.spec._estimator.matching:
        raise EstimationError(
            "The bootstrap is invalid for matching (Abadie and Imbens, 2008). Use "
            "the fit's own standard errors."
        )
    _refuse_spatial(analysis, "The panel bootstrap")
    fewest, side = _smaller_side(analysis)
    if fewest == 1:
        raise EstimationError(
            f"The bootstrap cannot estimate the variance of a single {side}. Use "
            "vce=adaptive, or fit.ritest()."
        )
    if fewest < _FEW_TO_RESAMPLE:
        notes.warn(
            "few-clusters",
            f"With only {counted(fewest, side)}, bootstrap errors are too small. Use "
            "vce=adaptive, fit.ritest() or fit.wildboot().",
        )


def _refuse_spatial(analysis: Analysis, method: str) -> None:
    if analysis.spec._variance.spatial:
        raise EstimationError(
            f"{method} assumes that units are independent, but vce={analysis.spec.vce} "
            "says that neighbours are correlated. Put neighbouring units in the same "
            "area, and refit with vce=cluster and cluster= that area."
        )


def _smaller_side(analysis: Analysis) -> tuple[int, str]:
    """The number of clusters on the side that has fewer, and what to call them."""
    cells, clusters = by_unit(analysis).cells, Clusters(analysis.panel)
    noun = "unit" if analysis.panel.cluster is None else "cluster"
    arms = zip(cells.arms(cells.first_spell), ("treated", "control"), strict=True)
    return min((len(clusters.among(units)), f"{side} {noun}") for units, side in arms)
