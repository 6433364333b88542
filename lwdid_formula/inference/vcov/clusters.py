"""The panel's clusters, and its groups: the units of one cluster and one cohort."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ..._utils.arrays import (
    Bools,
    Floats,
    Ints,
    by_code,
    cache_sized,
    each_row,
    each_row_on,
    numbered,
    ratio,
    runs,
)
from ..._utils.sharing import once
from ...data.panel import Panel
from ...estimators.cells import Cells
from ...transform.rows import relative_weights

# Groups: the units of one cluster and one cohort, taken as their weighted mean.


class Groups:
    """Without clusters each unit is a group. Groups are in the order of their
    cohorts.
    """

    def __init__(self, panel: Panel) -> None:
        self.unit_weight = relative_weights(panel)
        self.code = first = units = np.arange(panel.n_units)
        self._indicator = None
        if panel.cluster is not None:
            pairs = panel.cohort * (int(panel.cluster.max()) + 1) + panel.cluster
            firsts, code = numbered(pairs)
            if len(firsts) < len(units):
                self.code, first = code, firsts
                self._indicator = _indicator(code)
        self.first, self.number = first, len(first)
        self.cohort = panel.cohort[first]
        self.cluster = units if panel.cluster is None else panel.cluster[first]

    @property
    def are_units(self) -> bool:
        return self._indicator is None

    def sums(self, by_unit: Floats) -> Floats:
        """(rows, units) to (rows, groups)."""
        return by_unit if self.are_units else each_row(self._indicator, by_unit)

    def with_several_doses(self, panel: Panel) -> Bools:
        """(groups,): those whose units have unequal doses."""
        if self.are_units or panel.dose is None:
            return np.zeros(self.number, dtype=bool)
        differs = np.any(panel.dose != panel.dose[self.first[self.code]], axis=1)
        return self.holding(differs[None])[0]

    def means(self, by_unit: Floats) -> Floats:
        """The same for the weighted means."""
        return by_unit if self.are_units else each_row(self._shares, by_unit)

    @cached_property
    def _shares(self) -> Any:
        total = np.bincount(self.code, self.unit_weight)[self.code]
        return by_code((self.unit_weight / total)[None], self.code, self.number)

    def holding(self, members: Bools) -> Bools:
        """(rows, groups): whether a group has any of each row's units."""
        return members if self.are_units else self.sums(members) > 0


def _indicator(code: Ints) -> Any:
    return by_code(np.ones((1, len(code))), code, int(code.max()) + 1)


# The panel's clusters: sums over them, and how treatment lies within them.


class Clusters:
    """The panel's clusters; without a cluster column each unit is its own."""

    def __init__(self, panel: Panel) -> None:
        units = np.arange(panel.n_units)
        self.code = units if panel.cluster is None else panel.cluster
        self.number, self._cohort = int(self.code.max()) + 1, panel.cohort

    @cached_property
    def _indicator(self) -> Any:
        return _indicator(self.code)

    def sums(self, values: Floats) -> Floats:
        """(rows, units) to (rows, clusters)."""
        return each_row(self._indicator, values)

    def sums_by_region(self, values: Floats, region: Ints) -> Any:
        """(rows, units) to a sparse (rows times regions, clusters)."""
        return regions_apart(values, region) @ self._indicator.T

    def among(self, units: Bools) -> Ints:
        """The clusters that hold any of these units."""
        return np.flatnonzero(np.bincount(self.code[units]))

    def cohorts(self, units: Bools) -> Ints:
        """Each cluster's cohort, or 0 for all if treatment varies within any; -1 where
        it has none of `units`.
        """
        cohort = np.full(self.number, -1)
        cohort[self.code[units]] = self._cohort[units]
        return np.minimum(cohort, 0) if self.split_treatment(units) else cohort

    def split_treatment(self, units: Bools) -> bool:
        """Whether any cluster holds units of different cohorts."""
        cohort = np.zeros(self.number, dtype=int)
        cohort[self.code[units]] = self._cohort[units]
        return bool(np.any(cohort[self.code[units]] != self._cohort[units]))


def regions_apart(values: Floats, region: Ints) -> Any:
    """Each row times each region's dummy, as a sparse (rows times regions, units)."""
    matrix = by_code(values.copy(order="F"), region, int(region.max()) + 1)
    matrix.eliminate_zeros()
    return matrix


# The cells' regressions, summed over each group's units.


_MOST_KEPT = 10_000_000  # entries


def _pieces(cells: Cells, panel: Panel) -> tuple[Groups, Ints, Ints, dict[Any, Any]]:
    """The groups, each piece's first unit, each unit's piece, and a place for the
    matrices that sum by piece. All the cells made from the same rows share them.
    """
    groups, regions = Groups(panel), cells.design.regions
    first, piece = groups.first, groups.code
    if regions is not None and not groups.are_units:
        first, piece = numbered(groups.code * regions.total.shape[1] + regions.code)
    return groups, first, piece, {}


