"""Ranking, and the selection of events."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Unpack

import xarray as xr

from xextremes._accessor.help import takes_options
from xextremes._inputs.options import Data, Keywords, RankingKeywords


class EventsMethods:
    _data: Data

    @takes_options(RankingKeywords)
    def standardize(self, **options: Unpack[RankingKeywords]) -> Data:
        """Put every cell on the same heavy-tailed margins, by ranking it along time.

        Returns
        -------
        Dataset or DataArray
            Y as float64, with the input's dimensions and coordinates; lazy if the input is.
            Gaps and masked cells are NaN.

        Examples
        --------
        >>> rain = xr.DataArray([[0, 3], [0, 1], [9, 2], [4, 8]], dims=("time", "station"))
        >>> rain.extremes.standardize().isel(station=0).values
        array([1., 1., 4., 2.])
        """
        from xextremes._events.standardize import standardize

        return standardize(self._data, options)

    @takes_options(Keywords)
    def spectral(self, **options: Unpack[Keywords]) -> xr.Dataset:
        """Select the extreme events: the empirical spectral measure.

        Returns
        -------
        Dataset
            Each variable's angles along ``event``, which are lazy if the input is, with
            ``radius``, the events' times and ``threshold``.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.spectral(n_events=100).sizes["event"]
        100
        """
        from xextremes._events.spectral import find_events
        from xextremes._events.staged import read_data
        from xextremes._inputs.options import parse_options

        checked = parse_options(options)
        return find_events(read_data(self._data, checked), checked).spec

    def classify(
        self,
        fit: xr.Dataset,
        reference: Data | None = None,
        *,
        all_steps: bool = False,
        dim: Hashable | Sequence[Hashable] | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Find the events of these data by a fit's options and threshold, and label them.

        Parameters
        ----------
        fit : Dataset
            A fit on the same cells, in any order.
        reference : Dataset or DataArray, optional
            Rank against this record, usually the training data, so that a changed climate has
            more or fewer events. A step that the reference lacks is ranked as one more step of
            it. Without a reference the data are ranked against themselves, and should be about
            as long as the training data.
        all_steps : bool
            Label every step that has data, with no threshold and no declustering.
        dim : str or list of str, optional
            The sample dimension, if it is not the fit's and is not detected.
        progress : bool
            Whether long runs show a bar.

        Returns
        -------
        Dataset
            The fit's prototypes, with the new events' ``label``, ``radius`` and
            ``dissimilarity``, and each cluster's new ``n_events`` and ``probability``.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> fit = storms.extremes.skmeans(3)
        >>> wetter = (1.5 * storms).extremes.classify(fit, reference=storms)
        >>> wetter.sizes["event"] > fit.sizes["event"]
        True
        """
        from xextremes._clustering.classify import classify

        options = {"reference": reference, "dim": dim, "progress": progress}
        return classify(self._data, fit, options, all_steps)
