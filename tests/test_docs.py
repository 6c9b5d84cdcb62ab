"""Every Python example in the README and the manual runs."""

import re
from pathlib import Path

import pytest

import xextremes

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"(?<!-->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if EXAMPLE.search(page.read_text("utf-8"))]


def run(page):
    names = {}
    for code in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "xextremes" in run(page)


def test_the_readme_example_needs_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(ROOT / "README.md")["fit"].sizes["cluster"] == 4
    assert {path.name for path in tmp_path.iterdir()} == {"fit.nc", "maps.png"}


def test_the_compound_example_on_real_data(example):
    example("iberia_observed")
    page = (ROOT / "docs" / "options.md").read_text("utf-8")
    (code,) = re.findall(r"<!-- needs real data -->\n```python\n(.*?)```", page, re.DOTALL)
    names = {"xextremes": xextremes}
    exec(code, names)
    assert names["inside"].sizes == {"cluster": 3}
