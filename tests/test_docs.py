"""Every Python example in the README and the manual runs."""

import re
from pathlib import Path

import pytest
import xarray as xr

import xextremes

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"(?<!-->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if EXAMPLE.search(page.read_text("utf-8"))]
REAL_EXAMPLE = re.compile(
    r"<!-- needs real data -->\n```python\n(.*?)^```", re.DOTALL | re.MULTILINE
)
WITH_REAL_DATA = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if REAL_EXAMPLE.search(page.read_text("utf-8"))
]


def run(page):
    names = {}
    for code in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "xextremes" in run(page)


@pytest.mark.slow
def test_the_readme_example_needs_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(ROOT / "README.md")["fit"].sizes["cluster"] == 4
    assert {path.name for path in tmp_path.iterdir()} == {"fit.nc", "verdict.png"}


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_REAL_DATA, ids=lambda page: page.name)
def test_the_examples_on_real_data(page, example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(xextremes.tutorial, "open_dataset", example)
    names = {"xextremes": xextremes}
    for code in REAL_EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
    assert any(isinstance(value, xr.Dataset | xr.DataArray) for value in names.values())
    if page.name == "options.md":
        assert names["inside"].sizes == {"cluster": 3}


def test_the_overview_lists_every_method():
    listed = set(
        re.findall(
            r"`(?:result\.extremes\.)?(\w+)\(", (ROOT / "docs/overview.md").read_text("utf-8")
        )
    )
    assert listed - {"help"} == {name for name in dir(xextremes.Extremes) if name[0] != "_"}
