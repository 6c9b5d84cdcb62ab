"""Imports point down only, and heavy libraries stay where they belong."""

import ast
from pathlib import Path

import pytest

import xextremes

PACKAGE = Path(xextremes.__file__).parent
LAYERS = [
    *("__main__", "_cli", "__init__", "_accessor", "tutorial", "_examples", "maxlinear", "_plot"),
    *("_diagnostics", "_describe", "_risk", "_dependence", "_clustering", "_prepare", "_events"),
    *(
        "_files",
        "_read",
        "_checks",
        "_record",
        "_ranks",
        "_grid",
        "_results",
        "_time",
        "_blocks",
        "_common",
    ),
    "_version",
]
ONLY_IN = {
    "matplotlib": {"_plot"},
    "cartopy": {"_plot"},
    "numba": {"_common"},
    "dask": {"_blocks", "_files"},
}
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imports(file):
    for node in ast.walk(ast.parse((PACKAGE / file).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("file", FILES, ids=Path.as_posix)
def test_imports_point_down(file):
    layer, found = file.parts[0].removesuffix(".py"), list(imports(file))
    assert layer in LAYERS
    for top, *rest in found:
        assert layer in ONLY_IN.get(top, LAYERS), top
        assert [top, *rest] != ["functools", "cached_property"], "use that of _common.threads"
        if top == "xextremes":
            assert rest[0] in LAYERS[LAYERS.index(layer) :], rest
    if any(path[:3] == ["xextremes", "_common", "jit"] for path in found):
        assert not {"xarray", "dask"} & {path[0] for path in found}, "kernels take plain arrays"
