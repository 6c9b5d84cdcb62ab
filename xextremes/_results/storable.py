"""Moved to `format`."""

from xextremes._results.format import storable, warn_of_illegal_names  # noqa: F401
