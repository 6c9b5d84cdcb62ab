"""Settings shared by the tests and the docstring examples."""

import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHARED = Path(__file__).parent.parent / "shared" / "data"

os.environ["XEXTREMES_OFFLINE"] = "1"
os.environ["MPLBACKEND"] = "Agg"
if SHARED.is_dir():
    os.environ["CARTOPY_DATA_DIR"] = str(SHARED / "cartopy")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data, which is not part of the repository."""
    if not SHARED.is_dir():
        if os.environ.get("CI"):
            pytest.fail("CI must run the tests on real data, but ../shared/data is missing")
        pytest.skip("needs the real data in ../shared/data")
    return SHARED


@pytest.fixture(autouse=True, scope="session")
def _names_for_examples(doctest_namespace):
    import xextremes

    doctest_namespace["xextremes"] = xextremes


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
