"""Many refits at once, in batches of bounded size."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, distinct_rows, runs
from ...estimators.ols import design
from ...transform.controls import (
    ANCHOR,
    POST,
    Keys,
    classify_paths,
    from_treatment_on,
    in_first_spell,
)
from ...transform.cross_sections import post_mean
from ...transform.regressors import RegressorCounts, cohort_regressors
from ...transform.rolling import cohort_outcomes
from ...transform.rows import Rows
from ..aggregate import Grouping
from ..analysis import Analysis

# Regression adjustment under many assignments or resamples at once, from products with
# the units' moments.


@dataclass(frozen=True)
class CellDraws:
    """What a refit of each draw would give. A draw that cannot be estimated has no
    sizes.
    """

    estimate: Floats  # (outcomes, draws, cells), 0 where there is none
    size: Floats  # (draws, cells)
    cohort_size: Floats  # (draws, cells)

    def aggregated(self, grouping: Grouping, cohort: Ints) -> Floats:
        """(outcomes, draws, rows), NaN where a draw has none of a row's cells."""
        weights = grouping.weights(cohort, self.size, self.cohort_size)
        present = grouping.sums(weights) > 0
        return np.array(
            [
                np.where(present, grouping.sums(weights * outcome), np.nan)
                for outcome in self.estimate
            ]
        )


@dataclass(frozen=True)
class _Block:
    """The cells that share a sample under any draw, and what each unit adds to either
    arm's moments.
    """

    cells: Ints
    cohort: int
    controls_from: int
    counts: RegressorCounts
    learned: bool
    # (units, 1 + p p + outcomes cells p): 1, z z' and z y
    moments: tuple[Floats, Floats]
    period: int  # of any one of the cells, which all have the same doses

    def dosed_sums(self, treated: Floats, doses: Floats) -> Floats:
        """The treated arm's sums. `moments` are those of a dose of 1, since doses move.

        Both arguments are (draws, units).
        """
        in_z = np.arange(self.counts.total) == 1 + self.counts.covariates
        moments, squares = self.moments[0], np.add.outer(1 * in_z, in_z).ravel()
        products = np.resize(in_z, moments.shape[1] - 1 - len(squares))
        power = np.r_[0, squares, products]
        sums = np.empty((max(len(treated), len(doses)), len(power)))
        for exponent in range(3):
            sums[:, power == exponent] = treated @ moments[:, power == exponent]
            treated = treated * doses
        return sums


def is_linear(analysis: Analysis) -> bool:
    """Whether the draws need no refit.

    The adjustment for time effects depends on who is untreated, and so do the slopes of
    varying() and the regions that a cell keeps.
    """
    panel, spec = analysis.panel, analysis.spec
    fixed_outcomes = panel.balanced or spec.unbalanced == "observed"
    fixed_outcomes &= not spec.varying
    return spec._estimator.regression and fixed_outcomes and panel.region is None


