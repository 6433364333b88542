"""From a fit to its synthetic counterpart, for `lw.synthetic` and `lw.compare`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._utils import checks
from ..._utils.limits import checked_reps
from ..._utils.notes import Notes, counted
from ...data.panel import Panel
from ...errors import EstimationError
from ...formula import Spec
from ...inference.resampling.assignments import count_assignments
from ...model.results import Fit, state_of
from ...model.support import checks_support
from ...report.caveats import caveats
from .donor_pool import DonorPool, donor_pool, note_differences
from .result import Synthetic, SyntheticEffects
from .weights import (
    METHODS,
    Replicates,
    Synthesis,
    SyntheticMethod,
    cohort_effects,
    jackknife,
    placebo,
    placebo_labels,
)

_REPS = 200
_FEW_DONORS = 10
_DONORS_EACH = 2  # with fewer for each treated unit, the placebo error is too large
_FEW_FOR_JACKKNIFE = 3  # units in the average cohort


@checks_support
def synthetic(
    fit: Fit,
    method: str = "sdid",
    *,
    vce: str | None = None,
    reps: int = _REPS,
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
        fixed, and needs two units in every cohort. The default is the placebo, but
        synthetic DiD takes the jackknife, if it can, with fewer than two donors for
        each treated unit. The placebo has z tests, and the jackknife Welch's t tests.
    reps : int
        The number of placebo assignments, at most a million. If no more exist, each is
        made once.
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
    seed = checks.seed(seed)
    pool = donor_pool(state.panel, state.stated)
    size = len(pool.adoptions) * pool.panel.n_periods
    reps = checked_reps(reps, least=2, possible=_assignments(pool), size=size)
    note_differences(pool, record, notes)
    effects = estimate(pool, record, notes, vce=vce, reps=reps, seed=seed)
    notes.raise_warnings()
    return Synthetic(effects, notes.sentences, tuple(caveats(notes)))


def estimate(
    pool: DonorPool,
    method: SyntheticMethod,
    notes: Notes,
    *,
    vce: str | None = None,
    reps: int = _REPS,
    seed: int = 0,
) -> SyntheticEffects:
    """The effects and their replicates. Warnings stay in `notes`."""
    cells, syntheses = cohort_effects(pool.treated, pool.donors, pool.adoptions, method)
    vce = _chosen_vce(vce, pool, method, syntheses, notes)
    replicates: Replicates | None = None
    how = vce
    if vce == "placebo":
        replicates = placebo(pool.donors, pool.adoptions, method, reps, seed)
        how = f"placebo, {reps:,} draws (seed {seed})"
        if (count := _assignments(pool)) <= reps:
            how = f"placebo, all {count:,} assignments"
    elif vce == "jackknife":
        replicates = jackknife(pool.treated, pool.donors, pool.adoptions, syntheses)
    effects = SyntheticEffects(pool, method, cells, syntheses, replicates, vce, how)
    if replicates is not None:
        _caution(effects, notes)
    if not method.differenced:
        _caution_on_level(effects, notes)
    return effects


def _assignments(pool: DonorPool) -> float:
    if _placebo_obstacle(pool):
        return 0
    return count_assignments(placebo_labels(len(pool.donors), pool.adoptions))


def _chosen_vce(
    vce: str | None,
    pool: DonorPool,
    method: SyntheticMethod,
    syntheses: Sequence[Synthesis],
    notes: Notes,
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
    # The jackknife overstates the error of synthetic control by even more.
    doubt = obstacles["placebo"] or (method.differenced and _placebo_doubt(pool))
    if doubt and not obstacles["jackknife"]:
        notes.add("jackknife", f"{doubt} The jackknife is used.")
        return "jackknife"
    if possible == "none":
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


def _placebo_doubt(pool: DonorPool) -> str | None:
    """Its variance goes with 1/N1 + 1/(N0 - N1), where 1/N1 + 1/N0 is right."""
    n_donors, n_treated = len(pool.donors), len(pool.treated)
    if n_donors >= _DONORS_EACH * n_treated:
        return None
    return (
        "The placebo error tends to be too large here, since each placebo gives the "
        f"treatment to {n_treated:,} of the {n_donors:,} donors, and has only "
        f"{n_donors - n_treated:,} left to compare them with."
    )


def _jackknife_obstacle(pool: DonorPool, syntheses: Sequence[Synthesis]) -> str | None:
    names = map(pool.panel.period_name, pool.panel.cohorts)
    for cohort, adoption, synthesis in zip(
        names, pool.adoptions, syntheses, strict=True
    ):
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
    pool = effects.pool
    if np.isnan(effects.overall[1]):
        notes.warn(
            "no-standard-error",
            f"There is no standard error, since the {effects.vce} estimates do not "
            "vary.",
        )
    elif len(pool.donors) < _FEW_DONORS:
        notes.warn(
            "few-donors",
            f"With only {counted(len(pool.donors), 'donor')} the {effects.vce} error "
            "is itself imprecise, and the test may reject too often.",
        )
    if effects.vce == "jackknife":
        _caution_on_jackknife(effects, notes)
    elif doubt := _placebo_doubt(pool):
        if effects.method.differenced:
            obstacle = _jackknife_obstacle(pool, effects.syntheses)
            doubt += f" {obstacle}" if obstacle else " Use vce='jackknife'."
        notes.warn("few-spare-donors", doubt)


def _caution_on_jackknife(effects: SyntheticEffects, notes: Notes) -> None:
    pool = effects.pool
    if pool.sizes.mean() < _FEW_FOR_JACKKNIFE:
        instead = "" if _placebo_obstacle(pool) else " Use vce='placebo'."
        notes.warn(
            "few-treated-jackknife",
            "The jackknife takes a cohort's variance from only two units, so its test "
            f"is unreliable.{instead}",
        )
    if not effects.method.differenced:
        notes.warn(
            "jackknife-sc",
            "The jackknife can greatly overstate the error of synthetic control, whose "
            "weights rest on few donors.",
        )


def _caution_on_level(effects: SyntheticEffects, notes: Notes) -> None:
    """Synthetic control cannot match a cohort that lies beyond all its donors."""
    (att, se, _), gap = effects.overall, effects.gap_before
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
    work = len(pool.adoptions) * pool.donors.size
    if work <= _MOST_FOR_PLACEBO or _placebo_obstacle(pool):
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
        "error. lw.synthetic(fit, vce='placebo') gives the placebo error.",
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
