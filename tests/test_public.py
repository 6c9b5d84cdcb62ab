"""What was released keeps working, and nothing becomes public by accident."""

import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import xextremes
from tests.surface import public_callables, surface
from xextremes._record.options import OPTION_NAMES, OPTIONS_OF, Keywords

RELEASES = sorted((Path(__file__).parent / "fixtures" / "surface").glob("*.txt"))
FUNCTIONS = {name: getattr(member, "fget", member) for name, member in public_callables()}
FUNCTIONS = {name: member for name, member in FUNCTIONS.items() if callable(member)}
# The arguments that each method with shared options requires.
REQUIRED = {
    **dict.fromkeys(["standardize", "spectral", "elbow", "dependence", "faces"], ()),
    **dict.fromkeys(["skmeans", "kpc", "pca", "regions", "maxlinear", "stability"], (2,)),
    **dict.fromkeys(["sensitivity", "significance", "reproducibility", "basis"], (2,)),
    **dict.fromkeys(["return_levels", "event_set"], (1000,)),
    "compare": (None, 2),
    "fill_gaps": (),
    "geography": (2,),
    "patterns": (2,),
}


def released(path):
    rows = (line.split(" | ") for line in path.read_text("utf-8").splitlines())
    return {name: words for name, *words in rows}


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_signatures_and_flags_still_exist(path):
    now = surface()
    for name, words in released(path).items():
        assert set(words) <= set(now[name]), name
        added = set(now[name]) - set(words) - {"**"}
        assert all(re.search("=|^[-a-z]+:", word) for word in added), f"{name} needs a new argument"


def test_the_current_surface_is_recorded():
    warnings = [
        f"{cause}Warning" for cause in ("Assumption", "Data", "Extremes", "Search", "Usage")
    ]
    others = ["Extremes", "__version__", "maxlinear", "open_files", "tutorial"]
    assert dir(xextremes) == sorted(warnings + others)
    version = ".".join(xextremes.__version__.split(".")[:2])
    assert RELEASES[0].with_name(f"{version}.txt") in RELEASES
    assert surface() == released(RELEASES[-1])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_type_hints_resolve_and_cover_every_parameter(name):
    function = FUNCTIONS[name]
    hints = typing.get_type_hints(function)
    assert "return" in hints
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.name == "self" or parameter.annotation is not parameter.empty


@pytest.mark.slow
def test_importing_the_package_imports_no_heavy_library():
    code = (
        "import sys, pydoc, xextremes; pydoc.render_doc(xextremes.Extremes);"
        "print(*{'matplotlib', 'cartopy', 'numba'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code]).strip()


def test_every_option_has_a_static_type():
    assert set(typing.get_type_hints(Keywords)) == set(OPTION_NAMES)


@pytest.mark.parametrize("name", REQUIRED)
def test_options_that_a_method_does_not_list_are_refused(name):
    data = xextremes.tutorial.open_dataset("storms").isel(lat=[3, 9], lon=[3, 9])
    method = getattr(xextremes.Extremes, name)
    values = {
        **{"quantile": 0.9, "n_events": 50, "threshold": 9, "combine": "all", "margins": "frechet"},
        **{"tail_index": 2, "norm": 1, "weights": "area", "groupby": "time.month", "decluster": 2},
        "reference": data,
    }
    parameters = set(inspect.signature(method).parameters)
    assert set(OPTIONS_OF.get(name, OPTION_NAMES)) <= parameters
    arguments = [data if argument is None else argument for argument in REQUIRED[name]]
    for option in set(OPTION_NAMES) - parameters:
        with pytest.raises((TypeError, ValueError), match=option):
            method(data.extremes, *arguments, **{option: values[option]})


@pytest.mark.parametrize("name", REQUIRED)
def test_help_lists_exactly_the_options_of_the_method(name):
    method = getattr(xextremes.Extremes, name)
    section = method.__doc__.partition("Other Parameters")[2]
    assert set(re.findall(r"^(\w+) : ", section, re.MULTILINE)) == set(
        OPTIONS_OF.get(name, OPTION_NAMES)
    )
    assert inspect.signature(method).parameters["tail"].default == "upper"


def test_help_shows_the_effective_quantile():
    storms = xextremes.tutorial.open_dataset("storms").isel(lat=[3, 9], lon=[3, 9])
    quantile = storms.extremes.spectral().attrs["quantile"]
    assert f"quantile : float, default {quantile}\n" in xextremes.Extremes.skmeans.__doc__


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name.startswith("Extremes.")])
def test_help_defines_the_terms_that_it_uses(name):
    text = FUNCTIONS[name].__doc__ or ""
    for term in ("Y", "radius", "angle", "prototype"):
        if re.search(rf"\b{term}s?\b", text):
            assert f"*{term}*" in text
