"""What a user must hear about an analysis: units left out, and reasons to doubt its
standard errors.
"""

from __future__ import annotations

import numpy as np

from .._utils.arrays import runs
from .._utils.notes import Notes, counted, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.cells import Cells
from ..transform.keys import CONTRAST, POST, cell_name
from ..transform.unit_fits import time_effects
from .analysis import Analysis
from .distributions import f_tail
from .other_outcomes import headline_for
from .vcov.clusters import Clusters

_SE_GAP = 0.15
_LEAK = 0.25
_VARIANCE_RATIO, _VARIANCE_P = 2.0, 0.01


def review(analysis: Analysis, notes: Notes) -> None:
    spec, panel = analysis.spec, analysis.panel
    if not spec._variance.classical:
        _groups_of_one(analysis, notes)
    if spec._variance.always_clustered:
        _few_clusters(analysis, notes)
    if not panel.n_never:
        _everyone_treated(analysis, notes)
    if not panel.balanced:
        _left_out(analysis, notes)
    if np.isnan(analysis.headline.se[0]):
        notes.warn(
            "no-standard-error",
            "The effect has no standard error: the outcome has no residual variation "
            "that this vce can see, or the estimated variance is not positive.",
        )
        return
    if spec._variance.classical:
        _unequal_variances(analysis.cells, notes)
    if spec.overall == "collapse" and len(panel.cohorts) > 1:
        _collapsed_against_joint(analysis, notes)
    if not panel.balanced and spec.unbalanced == "observed":
        _leaking_time_effects(analysis, notes)


def _everyone_treated(analysis: Analysis, notes: Notes) -> None:
    panel, keys = analysis.panel, analysis.cells.keys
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


def _groups_of_one(analysis: Analysis, notes: Notes) -> None:
    cells, panel = analysis.cells, analysis.panel
    samples = cells.sample[cells.first_spell]
    for side, members in (("treated", cells.treated), ("control", cells.control)):
        if members[samples].any(axis=0).sum() == 1:
            raise EstimationError(
                f"Robust standard errors cannot see the variance of a single {side} "
                "unit, whose residual is zero. Use estimator=ra with vce=ols, which "
                "is exact under normality, and fit.ritest()."
            )
    if cells.lone.any():
        cohorts = some(
            (
                panel.period_name(cohort)
                for cohort in np.unique(cells.keys["cohort"][cells.lone])
            ),
            12,
        )
        headline = analysis.headline.covariance.is_classical(
            analysis.headline.combination
        )[0]
        notes.add(
            "single-unit-cohort",
            (
                f"Cells of cohort {cohorts} have a single treated or control unit, "
                "whose variance a robust formula cannot see. The cohort, period and "
                "event rows and the tests that use those cells have classical "
                f"standard errors, {'and so has' if headline else 'but not'} the "
                "headline."
            ),
            warn=headline,
        )


def _few_clusters(analysis: Analysis, notes: Notes) -> None:
    cells, panel, clusters = analysis.cells, analysis.panel, Clusters(analysis.panel)
    used = cells.members(cells.first_spell)
    sizes = np.bincount(clusters.code[used])[clusters.among(used)]
    advice = "vce=cr2 or fit.wildboot()"
    if len(sizes) < 2:
        raise EstimationError(
            f"{analysis.spec.cluster} has a single cluster. Cluster at a finer level, "
            "or not at all."
        )
    if len(sizes) < 20:
        notes.add(
            "few-clusters",
            (
                f"With only {len(sizes)} clusters, clustered standard errors tend to "
                f"be too small. Consider {advice}."
            ),
            warn=len(sizes) < 10,
        )
    if sizes.std() > sizes.mean():
        variation = sizes.std() / sizes.mean()
        notes.add(
            "unequal-clusters",
            "Cluster sizes are very unequal (coefficient of variation "
            f"{variation:.2f}). Consider {advice}.",
        )
    _sides_in_one_cluster(cells, clusters, panel, notes)


