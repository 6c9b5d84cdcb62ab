"""The parser of the command line: its commands, their flags and their help."""

import argparse
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from xextremes._accessor import Extremes
from xextremes._cli import messages
from xextremes._record.options import ADVISED, OPTION_SPECS, SELECTORS
from xextremes._version import __version__

_MAX_WORKERS = 1_024


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def _workers(text: str) -> int:
    if count(text) > _MAX_WORKERS:
        raise argparse.ArgumentTypeError(f"must be at most {_MAX_WORKERS:,}, not {text}")
    return int(text)


def _steps_or_duration(text: str) -> int | str:
    if any(map(str.isalpha, text)):
        return text
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(
            f"must be a whole number of steps or a duration such as 3D, not {text!r}"
        )
    return int(text)


_TERMS = (
    "A cell is one series: a grid point, a station or a column. The values of each cell are "
    "standardised by ranking them, and the radius of a time step is the norm of its standardised "
    "values over all cells. Events are the time steps with the largest radius."
)


def _add_options(command: argparse.ArgumentParser, method: str) -> None:
    """Add a flag for each shared option that a method of the accessor takes."""
    parameters = inspect.signature(getattr(Extremes, method)).parameters
    about = ("events", _TERMS) if "quantile" in parameters else ("extremes",)
    group = command.add_argument_group(*about)
    selectors = group.add_mutually_exclusive_group() if "quantile" in parameters else group
    for name, spec in OPTION_SPECS.items():
        if name in parameters and spec.flag is not None:
            value = (ADVISED if method == "patterns" else {}).get(name, spec.effective_default)
            default = (
                "" if value is None else f"(default: {value}{' on grids' * (name == 'weights')})"
            )
            text = " ".join(filter(None, [spec.summary, spec.flag.get("help"), default]))
            settings: dict[str, Any] = {**spec.flag, "help": text}
            container = selectors if name in SELECTORS else group
            container.add_argument(messages.flag_name(name), **settings)


def _add_input(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("input")
    add = group.add_argument
    listed: dict[str, Any] = {"type": names, "action": "extend", "metavar": "NAME,..."}
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="Files, Zarr stores or quoted patterns. The data may be split between them by time, "
        "variable, ensemble member or station.",
    )
    add("--var", help="The variables to analyse jointly. (default: all along time)", **listed)
    add(
        "--dim",
        help="The sample dimension. Give member,time to pool ensemble members. (default: time)",
        **listed,
    )
    add("--group", metavar="PATH", help="The group inside each file, if several contain data.")


def _add_preparing(command: argparse.ArgumentParser, fills: bool) -> None:
    add = command.add_argument_group("preparing the data and any reference").add_argument
    add(
        "--fill-gaps",
        action=argparse.BooleanOptionalAction,
        default=fills,
        help="Fill missing values from the cells that report, so that patterns do not follow the "
        f"gaps. (default: {'yes' if fills else 'no'})",
    )
    add(
        "--detrend",
        nargs="?",
        const="time",
        metavar="MODEL,COVARIATE",
        help="Bring the data to the climate of their last year. The model is shift (for "
        "temperature), scale (for rain and flow), or one for each variable, as in "
        "tas=shift,pr=scale. The covariate is time, FILE or FILE:NAME. (default: shift,time)",
    )
    add(
        "--episodes",
        type=_steps_or_duration,
        metavar="WINDOW",
        help="Use one step for each storm or flood, with each cell's own peak. Peaks within this "
        "number of steps, or a duration such as 5D, belong to one episode.",
    )


def _add_output(command: argparse.ArgumentParser, what: str) -> None:
    add = command.add_argument_group("output").add_argument
    saving = f"Save {what} as NetCDF, or as Zarr if the name ends in .zarr."
    add("-o", "--output", type=Path, metavar="FILE", help=saving)
    add("--plot", type=Path, metavar="FILE", help="Save the figure, for example as .png or .pdf.")
    add("--overwrite", action="store_true", help="Replace existing output, but never an input.")


