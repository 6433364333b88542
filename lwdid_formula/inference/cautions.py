"""What a user must hear about an analysis: who was left out, and what to doubt."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import runs
from .._utils.notes import Notes, counted, some
from ..estimators.cells import Cells
from ..transform.keys import CONTRAST, POST
from .analysis import Analysis
from .distributions import f_tail
from .doubts import doubt


def review(analysis: Analysis, notes: Notes) -> None:
    if not analysis.panel.n_never:
        _everyone_treated(analysis, notes)
    if not analysis.panel.balanced:
        _left_out(analysis, notes)
    doubt(analysis, notes)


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
    missed &= ~panel.observed.all(axis=1)  # the others were left out by their region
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
