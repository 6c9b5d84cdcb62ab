"""The benchmarks run in their tiny form."""

import pytest

from benchmarks import composite, gev, preparing, ranking, resampling, verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "row"),
    [
        (composite, "| in memory | True |"),
        (gev, "| 100 |"),
        (preparing, "| detrend |"),
        (ranking, "| tail_index=2 |"),
        (resampling, "| compare, own ranks |"),
        (verdict, "| `assess(fit)` |"),
    ],
)
def test_the_table_is_printed(script, row, capsys):
    script.main(["--tiny"])
    assert row in capsys.readouterr().out