def _add_running(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("running")
    add = group.add_mutually_exclusive_group().add_argument
    cluster = "Run on this dask cluster, whose workers must be able to read the files."
    add("--scheduler", metavar="ADDRESS", help=cluster)
    add("--workers", type=_workers, metavar="N", help="Run on a local cluster of N processes.")
    group.add_argument(
        "--no-progress", dest="progress", action="store_false", help="Do not show progress bars."
    )


AddArgument = Callable[..., argparse.Action]


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)
        # The specification of the options refers to these converters by name.
        self.register("type", "names", names)
        self.register("type", "steps_or_duration", _steps_or_duration)

    def error(self, message: str) -> NoReturn:
        messages.print_message("error", f"{message}; see {self.prog} --help")
        self.exit(2)


def parser() -> argparse.ArgumentParser:
    """Return the parser for all commands."""
    top = _Parser(prog="xextremes", description="Find the typical patterns of extreme events.")
    top.add_argument("--version", action="version", version=f"xextremes {__version__}")
    commands = top.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"Example: xextremes {name} {example}",
        )

    for name, (method, add_arguments, purpose, example) in _ANALYSES.items():
        analysis = command(name, purpose, example)
        _add_input(analysis)
        add_arguments(analysis.add_argument_group(name).add_argument)
        _add_preparing(analysis, fills=name == "patterns")
        _add_options(analysis, method)
        _add_output(analysis, "the result")
        _add_running(analysis)
    demo = command(
        "demo",
        "simulate storms, find and assess their patterns, and save the fit and a one-page report",
        "--plot page.pdf",
    )
    _add_output(demo, "the fit")
    command("compile", "compile the kernels of all methods now, for an image or a cluster", "")
    return top


def _add_seed(add: AddArgument) -> None:
    add("--seed", type=int, default=0, metavar="N", help="The seed of the search. (default: 0)")


def _patterns(add: AddArgument) -> None:
    add("-k", type=_count_or_auto, default="auto", help="The number of clusters. (default: auto)")
    _add_seed(add)
    report = "Save the one-page figure of the assessment, for example as .pdf or .png."
    add("--report", type=Path, metavar="FILE", help=report)


def _cluster(add: AddArgument) -> None:
    add("-k", type=_count_or_auto, required=True, help="The number of clusters, or auto.")
    add(
        "--method",
        choices=["skmeans", "kpc"],
        default="skmeans",
        help="Spherical k-means or spherical k-principal-components. (default: skmeans)",
    )
    _add_seed(add)
    add(
        "--search",
        choices=["optimal", "stable"],
        default="optimal",
        help="Find the best fit to the events, or use all time steps to find patterns that "
        "reproduce better. (default: optimal)",
    )
    add(
        "--dissimilarity",
        choices=["cosine", "angle", "hellinger", "manhattan"],
        default="cosine",
        help="How an event is compared with a prototype. (default: cosine)",
    )
    effort = "Multiply the amount of searching by this factor. (default: 1)"
    add("--effort", type=float, default=1, metavar="X", help=effort)
    add("--init", type=Path, metavar="FILE", help="Start the search from this saved fit.")
    add("--event-weights", metavar="NAME", help="Weight the events by this variable along time.")
    fuzziness = "Above 1, each event belongs to every cluster to some degree. (default: 1)"
    add("--fuzziness", type=float, default=1, metavar="M", help=fuzziness)


def _classify(add: AddArgument) -> None:
    add("--fit", type=Path, required=True, metavar="FILE", help="A fit that a command has saved.")
    add("--all-steps", action="store_true", help="Label every time step, not only the events.")


def _dependence(add: AddArgument) -> None:
    add(
        "--measure",
        choices=["chi", "chibar", "tpdm", "madogram", "elliptical"],
        default="chi",
        help="The measure of dependence. For chi, chibar and elliptical, --quantile applies to "
        "the values of each cell, not to the radius. (default: chi)",
    )
    add("--cell", help="Pair only this cell with the others. Give lat=50,lon=10, or its name.")
    block = "For the madogram, take maxima over years (YS), months (MS) or a number of steps."
    add("--block", type=_count_or_name, help=block)


