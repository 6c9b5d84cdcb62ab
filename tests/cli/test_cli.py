"""The commands: each flag does what its keyword does, and every ending is clean."""

import os
import re
import signal
import stat
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import xextremes
from tests.cli_support import Command, assert_same_fit, contents, weather
from xextremes._cli import arguments
from xextremes._record.options import OPTION_NAMES

DATA, PAST = weather(), weather(1)
WEIGHTS = xr.DataArray([1.0, 2.0, 0.0, 3.0], {"lon": DATA.lon}, name="w")


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    DATA.to_netcdf(tmp_path / "a.nc")
    return Command(capsys, monkeypatch, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("", {}),
        ("--quantile 0.8 --tail lower --norm 1", {"quantile": 0.8, "tail": "lower", "norm": 1}),
        ("--n-events 30 --margins frechet", {"n_events": 30, "margins": "frechet"}),
        ("--tail-index 2", {"tail_index": 2}),
        ("--combine all", {"combine": "all"}),
        ("--fuzziness 1.1", {"fuzziness": 1.1}),
        ("--threshold 25 --norm inf", {"threshold": 25, "norm": np.inf}),
        ("--tail tas=lower,pr=upper", {"tail": {"tas": "lower", "pr": "upper"}}),
        ("--groupby time.season --decluster 9D", {"groupby": "time.season", "decluster": "9D"}),
        ("--decluster 9 --min-coverage 0.5", {"decluster": 9, "min_coverage": 0.5}),
        ("--seed 3 --effort 0.5 --no-progress", {"seed": 3, "effort": 0.5}),
        ("--dim lon,time --reference past.nc", {"dim": ["lon", "time"], "reference": PAST}),
        ("--weights area", {"weights": "area"}),
        ("--weights w.nc", {"weights": WEIGHTS}),
        ("--weights pr=2,tas=area", {"weights": {"pr": 2, "tas": "area"}}),
        ("--weights pr=w.nc:w --weights tas=1", {"weights": {"pr": WEIGHTS, "tas": 1}}),
    ],
)
def test_flags_act_as_the_keywords(command, flags, keywords):
    PAST.to_netcdf("past.nc")
    WEIGHTS.where(WEIGHTS > 0)[::-1].expand_dims(time=DATA.time[:1]).to_netcdf("w.nc")
    out = command(f"cluster a.nc -k 3 -o fit.nc {flags}")
    expected = DATA.extremes.skmeans(3, **keywords)
    assert_same_fit("fit.nc", expected)
    assert xr.load_dataset("fit.nc").attrs == expected.attrs
    assert all(cells in out for cells in expected.extremes.summary()["leading_cells"])


def test_every_option_of_the_library_is_a_flag():
    flags = vars(arguments.parser().parse_args(["cluster", "a.nc", "-k", "2"]))
    assert {*OPTION_NAMES, "seed", "effort", "init", "event_weights"} <= set(flags)


@pytest.mark.slow
def test_var_method_and_auto(command):
    out = command("cluster --var pr a.nc --var pr -k auto --method kpc -o fit.nc")
    expected = DATA[["pr"]].extremes.kpc("auto")
    assert_same_fit("fit.nc", expected)
    assert expected.attrs["k_reason"] in out


@pytest.mark.slow
def test_init_event_weights_and_groups_from_variables(command):
    harm, phase = (DATA.time.dt.day % n for n in (5, 2))
    DATA.assign(harm=harm, phase=phase).to_netcdf("b.nc")
    start = PAST.extremes.skmeans(5)
    start.to_netcdf("start.nc")
    command(
        "cluster b.nc -k 5 --init start.nc --effort 0 --event-weights harm --groupby phase -o f.nc"
    )
    expected = DATA.assign_coords(phase=phase).extremes.skmeans(
        5, init=start, effort=0, event_weights=harm, groupby="phase"
    )
    assert_same_fit("f.nc", expected)


@pytest.mark.slow
def test_classify(command):
    future = 1.5 * PAST
    future.assign(other=future.pr).isel(lat=[2, 0, 1]).to_netcdf("future.nc")
    command("cluster a.nc -k 3 --tail pr=upper,tas=lower -o fit.zarr")
    fit = DATA.extremes.skmeans(3, tail={"pr": "upper", "tas": "lower"})
    assert_same_fit("fit.zarr", fit)
    command("classify future.nc --fit fit.zarr --reference a.nc -o new.nc --plot new.svg")
    assert_same_fit("new.nc", future.extremes.classify(fit, reference=DATA))
    assert b"<svg" in Path("new.svg").read_bytes()
    command("classify a.nc --fit fit.zarr -o same.nc")
    np.testing.assert_array_equal(xr.load_dataset("same.nc").label, fit.label)
    assert "400 events of 400" in command("classify a.nc --fit fit.zarr --all-steps")


