"""Lee and Wooldridge's rolling difference-in-differences behind one formula."""

from .errors import DataError, EstimationError, FormulaError, LwdidError, LwdidWarning

__version__ = "0.1.0"

__all__ = ["DataError", "EstimationError", "FormulaError", "LwdidError", "LwdidWarning"]
