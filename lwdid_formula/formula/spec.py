"""A model's specification, which needs no data."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from ..methods import (
    ESTIMATORS,
    TRANSFORMATIONS,
    VARIANCES,
    Estimator,
    Transformation,
    Variance,
)
from .options import BY_NAME, write_option
from .text import quoted


@dataclass(frozen=True)
class Spec:
    """What a formula says, in canonical spelling. `None` is an option that was left to
    its default.
    """

    outcome: str
    treatment: str
    covariates: tuple[str, ...]
    unit: str
    time: str
    rolling: str = "demean"
    degree: int | None = None
    season: str | None = None
    Q: int | None = None
    gvar: str | None = None
    post: str | None = None
    never: str | None = None
    freq: str | None = None
    pre: int | None = None
    exclude_pre: int = 0
    control: str | None = None
    estimator: str = "ra"
    ps: tuple[str, ...] | None = None
    pscore: str | None = None
    trim: float | None = None
    neighbors: int | None = None
    caliper: float | None = None
    replace: bool | None = None
    folds: int | None = None
    seed: int | None = None
    vce: str | None = None
    cluster: str | None = None
    coords: tuple[str, ...] | None = None
    cutoff: float | None = None
    weights: str | None = None
    overall: str | None = None
    unbalanced: str = "observed"
    paths: bool = False
    repeated: str = "error"
    level: float = 0.95
    baseline: str = "equal"
    lead_base: str = "later"
    estimand: str = "sample"
    bias_adjust: bool | None = None

    def __str__(self) -> str:
        """The formula that parses to this specification."""
        terms = " + ".join((self.treatment, *self.covariates))
        model = f"{self.outcome} ~ {terms} | {quoted(self.unit)} + {quoted(self.time)}"
        changed = (
            name for name, default in DEFAULTS.items() if getattr(self, name) != default
        )
        return ", ".join(
            [model, *(write_option(name, getattr(self, name)) for name in changed)]
        )

    @property
    def _transformation(self) -> Transformation:
        return TRANSFORMATIONS[self.rolling]

    @property
    def _estimator(self) -> Estimator:
        return ESTIMATORS[self.estimator]

    @property
    def _variance(self) -> Variance:
        """Only once `vce` is set, as it is in every fit."""
        return VARIANCES[str(self.vce)]

    @property
    def _trend_degree(self) -> int:
        """The degree of the unit trend that is removed: 0 outside the detrend
        family.
        """
        return (self.degree or 1) if self._transformation.trend else 0

    @property
    def _seasonal(self) -> bool:
        return self._transformation.seasons > 1

    @property
    def _n_seasons(self) -> int:
        """The number of seasons asked for: 1 outside the seasonal transformations."""
        return (self.Q or self._transformation.seasons) if self._seasonal else 1

    @property
    def _clustered_by(self) -> str | None:
        """The column that the standard errors are clustered by, if they are."""
        by_unit = self.vce is not None and self._variance.always_clustered
        return self.cluster or (self.unit if by_unit else None)

    def _periods_needed(self, n_seasons: int) -> int:
        """The shortest window that identifies the transformation."""
        return self._transformation.fewest_periods + self._trend_degree + n_seasons - 1

    def _window(self, first_treated: int) -> range:
        """The columns on which a cohort's pre-treatment fit is made; `first_treated` is
        a column too.
        """
        stop = max(first_treated - self.exclude_pre, 0)
        length = self._transformation.window or self.pre
        return range(0 if length is None else max(stop - length, 0), stop)


DEFAULTS: dict[str, Any] = {
    field.name: field.default for field in fields(Spec) if field.name in BY_NAME
}
