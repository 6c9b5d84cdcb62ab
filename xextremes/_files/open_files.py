"""`open_files`: choose the variables and sample dimensions of some files, and join them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from xextremes import _results
from xextremes._common.attributes import referenced
from xextremes._common.report import DataWarning, warn
from xextremes._files import joining, opening
from xextremes._files.joining import of_stations
from xextremes._files.paths import Name, about, find_files, named
from xextremes._files.pieces import Piece, on_one_clock
from xextremes._grid.positions import with_places
from xextremes._read import noting_left_out, read_input, series_among
from xextremes._record.missing import with_exact_zero
from xextremes._record.record import FILLED, Record
from xextremes._record.variables import classify_variables, measured_variables
from xextremes._time.axes import is_time, time_dim, time_dimensions


def open_files(
    paths_or_pattern: Name | Iterable[Name],
    *,
    variables: str | Sequence[str] | None = None,
    dim: str | Sequence[str] | None = None,
    coords: str | Sequence[str] | None = None,
    group: str | None = None,
) -> xr.Dataset:
    """Open files as one lazy Dataset, joined by time, variable, member or station.

    Unlike `xarray.open_mfdataset`, this function rejects files that overlap or have different
    grids, decompresses NetCDF on all cores, and needs no more memory for more files.

    Parameters
    ----------
    paths_or_pattern : str, path or list of them
        NetCDF files, Zarr stores, or files for any other installed xarray backend, in any
        order. Patterns such as ``"pr_*.nc"`` are expanded.
    variables : str or list of str, optional
        The variables to analyse. By default, every data variable along time.
    dim : str or list of str, optional
        The sample dimension. By default the time dimension is detected. ``["member", "time"]``
        joins the files of an ensemble along ``member``; pass the same ``dim`` to the analysis to
        pool the ensemble members.
    coords : str or list of str, optional
        Variables to use as coordinates instead of analysing them, for example for ``groupby``.
    group : str, optional
        The group inside each file. Needed only if several hold data.

    Returns
    -------
    xarray.Dataset
        The variables as dask arrays, with their coordinates and static variables such as cell
        areas. Files of different stations are joined along ``station``, with NaN at the times
        that a station lacks.

    Raises
    ------
    OSError
        If a file is missing (FileNotFoundError), damaged or of an unknown format. Damage inside
        a compressed chunk is detected only when that chunk is read.
    ImportError
        If a file's format needs a package that is not installed.
    ValueError
        If the files cannot be joined, or lack a requested variable, dimension or group.

    Examples
    --------
    >>> import tempfile
    >>> storms = xextremes.tutorial.open_dataset("storms")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for year, days in storms.groupby("time.year"):
    ...         _ = days.to_netcdf(f"{folder}/pr_{year}.nc")
    ...     with xextremes.open_files(f"{folder}/pr_*.nc") as ds:
    ...         ds["pr"].equals(storms["pr"])
    True
    """
    if not isinstance(group, str | None):
        raise TypeError(f"group must be the name of a group, not {group!r}")
    wanted = Wanted(
        names=_names("variables", variables),
        dims=_names("dim", dim),
        helpers=_names("coords", coords) or (),
        group=group,
    )
    with ExitStack() as files:
        paths = find_files(paths_or_pattern)
        data = read_files(paths, wanted, files).data
        # A date component, as in groupby="time.month", is not a variable.
        if lacking := [n for n in wanted.helpers if n not in data.coords and "." not in n]:
            raise ValueError(f"{named(paths)}: there is no variable {lacking[0]!r} in every file")
        data.set_close(files.pop_all().close)
    return data


def _names(argument: str, value: str | Sequence[str] | None) -> list[str] | None:
    if value is None:
        return None
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a name or a list of names, not {value!r}")
    return list(dict.fromkeys(map(str, names)))


@dataclass(frozen=True)
class Wanted:
    """The variables, dimensions and group to read from files.

    Without ``dims``, the sample dimensions are those in ``usual`` that the files have, or else
    they are detected. ``helpers`` are variables that options refer to; they are not analysed.
    """

    names: Sequence[str] | None = None
    dims: Sequence[Hashable] | None = None
    usual: Sequence[Hashable] = ()
    helpers: Sequence[str] = ()
    group: str | None = None


def read_files(paths: Sequence[Path], wanted: Wanted, files: ExitStack) -> Record:
    """Open the files, and join them into one lazy input."""
    opened = _opened(paths, wanted, files)
    chosen = _variables(opened, wanted.names)
    for path, data in opened.items():  # Convert to dask first, so that no later step loads them.
        lazy = {name: opening.streamed(data.variables[name], path, name) for name in chosen[path]}
        if len(paths) > 1:
            lazy = {name: with_exact_zero(variable) for name, variable in lazy.items()}
        opened[path] = data.assign(lazy)
    if not any(
        time_dimensions(opened[path], _dims_of(opened[path], chosen[path])) for path in paths
    ):
        opened = {path: _as_snapshot(opened[path], chosen[path], wanted) for path in paths}
    dims = _sample_dims(opened, chosen, wanted)
    along = time_dim(next(opened[path] for path in paths if chosen[path]), dims)
    pieces, static = [], []
    for path, data in opened.items():
        with about(path):
            data = (
                _with_dims(data, chosen[path], dims, along, path, opened) if chosen[path] else data
            )
            if timed := [name for name in chosen[path] if set(dims) & set(data[name].dims)]:
                pieces.append(_piece(path, read_input(data, dims, timed)))
            else:
                static.append(Piece((path,), data.drop_dims(dims, errors="ignore"), ()))
    if not pieces:
        raise ValueError(f"{named(paths)}: no numeric variable has the dimension {list(dims)}")
    order = [*(dim for dim in dims if dim != along), along]
    pieces = on_one_clock(_with_common_grid(pieces, opened[pieces[0].paths[0]], along), along)
    whole = joining.join(of_stations(pieces, along) if len(dims) == 1 else pieces, static, order)

    analysed = set(whole.names) & set(measured_variables(whole.data))
    if left_out := [name for name in wanted.names or () if name not in analysed]:
        raise ValueError(
            f"{named(paths)}: {left_out} cannot be analysed, because they are static, text, dates, "
            f"bounds or flags; choose numeric variables along {list(dims)}"
        )
    unused = [
        name
        for path, data in opened.items()
        for name in series_among(data, [n for n in data.data_vars if n not in chosen[path]], dims)
        if wanted.names is None and name not in whole.data.variables
    ]
    return Record(noting_left_out(whole.data, unused), whole.names, tuple(dims))


def _opened(paths: Sequence[Path], wanted: Wanted, files: ExitStack) -> dict[Path, xr.Dataset]:
    opened: dict[Path, xr.Dataset] = {}
    seen: dict[object, Path] = {}
    for path in paths:
        data, status = opening.open_file(path, files, wanted.group, wanted.names), path.stat()
        identity = (status.st_dev, status.st_ino or path.resolve())
        if identity in seen:
            raise ValueError(f"{seen[identity]} and {path} are the same file; give it once")
        with about(path):
            kind = _results.kind(data)
        if kind:
            raise ValueError(f"{path} holds a result ({kind}), but raw data are needed here")
        seen[identity] = path
        opened[path] = data.set_coords([name for name in wanted.helpers if name in data])
    return opened


def _dims_of(data: xr.Dataset, names: Sequence[str]) -> set[Hashable]:
    return {dim for name in names for dim in data.variables[name].dims}


def _as_snapshot(data: xr.Dataset, names: Sequence[str], wanted: Wanted) -> xr.Dataset:
    """Add the file's time dimension to the variables, if it has length 1 and they lack it."""
    instants = [d for d in data.dims if data.sizes[d] == 1 and time_dimensions(data, [d])]
    along = _valid_time([dim for dim in instants if dim in (wanted.dims or instants)])
    if along is None:
        return data
    steps = {name: data.variables[name].set_dims([along, *data[name].dims]) for name in names}
    return data.drop_dims(set(instants) - {along}).assign(steps)


