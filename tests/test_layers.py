"""Imports point down only, and the public surface is the deliberate one."""

import ast
import inspect
from pathlib import Path

import pytest

import xextremes

PACKAGE = Path(xextremes.__file__).parent
LAYERS = [
    *("__main__", "_cli", "__init__", "_accessor", "_help", "tutorial", "_examples", "maxlinear"),
    *("_plot", "_verbs", "_model", "_events", "_data", "_blocks", "_core", "_report", "_version"),
]
ONLY_IN = {"matplotlib": {"_plot"}, "cartopy": {"_plot"}, "numba": {"_core"}, "dask": {"_blocks"}}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/*.py")]
    assert files
    for file in files:
        for top, *rest in imports(file):
            assert layer in ONLY_IN.get(top, LAYERS), (file.name, top)
            assert (layer, top) != ("_core", "xarray"), file.name
            if top == "xextremes":
                assert rest[0] in LAYERS[LAYERS.index(layer) :], (file.name, rest)


def test_the_public_names():
    assert dir(xextremes) == ["Extremes", "__version__", "maxlinear", "tutorial"]
    assert xextremes.tutorial.__all__ == ["open_dataset"]
    assert {name for name in vars(xextremes.Extremes) if not name.startswith("_")} == {
        *("standardize", "spectral", "skmeans", "kpc", "classify", "maxlinear", "plot"),
        *("elbow", "stability", "sensitivity", "significance", "composite", "groups", "summary"),
    }


@pytest.mark.parametrize("name", ["spectral", "skmeans", "kpc", "elbow", "stability", "maxlinear"])
def test_shared_options_show_in_signatures_and_help(name):
    method = getattr(xextremes.Extremes, name)
    assert inspect.signature(method).parameters["tail"].default == "upper"
    assert "\nmin_coverage : float\n" in method.__doc__
