"""The second difference of section 3.3."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from ..data.panel import Panel
from ..formula import Spec
from .windows import Windows


def residuals(
    y: Floats,
    observed: Bools,
    windows: Windows,
    wanted: Ints | slice,
    panel: Panel,
    spec: Spec,
) -> tuple[Floats, Bools]:
    """The change since the window's end, less the change over the window.

        (Y_t - Y_last) - (Y_last - Y_first)

    Here first and last are the ends of the periods that `windows` gives for t. Shapes
    are as in `unit_trend.residuals`. Literal twin:
    `test_the_second_difference_is_that_of_section_3_3`.
    """
    last = windows.window[-1]
    first = np.minimum(windows.first(np.arange(len(y))), last)
    defined = observed & observed[last] & observed[first] & (first < last)[:, None]
    return (y - 2 * y[last] + y[first])[wanted], defined[wanted]
