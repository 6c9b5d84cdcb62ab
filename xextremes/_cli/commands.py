"""The commands. Each takes the parsed flags, writes its files, and returns what to print."""

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xextremes import _results, tutorial
from xextremes._cli.flags import Preparation
from xextremes._cli.running import (
    analyse,
    checked_outputs,
    describe_inputs,
    load_covariate,
    open_fit,
    running_on,
)
from xextremes._cli.tour import compile_kernels
from xextremes._cli.writing import Outputs, unused_paths
from xextremes._clustering.fit import Method
from xextremes._common.report import each_warning_once
from xextremes._files.open_files import Wanted, read_files
from xextremes._files.paths import about, find_files
from xextremes._record.options import recorded_options
from xextremes._time.axes import episode_members


def _report_clusters(result: xr.Dataset) -> list[str]:
    """Return the paragraphs that describe a fit or a classification."""
    heading = (
        f"{result.sizes['event']:,} events of {result.attrs['n_steps']:,} steps in "
        f"{result.sizes['cluster']} clusters; radius threshold {float(result['threshold']):.6g}"
    )
    notes = []
    if "objective" in result:
        heading += f", objective {float(result['objective']):.6g}"
        notes.append(result.attrs.get("k_reason", ""))
    if result.attrs.get("search_start") == "optimal":
        notes.append(
            "Prototypes from all time steps did not suit the events, so the optimal fit is used."
        )
    if not result.attrs.get("agreed", 1):
        notes.append(
            "Independent searches did not agree on this solution; raise --effort to search longer."
        )
    return [heading, _table(result.extremes.summary()), *notes]


def _report_verdict(fit: xr.Dataset, verdict: xr.Dataset) -> list[str]:
    """Return a fit's heading, its assessment with a column for each cluster, and the findings."""
    heading, _, *notes = _report_clusters(fit)
    table = verdict.extremes.summary().map(lambda v: f"{v:.4g}" if isinstance(v, float) else v)
    return [heading, *notes, table.T.to_string(), verdict.attrs["findings"]]


def _report_dependence(result: xr.Dataset, measure: str) -> list[str]:
    """Return a table of summary statistics over the distinct pairs, or over the map."""
    rows = {}
    for name in (name for name in map(str, result.data_vars) if name.endswith(measure)):
        values = result[name].values
        if "other_cell" in result.dims:
            values = values[np.tri(len(values), k=-1, dtype=bool)]
        rows[name] = pd.Series(values.ravel()).describe().drop("std")
    table = pd.DataFrame(rows).T.astype({"count": int}).rename(columns={"count": "pairs"})
    return [_table(table.rename_axis("measure"))]


def _report_pca(result: xr.Dataset) -> list[str]:
    table = result[["eigenvalue", "explained"]].reset_coords(drop=True).to_dataframe()
    heading = f"{len(table)} components, by falling eigenvalue"
    return [heading, _table(table.assign(cumulative=table["explained"].cumsum()))]


def _report_regions(result: xr.Dataset) -> list[str]:
    """Return a table of the regions. If there are several k, use that with the best silhouette."""
    compared = []
    if "k" in result.dims:
        compared = [_table(result[["silhouette", "cost"]].reset_coords(drop=True).to_dataframe())]
        result = result.sel(k=result.attrs["k_chosen"])
    columns = [name for name in result.data_vars if result[name].dims == ("region",)]
    table = result[columns].reset_coords(drop=True).to_dataframe()
    table = table[table["share"] > 0].astype({"medoid": int})
    heading = f"{len(table)} regions; mean silhouette {float(result['silhouette']):.3f}"
    return [heading, _table(table), *compared]


