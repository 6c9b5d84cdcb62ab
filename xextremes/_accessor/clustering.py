"""The methods that select extreme events and cluster them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Unpack

import xarray as xr
from numpy.typing import ArrayLike

from xextremes._accessor.help import defines_terms, takes_options
from xextremes._common.arguments import Data
from xextremes._record.options import Keywords, parse_options

Dissimilarity = Literal["cosine", "angle", "hellinger", "manhattan"] | Callable[..., ArrayLike]


class EventsMethods:
    _data: Data

    @takes_options()
    def standardize(self, **options: Unpack[Keywords]) -> Data:
        """Transform every cell to the same heavy-tailed distribution, by ranking it along time.

        Returns
        -------
        Dataset or DataArray
            Y as float64, with the dimensions and coordinates of the input. It is lazy if the
            input is lazy. Missing values and masked cells are NaN.

        Examples
        --------
        >>> rain = xr.DataArray([[0, 3], [0, 1], [9, 2], [4, 8]], dims=("time", "station"))
        >>> rain.extremes.standardize().isel(station=0).values
        array([1., 1., 4., 2.])
        """
        from xextremes._prepare.standardize import standardize

        return standardize(self._data, options)

    @takes_options()
    def spectral(self, **options: Unpack[Keywords]) -> xr.Dataset:
        """Select the extreme events, whose angles form the empirical spectral measure.

        Returns
        -------
        Dataset
            The angles of each variable along ``event``, with the ``radius`` and time of each
            event, and the ``threshold`` of the radius. The angles are lazy if the input is lazy.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.spectral(n_events=100).sizes["event"]
        100
        """
        from xextremes._events.spectral import find_events
        from xextremes._read import read

        checked = parse_options(options)
        return find_events(read(self._data, checked)).spec

    @defines_terms
    def classify(
        self,
        fit: xr.Dataset,
        reference: Data | None = None,
        *,
        all_steps: bool = False,
        dissimilarity: Dissimilarity | None = None,
        dim: Hashable | Sequence[Hashable] | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Assign the extreme events of these data to the clusters of an existing fit.

        The events are selected with the options and the threshold of the fit.

        Parameters
        ----------
        fit : Dataset
            A fit on the same cells, which may be in any order.
        reference : Dataset or DataArray, optional
            Rank the values against these data, usually the data of the fit, so that a changed
            climate has more or fewer events. A time step that is not in the reference is ranked
            as if it were added to it. By default the data are ranked against themselves, and
            should then be about as long as the data of the fit.
        all_steps : bool, default False
            Label every time step that has data, without a threshold or declustering.
        dissimilarity : function, optional
            The fit's own dissimilarity is used. If that was a function, pass it again here.
        dim : str or list of str, optional
            The sample dimension, if it differs from that of the fit and is not detected.
        progress : bool, default True
            Whether long computations show a progress bar in terminals and notebooks.

        Returns
        -------
        Dataset
            The prototypes of the fit; the ``label``, ``radius`` and ``dissimilarity`` of the new
            events; and the new ``n_events`` and ``probability`` of each cluster.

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
        return classify(self._data, fit, options, all_steps, dissimilarity)


class ClusteringMethods:
    _data: Data

    @takes_options()
    def skmeans(
        self,
        k: int | Literal["auto"],
        seed: int = 0,
        effort: float = 1,
        init: ArrayLike | xr.Dataset | None = None,
        event_weights: ArrayLike | None = None,
        *,
        fuzziness: float = 1,
        search: Literal["optimal", "stable"] = "optimal",
        dissimilarity: Dissimilarity = "cosine",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Cluster the angles of the extreme events by spherical k-means.

        Call this on raw data, or on a result of `spectral`. In the second case the events are
        already selected, and ``progress`` is the only one of the other parameters that applies.

        Parameters
        ----------
        k : int or "auto"
            The number of clusters. With "auto", it is chosen from 1 to 10 by the rule of `elbow`,
            and the attributes ``k_stands_out`` and ``k_reason`` explain the choice.
        seed : int, default 0
            The seed of the search. The same seed gives the same result for any chunking and any
            number of threads.
        effort : float, default 1
            Multiplies the amount of searching. Raise it if the fit's attribute ``agreed`` is 0,
            which means that independent searches found different solutions. With ``init``, an
            effort of 0 only improves that starting point locally.
        init : array of labels or Dataset, optional
            Labels or a fit to start from. The result is never worse than this starting point.
        event_weights : array or DataArray, optional
            A non-negative weight for each event, or for each time step of the data.
        fuzziness : float, default 1
            With a value above 1, such as 1.1, each event belongs to every cluster to some degree,
            which the fit stores as ``membership``. ``label`` is then the cluster with the largest
            membership, and ``objective`` is the mean over the events of the sum of
            ``membership ** fuzziness * dissimilarity``. On grids, the prototypes become identical
            unless the value is close to 1; a warning reports this.
        search : {"optimal", "stable"}, default "optimal"
            "optimal" finds the lowest objective. "stable" also uses the time steps that are not
            events, with lower weights, and gives maps that other years reproduce much better. If
            cross-validation shows that the events are unlike those steps, it returns the optimal
            fit. The attribute ``search_start`` is then "optimal", and otherwise "wider". It needs
            raw data, and takes none of ``init``, ``event_weights`` and ``fuzziness``.
        dissimilarity : {"cosine", "angle", "hellinger", "manhattan"} or function, default "cosine"
            How an angle is compared with a prototype. "cosine" is 1 minus their cosine, and "angle"
            is its arccosine, which outliers influence less. "hellinger" and "manhattan" compare
            the shares of the cells, which sum to 1. A function takes angles (m, d) and prototypes
            (k, d) on up to 200 cells, and returns an array (m, k) that is at least 0. Its arguments
            include the weights, leave out masked cells, and have the length 1 in ``norm``. Only
            the cosine works on data of any size, and with ``fuzziness`` or ``search="stable"``.

        Returns
        -------
        Dataset
            A fit. Along ``cluster``: the prototypes of each variable, ``probability`` (the share
            of the events) and ``n_events``. Along ``event``: ``label``, ``radius`` and
            ``dissimilarity`` (between the angle and its prototype). It also
            has ``objective``, the mean dissimilarity, and the ``threshold`` of the radius.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> fit = storms.extremes.skmeans(3, n_events=100)
        >>> int(fit.n_events.sum())
        100
        """
        from xextremes._clustering.fit import Method, cluster

        clustering = Method("skmeans", seed, effort, search, dissimilarity)
        return cluster(self._data, k, clustering, init, event_weights, options, fuzziness)

    @takes_options()
    def kpc(
        self,
        k: int | Literal["auto"],
        seed: int = 0,
        effort: float = 1,
        init: ArrayLike | xr.Dataset | None = None,
        event_weights: ArrayLike | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Cluster the angles of the extreme events by spherical k-principal-components.

        This minimises the mean of 1 - cos² between the angles and their prototypes. Events far
        from a prototype influence it less than in `skmeans`, so the prototypes are sparser.

        Parameters
        ----------
        k, seed, effort, init, event_weights
            As in `skmeans`.

        Returns
        -------
        Dataset
            A fit with the same variables as that of `skmeans`.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.kpc(3).attrs["method"]
        'kpc'
        """
        from xextremes._clustering.fit import Method, cluster

        return cluster(self._data, k, Method("kpc", seed, effort), init, event_weights, options)

    @takes_options()
    def elbow(
        self,
        ks: int | Iterable[int] | None = None,
        *,
        t: Iterable[float] = (0.01, 0.05, 0.1, 0.3),
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 1,
        dissimilarity: Dissimilarity = "cosine",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Compare the clusterings for several numbers of clusters k, and choose one.

        If there are no distinct clusters, the objective W (the mean dissimilarity between angles
        and their prototypes) falls along a straight line in k on logarithmic axes. A value of k
        stands out if W falls at least 2.25 times as steeply just before it as over the next two
        values. The sharpest such bend is chosen. If there is none, the result says so and suggests
        the k at which W is farthest below the straight line from W(1) to the last W.

        Parameters
        ----------
        ks : int or list of int, optional
            The numbers of clusters. The default is 1 to 10, as for ``k="auto"``.
        t : list of float, default (0.01, 0.05, 0.1, 0.3)
            The strengths of the penalty that the penalised silhouette puts on small clusters and
            on clusters that are close together.
        method : {"skmeans", "kpc"}, default "skmeans"
            The clustering method.
        seed, effort, dissimilarity
            As in `skmeans`.

        Returns
        -------
        Dataset
            ``objective``, which never rises with k, and ``silhouette`` along ``k``, and
            ``penalized_silhouette`` along ``k`` and ``t``. Silhouettes are NaN at k = 1. The
            attributes ``k_chosen``, ``k_stands_out`` and ``k_reason`` report the choice.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.elbow(range(1, 7)).attrs["k_chosen"]
        4
        """
        from xextremes._clustering.fit import Method, elbow

        clustering = Method(method, seed, effort, dissimilarity=dissimilarity)
        return elbow(self._data, ks, t, clustering, options)

    def relabel(self, names: Iterable[int | str] | Mapping[Any, int | str]) -> xr.Dataset:
        """Renumber, name or reorder the clusters of a result.

        Parameters
        ----------
        names : list or mapping
            An integer or a name for each cluster, in their current order; or a mapping from old
            to new names, for some or all clusters. Numbered clusters are returned in ascending
            order, and named clusters in the order given. A list of the current names only
            reorders the clusters.

        Returns
        -------
        Dataset
            The same result, with the new names in ``cluster`` and ``label``.

        Examples
        --------
        >>> fit = xextremes.tutorial.open_dataset("storms").extremes.skmeans(2)
        >>> fit.extremes.relabel([1, 2]).cluster.values
        array([1, 2])
        >>> fit.extremes.relabel({1: "north", 0: "south"}).cluster.values.tolist()
        ['north', 'south']
        """
        from xextremes._clustering.relabel import relabel

        return relabel(self._data, names)

    @defines_terms
    def match(self, other: xr.Dataset, *, dissimilarity: Dissimilarity | None = None) -> xr.Dataset:
        """Rename the clusters of this fit after the most similar clusters of another fit.

        Clusters are paired one to one by their prototypes, using the dissimilarity and the weights
        of this fit and the cells that neither fit has masked. If this fit has more clusters, the
        remaining ones get the next free numbers, or the names "unmatched 1" and so on.

        Parameters
        ----------
        other : Dataset
            A fit on the same cells, which may be in any order, with any number of clusters.
        dissimilarity : function, optional
            If the dissimilarity of this fit was a function, pass it again here.

        Returns
        -------
        Dataset
            This fit with its clusters in the order of the other. ``similarity`` is the cosine of
            each pair, and NaN for an unmatched cluster. Prototypes are never negative, so even
            unrelated prototypes have a cosine well above 0.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> early = storms.isel(time=slice(1826)).extremes.skmeans(4).extremes.relabel(list("ABCD"))
        >>> late = storms.isel(time=slice(1826, None)).extremes.skmeans(4).extremes.match(early)
        >>> late.cluster.values.tolist(), bool((late.similarity > 0.8).all())
        (['A', 'B', 'C', 'D'], True)
        """
        from xextremes._clustering.relabel import match

        return match(self._data, other, dissimilarity)
