"""Effects by subgroup, their differences, and the test that they are equal."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints, ratio
from .._utils.notes import Notes, counted
from ..data.microdata import PanelRows
from ..data.panel import Panel
from ..data.source import Source
from ..errors import DataError, EstimationError, FormulaError
from ..formula import Spec
from ..inference.analysis import Analysis
from ..inference.effects import t_columns
from ..inference.vcov.clusters import Clusters
from ..inference.vcov.robust import smooth
from ..inference.vcov.sandwich import Sandwich
from ..inference.wald import FTest, f_test
from ..model.fitting import estimate
from ..model.results import Fit, state_of
from ..model.state import FitState
from ..report import plots
from ..report.labels import outcome_name
from ..report.result import Result, WaldTest, presented
from ..report.standard_errors import in_full
from ..report.tables import Block, Document, Tested, estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A model refitted within each level of a unit-level column.


_MOST_LEVELS = 50


class _LevelSource(Source):
    """The units of one level, so that a refit of that level's fit stays within it."""

    def __init__(self, whole: Source, column: str, level: Hashable) -> None:
        self.context = whole.context
        self._whole, self._column, self._value = whole, column, level

    def panel(self, spec: Spec, notes: Notes) -> Panel:
        panel = self._whole.panel(spec, notes)
        values = self._whole.unit_values(spec, panel, self._column)
        self.remark(notes)
        return panel.take(np.flatnonzero(values.isin([self._value])))

    def remark(self, notes: Notes) -> None:
        notes.add("subgroup", f"Only the units with {self} are used.")

    def _cells(
        self, spec: Spec, notes: Notes, by: str | None = None
    ) -> tuple[PanelRows, Spec]:
        return self._whole._cells(spec, notes, by)

    def __str__(self) -> str:
        return f"{self._column} = {self._value}"


def fit_levels(
    state: FitState, column: str, notes: Notes
) -> tuple[dict[Hashable, Fit], list[Ints]]:
    """The fit of each level that has one, and that level's rows of the panel."""
    code, levels = pd.factorize(state.unit_values(column), sort=True)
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
    for number, level in enumerate(levels.tolist()):
        rows, said = np.flatnonzero(code == number), Notes()
        source = _LevelSource(state.source, column, level)
        source.remark(said)
        panel, learners = state.panel.take(rows), state.model.learners
        try:
            fits[level] = estimate(panel, state.stated, source, learners, said)
        except EstimationError as reason:
            notes.warn(
                "no-estimate",
                f"{source} has no estimate, and stays out of the test. {reason}",
            )
            continue
        if np.isnan(fits[level].se):
            raise EstimationError(
                f"{source} has no standard error, so the effects cannot be compared."
            )
        units.append(rows)
        own = (note for note in said if note.code != "subgroup")
        notes.extend(own, prefix=f"{source}: ")
    return fits, units


# The covariance of overall ATTs that were estimated on separate units.


def level_covariance(
    whole: Analysis, parts: list[Analysis], units: list[Ints]
) -> Floats:
    """Levels hold different units, so only shared clusters or nearness tie them.

    `units` has each part's rows of the whole panel. The diagonal holds the parts' own
    variances.
    """
    panel, cutoff = whole.panel, whole.spec.cutoff
    covariance = np.zeros((len(parts), len(parts)))
    if panel.cluster is not None:
        covariance = _through_clusters(parts, Clusters(panel).number)
    elif panel.coords is not None and cutoff is not None:
        influence = np.zeros((len(parts), panel.n_units))
        for level, (part, rows) in enumerate(zip(parts, units, strict=True)):
            influence[level, rows] = _influence(part)
        covariance = influence @ smooth(influence, panel.coords, cutoff).T
    np.fill_diagonal(covariance, [part.headline.se[0] ** 2 for part in parts])
    return covariance


def _through_clusters(parts: list[Analysis], n_clusters: int) -> Floats:
    """P_a'P_b, plus the covariance of the two levels' borrowed terms.

    Without the second, a lone treated state's own shock would count twice in a triple
    difference, from which in truth it drops out.
    """
    influence, borrowed = np.zeros((len(parts), n_clusters)), {}
    for level, part in enumerate(parts):
        own = _influence(part)
        influence[level, : len(own)] = own
        unseen_variance = part.headline.se[0] ** 2 - own @ own
        if term := _BorrowedTerm.of(part, unseen_variance, n_clusters):
            borrowed[level] = term
    covariance = influence @ influence.T
    for one, other in combinations(borrowed, 2):
        shared = borrowed[one].covariance_with(borrowed[other])
        covariance[[one, other], [other, one]] += shared
    return covariance


def _form(part: Analysis) -> Sandwich:
    return cast(Sandwich, part.headline.covariance.form)


def _influence(part: Analysis) -> Floats:
    """P, of each of the level's units, or of each cluster."""
    return _form(part).influence(part.headline.combination)[0]