def _sides_in_one_cluster(
    cells: Cells, clusters: Clusters, panel: Panel, notes: Notes
) -> None:
    post = cells.estimated & (cells.keys["kind"] == POST) & ~cells.lone
    for side, members in (
        ("treated units", cells.treated),
        ("controls", cells.control),
    ):
        single = cells.keys[post & (clusters.count(members) == 1)[cells.sample]]
        if len(single):
            notes.warn(
                "single-cluster",
                f"A single cluster holds all the {side} of "
                f"{some((cell_name(key, panel) for key in single), 3)}, so clustered "
                "standard errors miss that cluster's shock. Collapse to clusters: "
                "make the cluster the unit, with repeated=mean and vce=ols.",
            )


def _collapsed_against_joint(analysis: Analysis, notes: Notes) -> None:
    collapsed, joint = analysis.headline.se[0], analysis.joint_headline.se[0]
    if np.isnan(joint) or abs(collapsed / joint - 1) > _SE_GAP:
        other = "there is none to report" if np.isnan(joint) else f"it is {joint:.4g}"
        notes.warn(
            "collapsed-error",
            f"The collapsed regression's standard error, {collapsed:.4g}, is not "
            "exact with several cohorts; under overall=joint, which holds its size, "
            f"{other}.",
        )


def _leaking_time_effects(analysis: Analysis, notes: Notes) -> None:
    rows = analysis.rows
    y = rows.y if analysis.panel.weights is None else rows.y / rows.z[0]
    leak = headline_for(
        analysis, time_effects(y, rows.observed, analysis.panel, analysis.spec)[:, None]
    )
    if abs(leak) > _LEAK * analysis.headline.se[0]:
        notes.warn(
            "leak",
            "Units are observed in different periods, so common time effects leak "
            "into the estimate: unbalanced=adjust removes them and gives "
            f"{analysis.headline.estimate[0] - leak:.4g}.",
        )


def _unequal_variances(cells: Cells, notes: Notes) -> None:
    ratio, p_value = variance_ratio(cells)
    if (
        p_value < _VARIANCE_P
        and max(ratio, 1 / ratio if ratio else np.inf) > _VARIANCE_RATIO
    ):
        notes.warn(
            "unequal-variances",
            f"The treated units' residual variance is {ratio:.2g} times the controls' "
            f"(p = {p_value:.2g}), and vce=ols takes them to be equal. Consider "
            "vce=hc3.",
        )


def variance_ratio(cells: Cells) -> tuple[float, float]:
    """Treated over control residual variance in the post-treatment cells, and its
    two-sided p-value.

    A cohort's cells are correlated, so they count as tr(S)^2 / tr(S^2) independent ones
    (Box, 1954).
    """
    df = (cells.design.n - cells.design.arm_leverage)[cells.sample]
    ratios, treated_df, control_df = [], [], []
    for at, block in cells.blocks:
        post = np.flatnonzero(cells.first_spell[at])
        if not len(post):
            continue
        values = (
            block.values[post[0] : post[-1] + 1]
            if np.ptp(post) < len(post)
            else block.values[post]
        )
        treated, control = values[:, : block.n_own], values[:, block.n_own :]
        s, (df1, df0) = control @ control.T, df[at][post].mean(axis=0)
        if min(df1, df0) >= 0.5 and s.trace() > 0:
            independent = s.trace() ** 2 / np.vdot(s, s)
            ratios.append(
                np.einsum("cr,cr->", treated, treated) / df1 / (s.trace() / df0)
            )
            treated_df.append(df1 * independent)
            control_df.append(df0 * independent)
    if not ratios:
        return 1.0, 1.0
    ratio = float(np.average(ratios, weights=treated_df))
    tail = f_tail(ratio, sum(treated_df), min(control_df))
    return ratio, 2 * min(tail, 1 - tail)
