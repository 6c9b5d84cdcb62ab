"""The ``.extremes`` accessor: signatures, documentation and delegation.

Each method imports its module when called, which keeps ``import xextremes`` quick.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Literal, Unpack

import xarray as xr

from xextremes._data._options import Data, Duration, Keywords, RankingKeywords
from xextremes._help import takes_options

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
        from xextremes._verbs._standardize import standardize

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
        from xextremes._data import _inputs, _options
        from xextremes._events import _spectral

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
            The number of clusters. "auto" picks it, up to 10, by the rule of `elbow`, and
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
        from xextremes._verbs._cluster import Method, cluster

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
        from xextremes._verbs._cluster import Method, cluster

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
            a reference the data are ranked against themselves, and should be about as long as
            the training data.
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
        from xextremes._verbs._classify import classify

        return classify(self._data, fit, {"reference": reference, "dim": dim, "progress": progress})

    @takes_options(Keywords)
    def elbow(
        self,
        ks: Iterable[int] | None = None,
        *,
        t: Iterable[float] = (0.01, 0.05, 0.1, 0.3),
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 1,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Score the clusterings for several values of k, and choose one.

        On log scales, the objective W of a continuum falls along a straight line in k. A k
        stands out if W falls at least 2.25 times as steeply into it as over the next two, and
        the sharpest such bend is chosen. If none does, the result says so and offers the point
        of diminishing returns: the k farthest below the chord from W(1) to the last W.

        Parameters
        ----------
        ks : list of int
            The numbers of clusters; by default 1 to 10, as for ``k="auto"``.
        t : list of float
            The strengths of the silhouette's penalty on small and on close clusters.
        method : {"skmeans", "kpc"}
            How to cluster.
        seed, effort
            As in `skmeans`.

        Returns
        -------
        Dataset
            ``objective``, which never rises, and ``silhouette`` along ``k``, and
            ``penalized_silhouette`` along ``k`` and ``t``. Silhouettes are NaN at k = 1. The
            attributes ``k_chosen``, ``k_stands_out`` and ``k_reason`` give the choice.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.elbow(range(1, 7)).attrs["k_chosen"]
        4
        """
        from xextremes._verbs._cluster import Method
        from xextremes._verbs._elbow import elbow

        return elbow(self._data, ks, t, Method(method, seed, effort), options)

    @takes_options(Keywords)
    def stability(
        self,
        k: int,
        *,
        n_resamples: int = 200,
        block: int | Duration | None = None,
        level: float = 0.95,
        rerank: bool = True,
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 1,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Fit k clusters to raw data, and bootstrap the fit in blocks of time.

        Blocks of steps are drawn with replacement. Every resample is ranked, selected and
        clustered anew, and matched one to one with the fit by the cosines of the prototypes.
        The options, k, the masked cells and any ``reference`` are held fixed.

        Parameters
        ----------
        k : int
            The number of clusters.
        n_resamples : int
            The number of draws. Those with fewer than k distinct directions are left out.
        block : int or duration
            The length of a block, in steps or as in "30D"; by default the cube root of the
            number of steps. Make it several times as long as a storm. 1 draws single steps.
        level : float
            The nominal coverage of the percentile intervals, for one cell at a time.
        rerank : bool
            False also holds the ranks and the events fixed. That is much faster on large grids,
            but the prototypes' intervals are then too narrow, and the probabilities' too wide.
        method : {"skmeans", "kpc"}
            How to cluster.
        seed, effort
            As in `skmeans`.

        Returns
        -------
        Dataset
            The fit, with ``{name}_lower`` and ``{name}_upper`` for each variable and for
            ``probability``, and ``jaccard``: the mean overlap of each cluster with its match,
            among the events that both have, from 0 to 1.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> boot = storms.extremes.stability(4, n_resamples=20, block="30D")
        >>> bool((boot.probability_lower < boot.probability_upper).all())
        True
        """
        from xextremes._verbs._cluster import Method
        from xextremes._verbs._stability import stability

        how = Method(method, seed, effort)
        return stability(self._data, k, how, n_resamples, block, level, rerank, options)

    @takes_options(Keywords, without=("n_events", "threshold"))
    def sensitivity(
        self,
        k: int,
        quantiles: Iterable[float] = (0.9, 0.925, 0.95, 0.975, 0.99),
        *,
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 1,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Fit k clusters to raw data at several thresholds, and match them to a base fit.

        The base, which numbers the clusters, is the fit at the option ``quantile``. Without it,
        it is the fit at the one of ``quantiles`` that is nearest to 0.95.

        Parameters
        ----------
        k : int
            The number of clusters.
        quantiles : list of float
            Each gives the fit that a call with that ``quantile`` would.
        method : {"skmeans", "kpc"}
            How to cluster.
        seed, effort
            As in `skmeans`.

        Returns
        -------
        Dataset
            Along ``quantile`` and ``cluster``: the prototypes, ``probability``, ``n_events`` and
            ``similarity``, the cosine to the base prototype. Along ``quantile``: ``objective``
            and ``threshold``.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.sensitivity(3, [0.9, 0.95, 0.98]).similarity.shape
        (3, 3)
        """
        from xextremes._verbs._cluster import Method
        from xextremes._verbs._sensitivity import sensitivity

        return sensitivity(self._data, k, quantiles, Method(method, seed, effort), options)

    @takes_options(Keywords)
    def significance(
        self,
        k: int,
        *,
        n_resamples: int = 99,
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 0.1,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Test whether raw data cluster more tightly than independent cells would.

        The null shifts each cell round its valid steps by its own random amount, within groups
        if there is a ``groupby``. That keeps margins, gaps and persistence, and removes the
        dependence between cells. A small p-value says that cells are extreme together, be it
        only through a shared season or trend. It does not say that there are k clusters, or any
        distinct ones. The test has hardly any power once k nears the number of cells.

        Parameters
        ----------
        k : int
            The number of clusters.
        n_resamples : int
            The number of shifted copies. The p-value is at least 1 / (n_resamples + 1).
        method : {"skmeans", "kpc"}
            How to cluster.
        seed, effort
            As in `skmeans`. The data and the copies get the same effort, so a low one is valid,
            though ``objective`` may then lie a little above that of a fit.

        Returns
        -------
        Dataset
            ``objective``, ``null_objective`` along ``resample``, and the one-sided ``p_value``.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> float(storms.extremes.significance(3, n_resamples=19, effort=0.01).p_value)
        0.05
        """
        from xextremes._verbs._cluster import Method
        from xextremes._verbs._significance import significance

        return significance(self._data, k, Method(method, seed, effort), n_resamples, options)

    def composite(
        self, data: Data, *, lag: int | Duration = 0, anomaly: bool | str = False
    ) -> xr.Dataset:
        """Average any data over the events of each cluster of a fit or a classification.

        Parameters
        ----------
        data : Dataset or DataArray
            On any grid. Events are found by their time, or other sample coordinate, and each
            must be there. Gaps are skipped, and a fit's event weights apply.
        lag : int or duration
            Take the data this many steps, or as in "2D", after each event; before it if
            negative. Steps go by the data's clock. An event whose lagged step is not in the
            data is left out, with a warning.
        anomaly : bool or str
            True subtracts the mean of all the data's steps. A grouping such as "time.month"
            subtracts the mean of each step's own group.

        Returns
        -------
        Dataset
            Each variable's means along ``cluster``, in its own units and lazy if it is, with
            ``probability`` and ``n_events`` of the events used.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> fit = storms.extremes.skmeans(3)
        >>> fit.extremes.composite(storms, anomaly="time.month").sizes["cluster"]
        3
        """
        from xextremes._verbs._composite import composite

        return composite(self._data, data, lag, anomaly)

    def groups(self, *, share: float = 0.9) -> xr.Dataset:
        """Find the cells that are extreme together in each cluster of a fit.

        Parameters
        ----------
        share : float
            A group is the fewest largest cells that hold this share of the prototype's squared
            length, and any that tie with the last. Groups may overlap.

        Returns
        -------
        Dataset
            Each variable's masks along ``cluster``: 1 in the group, 0 outside it and NaN where
            masked. ``{name}_dominant`` is the cluster that brings most of a cell's extremes:
            that of the largest probability times prototype.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.skmeans(3).extremes.groups(share=0.8).attrs["share"]
        0.8
        """
        from xextremes._verbs._groups import groups

        return groups(self._data, share)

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
        from xextremes._verbs._summary import summary

        return summary(self._data)

    @takes_options(Keywords)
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

        Parameters
        ----------
        k : int
            The number of factors.
        method : str
            ``"medians"``, corrected spherical medians, is the most accurate, scales to grids, and
            keeps 3 n^(2/3) of n steps unless you select events yourself. ``"skmeans"`` is the
            estimator of Janßen and Wan. ``"pairwise"``, ``"least_squares"`` and ``"crps"`` are
            its rivals, for up to 500, 200 and 50 cells.
        seed, effort
            As in `skmeans`.

        Returns
        -------
        Dataset
            A fit that also holds each variable's coefficients, as ``{name}_coefficient``.
            `xextremes.maxlinear.MaxLinear.from_fit` makes a model of it.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.maxlinear(3).sizes["cluster"]
        3
        """
        from xextremes._verbs._maxlinear_fit import maxlinear

        return maxlinear(self._data, k, method, seed, effort, options)
