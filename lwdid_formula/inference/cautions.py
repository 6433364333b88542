"""What a user must hear about an analysis: who was left out, and what to doubt."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import runs
from .._utils.notes import Notes, counted, some
from ..transform.keys import CONTRAST, POST
from .analysis import Analysis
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
