"""The estimates of all cells, with what their joint covariance needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .._utils.arrays import Bools, Floats, Ints, ratio, runs
from ..transform.controls import Keys, from_treatment_on, in_first_spell
from ..transform.cross_sections import CrossSections
from ..transform.rows import Rows
from .ols import Design, linear_in


@dataclass(frozen=True)
class Influence:
    """What an estimator other than regression adjustment says of its variance."""

    values: Floats  # (cells, units)
    # (samples, units): the estimate is, or is close to, weights'y on the weighted rows
    weights: Floats
    # cells, and what to add to their covariance from `values`
    corrections: list[tuple[Ints, Floats]]


@dataclass(frozen=True)
class CohortResiduals:
    """Of one cohort's cells: on its own rows, then on its pool of controls."""

    values: Floats
    own: slice
    pool: slice

    @property
    def n_own(self) -> int:
        return self.own.stop - self.own.start

    def on(self, cohort: slice) -> Floats | None:
        """The columns for one cohort's rows, if these cells involve it."""
        if cohort.start == self.own.start:
            return self.values[:, : self.n_own]
        shift = self.n_own - self.pool.start
        return (
            self.values[:, cohort.start + shift : cohort.stop + shift]
            if cohort.start >= self.pool.start
            else None
        )


@dataclass(frozen=True)
class CohortEstimates:
    sections: CrossSections
    estimate: Floats
    design: Design
    residuals: Floats
    z: Floats  # (p, rows): what `design` applies to
    influence: Influence | None = None
    effect_slopes: Floats | None = None  # see `Cells`
    baseline_slopes: Floats | None = None
    ratio_sides: Floats | None = None


