"""The statistical studies run in a reduced form."""

import numpy as np
import pytest

from validation import (
    comparisons,
    diagnostics,
    gaps,
    gev,
    given_fits,
    joint_probabilities,
    preparing,
    reference_rates,
    reproducibility,
    return_levels,
    trends_and_composites,
)


@pytest.mark.slow
def test_the_study_of_diagnostics_prints_its_tables(capsys, monkeypatch):
    monkeypatch.setattr(diagnostics, "EFFORT", 0.005)
    monkeypatch.setattr(diagnostics, "RESAMPLES", 4)
    diagnostics.main(["--runs", "1"])
    rows = {line.split(" | ")[0][2:]: line for line in capsys.readouterr().out.splitlines()}
    assert {"all", *diagnostics.WITHOUT_CLUSTERS, *diagnostics.NULLS, "independent"} <= set(rows)
    assert rows["independent noise, 30 cells"].endswith("| 0.0 % | 0.0 % |")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "row"),
    [
        (comparisons, "| a field twice as smooth | own |"),
        (gaps, "| gaps during storms |"),
        (gev, "| heat | 30 | yes | yes |"),
        (given_fits, "| four storms |"),
        (joint_probabilities, "| Gaussian rain | 50 |"),
        (preparing, "| log-normal | 10D |"),
        (reference_rates, "| noise, 100 cells |"),
        (reproducibility, "| noise, 12 cells |"),
        (return_levels, "| 300 | runs of 5 |"),
        (trends_and_composites, "| 8 events |"),
    ],
)
def test_the_tiny_forms_run(capsys, script, row):
    script.main(["--tiny"])
    assert row in capsys.readouterr().out


@pytest.mark.slow
def test_trend_tests_hold_their_level_and_detect_a_fourfold_rise():
    design, rng = trends_and_composites.Design(spread=0), np.random.default_rng(0)
    row = trends_and_composites.trend_row(design, 60, rng)
    false_trends, false_covariates, power, coverage = map(float, row)
    # With 60 repeats, a rate of 5 % exceeds 15 % with a probability below 0.001.
    assert max(false_trends, false_covariates, 100 - coverage) <= 15
    assert power > 30


def test_composite_tests_hold_their_level_and_detect_a_shift():
    design, rng = trends_and_composites.Design(), np.random.default_rng(0)
    row = trends_and_composites.composite_row(design, 10, rng)
    false_cells, *_, power = map(float, row)
    assert false_cells < 7.5
    assert power > 80
