"""The methods that estimate return levels and the probabilities of joint extremes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Unpack

import xarray as xr

from xextremes._accessor.help import defines_terms, takes_options
from xextremes._common.arguments import Climate, Data, Duration
from xextremes._record.options import Keywords, TailKeywords

Length = float | Duration


class _Default(float):
    """A default that can be told from the same number given by the caller."""


_PENALTY, _LEVEL = 4, _Default(0.95)


class RiskMethods:
    _data: Data

    @takes_options()
    def return_levels(
        self,
        periods: Length | Sequence[Length] | xr.DataArray,
        *,
        quantile: float | None = None,
        penalty: float = _PENALTY,
        level: float = _LEVEL,
        pool: bool | str = False,
        at: Climate | Sequence[Climate] | None = None,
        **options: Unpack[TailKeywords],
    ) -> xr.Dataset:
        """Estimate the level that each cell exceeds on average once in a return period.

        A generalised Pareto distribution is fitted to the values above a threshold. Every time
        step above the level counts as an exceedance; with ``decluster``, each run counts once.

        On a result of `gev`, the levels come from that fit, and a "100Y" level is exceeded in 1 %
        of years. A number in ``periods`` then counts years, ``level`` is by default that of the
        fit, and the result has only the levels and their limits.

        Parameters
        ----------
        periods : number, duration, or a list of them
            The return periods. A number counts time steps. In a duration such as ``"100Y"``, a
            year has as many time steps as the cell has readings in a usual year.
        quantile : float, optional
            The quantile at which each cell has its threshold. Give a high value for the lower
            tail too. By default, 3 √n of the n values exceed the threshold, but at most a third
            of the wet values (those above 0 mm and drizzle), and fewer if the tail fits poorly.
            On coarsely rounded values, the threshold moves midway between two of them.
        penalty : float, default 4
            This factor times the squared shape parameter is added to the negative
            log-likelihood, which prevents implausible shapes in short records. With 0, the
            estimate is plain maximum likelihood.
        level : float, default 0.95
            The level of the confidence intervals, which allow for serial dependence.
        pool : bool or str, default False
            Shrink each cell's shape parameter toward those of the variable's other cells, by as
            much as the data support. This makes high levels more accurate. The name of a
            coordinate, such as ``"basin"``, pools only the cells that share its value.
        at : number, str, slice or a list of them, optional
            For a result of `gev` with a covariate, the climate: a value of the covariate, or a
            date such as ``"2024"``. The default is the last year of the record. A list gives
            several climates, along ``climate``.

        Returns
        -------
        Dataset
            The return levels of each variable along ``return_period``, in the units of the data,
            with ``{name}_lower`` and ``{name}_upper``. The coordinate is in years if all periods
            are durations, and otherwise in time steps. The fitted parameters of each cell are
            ``{name}_threshold``, ``{name}_scale``, ``{name}_shape``, and ``{name}_rate``, the
            share of its time steps that exceed the threshold. ``{name}_observed_1`` to
            ``{name}_observed_10`` are its most extreme values, and ``{name}_record_length`` is the
            length of its record, in the unit of the periods.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> levels = storms.extremes.return_levels(["10Y", "100Y"])
        >>> levels.pr.sel(return_period=100).units
        'mm'
        """
        from xextremes import _results

        if _results.kind(self._data) == "gev":
            from xextremes._risk.gev import answers

            given = {"quantile": quantile is not None, "penalty": penalty != _PENALTY, "pool": pool}
            keywords = {name: True for name in given if given[name]} | options
            chosen = None if level is _LEVEL else level
            return answers.return_levels(self._data, periods, at, chosen, keywords)
        if at is not None:
            raise ValueError(
                "at= needs the whole result of gev with a covariate, as in "
                'data.extremes.gev("time").extremes.return_levels("100Y", at="2020")'
            )
        from xextremes._risk.return_levels import return_levels

        return return_levels(self._data, periods, quantile, penalty, level, pool, options)

    @takes_options()
    def event_set(
        self,
        length: Length,
        min_return_period: Length | None = None,
        *,
        seed: int = 0,
        fit: xr.Dataset | None = None,
        quantile: float | None = None,
        penalty: float = 4,
        pool: bool | str = False,
        n_resamples: int = 0,
        **options: Unpack[TailKeywords],
    ) -> xr.Dataset:
        """Simulate extreme events in the units of the data, including rarer ones than observed.

        `probability` gives the yearly rate of a condition on the events, provided that the
        condition implies that some cell exceeds its ``{name}_threshold``. Use `validate` to
        compare the event set with observations. Its ``plot(return_periods=True)`` maps how rare
        the values of its widest events are.

        Parameters
        ----------
        length : number or duration
            The length of time that the set represents, as a number of time steps or a duration
            such as ``"1000Y"``. It may be at most 500,000 times ``min_return_period``.
        min_return_period : number or duration, optional
            The set contains the time steps in which some cell exceeds its level for this return
            period. The default is one year or, without dates, a twentieth of the record.
        seed : int, default 0
            The same seed gives the same set for any chunking of the data.
        fit : Dataset, optional
            A fit on the same cells. Each event gets the nearest cluster as its ``label``, and
            the ``tail`` of the fit is used.
        quantile, penalty, pool
            As in `return_levels`. The set has the return levels that this method estimates.
        n_resamples : int, default 0
            Also make a set from each of this many resamples of the record's years, from 10 to
            1,000, so that `probability` can give confidence intervals. 40 are enough. Their events
            follow the set's own, are numbered by ``resample``, and have a ``rate`` of 0.

        Returns
        -------
        Dataset
            Each variable along ``event``, without missing values, as a dask array if it is large.
            ``rate`` is the expected number of occurrences of each event per time step. If the
            data have dates, ``annual_rate`` is the expected number per year.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms").isel(lat=[5, 10], lon=[5, 10])
        >>> events = storms.extremes.event_set("1000Y")
        >>> beyond = events.pr > storms.extremes.return_levels("100Y").pr.squeeze()
        >>> float((beyond * events.annual_rate).sum("event").mean().round(4))
        0.01
        """
        from xextremes._risk.event_set import event_set

        return event_set(
            self._data,
            length,
            min_return_period,
            seed=seed,
            fit=fit,
            quantile=quantile,
            penalty=penalty,
            pool=pool,
            n_resamples=n_resamples,
            keywords=options,
        )

    @defines_terms
    def probability(
        self,
        condition: xr.DataArray | Callable[[xr.Dataset], xr.DataArray],
        *,
        level: float = 0.95,
    ) -> xr.Dataset:
        """Estimate from an event set how often a condition occurs.

        A warning reports if the condition is milder than the thresholds of the set, because its
        rate is then too low.

        Parameters
        ----------
        condition : DataArray, or a function of the set that returns one
            True or False for each event. Any other dimensions remain in the result.
        level : float, default 0.95
            The level of the confidence intervals, if the set was made with ``n_resamples``. They
            are percentile bootstrap intervals, whose upper limit is raised toward Jeffreys'.

        Returns
        -------
        Dataset
            ``annual_rate`` is the expected number of occurrences in a year, ``annual_probability``
            is 1 - exp(-annual_rate), and ``return_period`` is 1 / annual_rate. ``rate`` is per time
            step. Without dates there is only ``rate``, and ``return_period`` in time steps. With
            resamples, each also has ``_lower`` and ``_upper``.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms").isel(lat=[5, 10], lon=[5, 10])
        >>> events = storms.extremes.event_set("1000Y")
        >>> level = storms.extremes.return_levels("20Y").pr.squeeze(drop=True)
        >>> anywhere = (events.pr > level).any(["lat", "lon"])
        >>> 5 <= float(events.extremes.probability(anywhere).return_period) <= 20
        True
        """
        from xextremes._risk.probability import probability

        return probability(self._data, condition, level)

    @defines_terms
    def validate(
        self,
        data: Data,
        *,
        periods: Length | Sequence[Length] | None = None,
        level: float = 0.95,
        dim: Hashable | Sequence[Hashable] | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Compare the synthetic events of an event set with observations.

        If possible, use observations that were not used to create the set.

        Parameters
        ----------
        data : Dataset or DataArray
            Observations on the cells of the set, with time steps of the same length.
        periods : list of numbers or durations, optional
            The return periods. By default they run from the set's shortest return period to a
            tenth of its length.
        level : float, default 0.95
            The level of the confidence intervals of the observed statistics, which come from
            resampling blocks of time.
        dim, progress
            As in `event_set`.

        Returns
        -------
        Dataset
            ``effective_cells``, ``chi``, ``chi_by_distance``, ``extent``, ``area_mean`` and
            ``exceedance_ratio``, along ``source`` ("set" and "record") and ``return_period``.
            ``{name}_lower`` and ``{name}_upper`` are the confidence intervals for the record. The
            record's statistics are NaN where it is shorter than three return periods.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms").isel(lat=[5, 10], lon=[5, 10])
        >>> check = storms.extremes.event_set("100Y").extremes.validate(storms)
        >>> check.return_period.values
        array([ 1.,  2.,  3.,  5., 10.])
        """
        from xextremes._risk.validate import validate

        return validate(self._data, data, periods, level, {"dim": dim, "progress": progress})

    @takes_options(
        quantile="Select the time steps whose radius is above this quantile of all radii. The "
        'method "medians" has a different default: see ``method``.',
        margins='The distribution that the ranks are transformed to. With "none", the values are '
        'used as they are. For the method "medians", the default is "frechet".',
    )
    def maxlinear(
        self,
        k: int,
        method: str = "medians",
        *,
        seed: int = 0,
        effort: float = 1,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Fit a max-linear model with k factors.

        Real data are seldom max-linear. The model is therefore compared with the data at a high
        level, and a warning reports if they disagree. In that case, use `event_set` to estimate
        joint probabilities.

        Parameters
        ----------
        k : int
            The number of factors.
        method : str, default "medians"
            ``"medians"`` (corrected spherical medians) is the most accurate, and is fast enough
            for grids. By default it selects 3 n^(2/3) of the n time steps as events.
            ``"skmeans"`` is the estimator of Janßen and Wan. ``"pairwise"``, ``"least_squares"``
            and ``"crps"`` are other published estimators, for up to 500, 200 and 50 cells.
        seed, effort
            As in `skmeans`.

        Returns
        -------
        Dataset
            A fit that also has the coefficients of each variable, as ``{name}_coefficient``.
            `xextremes.maxlinear.MaxLinear.from_fit` turns it into a model. The comparison with
            the data is in the attributes ``effective_cells_model``, ``effective_cells_data``,
            ``mean_chi_model`` and ``mean_chi_data``. It uses ``check_cells`` cells and a return
            period of ``check_return_period`` time steps.

        Examples
        --------
        >>> b = xr.DataArray([[3, 1, 0], [1, 1, 2]], dims=("cluster", "site"))
        >>> data = xextremes.maxlinear.MaxLinear(b).simulate(1000)
        >>> data.extremes.maxlinear(2).sizes["cluster"]
        2
        """
        from xextremes._risk.maxlinear.fit import maxlinear

        return maxlinear(self._data, k, method, seed, effort, options)
