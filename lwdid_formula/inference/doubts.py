"""Reasons to doubt a fit's overall ATT or its standard error."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils.notes import Notes, counted, some
from ..errors import EstimationError
from ..transform.period_effects import PeriodEffects
from .analysis import Analysis, analyse
from .other_outcomes import headline_for
from .second_opinion import compare_with_adaptive
from .varying_effects import note_varying_effects
from .vcov.clusters import Clusters, sides_of

_SE_GAP = 0.15
_SHIFT = 0.25  # of a standard error
_FEW, _SOME = 10, 20  # units or clusters


def doubt(analysis: Analysis, notes: Notes) -> None:
    spec, panel = analysis.spec, analysis.panel
    if spec._clustered_by:
        _few_clusters(analysis, notes)
    if np.isnan(analysis.headline.se[0]):
        notes.warn(
            "no-standard-error",
            "The effect has no standard error: the outcome has no residual variation "
            "that this vce can see, or the estimated variance is not positive.",
        )
        return
    if not (spec._variance.classical or spec._variance.adaptive):
        _small_sides(analysis, notes)
    compare_with_adaptive(analysis, notes)
    note_varying_effects(analysis, notes)
    if analysis.collapsed and len(panel.cohorts) > 1:
        _collapsed_error(analysis, notes)
    if analysis.collapsed and not panel.balanced:
        _attrition(analysis, notes)
    if not panel.balanced and spec.unbalanced == "observed":
        _leaking_period_effects(analysis, notes)


def _few_clusters(analysis: Analysis, notes: Notes) -> None:
    cells, clusters = analysis.cells, Clusters(analysis.covariance.panel)
    used = cells.members(cells.first_spell)
    sizes = np.bincount(clusters.code, cells.rows.count * used)[clusters.among(used)]
    if len(sizes) < 2:
        raise EstimationError(
            f"{analysis.spec.cluster} has a single cluster. Cluster at a finer level, "
            "or not at all."
        )
    if analysis.spec._variance.adaptive:
        return
    advice = "Consider vce=adaptive or fit.wildboot()."
    if len(sizes) < _SOME:
        notes.add(
            "few-clusters",
            f"With only {len(sizes)} clusters, clustered standard errors tend to be "
            f"too small. {advice}",
            warn=len(sizes) < _FEW,
        )
    if (variation := sizes.std() / sizes.mean()) > 1:
        notes.add(
            "unequal-clusters",
            "Cluster sizes are very unequal (coefficient of variation "
            f"{variation:.2f}). {advice}",
        )


def _small_sides(analysis: Analysis, notes: Notes) -> None:
    """A robust formula sees the share 1 - 1/n of the variance of a side of n."""
    cells, panel, spec = analysis.cells, analysis.panel, analysis.spec
    noun = "unit" if spec.cluster is None else "cluster"
    clusters = None if spec.cluster is None else Clusters(analysis.covariance.panel)
    sides = sides_of(cells, clusters)[cells.sample]
    lone = cells.estimated & (sides.min(axis=1) == 1)
    if lone.any():
        cohorts = some(
            map(panel.period_name, np.unique(cells.keys["cohort"][lone])), 12
        )
        notes.add(
            "single-unit-cohort",
            f"Some effects of cohort {cohorts} have a single treated or control "
            f"{noun}, whose variance vce={spec.vce} cannot see. Their standard errors "
            f"borrow that part from the other {noun}s, as vce=adaptive does.",
            warn=np.any(lone & cells.first_spell)
            and _has_lone_side(analysis, clusters),
        )
    if spec._variance.counts_leverage:
        return
    row = analysis.joint_headline.combination
    for side, name in enumerate(("treated", "control")):
        sizes = sides[row.cells, side]
        typical = row.weights.sum() / max(row.weights @ ((sizes > 1) / sizes), 1e-12)
        if round(typical) < _FEW and not notes.has("few-clusters"):
            extent = (
                "" if len(panel.cohorts) == 1 else " in a typical cohort's comparison"
            )
            advice = "" if spec._estimator.matching else " Use vce=adaptive."
            notes.warn(
                "few-on-a-side",
                f"With only {counted(round(typical), f'{name} {noun}')}{extent}, "
                f"vce={spec.vce} gives standard errors that tend to be too small, "
                f"however many {noun}s there are in all.{advice}",
            )


def _has_lone_side(analysis: Analysis, clusters: Clusters | None) -> bool:
    """Whether the overall ATT itself has a borrowed part."""
    cells = analysis.headline.covariance.cells
    samples = cells.sample[analysis.headline.combination.cells]
    return bool(sides_of(cells, clusters)[samples].min() == 1)


def _collapsed_error(analysis: Analysis, notes: Notes) -> None:
    collapsed, joint = analysis.headline.se[0], analysis.joint_headline.se[0]
    if np.isnan(joint) or abs(collapsed / joint - 1) > _SE_GAP:
        other = "no standard error" if np.isnan(joint) else f"{joint:.4g}"
        notes.warn(
            "collapsed-error",
            f"The standard error {collapsed:.4g} comes from the papers' single "
            "regression, which is not exact with several cohorts. overall=joint "
            f"combines the cohorts' own regressions, and gives {other}.",
        )


def _attrition(analysis: Analysis, notes: Notes) -> None:
    """Gaps at random move the two apart too, but not by a whole standard error."""
    collapsed, joint = analysis.headline, analysis.joint_headline
    if abs(collapsed.estimate[0] - joint.estimate[0]) > collapsed.se[0]:
        notes.warn(
            "attrition",
            f"Attrition moves the overall ATT: {collapsed.estimate[0]:.4g} averages "
            "each unit over the periods in which it is observed. overall=joint "
            f"counts every period's effect equally, and gives {joint.estimate[0]:.4g}.",
        )


def _leaking_period_effects(analysis: Analysis, notes: Notes) -> None:
    rows, headline = analysis.rows, analysis.headline
    cause = (
        "Units are observed in different periods, so time effects leak into the "
        "estimate"
    )
    try:
        effects = PeriodEffects(analysis.panel, analysis.spec)
    except EstimationError:
        notes.add("leak", f"{cause}; the covariates are too many to tell by how much.")
        return
    y = rows.y if analysis.panel.weights is None else rows.y / rows.z[0]
    if analysis.panel.has_dated_covariates:  # each cohort has effects of its own
        adjusting = replace(analysis, spec=replace(analysis.spec, unbalanced="adjust"))
        leak = headline_for(analysis, y) - headline_for(adjusting, y)
    else:
        leak = headline_for(analysis, effects.fitted(y))
    if abs(leak) <= _SHIFT * headline.se[0]:
        return
    adjusted = headline.estimate[0] - leak
    if analysis.spec.baseline == "learned":  # its slopes would change too
        spec = replace(analysis.model.spec, unbalanced="adjust")
        adjusted = analyse(
            replace(analysis.model, spec=spec), Notes()
        ).headline.estimate[0]
    notes.warn(
        "leak", f"{cause}: unbalanced=adjust removes them and gives {adjusted:.4g}."
    )