def _report_gev(fit: xr.Dataset) -> list[str]:
    """Return a table of the parameters and of the 100-year level, summarised over the cells."""
    roles = ("location", "scale", "shape", "slope")
    names = [name for role in roles for name in _results.names_with(fit, role).values()]
    arrays = {str(name): fit[name] for name in names}
    levels = fit.extremes.return_levels(100, progress=False)
    period = "100Y" if "blocks_per_year" in fit.attrs else "100_blocks"
    arrays |= {f"{name}_{period}": levels[name] for name in _results.names_with(levels, "level")}
    rows = {name: pd.Series(a.values.ravel()).describe() for name, a in arrays.items()}
    table = pd.DataFrame(rows).T[["count", "min", "50%", "max"]].astype({"count": int})
    table.columns = pd.Index(["cells", "min", "median", "max"])
    left_out = sum(int(fit[name].sum()) for name in _results.names_with(fit, "n_left_out").values())
    heading = (
        f"{fit.sizes['time']:,} blocks of time; incomplete blocks left out, over all cells: "
        f"{left_out:,}; cells without a fit: {fit.attrs['n_unfitted']:,}"
    )
    note = f"The levels are for the climate of {fit.attrs.get('last_year')}."
    text = (
        table.rename_axis("name").reset_index().to_string(index=False, float_format="{:.4g}".format)
    )
    return [heading, text, note * ("last_year" in fit.attrs)]


def _table(table: pd.DataFrame) -> str:
    return table.reset_index().to_string(index=False, float_format="{:.3f}".format)


_DEMO_PATHS = [Path("xextremes-demo.nc"), Path("xextremes-demo.png")]


def patterns(args: Namespace) -> str:
    """Fit clusters with the advised settings, and assess them."""
    verdicts = []

    def fit_and_assess(data: xr.Dataset, **options: object) -> xr.Dataset:
        with each_warning_once():  # Any gaps have been filled already.
            fit = data.extremes.patterns(args.k, fill_gaps=False, seed=args.seed, **options)
            shared = {name: options[name] for name in ("reference", "progress") if name in options}
            verdicts.append(data.extremes.assess(fit, seed=args.seed, **shared))
        return fit

    fit, outputs = analyse(args, lambda data: partial(fit_and_assess, data))
    return _finish(fit, outputs, _report_verdict(fit, *verdicts), *verdicts)


def cluster(args: Namespace) -> str:
    """Fit clusters to the files."""
    Method(args.method, args.seed, args.effort, args.search, args.dissimilarity)
    arguments = {"seed": args.seed, "effort": args.effort}
    if args.search != "optimal":
        arguments["search"] = args.search
    if args.dissimilarity != "cosine":
        arguments["dissimilarity"] = args.dissimilarity
    if args.fuzziness != 1:
        if args.method != "skmeans":
            raise ValueError("--fuzziness is for --method skmeans only")
        arguments["fuzziness"] = args.fuzziness
    fit, outputs = analyse(
        args, lambda data: partial(getattr(data.extremes, args.method), args.k, **arguments)
    )
    return _finish(fit, outputs, _report_clusters(fit))


def classify(args: Namespace) -> str:
    """Label the events in the files with a saved fit."""
    paths = find_files(args.files)
    others = {"fit": [args.fit], "reference": find_files(args.reference) if args.reference else []}
    preparation = Preparation.of(args)
    outputs = checked_outputs(args, paths, others | {"covariate": preparation.paths})
    fit = open_fit(args.fit)
    names = json.loads(fit.attrs.get("combined", "[]")) or [*_results.names_with(fit, "prototype")]
    if args.var and set(args.var) != set(names) and not len(args.var) == len(names) == 1:
        raise ValueError(f"--var names {args.var}, but {args.fit} was fitted to {names}")
    # The only variable of a fit may have another name in the new data.
    renames = {args.var[0]: names[0]} if args.var and len(names) == 1 else {}
    extra_coords, fit_dims = (
        [fit.attrs["groupby"]],
        [*episode_members(fit), *_results.sample_dims(fit)],
    )

    with ExitStack() as stack:
        wanted = Wanted(args.var or names, args.dim, fit_dims, extra_coords, args.group)
        source, reference = read_files(paths, wanted, stack), None
        if args.reference:
            wanted = Wanted(names, None, fit_dims, extra_coords, args.group)
            reference = read_files(others["reference"], wanted, stack).data
        with running_on(args.scheduler, args.workers), about(describe_inputs(paths, others)):
            options = recorded_options(fit.attrs) | {"dim": source.dims, "progress": args.progress}
            data = preparation.apply(source.data.rename(renames), options)
            reference = None if reference is None else preparation.apply(reference, options)
            labelled = data.extremes.classify(
                fit,
                reference=reference,
                dim=list(source.dims),
                all_steps=args.all_steps,
                progress=args.progress,
            )
            labelled.load()
    return _finish(labelled, outputs, _report_clusters(labelled))


