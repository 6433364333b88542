"""Effects by subgroup, their differences, and the test that they are equal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._utils.notes import Notes
from ..errors import EstimationError, FormulaError
from ..formula import Spec
from ..model.results import Fit, state_of
from ..report import plots
from ..report.labels import outcome_name
from ..report.printable import Result
from ..report.standard_errors import in_full
from ..report.tables import Block, Document, Tested, estimates
from ..report.wald import WaldTest, presented
from .level_contrasts import LevelEffects
from .level_fits import fit_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Subgroups(Result):
    """The overall ATT within each level of a column, from `lw.subgroups`.

    `lw.table` gives it a column for each level, and one for each difference.

    Attributes
    ----------
    table : pandas.DataFrame
        A `level` column, then those of `Fit.effects`.
    differences : pandas.DataFrame
        The same columns, for each level's effect less the first level's. These are
        triple differences.
    test : WaldTest
        The F test that all the levels' effects are equal.
    fits : dict
        Each level's `Fit`. `lw.update` on one of them stays within its level.
    notes : tuple of str
        The levels' notes, and the levels that have no estimate.
    verdict : str
        Whether the effects differ.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.confounded(seed=1)
    >>> result = lw.subgroups(lw.fit(sim.formula, sim.data), "x2")
    >>> list(result.fits), result.test.df1
    ([0, 1], 1)
    """

    table: pd.DataFrame
    differences: pd.DataFrame
    test: WaldTest
    fits: dict[Any, Fit]
    _column: str
    _spec: Spec

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each level's effect, with its confidence interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> sim = lw.simulate.confounded(seed=1)
        >>> ax = lw.subgroups(lw.fit(sim.formula, sim.data), "x2").plot()
        """
        rows = self.table.assign(label=[str(level) for level in self.fits])
        interval = f"{100 * self._spec.level:g}% interval"
        title = f"Effect on {outcome_name(self._spec)}, with its {interval}"
        return plots.forest(rows, title, self._column, ax)

    def _document(self) -> Document:
        level, (first, *others) = self._spec.level, self.fits
        errors = dict.fromkeys(
            in_full(state_of(fit).analysis) for fit in self.fits.values()
        )
        blocks: list[Block] = [
            estimates(self.table, self.fits, self._column, level),
            estimates(self.differences, others, f"Minus {first}", level),
            Tested(self.test),
            f"Standard errors within the levels: {'; '.join(errors)}.",
        ]
        title = f"Effects on {outcome_name(self._spec)} by {self._column}"
        return Document(title, blocks, self.notes, self.verdict)


def subgroups(fit: Fit, column: str) -> Subgroups:
    """Estimate the overall ATT within each level of a column, and compare the levels.

    Each level is fitted by itself, so its treated units are compared with controls of
    the same level. The difference between two levels is then a triple difference: any
    trend that differs by level, or by treatment group, drops out of it. With staggered
    timing, each level weights the cohorts by their sizes within that level.

    Parameters
    ----------
    fit : Fit
        A result of `lw.fit`.
    column : str
        A column that is constant within a unit, or an expression such as
        ``first(poverty > 12)``. Levels are sorted, and the first is the reference.
        If the column varies within a unit, add it to the unit in the formula, as in
        ``| state^group + year``.

    Returns
    -------
    Subgroups

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.confounded(seed=1)
    >>> result = lw.subgroups(lw.fit(sim.formula, sim.data), "x2")
    >>> result.differences[["level", "estimate", "std_error"]].round(2)
       level  estimate  std_error
    0      1      -0.2        0.6
    """
    state, notes = state_of(fit), Notes()
    if not isinstance(column, str):
        raise FormulaError(
            f"column must be the name of one column; it is {column!r}. To cross two "
            "columns, first add a column that joins their labels."
        )
    fits, units = fit_levels(state, column, notes)
    if len(fits) < 2:
        failures = [note.text for note in notes if note.code == "no-estimate"]
        raise EstimationError(
            f"Fewer than two levels of {column} have an effect to compare. Each level "
            "needs treated units and controls of its own; for the effect on each "
            "cohort, use fit.effects('cohort'). " + " ".join(failures[:1])
        )
    table = pd.concat([part.effects() for part in fits.values()], ignore_index=True)
    table.insert(0, "level", list(fits))
    analyses = [state_of(part).analysis for part in fits.values()]
    effects = LevelEffects.of(state.analysis, analyses, units)
    test = presented(effects.equality(f"Equal effects across {column}"))
    differences = effects.differences(fit.spec.level)
    differences.insert(0, "level", list(fits)[1:])
    notes.raise_warnings(already=fit.notes)
    size = 1 - fit.spec.level
    found = "differ" if test.pvalue < size else "do not differ significantly"
    return Subgroups(
        table,
        differences,
        test,
        fits,
        _column=column,
        _spec=fit.spec,
        notes=notes.sentences,
        verdict=f"At the {100 * size:.3g}% level, the effects {found} by {column}.",
    )
