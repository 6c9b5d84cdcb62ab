"""Settings shared by the tests and the docstring examples."""

import functools
import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["XEXTREMES_OFFLINE"] = "1"
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(20_000)  # The default spends much of the run in walks over imported modules.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def _lacking(what):
    """Real data are not part of the repository. Where they are promised, a skip is a failure."""
    if os.environ.get("XEXTREMES_TESTS_NEED_DATA"):
        pytest.fail(f"the real data must be here, but {what} is missing")
    pytest.skip(f"needs {what}: see CONTRIBUTING.md")


@pytest.fixture(scope="session")
def example():
    """Load a data set of the tutorial, from its cache or from XEXTREMES_DATA."""
    from xextremes import tutorial

    opened = functools.cache(tutorial.open_dataset)

    def load(name):
        try:
            return opened(name).copy(deep=True)
        except FileNotFoundError:
            _lacking(f"the tutorial's {name!r}")

    return load


@pytest.fixture(scope="session")
def data_file():
    """Find a real file, by its name or a pattern, in or below the folder XEXTREMES_DATA."""

    def find(pattern):
        folder = os.environ.get("XEXTREMES_DATA")
        found = sorted(Path(folder).expanduser().rglob(pattern)) if folder else []
        return found[0] if found else _lacking(f"{pattern} in XEXTREMES_DATA")

    return find


@pytest.fixture(autouse=True, scope="session")
def _names_for_examples(doctest_namespace):
    import xextremes

    doctest_namespace["xextremes"] = xextremes


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
