"""The figures of results. Matplotlib and cartopy are imported only when a figure is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from os import PathLike

from xextremes._common.arguments import Data
from xextremes._plot import lazy

Size = tuple[float, float]


class Plot:
    """The figures of a result, as ``result.extremes.plot``.

    Call it to draw the default figure of the result, or call one of its methods. Each returns the
    matplotlib Figure. It draws into ``ax`` if that is given, and otherwise into a new pyplot
    figure. Other keywords are passed to matplotlib.
    """

    def __init__(self, data: Data) -> None:
        self._data = data

    def __call__(self, **keywords: object) -> lazy.Figure:
        """Draw the default figure for this kind of result.

        ======================================= ================================================
        result                                  figure
        ======================================= ================================================
        fit, classification, composite, arrays  `maps`, or `heatmap` if cells have no positions
        lagged composite of a few series        lines against the lag, if cells have no positions
        spectral                                `timeline`
        elbow                                   `elbow`
        geography                               the observed, expected and excess `maps`
        groups                                  a map of the cluster that dominates each cell
        dependence                              the pairs against distance; for one cell, a map
        gev                                     maps of return levels; for one cell, their curves
        pca, basis, regions, faces              maps of the patterns, regions or main faces
        stability                               each cluster's share and Jaccard similarity
        sensitivity                             shares and similarities against the quantile
        significance                            the objective and its null distribution
        any other                               a figure specific to that result
        ======================================= ================================================

        Parameters
        ----------
        **keywords
            The keywords of the figure that is drawn. All figures take ``ax`` and ``figsize``.

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> figure = storms.extremes.spectral().extremes.plot()
        >>> figure.axes[0].get_ylabel()
        'Radius'
        """
        from xextremes import _results

        kind = _results.kind(self._data)
        return self._draw(_results.KINDS[kind].figure if kind else "maps.overview", **keywords)

    def _draw(self, figure: str, /, **keywords: object) -> lazy.Figure:
        """Call a function of this package, named as in ``"events.timeline"``."""
        module, name = figure.split(".")
        return getattr(import_module(f"{__name__}.{module}"), name)(self._data, **keywords)

    def maps(
        self,
        *,
        contours: Data | None = None,
        levels: int | Sequence[float] | None = None,
        stipple: Data | bool | None = None,
        arrows: Data | Sequence[Data] | None = None,
        ax: lazy.ManyAxes | None = None,
        projection: lazy.Projection | None = None,
        coastlines: bool = True,
        rivers: bool | str | PathLike[str] = False,
        colorbar: bool = True,
        letters: bool | None = None,
        col_wrap: int | None = None,
        figsize: Size | None = None,
        **style: object,
    ) -> lazy.Figure:
        """Map the prototype of each cluster, scaled so that its largest value is 1.

        A prototype is the typical pattern of the standardised values in a cluster's events. Grids
        are drawn as meshes, cells with bounds as polygons, and stations as markers. Several
        variables, levels or lags are drawn side by side. Composites, groups and plain arrays are
        not scaled. Cells without longitude and latitude are drawn on their x and y coordinates,
        or as a `heatmap` if they have none. The maps of ``stability`` also show the width of the
        intervals, and those of ``compare`` the difference between the samples.

        Parameters
        ----------
        contours : result or DataArray, optional
            A field on any grid to draw as labelled lines, such as a composite of pressure. Its
            clusters and lags are drawn in the panels that have the same labels.
        levels : int or sequence of float, optional
            The values of the contours, or the largest number of intervals between them. The
            default is 10 intervals.
        stipple : bool, result or DataArray, optional
            Where to draw dots: a boolean mask on any grid, or a composite with ``test=True``,
            whose significant cells get dots. Such a composite shows its dots by default, and
            ``False`` removes them. Stations get rings instead of dots.
        arrows : Dataset or pair of DataArrays, optional
            The eastward and the northward component of a field such as a composite of wind, on any
            grid. Like ``contours``, it widens the map to show the surroundings of the cells.
        ax : Axes or array of Axes, optional
            One for each panel, ordered by cluster. Cartopy axes keep their projection.
        projection : cartopy.crs.Projection, optional
            By default, a projection is chosen for the region.
        coastlines : bool, default True
            Whether to draw coastlines and borders. If they are not in cartopy's cache, they are
            downloaded once, unless ``XEXTREMES_OFFLINE=1``. If that fails, there is a warning.
        rivers : bool or path, default False
            True draws the rivers of Natural Earth, which are obtained in the same way as the
            coastlines. A path draws the lines of that shapefile.
        colorbar : bool, default True
            Whether to draw the colour bar or legend.
        letters : bool, optional
            Whether to mark the panels (a), (b) and so on. By default they are marked in a new
            figure with several panels.
        col_wrap : int, optional
            The number of panels in each row of a new figure.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        **style
            Keywords for ``pcolormesh`` or ``scatter``, such as ``cmap``, ``vmax`` or ``s``.

        Returns
        -------
        matplotlib.figure.Figure
            Its first axes are the panels, ordered by cluster.

        Examples
        --------
        >>> fit = xextremes.tutorial.open_dataset("storms").extremes.skmeans(3)
        >>> figure = fit.extremes.plot.maps(cmap="viridis", coastlines=False)
        >>> figure.axes[0].get_title().startswith("Cluster 0")
        True
        """
        from xextremes._plot import layers, maps

        return maps.maps(
            layers.read(self._data),
            contours=contours,
            levels=levels,
            stipple=stipple,
            arrows=arrows,
            ax=ax,
            projection=projection,
            coastlines=coastlines,
            rivers=rivers,
            colorbar=colorbar,
            letters=letters,
            col_wrap=col_wrap,
            figsize=figsize,
            inches=None,
            **style,
        )

    def heatmap(
        self,
        *,
        stipple: Data | bool | None = None,
        ax: lazy.Axes | None = None,
        colorbar: bool = True,
        figsize: Size | None = None,
        **style: object,
    ) -> lazy.Figure:
        """Draw a row for each prototype, scaled to a maximum of 1, and a column for each cell.

        A prototype is the typical pattern of the standardised values in a cluster's events. If
        there are too many columns to label them all, those with the largest values are labelled.

        Parameters
        ----------
        stipple : bool, result or DataArray, optional
            As in `maps`, but it must be on the same cells.
        ax : Axes, optional
            The axes to draw into. A composite needs separate axes for each of its units.
        colorbar : bool, default True
            Whether to draw the colour bar or legend.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        **style
            Keywords for ``imshow``, such as ``cmap``, ``vmax`` or ``norm``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit = xextremes.tutorial.open_dataset("storms").extremes.skmeans(3)
        >>> image = fit.extremes.plot.heatmap().axes[0].images[0]
        >>> image.get_array().max(axis=1).tolist()
        [1.0, 1.0, 1.0]
        """
        from xextremes._plot import heatmap, layers

        content = layers.read(self._data)
        return heatmap.heatmap(
            content, stipple=stipple, ax=ax, colorbar=colorbar, figsize=figsize, **style
        )

    def timeline(
        self, *, ax: lazy.Axes | None = None, figsize: Size | None = None, **style: object
    ) -> lazy.Figure:
        """Plot the cluster of each event against time.

        For a spectral result, plot the radius, which is the norm of an event's standardised values.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw into.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        **style
            Keywords for ``scatter``, such as ``marker``, ``s`` or ``color``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> figure = storms.extremes.skmeans(3, n_events=100).extremes.plot.timeline()
        >>> len(figure.axes[0].collections[0].get_offsets())
        100
        """
        return self._draw("events.timeline", ax=ax, figsize=figsize, **style)

    def seasonality(
        self, *, ax: lazy.Axes | None = None, figsize: Size | None = None, **style: object
    ) -> lazy.Figure:
        """Plot the number of events in each month of the year, in one row for each cluster.

        A season that spans New Year is drawn without a break, and months without data are grey.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw into.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        **style
            Keywords for ``bar``, such as ``width`` or ``edgecolor``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> figure = storms.extremes.skmeans(3, n_events=100).extremes.plot.seasonality()
        >>> int(sum(bar.get_height() for bar in figure.axes[0].patches))
        100
        """
        return self._draw("events.seasonality", ax=ax, figsize=figsize, **style)

    def elbow(
        self, *, ax: lazy.ManyAxes | None = None, figsize: Size | None = None, **style: object
    ) -> lazy.Figure:
        """Draw the objective W, the silhouette and the penalised silhouette against k.

        Parameters
        ----------
        ax : Axes or array of Axes, optional
            Up to three axes, for the panels in that order. A single one shows the objective only.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        **style
            Keywords for ``plot``, such as ``marker`` or ``linewidth``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> storms = xextremes.tutorial.open_dataset("storms")
        >>> figure = storms.extremes.elbow(range(2, 6)).extremes.plot.elbow()
        >>> figure.axes[0].lines[0].get_xdata().tolist()
        [2, 3, 4, 5]
        """
        return self._draw("diagnostics.elbow", ax=ax, figsize=figsize, **style)

    def qq(
        self, *, ax: lazy.Axes | None = None, figsize: Size | None = None, **style: object
    ) -> lazy.Figure:
        """Compare the maxima of a ``gev`` fit with the quantiles of the fitted distribution.

        The maxima of all cells are transformed to the standard Gumbel distribution, which removes
        any trend. If the fit is good, they lie near the diagonal.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw into.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        **style
            Keywords for ``plot``, such as ``color`` or ``marker``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit = xextremes.tutorial.open_dataset("storms").sel(lat=50).extremes.gev()
        >>> fit.isel(lon=0).extremes.plot.qq().axes[0].get_ylabel()
        'Observed (Gumbel scale)'
        """
        return self._draw("gev.qq", ax=ax, figsize=figsize, **style)

    def scree(
        self, *, ax: lazy.Axes | None = None, figsize: Size | None = None, **style: object
    ) -> lazy.Figure:
        """Draw the share that each component of ``pca`` explains, and the cumulative share.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw into.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        **style
            Keywords for ``bar``, such as ``width`` or ``color``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> pca = xextremes.tutorial.open_dataset("storms").extremes.pca(3)
        >>> len(pca.extremes.plot.scree().axes[0].patches)
        3
        """
        return self._draw("dependence.scree", ax=ax, figsize=figsize, **style)

    def scores(
        self, *, ax: lazy.ManyAxes | None = None, figsize: Size | None = None, **style: object
    ) -> lazy.Figure:
        """Draw the scores of each component of ``pca`` against time, above the pattern index.

        Parameters
        ----------
        ax : Axes or array of Axes, optional
            One for each component, and one for the pattern index.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        **style
            Keywords for ``plot``, such as ``color`` or ``linewidth``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> pca = xextremes.tutorial.open_dataset("storms").extremes.pca(3)
        >>> len(pca.extremes.plot.scores().axes)
        4
        """
        return self._draw("dependence.scores", ax=ax, figsize=figsize, **style)
