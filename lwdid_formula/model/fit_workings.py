"""The weights, transformed outcomes and regressions behind a `Fit`."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..inference.baseline_weights import baseline_weights
from . import frames, regressions
from .fit_base import FitBase


class FitWorkings(FitBase):
    """The methods of `Fit` that show how it was computed."""

    def baseline_weights(self) -> pd.DataFrame:
        """Give the weight of each pre-treatment period in each cohort's baseline.

        A cohort's effect compares its post-treatment mean, less this weighted sum of
        its earlier outcomes, with the same for its controls. Under `baseline=learned`
        the data choose the weights. In an unbalanced panel they are those of a unit
        that is observed in every period.

        Returns
        -------
        pandas.DataFrame
            Columns `cohort`, `period` and `weight`. A cohort's weights sum to one.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> sim = lw.simulate.staggered({5: 10}, 30, 6, errors="ar1", seed=0)
        >>> fit = lw.fit(sim.formula, sim.data, baseline="learned")
        >>> round(float(fit.baseline_weights()["weight"].sum()), 6)
        1.0
        """
        return baseline_weights(self._analysis)

    def transformed(self) -> pd.DataFrame:
        """Give every cohort's transformed outcomes, to hand to another estimator.

        Each cohort and period is a cross-section of the cohort's units and its
        controls, before any trimming. A control appears once for each cell it serves.

        Returns
        -------
        pandas.DataFrame
            The columns `cohort`, `period` and `event_time` name the cell. The unit, its
            transformed outcome, a dummy for the cohort's own units, and any covariates,
            weights and clusters follow under your names for them. One of these that a
            cell's column has taken gains an underscore.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.transformed().query("event_time == 0").head(3).round(3)
             cohort  period  event_time  state  l_homicide  treat
        120    2005    2005           0     10      -0.096      1
        121    2005    2005           0      4       0.129      0
        122    2005    2005           0      5       0.055      0
        """
        return frames.transformed(self._analysis)

    def cross_section(self, *, cohort: Any = None, period: Any = None) -> pd.DataFrame:
        """Give the collapsed data behind the overall ATT, or those behind one cell.

        Parameters
        ----------
        cohort, period : label, optional
            The cell. Name one if no single regression gives the overall ATT.

        Returns
        -------
        pandas.DataFrame
            A row for each unit, with its transformed outcome and its regressors.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.cross_section(cohort=2006, period=2008).shape
        (42, 2)
        """
        return regressions.cross_section(self._analysis, cohort, period)

    def regression(self, *, cohort: Any = None, period: Any = None) -> Any:
        """Run the regression on `cross_section()` with linearmodels.

        Parameters
        ----------
        cohort, period : label, optional
            The cell, as in `cross_section`.

        Returns
        -------
        linearmodels.iv.results.OLSResults
            Its clustered p-values use N - k degrees of freedom, where ours use G - 1.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> print(f"{fit.regression().params['treat']:.4f}")
        0.0917
        """
        return regressions.regression(self._analysis, cohort, period)
