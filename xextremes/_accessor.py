"""The ``.extremes`` accessor: signatures, documentation and delegation.

Each method imports its module when called, which keeps ``import xextremes`` quick.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal, Unpack

import xarray as xr

from xextremes._help import takes_options
from xextremes._options import Data, Keywords, RankingKeywords

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from xextremes._plot import Plot


@xr.register_dataset_accessor("extremes")
@xr.register_dataarray_accessor("extremes")
class Extremes:
    """The typical patterns of extreme events, as ``data.extremes``.

    Methods return plain Datasets, which have this accessor too.
    """

    def __init__(self, data: Data) -> None:
        self._data = data

    @property
    def plot(self) -> Plot:
        """The figures of a result: ``plot.maps()`` and others, or ``plot()`` for what suits."""
        from xextremes._plot import Plot

        return Plot(self._data)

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
        from xextremes._standardize import standardize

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
        from xextremes import _inputs, _options, _spectral

        checked = _options.parse(options)
        return _spectral.spectral(_inputs.read(self._data, checked.dim), checked).spec

    @takes_options(Keywords)
    def skmeans(
        self,
        k: int | Literal["auto"],
        seed: int = 0,
        effort: float = 1,
        init: ArrayLike | xr.Dataset | None = None,
        event_weights: ArrayLike | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Cluster the directions of the extreme events by spherical k-means.

        Call it on raw data, or on a spectral result, which takes no option but ``progress``.

        Parameters
        ----------
        k : int or "auto"
            The number of clusters. "auto" picks it from 2 to 10 by the rule of `elbow`, and
            records the attributes ``k_stands_out`` and ``k_reason``.
        seed : int
            One seed gives one answer, for any chunking and any number of threads.
        effort : float
            Scales the search. Raise it if the fit's ``agreed`` attribute is 0. With ``init``,
            0 only polishes the start.
        init : array of labels, or a fit
            A start. The result is never worse than it.
        event_weights : array or DataArray
            A weight >= 0 for each event, or for each step along the data's time.

        Returns
        -------
        Dataset
            A fit: each variable's prototypes, ``probability`` and ``n_events`` along
            ``cluster``; ``label``, ``dissimilarity`` and ``radius`` along ``event``; and
            ``objective`` and ``threshold``.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> fit = storms.extremes.skmeans(3, n_events=100)
        >>> int(fit.n_events.sum())
        100
        """
        from xextremes._cluster import Method, cluster

        return cluster(self._data, k, Method("skmeans", seed, effort), init, event_weights, options)

    @takes_options(Keywords)
    def kpc(
        self,
        k: int | Literal["auto"],
        seed: int = 0,
        effort: float = 1,
        init: ArrayLike | xr.Dataset | None = None,
        event_weights: ArrayLike | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Cluster by spherical k-principal-components, which minimise the mean of 1 - cos².

        Events far from a prototype pull on it less than in `skmeans`, so prototypes are sparser.
        The arguments and the result are those of `skmeans`.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.kpc(3).attrs["method"]
        'kpc'
        """
        from xextremes._cluster import Method, cluster

        return cluster(self._data, k, Method("kpc", seed, effort), init, event_weights, options)

    def classify(
        self,
        fit: xr.Dataset,
        reference: Data | None = None,
        *,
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
            more or fewer events. A value beyond the record ranks as the record itself. Without
            a reference the data are ranked against themselves.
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
        from xextremes._classify import classify

        return classify(self._data, fit, {"reference": reference, "dim": dim, "progress": progress})

    def summary(self) -> pd.DataFrame:
        """Describe each cluster of a fit or a classification in a row of a table.

        Returns
        -------
        DataFrame
            By cluster: its share of the events (``probability``) and their number
            (``n_events``); their mean dissimilarity to the prototype (``spread``); up to three
            ``leading_cells``, largest first, of at least half the prototype's peak; and the time
            of the event with the largest radius (``strongest_event``).

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> list(storms.extremes.skmeans(3).extremes.summary())
        ['probability', 'n_events', 'spread', 'leading_cells', 'strongest_event']
        """
        from xextremes._summary import summary

        return summary(self._data)

    @takes_options(Keywords)
    def maxlinear(
        self,
        k: int,
        method: str = "default",
        *,
        seed: int = 0,
        effort: float = 1,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Fit a max-linear model with k factors.

        Parameters
        ----------
        k : int
            The number of factors.
        method : str
            The estimator; see `xextremes.maxlinear`.
        seed, effort
            As in `skmeans`.

        Returns
        -------
        Dataset
            A fit that also holds the model's coefficients.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.maxlinear(3).sizes["cluster"]
        3
        """
        from xextremes._maxlinear_fit import maxlinear

        return maxlinear(self._data, k, method, seed, effort, options)
