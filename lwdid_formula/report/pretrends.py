"""The evidence on pre-trends, as the summary, tables, plots and exports state it.

A small sample supports a joint test of few leads, and that test can miss a steady
drift. So every report names the leads, and adds a test that uses the whole window.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from .._utils.notes import Note, Severity, cause_of
from ..errors import EstimationError
from ..inference.analysis import Analysis
from ..inference.effects import Effects
from ..inference.pretrends import lead_span, leads_in
from ..inference.select_effects import mean_of_leads, slopes_test
from ..inference.wald import FTest
from .tables import Tested, p_text


@dataclass(frozen=True)
class Pretrends:
    """Each test is made when first needed. One that cannot be made is its error."""

    analysis: Analysis

    @cached_property
    def joint(self) -> FTest | EstimationError:
        return _attempt(lambda: self.analysis.pretrends)

    @cached_property
    def mean_lead(self) -> Effects | None:
        return mean_of_leads(self.analysis.as_fitted)

    @cached_property
    def drift(self) -> FTest | EstimationError:
        """Equal slopes; or, for a ratio or after detrending, a mean lead of zero."""
        if self.tests_slopes:
            return _attempt(lambda: slopes_test(self.analysis))
        return _attempt(self._test_mean_lead)

    @property
    def tests_slopes(self) -> bool:
        spec = self.analysis.spec
        return spec._transformation.needs_equal_slopes and not spec._is_poisson

    @property
    def drift_name(self) -> str:
        return "equal slopes" if self.tests_slopes else "mean lead"

    @property
    def leads(self) -> str | None:
        """Those of the joint test: "-9 to -2 (all)", or "-2 (1 of 12)"."""
        if not isinstance(self.joint, FTest):
            return None
        tested, available = self.joint.leads, leads_in(self.analysis.effects("event"))
        share = "all" if len(tested) == available else f"{len(tested)} of {available}"
        return f"{lead_span(tested)} ({share})"

    def lines(self) -> list[Tested | str]:
        """The tests under a table of effects, or why they cannot be made."""
        if not isinstance(self.joint, FTest):
            return [f"No pre-trend test. {self.joint}"]
        if not isinstance(self.drift, FTest):
            missing = f"No test of the {self.drift_name}. {cause_of(self.drift)}"
            return [missing, Tested(self.joint)]
        return [Tested(self.drift), Tested(self.joint)]

    def warnings(self) -> list[Note]:
        """One, if the joint test passes and the test for a drift rejects."""
        alpha = 1 - self.analysis.spec.level
        if not (isinstance(self.joint, FTest) and self.joint.pvalue >= alpha):
            return []
        if not (isinstance(self.drift, FTest) and self.drift.pvalue < alpha):
            return []
        if self.tests_slopes:
            finding = "the treated and the controls had different slopes"
            advice = "rolling=detrend allows for a steady drift."
        else:
            finding = "the mean of the leads is not zero"
            also = (
                ""
                if self.analysis.spec._is_poisson
                else " and lw.diagnostics.honest(fit)"
            )
            advice = f"See fit.plot(){also}."
        noun = "lead" if len(self.joint.leads) == 1 else "leads"
        text = (
            f"Trends may not be parallel: {finding} ({p_text(self.drift.pvalue)}), "
            f"although the pre-trend test of {noun} {self.leads} passes "
            f"({p_text(self.joint.pvalue)}). {advice}"
        )
        return [Note("pretrend-drift", text, Severity.WARNING)]

    def _test_mean_lead(self) -> FTest:
        mean = self.mean_lead
        if mean is None or not mean.df[0] > 0:
            raise EstimationError("It has no standard error.")
        t, df, pvalue = mean.statistic[0], mean.df[0], mean.pvalue[0]
        hypothesis = "Pre-trends, mean lead zero"
        return FTest(float(t**2), 1, float(df), float(pvalue), hypothesis)


def _attempt(test: Callable[[], FTest]) -> FTest | EstimationError:
    try:
        return test()
    except EstimationError as reason:
        return reason
