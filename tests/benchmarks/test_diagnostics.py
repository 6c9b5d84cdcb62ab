import pytest

from benchmarks import comparisons, diagnostics, reproducibility, resampling


def test_every_study_prints_its_table(capsys, monkeypatch):
    monkeypatch.setattr(diagnostics, "EFFORT", 0.005)
    monkeypatch.setattr(diagnostics, "RESAMPLES", 4)
    diagnostics.main(["--runs", "1"])
    rows = {line.split(" | ")[0][2:]: line for line in capsys.readouterr().out.splitlines()}
    assert {"all", *diagnostics.WITHOUT_CLUSTERS, *diagnostics.NULLS, "independent"} <= set(rows)
    assert rows["independent noise, 30 cells"].endswith("| 0.0 % | 0.0 % |")


@pytest.mark.parametrize(
    ("script", "last"),
    [
        (comparisons, "| a field twice as smooth | own |"),
        (reproducibility, "| noise, 12 cells |"),
        (resampling, "| compare, own ranks |"),
    ],
)
def test_the_tiny_forms_run(capsys, script, last):
    script.main(["--tiny"])
    assert capsys.readouterr().out.splitlines()[-1].startswith(last)
