"""Effects by subgroup, their differences, and the test that they are equal."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints, ratio
from .._utils.labels import label_text
from .._utils.notes import Notes, counted
from ..data.columns import UNKNOWN, factorize
from ..data.source import LevelSource, shared_controls
from ..errors import DataError, EstimationError, FormulaError
from ..formula import Spec
from ..inference.adaptive_check import adaptive_analysis, check_rejection
from ..inference.analysis import Analysis, by_unit
from ..inference.effects import t_columns
from ..inference.vcov.clusters import Clusters
from ..inference.vcov.robust import smooth
from ..inference.vcov.sandwich import Sandwich
from ..inference.wald import FTest, f_test
from ..model.fitting import estimate
from ..model.results import Fit, state_of
from ..model.state import FitState
from ..model.support import checks_support
from ..report import plots
from ..report.result import Result, WaldTest, presented
from ..report.standard_errors import in_full
from ..report.tables import Block, Document, Tested, estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A model refitted within each level of a unit-level column.


_MOST_LEVELS = 50


def _levels(state: FitState, column: str, notes: Notes) -> tuple[Ints, list, Bools]:
    """Each unit's code, the levels, and the controls that serve every level."""
    values = state.unit_values(column)
    blank = factorize(values, column)[0] == UNKNOWN
    code, levels = pd.factorize(values[~blank], sort=True)
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"{column} has {len(levels):,} levels. Bin it, or enter it as a covariate "
            "and use fit.moderation()."
        )
    codes = np.full(len(values), UNKNOWN)
    codes[~blank] = code
    shared = shared_controls(codes, state.panel)
    if shared.any():
        notes.add(
            "shared-controls",
            f"{column} is missing for {counted(int(shared.sum()), 'control')}, which "
            "serve every level. The differences' errors allow for that.",
        )
    if n_missing := int(np.sum(blank & ~shared)):
        notes.add(
            "missing-level",
            f"{column} is missing for {counted(n_missing, 'unit')}, left out of every "
            "subgroup.",
        )
    return codes, levels.tolist(), shared


def _fit_levels(
    state: FitState, column: str, notes: Notes
) -> tuple[dict[Hashable, Fit], list[Ints]]:
    """The fit of each level that has one, and that level's rows of the panel."""
    code, levels, shared = _levels(state, column, notes)
    fits, units = {}, []
    for number, level in enumerate(levels):
        rows, said = np.flatnonzero((code == number) | shared), Notes()
        source = LevelSource(state.source, column, level)
        source.remark(said, shared)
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


# The covariance of the levels' overall ATTs.


def _level_covariance(
    whole: Analysis, parts: list[Analysis], units: list[Ints]
) -> Floats:
    """Levels are tied by shared clusters, by nearness, or by shared controls.

    `units` has each part's rows of the whole panel. The diagonal holds the parts' own
    variances.
    """
    panel, cutoff = whole.panel, whole.spec.cutoff
    covariance = np.zeros((len(parts), len(parts)))
    if panel.cluster is not None:
        covariance = _through_clusters(
            parts, [np.arange(Clusters(panel).number)] * len(parts)
        )
    elif panel.coords is not None and cutoff is not None:
        influence = np.zeros((len(parts), panel.n_units))
        for level, (part, rows) in enumerate(zip(parts, units, strict=True)):
            influence[level, rows] = _influence(by_unit(part))
        covariance = influence @ smooth(influence, panel.coords, cutoff).T
    elif len(_in_every(units)):
        classical = whole.spec._variance.classical
        through = _through_controls if classical else _through_clusters
        covariance = through([by_unit(part) for part in parts], units)
    np.fill_diagonal(covariance, [part.headline.se[0] ** 2 for part in parts])
    return covariance


def _in_every(units: list[Ints]) -> Ints:
    return np.flatnonzero(np.bincount(np.concatenate(units)) == len(units))


def _through_controls(parts: list[Analysis], units: list[Ints]) -> Floats:
    """Classical errors, times the correlation K_ab / sqrt(K_aa K_bb), where

        K_ab = sum over the cells c of a and d of b of (L_c w_c)'(L_d w_d) e_c'e_d

    All units' errors have the same covariance over time, which the shared controls'
    residuals e show. With one cohort, the covariance is s_a s_b / N0. Literal twin:
    `test_shared_controls_cancel_from_a_classical_difference`.
    """
    shared, width = _in_every(units), max(map(max, units)) + 1
    weights, residuals = [], []
    for part, rows in zip(parts, units, strict=True):
        cells, row = part.headline.covariance.cells, part.headline.combination
        weights.append(np.zeros((len(row.cells), width)))
        weights[-1][:, rows] = (
            row.weights[:, None] * cells.weights()[cells.sample[row.cells]]
        )
        own = cells.residuals[row.cells][:, np.isin(rows, shared)]
        residuals.append(own if len(shared) > 1 else np.ones_like(own))
    sides = list(zip(weights, residuals, strict=True))
    k = np.array([[np.vdot(w @ v.T, e @ f.T) for v, f in sides] for w, e in sides])
    scale = ratio(
        np.array([part.headline.se[0] for part in parts]), np.sqrt(k.diagonal())
    )
    return k * np.outer(scale, scale)