class GroupSums:
    """All that a clustered or adaptive covariance reads of the units.

    A unit's weight and its fitted values are linear in z, within an arm and a region.
    So the sums of z, and of z times the residuals, over each *piece* (a group's units
    in one region) give the rest. Arrays are samples or cells by groups.
    Literal twin: `tests.literal_adaptive.expected_squares`.
    """

    @classmethod
    def of(cls, cells: Cells, panel: Panel) -> GroupSums:
        """They are worked out once for the fit, its check and its summary."""
        return once(cells.shared, "sums", lambda: cls(cells, panel), panel.cluster)

    def __init__(self, cells: Cells, panel: Panel) -> None:
        # A copy, since the cells hold this, and a cycle would keep both in memory.
        self._cells, self._cluster = replace(cells), panel.cluster
        self.groups, self._first, self.piece, self._summing = once(
            cells.rows.shared, "pieces", lambda: _pieces(cells, panel), panel.cluster
        )
        regions = cells.design.regions
        # Of each piece.
        self.region = None if regions is None else regions.code[self._first]
        self.group = self.groups.code[self._first]

    @cached_property
    def treated(self) -> Bools:
        if self.groups.are_units:
            return self._cells.treated
        return (self.totals(slice(None)) > 0) & self._in_own_arm

    @cached_property
    def control(self) -> Bools:
        if self.groups.are_units:
            return self._cells.control
        return (self.totals(slice(None)) > 0) & ~self._in_own_arm

    @cached_property
    def inside(self) -> Bools:
        return self.treated | self.control

    @cached_property
    def _in_own_arm(self) -> Bools:
        stops = np.array([block.own.stop for _, block in self._cells.blocks])
        return self.groups.first < stops[self._cells.run_of, None]

    def totals(self, samples: Ints | slice) -> Floats:
        """Each group's total weight in these samples."""
        if self.groups.are_units:
            return self.inside[samples] * self._cells.rows.weight
        return self._totals[samples]

    @cached_property
    def _totals(self) -> Floats:
        return np.vstack([self.merged(z[:, 0]) for _, z in self._all_moments()])

    @cached_property
    def weights(self) -> Floats:
        """W, the weight of the group's mean outcome in the estimate."""
        cells = self._cells
        if self.groups.are_units or cells.influence is not None:
            return self.groups.sums(cells.weights() * cells.rows.z[0])
        return np.vstack([self._weighted(at, z) for at, z in self._all_moments()])

    def bases(self, samples: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """A few of the samples at a time, with the sums of their Q but the regions,
        (samples, q, pieces), and their pieces' total weights.
        """
        every = len(samples) == len(self._cells.treated)
        for at, z in self._all_moments() if every else self._moments(samples):
            yield at, self._at(at, self._cells.design.basis[at], z), z[:, 0]

    @property
    def scores(self) -> Floats:
        """Each cell's influence: the sum of w e, for a regression."""
        if self._cells.influence is not None:
            return self.groups.sums(self._cells.influence.values)
        return self._of_residuals[0]

    def residuals(self, cells: Ints) -> Floats:
        """Their weighted sums; `cells` is in increasing order."""
        if self.groups.are_units:
            return self._cells.residuals_of(cells) * self._cells.rows.z[0]
        return self._of_residuals[1][cells]

    @cached_property
    def _of_residuals(self) -> Floats:
        cells = self._cells
        sums = np.empty((2, len(cells.keys), self.groups.number))
        for run, (own, block) in enumerate(cells.blocks):
            for at in cache_sized(len(block.values), self._width(run)):
                arms = np.split(block.values[at], [block.n_own], axis=1)
                z = self._summed(run, arms, rooted=False)
                sums[0, own][at] = self._weighted(cells.sample[own][at], z)
                sums[1, own][at] = self.merged(z[:, 0])
        return sums

    def _all_moments(self) -> Iterable[tuple[Ints, Floats]]:
        samples, _, p = self._cells.design.loading.shape
        if self.groups.are_units or samples * p * len(self._first) > _MOST_KEPT:
            return self._moments(np.arange(samples))
        return self._kept_moments

    @cached_property
    def _kept_moments(self) -> list[tuple[Ints, Floats]]:
        return list(self._moments(np.arange(len(self._cells.treated))))

    def _moments(self, samples: Ints) -> Iterator[tuple[Ints, Floats]]:
        """A few samples at a time, with their weighted sums of z by piece."""
        cells, root = self._cells, self._cells.rows.z[0]
        for same in runs(cells.run_of[samples]) if len(samples) else ():
            own, run = samples[same], cells.run_of[samples[same.start]]
            z, block = cells.regressor_runs[run][1], cells.blocks[run][1]
            for batch in cache_sized(len(own), self._width(run)):
                at = own[batch]
                if self.groups.are_units:
                    yield at, self.inside[at, None] * (z * root)
                    continue
                arms = [cells.treated[at, block.own], cells.control[at, block.pool]]
                yield at, self._summed(run, arms, rooted=True)

    def _width(self, run: int) -> int:
        return len(self._cells.regressor_runs[run][1]) * len(self._first)

    def _summed(self, run: int, arms: list[Floats], *, rooted: bool) -> Floats:
        """Values on a cohort's rows and on its pool's, times z: (values, p, pieces).

        If `rooted`, they are also multiplied by the root of the weight.
        """
        z, block = self._cells.regressor_runs[run][1], self._cells.blocks[run][1]
        factor, number = self._cells.rows.z[0] if rooted else 1.0, len(self._first)
        matrix = once(
            self._summing, rooted, lambda: by_code(z * factor, self.piece, number), z
        )
        own, pool = (
            each_row_on(matrix, rows, values)
            for rows, values in zip((block.own, block.pool), arms, strict=True)
        )
        sums = (own + pool).reshape(len(own), -1, len(z))
        return np.ascontiguousarray(sums.swapaxes(1, 2))

    def _weighted(self, samples: Ints, z: Floats) -> Floats:
        loading = self._cells.design.loading[samples, ..., None]
        return self.merged(self._at(samples, loading, z)[:, 0])

    def _at(self, samples: Ints, coefficients: Floats, z: Floats) -> Floats:
        """`Design.at`, summed by piece. The samples are of one cohort."""
        cells = self._cells
        treated = self._first < cells.blocks[cells.run_of[samples[0]]][1].own.stop
        return cells.design.at(samples, coefficients, z, treated, self._first)

    @property
    def groups_span_regions(self) -> bool:
        return len(self._first) > self.groups.number

    def merged(self, by_piece: Floats) -> Floats:
        """From pieces to groups, along the last axis."""
        if not self.groups_span_regions:
            return by_piece
        starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        return np.add.reduceat(by_piece, starts, axis=-1)

    # From groups to clusters.

    def by_cluster(self, by_group: Floats) -> Floats:
        """(rows, groups) to (rows, clusters)."""
        if self._cluster is None:
            return by_group
        return each_row(self._cluster_indicator, by_group)

    @cached_property
    def _cluster_indicator(self) -> Any:
        return _indicator(self.groups.cluster)

    def clusters_in(self, groups: Bools) -> Ints:
        """The number of clusters that hold each row's groups."""
        return np.count_nonzero(self.by_cluster(groups), axis=1)

    @cached_property
    def sides(self) -> Ints:
        """(samples, 2): how many clusters, or else units, are treated and controls.

        Units with unequal doses are controls for one another.
        """
        design = self._cells.design
        if self._cluster is None:
            sides, everyone = design.n.round().astype(int), design.n.sum(axis=1).round()
        else:
            sides = np.c_[
                self.clusters_in(self.treated), self.clusters_in(self.control)
            ]
            everyone = self.clusters_in(self.inside) if design.positions.dose else 0
        sides[:, 1] = np.where(design.doses_differ, everyone, sides[:, 1])
        return sides

    @cached_property
    def nested(self) -> Bools:
        """(regions,): those that lie within one cluster; empty without regions."""
        if self.region is None:
            return np.zeros(0, dtype=bool)
        cluster, number = self.groups.cluster[self.group], self.region.max() + 1
        any_cluster = np.zeros(number, dtype=int)
        any_cluster[self.region] = cluster
        elsewhere = cluster != any_cluster[self.region]
        return (np.bincount(self.region, elsewhere) == 0) & (self._cluster is not None)

    @cached_property
    def linked_sets(self) -> Ints:
        """(samples,): into how many sets the groups fall, if regions link them.

        The residuals of each set sum to 0.
        """
        regions, n_groups = self._cells.design.regions, self.groups.number
        if regions is None or self.region is None:
            return np.ones(1, dtype=int)
        if not self.groups_span_regions:
            return regions.number
        used = np.vstack([z[:, 0] > 0 for _, z in self._all_moments()])
        sample, piece = np.nonzero(used)
        width = n_groups + self.region.max() + 1
        ends = sample * width + [self.group[piece], n_groups + self.region[piece]]
        shape = (len(used) * width,) * 2
        links = scipy.sparse.coo_array((np.ones(len(piece)), tuple(ends)), shape=shape)
        label = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        return np.bincount(sample[numbered(label[ends[0]])[0]], minlength=len(used))

    @property
    def cluster_factor(self) -> Floats:
        """By sample: G/(G-1), times (n-1)/(n-k) for a regression, as in Stata.

        A cluster's score is the same whatever the effects of the regions within it, so
        k leaves those out.
        """
        design, present = self._cells.design, self.clusters_in(self.inside)
        factor, df = ratio(present, present - 1), design.df
        if not self._cells.are_regressions:
            return factor
        if design.regions is not None:
            df = df + np.count_nonzero(design.regions.total[:, self.nested], axis=1)
        return factor * ratio(design.n.sum(axis=1) - 1, df)
