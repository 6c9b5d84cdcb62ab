"""The methods that describe the clusters and events of a fit."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xextremes._accessor.help import defines_terms
from xextremes._common.arguments import Data, Duration


class DescribeMethods:
    _data: Data

    def composite(
        self,
        data: Data,
        *,
        lag: int | Duration | Sequence[int | Duration] = 0,
        anomaly: bool | str = False,
        test: bool = False,
        fdr: float = 0.05,
        seed: int = 0,
        progress: bool = True,
    ) -> xr.Dataset:
        """Average any data over the events of each cluster of a fit or a classification.

        Parameters
        ----------
        data : Dataset or DataArray
            The data to average, on any grid. They must contain the time (or other sample
            coordinate) of every event. Missing values are skipped, and the event weights of the
            fit are applied.
        lag : int, duration or a list of either, default 0
            Take the data this many time steps after each event, or a duration such as "2D" after
            it. A negative lag is before the event. Steps are those of ``data``. An event whose
            lagged time is not in the data is left out, with a warning. A list of lags adds a
            ``lag`` dimension.
        anomaly : bool or str, default False
            True subtracts the mean over all time steps. A grouping such as "time.month"
            subtracts the mean of the group to which each time step belongs.
        test : bool, default False
            Whether to test each mean against the means on random dates in the same season. The
            events of a year are moved together, which preserves runs of consecutive events. Data
            with dates must cover at least two years.
        fdr : float, default 0.05
            The false discovery rate to allow on each map.
        seed : int, default 0
            The seed of the random dates.
        progress : bool, default True
            Whether a long test shows a progress bar in terminals and notebooks.

        Returns
        -------
        Dataset
            The means of each variable along ``cluster``, in the units of the data, with the
            ``probability`` and ``n_events`` of the events that were used. The means are lazy if
            the data are lazy. A test adds the two-sided ``{name}_p_value``, and
            ``{name}_significant`` from the Benjamini-Hochberg procedure.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> fit = storms.extremes.skmeans(3)
        >>> fit.extremes.composite(storms, anomaly="time.month").sizes["cluster"]
        3
        >>> list(fit.extremes.composite(storms, test=True))[:3]
        ['pr', 'pr_p_value', 'pr_significant']
        """
        from xextremes._describe.composite import checked_test, composite

        return composite(self._data, data, lag, anomaly, checked_test(test, fdr, seed, progress))

    @defines_terms
    def events(
        self,
        data: Data,
        *,
        return_period: float | Duration | None = None,
        reference: Data | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """List the runs of extreme time steps in a fit, a classification or a spectral result.

        A run consists of consecutive selected time steps of one ensemble member, or of the steps
        that ``decluster`` joined. After `episodes`, each selected episode is a run, whose start,
        end and duration are in the original time steps.

        Parameters
        ----------
        data : Dataset or DataArray
            The data from which the events were selected.
        return_period : number of time steps or duration, optional
            The return period that ``area_share`` refers to, such as "5Y". The default is one
            year or, without dates, a twentieth of the record. The level of each cell is an
            empirical quantile, so the period cannot be longer than the record. After ``groupby``,
            each group has its own level, which is passed in that group once in the period.
        reference : Dataset or DataArray, optional
            The data in which levels and return periods are measured. The default is ``data``.
        progress : bool, default True
            Whether long computations show a progress bar in terminals and notebooks.

        Returns
        -------
        DataFrame
            One row for each run, sorted by ensemble member and time, with these columns:

            - ``start``, ``end``, and ``duration``, the number of selected time steps.
            - ``peak_time``, ``cluster`` and ``radius`` of the step with the largest radius.
            - ``return_period``, in years: the length of the record, divided by its number of runs
              with at least this radius. It is at most that length, and NaN without dates.
            - ``{name}_peak``, the most extreme value of each variable in the run, and its
              location as ``{name}_cell``, ``{name}_lon`` and ``{name}_lat``.
            - ``rarest_cell``, ``rarest_lon`` and ``rarest_lat``: the cell whose value in the run
              is rarest for that cell. It need not have the largest value. Of equally rare cells,
              it is the most central.
            - ``area_share``, the share of the area with data (or of the stations) whose values
              are at least as rare as ``return_period`` at some time during the run.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> table = storms.extremes.skmeans(3, n_events=100).extremes.events(storms)
        >>> int(table.duration.sum())
        100
        """
        from xextremes._describe.events import events

        return events(self._data, data, return_period, reference, progress)

    def frequency(
        self,
        data: Data,
        freq: str = "YS",
        covariate: Data | ArrayLike | None = None,
        *,
        level: float = 0.95,
        progress: bool = True,
    ) -> xr.Dataset:
        """Count the events of each cluster by period, and estimate the trend in their rate.

        Each month is compared with the same month of other years, so that the seasonal cycle, gaps
        and incomplete years do not cause a false trend. The uncertainty is estimated from the
        variation between whole years.

        Parameters
        ----------
        data : Dataset or DataArray
            The data from which the events were selected, with dates. They are needed to know
            which time steps were observed.
        freq : str, default "YS"
            The periods, as in pandas: "YS" for calendar years, "YS-DEC" for years that start in
            December, "QS-DEC" for seasons, or "MS" for months.
        covariate : series or array, optional
            A quantity to use in place of time, such as global temperature, in any form that `gev`
            takes. It is averaged over each period.
        level : float, default 0.95
            The level of the confidence interval.
        progress : bool, default True
            Whether long computations show a progress bar in terminals and notebooks.

        Returns
        -------
        Dataset
            ``result["count"]`` and its fitted value ``expected``, along ``cluster`` and ``time``
            (the start of each period), and ``n_steps``, the number of time steps with data in
            each period (after `episodes`, of original time steps).
            Along ``cluster``: ``trend``, the change in the logarithm of the rate per
            decade or per unit of the covariate, with ``trend_lower``, ``trend_upper`` and the
            two-sided ``p_value``. ``p_value_corrected`` allows for the number of clusters, by
            Holm's method. For all events together: ``trend_overall``,
            ``trend_overall_lower``, ``trend_overall_upper`` and ``p_value_overall``.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> yearly = storms.extremes.skmeans(3, n_events=100).extremes.frequency(storms)
        >>> yearly["count"].shape, int(yearly["count"].sum())
        ((3, 10), 100)
        """
        from xextremes._describe.frequency import frequency

        return frequency(self._data, data, freq, covariate, level, progress)

    @defines_terms
    def groups(self, *, share: float = 0.9) -> xr.Dataset:
        """Find the cells that are extreme together in each cluster of a fit.

        Parameters
        ----------
        share : float, default 0.9
            A group is the smallest set of cells that accounts for this share of the prototype's
            squared norm. Cells that tie with its smallest cell are included. Groups may overlap.

        Returns
        -------
        Dataset
            A mask for each variable along ``cluster``: 1 in the group, 0 outside it, and NaN in
            masked cells. ``{name}_dominant`` is the cluster that contributes most to the extremes
            of each cell, which is the one with the largest product of probability and prototype.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.skmeans(3).extremes.groups(share=0.8).attrs["share"]
        0.8
        """
        from xextremes._describe.summary import groups

        return groups(self._data, share)

    @defines_terms
    def summary(self) -> pd.DataFrame:
        """Return a table with one row for each cluster of a fit or a classification.

        For a result of `gev`, it has a row for each cell: the parameters, their standard errors as
        in ``shape_error``, and the years whose maxima are ``used`` and ``left_out``. For a
        result of `geography` or `compare`, the columns are that result's numbers, and for one of
        `assess`, they answer a reader's questions about each cluster.

        Returns
        -------
        DataFrame
            The columns are ``probability``, the cluster's share of the events; ``n_events``;
            ``spread``, the mean dissimilarity between its events and its prototype;
            ``leading_cells``, up to three cells with at least half the prototype's maximum,
            largest first; and ``strongest_event``, the time of the event with the largest radius.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> list(storms.extremes.skmeans(3).extremes.summary())
        ['probability', 'n_events', 'spread', 'leading_cells', 'strongest_event']
        """
        from xextremes import _results

        if _results.kind(self._data) == "gev":
            from xextremes._risk.gev import answers

            return answers.summary(self._data)
        from xextremes._describe.summary import summary

        return summary(self._data)
