"""Add the shared options, and definitions of terms, to the signatures and docstrings of methods."""

from __future__ import annotations

import inspect
import json
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from xextremes._record.options import ADVISED, OPTION_SPECS, OPTIONS_OF, Keywords, Options

F = TypeVar("F", bound=Callable[..., Any])

# Each definition uses only the terms that come before it.
_TERMS = {
    r"\bcells?\b": "A *cell* is one series: a grid point, a station or a column.",
    r"\bY\b|standardised": (
        "*Y*, the standardised value, is the rank of a value in its cell on a heavy-tailed scale: "
        "by default, the number of valid values divided by the number that are at least as extreme."
    ),
    r"\bradi(us|i)\b": "The *radius* of a time step is the norm of its Y over all cells.",
    r"\b[Aa]ngles?\b": "The *angle* of a time step is its Y divided by its radius: its pattern.",
    r"\b[Pp]rototypes?\b": "A *prototype* is the central angle of a cluster of extreme time steps.",
}


def defines_terms(method: F) -> F:
    """Add a section to a method's docstring that defines the terms which it uses."""
    text = method.__doc__ or ""
    definitions: list[str] = []
    for pattern, definition in reversed(_TERMS.items()):
        if re.search(pattern, " ".join([text, *definitions])):
            definitions.insert(0, definition)
    if definitions:
        _add_section(method, "Notes", textwrap.fill(" ".join(definitions), 88))
    return method


def takes_options(**entries: str) -> Callable[[F], F]:
    """List the options that a method takes in its signature and docstring.

    ``entries`` replace the description of options that have a different meaning in this method.
    """

    def decorate(method: F) -> F:
        names = [n for n in OPTION_SPECS if n in OPTIONS_OF.get(method.__name__, OPTION_SPECS)]
        defaults = ADVISED if method.__name__ == "patterns" else {}
        signature = inspect.signature(method)
        explicit = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        shared = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=defaults.get(name, getattr(Options, name)),
                annotation=Keywords.__annotations__[name].__forward_arg__,
            )
            for name in names
        ]
        method.__dict__["__signature__"] = signature.replace(parameters=explicit + shared)
        section = "\n".join(
            _describe_option(name, entries.get(name), defaults.get(name)) for name in names
        )
        _add_section(method, "Other Parameters", section)
        return defines_terms(method)

    return decorate


def _describe_option(name: str, description: str | None, default_here: object) -> str:
    spec = OPTION_SPECS[name]
    value = default_here or spec.effective_default
    default = f"default {json.dumps(value) if isinstance(value, str) else value}"
    text = textwrap.fill(description or f"{spec.summary} {spec.details}", 84)
    heading = f"{name} : {spec.type_text}, {'optional' if value is None else default}"
    return f"{heading}\n{textwrap.indent(text, '    ')}"


def _add_section(method: Callable[..., Any], title: str, body: str) -> None:
    """Insert a section in NumPy style before the examples of a docstring."""
    text, heading, examples = inspect.cleandoc(method.__doc__ or "").partition("Examples\n---")
    method.__doc__ = (
        f"{text.rstrip()}\n\n{title}\n{'-' * len(title)}\n{body}\n\n{heading}{examples}"
    )
