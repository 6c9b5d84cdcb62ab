"""Small data and a way to run the command, for the tests of the command line."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from xextremes._cli import main


def weather(seed=0, n=400):
    """Two dependent variables on a small grid."""
    random = np.random.default_rng(seed)
    shared = random.pareto(1, (n, 3, 1))
    fields = (shared * random.uniform(0.3, 1, (2, n, 3, 4))).astype(np.float32)
    dims = ("time", "lat", "lon")
    return xr.Dataset(
        {"pr": (dims, fields[0], {"units": "mm"}), "tas": (dims, -fields[1, :, ::-1])},
        {
            "time": pd.date_range("2000-01-01", periods=n),
            "lat": [30.0, 50.0, 70.0],
            "lon": [0.0, 5.0, 10.0, 15.0],
        },
    )


def assert_same_fit(path, expected):
    """The file holds this result."""
    found = xr.load_dataset(path, decode_times=False)
    assert set(found.data_vars) == set(expected.data_vars)
    for name in expected.data_vars:
        xr.testing.assert_allclose(found[name].variable, expected[name].variable, atol=1e-12)


def contents():
    """Every file under the current folder."""
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


class Command:
    """Runs ``xextremes`` in this process and in an empty folder."""

    def __init__(self, capsys, monkeypatch, folder):
        self.capsys = capsys
        monkeypatch.chdir(folder)

    def run(self, line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        plt.close("all")
        out, err = self.capsys.readouterr()
        # Not every machine has Natural Earth cached.
        return status, out, re.sub(r".*the map has no coastlines.*\n", "", err)

    def __call__(self, line):
        """Succeed in silence on stderr; return stdout."""
        status, out, err = self.run(line)
        assert (status, err) == (0, "")
        return out

    def warns(self, line):
        """Succeed with one warning, and return it."""
        status, _, err = self.run(line)
        assert (status, err.count("\n")) == (0, 1)
        assert err.startswith("xextremes: warning: ")
        return err

    def fails(self, line, *words):
        """Fail with one line that has the words, and change no file."""
        before = contents()
        status, out, err = self.run(line)
        assert status in (1, 2)
        assert (out, err.count("\n")) == ("", 1)
        assert err.startswith("xextremes: error: ")
        assert all(word in err for word in words), err
        assert contents() == before
