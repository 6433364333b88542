"""The exceptions and the warning that users see."""


class LwdidError(ValueError):
    """The root of every error that this package raises. It is a `ValueError`.

    Each message names the cause and a way out.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> try:
    ...     lw.parse("y ~ treat")
    ... except lw.LwdidError as error:
    ...     print(type(error).__name__)
    FormulaError
    """


class FormulaError(LwdidError):
    """The formula, an option or an argument cannot be understood, or cannot apply.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> try:
    ...     lw.parse("y ~ treat | id + year, rolling=median")
    ... except lw.FormulaError as error:
    ...     print(type(error).__name__)
    FormulaError
    """


class DataError(LwdidError):
    """The data are ambiguous, or do not describe a difference-in-differences design.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered(seed=0)
    >>> try:
    ...     lw.fit(sim.formula, sim.data.iloc[[0, *range(600)]])  # one row twice
    ... except lw.DataError as error:
    ...     print(type(error).__name__)
    DataError
    """


class EstimationError(LwdidError):
    """The data are well formed, but do not identify what was asked for.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered(never=0, seed=0)
    >>> try:
    ...     lw.fit(sim.formula, sim.data, control="never")
    ... except lw.EstimationError as error:
    ...     print(type(error).__name__)
    EstimationError
    """


class LwdidWarning(UserWarning):
    """A note that could change a conclusion. A fit keeps it in `notes` as well.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> import warnings
    >>> sim = lw.simulate.staggered(seed=0)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", lw.LwdidWarning)
    ...     fit = lw.fit(sim.formula, sim.data)
    """
