"""Measure the time that checking the values adds to a fit: python -m benchmarks.checks"""

import argparse
import time

from benchmarks.measure import table
from benchmarks.workload import K, rain
from xextremes._checks.values import survey


def cpu_time(call, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def row(shape):
    data = rain(*shape)
    fit = cpu_time(lambda: data.extremes.skmeans(K), 2)
    checks = cpu_time(lambda: survey(data.values, 1, 1), 3)
    return str(shape), f"{fit:.2f}", f"{checks:.3f}", f"{checks / fit:.1%}"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true")
    tiny = parser.parse_args(arguments).tiny
    shapes = [(1000, 5, 8)] if tiny else [(14_610, 80, 100), (50_000, 5, 6)]
    table("CPU seconds", ["shape", "fit", "checks", "share"], map(row, shapes))


if __name__ == "__main__":
    main()
