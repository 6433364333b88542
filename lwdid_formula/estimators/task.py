"""What an estimator is given, what it gives back, and its notes about cells."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Note, Notes, Severity, counted, some
from ..data.panel import Panel
from ..errors import EstimationError, FormulaError
from ..formula import Spec
from ..transform.controls import ANCHOR, POST, Keys, cell_name, in_first_spell
from ..transform.cross_sections import CrossSections
from ..transform.regressors import DF_PER_SLOPE, Regressors
from ..transform.rows import Rows, standardized
from ..transform.varying import Slopes
from .cells import CohortEstimates

# Notes about cells: each thing is said once, with the cells that it happened in.


class CellNotes:
    """Writes notes in which {} stands for the cells, named once all are known."""

    def __init__(self, panel: Panel, strict: bool) -> None:
        self.panel, self._strict = panel, strict
        self._notes = Notes()
        # treated units, controls
        self.set_aside = np.zeros((2, panel.n_units), dtype=bool)
        # the same, for want of the other side in their region
        self._outside_regions = np.zeros((2, panel.n_units), dtype=bool)

    def add(
        self, code: str, text: str, keys: Keys, severity: Severity = Severity.NOTE
    ) -> None:
        self.extend([Note(code, text, severity)], keys)

    def extend(self, notes: Iterable[Note], keys: Keys) -> None:
        notes = list(notes)
        if notes and len(keys := keys.compress(keys["kind"] != ANCHOR)):
            self._notes.extend(notes, about=keys)

    def fail(self, reason: str, keys: Keys, fatal: bool = True) -> None:
        post = keys[in_first_spell(keys)]
        if self._strict and fatal and len(post):
            raise EstimationError(
                f"The effect of {cell_name(post[0], self.panel)} cannot be estimated: "
                f"{reason}."
            )
        self.add(
            "unidentified-cells",
            "There is no estimate for {}, and the aggregates use the other cells: "
            f"{reason}.",
            keys,
            Severity.WARNING,
        )

    def too_few(self, keys: Keys) -> None:
        where = "" if self.panel.region is None else " in the same region"
        other = "a control" if self.panel.dose is None else "a control or another dose"
        self.add(
            "empty-cells",
            "There is no estimate for {}, and the aggregates use the other cells: "
            f"a cell needs a treated unit, {other}{where} and three units in all, "
            "each with the outcome and enough pre-treatment periods.",
            keys,
            Severity.WARNING,
        )

    def nothing_learned(
        self, sections: CrossSections, slopes: Floats, usable: Bools
    ) -> None:
        """Name the cells that keep the plain baseline; `usable` is by sample."""
        plain = (sections.learning & usable)[sections.sample] & ~slopes.any(axis=1)
        self.add(
            "baseline-not-learned",
            "In {}, the baseline is the usual one: learning it takes "
            f"{DF_PER_SLOPE} residual degrees of freedom, and more pre-treatment "
            "periods than the transformation itself needs.",
            sections.keys[plain],
        )

    def outside_regions(self, sections: CrossSections, left_out: Bools) -> None:
        """Record whom the post-treatment samples lose; `left_out` is by sample."""
        post = np.unique(sections.sample[sections.keys["kind"] == POST])
        lost = left_out[post].any(axis=0)
        for side, arm in enumerate(sections.arms):
            self._outside_regions[side, sections.rows[arm][lost[arm]]] = True

    def write(self, notes: Notes) -> None:
        self._write_regions(notes)
        for note in self._notes:
            keys = np.concatenate(note.about)
            keys = keys[np.argsort(keys["kind"] != POST, kind="stable")]
            where = some((cell_name(key, self.panel) for key in keys), 4)
            if len(keys) > 1:
                where = f"{counted(len(keys), 'cell')} ({where})"
            serious = note.is_warning and keys["kind"][0] == POST
            notes.add(note.code, note.text.replace("{}", where, 1), warn=serious)
        self._write_set_aside(notes)

    def _write_regions(self, notes: Notes) -> None:
        treated, controls = self._outside_regions
        if treated.any():
            notes.warn(
                "treated-outside-regions",
                f"{self._named(treated, 'treated unit')}: left out of the cells in "
                "which their region has no control. The effect is for the rest.",
            )
        if controls.any():
            notes.add(
                "controls-outside-regions",
                f"{self._named(controls, 'control')}: left out of the cells in which "
                "their region has no treated unit.",
            )

    def _write_set_aside(self, notes: Notes) -> None:
        treated, controls = self.set_aside
        why = (
            "set aside in at least one cell, by trim, by the caliper, or for want of "
            "overlap"
        )
        if treated.any():
            notes.warn(
                "treated-set-aside",
                f"{self._named(treated, 'treated unit')}: {why}. The effect is for "
                "the rest.",
            )
        if controls.any():
            named = self._named(controls, "control")
            notes.add("controls-set-aside", f"{named}: {why}.")

    def _named(self, units: Bools, noun: str) -> str:
        return f"{counted(int(units.sum()), noun)} ({some(self.panel.units[units])})"


# What the estimators that work one sample at a time take and give.


class NotEstimable(Exception):
    """Why a sample gives no estimate; the caller adds the cell's name."""