@pytest.mark.slow
def test_classify_compound_events(command):
    command("cluster a.nc -k 2 --combine all -o fit.nc")
    command("classify 'a*.nc' --fit fit.nc -o new.nc")
    np.testing.assert_array_equal(*(xr.load_dataset(name).label for name in ("fit.nc", "new.nc")))


@pytest.mark.slow
def test_classify_a_variable_of_another_name(command):
    fit = DATA.pr.extremes.skmeans(2)
    fit.to_netcdf("fit.nc")
    PAST.rename(pr="rain").to_netcdf("b.nc")
    command.fails("classify b.nc --fit fit.nc", "b.nc", "no variable 'pr'", "'rain'")
    command("classify b.nc --fit fit.nc --var rain -o new.nc")
    assert_same_fit("new.nc", PAST.pr.extremes.classify(fit))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", ["required"]),
        ("cluster a.nc", ["-k"]),
        ("cluster a.nc -k 2.5", ["'2.5'"]),
        ("cluster a.nc -k 2 --quant 0.9", ["--quant"]),
        ("cluster a.nc -k 2 --quantile 95", ["95", "0.95"]),
        ("cluster a.nc -k 2 --quantile 0.9 --n-events 9", ["--quantile", "--n-events"]),
        ("cluster a.nc -k 2 --method kpc --fuzziness 1.1", ["--fuzziness", "skmeans"]),
        ("cluster a.nc -k 50", ["a.nc", "50", "20"]),
        ("cluster a.nc -k 2 --var rain", ["a.nc", "'rain'", "'pr'"]),
        ("cluster a.nc -k 2 --dim membr,time", ["a.nc", "--dim 'membr'"]),
        ("cluster a.nc -k 2 --tail pr=lower", ["'tas'"]),
        ("cluster a.nc -k 2 --tail lower,pr=upper", ["--tail"]),
        ("cluster a.nc -k 2 --weights aera", ["aera", "area"]),
        ("cluster a.nc -k 2 --weights a.nc", ["a.nc:NAME"]),
        ("cluster a.nc -k 2 --weights a.nc:pr", ["a.nc", "time"]),
        ("cluster a.nc -k 2 --event-weights pr", ["--event-weights"]),
        ("cluster a.nc -k 2 --decluster 1.5", ["--decluster"]),
        ("cluster a.nc -k 2 --init a.nc", ["a.nc is not a fit"]),
        ("cluster a.nc -k 2 --reference cut.nc", ["cut.nc", "'lon'"]),
        ("cluster fit.nc -k 2", ["fit.nc holds a result"]),
        ("classify cut.nc --fit fit.nc", ["cut.nc", "fit.nc", "'lon'"]),
        ("classify a.nc --fit newer.nc", ["newer.nc", "upgrade"]),
    ],
)
def test_errors_are_one_line(command, line, words):
    DATA.isel(lon=[0, 1]).to_netcdf("cut.nc")
    fit = DATA.extremes.skmeans(2)
    fit.to_netcdf("fit.nc")
    fit.assign_attrs(xextremes_format=99).to_netcdf("newer.nc")
    command.fails(line, *words)


def test_a_warning_is_one_line_in_terms_of_flags(command):
    DATA.where((DATA.lon > 0) | (DATA.time.dt.day < 5)).to_netcdf("gaps.nc")
    assert "--min-coverage 0.9" in command.warns("cluster gaps.nc -k 2")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-o a.nc --overwrite", "input a.nc"),
        ("--reference 'ol?.nc' -o old.nc --overwrite", "input old.nc"),
        ("-o soft.nc --overwrite", "input a.nc"),
        ("-o hard.nc --overwrite", "input a.nc"),
        ("--reference b.zarr -o b.zarr/fit.nc", "input b.zarr"),
        ("--init old.nc -o old.nc --overwrite", "input old.nc"),
        ("--weights old.nc:w -o old.nc --overwrite", "input old.nc"),
        ("-o old.nc", "--overwrite"),
        ("-o dangling.nc", "--overwrite"),
        ("-o b.zarr", "--overwrite"),
        ("-o folder.zarr --overwrite", "is a folder"),
        ("-o pipe --overwrite", "not a regular file"),
        ("-o nowhere/fit.nc", "nowhere"),
        ("-o x.png --plot x.png", "separate"),
        ("-o table.csv", "would be NetCDF"),
        ("--plot maps.txt", ".png"),
    ],
)
def test_output_paths_are_refused_before_the_work(command, monkeypatch, flags, words):
    Path("soft.nc").symlink_to("a.nc")
    Path("hard.nc").hardlink_to("a.nc")
    Path("dangling.nc").symlink_to("gone.nc")
    Path("old.nc").write_text("precious")
    Path("folder.zarr").mkdir()
    os.mkfifo("pipe")
    WEIGHTS.to_zarr("b.zarr", zarr_format=2)
    monkeypatch.setattr(xr, "open_dataset", None)
    command.fails(f"cluster a.nc -k 2 {flags}", words)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_overwrite_replaces_and_permissions_are_the_usual(command, name):
    command(f"cluster a.nc -k 2 -o {name}")
    command(f"cluster a.nc -k 3 -o {name} --overwrite")
    assert xr.load_dataset(name).sizes["cluster"] == 3
    assert {path.name for path in Path().iterdir()} == {"a.nc", name}
    usual = Path("usual")
    usual.mkdir() if name == "fit.zarr" else usual.touch()
    assert stat.S_IMODE(Path(name).stat().st_mode) == stat.S_IMODE(usual.stat().st_mode)


