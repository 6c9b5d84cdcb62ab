"""The methods that fit block maxima, and answer questions about one event with the fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import xarray as xr
from numpy.typing import ArrayLike

from xextremes._accessor.help import defines_terms, takes_options
from xextremes._common.arguments import Climate, Data, Duration
from xextremes._record.options import Keywords

Values = float | Sequence[float] | xr.DataArray | xr.Dataset | Mapping[str, Any]


class GevMethods:
    _data: Data

    @takes_options()
    def gev(
        self,
        covariate: str | Data | ArrayLike | None = None,
        *,
        model: Literal["shift", "scale"] = "shift",
        block: int | Duration = "YS",
        pool: bool | str = True,
        penalty: float = 4,
        level: float = 0.95,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Fit a generalised extreme value (GEV) distribution to each cell's yearly maxima.

        Use `summary`, `return_levels`, `return_periods` and `attribute` on the result.

        Parameters
        ----------
        covariate : "time", DataArray, Dataset, pandas Series or array, optional
            A series x that describes the climate, such as global mean temperature. It is matched
            by date, and averaged over each block of time. An array without dates has a value for
            each block of time, year or step. Without a covariate, the climate is constant.
        model : {"shift", "scale"}, default "shift"
            With "shift", which suits temperature, slope * x is added to the location. With "scale",
            which suits rain and flow, location and scale are multiplied by
            exp(slope * x / location).
        block : str, int or duration, default "YS"
            The blocks of time: a calendar period such as "YS-JUL" for years that start in July,
            a duration, a number of steps or the name of a coordinate. Data with one step in each
            block are maxima already. A block with gaps counts by the share of the season of the
            extremes that was observed.
        pool : bool or str, default True
            Shrink each cell's shape parameter toward those of the variable's other cells, by as
            much as the data support. With the name of a coordinate, such as ``"basin"``, only
            cells with the same label are pooled.
        penalty : float, default 4
            This factor times the squared shape is added to the negative log-likelihood. With
            ``pool=False, penalty=0``, the fit is plain maximum likelihood.
        level : float, default 0.95
            The level of the profile likelihood intervals that the methods of the result give.

        Returns
        -------
        Dataset
            The maxima (or minima) of each variable along ``time``, and ``{name}_location``,
            ``{name}_scale``, ``{name}_shape`` (positive for a heavy tail) and ``{name}_slope``.
            Location and scale are those at x = 0. ``{name}_coverage`` is the observed share of
            each block of time. ``{name}_n_blocks`` and ``{name}_n_left_out`` count those that give
            a maximum and those that do not. Cells without a proper fit are NaN, and the attribute
            ``n_unfitted`` counts them.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms").sel(lat=slice(50, 52))
        >>> fit = storms.extremes.gev()
        >>> fit.extremes.return_levels(["10Y", "100Y"]).pr.dims
        ('return_period', 'lat', 'lon')
        """
        from xextremes._risk.gev.fit import gev

        return gev(
            self._data,
            covariate,
            model=model,
            block=block,
            pool=pool,
            penalty=penalty,
            level=level,
            keywords=options,
        )

    @defines_terms
    def return_periods(
        self, values: Values, *, at: Climate | Sequence[Climate] | None = None
    ) -> xr.Dataset:
        """Estimate how rare some values are, from a result of `gev` or of `return_levels`.

        From `return_levels` on data, this is the inverse of its fit, in the unit of its periods and
        without limits. Values below both the threshold and the lowest level get NaN.

        Parameters
        ----------
        values : number, list of numbers, DataArray or Dataset
            A value for all cells, a map, or a series of maps, in the units of the data.
        at : number, str, slice or a list of them, optional
            The climate: a value of the covariate, or a date such as ``"2003"``. The default is
            the last year of the record. A list gives several climates, along ``climate``.

        Returns
        -------
        Dataset
            For each variable, the return period in years, with ``{name}_lower`` and
            ``{name}_upper``. A value with a period of 100 is exceeded in 1 % of years. The period
            is infinite beyond the end of a bounded distribution.

        Examples
        --------
        >>> fit = xextremes.tutorial.open_dataset("storms").sel(lat=50).extremes.gev()
        >>> level = fit.extremes.return_levels("50Y").pr
        >>> float(fit.extremes.return_periods(level).pr.mean().round(6))
        50.0
        """
        from xextremes import _results
        from xextremes._risk import return_levels
        from xextremes._risk.gev.answers import return_periods

        if _results.kind(self._data) == "return_levels" and at is None:
            return return_levels.return_periods(self._data, values)
        return return_periods(self._data, values, at)

    @defines_terms
    def attribute(
        self,
        values: Values | str | Sequence[str],
        *,
        at: Climate | Sequence[Climate] | None = None,
        against: Climate | xr.Dataset,
    ) -> xr.Dataset:
        """Estimate from a `gev` fit how much more likely and intense an event has become.

        The result describes a trend in the data. A trend alone does not establish its cause.

        Parameters
        ----------
        values : number, str, a list of them, DataArray or Dataset
            The event: a value for all cells, a map, or a series of maps. A return period such as
            ``"50Y"`` stands for each cell's return level in the climate ``against``.
        at : number, str, slice or a list of them, optional
            The climate of the event: a value of the covariate, or a date such as ``"2003"``. The
            default is the last year of the record. A list gives several, along ``climate``.
        against : number, str, slice or Dataset
            The climate to compare with, in the same form. Either may also be a period, such as
            ``slice("1961", "1990")``, over which the covariate is averaged. It may also be another
            `gev` fit on the same cells, such as that of an earlier period of a scenario. The two
            fits must have independent data, and neither needs a covariate.

        Returns
        -------
        Dataset
            ``{name}_probability_ratio`` is the yearly probability of exceeding the value in the
            climate ``at``, divided by that in the climate ``against``. It is infinite for an event
            that was impossible before. ``{name}_intensity_change`` is the change of an event that
            is equally rare in both: in the units of the data for the shift model, and in per cent
            for the scale model. Each has ``_lower`` and ``_upper``.

        Examples
        --------
        >>> fit = xextremes.tutorial.open_dataset("storms").extremes.gev("time", model="scale")
        >>> change = fit.extremes.attribute(30, against=float(fit.covariate[0]))
        >>> change.pr_intensity_change.units
        '%'
        >>> rare = fit.extremes.attribute("50Y", at=["2005", "2009"], against="2000")
        >>> rare.pr_probability_ratio.dims
        ('climate', 'lat', 'lon')
        """
        from xextremes._risk.gev.answers import attribute

        return attribute(self._data, values, at, against)
