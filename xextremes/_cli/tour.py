"""Fill the cache of compiled kernels, by calling every method on small simulated data."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from xextremes import tutorial
from xextremes._common import jit, report
from xextremes._common.arguments import Data
from xextremes._files.open_files import open_files

_N_STAGES = 10
_LONG = 2**15  # From this many steps on, ranks are stored in a wider type.


def _tour() -> Iterator[None]:
    """Call the methods with each kind of input that has its own kernels. Yield after each stage."""
    storms = tutorial.open_dataset("storms").pr.isel(lat=slice(0, None, 6), lon=slice(4))
    with_gaps = storms.where(np.arange(storms.size).reshape(storms.shape) % 23 > 0)
    for dtype in ("f4", "f8"):
        data = with_gaps.astype(dtype)
        fit = data.extremes.skmeans(2, effort=0.1)
        data.extremes.classify(fit, reference=data)
        data.extremes.spectral(groupby="time.dayofyear")
        fit.extremes.composite(data, test=True)
        data.extremes.fill_gaps()
        _read_compressed(data)
        yield
        data.extremes.return_levels("10Y")
        for source in (data, data.fillna(0)):
            source.extremes.event_set("10Y", fit=fit).extremes.validate(source)
        yield
    data.extremes.stability(2, n_resamples=2, rerank=True, effort=0.1)
    data.extremes.significance(2, n_resamples=2, effort=0.1)
    yield
    data.extremes.reproducibility(2, n_splits=2, effort=0.1)
    early, late = data.isel(time=slice(1826)), data.isel(time=slice(1826, None))
    early.extremes.compare(late, 2, n_resamples=19, effort=0.1)
    yield
    data.extremes.assess(data.extremes.patterns(2, effort=0.1), n_splits=2)
    yield
    maxima = data.extremes.gev()
    maxima.extremes.return_levels("10Y")
    maxima.extremes.summary()
    data.extremes.maxlinear(2, effort=0.1)
    yield
    long = data.isel(time=np.arange(_LONG) % len(data), lat=0, lon=slice(3)).drop_vars("time")
    for source in (data, long):
        source.extremes.dependence()
        source.extremes.pca(2)
        source.extremes.regions(2, block=30)
        source.extremes.faces()
        yield


def _read_compressed(data: Data) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "compressed.nc")
        data.to_netcdf(path, encoding={"pr": {"zlib": True, "shuffle": True}})
        with open_files(path) as opened:
            opened.load()


def compile_kernels() -> str:
    """Compile the kernels, and return a sentence that says where they are stored."""
    if (folder := jit.cache_folder()) is None:
        raise OSError("no folder for compiled code is writable; set NUMBA_CACHE_DIR to one that is")
    with warnings.catch_warnings(), report.progress_bar("Compiling", True) as advance:
        warnings.simplefilter("ignore", report.ExtremesWarning)
        for done, _ in enumerate(_tour(), 1):
            advance(done / _N_STAGES)
    return f"The kernels are compiled, and stored under {folder}"
