"""What a user must hear about a fit: who was left out, and what to doubt."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy

from .._utils.arrays import Floats, Ints, runs
from .._utils.notes import Notes, counted, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.matching import correction
from ..estimators.propensity import Logit
from ..estimators.task import NotEstimable, Sample
from ..transform.controls import CONTRAST, POST
from ..transform.cross_sections import CrossSections, cell_sections
from ..transform.period_effects import PeriodEffects
from ..transform.rows import standardized
from .adaptive_check import compare_with_adaptive
from .analysis import Analysis, analyse
from .linear_weights import headline_for
from .thin_comparisons import not_yet_offer, note_few_never_treated, warn_of_few_areas
from .vcov.clusters import Clusters, GroupSums
from .vcov.covariance import Covariance

# The note that effects vary enough for the population's ATT to be much less certain.
#
# Each cohort adds the spread of its units' fitted effects around the overall ATT:
#
#     the mean over its n units of (sum over its cells of a_c (tau_ci - theta))^2 / n
#
# That is, roughly, what `estimand=population` adds to the variance.


_MUCH_MORE = 1.3**2 - 1  # of the variance


def note_varying_effects(analysis: Analysis, notes: Notes) -> None:
    panel, spec, cells = analysis.panel, analysis.spec, analysis.cells
    terms = 1 if cells.effect_slopes is None else 1 + len(panel.x.names)
    free = len(panel.cohorts) * terms - 1
    if spec.estimand == "population" or spec._estimator.matching or not free:
        return
    share = _added_variance(analysis) / analysis.headline.se[0] ** 2
    treated = panel.n_units - panel.n_never
    # Estimated effects differ by chance too, and the noisiest cohort's by more.
    by_chance = 2 * scipy.special.chdtri(free, 0.001) / treated
    if share > max(_MUCH_MORE, by_chance):
        notes.add(
            "varying-effects",
            "Effects vary with the cohort or the covariates, and the standard error is "
            "for the mean effect on these treated units. For a population like them, "
            "as in csdid and teffects, estimand=population gives a larger one.",
        )


def _added_variance(analysis: Analysis) -> float:
    cells, row = analysis.cells, analysis.joint_headline.combination
    slopes = cells.effect_slopes
    if slopes is None:  # the other estimators' errors count the covariates already
        slopes = cells.estimate[:, None]
    slopes, theta = slopes[row.cells], row.weights @ cells.estimate[row.cells]
    variance, terms = 0.0, slice(slopes.shape[1])
    for at in runs(cells.keys["cohort"][row.cells]):
        sample, weights = cells.sample[row.cells[at.start]], row.weights[at]
        deviation = weights @ slopes[at]
        deviation[0] -= theta * weights.sum()
        gram = cells.design.gram[sample, 0, terms, terms]
        mean_square = deviation @ gram @ deviation / gram[0, 0]
        variance += mean_square / cells.design.n[sample, 0]
    return float(variance)


# Reasons to doubt a fit's overall ATT or its standard error.


_SE_GAP = 0.15
_SHIFT = 0.25  # of a standard error
_FEW, _SOME = 10, 20  # units or clusters


def doubt(analysis: Analysis, notes: Notes) -> None:
    spec, panel = analysis.spec, analysis.panel
    if spec._clustered_by:
        _few_clusters(analysis, notes)
    if spec._is_poisson:
        from .count_warnings import review_counts

        review_counts(analysis, notes)
    if np.isnan(analysis.headline.df[0]):
        notes.warn(
            "no-standard-error",
            "The effect has no standard error: the outcome has no residual variation "
            "that this vce can see, or the estimated variance is not positive.",
        )
        return
    if not (spec._variance.classical or spec._variance.adaptive):
        _small_sides(analysis, notes)
    if spec._variance.spatial:
        warn_of_few_areas(analysis, notes)
    compare_with_adaptive(analysis, notes)
    if spec._is_poisson:
        return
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
    sides = _sides(analysis.covariance)[cells.sample]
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
            warn=np.any(lone & cells.first_spell) and _has_lone_side(analysis),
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
            advice += not_yet_offer(analysis) if name == "control" else ""
            notes.warn(
                "few-on-a-side",
                f"With only {counted(round(typical), f'{name} {noun}')}{extent}, "
                f"vce={spec.vce} gives standard errors that tend to be too small, "
                f"however many {noun}s there are in all.{advice}",
            )


def _sides(covariance: Covariance) -> Ints:
    return GroupSums.of(covariance.cells, covariance.panel).sides


def _has_lone_side(analysis: Analysis) -> bool:
    """Whether the overall ATT itself has a borrowed part."""
    covariance = analysis.headline.covariance
    samples = covariance.cells.sample[analysis.headline.combination.cells]
    return bool(_sides(covariance)[samples].min() == 1)


def _collapsed_error(analysis: Analysis, notes: Notes) -> None:
    collapsed, joint = analysis.headline.se[0], analysis.joint_headline.se[0]
    if np.isnan(joint) or abs(collapsed / joint - 1) > _SE_GAP:
        other = "no standard error" if np.isnan(joint) else f"{joint:.4g}"
        notes.warn(
            "collapsed-error",
            f"The standard error {collapsed:.4g} comes from the papers' single "
            "regression, which is not exact with several cohorts. overall=joint "
            f"combines the cohorts' own regressions, and gives {other}."
            + not_yet_offer(analysis),
        )


def _attrition(analysis: Analysis, notes: Notes) -> None:
    """Gaps at random move the two apart too, but not by a whole standard error."""
    collapsed, joint = analysis.headline, analysis.joint_headline
    if abs(collapsed.estimate[0] - joint.estimate[0]) > collapsed.se[0]:
        notes.warn(
            "attrition",
            f"Attrition moves the overall {analysis.spec._effect}: "
            f"{collapsed.estimate[0]:.4g} averages each unit over the periods in which "
            "it is observed. overall=joint "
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
    if analysis.spec._learns_baseline:  # its slopes would change too
        spec = replace(analysis.model.spec, unbalanced="adjust")
        adjusted = analyse(
            replace(analysis.model, spec=spec), Notes()
        ).headline.estimate[0]
    notes.warn(
        "leak", f"{cause}: unbalanced=adjust removes them and gives {adjusted:.4g}."
    )


# What a user must hear about an analysis: who was left out, and what to doubt.


def review(analysis: Analysis, notes: Notes) -> None:
    if not analysis.panel.n_never:
        _everyone_treated(analysis, notes)
    if not analysis.panel.balanced:
        _left_out(analysis, notes)
    doubt(analysis, notes)
    note_few_never_treated(analysis, notes)
    _inexact_matches(analysis, notes)


def _everyone_treated(analysis: Analysis, notes: Notes) -> None:
    panel, cells, keys = analysis.panel, analysis.cells, analysis.cells.keys
    alone = cells.first_spell & ~cells.design.has_controls[cells.sample]
    if alone.any():
        first = panel.period_name(keys["period"][alone].min())
        notes.add(
            "no-untreated",
            f"From {first} on there are no controls, so a slope compares the larger "
            "doses of a cohort with its smaller ones.",
        )
        return
    last, final = (
        panel.period_name(panel.cohort[-1]),
        panel.period_name(keys["period"][keys["kind"] == POST].max()),
    )
    notes.add(
        "everyone-treated",
        f"Every unit is treated in the end, so effects stop in {final}, and cohort "
        f"{last} serves only as a control.",
    )
    if np.any(keys["kind"] == CONTRAST):
        notes.add(
            "contrasts-only",
            f"From {last} on there are only contrasts with it, which no aggregate "
            "uses: effects('contrast').",
        )


def _left_out(analysis: Analysis, notes: Notes) -> None:
    cells, panel = analysis.cells, analysis.panel
    post = np.flatnonzero(cells.keys["kind"] == POST)
    missed = np.zeros(panel.n_units, dtype=bool)
    for keys, samples in (
        (cells.keys[post[at]], cells.sample[post[at]])
        for at in runs(cells.keys["cohort"][post])
    ):
        own = panel.cohort == keys["cohort"][0]
        missed |= own & (
            cells.treated[samples].sum(axis=0, dtype=np.int32)
            < len(np.unique(keys["period"]))
        )
        for key, sample in zip(keys, samples, strict=True):
            start = np.searchsorted(panel.cohort, key["controls_from"])
            missed[start:] |= ~cells.control[sample, start:]
    # The others were left out by their region.
    missed &= (panel.observed != panel.has_data).any(axis=1)
    unused = missed & ~cells.members(post)
    reason = "the outcome is missing or too few pre-treatment periods are observed"
    for units, extent in ((missed & ~unused, "some"), (unused, "all")):
        if units.any():
            names = some(panel.units[np.flatnonzero(units)[:6]])
            sentence = (
                f"Left out of {extent} effects, as {reason}: "
                f"{counted(int(units.sum()), 'unit')} ({names})."
            )
            notes.add(
                "left-out",
                (sentence),
                warn=extent == "all" and np.any(panel.cohort[units] < panel.n_periods),
            )


# The warning that inexact matches bias the overall ATT.


_TOLERATED = 0.25  # standard errors


def _inexact_matches(analysis: Analysis, notes: Notes) -> None:
    spec = analysis.spec
    if not spec._estimator.matching or spec.bias_adjust:
        return
    bias = float((analysis.joint_headline.combination @ _cell_biases(analysis))[0])
    se = analysis.headline.se[0]
    if abs(bias) > _TOLERATED * se:
        others = "a caliper" if spec.replace else "replace=true"
        notes.warn(
            "matching-bias",
            "The matches are inexact, which biases the overall ATT by about "
            f"{bias:.3g}, or {abs(bias) / se:.2f} standard errors. Use "
            f"bias_adjust=true (Abadie and Imbens, 2011), {others}, or "
            "estimator=ipwra.",
        )


def _cell_biases(analysis: Analysis) -> Floats:
    """The regression correction of each cell of the overall ATT, and 0 for the rest."""
    cells, panel, spec = analysis.cells, analysis.panel, analysis.spec
    biases = np.zeros(len(cells.keys))
    sections = cell_sections(analysis.rows, panel, spec)
    for section, (block, _) in zip(sections, cells.blocks, strict=True):
        post = cells.first_spell[block]
        for number in np.unique(section.sample[post]):
            own = np.flatnonzero(post & (section.sample == number))
            at = block.start + own
            weights = cells.weights(cells.sample[at[:1]])[0]
            with suppress(NotEstimable):  # too few controls to tell
                sample = _sample(section, own, panel)
                biases[at] = _bias(sample, weights, on_score=spec.pscore is not None)
    return biases


def _bias(sample: Sample, weights: Floats, on_score: bool) -> Floats:
    """Under psm only the gap in the score is a bias.

    Given the score, the covariates differ by chance, and the standard error counts
    that.
    """
    if on_score:
        score = Logit()(sample)
        index = np.vstack([score.sample.ps[0], score.log_odds])
        sample = replace(score.sample, x=index)
    sample = sample.subset(~sample.d | (weights[sample.units] > 0))
    use = -weights[sample.units[sample.control]] * sample.n1
    return sample.y[:, sample.control] @ correction(sample, sample.x, use).weights


def _sample(section: CrossSections, cells: Ints, panel: Panel) -> Sample:
    inside = section.member[section.sample[cells[0]]]
    units = section.rows[inside]
    panel = panel.for_cohort(int(section.keys["cohort"][0]))
    return Sample(
        y=section.y[cells][:, inside],
        x=standardized(panel.x)[:, units],
        ps=standardized(panel.ps)[:, units],
        weight=np.ones(len(units)),
        units=units,
        n1=int(inside[: section.n_own].sum()),
        x_names=panel.x.names,
        ps_names=panel.ps.names,
    )
