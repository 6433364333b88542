"""What the estimators that work one sample at a time take and give."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Notes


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
