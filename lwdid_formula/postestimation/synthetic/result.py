"""`Synthetic`, the result of `lw.synthetic`, and its tables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._utils import checks
from ..._utils.arrays import Floats, Ints
from ..._utils.notes import some
from ...inference.effects import t_columns
from ...inference.wald import t_interval
from ...report import plots
from ...report.caveats import Caveat
from ...report.labels import (
    design_name,
    effect_name,
    outcome_name,
    persons,
    pre_treatment_mean,
)
from ...report.plots import synthetic_paths
from ...report.plots.synthetic_paths import SyntheticPaths
from ...report.result import Printable
from ...report.tables import Block, Document, Facts, estimates, p_text
from ...report.tables.columns import TableColumn
from .donor_pool import DonorPool
from .weights import Replicates, Synthesis, SyntheticMethod, averaged, by_cohort

if TYPE_CHECKING:
    from matplotlib.axes import Axes


KEYS = {
    "overall": (),
    "simple": (),
    "cohort": ("cohort",),
    "period": ("period",),
    "event": ("event_time",),
    "cell": ("cohort", "period", "event_time"),
}


@dataclass(frozen=True, eq=False)
class SyntheticEffects:
    """Tables of synthetic effects, and the paths and weights behind them."""

    pool: DonorPool
    method: SyntheticMethod
    cells: Floats  # (cohorts, periods)
    syntheses: Sequence[Synthesis]
    replicates: Replicates | None
    vce: str
    vce_in_full: str

    def table(self, by: str) -> pd.DataFrame:
        """Every row is a mean of cells, which count by their cohort's size."""
        pool, panel = self.pool, self.pool.panel
        row, keys = self._rows(by)
        estimate, se, df = self._means(row)
        for name in {"cohort", "period"} & set(keys):
            keys[name] = panel.periods[keys[name]]
        counts = {
            "n_treated": [
                pool.sizes[(row == number).any(axis=1)].sum()
                for number in range(len(estimate))
            ],
            "n_control": len(pool.donors),
        }
        columns = t_columns(estimate, se, df, pool.spec.level)
        return pd.DataFrame(keys | columns | counts)

    @cached_property
    def overall(self) -> tuple[float, float, float]:
        """The ATT, its standard error and its degrees of freedom."""
        estimate, se, df = self._means(self._rows("overall")[0])
        return float(estimate[0]), float(se[0]), float(df[0])

    def _means(self, row: Ints) -> tuple[Floats, Floats, Floats]:
        estimate = averaged(self.cells, self.pool.sizes, row)
        se, df = np.full((2, len(estimate)), np.nan)
        if self.replicates is not None:
            se, df = self.replicates.errors(row)
            rounding = se <= 1e-9 * np.ptp(self.pool.donors)
            se[rounding] = df[rounding] = np.nan
        return estimate, se, df

    @property
    def gap_before(self) -> float:
        """The mean gap in the windows, with the cohorts weighted as in the ATT."""
        gaps, shares = [], []
        for path, adoption in zip(self.cells, self.pool.adoptions, strict=True):
            gaps.append(path[adoption.window].mean())
            shares.append(adoption.size * (len(path) - adoption.first))
        return float(np.average(gaps, weights=shares))

    def _rows(self, by: str) -> tuple[Ints, dict[str, Ints]]:
        """Each cell's row or -1, as (cohorts, periods), and the rows' keys."""
        panel = self.pool.panel
        cohort, period = np.meshgrid(panel.cohorts, self.pool.columns, indexing="ij")
        event = panel.time[period] - panel.time[cohort]
        values = {"cohort": cohort, "period": period, "event_time": event}
        included = self.pool.shown if "event_time" in KEYS[by] else event >= 0
        row = np.where(included, 0, -1)
        if not KEYS[by]:
            return row, {}
        stacked = np.column_stack([values[name][included] for name in KEYS[by]])
        distinct, number = np.unique(stacked, axis=0, return_inverse=True)
        row[included] = number.ravel()
        return row, dict(zip(KEYS[by], distinct.T, strict=True))

    def unit_weights(self) -> pd.Series:
        panel = self.pool.panel
        donors = panel.units[-panel.n_never :].rename(self.pool.spec.unit)
        return self._stacked(
            [pd.Series(each.unit_weights, donors) for each in self.syntheses]
        )

    def time_weights(self) -> pd.Series:
        periods = self.pool.panel.periods[self.pool.columns].rename(self.pool.spec.time)
        return self._stacked(
            [
                pd.Series(synthesis.time_weights, periods).iloc[adoption.window]
                for synthesis, adoption in zip(
                    self.syntheses, self.pool.adoptions, strict=True
                )
            ]
        )

    def _stacked(self, parts: list[pd.Series]) -> pd.Series:
        panel = self.pool.panel
        if len(parts) == 1:
            return parts[0].rename("weight")
        stacked = pd.concat(parts, keys=panel.periods[panel.cohorts], names=["cohort"])
        return stacked.rename("weight")

    def paths(self, cohort: int) -> SyntheticPaths:
        """Of the cohort with this number, from 0."""
        pool, synthesis = self.pool, self.syntheses[cohort]
        adoption = pool.adoptions[cohort]
        name = f"Cohort {pool.panel.period_name(pool.panel.cohorts[cohort])}"
        label = pool.panel.units[int(pool.sizes[:cohort].sum())]
        if adoption.size == 1 and isinstance(label, str):
            name = label
        elif len(pool.adoptions) == 1:
            name = "Treated"
        return SyntheticPaths(
            name=name,
            first=adoption.first,
            treated=by_cohort(pool.treated, pool.adoptions)[cohort].mean(axis=0),
            synthetic=synthesis.unit_weights @ pool.donors,
            time_weights=synthesis.time_weights,
        )


