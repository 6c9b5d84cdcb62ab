"""Arguments that mean the same in every method, their limits, and warnings about assumptions."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import xextremes
from tests import planted

DATA = planted.rain(1461)
HUGE = 10**9


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda x: x.skmeans(HUGE), "k"),
        (lambda x: x.elbow(range(1, HUGE)), "ks"),
        (lambda x: x.elbow(t=itertools.repeat(0.1)), "t"),
        (lambda x: x.regions(range(2, HUGE)), "k"),
        (lambda x: x.pca(HUGE), "n_components"),
        (lambda x: x.stability(2, n_resamples=HUGE), "n_resamples"),
        (lambda x: x.significance(2, n_resamples=HUGE), "n_resamples"),
        (lambda x: x.compare(DATA, 2, n_resamples=HUGE), "n_resamples"),
        (lambda x: x.reproducibility(2, n_splits=HUGE), "n_splits"),
        (lambda x: x.sensitivity(2, itertools.repeat(0.9)), "quantiles"),
        (lambda x: x.skmeans(2, effort=HUGE), "effort"),
        (lambda x: x.skmeans(2, decluster=HUGE**3), "decluster"),
        (lambda x: x.skmeans(2).extremes.composite(DATA, lag=range(HUGE)), "lag"),
    ],
)
def test_huge_counts_are_refused_by_name(call, name):
    with pytest.raises(ValueError, match=f"^{name} must .*(at most|from 0 to) 1"):
        call(DATA.extremes)


def test_ks_may_be_a_number_or_any_collection():
    assert DATA.extremes.elbow(3).k.values.tolist() == [3]
    assert DATA.extremes.reproducibility({3, 2}, n_splits=1).k.values.tolist() == [2, 3]


@pytest.mark.filterwarnings("ignore:block=.* maxima")
@pytest.mark.parametrize(
    "call",
    [
        lambda x, block: x.stability(3, n_resamples=3, block=block, effort=0.1),
        lambda x, block: x.reproducibility(3, n_splits=2, block=block),
        lambda x, block: x.regions(3, block),
        lambda x, block: x.dependence("madogram", block=block),
        lambda x, block: x.compare(x._data * 2, 3, n_resamples=9, block=block, effort=0.1),
    ],
)
def test_three_months_are_the_same_blocks_however_they_are_written(call):
    data = DATA.assign_coords(quarter=4 * DATA.time.dt.year + DATA.time.dt.quarter)
    first, *others = (call(data.extremes, block) for block in ("3MS", "QS", "quarter"))
    for other in others:
        xr.testing.assert_equal(first, other)
    call(data.extremes, np.timedelta64(90, "D"))


def test_months_are_never_read_as_milliseconds():
    with pytest.raises(ValueError, match="decluster must be"):
        DATA.extremes.spectral(decluster="3MS")


def test_a_cell_is_found_by_any_name():
    names = np.array([b"Upton", b"Bewdley", b"Lowick"])
    coords = {"cell": [54001, 54002, 54003], "name": ("cell", names)}
    data = planted.table(DATA.pr.values[:, :, 0]).assign_coords(coords).rename(cell="gauge")
    for cell in ("Bewdley", 54002, "54002"):
        assert data.extremes.dependence(cell=cell).chi.argmax("gauge") == 1
    with pytest.raises(ValueError, match="such as 'Bewdley'"):
        data.extremes.dependence(cell="Bewdly")
    assert DATA.extremes.dependence(cell="51N 1W").chi.sel(lat=51, lon=359) == 1


def test_errors_are_short_and_show_dates():
    for call in (lambda: DATA.extremes.skmeans(DATA), lambda: DATA.extremes.regions(2, DATA.pr)):
        with pytest.raises(ValueError, match=r"not a Data\w+$"):
            call()
    monthly = DATA.resample(time="MS").max()
    fit = monthly.extremes.skmeans(2, quantile=0.7)
    with pytest.raises(ValueError, match="run from 2000-01 to 2000-12"):
        fit.extremes.composite(DATA.resample(time="ME").max().isel(time=slice(12)))


def weather(years, phi, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(365 * years, 1)) + rng.normal(size=(365 * years, 5))
    time = xr.date_range("1961", periods=len(noise), calendar="noleap")
    return planted.table(lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise, 0)).assign_coords(
        time=time
    )


@pytest.mark.slow
def test_a_trend_is_named_unless_there_is_a_reference():
    steady = weather(30, 0.6)
    steady.extremes.skmeans(2)
    warming = steady + np.linspace(0, 2, len(steady))[:, None]
    with pytest.warns(xextremes.AssumptionWarning, match="last third.*detrend"):
        warming.extremes.skmeans(2)
    with pytest.warns(xextremes.AssumptionWarning, match="first third"):
        warming.extremes.skmeans(2, tail="lower")
    warming.extremes.skmeans(2, reference=steady)


@pytest.mark.slow
def test_spells_against_a_reference_and_short_records_are_named():
    slow, fast = weather(10, 0.97), weather(10, 0.3)
    weather(10, 0.3, 1).extremes.classify(fit := fast.extremes.skmeans(2), reference=fast)
    with pytest.warns(xextremes.AssumptionWarning, match="reference="):
        fast[:92].extremes.classify(fit, all_steps=True)
    slow.extremes.classify(fit := slow.extremes.skmeans(2), reference=slow)
    with pytest.warns(xextremes.AssumptionWarning, match="extremal index.*episodes"):
        weather(10, 0.97, 1).extremes.classify(fit, reference=slow)
