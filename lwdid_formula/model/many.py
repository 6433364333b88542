"""`fit_many`: one model for several outcomes, or for each level of a column."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from .._utils.labels import label_text
from .._utils.notes import Notes, some, warn_user
from ..data.source import Source, capture_many, with_shared_controls
from ..errors import DataError, EstimationError, FormulaError, LwdidError
from ..estimators.task import Learners
from ..formula import Spec
from ..formula.keywords import FitOptions, document_options
from ..formula.parser import parse_outcomes, take_split
from ..report.labels import outcome_name
from .fitting import checked_learners, estimate
from .results import Fit, state_of

if TYPE_CHECKING:
    from typing_extensions import Unpack

_MOST_LEVELS = 500


@dataclass(frozen=True)
class _Job:
    key: Hashable  # in the result
    name: str  # in messages
    spec: Spec
    source: Source


@document_options
def fit_many(
    formula: str | Spec,
    data: Any,
    split: str | None = None,
    *,
    context: Mapping[str, Any] | None = None,
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    **options: Unpack[FitOptions],
) -> dict[Any, Fit]:
    """Fit one model to several outcomes, or to each level of a column, or both.

    The data are read once. Each fit is the one that `lw.fit` gives for its outcome on
    its level's rows. A level that cannot be fitted is left out with a warning, which
    the other fits keep among their notes. It is an error if no level of an outcome can
    be.

    Parameters
    ----------
    formula : str or Spec
        As in `lw.fit`. Write several outcomes as ``y1 + y2 ~`` or ``c(y1, y2) ~``.
    data : DataFrame or path
        As in `lw.fit`.
    split : str, optional
        A column, or an expression such as ``age > 40``, whose levels divide the rows.
        It may vary within a unit. The formula may give it instead, as ``split=~sex``.
        If a level has no controls, the controls that have no level serve every level.
    context, outcome_learner, propensity_learner : optional
        As in `lw.fit`.
    {options}

    Returns
    -------
    dict of Fit
        `lw.table` and `Fit.plot(others=)` take it. The keys are the outcomes; or the
        levels, for one outcome with `split`; or else labels such as "y1, sex = 2".

    See Also
    --------
    subgroups : Also tests whether the levels' effects differ.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> castle = lw.datasets.castle()
    >>> fits = lw.fit_many("l_homicide + poverty ~ treat | state + year", castle)
    >>> {outcome: round(fit.att, 3) for outcome, fit in fits.items()}
    {'l_homicide': 0.092, 'poverty': 0.283}
    """
    if split is not None and not isinstance(split, str):
        raise FormulaError(f"split must be one column or expression; it is {split!r}.")
    formula, written = take_split(formula)
    split = written if split is None else re.sub(r"^~\s*", "", split)
    specs = parse_outcomes(formula, **options)
    learners = checked_learners(Learners(outcome_learner, propensity_learner), specs[0])
    sources = capture_many(data, specs, context, split)
    if len(sources) > _MOST_LEVELS:
        raise DataError(
            f"{split} has {len(sources):,} levels, and split= takes at most "
            f"{_MOST_LEVELS}. Bin it first."
        )
    fits: dict[Any, Fit] = {}
    said: dict[str, Notes] = {}
    failures = Notes()
    for spec in specs:
        jobs = _jobs(
            spec, with_shared_controls(sources, spec), split, several=len(specs) > 1
        )
        fits |= _fit_outcome(jobs, learners, said, failures)
    _raise_warnings(said)
    failures.raise_warnings()
    return {key: _with_notes(fit, failures) for key, fit in fits.items()}


def _jobs(
    spec: Spec, sources: Mapping[Hashable, Source], split: str | None, several: bool
) -> list[_Job]:
    outcome = outcome_name(spec)
    if split is None:
        return [_Job(outcome, outcome, spec, sources[None])]
    jobs = []
    for level, source in sources.items():
        name = f"{outcome}, " * several + f"{split} = {label_text(level)}"
        key = f"{outcome}, {split} = {level}" if several else level
        jobs.append(_Job(key, name, spec, source))
    return jobs


def _fit_outcome(
    jobs: list[_Job], learners: Learners, said: dict[str, Notes], failures: Notes
) -> dict[Hashable, Fit]:
    """One outcome's fits. Their notes go to `said`, by the job's name."""
    fits = {}
    errors: list[LwdidError] = []
    for job in jobs:
        notes = Notes()
        try:
            panel = job.source.panel(job.spec, notes)
            fits[job.key] = estimate(panel, job.spec, job.source, learners, notes)
        except (DataError, EstimationError) as error:
            failures.warn("no-fit", f"There is no fit for {job.name}. {error}")
            errors.append(error)
        else:
            said[job.name] = notes
    if not fits:
        names = some((f"({job.name})" for job in jobs), 3)
        where = jobs[0].name if len(jobs) == 1 else f"any of {names}. For the first"
        raise type(errors[0])(f"There is no fit for {where}: {errors[0]}") from None
    return fits


def _raise_warnings(said: Mapping[str, Notes]) -> None:
    """Each warning once, naming its fits unless all of them have it."""
    gathered = Notes()
    for name, notes in said.items():
        gathered.extend(notes.warnings, about=name)
    for note in gathered:
        whose = "" if len(note.about) == len(said) else f"{'; '.join(note.about)}: "
        warn_user(note.code, whose + note.text)


def _with_notes(fit: Fit, more: Notes) -> Fit:
    state = state_of(fit)
    return Fit(replace(state, notes=Notes([*state.notes, *more])))