def _pca(add: AddArgument) -> None:
    number = "The number of components."
    add("-n", "--n-components", type=count, required=True, metavar="N", help=number)
    add(
        "--method",
        choices=["tpdm", "angles", "pairwise", "elliptical"],
        default="tpdm",
        help="The matrix to decompose: the tail pairwise dependence matrix, the products of the "
        "angles (standardised values divided by the radius), the TPDM estimated for each pair "
        "separately, or the tail correlations of an elliptical copula. (default: tpdm)",
    )
    add("--center", action="store_true", help="With --method angles, subtract the mean angle.")


def _regions(add: AddArgument) -> None:
    add("-k", type=_counts, required=True, help="The number of regions, or a list such as 2,3,4.")
    block = "Take maxima over years (YS), months (MS) or a number of steps. (default: YS)"
    add("--block", type=_count_or_name, default="YS", help=block)
    _add_seed(add)


def _gev(add: AddArgument) -> None:
    add(
        "--covariate",
        metavar="FILE",
        help="The series that describes the climate: time, FILE, or FILE:NAME for one of its "
        "variables. (default: a constant climate)",
    )
    add(
        "--model",
        choices=["shift", "scale"],
        default="shift",
        help="Whether the covariate shifts the maxima, as for temperature, or multiplies them, as "
        "for rain. (default: shift)",
    )
    block = "Take maxima over years (YS, or YS-JUL from July) or a number of steps. (default: YS)"
    add("--block", type=_count_or_name, default="YS", help=block)
    add("--pool", default=True, metavar="NAME", help="Pool only cells that share this coordinate.")
    add("--no-pool", dest="pool", action="store_false", help="Do not pool the shapes of the cells.")
    penalty = "The weight of the penalty on the squared shape. (default: 4)"
    add("--penalty", type=float, default=4, metavar="X", help=penalty)
    level = "The level of the confidence intervals. (default: 0.95)"
    add("--level", type=float, default=0.95, metavar="P", help=level)


def _count_or_auto(text: str) -> int | str:
    return text if text == "auto" else count(text)


def _count_or_name(text: str) -> int | str:
    return text if any(map(str.isalpha, text)) else count(text)


def _counts(text: str) -> int | list[int]:
    return list(map(count, names(text))) if "," in text else count(text)


# For each command: the accessor's method, a function that adds its flags, its purpose, an example.
_ANALYSES = {
    "patterns": (
        "patterns",
        _patterns,
        "find the patterns of extreme events with the advised settings, and assess them",
        "pr_*.nc -o fit.nc --report page.pdf",
    ),
    "cluster": (
        "skmeans",
        _cluster,
        "cluster the extreme events, with the settings of the original paper",
        "slp_*.nc -k 6 --tail lower -o fit.nc --plot maps.png",
    ),
    "classify": (
        "classify",
        _classify,
        "label the extreme events of new data with a saved fit",
        "future_*.nc --fit fit.nc --reference past_*.nc -o labels.nc",
    ),
    "dependence": (
        "dependence",
        _dependence,
        "measure the dependence between the extremes of pairs of cells",
        "pr_*.nc --cell lat=50,lon=10 -o chi.nc --plot chi.png",
    ),
    "pca": (
        "pca",
        _pca,
        "find the principal components of the extremes",
        "pr_*.nc -n 6 --weights area -o pca.nc --plot patterns.png",
    ),
    "regions": (
        "regions",
        _regions,
        "divide the cells into regions within which the maxima are strongly dependent",
        "pr_*.nc -k 3,4,5,6 -o regions.nc --plot regions.png",
    ),
    "gev": (
        "gev",
        _gev,
        "fit a generalised extreme value distribution to the yearly maxima of each cell",
        "tasmax_*.nc --covariate gmst.nc -o gev.nc --plot levels.png",
    ),
}
