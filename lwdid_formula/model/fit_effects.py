"""`Fit`'s tables of effects, and the rows that a user composes from them."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..inference import averages
from ..inference.requests import table_of
from . import frames
from .fit_base import FitBase


class FitEffects(FitBase):
    """The methods of `Fit` that give effects."""

    def effects(
        self,
        by: str = "overall",
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
        uniform: bool = False,
    ) -> pd.DataFrame:
        """Give a table of effects.

        Parameters
        ----------
        by : str, default "overall"
            What the rows are:

            - "overall": the overall ATT, which weights cohorts by their sizes;
            - "simple": the mean of all post-treatment cells, weighted by size;
            - "cohort" (or "group"), "period" (or "calendar");
            - "event" (or "dynamic"): event times, leads included;
            - "cell": every cohort in every period;
            - "path": states and the time spent in them, under `paths=true`;
            - "contrast": cells compared with the last cohort once it is treated too.
        window : tuple of int, optional
            The first and last event times to show, such as (-5, 5).
        ends : {"bin", "drop"}, default "bin"
            Whether event times beyond the window join its end rows, or are left out.
        balanced : int, optional
            Keep the cohorts that are seen through this event time, and end the table
            there, so that the effects from 0 on are all of the same cohorts.
        uniform : bool, default False
            Make `conf_low` and `conf_high` a band that covers all the rows at once.

        Returns
        -------
        pandas.DataFrame
            The rows' labels, then `estimate`, `std_error`, `statistic`, `df`,
            `p_value`, `conf_low`, `conf_high`, `n_treated` and `n_control`. Under a
            window that bins, `binned` marks the rows that hold further event times. A
            *reference period*, which the transformation sets to 0, has no error.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> table = fit.effects("event", window=(0, 2), ends="drop")
        >>> table[["event_time", "estimate", "std_error", "n_treated"]].round(3)
           event_time  estimate  std_error  n_treated
        0           0     0.081      0.056         21
        1           1     0.095      0.064         21
        2           2     0.083      0.075         20
        """
        effects = table_of(self._analysis, by, window, ends, balanced)
        return frames.effects_frame(self._analysis, effects, uniform)

    def average(
        self,
        events: Any = None,
        periods: Any = None,
        cohorts: Any = None,
        equal: bool = False,
    ) -> pd.DataFrame:
        """Give the mean effect over some event times, periods or cohorts.

        Each choice is a pair for a closed range, such as (0, 5), with None for an open
        end; a list for a set; or a single value. A cell must meet them all.

        Parameters
        ----------
        events : tuple, list or int, optional
            Event times. The default is all from 0; negative ones pick leads. Reference
            periods, which are 0 by construction, do not count.
        periods : tuple, list or label, optional
            Calendar periods, labelled as in the data or as they are printed.
        cohorts : tuple, list or label, optional
            Cohorts, labelled by their first treated period.
        equal : bool, default False
            By default a cell counts by its treated units, or by their total weight.
            If True, each event time counts alike; or each period, if you chose
            `periods` and no `events`; or each cohort, if you chose only `cohorts`.

        Returns
        -------
        pandas.DataFrame
            One row, with the columns of `effects()`.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.average(events=(0, 2), equal=True)[["estimate", "std_error"]].round(3)
           estimate  std_error
        0     0.086      0.057
        """
        mean = averages.average(self._analysis, events, periods, cohorts, equal)
        return frames.effects_frame(self._analysis, mean)

    def lincom(
        self,
        by: str,
        weights: Any,
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
    ) -> pd.DataFrame:
        """Give a linear combination of the rows of a table of effects.

        Parameters
        ----------
        by : str
            The table, as in `effects`.
        weights : array_like or dict
            A number for every row, reference periods included, or a dict from some
            rows' labels to numbers.
            The labels are the index of `cov(by)`, so a cell's is (cohort,
            period). The weights are taken as fixed, and need not sum to one.
        window, ends, balanced
            As in `effects`.

        Returns
        -------
        pandas.DataFrame
            One row, with the columns of `effects()`.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.lincom("cohort", {2007: 1, 2006: -1})[["estimate", "p_value"]].round(3)
           estimate  p_value
        0     0.046    0.668
        """
        effects = table_of(self._analysis, by, window, ends, balanced)
        combined = averages.lincom(effects, weights, self._analysis.panel)
        return frames.effects_frame(self._analysis, combined)

    def moderation(self, by: str = "overall") -> pd.DataFrame:
        """Give the effect's slope in each covariate, under `estimator=ra` or `ipwra`.

        Parameters
        ----------
        by : str, default "overall"
            The table, as in `effects`.

        Returns
        -------
        pandas.DataFrame
            A `term` column, then those of `effects(by)`.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> sim = lw.simulate.confounded(seed=1)
        >>> lw.fit(sim.formula, sim.data).moderation()["term"].tolist()
        ['x1', 'x2']
        """
        already_said = self._state.notes.sentences
        return frames.moderating_effects(self._analysis, by, already_said)

    def tidy(self, by: str = "overall") -> pd.DataFrame:
        """Give a table of effects in the style of R's broom.

        Parameters
        ----------
        by : str, default "overall"
            The table, as in `effects`.

        Returns
        -------
        pandas.DataFrame
            A `term` column, then those of `effects(by)`.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.tidy("cohort")["term"][0]
        'treat:cohort=2005'
        """
        return frames.tidy(self._analysis, by)