def _valid_time(names: Sequence[Hashable]) -> Hashable | None:
    """Choose among time coordinates, preferring the valid time to the start of a forecast."""
    return min(names, key=lambda name: (name != "valid_time", name != "time"), default=None)


def _variables(
    opened: Mapping[Path, xr.Dataset], names: Sequence[str] | None
) -> dict[Path, list[str]]:
    """Return the variables of each file that may be analysed."""
    classified = {path: classify_variables(data) for path, data in opened.items()}
    measured = {
        path: list(map(str, file_variables)) for path, (file_variables, _) in classified.items()
    }
    available = list(
        dict.fromkeys(name for file_variables in measured.values() for name in file_variables)
    )
    chosen = measured
    if names is None:
        doubts = {
            n: f"{path}: {text}"
            for path, (_, notes) in classified.items()
            for n, text in notes.items()
        }
        for text in list(doubts.values())[:3]:
            warn(text, DataWarning)
    else:
        chosen = {
            path: [n for n in dict.fromkeys(names) if n in data.data_vars]
            for path, data in opened.items()
        }
    missing = [
        name
        for name in names or ()
        if not any(name in file_variables for file_variables in chosen.values())
    ]
    if missing or not any(chosen.values()):
        what = f"no variable {missing[0]!r}" if missing else "no numeric variable to analyse"
        choices = f"; choose from {available[:20]}" * bool(available)
        raise ValueError(f"{named(list(opened))}: there is {what}{choices}")
    return chosen