def test_a_failed_write_keeps_the_old_output(command, monkeypatch):
    def fill_the_disk(self, path, **settings):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    Path("fit.nc").write_text("precious")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fill_the_disk)
    command.fails("cluster a.nc -k 2 -o fit.nc --overwrite", "fit.nc", "No space")


def test_a_file_that_appears_during_the_run_is_kept_and_so_is_the_fit(command):
    with dask.callbacks.Callback(start=lambda graph: Path("fit.nc").write_text("precious")):
        status, _, err = command.run("cluster a.nc -k 2 -o fit.nc")
    assert (status, Path("fit.nc").read_text()) == (1, "precious")
    assert "fit-2.nc" in err
    assert_same_fit("fit-2.nc", DATA.extremes.skmeans(2))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("when", ["ranking", "writing"])
def test_signals_end_the_run_and_leave_nothing(command, monkeypatch, tmp_path, stop, when):
    def send(*details, **settings):
        assert list(tmp_path.glob("*xextremes-*"))  # A scratch file, or the draft's folder.
        signal.raise_signal(stop)

    before, previous = contents(), signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(xr.Dataset, "to_netcdf", send)
    small = {"xextremes.load-limit": 100, "xextremes.block-size": 4000}
    with (
        dask.config.set({**small, "temporary-directory": str(tmp_path)}),
        dask.callbacks.Callback(posttask=send if when == "ranking" else None),
    ):
        ending = command.run("cluster a.nc -k 2 -o fit.nc")
    signal.signal(signal.SIGINT, previous)
    assert ending == (128 + stop, "", f"xextremes: stopped: {stop.name}\n")
    assert contents() == before
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.slow
def test_a_second_demo_overwrites_nothing(command):
    Path("xextremes-demo.png").write_text("precious")
    status, out, _ = command.run("demo")
    assert status == 0
    assert out.startswith("Simulated data")
    cosines = re.findall(r"cosine (\S+)", out)
    assert len(cosines) == 4
    assert min(map(float, cosines)) > 0.98
    assert Path("xextremes-demo.png").read_text() == "precious"
    assert Path("xextremes-demo-2.png").read_bytes().startswith(b"\x89PNG")
    assert xr.load_dataset("xextremes-demo-2.nc").sizes["cluster"] == 4
    command.fails("demo -o xextremes-demo-2.nc", "--overwrite")


@pytest.mark.slow
def test_version_imports_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "xextremes", "--version"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert done.stdout == f"xextremes {xextremes.__version__}\n"
    assert not re.search(r"\| +(numba|matplotlib|cartopy|dask.array)$", done.stderr, re.MULTILINE)


@pytest.mark.slow
def test_local_workers_give_the_same_fit(command):
    line = [sys.executable, "-m", "xextremes", "cluster", "a.nc", "-k", "3", "-o", "fit.nc"]
    done = subprocess.run([*line, "--workers", "1"], capture_output=True, text=True)
    assert done.returncode == 0
    assert all("compiling" in line for line in done.stderr.splitlines())
    assert_same_fit("fit.nc", DATA.extremes.skmeans(3))


@pytest.mark.slow
def test_a_scheduler_does_the_work(command):
    from distributed import LocalCluster

    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        address = cluster.scheduler_address
        command(f"cluster a.nc -k 3 -o fit.nc --scheduler {address}")
        assert cluster.scheduler.n_tasks > 0
    assert_same_fit("fit.nc", DATA.extremes.skmeans(3))
    with LocalCluster(n_workers=0, processes=False, **settings) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        line = f"cluster a.nc -k 3 --scheduler {cluster.scheduler_address}"
        assert "no workers yet" in command.warns(line)
    with dask.config.set({"distributed.comm.timeouts.connect": "100ms"}):
        command.fails(f"cluster a.nc -k 3 --scheduler {address}", "cannot reach", address)
    assert dask.base.get_scheduler() is None
