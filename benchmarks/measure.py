"""Timing, fresh processes and tables."""

import os
import subprocess
import sys
import time
from pathlib import Path


def best_time(call, repeats=5):
    """The shortest of some runs, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_gib():
    """This process's peak resident memory. Linux only: ru_maxrss would include the parent's."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 2**20


def fresh(code, timed, **env):
    """Run some code and then a timed statement in a new process; give seconds and peak GiB."""
    script = (
        f"import time\n{code}\nstart = time.perf_counter()\n{timed}\n"
        "seconds = time.perf_counter() - start\n"
        "from benchmarks.measure import peak_gib\nprint(seconds, peak_gib())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[1],
        env={**os.environ, **env},
        stdout=subprocess.PIPE,
        check=True,
    )
    return tuple(map(float, done.stdout.split()[-2:]))


def table(title, header, rows):
    """Print a Markdown table as its rows arrive."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
