"""The contents of results, and the functions that build and read them."""

# ruff: noqa: F401

from xextremes._results.checks import require
from xextremes._results.format import (
    FORMAT,
    POSITION,
    RESERVED,
    ROLE,
    SOURCE,
    build,
    by_position,
    cell_dims,
    check_free,
    coordinates,
    described,
    detached,
    event_time,
    gridded,
    kind,
    names_with,
    sample_dims,
    stamp,
    weights,
)
from xextremes._results.kinds import KINDS
