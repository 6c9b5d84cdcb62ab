"""Moved to `checks`."""

from xextremes._results.checks import positions, renamed  # noqa: F401
