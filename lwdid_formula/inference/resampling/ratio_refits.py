"""`family=poisson` under many assignments or resamples at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, runs
from ...estimators.poisson import Arm, Ratios
from ...transform.controls import ANCHOR, Keys, in_first_spell
from ...transform.counts import Counts
from ..aggregate import Grouping
from ..analysis import Analysis
from .refits import CellDraws


class RatioRefits:
    """As `LinearRefits`, with two outcomes: each cell's A and its C.

    `effect` is a log ratio that is taken out of the treated observations first.
    Literal twin: a refit, in `tests.inference.test_poisson_resampling`.
    """

    def __init__(self, analysis: Analysis, wanted: Bools, effect: float = 0.0) -> None:
        panel = analysis.panel
        if effect:
            panel = replace(panel, y=panel.y * np.exp(-effect * panel.treated_now))
        self._analysis, self._counts = analysis, Counts(panel, analysis.spec)
        self._keys: Keys = analysis.cells.keys
        self._wanted = np.flatnonzero(wanted & (self._keys["kind"] != ANCHOR))
        self.width = panel.n_units * (4 + len(panel.x.names)) + 4 * len(self._keys)

    def __call__(self, labels: Ints, copies: Floats) -> tuple[CellDraws, Floats]:
        """The cells, and the overall log ratio in each draw, as one row."""
        keys, draws = self._keys, max(len(labels), len(copies))
        shape = (draws, len(keys))
        result = CellDraws(np.zeros((2, *shape)), *np.zeros((2, *shape)))
        failed = np.zeros(draws, dtype=bool)
        for at in runs(keys["cohort"][self._wanted]):
            failed |= self._cohort(self._wanted[at], labels, copies, result)
        result.size[failed] = 0
        row = np.where(in_first_spell(keys), 0, -1)
        overall = Grouping("overall", {}, row, np.zeros(1, dtype=bool))
        return result, log_ratio(result.aggregated(overall, keys["cohort"])).T

    def _cohort(
        self, cells: Ints, labels: Ints, copies: Floats, result: CellDraws
    ) -> Bools:
        """Fill in one cohort's cells, and say in which draws a fit would be refused."""
        analysis, keys = self._analysis, self._keys
        cohort, weight = int(keys["cohort"][cells[0]]), analysis.rows.weight
        baseline, defined = self._counts.baselines(cohort)
        own = (labels == cohort) * copies
        entering = np.zeros(own.shape, dtype=bool)
        failed = np.zeros(len(own), dtype=bool)
        for cell in cells.tolist():
            period = keys["period"][cell]
            treated = own * defined[period]
            if analysis.spec.paths:  # only the bootstrap takes these: cohorts stay
                treated *= analysis.cells.treated[analysis.cells.sample[cell]]
            control = (labels >= keys["controls_from"][cell]) * defined[period] * copies
            y, m = self._counts.y[[period]], baseline[[period]]
            fitted = Ratios(
                *(
                    Arm.of(analysis.panel, cohort, slice(None), y, m, arm * weight)
                    for arm in (treated, control)
                )
            )
            n = [arm.weight @ (1 / weight) for arm in (fitted.treated, fitted.control)]
            enough = (np.minimum(*n) > 0.5) & (n[0] + n[1] > 2.5)
            usable = enough & fitted.identified
            result.estimate[0, :, cell] = fitted.actual * usable
            result.estimate[1, :, cell] = np.where(usable, fitted.counterfactual, 0)
            result.size[:, cell] = fitted.size * usable
            if in_first_spell(keys[[cell]])[0]:
                entering |= (fitted.treated.weight > 0) & usable[:, None]
                failed |= enough & ~usable
        result.cohort_size[:, cells] = ((entering * own) @ weight)[:, None]
        return failed


def log_ratio(sides: Floats) -> Floats:
    """Minus infinity without treated events, and NaN without a counterfactual."""
    actual, counterfactual = sides
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(counterfactual > 0, np.log(actual / counterfactual), np.nan)
