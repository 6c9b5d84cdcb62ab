"""Separate the data variables from bounds, flags, times, row numbers and other ancillary variables.

Attributes decide where there are any. The columns of a table are judged by their names and values.
"""

import re
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xextremes._common.arrays import Doubles, sample_steps
from xextremes._common.attributes import as_text, attribute, referenced
from xextremes._grid.coordinates import describes_cells
from xextremes._time.axes import TIME_NAMES, time_coordinate, with_plain_labels
from xextremes._time.dates import as_dates, date_parts, has_time_units, repeats_part, rounded

# These names only raise a suspicion, which the values must confirm.
_BOOKKEEPING_NAME = re.compile(
    r"expver|crs|datesec|ndcur|nscur|nsteph|spatial_ref|average_DT|XTIME|time_(bound|weights?)"
)
_BOUNDS_NAME = re.compile(r"time_bound|(?i:(.*_)?(bnds|bounds))")
_FLAG_NAME = re.compile(r"(.*_)?[qms]?flags?|flag_.*", re.I)
_QUALITY_NAME = re.compile(r"qc|qc_(.*)|(.*)_qc", re.I)
_NO_UNITS = {"", "1", "-", "none", "unitless", "dimensionless", "n/a", "na", "flag", "bits"}
_FEW = 6  # distinct values
_SAMPLE_STEPS = 16
_ANCILLARY_STANDARD_NAME = re.compile(r".*(_flag|number_of_observations|standard_error)")
_ANCILLARY_ATTRS = {"flag_values", "flag_masks", "flag_meanings", "grid_mapping_name", "cf_role"}
_REFERENCE_ATTRS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")


def measured_variables(data: xr.Dataset) -> list[Hashable]:
    """Return the numeric variables that are data and not ancillary variables."""
    return classify_variables(data)[0]


def classify_variables(data: xr.Dataset) -> tuple[list[Hashable], dict[Hashable, str]]:
    """Return the `measured_variables`, and a warning for each that could be data or metadata."""
    referenced_names = {
        target
        for variable in data.variables.values()
        for key in _REFERENCE_ATTRS
        for target in referenced(variable, key)
        # In "area: a volume: v" the words before colons are keys; in "crs: x y" it is a variable.
        if key == "grid_mapping" or f"{target}:" not in attribute(variable, key).split()
    }
    variables = {name: data.variables[name] for name in data.data_vars}
    series = {
        name: variable
        for name, variable in variables.items()
        if name not in referenced_names
        and not _is_ancillary(str(name), variable)
        and not _confirms_its_name(str(name), variable, data)
    }
    dated, repeating = _parts_of_dates(data, series)
    left_out, warnings = classify_columns(series, dated, repeating)
    numeric = [n for n, v in series.items() if v.dtype.kind in "biuf" and n not in left_out]
    # If there is nothing else, a part of the dates is what the user wants, as in a composite.
    return [name for name in numeric if name not in repeating] or numeric, warnings


def _is_position(name: str, variable: xr.Variable) -> bool:
    # Data computed from a latitude can inherit its attributes, so also check the name.
    named = re.search("lon|lat|^[xy]$", name.lower())
    return describes_cells(name, variable) and bool(named or "area" in name)


def _is_ancillary(name: str, variable: xr.Variable) -> bool:
    """Return whether the attributes say that a variable is not data."""
    return bool(
        _ANCILLARY_STANDARD_NAME.fullmatch(attribute(variable, "standard_name"))
        or attribute(variable, "long_name").lower().endswith((" flag", " flags"))
        or _ANCILLARY_ATTRS & set(variable.attrs)
        or has_time_units(variable)
        or (_is_position(name, variable) and not is_bare_position(name, variable))
    )


def _confirms_its_name(name: str, variable: xr.Variable, data: xr.Dataset) -> bool:
    """Return whether a variable is named like bounds, flags or a counter, and looks like that."""
    quality = _QUALITY_NAME.fullmatch(name)
    is_flag = _FLAG_NAME.fullmatch(name) or (
        quality and set(quality.groups()) & set(data.variables)
    )
    # Arrays that are named after the time dimension, such as time_vectors, may hold date parts.
    is_timed = variable.ndim > 1 and any(
        name.startswith(f"{dim}_") and str(dim).lower() in TIME_NAMES for dim in variable.dims
    )
    is_bounds, is_counter = _BOUNDS_NAME.fullmatch(name), _BOOKKEEPING_NAME.fullmatch(name)
    if not (quality or is_flag or is_timed or is_bounds or is_counter):
        return False
    if variable.dtype.kind not in "iuf" or not variable.ndim or not variable.size:
        return True
    vertices = [d for d, n in variable.sizes.items() if n <= 10 and d not in data.indexes]
    if is_bounds and variable.ndim > 1 and (vertices or 2 in variable.shape):
        return True
    has_units = attribute(variable, "units").lower() not in _NO_UNITS
    if has_units and not is_counter:
        return False
    values = _some_values(variable)
    are_few = len(np.unique(values)) <= _FEW
    if is_counter:
        return are_few or looks_like_time(values)
    return not (values % 1).any() and bool(is_flag or is_timed or (quality and are_few))