def dependence(args: Namespace) -> str:
    """Measure the dependence of all pairs of cells, or of one cell with the others."""

    def method(data: xr.Dataset) -> Callable[..., xr.Dataset]:
        cell = None if args.cell is None else _cell(args.cell, data)
        return partial(data.extremes.dependence, args.measure, cell, block=args.block)

    result, outputs = analyse(args, method)
    return _finish(result, outputs, _report_dependence(result, args.measure))


def pca(args: Namespace) -> str:
    """Find the principal components of the extremes."""
    arguments = {"n_components": args.n_components, "method": args.method, "center": args.center}
    result, outputs = analyse(args, lambda data: partial(data.extremes.pca, **arguments))
    return _finish(result, outputs, _report_pca(result))


def regions(args: Namespace) -> str:
    """Split the cells into regions."""
    arguments = {"k": args.k, "block": args.block, "seed": args.seed}
    result, outputs = analyse(args, lambda data: partial(data.extremes.regions, **arguments))
    return _finish(result, outputs, _report_regions(result))


def gev(args: Namespace) -> str:
    """Fit the block maxima."""
    arguments = {name: vars(args)[name] for name in ("model", "block", "pool", "penalty", "level")}
    covariate = load_covariate(args.covariate)
    fit, outputs = analyse(args, lambda data: partial(data.extremes.gev, covariate, **arguments))
    return _finish(fit, outputs, _report_gev(fit))


def demo(args: Namespace) -> str:
    """Find and assess the known patterns of simulated storms."""
    result, figure = _DEMO_PATHS if args.overwrite else unused_paths(_DEMO_PATHS)
    outputs = Outputs(args.output or result, None, args.overwrite, args.plot or figure)
    outputs.check([])
    storms = tutorial.open_dataset("storms")
    fit = storms.extremes.patterns(storms.sizes["storm"])
    verdict = storms.extremes.assess(fit, n_splits=5)
    found = fit["pr"] ** fit.attrs["tail_index"]  # The true patterns have a tail index of 1.
    found /= np.sqrt((found**2).sum(["lat", "lon"]))
    cosines = xr.dot(found, storms["true_pattern"], dim=["lat", "lon"]).to_pandas()
    matches = [
        f"  cluster {cluster} is the {row.idxmax()} storm: cosine {row.max():.3f}"
        for cluster, row in cosines.iterrows()
    ]
    paragraphs = [
        f"Simulated data, not real weather: {storms.sizes['time']:,} days of rain over western "
        f"Europe, with {storms.sizes['storm']} known storm patterns.",
        *_report_verdict(fit, verdict),
        "\n".join(["How closely the true patterns were recovered (1 is exactly):", *matches]),
    ]
    return _finish(fit.assign_attrs(source=storms.attrs["source"]), outputs, paragraphs, verdict)


def compile(args: Namespace) -> str:
    """Fill the cache of compiled kernels."""
    return compile_kernels()


def _cell(text: str, data: xr.Dataset) -> str | dict[str, Any]:
    """Parse --cell as a column's name or as labels. Labels of numeric coordinates are numbers."""
    if text in data.data_vars or "=" not in text:
        return text
    labels: dict[str, Any] = {}
    for name, _, label in (part.partition("=") for part in text.split(",")):
        labels[name] = label
        if name not in data.coords or data[name].dtype.kind in "iuf":
            with suppress(ValueError):
                labels[name] = pd.to_numeric(label).item()
    return labels


def _finish(
    result: xr.Dataset, outputs: Outputs, paragraphs: list[str], verdict: xr.Dataset | None = None
) -> str:
    """Write the files, and return what to print."""
    if written := outputs.write(result, verdict):
        paragraphs = [*paragraphs, f"Wrote {' and '.join(map(str, written))}"]
    return "\n\n".join(filter(None, paragraphs))
