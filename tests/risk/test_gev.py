"""gev and the methods of its result, against SciPy, published values and simulated truth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import genextreme
from scipy.stats import t as student

from validation.gev import covered, intervals, simulate
from xextremes import AssumptionWarning, DataWarning

PLAIN = {"pool": False, "penalty": 0}
ROLES = ("location", "scale", "shape", "slope")


def sample(family="heat", years=50, cells=4, seed=0, **keywords):
    return simulate(family, years, cells, np.random.default_rng(seed), **keywords)


def distribution(parameters, model, x):
    location, scale, shape, slope = parameters
    if model == "shift":
        return genextreme(-shape, location + slope * x, scale)
    factor = np.exp(slope * x / location)
    return genextreme(-shape, location * factor, scale * factor)


def parameters(fit):
    return np.array([fit.get(f"x_{role}", 0 * fit.x_shape) for role in ROLES])


@pytest.fixture
def table(data_file):
    rdata = pytest.importorskip("rdata")
    return lambda name: rdata.read_rda(data_file(f"{name}.rda"), default_encoding="ascii")[name]


def test_the_values_of_the_r_package_extremes(table):
    port, heat = table("PORTw"), table("HEAT")
    winters = xr.DataArray(port.TMX1.values, {"year": port.Year.values.astype(int)}, name="x")
    fit = winters.extremes.gev(**PLAIN)
    np.testing.assert_allclose(parameters(fit), [15.1406, 2.9725, -0.217149, 0], atol=1e-4)
    fit = winters.extremes.gev(winters.copy(data=port.AOindex.values), **PLAIN)
    np.testing.assert_allclose(parameters(fit), [15.2538, 2.68096, -0.181282, 1.15188], atol=1e-4)
    nights = xr.DataArray(heat.Tmin.values, {"year": heat.Year.values.astype(int)}, name="x")
    fit = nights.extremes.gev(nights.year - 47, tail="lower", **PLAIN)
    np.testing.assert_allclose(parameters(fit), [66.0462, 3.11034, -0.204051, 0.201882], atol=1e-4)


def test_the_values_of_the_r_package_rwwa(table, example):
    fort = table("Fort").rename(columns=str)
    time = pd.to_datetime(fort[["year", "month", "day"]].astype(int)).values
    rain = xr.DataArray(fort.Prec.values, {"time": time}, name="x")
    fit = rain.extremes.gev(example("global_temperature"), model="scale", **PLAIN)
    np.testing.assert_allclose(parameters(fit), [1.36029, 0.535153, 0.166854, 0.288165], atol=1e-4)
    event = fit.extremes.return_levels("50Y", at=1.2).x.squeeze()
    found = fit.extremes.attribute(event, at=1.2, against=0)
    assert round(float(found.x_probability_ratio), 2) == 3.00
    assert round(float(found.x_intensity_change), 1) == 28.9


@pytest.mark.slow
def test_the_likelihood_of_real_data_is_no_worse_than_scipys(example):
    with pytest.warns(DataWarning, match="FEM52, has too many equal"):  # 23 years are filled in.
        fit = example("trentino").pr.rename("x").extremes.gev(**PLAIN).drop_sel(station="FEM52")
    for y, (location, scale, shape, _) in zip(fit.x.values.T, parameters(fit).T, strict=True):
        theirs = genextreme.nnlf(genextreme.fit(y, 0.0, loc=y.mean(), scale=y.std()), y)
        assert genextreme.nnlf((-shape, location, scale), y) <= theirs + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("family", "model"), [("heat", "shift"), ("heavy", "scale")])
def test_estimates_and_limits_match_a_general_optimiser(family, model):
    data, x = sample(family, 120, 1)
    fit = data.squeeze().extremes.gev(x, model=model, level=0.9, **PLAIN)
    best, y = parameters(fit), data.values[:, 0]
    value = float(distribution(best, model, 1).isf(0.2))

    def cost(p):
        return -np.maximum(distribution(p, model, x.values).logpdf(y), -1e3).sum()

    def change(p):
        return p[3] if model == "shift" else 100 * np.expm1(p[3] / p[0])

    def ratio(p):
        return distribution(p, model, 1).sf(value) / distribution(p, model, 0).sf(value)

    ceiling = cost(best) + student.ppf(0.95, 116) ** 2 / 2
    region = {"type": "ineq", "fun": lambda z: ceiling - cost(best + units * z)}
    units = np.array([best[1], best[1], 1, best[1]]) / 10
    found = fit.extremes.attribute(value, at=1, against=0)
    levels = fit.extremes.return_levels("100Y", at=1).squeeze()
    periods = fit.extremes.return_periods(value, at=0)
    for result, name, function in [
        (levels, "x", lambda p: distribution(p, model, 1).isf(0.01)),
        (periods, "x", lambda p: 1 / distribution(p, model, 0).sf(value)),
        (found, "x_probability_ratio", ratio),
        (found, "x_intensity_change", change),
    ]:
        assert float(result[name]) == pytest.approx(function(best), rel=1e-8)
        width = float(result[f"{name}_upper"] - result[f"{name}_lower"])
        for end, sign in [("lower", 1), ("upper", -1)]:
            search = minimize(
                lambda z, f=function, s=sign / width: s * f(best + units * z),
                np.zeros(4),
                constraints=region,
            )
            expected = function(best + units * search.x)
            assert float(result[f"{name}_{end}"]) == pytest.approx(expected, abs=0.005 * width)


@pytest.mark.filterwarnings("ignore:.*(beyond the end|no maximum)")
@pytest.mark.parametrize("family", ["heat in whole degrees", "heavy"])
@pytest.mark.parametrize("pool", [False, True])
def test_intervals_cover_the_truth(family, pool):
    data, x = sample(family, 30, 600)
    assert all(90 <= int(covered(f)) <= 99 for f in intervals(family, data, x, pool=pool))
    data, x = sample(family, 30, 600, trend=False)
    _, _, lower, upper = intervals(family, data, x, trend=False, pool=pool)[2]
    assert np.mean((lower > 1) | (upper < 1)) <= 0.08


@pytest.mark.parametrize(("spread", "most"), [(0, 0.7), (0.2, 1.1)])
def test_pooling_helps_alike_cells_and_does_not_harm_others(spread, most):
    shape = 0.1 + spread * np.linspace(-1.7, 1.7, 300)
    data = sample("rain", 40, 300, shape=shape, trend=False)[0]
    found = [intervals("rain", data, None, shape, False, pool=pool)[0] for pool in (False, True)]
    plain, pooled = (np.sqrt(np.mean((f[1] / f[0] - 1) ** 2)) for f in found)
    assert pooled < most * plain


def test_each_variable_is_pooled_alone_and_has_its_own_tail():
    heat, rain = (sample(family, cells=20, trend=False)[0] for family in ("heat", "heavy"))
    both = xr.Dataset({"x": heat, "dry": -rain}).extremes.gev(tail={"x": "upper", "dry": "lower"})
    np.testing.assert_allclose(both.x_shape, heat.extremes.gev().x_shape)
    alone = rain.extremes.gev().extremes
    levels = both.extremes.return_levels(100)
    np.testing.assert_allclose(levels.dry_lower, -alone.return_levels(100).x_upper)
    periods = both.extremes.return_periods({"x": 33, "dry": -120})
    np.testing.assert_allclose(periods.dry_upper, alone.return_periods(120).x_upper)


def test_cells_without_a_proper_fit_are_nan_and_counted():
    data = sample("rain", 40, 8, trend=False)[0]
    data[:, 1], data[:, 2], data[:, 3] = 7, 0, np.nan
    data[9:, 4], data[::2, 5] = np.nan, 0
    data[:, 6] = np.arange(40) % 3
    data[:, 7] = 50 - np.linspace(0, 3, 40)[np.random.default_rng(0).permutation(40)] ** 3
    with pytest.warns(DataWarning, match="1 cell,.*fewer than 10.*2 cells.*equal.*1 cell,.*shape"):
        fit = data.extremes.gev(**PLAIN)
    assert fit.attrs["n_unfitted"] == 6
    for result in (fit.x_scale, fit.extremes.return_levels(10).x_upper.squeeze()):
        assert result.notnull().values.tolist() == [True] + [False] * 7


@pytest.mark.slow
def test_an_event_that_was_impossible_has_an_infinite_ratio():
    data, x = sample("very bounded", 200)
    fit = data.extremes.gev(x).extremes
    event = fit.return_levels(100, at=1).x.squeeze()
    found = fit.attribute(event, at=1, against=-1)
    assert np.isposinf(found.x_probability_ratio).all()
    assert (found.x_probability_ratio_lower > 10).all()
    assert (fit.attribute(event, at=-1, against=1).x_probability_ratio == 0).all()
    assert np.isposinf(fit.return_periods(event, at=-1).x).all()
    assert (fit.return_periods(-100).x_upper == 1).all()
    with pytest.warns(AssumptionWarning, match="both climates"):
        assert fit.attribute(99, against=0).x_probability_ratio.isnull().all()

    placed = found.assign_coords(lon=("cell", [1, 2, 3, 4]), lat=("cell", [50, 51, 50, 52]))
    for part in (placed, placed.x_probability_ratio_upper):
        figure = part.extremes.plot(coastlines=False)
        figure.draw_without_rendering()
        assert figure.axes[0].collections[0].get_facecolors().tolist() == [[0, 0, 0, 1]] * 4
        assert "∞" in [text.get_text() for text in figure.axes[-1].texts]


def test_a_saved_or_selected_fit_gives_the_same_answers(tmp_path):
    data, x = sample()
    data = data.assign_coords(cell=list("abcd"))
    fit, events = data.extremes.gev(x), data.isel(year=[-2, -1])
    expected = fit.extremes.attribute(events, at="1999", against="1950")
    assert expected.x_probability_ratio.dims == ("year", "cell")
    xr.testing.assert_allclose(expected, fit.extremes.attribute(events, at=1, against=0))
    fit.to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", chunks={}) as saved:
        for cell in ("b", ["d", "a"]):
            found = saved.sel(cell=cell).extremes.attribute(events, against="1950")
            xr.testing.assert_allclose(found, expected.sel(cell=cell), rtol=1e-4)
    masked = fit.where(fit.cell != "a").extremes.return_periods(33).x
    assert masked.isnull().values.tolist() == [True, False, False, False]


def test_the_figures_of_one_cell():
    data, x = sample(cells=1)
    fit = data.squeeze().extremes.gev(x)
    now, observed, before, _ = fit.extremes.plot().axes[0].lines
    for line, at in [(now, 1), (before, 0)]:
        expected = distribution(parameters(fit), "shift", at).isf(1 / line.get_xdata())
        np.testing.assert_allclose(line.get_ydata(), expected)
    legend = fit.extremes.plot(at="1990", against=0).axes[0].get_legend()
    assert [text.get_text() for text in legend.texts] == ["Climate of 1990", "covariate = 0"]
    moved = data.squeeze() + fit.x_slope * (1 - x)
    np.testing.assert_allclose(observed.get_ydata(), np.sort(moved))
    shares = distribution(parameters(fit), "shift", x).cdf(data.squeeze())
    dots = fit.extremes.plot.qq().axes[0].lines[0]
    np.testing.assert_allclose(dots.get_ydata(), np.sort(-np.log(-np.log(shares))))


def test_a_period_stands_for_the_mean_of_the_covariate():
    data, x = sample()
    fit = data.extremes.gev(x)
    found = fit.extremes.attribute(32, against=slice("1960", "1969"))
    np.testing.assert_allclose(found.attrs["against"], x[10:20].mean())
    assert f"against {found.attrs['against']:.4g}" in found.extremes.plot().get_supxlabel()
    with pytest.raises(ValueError, match="start before it ends"):
        fit.extremes.return_periods(32, at=slice("1969", "1960"))


def test_the_axis_of_return_periods_starts_at_one_year():
    figure = sample(trend=False)[0].extremes.gev().extremes.return_periods(32).extremes.plot()
    assert 0.8 < figure.axes[0].get_xlim()[0] < 1
    assert {"1", "10"} <= {text.get_text() for text in figure.axes[0].get_xticklabels()}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data, x: data[:9].extremes.gev(), "gev needs 10"),
        (lambda data, x: data.extremes.gev(x[5:]), "lacks values in 1950 to 1954"),
        (lambda data, x: data.extremes.gev(0 * x), "same in all blocks"),
        (lambda data, x: data.extremes.gev(x, model="both"), "model must be one of"),
        (lambda data, x: (0 * data).extremes.gev(), "constant"),
        (lambda data, x: data.extremes.return_levels(10, at=1), "result of gev"),
        (lambda data, x: data.extremes.return_periods(10), r"from gev\(\)"),
        (lambda data, x: data.extremes.gev().extremes.attribute(9, against=0), "no covariate"),
        (lambda data, x: data.extremes.gev(x).extremes.return_levels("1Y"), "more than one year"),
        (lambda data, x: data.extremes.gev(x).extremes.return_levels(9, pool=True), "pool="),
        (lambda data, x: data.extremes.gev(x).extremes.return_periods("33"), "must be a number"),
        (
            lambda data, x: data.extremes.gev(x).isel(time=slice(30)).extremes.return_levels(9),
            "all the maxima",
        ),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*sample(trend=False))


def test_a_trend_without_a_covariate_is_reported():
    with pytest.warns(AssumptionWarning, match="trend"):
        (sample(cells=20)[0] + np.linspace(0, 3, 50)[:, None]).extremes.gev()


def test_a_return_period_stands_for_the_level_in_the_other_climate():
    data, x = sample("rain")
    fit = data.extremes.gev(x, model="scale").extremes
    found = fit.attribute(["10Y", "50Y"], at=[0.5, 1], against="1950")
    assert found.x_probability_ratio.dims == ("climate", "return_period", "cell")
    one = found.sel(climate=1, return_period=50)
    xr.testing.assert_allclose(one.drop_vars("climate"), fit.attribute("50Y", at=1, against=0))
    expected = fit.attribute(fit.return_levels(50, at=0).x.squeeze(), at=1, against=0)
    for name in ("x_probability_ratio", "x_intensity_change_lower"):
        np.testing.assert_allclose(one[name], expected[name])
    dates = fit.return_levels(50, at=["1950", slice("1990", "1999")])
    assert dates.climate.values.tolist() == ["1950", "1990 to 1999"]
    np.testing.assert_allclose(fit.return_periods(dates.x[0], at=[0, 1]).x[0], 50)


@pytest.mark.parametrize(("model", "event"), [("shift", "20Y"), ("scale", "20Y"), ("shift", 90)])
def test_two_fits_give_the_joint_profile_likelihood(model, event):
    past, future = (
        sample("rain", 80, 1, n, trend=False)[0].squeeze() * (1 + n / 5) for n in (0, 1)
    )
    fits = [data.extremes.gev(model=model, **PLAIN) for data in (future, past)]
    found = fits[0].extremes.attribute(event, against=fits[1])
    best = np.concatenate([parameters(fit)[:3] for fit in fits])
    units = np.tile([1.5, 1.5, 0.1], 2)

    def both(z):
        return [genextreme(-p[2], p[0], p[1]) for p in (best + units * z).reshape(2, 3)]

    def cost(z):
        return -sum(
            np.maximum(g.logpdf(y), -1e3).sum()
            for g, y in zip(both(z), (future, past), strict=True)
        )

    def answers(z):
        now, before = both(z)
        old = before.isf(0.05 if event == "20Y" else now.sf(event))
        new = now.isf(0.05) if event == "20Y" else event
        value = old if event == "20Y" else event
        return np.log(now.sf(value) / before.sf(value)), new - old if model == "shift" else 100 * (
            new / old - 1
        )

    ceiling = cost(np.zeros(6)) + student.ppf(0.975, 77) ** 2 / 2
    region = {"type": "ineq", "fun": lambda z: ceiling - cost(z)}
    for i, role in enumerate(["probability_ratio", "intensity_change"]):
        ours = np.array([found[f"x_{role}{end}"] for end in ("", "_lower", "_upper")])
        ours = ours if i else np.log(ours)
        width = ours[2] - ours[1]
        assert ours[0] == pytest.approx(answers(np.zeros(6))[i])
        search = minimize(
            lambda z, i=i, w=width: answers(z)[i] / w, np.zeros(6), constraints=region, tol=1e-3
        )
        assert ours[1] == pytest.approx(search.fun * width, abs=0.02 * width)


def test_two_fits_must_agree_in_cells_units_and_tail():
    data = sample(trend=False)[0].assign_coords(cell=list("abcd")).assign_attrs(units="degC")
    future, past = data[25:].extremes.gev().extremes, data[:25]
    found = future.attribute("10Y", against=past.extremes.gev())
    xr.testing.assert_allclose(
        found, future.attribute("10Y", against=past[:, ::-1].rename("t").extremes.gev()), rtol=1e-3
    )
    assert found.x_intensity_change.attrs["units_metadata"] == "temperature: difference"
    assert "1975 to 1999 is compared with that of 1950 to 1974" in found.attrs["climates"]
    for other, message in [
        (past[:, 1:].extremes.gev(), "cells"),
        (past.assign_attrs(units="K").extremes.gev(), "'K' in against"),
        (past.extremes.gev(tail="lower"), "different tails"),
        (past.to_dataset(), r"from gev\(\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            future.attribute("10Y", against=other)


def test_groups_are_pooled_apart():
    data = sample("rain", 30, 9, trend=False)[0].assign_coords(basin=("cell", [*"aabababb", None]))
    fit = data.extremes.gev(pool="basin")
    for cells in ([0, 1, 3, 5], [2, 4, 6, 7], [8]):
        np.testing.assert_allclose(fit.x_shape[cells], data[:, cells].extremes.gev().x_shape, 1e-5)


def test_an_event_in_other_units_is_converted():
    quantity = pytest.importorskip("pint").UnitRegistry().Quantity
    data = sample("rain", trend=False)[0].assign_attrs(units="mm")
    fit = data.extremes.gev().extremes
    for event in (quantity(8, "cm"), data[0].copy(data=quantity([8, 8, 8, 8], "cm")).drop_attrs()):
        np.testing.assert_allclose(fit.return_periods(event).x, fit.return_periods(80).x)
    with pytest.raises(ValueError, match="cannot be converted"):
        fit.return_periods(quantity(8, "K"))


def test_maps_mark_a_clear_change_and_figures_name_their_cell():
    data, x = sample(years=100)
    data[:, 0] = sample(years=100, trend=False)[0][:, 0]
    data = data.assign_coords(
        cell=list("abcd"), lon=("cell", [1, 2, 3, 4]), lat=("cell", [50, 51, 50, 52])
    )
    fit = data.extremes.gev(x)
    change = fit.extremes.attribute("10Y", at="2040", against="1950")
    figure = change.extremes.plot(coastlines=False)
    caption = " ".join(figure.get_supxlabel().split())
    assert "2040 is compared with that of 1950" in caption
    assert "excludes no change" in caption
    marked = int((change.x_intensity_change_lower > 0).sum())
    assert 0 < marked == len(figure.axes[0].collections[-1].get_offsets()) < 4
    curves, trend = fit.sel(cell="b").extremes.plot().axes
    assert curves.get_title() == "b"
    np.testing.assert_allclose(trend.lines[0].get_xydata(), np.c_[x, data[:, 1]])


@pytest.mark.slow
def test_workers_fit_the_cells():
    distributed = pytest.importorskip("distributed")
    data, x = sample(cells=20)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.Client(processes=False, worker_dashboard_address="127.0.0.1:0", **local),
        distributed.get_task_stream() as stream,
    ):
        fit = data.chunk(cell=7).extremes.gev(x)
    xr.testing.assert_identical(fit, data.extremes.gev(x))
    assert any("samples" in str(task["key"]) for task in stream.data)
