"""Read JSON values as R, Julia, PowerShell and people write them."""

import difflib
import math
import re
from collections.abc import Iterable
from typing import Any

_QUOTE_LENGTH = 60
_MOST_NAMES_LISTED = 20
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.ASCII)
_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{INFINITY}": "inf"})


def unbox(value: Any) -> Any:
    """R has no scalars: it writes 1 as [1], and a 1 x 1 matrix as [[1]]."""
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    return value


def is_empty(value: Any) -> bool:
    """R writes NULL as {} or [], depending on the package."""
    return unbox(value) in (None, {}, [])


def is_absent(value: Any) -> bool:
    """Empty, or the text that stands for a missing value."""
    value = unbox(value)
    return value.strip() in ("", "NA") if isinstance(value, str) else is_empty(value)


def as_list(value: Any) -> list[Any]:
    """With `auto_unbox`, R writes a list of one as its only item."""
    return value if isinstance(value, list) else [value]


def read_number(value: Any) -> float:
    """A number, which may be boxed, written as text, infinite or NaN."""
    value = unbox(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        try:
            return float(value)
        except OverflowError:
            return math.inf if value > 0 else -math.inf
    advice = ""
    if isinstance(value, str):
        text = value.strip().lower().translate(_SIGNS)
        if _NUMBER.fullmatch(text):
            return float(text)
        if any(character.isdigit() for character in text[:_QUOTE_LENGTH]):
            advice = " Write it with a decimal point, and with no separators or units."
    raise ValueError(f"Expected a number, not {quoted(value)}.{advice}")


def quoted(value: Any) -> str:
    """A user's value, short and on one line, for a message."""
    match value:
        case None:
            return "null"
        case bool():
            return str(value).lower()
        case list():
            return f"a list of {len(value):,}"
        case dict():
            return "an object"
        case str() if len(value) > _QUOTE_LENGTH:
            return repr(value[:_QUOTE_LENGTH] + "...")
    return repr(value) if isinstance(value, str) else repr(value)[:_QUOTE_LENGTH]


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_folded = {option.casefold(): option for option in known}
    folded = name[:_QUOTE_LENGTH].casefold()
    nearest = difflib.get_close_matches(folded, by_folded, n=1) or [
        option for option in by_folded if folded and option.startswith(folded)
    ]
    if nearest:
        return f"Did you mean {quoted(by_folded[nearest[0]])}?"
    names = [quoted(option) for option in list(by_folded.values())[:_MOST_NAMES_LISTED]]
    more = ", ..." if len(by_folded) > _MOST_NAMES_LISTED else "."
    return f"Choose from {', '.join(names)}{more}" if names else "There are none."
