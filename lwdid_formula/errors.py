"""The exceptions and the warning that users see."""


class LwdidError(ValueError):
    """The root of every error that this package raises."""


class FormulaError(LwdidError):
    """The formula, an option or an argument cannot be understood, or cannot apply."""


class DataError(LwdidError):
    """The data are ambiguous, or do not describe a difference-in-differences design."""


class EstimationError(LwdidError):
    """The data are well formed, but do not identify what was asked for."""


class LwdidWarning(UserWarning):
    """A note that could change a conclusion."""