_WORDS = {"cohort": "Cohort", "period": "Period", "event_time": "Event time"}
_MOST_NAMED = 5


@dataclass(frozen=True, repr=False, eq=False)
class Synthetic(Printable):
    """Synthetic DiD or synthetic control, as `lw.synthetic` returns it.

    It prints, shows in a notebook, exports, and goes into `lw.table`.

    Attributes
    ----------
    notes : tuple of str
        The fit's options that were not used, and any doubt about the standard error.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered({6: 2}, never=12, effect=5.0, seed=0)
    >>> result = lw.synthetic(lw.fit(sim.formula, sim.data))
    >>> result.method, result.vce, result.pvalue < 0.01
    ('sdid', 'placebo', True)
    >>> round(float(result.unit_weights.sum()), 9), result.time_weights.index.tolist()
    (1.0, [1, 2, 3, 4, 5])
    """

    _effects: SyntheticEffects
    notes: tuple[str, ...] = ()
    _caveats: tuple[Caveat, ...] = ()  # the notes as a table gives them

    @property
    def method(self) -> str:
        """Either "sdid" or "sc"."""
        return self._effects.method.name

    @property
    def vce(self) -> str:
        """The standard error that was used: "placebo", "jackknife" or "none"."""
        return self._effects.vce

    @property
    def att(self) -> float:
        """The mean effect over all treated units and periods."""
        return self._effects.overall[0]

    @property
    def se(self) -> float:
        """The standard error of `att`, or NaN if there is none."""
        return self._effects.overall[1]

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of `att`: normal, or from t under the jackknife."""
        return float(self.effects()["p_value"].iloc[0])

    @property
    def unit_weights(self) -> pd.Series:
        """Each donor's weight; under staggered timing, by cohort and donor."""
        return self._effects.unit_weights()

    @property
    def time_weights(self) -> pd.Series:
        """Each pre-treatment period's weight; under staggered timing, by cohort too.

        Synthetic control subtracts no baseline, so its time weights are all zero.
        """
        return self._effects.time_weights()

    @property
    def verdict(self) -> str:
        """The conclusion, in a sentence."""
        found = f"The {self._effects.method.label} estimate is {self.att:.4g}"
        if math.isnan(self.se):
            return f"{found}, with no standard error."
        level = self._effects.pool.spec.level
        differs = "differs" if self.pvalue < 1 - level else "does not differ"
        return (
            f"{found}, which {differs} from zero at the {100 * (1 - level):g}% level "
            f"({p_text(self.pvalue)})."
        )

    def conf_int(self, *, level: float | None = None) -> tuple[float, float]:
        """The confidence interval of `att`.

        Parameters
        ----------
        level : float, optional
            Such as 0.9 or 90. The default is the fit's.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> sim = lw.simulate.staggered({6: 1}, never=12, effect=5.0, seed=0)
        >>> low, high = lw.synthetic(lw.fit(sim.formula, sim.data)).conf_int(level=99)
        >>> low < 5 < high
        True
        """
        level = checks.confidence_level(level, self._effects.pool.spec.level)
        low, high = t_interval(*self._effects.overall, level)
        return float(low), float(high)

    def effects(self, by: str = "overall") -> pd.DataFrame:
        """A table of effects, with the columns of `Fit.effects`.

        Parameters
        ----------
        by : {"overall", "cohort", "period", "event", "cell", "simple"}
            Each row is a mean over treated units and periods, so "simple" is the same
            as "overall". "event" and "cell" include the pre-treatment periods. The
            weights were fitted to those, so they show the fit and are no test of it.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> sim = lw.simulate.staggered({4: 1}, never=12, periods=5, seed=0)
        >>> result = lw.synthetic(lw.fit(sim.formula, sim.data))
        >>> result.effects("event")["event_time"].tolist()
        [-3, -2, -1, 0, 1]
        """
        return self._effects.table(checks.choice("by", by, tuple(KEYS)))

    def plot(
        self, kind: str = "trajectories", *, ax: Axes | None = None, cohort: Any = None
    ) -> Axes:
        """Draw the outcome paths, the event study or the donors' weights.

        Parameters
        ----------
        kind : {"trajectories", "event", "weights"}
            "trajectories" is the treated mean beside its synthetic control, with the
            time weights beneath: Figures 3.4 and 3.5 of Lee (2025).
        ax : matplotlib Axes, optional
        cohort : optional
            Under staggered timing, the cohort to draw. The trajectories and weights
            show the largest by default, and the event study pools them all.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> sim = lw.simulate.staggered({6: 1}, never=12, seed=0)
        >>> lw.synthetic(lw.fit(sim.formula, sim.data)).plot().get_ylabel()
        'y'
        """
        kind = checks.choice("kind", kind, ("trajectories", "event", "weights"))
        effects, pool = self._effects, self._effects.pool
        number = self._cohort_number(cohort)
        paths = effects.paths(number)
        if kind == "trajectories":
            return synthetic_paths.trajectories(paths, pool.panel, pool.spec, ax)
        if kind == "weights":
            weights = effects.syntheses[number].unit_weights
            donors = pd.Series(weights, pool.panel.units[-len(weights) :])
            return synthetic_paths.donor_weights(donors, paths.name, pool.spec, ax)
        table, label = self.effects("event"), self._heading
        if cohort is not None:
            table = self.effects("cell")
            table = table[
                table["cohort"] == pool.panel.periods[pool.panel.cohorts[number]]
            ]
            label = f"{label}: {paths.name}"
        title = f"Effect on {outcome_name(pool.spec)}"
        return plots.event_studies(table.assign(estimator=label), title, ax)

    def _cohort_number(self, cohort: Any) -> int:
        pool, panel = self._effects.pool, self._effects.pool.panel
        if cohort is None:
            return int(np.argmax(pool.sizes))
        column = panel.column_of(cohort, "cohort", among=panel.cohorts)
        return int(np.searchsorted(panel.cohorts, column))

    @property
    def _heading(self) -> str:
        label = self._effects.method.label
        return label[0].upper() + label[1:]

    def _labelled(self, by: str) -> pd.DataFrame:
        """The overall effect, then the rows of `effects(by)`, indexed by name."""
        panel, spec = self._effects.pool.panel, self._effects.pool.spec
        overall = self.effects().set_axis([effect_name(spec)])
        if not KEYS[by]:
            return overall
        table = self.effects(by)
        keys = KEYS[by][:2]
        parts = [
            table[key].astype(str)
            if key == "event_time"
            else map(panel.period_name, panel.periods.get_indexer(table[key]))
            for key in keys
        ]
        labels = [
            f"{_WORDS[keys[0]]} {' in '.join(values)}"
            for values in zip(*parts, strict=True)
        ]
        return pd.concat([overall, table[overall.columns].set_axis(labels)])

    def _document(self) -> Document:
        effects, pool = self._effects, self._effects.pool
        staggered = len(pool.adoptions) > 1
        table = self._labelled("cohort" if staggered else "overall")
        labels = ["ATT", *table.index[1:]]
        facts = Facts(
            [
                ("Outcome", outcome_name(pool.spec)),
                ("Design", design_name(pool.panel)),
                ("Std. errors", effects.vce_in_full),
            ],
            beside=[
                ("Treated units", f"{len(pool.treated):,}"),
                ("Donors", f"{len(pool.donors):,}"),
                ("Periods", f"{len(pool.columns):,}"),
            ],
        )
        blocks: list[Block] = [
            facts,
            estimates(table, labels, outcome_name(pool.spec), pool.spec.level),
        ]
        if staggered:
            blocks.append("Cohorts count by their units times their treated periods.")
        else:
            blocks.append(_largest("Unit weights", "donors", self.unit_weights))
            if effects.method.differenced:
                weights = self.time_weights
                columns = pool.panel.periods.get_indexer(weights.index)
                weights.index = list(map(pool.panel.period_name, columns))
                blocks.append(_largest("Time weights", "periods", weights))
        return Document(self._heading, blocks, self.notes, self.verdict)

    def _contents(self) -> dict[str, Any]:
        scalars = ("method", "vce", "att", "se", "pvalue")
        return {name: getattr(self, name) for name in scalars} | {
            "overall": self.effects(),
            "cohort": self.effects("cohort"),
            "event": self.effects("event"),
            "unit_weights": self.unit_weights.reset_index(allow_duplicates=True),
            "time_weights": self.time_weights.reset_index(allow_duplicates=True),
        }

    def _table_column(self, by: str) -> TableColumn:
        pool = self._effects.pool
        absorbed = (pool.spec.unit, pool.spec.time)
        return TableColumn(
            effects=self._labelled(checks.choice("by", by, tuple(KEYS))),
            outcome=outcome_name(pool.spec),
            fixed_effects=absorbed
            if self._effects.method.differenced
            else absorbed[1:],
            statistics={
                "N": pool.panel.nobs,
                "Persons": persons(pool.panel),
                "Treated units": len(pool.treated),
                "Control units": len(pool.donors),
                "Pre-treatment mean": pre_treatment_mean(pool.panel),
                "Estimator": self.method.upper(),
                "Control group": "never treated",
                "se_type": self.vce,
            },
            warnings=self._caveats,
        )


def _largest(heading: str, noun: str, weights: pd.Series) -> str:
    """A sentence on the largest weights, and on how many equal ones they amount to."""
    largest = weights[weights >= 0.0005].nlargest(_MOST_NAMED + 1)
    listed = some((f"{label} {value:.3f}" for label, value in largest.items()))
    effective = f"{1 / np.sum(weights**2):,.1f} effective {noun}"
    return f"{heading} ({effective}): {listed or 'all below 0.001'}"
