"""Read Natural Earth's coasts, borders and rivers from cartopy's cache, or download them.

Cartopy's features are not used, because they download while drawing and have no time-out.
"""

import io
import os
import tempfile
import threading
import zipfile
from contextlib import suppress
from functools import cache
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

import cartopy
import numpy as np
from cartopy.io import Downloader, shapereader
from pyproj import CRS

from xextremes._common.arguments import is_offline
from xextremes._common.arrays import Doubles
from xextremes._common.report import UsageWarning, warn
from xextremes._grid.projections import Projection

Rivers = bool | str | os.PathLike[str]
Feature = tuple[str, str]

TIMEOUT = 4.0  # seconds
_COAST = ("physical", "coastline")
_BORDERS = ("cultural", "admin_0_boundary_lines_land")
_RIVERS = ("physical", "rivers_lake_centerlines")


def outlines(fine: bool) -> dict[str, Doubles]:
    """Return the available coastlines and borders, as (lon, lat) rows with NaN between lines."""
    if (coast := _obtain("coastlines", fine, _COAST, _BORDERS)) is None:
        return {}
    borders = _cached(_BORDERS, fine) if fine else None
    return {"coastlines": coast} if borders is None else {"coastlines": coast, "borders": borders}


def rivers(source: Rivers, fine: bool) -> dict[str, Doubles]:
    """Return the rivers of a shapefile, or of Natural Earth if True, in the form of `outlines`."""
    if source is True:
        points = _obtain("rivers", fine, _RIVERS)
        return {} if points is None else {"rivers": points}
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"rivers must be True, False or the path of a shapefile, not {source!r}")
    path = Path(source).expanduser()
    try:
        points = _read(path)
    except Exception as error:  # The shapefile reader has errors of many types.
        raise ValueError(f"rivers={str(source)!r} is not a shapefile of lines: {error}") from error
    if (definition := path.with_suffix(".prj")).is_file():
        points = np.column_stack(Projection(CRS(definition.read_text())).lonlat(*points.T))
    if (abs(points[:, 1]) > 90).any():
        raise ValueError(f"the rivers are not in degrees; put their {definition.name} beside them")
    return {"rivers": points}


def _obtain(keyword: str, fine: bool, feature: Feature, *others: Feature) -> Doubles | None:
    """Return a feature, or warn. If it is not cached, download it together with ``others``."""
    if _cached(feature, fine) is None and not is_offline():
        sources = [_source(each, "50m") for each in (feature, *others)]
        _download(*((url, paths[-1]) for url, paths in sources))
    if (points := _cached(feature, fine)) is None:
        cause = "XEXTREMES_OFFLINE is set" if is_offline() else "the download failed"
        url, paths = _source(feature, "50m")
        warn(
            f"the map has no {keyword}: none are cached, and {cause}; to get them, unzip {url} "
            f"into {paths[-1].parent}, or point CARTOPY_DATA_DIR at a copy of cartopy's data; "
            f"or pass {keyword}=False to draw the map without them",
            UsageWarning,
        )
    return points


def _source(feature: Feature, resolution: str) -> tuple[str, list[Path]]:
    """Return a feature's URL, and its possible paths in cartopy's cache (the writable one last)."""
    category, name = feature
    downloader = Downloader.from_config(("shapefiles", "natural_earth", resolution, category, name))
    keys = {"config": cartopy.config, "category": category, "name": name, "resolution": resolution}
    paths = [downloader.pre_downloaded_path(keys), downloader.target_path(keys)]
    return downloader.url(keys), [Path(path) for path in paths if path is not None]


def _cached(feature: Feature, fine: bool) -> Doubles | None:
    for resolution in ("50m", "10m", "110m") if fine else ("110m", "50m", "10m"):
        for path in filter(Path.is_file, _source(feature, resolution)[1]):
            # Treat a damaged file as absent, whichever error the shapefile reader raises.
            with suppress(Exception):
                return _read_once(path)
    return None


def _read(path: Path) -> Doubles:
    reader = shapereader.BasicReader(path)
    try:
        shapes = [s.boundary if s.area else s for s in reader.geometries() if s is not None]
    finally:
        reader.close()
    lines = [np.array(line.coords) for shape in shapes for line in getattr(shape, "geoms", [shape])]
    gap = np.full((1, 2), np.nan)
    return np.concatenate([part for line in lines if len(line) for part in (line[:, :2], gap)])


_read_once = cache(_read)


@cache  # Try only once in each process.
def _download(*wanted: tuple[str, Path]) -> None:
    """Download in a thread, because a socket's time-out does not limit DNS or a slow transfer."""
    worker = threading.Thread(target=_fetch, args=wanted, daemon=True)
    worker.start()
    worker.join(TIMEOUT)


def _fetch(*wanted: tuple[str, Path]) -> None:
    with suppress(OSError, HTTPException, zipfile.BadZipFile, KeyError):
        for url, target in wanted:
            try:
                response = urlopen(url, timeout=TIMEOUT)
            except HTTPError as refusal:  # It holds the connection.
                return refusal.close()
            with response:
                archive = zipfile.ZipFile(io.BytesIO(response.read()))
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=target.parent) as folder:
                # The .shp file marks the feature as cached, so it is moved into place last.
                for path in (target.with_suffix(suffix) for suffix in (".dbf", ".shx", ".shp")):
                    Path(archive.extract(path.name, folder)).replace(path)
