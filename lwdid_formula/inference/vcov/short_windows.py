"""The further variance of a hidden group that is seen in fewer periods than the others.

A complete unit's transformed outcome in cell c is a_c'y. A group with gaps has other
weights a_cj. If errors are independent over time with variance s^2, a least-squares fit
to fewer periods is the complete fit plus noise that is uncorrelated with it, so

    V[c, d] gains  s_c s_d F_cj F_dj (a_cj - a_c)'(a_dj - a_d)
    s_c^2 = S[c, c] / a_c'a_c

Scaling each cell's variance would not do: the noise of a short baseline is common to
all of a cohort's cells, and does not average out.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._utils.arrays import Floats, Ints, ratio, runs
from ...estimators.task import Model
from ...transform.outcome_weights import Outcome, outcome_weights
from .borrowed import Borrowed


def short_windows(
    borrowed: Borrowed, model: Model, outcome: Outcome
) -> Iterator[tuple[Ints, Floats]]:
    """For each cohort, some of its cells and what to add to their covariance."""
    cells, groups = borrowed.visibility.cells, borrowed.visibility.groups
    panel, scale = model.panel, borrowed.scale
    incomplete = np.atleast_2d(~panel.observed.all(axis=1))
    has_gaps = groups.holding(incomplete)[0, borrowed.groups]
    always = np.ones((panel.n_periods, 1), dtype=bool)
    for at in runs(cells.keys["cohort"][borrowed.cells]) if len(borrowed.cells) else ():
        own = borrowed.cells[at]
        f = borrowed.f[borrowed.f_row[own]]
        short = has_gaps & f.any(axis=0)
        if not short.any():
            continue
        belongs = borrowed.groups[short, None] == groups.code
        units = np.flatnonzero(belongs.any(axis=0))
        belongs = belongs[:, units].astype(float)
        inside = (cells.treated[:, units] | cells.control[:, units])[cells.sample[own]]
        weights, keys = inside * groups.unit_weight[units], cells.keys[own]
        sums = outcome_weights(
            outcome, keys, panel.observed[units].T, weights, belongs, panel, model.spec
        )
        complete = outcome_weights(
            outcome,
            keys,
            always,
            np.ones((len(own), 1)),
            np.ones((1, 1)),
            panel,
            model.spec,
        )
        gaps = ratio(sums, (weights @ belongs.T)[:, :, None]) - complete
        spread = np.sqrt(ratio(scale[at], np.sum(complete**2, axis=(1, 2))))
        noise = (gaps * (spread[:, None] * f[:, short])[:, :, None]).reshape(
            len(own), -1
        )
        yield own, noise @ noise.T
