"""The methods that take data and return data, on which all other methods work."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Literal, Unpack

import pandas as pd

from xextremes._accessor.help import takes_options
from xextremes._common.arguments import Climate, Data, Duration
from xextremes._record.options import Keywords

Model = Literal["shift", "scale"]


class PreparingMethods:
    _data: Data

    @takes_options(
        tail="The tail that the data are checked for. Both tails are filled alike.",
        groupby='Fill each group, such as "time.season", from its own observed values. A cell '
        "stays missing in a group in which it never reports.",
        min_coverage="Neither fill nor use cells with a smaller share of valid values.",
    )
    def fill_gaps(self, **options: Unpack[Keywords]) -> Data:
        """Fill missing values from the cells that report, so that patterns do not follow the gaps.

        Each gap is predicted from the cell's six most correlated neighbours that report at that
        step, with the scatter that the cell has shown on similar steps. The result keeps each
        cell's distribution and its joint extremes, but is not the best guess of a single value.
        Positions are not needed. The same data always give the same result.

        Returns
        -------
        Dataset or DataArray
            The data with their observed values unchanged, and lazy if they were. The boolean
            coordinate ``{name}_filled`` marks the filled values, which no estimate of a cell's own
            tail uses. Its attribute ``comment`` says how many were filled, and how many stay
            missing and why. Data without gaps are returned as they are.

        Examples
        --------
        >>> rain = xextremes.tutorial.open_dataset("storms").pr[:, ::2, ::2]
        >>> closed = rain.where((rain.lon != 1) | (rain.time.dt.year < 2006))
        >>> closed.extremes.fill_gaps().pr_filled.comment
        'fill_gaps filled 21,912 of the values of pr; none stay missing'
        """
        from xextremes._prepare.fill_gaps import fill_gaps

        return fill_gaps(self._data, options)

    @takes_options(
        tail="The tail whose peaks are kept. Give later methods the same tail.",
        weights="Weights of the cells in the score. All cells are returned, whatever their weight.",
        min_coverage="Leave cells with a smaller share of valid values out of the score.",
    )
    def episodes(self, window: int | Duration, **options: Unpack[Keywords]) -> Data:
        """Reduce the data to one step for each storm or flood, with each cell's own peak.

        The score of a time step is the sum of Y over the cells. A peak is a step with the largest
        score within ``window`` on both sides. The record is cut at the lowest score between two
        peaks, and at every gap in the time axis, so each step belongs to exactly one episode.

        Parameters
        ----------
        window : int or duration
            The time within which two peaks belong to the same event, as a number of steps or a
            duration such as "5D". It should be at least the time that an event takes to pass all
            the cells.

        Returns
        -------
        Dataset or DataArray
            The same variables and cells, with each cell's most extreme valid value in each
            episode. The time is that of the peak, and the coordinates ``start`` and ``end`` are
            the first and last time step. The episodes of pooled ensemble members lie along one
            time dimension, with the member as a coordinate. The result is lazy if the data are.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> episodes = storms.extremes.episodes("2D")
        >>> bool((episodes.pr.max("time") == storms.pr.max("time")).all())
        True
        """
        from xextremes._prepare.episodes import episodes

        return episodes(self._data, window, options)

    @takes_options(
        groupby='Fit a slope for each group, such as "time.season". The slopes of a cell are '
        "shrunk toward their mean, as far as their differences could be due to chance.",
        min_coverage="Leave cells with a smaller share of valid values unchanged.",
    )
    def detrend(
        self,
        covariate: Literal["time"] | Data | pd.Series = "time",
        *,
        model: Model | Mapping[Hashable, Model] = "shift",
        to: Climate | None = None,
        **options: Unpack[Keywords],
    ) -> Data:
        """Return the data as they would have been in one climate.

        In each cell, the mean of the most extreme fifth of each year's values is regressed on the
        covariate, so the slope is that of the chosen tail. The data need at least five years.

        Parameters
        ----------
        covariate : "time", DataArray, Dataset or Series, default "time"
            Time in years, or one series such as the global mean temperature, on years or dates.
            It must be yearly or finer, and cover the data.
        model : {"shift", "scale"} or mapping by variable, default "shift"
            "shift" adds slope * (to - covariate), which suits temperature. "scale" multiplies by
            the exponential of that, which suits rain and flow, and leaves dry days unchanged.
        to : number, str or slice, optional
            The climate to return: a value of the covariate as a number, or a date as text, such
            as "2020". The default is the last year of the data.

        Returns
        -------
        Dataset or DataArray
            The adjusted data, which are lazy if the input is, with the coordinate
            ``{name}_slope`` for each variable. With ``groupby``, the slope has a dimension for
            the groups in a Dataset. In a DataArray, it is repeated along time instead.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.detrend(model="scale").pr_slope.dims
        ('lat', 'lon')
        """
        from xextremes._prepare.detrend import detrend

        return detrend(self._data, covariate, model, to, options)
