"""The results of linearmodels that we hand out."""

from __future__ import annotations

from functools import partial
from typing import Any, TypeVar

import pandas as pd

from .._utils import arguments

_Result = TypeVar("_Result")


def with_checked_level(result: _Result) -> _Result:
    """Make its `conf_int` refuse level=0.05, as ours do.

    statsmodels' users write 0.05 for a 95% interval, and would get a 5% one. The result
    is amended, since the table packages would not recognize a subclass.
    """
    vars(result)["conf_int"] = partial(_conf_int, result)
    return result


def _conf_int(result: Any, level: float = 0.95) -> pd.DataFrame:
    return type(result).conf_int(result, arguments.confidence_level(level, 0.95))
