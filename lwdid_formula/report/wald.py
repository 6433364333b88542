"""An F test as the user gets it: one that also shows in a notebook and exports."""

from __future__ import annotations

from dataclasses import dataclass, fields

from ..inference.ftest import FTest
from .printable import Printable
from .tables import Document, grid, p_text, p_value

_SIZE = 0.05


@dataclass(frozen=True, repr=False)
class WaldTest(FTest, Printable):
    """A Wald test in its small-sample F form.

    Attributes
    ----------
    statistic : float
        The F statistic.
    df1, df2 : int, float
        Its numerator and denominator degrees of freedom.
    pvalue : float
    hypothesis : str
        What is tested.
    leads : tuple of int
        The event times of a pre-trend test, and empty for any other test.
    notes : tuple of str
    verdict : str
        Whether the test rejects at the 5% level.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> fit.pretrends().verdict
    'The hypothesis is not rejected at the 5% level (p = 0.181).'
    """

    @property
    def notes(self) -> tuple[str, ...]:
        """Always empty; every result has this attribute."""
        return ()

    @property
    def verdict(self) -> str:
        """Whether the test rejects at the 5% level."""
        outcome = "rejected" if self.pvalue < _SIZE else "not rejected"
        return f"The hypothesis is {outcome} at the 5% level ({p_text(self.pvalue)})."

    def _document(self) -> Document:
        columns = {
            "Distribution": [self._distribution],
            "Statistic": [f"{self.statistic:.2f}"],
            "p-value": [p_value(self.pvalue)],
        }
        return Document(self.hypothesis, [grid(columns)], self.notes, self.verdict)


def presented(test: FTest) -> WaldTest:
    """Every test that reaches a user passes through here."""
    return WaldTest(**{field.name: getattr(test, field.name) for field in fields(test)})
