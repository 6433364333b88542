"""A cell's outcome as a weighted sum of a unit's own outcomes, a_ci'y_i.

Every transformation is linear, so applying it to the identity matrix gives its weights.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._utils.arrays import Bools, Floats, distinct_rows, totals
from ..data.panel import Panel
from ..formula import Spec
from .keys import Keys
from .rolling import cohort_outcomes, transform
from .sections import post_mean, slope_window
from .unit_fits import unit_slopes

# From outcomes and where they are observed, periods by units, to those of some cells of
# one cohort, cells by units.
Outcome = Callable[[Floats, Bools, Keys, Panel, Spec], Floats]

_ENTRIES_AT_ONCE = 500_000


def in_each_period(
    y: Floats, observed: Bools, keys: Keys, panel: Panel, spec: Spec
) -> Floats:
    """The outcome of `cell_sections`."""
    cohort = int(keys["cohort"][0])
    return cohort_outcomes(y, observed, cohort, panel, spec)[0][keys["period"]]


def mean_after(
    y: Floats, observed: Bools, keys: Keys, panel: Panel, spec: Spec
) -> Floats:
    """The outcome of `collapsed_section`, under common timing."""
    cohort = int(keys["cohort"][0])
    return post_mean(
        *transform(y, observed, spec._window(cohort), panel, spec), cohort
    )[0][None]


def slope_before(
    y: Floats, observed: Bools, keys: Keys, panel: Panel, spec: Spec
) -> Floats:
    """The outcome of `slope_sections`."""
    window = slope_window(int(keys["cohort"][0]), spec)
    used = observed & np.isin(np.arange(len(y)), window)[:, None]
    return unit_slopes(y, used, panel)[0][None]


def outcome_weights(
    outcome: Outcome,
    keys: Keys,
    observed: Bools,
    weights: Floats,
    columns: Floats,
    panel: Panel,
    spec: Spec,
) -> Floats:
    """Weighted sums of the units' a_ci: (cells, columns, periods).

        sum over i of weights[c, i] columns[m, i] a_ci

    `observed` is (periods, units). Units with the same gaps have the same a_ci.
    """
    n_periods = len(observed)
    first, pattern = distinct_rows(observed.T)
    by_pattern = np.stack(
        [totals(weights * column, pattern) for column in columns], axis=1
    )
    sums = np.zeros((len(keys), len(columns), n_periods))
    step = max(_ENTRIES_AT_ONCE // n_periods**2, 1)
    for start in range(0, len(first), step):
        at = slice(start, start + step)
        seen = np.repeat(observed[:, first[at]], n_periods, axis=1)
        identities = np.tile(np.eye(n_periods), len(first[at])) * seen
        a = outcome(identities, seen, keys, panel, spec)
        sums += by_pattern[:, :, at] @ a.reshape(len(keys), -1, n_periods)
    return sums