def _sample_dims(
    opened: Mapping[Path, xr.Dataset], chosen: Mapping[Path, list[str]], wanted: Wanted
) -> Sequence[Hashable]:
    """Return the sample dimensions of the first file in which they can be detected."""
    if wanted.dims:
        return wanted.dims
    failures = []
    for path in filter(chosen.get, opened):
        data = opened[path]
        usual = [
            dim
            for dim in wanted.usual
            if dim in {*data.dims, *data.coords} or _member_key(dim, opened)
        ]
        if usual and time_dim(data, wanted.usual) in usual:
            return usual
        instants = [n for n, c in data.coords.items() if not c.ndim and is_time(n, c)]
        if instants and not time_dimensions(data, spans := _dims_of(data, chosen[path])):
            if len(opened) > 1:
                return [_valid_time(instants)]
            if len(spans) == 1:
                (only,) = spans
                warn(
                    f"{path} is of one moment, so {only!r} is used as the sample dimension; add "
                    f"the files of the other times, or confirm with dim={only!r}",
                    DataWarning,
                )
        try:
            with about(path):
                return read_input(data, None, chosen[path]).dims
        except ValueError as failure:
            failures.append(failure)
    raise failures[0]


def _with_dims(
    data: xr.Dataset,
    names: list[str],
    dims: Sequence[Hashable],
    along: Hashable,
    path: Path,
    opened: Mapping[Path, xr.Dataset],
) -> xr.Dataset:
    """Add the missing sample dimensions to a file with one time step or one ensemble member."""
    if along not in {*data.dims, *data.coords} and len(opened) > 1:
        if len(time_dims := time_dimensions(data, data.dims)) != 1:
            return data
        data = data.rename({time_dims[0]: along})  # Files may mix "time" and "valid_time".
    for dim in sorted(dims, key=lambda dim: dim != along):
        if dim in data.dims:
            continue
        if dim in data.variables and not data[dim].ndim:
            label = data[dim].variable.set_dims([dim])
        elif dim != along and len(opened) > 1:
            label = xr.Variable([dim], [_member(path, dim, opened)])
        else:
            raise ValueError(f"dim={dim!r} is not a dimension; choose from {list(data.dims)}")
        names = [name for name in names if dim == along or along in data[name].dims]
        data = data.drop_vars([dim], errors="ignore").assign_coords({dim: label})
        data = data.assign({n: data.variables[n].set_dims([dim, *data[n].dims]) for n in names})
    return data


def _member_key(dim: Hashable, opened: Mapping[Path, xr.Dataset]) -> Hashable | None:
    """Return the global attribute that identifies ensemble members: ``dim``, or that of CMIP."""
    for key in (dim, "variant_label"):
        if len({str(data.attrs[key]) for data in opened.values() if key in data.attrs}) > 1:
            return key
    return None


def _member(path: Path, dim: Hashable, opened: Mapping[Path, xr.Dataset]) -> str:
    """Return the label of a file's ensemble member, which is the file name by default."""
    if (key := _member_key(dim, opened)) in opened[path].attrs:
        return str(opened[path].attrs[key])
    return path.stem if len({other.stem for other in opened}) == len(opened) else str(path)


def _piece(path: Path, record: Record) -> Piece:
    """Return the variables to analyse as dask arrays, without other variables along time."""
    data = record.data
    timed = [name for name in data.data_vars if set(record.dims) & set(data.variables[name].dims)]
    first = dict.fromkeys(record.dims, 0)
    of_cells = {
        target: data.variables[target].isel(first, missing_dims="ignore")
        for name in (*record.cell_coords(), *record.names)
        for key in ("bounds", "cell_measures")
        for target in referenced(data.variables[name], key)
        if target in timed and target not in record.names
    }
    lazy = {name: opening.streamed(data.variables[name], path, name) for name in record.names}
    marks = [name for name in map(FILLED.format, record.names) if name in data.coords]
    lazy |= {name: opening.streamed(data.variables[name], path, name) for name in marks}
    data = data.drop_vars(timed).assign(lazy | of_cells).set_coords(marks)
    # A second time axis that the variables do not use would make the sample dimension ambiguous.
    unused = set(data.dims) - _dims_of(data, record.names)
    other_times = [dim for dim in unused if time_dimensions(data, [dim])]
    return Piece((path,), data.drop_dims(other_times), record.names)


def _with_common_grid(pieces: list[Piece], raw: xr.Dataset, along: Hashable) -> list[Piece]:
    """Ignore tiny differences between files in coordinates that are stored at every time step."""
    first = pieces[0].data.variables
    repeated = [name for name in raw.variables if along in raw.variables[name].dims]
    grid = [n for n in repeated if n in first and first[n].ndim > 1 and along not in first[n].dims]
    steady = []
    for piece in pieces:
        variables = piece.data.variables
        pairs = {
            name: xr.Variable.concat([first[name], variables[name]], along)
            for name in grid
            if name in variables and variables[name].sizes == first[name].sizes
        }
        kept = with_places(xr.Dataset(coords=pairs), (), [along]).coords.variables
        same = {name: variable for name, variable in kept.items() if along not in variable.dims}
        steady.append(replace(piece, data=piece.data.assign_coords(same)) if same else piece)
    return steady