class LinearRefits:
    def __init__(
        self,
        analysis: Analysis,
        keys: Keys,
        outcomes: list[Rows],
        averaged: bool = False,
    ) -> None:
        """`averaged` means that the one key stands for the post-period means of
        (3.13).
        """
        self._analysis, self._keys, self._outcomes, self._averaged = (
            analysis,
            keys,
            outcomes,
            averaged,
        )
        self._entering: dict[int, Floats] = {}
        wanted = np.flatnonzero(keys["kind"] != ANCHOR)
        self._blocks = [
            block
            for at in runs(keys["cohort"][wanted])
            for block in self._cohort_blocks(wanted[at])
        ]
        # Only in an unbalanced panel does the collapsed headline differ from the mean
        # of the cells.
        differs = analysis.model.spec.overall == "collapse" and not (
            analysis.panel.balanced or averaged
        )
        self._means = (
            LinearRefits(analysis, keys[in_first_spell(keys)][:1], outcomes, True)
            if differs
            else None
        )
        p = len(analysis.cells.regressors(0))
        self.width = analysis.panel.n_units + 4 * len(keys) + 16 * p**2

    def __call__(self, labels: Ints, counts: Floats) -> tuple[CellDraws, Floats]:
        """The cells, and the headline by outcome and draw, under each unit's
        `Panel.arm` and number of copies.

        Both arguments have a row a draw, or one row for all.
        """
        draws, post = self._cells(labels, counts), in_first_spell(self._keys)
        overall = Grouping(
            "overall", {}, np.where(post, 0, -1), np.zeros(1, dtype=bool)
        )
        headline = draws.aggregated(overall, self._keys["cohort"])[:, :, 0]
        if self._means is None:
            return draws, headline
        return draws, np.where(
            draws.size[:, post].all(axis=1), self._means(labels, counts)[1], headline
        )

    def _cohort_blocks(self, cells: Ints) -> Iterator[_Block]:
        keys, rows, panel = self._keys[cells], self._outcomes[0], self._analysis.panel
        cohort = int(keys["cohort"][0])
        y, control = self._transformed(keys)
        treated = control
        if panel.status is not None and not self._averaged:
            state, spell = (
                values.T[keys["period"]]
                for values in classify_paths(panel.status, panel.time)
            )
            treated = (
                control
                & (state == keys["state"][:, None])
                & (spell == keys["spell"][:, None])
            )
        self._entering[cohort] = treated[in_first_spell(keys)].any(axis=0) * rows.weight
        spec = self._analysis.spec
        learned = from_treatment_on(keys) & (spec._learns_baseline)
        regressors = cohort_regressors(rows, cohort, panel, spec, bool(learned.any()))
        z, layer = regressors.z, keys["period"] * panel.dose_changes
        if panel.dose is not None:
            z = z.copy()
            z[1 + regressors.counts.covariates] = z[0] / regressors.counts.dose_scale
        squares = (z[:, None] * z).reshape(-1, panel.n_units)
        same_controls = keys["controls_from"][:, None] == keys["controls_from"]
        first, sample = distinct_rows(
            np.column_stack(
                [treated, control, same_controls, learned, layer[:, None] == layer]
            )
        )
        for number, cell in enumerate(first):
            products = (y[:, sample == number, None] * z).reshape(-1, panel.n_units)
            moments = np.vstack([rows.count, squares, products])
            as_treated = as_control = (moments * control[cell]).T
            if treated is not control:
                as_treated = (moments * treated[cell]).T
            yield _Block(
                cells=cells[sample == number],
                cohort=cohort,
                controls_from=int(keys["controls_from"][cell]),
                counts=regressors.counts,
                learned=bool(learned[cell]),
                moments=(as_treated, as_control),
                period=int(keys["period"][cell]),
            )

    def _transformed(self, keys: Keys) -> tuple[Floats, Bools]:
        """Every unit's outcomes as if it were in, or a control for, these cells:
        (outcomes, cells, units).
        """
        panel, spec, cohort = (
            self._analysis.panel,
            self._analysis.spec,
            int(keys["cohort"][0]),
        )
        outcomes = []
        for rows in self._outcomes:
            y, defined = cohort_outcomes(rows.y, rows.observed, cohort, panel, spec)
            if self._averaged:
                mean, periods = post_mean(y, defined, cohort)
                y, defined = mean[None], periods[None] > 0
            else:
                y, defined = y[keys["period"]], defined[keys["period"]]
            outcomes.append(y)
        return np.array(outcomes), np.broadcast_to(defined, y.shape)

    def _cells(self, labels: Ints, counts: Floats) -> CellDraws:
        draws, cells = max(len(labels), len(counts)), len(self._keys)
        result = CellDraws(
            np.zeros((len(self._outcomes), draws, cells)), *np.zeros((2, draws, cells))
        )
        failed, controls = np.zeros(draws, dtype=bool), {}
        panel = self._analysis.panel
        if panel.dose is not None:
            donors = panel.holders_of(labels)
            labels = panel.cohort[donors]
        for cohort, entering in self._entering.items():
            treated = (labels == cohort) * counts
            result.cohort_size[:, self._keys["cohort"] == cohort] = (
                treated @ entering
            )[:, None]
            for block in (block for block in self._blocks if block.cohort == cohort):
                if block.controls_from not in controls:
                    controls[block.controls_from] = (
                        labels >= block.controls_from
                    ) * counts
                if panel.dose is None:
                    own = treated @ block.moments[0]
                else:
                    own = block.dosed_sums(treated, panel.dose_in(block.period)[donors])
                sums = own, controls[block.controls_from] @ block.moments[1]
                failed |= self._solve(np.stack(sums, axis=1), block, result)
        result.size[failed] = 0
        return result

    def _solve(self, sums: Floats, block: _Block, result: CellDraws) -> Bools:
        """Fill in the block's cells, and say in which draws the covariates leave an
        effect unidentified.
        """
        draws, p = len(sums), block.counts.total
        n, gram, products = np.split(sums, [1, 1 + p * p], axis=2)
        fitted = design(
            gram.reshape(draws, 2, p, p),
            n[:, :, 0],
            block.counts,
            np.full(draws, block.learned),
        )
        usable, enough = fitted.usable, fitted.has_units & fitted.has_controls
        products = products.reshape(draws, 2, len(self._outcomes), -1, p)
        result.estimate[:, :, block.cells] = (
            np.einsum("dap,daocp->odc", fitted.loading, products) * usable[:, None]
        )
        result.size[:, block.cells] = (fitted.treated_sums[:, 0] * usable)[:, None]
        return enough & ~usable & np.any(self._keys["kind"][block.cells] == POST)


# Draws are made in batches of bounded size, with a progress bar once they take
# long.


_ENTRIES = 1_000_000
_QUIET_SECONDS = 2.0


def batches(total: int, width: int | None, description: str) -> Iterator[int]:
    """Batch sizes for draws that hold `width` numbers each; without a width, one draw
    at a time.
    """
    step = 1 if width is None else max(_ENTRIES // width, 1)
    sizes = (min(step, total - start) for start in range(0, total, step))
    if not _someone_is_watching():
        yield from sizes
        return
    from tqdm import tqdm

    with tqdm(
        total=total, desc=description, unit=" draws", delay=_QUIET_SECONDS, leave=False
    ) as bar:
        for size in sizes:
            yield size
            bar.update(size)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (
        sys.stderr is not None and sys.stderr.isatty()
    )
