"""From a fit to its synthetic counterpart, for `lw.synthetic` and `lw.compare`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._utils import checks
from ..._utils.notes import Notes, counted
from ...data.panel import Panel
from ...errors import EstimationError
from ...formula import Spec
from ...model.results import Fit, state_of
from .donor_pool import DonorPool, donor_pool, note_differences
from .result import Synthetic, SyntheticEffects
from .weights import (
    METHODS,
    Replicates,
    Synthesis,
    SyntheticMethod,
    cohort_effects,
    count_assignments,
    jackknife,
    placebo,
)

# `synthetic`: from a fit to its synthetic counterpart.


REPS = 200
_FEW_DONORS = 10


def synthetic(
    fit: Fit,
    method: str = "sdid",
    *,
    vce: str | None = None,
    reps: int = REPS,
    seed: int | None = 0,
) -> Synthetic:
    """Synthetic difference-in-differences or synthetic control, on a fit's data.

    Both compare each cohort with a weighted mean of the never-treated units, the
    donors, whose weights make it track the cohort before treatment. Synthetic DiD
    (Arkhangelsky et al. 2021) allows a constant gap between the two, and also weights
    the pre-treatment periods. Under staggered timing, cohorts count by their units
    times their treated periods.

    Parameters
    ----------
    fit : Fit
        It gives the outcome, the sample, the confidence level, and the pre-treatment
        window of `pre=` and `exclude_pre=`. Its transformation is not used.
    method : {"sdid", "sc"}
        Synthetic DiD, or synthetic control.
    vce : {"placebo", "jackknife", "none"}, optional
        The placebo error gives the treatment dates to donors, so it needs more donors
        than treated units. The jackknife leaves out one unit at a time with the weights
        fixed, and needs two units in every cohort. The default is the first of these
        that is possible. Tests and intervals use the normal distribution.
    reps : int
        The number of placebo assignments. If no more exist, each is made once.
    seed : int or None
        For the placebo assignments. None draws a new seed, which is printed.

    Returns
    -------
    Synthetic

    Raises
    ------
    EstimationError
        If the fit has covariates, weights, clusters, Conley errors, regions or
        `paths=true`, or if the panel has gaps, no never-treated unit, or a cohort with
        fewer than two pre-treatment periods.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> castle = lw.datasets.castle()
    >>> fit = lw.fit("l_homicide ~ treat | state + year", castle)
    >>> result = lw.synthetic(fit, reps=20)
    >>> round(result.att, 4)
    0.0982
    >>> result.effects("cohort")["estimate"].round(3).tolist()
    [0.087, 0.086, 0.13, 0.106, 0.266]
    """
    state, notes = state_of(fit), Notes()
    record = METHODS[checks.choice("method", method, tuple(METHODS))]
    if vce is not None:
        vce = checks.choice("vce", vce, ("placebo", "jackknife", "none"))
    reps = checks.whole_number("reps", reps, 2)
    seed = checks.seed(seed)
    pool = donor_pool(state.panel, state.stated)
    note_differences(pool, record, notes)
    effects = estimate(pool, record, notes, vce=vce, reps=reps, seed=seed)
    notes.raise_warnings()
    return Synthetic(effects, notes=notes.sentences)


def estimate(
    pool: DonorPool,
    method: SyntheticMethod,
    notes: Notes,
    *,
    vce: str | None = None,
    reps: int = REPS,
    seed: int = 0,
) -> SyntheticEffects:
    """The effects and their replicates. Warnings stay in `notes`."""
    cells, syntheses = cohort_effects(pool.treated, pool.donors, pool.adoptions, method)
    vce = _chosen_vce(vce, pool, syntheses, notes)
    replicates: Replicates | None = None
    how = vce
    if vce == "placebo":
        replicates = placebo(pool.donors, pool.adoptions, method, reps, seed)
        count = count_assignments(len(pool.donors), pool.adoptions)
        how = f"placebo, {reps:,} draws (seed {seed})"
        if count <= reps:
            how = f"placebo, all {count:,} assignments"
    elif vce == "jackknife":
        replicates = jackknife(pool.treated, pool.donors, pool.adoptions, syntheses)
    effects = SyntheticEffects(pool, method, cells, syntheses, replicates, vce, how)
    if replicates is not None:
        _caution(effects, notes)
    if not method.differenced:
        _caution_on_level(effects, notes)
    return effects


def _chosen_vce(
    vce: str | None, pool: DonorPool, syntheses: Sequence[Synthesis], notes: Notes
) -> str:
    obstacles = {
        "placebo": _placebo_obstacle(pool),
        "jackknife": _jackknife_obstacle(pool, syntheses),
        "none": None,
    }
    possible = next(name for name, obstacle in obstacles.items() if not obstacle)
    if vce is not None:
        if obstacles[vce]:
            raise EstimationError(f"{obstacles[vce]} Use vce={possible!r}.")
        return vce
    if possible == "jackknife":
        notes.add("jackknife", f"{obstacles['placebo']} The jackknife is used.")
    elif possible == "none":
        notes.warn(
            "no-standard-error",
            "There is no standard error. "
            f"{obstacles['placebo']} {obstacles['jackknife']}",
        )
    return possible


def _placebo_obstacle(pool: DonorPool) -> str | None:
    if len(pool.donors) > len(pool.treated):
        return None
    return (
        "The placebo error needs more donors than treated units, and the panel has "
        f"{counted(len(pool.donors), 'donor')} for {len(pool.treated):,}."
    )


def _jackknife_obstacle(pool: DonorPool, syntheses: Sequence[Synthesis]) -> str | None:
    for adoption, synthesis in zip(pool.adoptions, syntheses, strict=True):
        cohort = pool.panel.period_name(adoption.first)
        if adoption.size == 1:
            return (
                f"The jackknife needs two units in every cohort, and cohort {cohort} "
                "has one."
            )
        if synthesis.unit_weights.max() > 1 - 1e-6:
            return (
                f"The jackknife needs two donors with weight, and cohort {cohort} "
                "puts all its weight on one."
            )
    return None


def _caution(effects: SyntheticEffects, notes: Notes) -> None:
    n_donors = len(effects.pool.donors)
    if np.isnan(effects.overall[1]):
        notes.warn(
            "no-standard-error",
            f"There is no standard error, since the {effects.vce} estimates do not "
            "vary.",
        )
    elif n_donors < _FEW_DONORS:
        notes.warn(
            "few-donors",
            f"With only {counted(n_donors, 'donor')} the {effects.vce} error is itself "
            "imprecise, and the z test does not allow for that.",
        )
    if effects.vce == "jackknife" and not effects.method.differenced:
        notes.add(
            "jackknife-sc",
            "The jackknife can greatly overstate the error of synthetic control, whose "
            "weights rest on few donors.",
        )


def _caution_on_level(effects: SyntheticEffects, notes: Notes) -> None:
    """Synthetic control cannot match a cohort that lies beyond all its donors."""
    (att, se), gap = effects.overall, effects.gap_before
    tolerated = abs(att) / 4 if np.isnan(se) else se
    if abs(gap) > max(tolerated, 1e-9 * np.ptp(effects.pool.donors)):
        notes.warn(
            "poor-synthetic-fit",
            f"Before treatment the treated already lie {abs(gap):.3g} "
            f"{'above' if gap > 0 else 'below'} their synthetic control on average, "
            "and the estimate counts that gap as part of the effect. Synthetic DiD "
            "(method='sdid') removes it.",
        )


# The synthetic rows of `lw.compare`, which must be quick on any panel.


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
