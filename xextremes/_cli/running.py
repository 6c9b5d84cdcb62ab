"""The steps that all commands share: read the flags and the files, and run a method."""

import logging
from argparse import Namespace
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

from xextremes import _results
from xextremes._cli.flags import InFile, Preparation, by_variable, exists, in_file, load_series
from xextremes._cli.writing import Outputs
from xextremes._common.attributes import attribute
from xextremes._common.report import UsageWarning, warn
from xextremes._files import opening
from xextremes._files.open_files import Wanted, open_files, read_files
from xextremes._files.paths import about, find_files, named, require
from xextremes._read import read_input
from xextremes._record.options import OPTION_NAMES, parse_options
from xextremes._record.variables import measured_variables
from xextremes._time.axes import time_dimensions


def _parse_weight(text: str) -> str | float | InFile:
    with suppress(ValueError):
        return float(text)
    if text != "area" and not exists(text):
        raise ValueError(
            f"--weights: {text} does not exist; give area, a number, FILE or FILE:NAME"
        )
    return text if text == "area" else in_file(text)


def _parse_weights(flags: Sequence[str]) -> list[tuple[str, str | float | InFile]]:
    """Parse --weights into pairs of a variable's name ("" for all variables) and a value.

    The name of a file may itself contain a comma, an equals sign or a colon.
    """
    entries = []
    for flag in flags:
        is_single_path = exists(flag) or exists(flag.partition("=")[2] or flag)
        for text in [flag] if is_single_path else flag.split(","):
            name, _, value = (
                ("", "", text) if exists(text) or "=" not in text else text.partition("=")
            )
            entries.append((name, _parse_weight(value)))
    return entries


def _load_weights(
    record: str | float | InFile, sample_dims: Collection[Hashable]
) -> str | float | xr.DataArray:
    """Return the weights of one entry of --weights. A missing value in a file masks its cell."""
    if not isinstance(record, InFile):
        return record
    with ExitStack() as files:
        data = opening.open_file(record.path, files)
        areas = [n for n in data if attribute(data[n], "standard_name") == "cell_area"]
        choices = [*measured_variables(data), *areas]
        name = record.name or (choices[0] if len(choices) == 1 else None)
        if name not in data.variables:
            raise ValueError(f"give --weights {record.path}:NAME with a NAME from {choices[:20]}")
        weights = data[name]
        # Masks often have a time dimension of length 1, and a GeoTIFF has one band.
        time_dims = {*sample_dims, *time_dimensions(data, weights.dims)}
        single = [dim for dim in {*time_dims, "band"} if weights.sizes.get(dim) == 1]
        weights = weights.squeeze(single, drop=True)
        if along_time := [dim for dim in weights.dims if dim in time_dims]:
            raise ValueError(
                f"{name!r} in {record.path} runs along {along_time}, but weights must have one "
                "value for each cell; select one time step, or average over time"
            )
        return weights.load().fillna(0)


