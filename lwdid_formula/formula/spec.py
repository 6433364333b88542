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
from .index import Index
from .option_values import summaries_in
from .options import BY_NAME, write_option
from .terms import WithMainEffects, dose_of


@dataclass(frozen=True)
class Spec:
    """What a formula says, in canonical spelling.

    `parse` makes one, and `fit` takes one in place of a formula. It is immutable, and
    its text is a formula that parses to it again.

    Attributes
    ----------
    outcome : str
        A column or an expression.
    treatment : str
        An indicator, a product such as ``d:post``, or ``1``.
    covariates : tuple of str
        The terms, multiplied out.
    varying : tuple of str
        The terms inside ``varying()``, which are not among the covariates.
    unit : str
        The unit's column, or the label ``state^county`` for several.
    time : str
        The time column.
    region : tuple of str or None
        The columns that ``region^year`` crosses with the time.
    unit_columns : tuple of str or None
        The columns that name the unit, if there are several.

    Notes
    -----
    Every option of `fit` is an attribute too. It is None if it was left to a default
    that depends on the data or on other options; ``fit.spec`` has those filled in.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> spec = lw.parse("y ~ d*post + a*b | state + year if sex == 2, rolling(detrend)")
    >>> spec.treatment, spec.covariates
    ('d:post', ('a', 'b', 'a:b'))
    >>> spec.rolling, spec.subset, spec.vce
    ('detrend', 'sex == 2', None)
    >>> lw.parse(str(spec)) == spec
    True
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
    subset: str | None = None
    region: tuple[str, ...] | None = None
    unit_columns: tuple[str, ...] | None = None
    family: str = "gaussian"
    exposure: str | None = None
    offset: str | None = None
    varying: tuple[str, ...] = ()

    def __str__(self) -> str:
        """The formula that parses to this specification."""
        varying = (f"varying({term})" for term in self.varying)
        terms = " + ".join((self.treatment, *self.covariates, *varying))
        index = Index(self._unit_columns, self.time, self.region)
        model = f"{self.outcome} ~ {terms} | {index}"
        if self.subset is not None:
            model += f" if {self.subset}"
        options = [
            write_option(name, getattr(self, name))
            for name, default in DEFAULTS.items()
            if getattr(self, name) != default and name != "subset"
        ]
        return ", ".join([model, *options])

    @property
    def _unit_columns(self) -> tuple[str, ...]:
        """The one or more columns that name the unit."""
        if self.unit_columns and "^".join(self.unit_columns) == self.unit:
            return self.unit_columns
        return (self.unit,)

    @property
    def _is_poisson(self) -> bool:
        return self.family == "poisson"

    @property
    def _averages_rows(self) -> bool:
        """Whether a unit and period may have several rows, which are averaged."""
        return self.repeated in ("mean", "pool")

    @property
    def _summarises_weights(self) -> bool:
        """Whether the weights use first(), premean() or at()."""
        return self.weights is not None and bool(summaries_in(self.weights))

    @property
    def _has_main_effects(self) -> bool:
        """Whether the treatment d:post was written d + post + d:post, or d##post."""
        return isinstance(self.treatment, WithMainEffects)

    @property
    def _dose(self) -> str | None:
        """The x of dose(x), if the treatment is a dose."""
        return dose_of(self.treatment)

    @property
    def _effect(self) -> str:
        """What every message calls the estimate."""
        if self._is_poisson:
            return "log ratio"
        return "ATT" if self._dose is None else "slope"

    @property
    def _effect_on(self) -> str:
        """What follows "Effect on" in a title or on an axis."""
        if self._is_poisson:
            return f"{self.outcome}, as a log ratio".replace("`", "")
        per_unit = "" if self._dose is None else f" per unit of {self._dose}"
        return f"{self.outcome}{per_unit}".replace("`", "")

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
        """The degree of the unit trend: 0 outside the detrend family."""
        return (self.degree or 1) if self._transformation.trend else 0

    @property
    def _learns_baseline(self) -> bool:
        """Whether the cells after treatment regress on the units' recent residuals."""
        return self.baseline == "learned"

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


DEFAULTS: dict[str, Any] = {
    field.name: field.default for field in fields(Spec) if field.name in BY_NAME
}
