"""What the parts of `Fit` share. Each part holds its methods for one job."""

from __future__ import annotations

from ..inference.analysis import Analysis
from .state import FitState


class FitBase:
    _state: FitState

    @property
    def _analysis(self) -> Analysis:
        return self._state.analysis