@contextmanager
def running_on(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Use a dask cluster within this context, if --scheduler or --workers was given."""
    if scheduler is None and workers is None:
        yield
        return
    require("distributed", "--scheduler" if workers is None else "--workers")
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        # A failure is reported as a one-line error, which dask's log would only repeat.
        stack.callback(logging.disable, logging.NOTSET)
        logging.disable()
        if workers is not None:
            local = LocalCluster(
                n_workers=workers,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL + 1,
            )
            stack.enter_context(Client(stack.enter_context(local)))
        else:
            try:
                client = stack.enter_context(Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise OSError(f"cannot reach a dask scheduler at {scheduler}: {error}") from error
            # Make it current only after connecting, or a failed client would stay the default.
            stack.enter_context(client.as_current())
            if not client.nthreads():
                # Do not wait here: an adaptive cluster starts workers only once it has tasks.
                message = f"the scheduler at {scheduler} has no workers yet; waiting for one"
                warn(message, UsageWarning)
        yield


def analyse(
    args: Namespace, method_of: Callable[[xr.Dataset], Callable[..., xr.Dataset]]
) -> tuple[xr.Dataset, Outputs]:
    """Run a method on the data in the files, with the options from the flags.

    All checks that do not need the data are made before the data are read.
    """
    flags, options = vars(args), _plain_options(args)
    weight_entries = _parse_weights(flags.get("weights") or ())
    by_variable("--weights", weight_entries)
    paths, init, preparation = find_files(args.files), flags.get("init"), Preparation.of(args)
    covariate = flags.get("covariate") or "time"
    others = {
        "reference": find_files(args.reference) if flags.get("reference") else [],
        "weights": [value.path for _, value in weight_entries if isinstance(value, InFile)],
        "fit": [init] if init else [],
        "covariate": preparation.paths + ([] if covariate == "time" else [in_file(covariate).path]),
    }
    outputs = checked_outputs(args, paths, others)

    with ExitStack() as stack:
        naming = map(flags.get, ("groupby", "event_weights", "pool"))
        extra_coords = [name for name in naming if isinstance(name, str)]
        data = open_files(
            paths, variables=args.var, dim=args.dim, coords=extra_coords or None, group=args.group
        )
        stack.enter_context(data)
        with about(named(paths)):
            record = read_input(data, args.dim)
        options["dim"] = list(record.dims)
        if others["reference"]:
            wanted = Wanted(record.names, None, record.dims, extra_coords, args.group)
            options["reference"] = read_files(others["reference"], wanted, stack).data
        if weight_entries:
            loaded = [(name, _load_weights(value, record.dims)) for name, value in weight_entries]
            options["weights"] = by_variable("--weights", loaded)
        if init:
            options["init"] = open_fit(init)
        if name := flags.get("event_weights"):
            _check_event_weights(data, name, record.dims, paths)
        with running_on(args.scheduler, args.workers), about(describe_inputs(paths, others)):
            data = preparation.apply(data, options)
            if "reference" in options:
                options["reference"] = preparation.apply(options["reference"], options)
            if name:
                options["event_weights"] = data[name].reset_coords(drop=True).compute()
                data = data if name in (*record.dims, args.groupby) else data.drop_vars(name)
            return method_of(data)(**options).load(), outputs


def load_covariate(text: str | None) -> str | xr.Dataset | xr.DataArray | None:
    """Return the value of --covariate, with any file loaded."""
    if text is None or text == "time":
        return text
    if not exists(text):
        raise ValueError(f"--covariate: {text} does not exist; give time, FILE or FILE:NAME")
    return load_series(in_file(text), "--covariate")


def open_fit(path: Path) -> xr.Dataset:
    """Load a saved result that has prototypes."""
    with ExitStack() as files:
        data = opening.open_file(path, files, "/")
        with about(path):
            is_fit = _results.kind(data) and _results.names_with(data, "prototype")
        if not is_fit:
            raise ValueError(
                f"{path} is not a fit; give a file that xextremes patterns or cluster wrote"
            )
        return data.load()


def checked_outputs(
    args: Namespace, paths: Sequence[Path], others: Mapping[str, list[Path]]
) -> Outputs:
    """Return the output paths, after checking that they are writable and are not inputs."""
    outputs = Outputs(args.output, args.plot, args.overwrite, vars(args).get("report"))
    outputs.check([*paths, *(path for listed in others.values() for path in listed)])
    return outputs


def describe_inputs(paths: Sequence[Path], others: Mapping[str, list[Path]]) -> str:
    """Return a short description of all input files, for error messages."""
    roles = ", ".join(f"{role} {named(listed)}" for role, listed in others.items() if listed)
    return named(paths) + f" (with {roles})" * bool(roles)


def _plain_options(args: Namespace) -> dict[str, Any]:
    """Check and return the options that were given and do not refer to a file."""
    options = {
        name: value
        for name, value in vars(args).items()
        if name in OPTION_NAMES and name not in ("weights", "reference") and value is not None
    }
    if "tail" in options:
        options["tail"] = by_variable("--tail", [e.rpartition("=")[::2] for e in args.tail])
    if "norm" in options:
        options["norm"] = float(args.norm)
    parse_options(options)
    return options


def _check_event_weights(
    data: xr.Dataset, name: str, dims: Sequence[Hashable], paths: Sequence[Path]
) -> None:
    if name not in data.coords or not set() < set(data[name].dims) <= set(dims):
        raise ValueError(
            f"{named(paths)}: --event-weights needs a variable {name!r} in every file, along "
            f"{list(dims)} only"
        )