@dataclass(frozen=True)
class Cells:
    """Arrays by cell or by sample, padded with zeros to every row."""

    rows: Rows
    keys: Keys
    estimate: Floats  # NaN where the cell cannot be estimated
    sample: Ints
    treated: Bools  # (samples, rows)
    control: Bools  # (samples, rows)
    design: Design
    # each cohort's cells, and their least-squares residuals
    blocks: list[tuple[slice, CohortResiduals]]
    influence: Influence | None
    # Runs of samples, each with the z that its design applies to: (p, rows).
    regressor_runs: list[tuple[slice, Floats]]
    # (cells, p), under `ra`: times a treated row's z, its own fitted effect
    effect_slopes: Floats | None
    # (cells, spans): the slopes on the learned baseline's recent residuals, in the
    # outcome's units. None without a learned baseline, or a linear outcome model.
    baseline_slopes: Floats | None
    # (cells, 3), under family=poisson: A, C and k of `poisson.Ratios`. `estimate` is
    # then the effect in levels, and only `vcov.ratio` may combine the cells.
    ratio_sides: Floats | None
    # (cells,), for the sides of ratios: a factor on the noise that each one borrows
    noise_growth: Floats | None = None
    # Work that the covariances of these cells share, whatever their `vce`.
    shared: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def are_regressions(self) -> bool:
        """Otherwise their robust errors have no small-sample factor, and z tests."""
        return self.influence is None and self.noise_growth is None

    @property
    def plain(self) -> bool:
        """Whether every sample's regressors are `rows.z`."""
        return all(z is self.rows.z for _, z in self.regressor_runs)

    @cached_property
    def run_of(self) -> Ints:
        """(samples,): each one's position in `regressor_runs` and `blocks`."""
        sizes = [run.stop - run.start for run, _ in self.regressor_runs]
        return np.repeat(np.arange(len(sizes)), sizes)

    def regressors(self, sample: int) -> Floats:
        """The z that the sample's `design.basis` and `loading` apply to: (p, rows)."""
        return self.regressor_runs[self.run_of[sample]][1]

    @cached_property
    def residuals(self) -> Floats:
        """(cells, rows)."""
        return self.residuals_of(np.arange(len(self.keys)))

    def residuals_of(self, cells: Ints) -> Floats:
        """(these cells, rows); `cells` is in increasing order."""
        padded = np.zeros((len(cells), len(self.rows.cohort)))
        edges = np.searchsorted(cells, [0, *(at.stop for at, _ in self.blocks)])
        for (at, block), edge in zip(self.blocks, pairwise(edges), strict=True):
            here = slice(*edge)
            values, wanted = block.values, cells[here] - at.start
            if len(wanted) < len(values):
                values = values[wanted]
            padded[here, block.own] = values[:, : block.n_own]
            padded[here, block.pool] = values[:, block.n_own :]
        return padded

    @cached_property
    def estimated(self) -> Bools:
        return ~np.isnan(self.estimate)

    @cached_property
    def first_spell(self) -> Bools:
        """The estimated cells that the headline covers."""
        return self.estimated & in_first_spell(self.keys)

    @property
    def has_gaps(self) -> bool:
        """Whether a cell that the headline should cover has no estimate."""
        return bool(np.any(in_first_spell(self.keys) & ~self.estimated))

    @cached_property
    def size(self) -> Floats:
        """Each cell's treated units, or their total weight; 0 if not estimated."""
        return self.design.treated_sums[self.sample, 0] * self.estimated

    def arms(self, cells: Ints | Bools) -> tuple[Bools, Bools]:
        """The rows that are treated in any of these cells, and the other controls."""
        samples = np.flatnonzero(np.bincount(self.sample[cells]))
        treated, control = np.zeros((2, len(self.rows.cohort)), dtype=bool)
        for at, block in self._by_cohort(samples):
            treated[block.own] |= self.treated[samples[at], block.own].any(axis=0)
            control[block.pool] |= self.control[samples[at], block.pool].any(axis=0)
        return treated, control & ~treated

    def _by_cohort(self, samples: Ints) -> list[tuple[slice, CohortResiduals]]:
        """Runs of these samples that are of one cohort, and where its arms lie."""
        run = self.run_of[samples]
        return [(at, self.blocks[run[at.start]][1]) for at in runs(run) if len(run)]

    def members(self, cells: Ints | Bools) -> Bools:
        """The rows that any of these cells uses."""
        return np.logical_or(*self.arms(cells))

    def units(self, rows: Bools) -> float:
        """How many units these rows stand for."""
        return float(self.rows.count @ rows)

    def columns(
        self, samples: Ints, coefficients: Floats, rows: Ints | slice = slice(None)
    ) -> Floats:
        """`Design.at`, on these rows: (samples, k, rows)."""
        treated, control = self._arms_on(samples, rows)
        z = np.array([self.regressors(sample)[:, rows] for sample in samples])
        z *= (treated | control)[:, None]
        return self.design.at(samples, coefficients, z, treated, rows)

    def _arms_on(self, samples: Ints, rows: Ints | slice) -> tuple[Bools, Bools]:
        at = (samples, rows) if isinstance(rows, slice) else np.ix_(samples, rows)
        return self.treated[at], self.control[at]

    def basis(self, sample: int) -> Floats:
        """Q', an orthonormal basis of all but the regions: (columns, rows)."""
        return self.columns(np.array([sample]), self.design.basis[[sample]])[0]

    def region_basis(self, samples: Ints, rows: Ints | slice = slice(None)) -> Floats:
        """The regions' dummies at length 1, which complete Q: (samples, rows).

        They do not overlap, so one row holds them all.
        """
        regions = self.design.regions
        assert regions is not None
        root = self.rows.z[0, rows] * np.logical_or(*self._arms_on(samples, rows))
        return ratio(root, np.sqrt(regions.total[np.ix_(samples, regions.code[rows])]))

    def leverage(self) -> Floats:
        """The diagonal of each sample's hat matrix, z'B B'z: (samples, rows)."""
        if self.design.regions is not None:
            samples = np.arange(len(self.treated))
            within = [
                np.sum(self.basis(sample) ** 2, axis=0) for sample in samples.tolist()
            ]
            return self.region_basis(samples) ** 2 + within
        hat = self.design.basis @ self.design.basis.swapaxes(2, 3)

        def in_arm(samples: Ints, side: int, z: Floats, _: slice) -> Floats:
            terms = ((hat[samples, side, j] @ z) * z[j] for j in range(len(z)))
            return sum(terms, np.zeros(1))

        return self._by_arm(in_arm, slice(None))

    def weights(self, samples: Ints | slice = slice(None)) -> Floats:
        """w, such that a cell's estimate is w'y: (samples, rows)."""
        if self.influence is not None:
            return self.influence.weights[samples]
        return self._by_arm(self._weights_of, samples)

    def weights_in_arm(self, samples: Ints, side: int, rows: slice) -> Floats:
        """The same, for samples of one cohort, on some rows of one arm."""
        if self.influence is not None:
            return self.influence.weights[samples, rows]
        z = self.regressors(samples[0])[:, rows]
        weights = self._weights_of(samples, side, z, rows)
        weights *= (self.treated, self.control)[side][samples, rows]
        return weights

    def _weights_of(self, samples: Ints, side: int, z: Floats, rows: slice) -> Floats:
        loading, regions = self.design.loading[samples], self.design.regions
        weights = linear_in(z, loading[:, side])
        if regions is not None:
            means = regions.mean_of(samples, loading[..., None], regions.code[rows])
            weights -= means[:, 0] * z[0]
        return weights

    def _by_arm(
        self,
        in_arm: Callable[[Ints, int, Floats, slice], Floats],
        samples: Ints | slice,
    ) -> Floats:
        """A function of each arm's z, and 0 outside both arms: (samples, rows)."""
        numbers = np.arange(len(self.treated))[samples]
        result = np.zeros((len(numbers), len(self.rows.cohort)))
        for at, block in self._by_cohort(numbers):
            z = self.regressors(numbers[at.start])
            arms = (block.own, self.treated), (block.pool, self.control)
            for side, (arm, member) in enumerate(arms):
                values = in_arm(numbers[at], side, z[:, arm], arm)
                np.multiply(values, member[numbers[at], arm], out=result[at, arm])
        return result

    def apply(self, cells: Ints, y: Floats, at: slice) -> Floats:
        """The part of w'y that the rows `at` add to some cells of one cohort.

        `y` is (cells, those rows).
        """
        samples = self.sample[cells]
        if self.influence is not None or self.design.regions is not None:
            return np.einsum("cr,cr->c", self.weights(samples)[:, at], y)
        z = self.regressors(samples[0])[:, at]
        total = np.zeros(len(cells))
        for side, members in enumerate((self.treated, self.control)):
            arm = members[samples, at]
            if arm.any():
                moments = (y * arm) @ z.T
                total += np.sum(self.design.loading[samples, side] * moments, axis=1)
        return total


