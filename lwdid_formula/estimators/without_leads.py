"""The cells from treatment on, for work that concerns only the overall ATT."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils.arrays import Bools, Floats
from ..transform.keys import from_treatment_on
from .cells import Cells, Influence


def without_leads(cells: Cells) -> Cells:
    """Matching's corrections tie leads to the other cells, so it keeps them all."""
    influence = cells.influence
    if influence is not None and influence.corrections:
        return cells
    kept = from_treatment_on(cells.keys)
    samples, sample = np.unique(cells.sample[kept], return_inverse=True)
    if influence is not None:
        influence = Influence(influence.values[kept], influence.weights[samples], [])
    kept_before, blocks = np.r_[0, np.cumsum(kept)], []
    for at, block in cells.blocks:
        start, stop = kept_before[[at.start, at.stop]].tolist()
        # A cohort's cells are in period order, so these are its last.
        values = block.values[len(block.values) - (stop - start) :]
        blocks.append((slice(start, stop), replace(block, values=values)))
    return Cells(
        rows=cells.rows,
        keys=cells.keys[kept],
        estimate=cells.estimate[kept],
        sample=sample,
        treated=cells.treated[samples],
        control=cells.control[samples],
        design=cells.design[samples],
        blocks=blocks,
        influence=influence,
        regressor_runs=[
            (slice(*np.searchsorted(samples, [run.start, run.stop]).tolist()), z)
            for run, z in cells.regressor_runs
        ],
        effect_slopes=_rows(cells.effect_slopes, kept),
        baseline_slopes=_rows(cells.baseline_slopes, kept),
    )


def _rows(by_cell: Floats | None, kept: Bools) -> Floats | None:
    return None if by_cell is None else by_cell[kept]
