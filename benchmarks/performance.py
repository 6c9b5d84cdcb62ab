"""Compare speed, memory and search with other libraries: python -m benchmarks.performance

The full run takes about half an hour, 10 GiB of memory and 20 GiB of temporary disk, on Linux.
"""

import argparse
import os
import platform
import tempfile

import numpy as np

import xextremes
from benchmarks import peers
from benchmarks.measure import best_time, fresh, table
from benchmarks.memory import memory
from benchmarks.workload import K, known_optima, rain, storms


def speed(args):
    shape = (1000, 5, 8) if args.tiny else (14_610, 80, 100)
    data = rain(*shape)
    fit_seconds, fit = best_time(lambda: data.extremes.skmeans(K), 1 if args.tiny else 8)
    angles = data.extremes.spectral().pr.values.reshape(fit.sizes["event"], -1)

    def pipelines():
        yield "xextremes", f"{fit_seconds:.2f}", "1", f"{fit.objective:.4f}"
        for name, pipeline, labeller in [
            ("NumPy on threads, faiss", peers.numpy_and_faiss, peers.faiss_labels),
            ("xarray on dask, faiss", peers.xarray_and_faiss, peers.faiss_labels),
            ("SciPy, scikit-learn", peers.scipy_and_sklearn, peers.sklearn_labels),
        ]:
            seconds, _ = best_time(lambda run=pipeline: run(data, K), 1 if args.tiny else 3)
            score = peers.objective(angles, labeller(angles, K, 10))
            yield name, f"{seconds:.2f}", f"{seconds / fit_seconds:.1f}", f"{score:.4f}"

    def variants():
        n, ny, nx = shape
        last = ("lat", "lon", "time")
        for name, make in [
            ("float64", lambda: data.astype("f8")),
            (
                "time last",
                lambda: data.transpose(*last).copy(data=np.moveaxis(data.values, 0, -1).copy()),
            ),
            ("no ties", lambda: rain(*shape, ties=False)),
            ("10 x the cells", lambda: rain(n, 2 * ny, 5 * nx)),
            ("10 x the steps", lambda: rain(10 * n, ny, nx)),
        ]:
            seconds = _fit_time(make(), args)
            yield name, f"{seconds:.2f}", f"{seconds / fit_seconds:.1f}"
        steps = 500 if args.tiny else 50_000
        short, long = (_fit_time(rain(length, 5, 6), args) for length in (steps, 10 * steps))
        yield f"{steps:,} steps on 30 stations", f"{short:.2f}", ""
        yield f"{10 * steps:,} steps on 30 stations", f"{long:.2f}", f"{long / short:.1f}"

    table(f"The whole job on {shape}", ["pipeline", "seconds", "ratio", "W"], pipelines())
    table("Other inputs", ["input", "seconds", "ratio"], variants())


def workloads(args):
    shape, repeats = ((1000, 5, 8), 1) if args.tiny else ((14_610, 80, 100), 5)

    def row(simulate):
        data = simulate(*shape)
        peer = best_time(lambda: peers.numpy_and_faiss(data, K), min(3, repeats))[0]
        calls = data.extremes.skmeans, data.extremes.patterns
        ours = [best_time(lambda call=call: call(K), repeats)[0] for call in calls]
        return simulate.__name__, f"{peer:.2f}", *(f"{s:.2f} ({peer / s:.1f} x)" for s in ours)

    header = ["workload", "NumPy with faiss", "`skmeans`", "`patterns`"]
    table(f"Seconds on {shape}", header, map(row, (rain, storms)))


def _fit_time(data, args):
    return best_time(lambda: data.extremes.skmeans(K), 1 if args.tiny else 3)[0]


def start(args):
    setup = "import xextremes; from benchmarks.workload import rain; data = rain(1000, 5, 8)"
    importing = min(
        fresh("import xarray", "import xextremes")[0] for _ in range(1 if args.tiny else 5)
    )
    rows = [("`import xextremes` after xarray", f"{importing:.3f}")]
    with tempfile.TemporaryDirectory() as cache:
        for name in ["first call ever, which compiles"] * (not args.tiny) + [
            "first call of a later process"
        ]:
            env = {} if args.tiny else {"NUMBA_CACHE_DIR": cache}
            rows.append((name, f"{fresh(setup, 'data.extremes.skmeans(3)', **env)[0]:.1f}"))
    table("Starting", ["step", "seconds"], rows)


def quality(args):
    cases = known_optima()[: 1 if args.tiny else None]
    try:
        data = {case.data: xextremes.tutorial.open_dataset(case.data) for case in cases}
    except (OSError, ImportError) as error:
        print(f"\nSearch quality is skipped: {error}")
        return
    header = ["data", "k", "xextremes", "slowest", "faiss", "median", "scikit-learn", "median"]
    table(
        "Seeds that reach the best known W, and seconds",
        header,
        (_case(case, data[case.data], args) for case in cases),
    )


def _case(case, data, args):
    spec = data.extremes.spectral(tail=case.tail, quantile=case.quantile)
    names = [name for name in spec.data_vars if name not in ("radius", "threshold")]
    angles = np.hstack([spec[name].values.reshape(case.events, -1) for name in names])
    spec.extremes.skmeans(2)
    row = [case.data, case.k]
    for labeller, seeds, typical in [
        (lambda seed: spec.extremes.skmeans(case.k, seed=seed).label.values, 100, max),
        (lambda seed: peers.faiss_labels(angles, case.k, 100, seed), 10, np.median),
        (lambda seed: peers.sklearn_labels(angles, case.k, 100, seed), 10, np.median),
    ]:
        chosen = range(1000, 1001 if args.tiny else 1000 + seeds)
        runs = [best_time(lambda s=seed, run=labeller: run(s), 1) for seed in chosen]
        reached = sum(peers.objective(angles, labels) < case.objective + 1e-9 for _, labels in runs)
        row += [f"{reached} of {len(runs)}", f"{typical([seconds for seconds, _ in runs]):.2f}"]
    return row


PARTS = {
    "workloads": workloads,
    "speed": speed,
    "start": start,
    "quality": quality,
    "memory": memory,
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args = parser.parse_args(argv)
    print(f"xextremes {xextremes.__version__}, {os.cpu_count()} cores, {platform.machine()}")
    for name in args.only:
        PARTS[name](args)


if __name__ == "__main__":
    main()
