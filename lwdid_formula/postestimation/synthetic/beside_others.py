"""The synthetic rows of `lw.compare`, which must be quick on any panel."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._utils.notes import Notes
from ...data.panel import Panel
from ...errors import EstimationError
from ...formula import Spec
from .donor_pool import DonorPool, donor_pool
from .donors import METHODS, SyntheticMethod
from .estimation import estimate
from .synthetic_effects import SyntheticEffects

# In cohorts times donors times periods: about a second's work for each method.
_MOST_FOR_PLACEBO = 5_000
# The same for the estimate itself, in cohorts times the panel's size times its shorter
# side.
_MOST_FOR_ESTIMATE = 300_000_000


def synthetic_rows(
    panel: Panel, stated: Spec, by: str, notes: Notes
) -> dict[str, pd.DataFrame | None]:
    """Each method's table, or None with the reason in `notes`."""
    both = " and ".join(METHODS)
    try:
        pool = donor_pool(panel, stated)
    except EstimationError as reason:
        notes.add("no-estimate", f"{both}: No estimate. {reason}")
        return dict.fromkeys(METHODS)
    if len(panel.cohorts) * panel.y.size * min(panel.y.shape) > _MOST_FOR_ESTIMATE:
        notes.add(
            "no-estimate",
            f"{both}: No estimate. They would be slow on a panel this large; call "
            "lw.synthetic(fit) for them.",
        )
        return dict.fromkeys(METHODS)
    found = {name: Notes() for name in METHODS}
    effects = {name: _quickly(pool, METHODS[name], found[name]) for name in METHODS}
    for name, own in found.items():
        for note in own:
            shared = all(note.text in other.sentences for other in found.values())
            notes.extend([note], prefix=f"{both if shared else name}: ")
    if by == "overall" and len(pool.adoptions) > 1:
        notes.add("synthetic-weights", _other_weights(effects))
    return {name: each.table(by) for name, each in effects.items()}


def _quickly(
    pool: DonorPool, method: SyntheticMethod, notes: Notes
) -> SyntheticEffects:
    """As `lw.synthetic` would, unless that takes a slow placebo error."""
    placebo_is_possible = len(pool.donors) > len(pool.treated)
    work = len(pool.adoptions) * pool.donors.size
    if work <= _MOST_FOR_PLACEBO or not placebo_is_possible:
        return estimate(pool, method, notes)
    vce = "jackknife" if method.differenced and pool.sizes.min() > 1 else "none"
    try:
        effects = estimate(pool, method, notes, vce=vce)
    except EstimationError:  # one donor has all the weight
        effects = estimate(pool, method, notes, vce="none")
    instead = "no standard" if effects.replicates is None else "a jackknife"
    notes.add(
        "slow-placebo",
        f"The placebo error is slow on a panel this large, so the row has {instead} "
        "error. lw.synthetic(fit) gives the placebo error.",
    )
    return effects


def _other_weights(effects: dict[str, SyntheticEffects]) -> str:
    by_size = []
    for name, each in effects.items():
        cohorts = each.table("cohort")
        mean = np.average(cohorts["estimate"], weights=cohorts["n_treated"])
        by_size.append(f"{mean:.4g} ({name})")
    return (
        "The synthetic rows weight each cohort by its units times its treated periods. "
        f"By its units alone, as in the rolling rows, they are {' and '.join(by_size)}."
    )
