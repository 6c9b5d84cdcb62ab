"""The methods that assess the uncertainty of a fit, and compare two samples."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, Unpack

import xarray as xr

from xextremes._accessor.clustering import Dissimilarity
from xextremes._accessor.help import takes_options
from xextremes._common.arguments import Data, Duration, cluster_count, increasing_values
from xextremes._record.options import Keywords


class DiagnosticsMethods:
    _data: Data

    @takes_options(
        weights="Weights of the cells. By default they are the areas if the cells have areas. "
        "With None, all cells have the same weight."
    )
    def patterns(
        self,
        k: int | None = None,
        *,
        fill_gaps: bool = True,
        seed: int = 0,
        effort: float = 1,
        search: Literal["optimal", "stable"] = "stable",
        dissimilarity: Dissimilarity = "cosine",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Find the typical patterns of extreme events in raw data, with the advised settings.

        This is `skmeans` with other defaults, which give maps that reproduce better. It warns if
        the data need `episodes` or `detrend` first, and does not apply them.

        Parameters
        ----------
        k : int, optional
            The number of clusters. By default it is the k that stands out in `elbow`, with these
            settings or with the paper's. If none does, it is the largest k up to 8 whose clusters
            all correlate at 0.7 between halves of the record, in `reproducibility` with 4 splits.
            The attribute ``k_reason`` explains the choice.
        fill_gaps : bool, default True
            Whether to call `fill_gaps` first. If any values are filled, the fit has the attribute
            ``gaps="filled"``, and its diagnostics fill them too.
        seed, effort, search, dissimilarity
            As in `skmeans`. The default search is "stable".

        Returns
        -------
        Dataset
            A fit, as from `skmeans`. Its attributes record the settings.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> fit = storms.extremes.patterns(4)
        >>> fit.attrs["search"], fit.attrs["weights"]
        ('stable', 'area')
        """
        from xextremes._clustering.fit import Method
        from xextremes._diagnostics.patterns import patterns

        clustering = Method("skmeans", seed, effort, search, dissimilarity)
        return patterns(self._data, k, clustering, fill_gaps, options)

    @takes_options(reference="The reference of the fit, if it had one.")
    def assess(
        self,
        fit: xr.Dataset,
        *,
        n_splits: int = 20,
        level: float = 0.95,
        seed: int = 0,
        dissimilarity: Dissimilarity = "cosine",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Describe and test each cluster of a fit to these raw data.

        It runs `events`, `reproducibility`, `geography` and `frequency` with the options of the
        fit. What the data cannot answer, for want of dates, positions or years, is left out, and
        the findings say why. For intervals of the prototypes, call `stability` with the fit.

        Parameters
        ----------
        fit : Dataset
            A fit to these data, as from `patterns`. A fit to other data is refused.
        n_splits : int, default 20
            The number of random splits into halves.
        level : float, default 0.95
            The level of the confidence intervals. The findings call a p-value significant if it
            is at most 1 minus this.
        seed : int, default 0
            The seed of the splits and the tests.
        dissimilarity : function, optional
            The fit's dissimilarity, if that is a function.

        Returns
        -------
        Dataset
            Its attribute ``findings`` has a few plain sentences. Its `summary` is a table with a
            row for each cluster, and its `plot` is one page.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms").thin(lat=2, lon=2)
        >>> verdict = storms.extremes.assess(storms.extremes.patterns(4), n_splits=2)
        >>> bool((verdict.extremes.summary().correlation > 0.9).all())
        True
        """
        from xextremes._clustering.fit import Method
        from xextremes._diagnostics.assess import assess
        from xextremes._diagnostics.patterns import HALF_EFFORT
        from xextremes._diagnostics.study import Study
        from xextremes._results.checks import require_clusters

        clustering = Method(seed=seed, effort=HALF_EFFORT, dissimilarity=dissimilarity)
        study = Study.of(self._data, require_clusters(fit, "assess"), clustering, options, "assess")
        return assess(study, n_splits, level)

    @takes_options()
    def stability(
        self,
        k: int | xr.Dataset,
        *,
        n_resamples: int = 200,
        block: int | Duration | None = None,
        level: float = 0.95,
        rerank: bool = True,
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 1,
        search: Literal["optimal", "stable"] = "optimal",
        dissimilarity: Dissimilarity = "cosine",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Fit k clusters to raw data, and estimate their uncertainty with a block bootstrap.

        Blocks of time are resampled with replacement. In every resample the data are ranked, the
        events are selected and clustered, and the clusters are matched one to one with those of
        the fit by the cosine between their prototypes. The options, k, the masked cells and any
        ``reference`` are the same in all resamples.

        With the stable search, a longer record may give either of its two fits. Both are therefore
        resampled, and the intervals hold those of both. The interval of a cell with filled values
        is divided by the root of its share of observed values.

        Parameters
        ----------
        k : int or Dataset
            The number of clusters, or a fit to these data. A fit supplies the options, the
            method, any filling of gaps, and the order and names of the clusters.
        n_resamples : int, default 200
            The number of resamples. Those with fewer than k distinct angles are left out.
        block : int or duration, optional
            The length of a block of time, as a number of steps, a duration such as "30D", a
            calendar period such as "3MS" or "YS", or a coordinate that labels the blocks. It
            should be several times as long as a storm. The default is the cube root of the number
            of time steps. With 1, single time steps are resampled.
        level : float, default 0.95
            The level of the percentile confidence intervals. It applies to each cell separately.
        rerank : bool, default True
            With False, the ranks and the events of the fit are reused. This is much faster on
            large grids, but the intervals of the prototypes are then too narrow, and those of the
            probabilities too wide. Reranking cannot apply with a ``reference``, which a warning
            says unless this is False. With ``margins="none"`` there are no ranks.
        method : {"skmeans", "kpc"}, default "skmeans"
            The clustering method.
        seed, effort, search, dissimilarity
            As in `skmeans`.

        Returns
        -------
        Dataset
            The fit, with ``{name}_lower`` and ``{name}_upper`` for each variable and for
            ``probability``. ``jaccard``, from 0 to 1, is the mean overlap of each cluster with its
            match, among the events that occur in both the fit and the resample.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> boot = storms.extremes.stability(4, n_resamples=20, block="30D")
        >>> bool((boot.probability_lower < boot.probability_upper).all())
        True
        """
        from xextremes._clustering.fit import Method
        from xextremes._diagnostics.stability import stability
        from xextremes._diagnostics.study import Study

        clustering = Method(method, seed, effort, search, dissimilarity)
        study = Study.of(self._data, k, clustering, options, "stability")
        return stability(study, n_resamples, block, level, rerank)

    @takes_options(
        quantile="The quantile of the base fit. If it is not given, the entry of ``quantiles`` "
        "that is nearest to 0.95 is used.",
    )
    def sensitivity(
        self,
        k: int | xr.Dataset,
        quantiles: Iterable[float] = (0.9, 0.925, 0.95, 0.975, 0.99),
        *,
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 1,
        search: Literal["optimal", "stable"] = "optimal",
        dissimilarity: Dissimilarity = "cosine",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Fit k clusters to raw data at several thresholds, and match them to a base fit.

        The base fit, which is the fit at ``quantile``, determines the numbers of the clusters.

        Parameters
        ----------
        k : int or Dataset
            The number of clusters, or a fit to these data. A fit supplies the options, the
            method, any filling of gaps, and the order and names of the clusters.
        quantiles : list of float, default (0.9, 0.925, 0.95, 0.975, 0.99)
            The quantiles of the radius. Each gives the same fit as a separate call would.
        method : {"skmeans", "kpc"}, default "skmeans"
            The clustering method.
        seed, effort, search, dissimilarity
            As in `skmeans`.

        Returns
        -------
        Dataset
            Along ``quantile`` and ``cluster``: the prototypes, ``probability``, ``n_events``, and
            ``similarity``, the cosine with the prototype of the base fit. Along ``quantile``:
            ``objective`` and ``threshold``.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.sensitivity(3, [0.9, 0.95, 0.98]).similarity.shape
        (3, 3)
        """
        from xextremes._clustering.fit import Method
        from xextremes._diagnostics.sensitivity import sensitivity
        from xextremes._diagnostics.study import Study

        clustering = Method(method, seed, effort, search, dissimilarity)
        study = Study.of(self._data, k, clustering, options, "sensitivity")
        return sensitivity(study, quantiles, options.get("quantile") is not None)

    @takes_options()
    def significance(
        self,
        k: int | xr.Dataset,
        *,
        n_resamples: int = 99,
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 0.1,
        dissimilarity: Dissimilarity = "cosine",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Test whether the events in raw data cluster more tightly than with independent cells.

        Each resample shifts the valid values of every cell circularly in time by a separate random
        amount, within groups if ``groupby`` is given. This preserves the margins, the missing
        values and the persistence, and removes the dependence between cells.

        A small p-value shows that cells are extreme together, possibly only because they share a
        seasonal cycle or a trend. It does not show that there are k clusters, or any distinct
        clusters. The test has very little power when k is close to the number of cells.

        Parameters
        ----------
        k : int or Dataset
            The number of clusters, or a fit to these data. A fit supplies the options, the
            method, any filling of gaps, and the order and names of the clusters.
        n_resamples : int, default 99
            The number of resamples. The p-value is at least 1 / (n_resamples + 1).
        method : {"skmeans", "kpc"}, default "skmeans"
            The clustering method.
        seed, effort, dissimilarity
            As in `skmeans`. The data and the resamples get the same effort, so the test is valid
            with a low effort, although ``objective`` may then be slightly above that of a fit.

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
        from xextremes._clustering.fit import Method
        from xextremes._diagnostics.significance import significance
        from xextremes._diagnostics.study import Study

        clustering = Method(method, seed, effort, dissimilarity=dissimilarity)
        return significance(
            Study.of(self._data, k, clustering, options, "significance"), n_resamples
        )

    @takes_options()
    def reproducibility(
        self,
        ks: int | Iterable[int] | xr.Dataset = range(2, 9),
        *,
        n_splits: int = 20,
        block: int | Duration | None = None,
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 0.05,
        search: Literal["optimal", "stable"] = "optimal",
        dissimilarity: Dissimilarity = "cosine",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Measure how well the prototypes from one half of raw data agree with the other half's.

        Blocks of time are assigned at random to two halves. Each half is ranked and clustered
        separately, and the prototypes are matched one to one by their correlation over the cells.
        A fit to the whole record has twice as many events, so it is somewhat more reproducible.

        Parameters
        ----------
        ks : int, list of int or Dataset, default 2 to 8
            The numbers of clusters, or a fit to these data, as in `stability`.
        n_splits : int, default 20
            The number of random splits.
        block : int or duration, optional
            The length of a block of time, in any form that `stability` takes. It
            should be several times as long as a storm. The default is the square root of the
            number of time steps.
        method : {"skmeans", "kpc"}, default "skmeans"
            The clustering method.
        seed, effort, search, dissimilarity
            As in `skmeans`.

        Returns
        -------
        Dataset
            Correlations along ``k``, averaged over the splits:

            - ``correlation``: between matched prototypes. ``correlation_std`` is its standard
              deviation over the splits.
            - ``weakest``: of the matched pair that agrees least.
            - ``likeness``: between a prototype and the most similar other one of the same half.
            - ``chance``: between matched prototypes after the cells of one half are shuffled.

            With a fit, ``cluster_correlation`` gives the correlation for each of its clusters.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> halves = storms.extremes.reproducibility([4, 6], n_splits=3, tail_index=2)
        >>> (halves.weakest > 0.9).values.tolist()
        [True, False]
        """
        from xextremes._clustering.fit import Method
        from xextremes._diagnostics.reproducibility import reproducibility
        from xextremes._diagnostics.study import Study

        clustering = Method(method, seed, effort, search, dissimilarity)
        listed = (
            []
            if isinstance(ks, xr.Dataset)
            else increasing_values("ks", ks, cluster_count, "range(2, 9)")
        )
        study = Study.of(
            self._data, listed[-1] if listed else ks, clustering, options, "reproducibility"
        )
        return reproducibility(study, listed or [study.k], n_splits, block)

    @takes_options()
    def geography(
        self,
        k: int | xr.Dataset,
        *,
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 1,
        search: Literal["optimal", "stable"] = "optimal",
        dissimilarity: Dissimilarity = "cosine",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Show where the patterns of raw data are more than any smooth field would give.

        In a field without geography, the dependence between two cells is a function of their
        distance. This method fits that function in each year, and maps the departures from it that
        recur over the years. It needs the positions of the cells, and at least 6 years. Filled
        values are left out, and ``groupby`` removes the seasonal cycle.

        Parameters
        ----------
        k : int or Dataset
            The number of clusters, or a fit to these data, whose options then apply.
        method : {"skmeans", "kpc"}, default "skmeans"
            The clustering method.
        seed, effort, search, dissimilarity
            As in `skmeans`.

        Returns
        -------
        Dataset
            For each cluster and variable:

            - ``{name}``: the correlation of each cell's extremes with those of the cluster's core,
              which is where its prototype is large.
            - ``{name}_expected``: the correlation that distance alone gives.
            - ``{name}_excess``: their difference. ``{name}_significant`` is True where it differs
              from 0 at a false discovery rate of 5 %, in ``significant_share`` of the area.

            ``beyond_distance`` is the share of the variation in dependence between pairs of cells
            that distance does not explain. ``p_value`` tests whether that share is 0.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> fit = storms.extremes.skmeans(4)
        >>> float(storms.extremes.geography(fit).p_value) < 0.05
        True
        """
        from xextremes._clustering.fit import Method
        from xextremes._diagnostics.geography import geography
        from xextremes._diagnostics.study import Study

        clustering = Method(method, seed, effort, search, dissimilarity)
        return geography(Study.of(self._data, k, clustering, options, "geography"))

    @takes_options()
    def compare(
        self,
        other: Data,
        k: int | xr.Dataset,
        ranks: Literal["pooled", "own"] = "pooled",
        *,
        n_resamples: int | None = None,
        block: int | Duration | None = None,
        level: float = 0.95,
        method: Literal["skmeans", "kpc"] = "skmeans",
        seed: int = 0,
        effort: float = 1,
        search: Literal["optimal", "stable"] = "optimal",
        dissimilarity: Dissimilarity = "cosine",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Fit k clusters to two samples together, and test whether their rates or patterns differ.

        The p-values come from permuting blocks of time between the samples. The samples may differ
        in calendar, length and number of ensemble members. A cell that would be masked in either
        sample is masked in both.

        Parameters
        ----------
        other : Dataset or DataArray
            Raw data on the same cells, such as a later period or a regridded model.
        k : int or Dataset
            The number of clusters, or a fit on the same cells. With a fit, each event goes to its
            nearest prototype, the clusters keep their names, and the options default to those of
            the fit. The fit may come from either sample: so that this causes no false change, no
            p-value is lower than that of the corresponding cluster in a fit to both samples.
        ranks : {"pooled", "own"}, default "pooled"
            "pooled" ranks both samples together, so that the sample with stronger extremes has
            more events. "own" ranks each sample separately and applies the same ``quantile`` to
            each. This compares only their dependence, regardless of the bias of a model. Its
            tests rank every permutation again, on at most 96 randomly chosen cells, and its
            confidence intervals tend to be too wide. It takes no dissimilarity but the cosine.
        n_resamples : int, optional
            The number of permutations. The default is 499, or about 100 k if that is larger. A
            change in a single cluster, however large, gives an overall p-value near
            2 k / n_resamples.
        block : int, duration or calendar period, optional
            The blocks of time to permute, such as 100 steps, "90D", "YS-DEC" or "5YS", or a
            coordinate that labels them. They must
            be nearly independent. The default is years or, without dates, a fifteenth of the
            shorter sample.
        level : float, default 0.95
            The level of the confidence interval of each ratio.
        method : {"skmeans", "kpc"}, default "skmeans"
            The clustering method.
        seed, effort, search, dissimilarity
            As in `skmeans`.

        Returns
        -------
        Dataset
            Along ``sample``, which is "data" or "other": the prototypes of the events of each
            sample, ``n_events`` and ``n_steps``. Along ``cluster``:

            - ``ratio``: the rate of events in ``other`` divided by that in these data, with
              ``ratio_lower``, ``ratio_upper`` and ``ratio_p_value``.
            - ``similarity``: the cosine between the two prototypes, with ``similarity_p_value``.
            - ``p_value``: for a change in either the rate or the prototype.

            ``p_value_overall`` is for a change in any cluster, corrected for multiple testing.
            ``geography_similarity`` is the correlation between the two samples' departures from
            distance alone, as in `geography`, and ``geography_similarity_expected`` is what two
            samples of one climate would reach. Both are NaN without positions or enough years.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> early, late = storms.isel(time=slice(1826)), storms.isel(time=slice(1826, None))
        >>> change = early.extremes.compare(1.5 * late, 4)
        >>> bool((change.ratio > 1).all() and change.p_value_overall < 0.05)
        True
        """
        from xextremes._clustering.fit import Method
        from xextremes._diagnostics.compare import compare

        clustering = Method(method, seed, effort, search, dissimilarity)
        return compare(self._data, other, k, ranks, clustering, n_resamples, block, level, options)
