"""The covariance of overall ATTs that were estimated on separate units."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import cast

import numpy as np

from .._utils.arrays import Floats, Ints, ratio
from ..inference.analysis import Analysis
from ..inference.vcov.clusters import Clusters
from ..inference.vcov.conley import smooth
from ..inference.vcov.sandwich import Sandwich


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