def _through_clusters(parts: list[Analysis], columns: list[Ints]) -> Floats:
    """P_a'P_b, plus the covariance of the two levels' borrowed terms.

    Without the second, a lone treated state's own shock would count twice in a triple
    difference, from which in truth it drops out. `columns` numbers each part's
    clusters, or else its units, as the whole panel does.
    """
    width = max(map(max, columns)) + 1
    influence, borrowed = np.zeros((len(parts), width)), {}
    for level, (part, number) in enumerate(zip(parts, columns, strict=True)):
        own = _influence(part)
        influence[level, number[: len(own)]] = own
        unseen_variance = part.headline.se[0] ** 2 - own @ own
        if term := _BorrowedTerm.of(part, unseen_variance, number, width):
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
        cls, part: Analysis, variance: float, number: Ints, width: int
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
        code = visibility.groups.cohort * width + number[visibility.groups.cluster]
        return cls(root, code[borrowed.groups], code)

    def covariance_with(self, other: _BorrowedTerm) -> float:
        rows, their_rows = _in_both(self.borrowers, other.borrowers)
        columns, their_columns = _in_both(self.lenders, other.lenders)
        theirs = other.root[np.ix_(their_rows, their_columns)]
        return float(np.vdot(self.root[np.ix_(rows, columns)], theirs))


def _in_both(codes: Ints, others: Ints) -> tuple[Ints, Ints]:
    """Where the codes that both have lie in each."""
    return np.intersect1d(codes, others, return_indices=True)[1:]


# Comparisons of the levels' overall ATTs.


@dataclass(frozen=True)
class _LevelEffects:
    """The levels' effects b, with covariance V. D takes the first from each other."""

    estimate: Floats  # (levels,)
    covariance: Floats  # (levels, levels)
    df: Floats  # (levels,)
    counts: Ints  # (levels, 2) treated units and controls
    n_shared: int  # the controls that serve every level
    shared_df: float  # of the whole fit, for levels that are correlated

    @classmethod
    def of(
        cls, whole: Analysis, parts: list[Analysis], units: list[Ints]
    ) -> _LevelEffects:
        headlines = [part.headline for part in parts]
        return cls(
            estimate=np.concatenate([headline.estimate for headline in headlines]),
            covariance=_level_covariance(whole, parts, units),
            df=np.concatenate([headline.df for headline in headlines]),
            counts=np.concatenate([headline.counts for headline in headlines]),
            n_shared=len(_in_every(units)),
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
            self.counts[1:] + self.counts[0] - [0, self.n_shared]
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
        rows = self.table.assign(label=[label_text(level) for level in self.fits])
        interval = f"{100 * self._spec.level:g}% interval"
        title = f"Effect on {self._spec._effect_on}, with its {interval}"
        return plots.forest(rows, title, self._column, ax)

    def _document(self) -> Document:
        level, (first, *others) = self._spec.level, map(label_text, self.fits)
        errors = dict.fromkeys(
            in_full(state_of(fit).analysis) for fit in self.fits.values()
        )
        blocks: list[Block] = [
            estimates(self.table, [first, *others], self._column, level),
            estimates(self.differences, others, f"Minus {first}", level),
            Tested(self.test),
            f"Standard errors within the levels: {'; '.join(errors)}.",
        ]
        title = f"Effects on {self._spec._effect_on} by {self._column}"
        return Document(title, blocks, self.notes, self.verdict)


@checks_support
def subgroups(fit: Fit, column: str) -> Subgroups:
    """Estimate the overall ATT within each level of a column, and compare the levels.

    Each level is fitted by itself, so its treated units are compared with controls of
    the same level. The difference between two levels is then a triple difference: any
    trend that differs by level, or by treatment group, drops out of it. With staggered
    timing, each level weights the cohorts by their sizes within that level.

    A column that describes the treatment, such as the kind of a law, may be missing
    for the controls. They then serve every level, and the errors allow for that.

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
    fits, units = _fit_levels(state, column, notes)
    if len(fits) < 2:
        failures = [note.text for note in notes if note.code == "no-estimate"]
        raise EstimationError(
            f"Fewer than two levels of {column} have an effect to compare. Each level "
            f"needs treated units and controls. Controls whose {column} is missing "
            "serve every level; for the effect on each cohort, use "
            "fit.effects('cohort'). " + " ".join(failures[:1])
        )
    table = pd.concat([part.effects() for part in fits.values()], ignore_index=True)
    table.insert(0, "level", list(fits))
    analyses = [state_of(part).analysis for part in fits.values()]
    effects = _LevelEffects.of(state.analysis, analyses, units)
    test = presented(effects.equality(f"Equal effects across {column}"))
    differences = effects.differences(fit.spec.level)
    differences.insert(0, "level", list(fits)[1:])
    size = 1 - fit.spec.level

    def retest(whole: Analysis) -> float:
        parts = [adaptive_analysis(part, leads=False) or part for part in analyses]
        return _LevelEffects.of(whole, parts, units).equality("").pvalue

    name = "test of equal effects"
    doubted = check_rejection(state.analysis, name, test.pvalue, retest, notes, size)
    notes.raise_warnings(already=fit.notes)
    found = "differ" if test.pvalue < size else "do not differ significantly"
    verdict = f"At the {100 * size:.3g}% level, the effects {found} by {column}."
    if doubted:
        verdict += " But under vce=adaptive they do not: see the notes."
    return Subgroups(
        table,
        differences,
        test,
        fits,
        _column=column,
        _spec=fit.spec,
        notes=notes.sentences,
        verdict=verdict,
    )