@dataclass(frozen=True)
class _BorrowedTerm:
    """The root Z of a level's borrowed variance, in `vcov/borrowed.py`'s notation.

        Z[j, k] = sum over the cells c of L_c F[c, j] u_ck / sqrt(groups visible in c)

    Group j borrows from group k. A group is a cluster's units of one cohort, so the
    levels' entries pair off by cluster and cohort.
    """

    root: Floats  # (borrowers, lenders)
    borrowers: Ints  # a code for the cluster and cohort, the same in every level
    lenders: Ints

    @classmethod
    def of(
        cls, part: Analysis, variance: float, n_clusters: int
    ) -> _BorrowedTerm | None:
        """Scaled so that its squares sum to `variance`; None if nothing is borrowed."""
        borrowed = _form(part)._borrowed
        if borrowed is None:
            return None
        visibility, cells = borrowed.visibility, borrowed.cells
        sample = visibility.cells.sample[cells]
        u, visible = visibility.standardized(cells)
        weights = part.headline.combination.matrix.toarray()[0, cells]
        weights = ratio(weights, np.sqrt(visible.sum(axis=1))[sample])
        root = (borrowed.f[sample].T * weights) @ u
        if variance <= 0 or not root.any():
            return None
        root *= np.sqrt(variance) / np.linalg.norm(root)
        code = visibility.groups.cohort * n_clusters + visibility.groups.cluster
        return cls(root, code[borrowed.groups], code)

    def covariance_with(self, other: _BorrowedTerm) -> float:
        rows, their_rows = _in_both(self.borrowers, other.borrowers)
        columns, their_columns = _in_both(self.lenders, other.lenders)
        theirs = other.root[np.ix_(their_rows, their_columns)]
        return float(np.vdot(self.root[np.ix_(rows, columns)], theirs))


def _in_both(codes: Ints, others: Ints) -> tuple[Ints, Ints]:
    """Where the codes that both have lie in each."""
    return np.intersect1d(codes, others, return_indices=True)[1:]


# Comparisons of overall ATTs that were estimated on separate units.


@dataclass(frozen=True)
class LevelEffects:
    """The levels' effects b, with covariance V. D takes the first from each other."""

    estimate: Floats  # (levels,)
    covariance: Floats  # (levels, levels)
    df: Floats  # (levels,)
    counts: Ints  # (levels, 2) treated units and controls
    shared_df: float  # of the whole fit, for levels that are correlated

    @classmethod
    def of(
        cls, whole: Analysis, parts: list[Analysis], units: list[Ints]
    ) -> LevelEffects:
        headlines = [part.headline for part in parts]
        return cls(
            estimate=np.concatenate([headline.estimate for headline in headlines]),
            covariance=level_covariance(whole, parts, units),
            df=np.concatenate([headline.df for headline in headlines]),
            counts=np.concatenate([headline.counts for headline in headlines]),
            shared_df=float(whole.headline.df[0]),
        )

    @property
    def _less_first(self) -> Floats:
        """D: (levels - 1, levels)."""
        identity = np.eye(len(self.estimate))
        return identity[1:] - identity[0]

    def equality(self, hypothesis: str) -> FTest:
        d = self._less_first
        matrix = d @ self.covariance @ d.T
        if np.linalg.eigvalsh(matrix)[0] <= 1e-10 * self.covariance.diagonal().min():
            raise EstimationError(
                "The subgroups cannot be compared, because the estimated covariance of "
                "their differences is not positive definite. Either there are too few "
                "clusters for this many levels, or two levels have the same outcomes."
            )
        return f_test(d @ self.estimate, matrix, self._df(d), hypothesis)

    def differences(self, level: float) -> pd.DataFrame:
        d = self._less_first
        se = np.sqrt(np.diag(d @ self.covariance @ d.T))
        df = np.array([self._df(row[None]) for row in d])
        columns = t_columns(d @ self.estimate, se, df, level)
        columns["n_treated"], columns["n_control"] = (
            self.counts[1:] + self.counts[0]
        ).T
        return pd.DataFrame(columns)

    def _df(self, d: Floats) -> float:
        """Welch's degrees of freedom, in Krishnamoorthy and Yu's (2004) form:

            nu = K (K + 1) / sum over the levels of 2 a_l^2 / df_l

        for K contrasts, where a_l = V_ll d_l'(D V D')^-1 d_l and V is diagonal. Levels
        that are correlated have no more than the whole fit. Literal twin:
        `test_each_difference_is_welchs_comparison_with_the_first_level`.
        """
        variances = self.covariance.diagonal()
        solved = np.linalg.solve((d * variances) @ d.T, d)
        shares = variances * np.sum(d * solved, axis=0)
        spread = float(np.sum(2 * shares**2 / self.df))
        welch = len(d) * (len(d) + 1) / spread if spread else np.inf
        used = d.any(axis=0)
        correlated = np.count_nonzero(self.covariance[np.ix_(used, used)]) > used.sum()
        return min(welch, self.shared_df) if correlated else welch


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