@dataclass(frozen=True)
class Sample:
    """The cells that share their units. Columns are units, the treated first."""

    y: Floats  # (cells, units)
    x: Floats  # (1 + covariates, units), standardized, the constant first
    ps: Floats  # the same for the propensity model
    weight: Floats
    units: Ints  # positions in the panel
    n1: int
    x_names: tuple[str, ...]
    ps_names: tuple[str, ...]
    # in their text, {} stands for the cells
    notes: Notes = field(default_factory=Notes)
    # The last so many rows of `x` have one slope for the treated and the controls.
    n_shared: int = 0

    @property
    def shared(self) -> slice:
        """The rows of `x` that hold region dummies and recent residuals."""
        return slice(len(self.x) - self.n_shared, None)

    @property
    def treated(self) -> slice:
        return slice(self.n1)

    @property
    def control(self) -> slice:
        return slice(self.n1, None)

    @property
    def d(self) -> Bools:
        return np.arange(len(self.units)) < self.n1

    def subset(self, keep: Bools) -> Sample:
        if keep.all():
            return self
        columns = {
            name: getattr(self, name)[..., keep]
            for name in ("y", "x", "ps", "weight", "units")
        }
        return replace(self, n1=int(keep[: self.n1].sum()), **columns)


@dataclass(frozen=True)
class SampleEstimate:
    sample: Sample  # what is left of it after any trimming
    estimate: Floats  # (cells,)
    influence: Floats  # (cells, units): the estimate's error is close to each row's sum
    weights: Floats  # (units,): the estimate is, or is close to, weights'y
    # further influence, of these units of the panel
    first_stage: tuple[Ints, Floats] | None = None
    # (cells, cells), where a formula says more than the influence
    covariance: Floats | None = None
    # (cells, rows of x): the controls' regression, where the estimator has one
    coefficients: Floats | None = None


# What every estimator is given.


CohortEstimator = Callable[[CrossSections], CohortEstimates]


@dataclass(frozen=True)
class Learners:
    """The user's unfitted scikit-learn estimators; None stands for the default."""

    outcome: Any = None
    propensity: Any = None

    def check(self) -> None:
        for keyword, learner, method in (
            ("outcome_learner", self.outcome, "predict"),
            ("propensity_learner", self.propensity, "predict_proba"),
        ):
            if learner is not None and not all(
                hasattr(learner, name) for name in ("fit", "get_params", method)
            ):
                raise FormulaError(
                    f"{keyword} must be a scikit-learn estimator with fit and "
                    f"{method} methods."
                )


@dataclass(frozen=True)
class Model:
    """All that an estimate depends on. The specification has its defaults resolved."""

    panel: Panel
    spec: Spec
    learners: Learners = Learners()
    slopes: Slopes | None = field(default=None, compare=False)  # those of varying()

    def with_slopes(self) -> Model:
        """With the slopes of varying() estimated, and the outcome net of them."""
        if self.panel.varying is None:
            return self if self.slopes is None else replace(self, slopes=None)
        if self.slopes is not None and self.slopes.serves(self.panel, self.spec):
            return self
        slopes = Slopes(self.panel, self.spec)
        return replace(self, panel=slopes.panel, slopes=slopes)


@dataclass(frozen=True)
class Task:
    """Where regressors depend on the cohort, each cohort has a task of its own."""

    model: Model
    rows: Rows
    notes: CellNotes
    target: int  # `ra.EFFECT`, or the covariate whose moderating effect is wanted
    regressors: Regressors

    @cached_property
    def everyone(self) -> Sample:
        """All the units, of which each cell's sample is a part."""
        panel = self.model.panel
        return Sample(
            y=self.rows.y,
            x=standardized(panel.x),
            ps=standardized(panel.ps),
            weight=self.rows.weight,
            units=np.arange(panel.n_units),
            n1=0,
            x_names=panel.x.names,
            ps_names=panel.ps.names,
        )
