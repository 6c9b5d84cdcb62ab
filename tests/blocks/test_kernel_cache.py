"""Cached machine code is used when it is right, and only then."""

import shutil
import sys
from pathlib import Path

import pytest

import xextremes
from tests.blocks.test_running import run

CALL = """
from xextremes.outer import twice
print(twice(1), sum(twice.stats.cache_hits.values()))
"""
KERNEL = "from xextremes._common.jit import kernel\n{}\n@kernel\ndef {}(x):\n    return {}\n"


@pytest.fixture
def package(tmp_path):
    """A package of the same name, with a kernel that reaches a constant through another."""
    folder = tmp_path / "xextremes"
    runtime = Path(xextremes.__file__).parent / "_common"
    shutil.copytree(runtime, folder / "_common", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "__init__.py").touch()
    (folder / "constants.py").write_text("STEP = 1")
    (folder / "inner.py").write_text(
        KERNEL.format("from xextremes import constants", "once", "x + constants.STEP")
    )
    (folder / "outer.py").write_text(
        KERNEL.format("from xextremes.inner import once", "twice", "once(once(x))")
    )
    return folder


def call(package, before=""):
    env = {"PYTHONPATH": str(package.parent), "NUMBA_CACHE_DIR": str(package.parent / "cache")}
    return run(before + CALL, **env).stdout.split()


@pytest.mark.slow
def test_only_a_change_that_a_kernel_can_reach_compiles_it_again(package):
    assert call(package) == ["3", "0"]
    (package / "unrelated.py").write_text("STEP = 5")
    assert call(package) == ["3", "1"]
    (package / "constants.py").write_text("STEP = 10")
    assert call(package) == ["21", "0"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_kernels_run_when_the_cache_is_full(package):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    assert call(package, limit) == ["3", "0"]
    assert not list(package.parent.rglob("*.nbc"))


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbc", 900)])
def test_a_damaged_cache_is_compiled_again_and_repaired(package, suffix, kept):
    call(package)
    for path in package.parent.rglob(f"*.{suffix}"):
        path.write_bytes(path.read_bytes()[:kept])
    assert call(package) == ["3", "0"]
    assert call(package) == ["3", "1"]


@pytest.mark.slow
def test_a_cache_is_used_when_no_folder_is_writable(package):
    call(package)
    read_only = """
import tempfile
def refuse(*arguments, **keywords):  # Permissions would not stop a test that runs as root.
    raise OSError(30, "Read-only file system")
tempfile.TemporaryFile = refuse
"""
    assert call(package, read_only) == ["3", "1"]
