"""Effects by subgroup, and the test that they are equal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from .._utils.notes import Notes, counted
from ..errors import DataError, EstimationError
from ..inference.ftest import FTest, f_test
from ..inference.vcov.clusters import Clusters
from ..inference.vcov.conley import smooth
from ..model.fitting import estimate
from ..model.results import Fit, state_of
from ..model.state import FitState
from ..report.tables import stata

_MOST_LEVELS = 50


@dataclass(frozen=True, repr=False, eq=False)
class Subgroups:
    table: pd.DataFrame
    """A `level` column, then as `Fit.effects`."""
    test: FTest
    notes: tuple[str, ...]
    _column: str
    _level: float

    def __repr__(self) -> str:
        lines = stata.effect_lines(
            self.table, self.table["level"], self._column, self._level
        )
        return "\n".join([*lines, repr(self.test), *map(stata.note, self.notes)])


def subgroups(fit: Fit, column: str) -> Subgroups:
    """The headline within each level of a unit-level column, and an F test that the
    levels' effects are equal.

    Each level is fitted by itself, so its treated units are compared with controls of
    the same level.
    """
    notes = Notes()
    fits, units = _fit_levels(state_of(fit), column, notes)
    if len(fits) < 2:
        raise EstimationError(
            f"Fewer than two levels of {column} have an effect to compare. "
            + " ".join(notes.sentences[-3:])
        )
    table = pd.concat(
        [part.effects("overall") for part in fits.values()], ignore_index=True
    )
    table.insert(0, "level", list(fits))
    test = _equality(fit, list(fits.values()), units, f"Equal effects across {column}")
    notes.raise_warnings(already=fit.notes)
    return Subgroups(table, test, notes.sentences, column, fit.spec.level)


def _fit_levels(
    state: FitState, column: str, notes: Notes
) -> tuple[dict[object, Fit], list[Ints]]:
    panel, learners = state.panel, state.model.learners
    values = state.unit_values(column)
    code, levels = pd.factorize(values, sort=True)
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"{column} has {len(levels):,} levels. Bin it, or enter it as a covariate "
            "and use fit.moderation()."
        )
    if np.any(code < 0):
        notes.add(
            "missing-level",
            f"{column} is missing for {counted(int(np.sum(code < 0)), 'unit')}, left "
            "out of every subgroup.",
        )
    fits, units = {}, []
    for number, level in enumerate(levels):
        rows, said = np.flatnonzero(code == number), Notes()
        try:
            fits[level] = estimate(
                panel.take(rows), state.stated, state.source, learners, said
            )
        except EstimationError as reason:
            notes.warn(
                "no-estimate",
                f"{column} = {level} has no estimate, and stays out of the test. "
                f"{reason}",
            )
            continue
        if np.isnan(fits[level].se):
            raise EstimationError(
                f"{column} = {level} has no standard error, so the effects cannot be "
                "compared."
            )
        units.append(rows)
        notes.extend(said, prefix=f"{column} = {level}: ")
    return fits, units


def _equality(fit: Fit, parts: list[Fit], units: list[Ints], hypothesis: str) -> FTest:
    """Welch's degrees of freedom, in Krishnamoorthy and Yu's form; G - 1 where the
    levels share clusters.
    """
    variance, df = np.array([[part.se**2, part.df] for part in parts]).T
    covariance = _cross_covariance(fit, parts, units)
    np.fill_diagonal(covariance, variance)
    differences = np.diff(np.eye(len(parts)), axis=0)
    matrix, size = differences @ covariance @ differences.T, len(differences)
    if np.linalg.eigvalsh(matrix)[0] <= 1e-10 * variance.min():
        raise EstimationError(
            "The subgroups' covariance is not positive definite: there are too few "
            "clusters for them."
        )
    shares = variance * np.sum(
        differences * np.linalg.solve(matrix, differences), axis=0
    )
    spread = float(np.sum(2 * shares**2 / df))
    nu = size * (size + 1) / spread if spread else np.inf
    if np.count_nonzero(covariance) > len(parts):
        nu = fit.df
    return f_test(differences @ [part.att for part in parts], matrix, nu, hypothesis)


def _cross_covariance(fit: Fit, parts: list[Fit], units: list[Ints]) -> Floats:
    """Levels hold different units, so only shared clusters or nearness can tie them
    together.
    """
    panel, spec = state_of(fit).panel, fit.spec
    if panel.cluster is None and not spec._variance.spatial:
        return np.zeros((len(parts), len(parts)))
    scores = np.zeros((len(parts), Clusters(panel).number))
    for number, (part, rows) in enumerate(zip(parts, units, strict=True)):
        headline = state_of(part).analysis.headline
        own = (headline.combination @ headline.covariance.robust.scores)[0]
        scores[number, rows if panel.cluster is None else slice(len(own))] = own
    return (
        scores
        @ (
            scores
            if panel.coords is None or spec.cutoff is None
            else smooth(scores, panel.coords, spec.cutoff)
        ).T
    )
