"""`Fit`'s covariances, joint tests and resampling."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..inference.requests import pretrends_of, table_of
from ..inference.second_opinion import compare_pretrends
from ..report.wald import WaldTest, presented
from . import resample
from .fit_base import FitBase
from .resampled import Bootstrap, Resampled


class FitInference(FitBase):
    """The methods of `Fit` that test its effects."""

    def cov(
        self,
        by: str = "overall",
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
    ) -> pd.DataFrame:
        """Give the joint covariance of the rows of a table of effects.

        Parameters
        ----------
        by, window, ends, balanced
            The table, as in `effects`.

        Returns
        -------
        pandas.DataFrame
            A square frame, indexed by the rows' labels. A reference period's entries
            are 0, and those of a row without a standard error are missing.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.cov("cohort").index.tolist()
        [2005, 2006, 2007, 2008, 2009]
        """
        return table_of(self._analysis, by, window, ends, balanced).cov()

    def test(
        self,
        by: str,
        R: Any,
        q: Any = 0,
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
    ) -> WaldTest:
        """Test the linear restrictions R effects = q, by a small-sample Wald F test.

        Parameters
        ----------
        by : str
            The table, as in `effects`.
        R : array_like
            A row for each restriction, and a column for each row of the table,
            reference periods included.
        q : float or array_like, default 0
            The restrictions' values under the null.
        window, ends, balanced
            As in `effects`.

        Returns
        -------
        WaldTest

        Examples
        --------
        Are the five cohorts' effects equal?

        >>> import numpy as np
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> test = fit.test("cohort", np.diff(np.eye(5), axis=0))
        >>> test.df1, round(test.pvalue, 2)
        (4, 0.95)
        """
        effects = table_of(self._analysis, by, window, ends, balanced)
        return presented(effects.test(R, q))

    def pretrends(
        self, leads: int | Iterable[int] | None = None, *, slopes: bool = False
    ) -> WaldTest:
        """Test that the event study's leads are all zero.

        Parameters
        ----------
        leads : int or list of int, optional
            A number of leads nearest to treatment, or their event times. The default
            is as many as the sample supports.
        slopes : bool, default False
            Test instead that the treated and the controls had the same slope before
            treatment. That test has more power against a steady drift.

        Returns
        -------
        WaldTest

        Warns
        -----
        LwdidWarning
            If the test rejects, and under `vce=adaptive` it does not.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.pretrends(3).leads
        (-4, -3, -2)
        """
        test = pretrends_of(self._analysis, leads, slopes)
        compare_pretrends(
            self._analysis, test, lambda other: pretrends_of(other, leads, slopes)
        )
        return presented(test)

    def ritest(
        self, reps: int = 9999, seed: int | None = None, *, method: str = "permutation"
    ) -> Resampled:
        """Test the overall ATT by randomization inference.

        Cohorts are dealt anew across units or, under `cluster=`, across clusters. A few
        units that differ from the rest of their cluster keep their own cohort. The test
        is exact if there are no more assignments than `reps`.

        Parameters
        ----------
        reps : int, default 9999
            The most assignments to try.
        seed : int, optional
            By default one is chosen, and recorded in the result.
        method : {"permutation", "bootstrap"}, default "permutation"
            "bootstrap" draws the cohort labels with replacement.

        Returns
        -------
        Resampled

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> round(fit.ritest(seed=1).pvalue, 1)
        0.1
        """
        return resample.ritest(self._analysis, reps, seed, method)

    def wildboot(
        self,
        reps: int = 9999,
        weights: str = "rademacher",
        seed: int | None = None,
        *,
        impose_null: bool = True,
    ) -> Resampled:
        """Test the overall ATT by the wild bootstrap, by cluster or else by unit.

        Parameters
        ----------
        reps : int, default 9999
            The most draws to make.
        weights : {"rademacher", "mammen", "webb"}, default "rademacher"
            The multipliers' distribution. Use "webb" with fewer than ten clusters.
        seed : int, optional
            By default one is chosen, and recorded in the result.
        impose_null : bool, default True
            Whether to draw from the model without an effect.

        Returns
        -------
        Resampled

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> round(fit.wildboot(weights="webb", seed=1).pvalue, 1)
        0.1
        """
        return resample.wildboot(self._analysis, reps, weights, seed, impose_null)

    def bootstrap(self, reps: int = 999, seed: int | None = None) -> Bootstrap:
        """Draw whole units, or whole clusters, with replacement, and refit.

        Parameters
        ----------
        reps : int, default 999
            The number of draws.
        seed : int, optional
            By default one is chosen, and recorded in the result.

        Returns
        -------
        Bootstrap
            It has `se`, and its `effects(by)` gives bootstrap errors for any table.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> round(fit.bootstrap(seed=1).se, 2)
        0.06
        """
        return resample.bootstrap(self._analysis, reps, seed)
