"""What every estimator is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..data.panel import Panel
from ..errors import FormulaError
from ..formula import Spec
from ..transform.regressors import Regressors
from ..transform.rows import Rows, standardized
from ..transform.sections import CrossSections
from .cell_notes import CellNotes
from .cells import CohortEstimates
from .sample import Sample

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
