"""The rolling transformation: each unit's outcome less its own pre-treatment fit.

Arrays here are periods by units. Equation numbers throughout the package are those of
Lee (2025).
"""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from ..data.panel import Panel
from ..formula import Spec
from .windows import Windows


def transform(
    y: Floats,
    observed: Bools,
    window: range,
    panel: Panel,
    spec: Spec,
    periods: Ints | None = None,
) -> tuple[Floats, Bools]:
    """The transformed outcome in every period, and where it is defined.

    After the window this is the error of the least-squares fit on the window (2.36,
    2.44). Up to the window's end it is the error of the fit on the window's later
    periods (2C.1, 2C.2). Given `periods`, only those are returned, each against the
    whole window's fit. `y` is 0 where it is not observed, and `observed` may be one
    column that stands for every unit.
    """
    windows = Windows(window, nested=periods is None)
    wanted = slice(None) if periods is None else periods
    return spec._transformation.function(y, observed, windows, wanted, panel, spec)


def cohort_outcomes(
    y: Floats, observed: Bools, cohort: int, panel: Panel, spec: Spec
) -> tuple[Floats, Bools]:
    """The outcomes of a cohort's cells in every period, and where they are defined.

    Under `lead_base=window` the leads too are set against the whole window's fit.
    """
    periods = np.arange(len(y)) if spec.lead_base == "window" else None
    return transform(y, observed, spec._window(cohort), panel, spec, periods)
