"""`Fit.ritest`, `Fit.wildboot` and `Fit.bootstrap`: from arguments to a result."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._utils import arguments
from .._utils.arrays import Floats
from .._utils.notes import Notes, counted
from ..errors import EstimationError
from ..inference.analysis import Analysis
from ..inference.distributions import t_interval, two_sided_p
from ..inference.resampling.assignments import label_holders
from ..inference.resampling.inversion import interval_of
from ..inference.resampling.panel_bootstrap import resample
from ..inference.resampling.randomization import Reassignments, reassign
from ..inference.resampling.wild import WEIGHTS, wild_draws
from ..report.tables import p_text
from . import resampling_limits as limits
from .resampled import Bootstrap, Resampled, bootstrap_errors

_FEW_SIGNS = 10  # clusters
_MANY_FAILED = 0.05


def ritest(analysis: Analysis, reps: int, seed: int | None, method: str) -> Resampled:
    limits.check_randomization(analysis)
    method = arguments.choice("method", method, ("permutation", "bootstrap"))
    with_replacement = method == "bootstrap"
    reps = arguments.whole_number("reps", reps, 1)
    seed = arguments.seed(seed)
    notes = Notes()
    holders = label_holders(analysis.panel, analysis.spec.cluster, notes)

    def repeat(of: Analysis) -> Reassignments:
        return reassign(
            of, holders, reps, np.random.default_rng(seed), with_replacement
        )

    done = repeat(analysis)
    interval = interval_of(done, analysis, repeat)
    if np.isinf(interval(analysis.spec.level)).any():
        notes.add(
            "unbounded-interval",
            "The interval is unbounded, because there are too few assignments to "
            "reject any effect at this level.",
        )
    verb = "drawing" if with_replacement else "permuting"
    where = "" if analysis.panel.region is None else " within regions"
    return Resampled(
        statistic=done.estimate,
        exact=done.exact,
        seed=seed,
        _title=f"Randomization inference, {verb} cohorts across {holders.noun}{where}",
        _interval=interval,
        **_findings(analysis, done.pvalue, done.on_outcome, done.failed, notes),
    )


def wildboot(
    analysis: Analysis, reps: int, weights: str, seed: int | None, impose_null: bool
) -> Resampled:
    notes = Notes()
    limits.check_wild(analysis, notes)
    weights = arguments.choice("weights", weights, tuple(WEIGHTS))
    impose_null = arguments.flag("impose_null", impose_null)
    reps = arguments.whole_number("reps", reps, 1)
    seed = arguments.seed(seed)
    done = wild_draws(analysis, reps, weights, np.random.default_rng(seed), impose_null)
    if weights != "webb" and done.clusters < _FEW_SIGNS:
        notes.add(
            "few-draws",
            f"With {done.clusters} clusters, these weights allow only "
            f"{2**done.clusters} different draws. weights='webb' allows more.",
        )
    statistics = done.statistics(done.estimate)
    failed = np.isnan(statistics)
    pvalue = done.pvalue(done.estimate)
    null = "null imposed" if impose_null else "null not imposed"
    details = f"{done.clusters:,} clusters, {weights.title()} weights, {null}"
    return Resampled(
        statistic=done.estimate / done.se,
        exact=done.exact,
        seed=seed,
        _title=f"Wild bootstrap, {details}",
        _interval=done.interval,
        **_findings(analysis, pvalue, statistics[~failed], int(failed.sum()), notes),
    )


def bootstrap(analysis: Analysis, reps: int, seed: int | None) -> Bootstrap:
    notes = Notes()
    limits.check_bootstrap(analysis, notes)
    reps = arguments.whole_number("reps", reps, 2)
    seed = arguments.seed(seed)
    done = resample(analysis, reps, np.random.default_rng(seed))
    (se,), (failed,) = bootstrap_errors(done, done.analysis.headline)
    if np.isnan(se):
        raise EstimationError(
            "Too few bootstrap draws could be estimated, or they do not vary. Use "
            "fit.ritest(), or vce=adaptive."
        )
    estimate, df = float(analysis.headline.estimate[0]), done.clusters - 1
    pvalue = float(two_sided_p(estimate / se, df))
    draws = done.headline[~np.isnan(done.headline)]
    noun = "unit" if analysis.panel.cluster is None else "cluster"
    return Bootstrap(
        se=float(se),
        statistic=estimate,
        exact=False,
        seed=seed,
        _title=f"Panel bootstrap of {counted(done.clusters, noun)}",
        _interval=partial(t_interval, estimate, se, df),
        _resamples=done,
        **_findings(analysis, pvalue, draws, int(failed), notes),
    )


def _findings(
    analysis: Analysis, pvalue: float, draws: Floats, failed: int, notes: Notes
) -> dict[str, Any]:
    """The fields that the three methods fill alike. It raises the notes' warnings."""
    reps = failed + len(draws)
    if failed:
        notes.add(
            "failed-draws",
            f"{failed:,} of {reps:,} draws could not be estimated, and are left out.",
            warn=failed > _MANY_FAILED * reps,
        )
    notes.raise_warnings()
    size = 1 - analysis.spec.level
    outcome = "rejected" if pvalue <= size + 1e-12 else "not rejected"
    return {
        "estimate": float(analysis.headline.estimate[0]),
        "pvalue": pvalue,
        "draws": draws,
        "failed": failed,
        "notes": notes.sentences,
        "verdict": f"A zero effect is {outcome} at the {100 * size:.3g}% level "
        f"({p_text(pvalue)}).",
        "_level": analysis.spec.level,
    }
