"""The methods that measure and summarise the tail dependence between cells."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Literal, Unpack

import xarray as xr

from xextremes._accessor.help import takes_options
from xextremes._common.arguments import Data, Duration
from xextremes._record.options import Keywords

_WEIGHTS_ONLY_MASK = "Cells of weight 0 are masked. Other weights have no effect here."


class DependenceMethods:
    _data: Data

    @takes_options(
        quantile="The quantile above which each cell is extreme. For the TPDM, the quantile of "
        "the radius of each pair of cells. The madogram takes no quantile.",
        weights=_WEIGHTS_ONLY_MASK,
    )
    def dependence(
        self,
        measure: Literal["chi", "chibar", "tpdm", "madogram", "elliptical"] = "chi",
        cell: str | int | Mapping[str, object] | None = None,
        *,
        block: int | Duration | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Measure the dependence between the extremes of pairs of cells.

        Each pair uses the time steps at which both cells have valid values. ``decluster`` applies
        to the TPDM only.

        Parameters
        ----------
        measure : {"chi", "chibar", "tpdm", "madogram", "elliptical"}, default "chi"
            χ is the probability that one cell is extreme given that the other is. χ-bar is 0 for
            independent cells, and tends to 1 if χ stays above 0 at higher and higher quantiles.
            The TPDM is the tail pairwise dependence matrix. The F-madogram runs from 0 for
            completely dependent cells to 1/6 for independent cells. "elliptical" is the
            correlation of the elliptical copula, such as Student's t, that fits the pair's joint
            extremes. The tail index of that copula is the attribute ``copula_tail_index``.
        cell : mapping or str, optional
            One cell to pair with all others, such as ``{"lat": 50, "lon": 10}`` or the name of a
            station or a column. Memory then grows linearly with the number of cells. By default
            all pairs are computed.
        block : str or int, optional
            For the madogram, the blocks of time to take maxima over, as in `regions`. By default
            the values are assumed to be maxima already.

        Returns
        -------
        Dataset
            A variable with the name of the measure. It is a matrix along ``cell`` and
            ``other_cell``, with the cells in the order of the input. With ``cell`` it is a map,
            named ``{name}_{measure}`` if there are several variables. It is NaN where a pair has
            too few data for an estimate.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> chi = storms.extremes.dependence(cell={"lat": 54, "lon": -4}).chi
        >>> float(chi.sel(lat=54, lon=-4))
        1.0
        """
        from xextremes._dependence.dependence import dependence

        return dependence(self._data, measure, cell, block, options)

    @takes_options()
    def pca(
        self,
        n_components: int,
        method: Literal["tpdm", "angles", "pairwise", "elliptical"] = "tpdm",
        *,
        center: bool = False,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Find the principal components of the extremes.

        Parameters
        ----------
        n_components : int
            The number of components.
        method : {"tpdm", "angles", "pairwise", "elliptical"}, default "tpdm"
            The matrix to decompose. "tpdm" is the tail pairwise dependence matrix of the time
            steps with the largest radius over all cells. "angles" is the matrix of mean products
            of the angles from `spectral`. "pairwise" is the matrix of ``dependence("tpdm")``; its
            memory grows with the square of the number of cells, and it selects events by
            ``quantile`` only. The same holds for "elliptical", the correlation matrix that is
            nearest to ``dependence("elliptical")``. Only "angles" takes ``margins``,
            ``tail_index`` and ``reference``, because the others define their own margins.
        center : bool, default False
            With "angles", whether to subtract the mean angle first.

        Returns
        -------
        Dataset
            Along ``component``: the patterns of each variable, ``eigenvalue``, and the share
            ``explained``. At every time step: ``score``, and ``pattern_index``, which is the norm
            of the step's scores divided by the square root of the sum of the eigenvalues.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> pca = storms.extremes.pca(4)
        >>> pca.score.shape, bool(pca.explained.sum() > 0.9)
        ((3652, 4), True)
        """
        from xextremes._dependence.pca import pca

        return pca(self._data, n_components, method, center, options)

    @takes_options()
    def regions(
        self,
        k: int | Iterable[int],
        block: int | Duration = "YS",
        *,
        seed: int = 0,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Divide the cells into regions within which the maxima are strongly dependent.

        The method is partitioning around medoids, with the F-madogram as the distance. The medoid
        of a region is its most central cell.

        Parameters
        ----------
        k : int or list of int
            The number of regions, or several numbers to compare.
        block : str or int, default "YS"
            The blocks of time to take maxima over (minima for the lower tail). Give a frequency
            such as "YS", "YS-DEC" or "MS"; a duration; a number of time steps, which is 1 if the
            values are maxima already; or the name of a coordinate that labels the blocks.
            With fewer than 30 blocks the regions are largely chance, and a warning says so.
        seed : int, default 0
            The seed of the random starting points. Their solution is used only if it is better
            than that of the standard deterministic search.

        Returns
        -------
        Dataset
            For each variable, a map of the regions, numbered from 0 by decreasing ``share``, and
            ``{name}_silhouette``. For each region, its ``medoid`` as an index into all cells,
            with ``medoid_lon`` and ``medoid_lat``. Also the mean ``silhouette`` and ``cost``. If
            ``k`` is a list, all of these have a dimension ``k``, and the attribute ``k_chosen``
            is the k with the best silhouette.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> storms.extremes.regions(range(2, 7), block="MS").attrs["k_chosen"]
        4
        """
        from xextremes._dependence.regions import regions

        return regions(self._data, k, block, seed, options)

    @takes_options()
    def basis(
        self,
        n_components: int,
        block: int | Duration = "YS",
        *,
        seed: int = 0,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Find a few maps that explain the dependence between the block maxima of the cells.

        Each map, or empirical basis function, is the area that one source of extremes affects.
        The maps are fitted by least squares to the extremal coefficients of all pairs of cells.
        If at least 30 cells have positions, the coefficients are first smoothed in space.

        Parameters
        ----------
        n_components : int
            The number of basis functions. Times the square of the number of cells, it must not
            exceed 100 million.
        block : str or int, default "YS"
            The blocks of time to take maxima over, as in `regions`. Give 1 if the values are
            maxima already.
        seed : int, default 0
            The seed of the random starting points, which are tried on up to a few hundred cells.

        Returns
        -------
        Dataset
            Along ``component``: the basis functions of each variable, which are never negative
            and sum to 1 in each cell, and their mean ``contribution``. Also ``alpha``, which runs
            from 0 without local noise to 1 for independent cells, and the ``sum_of_squares`` over
            the pairs of cells.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms").thin(lat=2, lon=2)
        >>> basis = storms.extremes.basis(4, block="MS")
        >>> round(float(basis.contribution.sum()), 6)
        1.0
        """
        from xextremes._dependence.basis import basis

        return basis(self._data, n_components, block, seed, options)

    @takes_options(weights='Cells of weight 0 are masked. Only "spheres" uses other weights.')
    def faces(
        self,
        method: Literal["damex", "clef", "spheres"] = "damex",
        *,
        epsilon: float | None = None,
        kappa: float | None = None,
        k: int | None = None,
        seed: int | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Find the groups of cells (faces) that are extreme together, among a few dozen cells.

        For DAMEX and CLEF, the radius is the largest Y of a time step. So ``threshold`` is the
        level t of Y at which a cell is extreme, and ``quantile`` sets t through the share of time
        steps in which no cell is extreme. "spheres" uses the usual Euclidean radius.

        Parameters
        ----------
        method : {"damex", "clef", "spheres"}, default "damex"
            DAMEX assigns to each event the group of its cells whose Y exceeds ``epsilon`` times
            t. CLEF finds the largest groups in which all cells are often extreme, given that at
            least all but one are. CLEF raises an error once it has tried 100,000 groups.
            "spheres" reduces the angles of up to 100 cells by principal nested spheres, clusters
            them, and gives each cluster the cells that are large in most of its events.
        epsilon : float, optional
            For DAMEX only. The default is 0.3.
        kappa : float, optional
            For CLEF only: the smallest probability that counts as "often". The default is 0.4.
        k : int, optional
            For "spheres" only: the number of clusters, of which some may share a face. By default
            it is the number that separates the cells inside and outside the faces most clearly.
        seed : int, optional
            For "spheres" only: the seed of the clustering. The default is 0.

        Returns
        -------
        Dataset
            A mask for each variable along ``face``, sorted by decreasing ``mass``, with
            ``n_cells``, ``n_events`` (the events with exactly these cells) and ``threshold``.
            With "spheres", ``n_events`` counts the events of the face's clusters, and
            ``sphere_radius`` and ``sphere_explained`` describe the nested spheres.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> corners = storms.sel(lat=[42, 53, 54], lon=-4)
        >>> corners.extremes.faces("clef").pr.values
        array([[0., 1., 1.]])
        """
        from xextremes._dependence.faces import faces

        arguments = {"epsilon": epsilon, "kappa": kappa, "k": k, "seed": seed}
        return faces(self._data, method, arguments, options)