def stack(parts: list[CohortEstimates], rows: Rows) -> Cells:
    """Join the cohorts' estimates."""
    cell_at = np.cumsum([0, *(len(part.estimate) for part in parts)])
    sample_at = np.cumsum([0, *(len(part.sections.member) for part in parts)])
    treated, control = np.zeros((2, sample_at[-1], len(rows.cohort)), dtype=bool)
    blocks, sample, regressor_runs = [], [], []
    for number, part in enumerate(parts):
        section, samples = part.sections, slice(*sample_at[number : number + 2])
        treated[samples, section.own] = section.member[:, : section.n_own]
        control[samples, section.pool] = section.member[:, section.n_own :]
        residuals = CohortResiduals(part.residuals, section.own, section.pool)
        blocks.append((slice(*cell_at[number : number + 2]), residuals))
        sample.append(section.sample + samples.start)
        regressor_runs.append((samples, part.z))
    influences = [part.influence for part in parts if part.influence]
    return Cells(
        rows=rows,
        keys=np.concatenate([part.sections.keys for part in parts]),
        estimate=np.concatenate([part.estimate for part in parts]),
        sample=np.concatenate(sample),
        treated=treated,
        control=control,
        design=Design.joined([part.design for part in parts]),
        blocks=blocks,
        influence=_stack_influence(influences, cell_at),
        regressor_runs=regressor_runs,
        effect_slopes=_if_all([part.effect_slopes for part in parts]),
        baseline_slopes=_if_all([part.baseline_slopes for part in parts]),
        ratio_sides=_if_all([part.ratio_sides for part in parts]),
    )


def _if_all(parts: list[Floats | None]) -> Floats | None:
    """The cohorts' arrays joined, or None unless every cohort has one."""
    given = [part for part in parts if part is not None]
    return np.concatenate(given) if len(given) == len(parts) else None


def _stack_influence(parts: list[Influence], cell_at: Ints) -> Influence | None:
    if not parts:
        return None
    return Influence(
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.weights for part in parts]),
        [
            (cells + at, add)
            for part, at in zip(parts, cell_at, strict=False)
            for cells, add in part.corrections
        ],
    )


# The cells from treatment on, for work that concerns only the overall ATT.


def without_leads(cells: Cells) -> Cells:
    """Matching's corrections tie leads to the other cells, so it keeps them all."""
    influence = cells.influence
    if influence is not None and influence.corrections:
        return cells
    kept = from_treatment_on(cells.keys)
    samples, sample = np.unique(cells.sample[kept], return_inverse=True)
    if influence is not None:
        influence = Influence(influence.values[kept], influence.weights[samples], [])
    kept_before, blocks = np.r_[0, np.cumsum(kept)], []
    for at, block in cells.blocks:
        start, stop = kept_before[[at.start, at.stop]].tolist()
        # A cohort's cells are in period order, so these are its last.
        values = block.values[len(block.values) - (stop - start) :]
        blocks.append((slice(start, stop), replace(block, values=values)))
    return Cells(
        rows=cells.rows,
        keys=cells.keys[kept],
        estimate=cells.estimate[kept],
        sample=sample,
        treated=cells.treated[samples],
        control=cells.control[samples],
        design=cells.design[samples],
        blocks=blocks,
        influence=influence,
        regressor_runs=[
            (slice(*np.searchsorted(samples, [run.start, run.stop]).tolist()), z)
            for run, z in cells.regressor_runs
        ],
        effect_slopes=_rows(cells.effect_slopes, kept),
        baseline_slopes=_rows(cells.baseline_slopes, kept),
        ratio_sides=_rows(cells.ratio_sides, kept),
    )


def _rows(by_cell: Floats | None, kept: Bools) -> Floats | None:
    return None if by_cell is None else by_cell[kept]