def _some_values(variable: xr.Variable) -> Doubles:
    """Return the finite values of a column, or those of a few steps of a larger variable."""
    if variable.size > 10**5 and variable.ndim > 1:
        variable = variable[:: 1 + len(variable) // _SAMPLE_STEPS]
    values = np.asarray(variable.values, float)
    return values[np.isfinite(values)]


def _parts_of_dates(
    data: xr.Dataset, columns: Mapping[Hashable, xr.Variable]
) -> tuple[set[Hashable], set[Hashable]]:
    """Return the columns that run along dates, and those of them that repeat a part of these."""
    dated, repeating = set(), set()
    series = {n: v for n, v in columns.items() if v.ndim == 1 and v.dtype.kind in "iuf"}
    for dim in {column.dims[0] for column in series.values()}:
        if (time := time_coordinate(data, dim)) is None or data.sizes[dim] < 2 * _SAMPLE_STEPS:
            continue
        steps = sample_steps(data.sizes[dim], 8 * _SAMPLE_STEPS)
        dates = as_dates(
            with_plain_labels(xr.Dataset(coords={time: data.variables[time][steps]}))[time]
        )
        if dates is None or dates.isnull().any():
            continue
        parts = date_parts(rounded(dates.values))
        for name, column in series.items():
            if column.dims != (dim,) or (column.chunks and not is_date_part_name(name)):
                continue
            dated.add(name)
            if repeats_part(np.asarray(column.values[steps], float), parts):
                repeating.add(name)
    return dated, repeating


# The names of parts of the date, and the range of each.
_DATE_PARTS = {
    r"years?|yr|yy(yy)?|(water|hydro)_?year|wy|jahr|annee|ano|anno": (0, 9999),
    r"months?|mon?|mth|mm|monat|mois|mes": (1, 12),
    r"days?|dy|dd|da|dom|day_?of_?month|tag|jour|dia": (1, 31),
    r"doy|day_?of_?year|[jy]day|julian(_?day)?|ddd": (0, 366),
    r"week|wk|week_?of_?year|week_?day|day_?of_?week|dow|quarter": (0, 53),
    r"hours?|hr|hh|stunde|heure|hora": (0, 24),
    r"minutes?|mi|seconds?": (0, 60),
}
_ANY_PART = re.compile("|".join(_DATE_PARTS))
_WHOLE_DATE = re.compile(
    r"times?|valid_time|dates?|date_?time|time_counter|timestamp|(\w+_)?datum|y+m+d+h*m*"
    r"|year|month|day|hour|minute|day_?of_?year|doy"  # these may be running counts or fractions
)
_ROW_NUMBER = re.compile(
    r"unnamed.*|(level|index)_\d+|_*index.*|idx|(row|rec|record|obs)_?(n\w*|id)?s?|(object|f)?id"
    r"|no|nr|num(ber)?|step|[inx#]|\.*1|"
)
_POSITIONS = {"lat": 90, "latitude": 90, "lon": 360, "long": 360, "longitude": 360}
_IDENTIFIER = re.compile(r"(.*[_ ])?(id|code|no|number|station|site|name|stn|zip|fips)")
_MAX_TEXT_ENTRIES = 10**6  # the number of text entries that are examined
_MIN_VALUES = 10  # with fewer values than this, only the name of a column is used
Verdict = tuple[bool, str | None]  # whether a column is data, and a warning in case of doubt


def is_bare_position(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a series is named like a longitude or latitude, but has no CF attributes."""
    described = {"units", "standard_name", "long_name"} & set(variable.attrs)
    return variable.ndim == 1 and str(name).lower() in _POSITIONS and not described


def is_date_part_name(name: Hashable) -> bool:
    """Return whether a name suggests a date, a time, or a part of a date."""
    return bool(_WHOLE_DATE.fullmatch(label := _normalise_name(name)) or _ANY_PART.fullmatch(label))


def classify_columns(
    variables: Mapping[Hashable, xr.Variable],
    dated: Collection[Hashable],
    repeating: Collection[Hashable],
) -> tuple[set[Hashable], dict[Hashable, str]]:
    """Return the numeric columns that are not data, and a warning for each doubtful case.

    The ``dated`` columns run along dates. Those in ``repeating`` are known to be parts of these.
    """
    series = {n: v for n, v in variables.items() if v.ndim == 1 and v.dtype.kind in "iuf"}
    parts = {name for name, column in series.items() if _could_be_date_part(name, column)}
    places = {name for name, column in series.items() if _could_be_position(name, column)}
    is_table = all(v.ndim <= 1 for v in variables.values() if v.dtype.kind in "biuf")
    ordered = {name for name in parts if _runs_like_date_part(_finite_values(series[name]))}
    has_years = any(_finite_values(series[name]).min(initial=9999) >= 1000 for name in parts)
    verdicts: dict[Hashable, Verdict] = {}
    for name, column in series.items():
        if name in repeating:
            verdicts[name] = name not in parts and not is_date_part_name(name), None
        elif name in ordered:
            verdicts[name] = False, None
        elif name in parts and name in dated:  # It is no part of the dates that the rows have.
            verdicts[name] = True, None
        elif name in parts:  # The rows may be shuffled. Years beside it are then the only evidence.
            verdicts[name] = (False, None) if has_years else (True, _kept_message(name))
        elif name in places and is_table:
            verdicts[name] = _classify_position(
                name, _finite_values(column), alone=len(places) == 1
            )
        else:
            verdicts[name] = (
                (False, None)
                if name in places
                else _classify_column(name, column, is_table, name in dated)
            )
    warnings = {name: message for name, (_, message) in verdicts.items()}
    warnings |= {n: _numbers_as_text(n, v) for n, v in variables.items() if n not in series}
    left_out = {name for name, (is_data, _) in verdicts.items() if not is_data}
    return left_out, {name: message for name, message in warnings.items() if message}


def _classify_position(name: Hashable, values: NDArray[np.float64], alone: bool) -> Verdict:
    """Classify a column named like a position.

    Station positions have few distinct values. A ship has two position columns that vary smoothly.
    """
    if len(np.unique(values)) < (_MIN_VALUES if alone else max(_MIN_VALUES, len(values) / 10)):
        return False, None
    is_smooth = np.mean(np.abs(np.diff(values))) < 0.2 * np.std(values)
    if alone != is_smooth:
        return alone, None
    return False, _left_out_message(name, "a position")


def _classify_column(name: Hashable, column: xr.Variable, is_table: bool, dated: bool) -> Verdict:
    """Classify a column as data, or as times or row numbers."""
    label = _normalise_name(name)
    if _WHOLE_DATE.fullmatch(label):
        if looks_like_time(values := _finite_values(column)):
            return False, None
        if not dated and values.min() > 0 and not (values % 1).any():
            return False, _left_out_message(name, "a time")
    elif _ROW_NUMBER.fullmatch(label) and _is_row_number(_finite_values(column), label):
        return False, None
    elif is_table and column.chunks is None and _increases_by_one(column):
        return True, (
            f"{name!r} increases by 1 in every row, but is analysed as data; if it numbers rows, "
            f"remove it with drop_vars({name!r})"
        )
    return True, None


def _normalise_name(name: Hashable) -> str:
    return str(name).strip().lower().lstrip("#").replace(" ", "_")


def _finite_values(column: xr.Variable) -> NDArray[np.float64]:
    values = np.asarray(column.values, float)
    return values[np.isfinite(values)]


def _could_be_date_part(name: Hashable, column: xr.Variable) -> bool:
    if not _ANY_PART.fullmatch(label := _normalise_name(name)):
        return False
    low, high = next(span for names, span in _DATE_PARTS.items() if re.fullmatch(names, label))
    values = _finite_values(column)
    return bool(((values >= low) & (values <= high) & (values % 1 == 0)).all())


def _could_be_position(name: Hashable, column: xr.Variable) -> bool:
    if not is_bare_position(name, column):
        return False
    values = np.abs(_finite_values(column))
    # Positions may be out of range because of missing-value codes, or because they are in metres.
    few = len(np.unique(values)) <= max(_MIN_VALUES, len(values) / 10)
    return few or bool(np.median(values) <= _POSITIONS[str(name).lower()])


def _runs_like_date_part(values: NDArray[np.float64]) -> bool:
    """Return whether values count up or down, or go round a cycle, as parts of sorted dates do."""
    if looks_like_time(values):
        return True
    # In a cycle, such as December, January, February, each value has its own successor.
    changes = values[np.r_[True, np.diff(values) != 0]]
    pairs = np.unique(changes[:-1] + 1j * changes[1:], return_counts=True)[1]
    n_distinct = len(np.unique(changes))
    is_cycle = np.sort(pairs)[-n_distinct:].sum() >= 0.9 * pairs.sum()
    # Rare counts also return to 0 every time, but they stay there for most of the record.
    return bool(is_cycle and np.unique(values, return_counts=True)[1].max() < 0.55 * len(values))


def looks_like_time(values: NDArray[np.float64]) -> bool:
    """Return whether the values look like a running time, dates in digits, or a cycle of hours."""
    steps = np.diff(values)
    if len(values) < _MIN_VALUES or (values.min() > 1e5 and not (values % 1).any()):
        return True
    # Ignore equal neighbours: rain is often constant at 0, but decreases as often as it increases.
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    return bool(min(rises, falls) <= 0.34 * max(rises, falls))


def _increases_by_one(column: xr.Variable) -> bool:
    values = column.values
    first_step_is_one = len(values) >= 3 * _MIN_VALUES and values[1] > values[0] == values[1] - 1
    return bool(first_step_is_one and (np.diff(values) == 1).all())


def _is_row_number(values: NDArray[np.float64], label: str) -> bool:
    """Return whether the values are row numbers, even after filtering, joining or sorting."""
    if len(values) < _MIN_VALUES or (values % 1).any():
        return False
    is_index = label.startswith(("unnamed", "index", "level"))
    is_unique = len(np.unique(values)) == len(values)
    return bool(np.mean(np.diff(values) > 0) > 0.9 or (is_index and is_unique))


def _kept_message(name: Hashable) -> str:
    return (
        f"{name!r} is named like a part of the date, but does not run like one, so it is analysed "
        f"as data; if it is not, remove it with drop_vars({name!r}), and otherwise rename it"
    )


def _left_out_message(name: Hashable, kind: str) -> str:
    return (
        f"{name!r} looks like {kind} and is left out; if it is data, rename it, as in "
        f"rename({{{name!r}: {f'{name}_series'!r}}}), and otherwise drop it"
    )


def _numbers_as_text(name: Hashable, variable: xr.Variable) -> str | None:
    """Return a warning if a text variable consists mostly of numbers."""
    if variable.dtype.kind not in "SUOT" or not variable.ndim or variable.chunks is not None:
        return None
    if _IDENTIFIER.fullmatch(label := _normalise_name(name)) or _WHOLE_DATE.fullmatch(label):
        return None
    some = variable[(slice(int(_MAX_TEXT_ENTRIES ** (1 / variable.ndim))),) * variable.ndim]
    values = np.ravel((variable if variable.size <= _MAX_TEXT_ENTRIES else some).values)
    entries = pd.Series(values.astype(object)).dropna().value_counts()
    texts = np.strings.strip(as_text(entries.index.to_numpy(object)))
    if len(texts) < 5:
        return None
    is_number = pd.notna(pd.to_numeric(np.strings.replace(texts, ",", "."), "coerce"))
    counts = entries.to_numpy() * (texts != "")
    if is_number.sum() < 5 or counts[is_number].sum() < counts.sum() / 2:
        return None
    non_numeric = texts[pd.isna(pd.to_numeric(texts, "coerce"))].tolist()
    if (
        not non_numeric
        and np.strings.isdigit(texts).all()
        and np.ptp(np.strings.str_len(texts)) == 0
    ):
        return None  # Digit strings of equal length are identifiers.
    because = (
        f"has entries such as {non_numeric[:4]} among its numbers"
        if non_numeric
        else "holds numbers as text"
    )
    return (
        f"{name!r} is left out, because it {because}; replace such entries, or convert them to "
        'missing values with pandas.to_numeric(column, errors="coerce")'
    )


_TEMPERATURE = re.compile(
    r"(?<![A-Za-z])(K|(?i:kelvins?|celsius|fahrenheit|(°|deg(rees?)?)[ _]?[CFK]))(?![A-Za-z])|℃|^C$"
)


def mark_difference(variable: xr.Variable) -> None:
    """Mark a change or a spread of temperature as CF asks, so that 1 degC converts to 1 K."""
    if _TEMPERATURE.search(attribute(variable, "units")):
        variable.attrs["units_metadata"] = "temperature: difference"
