"""Messages on stderr. Each is one line, and names flags instead of Python keywords."""

import re
import sys
from collections.abc import Sequence

from xextremes._record.options import OPTION_NAMES

_METHOD_ARGUMENTS = (
    "group",
    "seed",
    "effort",
    "fuzziness",
    "dissimilarity",
    "measure",
    "cell",
    "block",
    "method",
    "n_components",
)
_KEYWORDS = (*OPTION_NAMES, *_METHOD_ARGUMENTS, "k")
_PREPARING = {
    r', as in data\.extremes\.episodes\("(\w+)"\)\S*': r", as in --episodes \1",
    r"\bfill_gaps\(\)": "--fill-gaps",
    r"\b(episodes|detrend)\(\)": r"--\1",
    r"\bwindow=['\"]?(\w+)['\"]?": r"--episodes \1",
    r"\bwindow (must|is)\b": r"--episodes \1",
}
_KEYWORD = re.compile(rf"(?<![\w/.-])({'|'.join(_KEYWORDS)})=(\[(?:['\"][^'\"]*['\"](?:, )?)+\])?")


def flag_name(keyword: str) -> str:
    """Return the flag that corresponds to a Python keyword."""
    return "-k" if keyword == "k" else f"--{keyword.replace('_', '-')}"


def print_message(kind: str, text: str) -> None:
    """Print one line on stderr."""
    print(f"xextremes: {kind}: {' '.join(text.split())}", file=sys.stderr, flush=True)


def with_flags(text: str, typed: Sequence[str]) -> str:
    """Rewrite keywords in a message as flags: ``min_coverage=0.9`` as ``--min-coverage 0.9``.

    Words that the user ``typed``, such as the file name k=3.nc, are not changed.
    """

    def flag(keyword: re.Match[str]) -> str:
        if any("=" in word and text.startswith(word, keyword.start()) for word in typed):
            return keyword[0]
        listed = re.findall(r"['\"]([^'\"]*)['\"]", keyword[2] or "")
        return f"{flag_name(keyword[1])} {','.join(listed)}"

    for python, command_line in _PREPARING.items():
        text = re.sub(python, command_line, text)
    if any(word.startswith("--detrend") for word in typed):  # The command gev has a model too.
        text = re.sub(r'\bmodel="(shift|scale)"', r"--detrend \1", text)
    return _KEYWORD.sub(flag, text)


def explain(error: BaseException, typed: Sequence[str]) -> str:
    """Return the message of an error, preceded by its type if the error is unexpected."""
    if isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError):
        return with_flags(str(error), typed) or type(error).__name__
    return f"{type(error).__name__}: {error} (python -X dev -m xextremes shows the traceback)"
