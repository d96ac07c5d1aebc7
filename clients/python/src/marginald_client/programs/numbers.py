"""Read and write numbers as Fortran, C, R and Python do."""

import math
import re

# Fortran leaves the letter out of an exponent of three digits, as in -1.23+120.
_FINITE = r"[-+]?(?:\d+\.\d*|\.\d+)[-+]\d{3}(?![\d.])|[-+]?(?:\d+\.?\d*|\.\d+)(?:[edq][-+]?\d+)?"
_NUMBER = re.compile(_FINITE, re.I | re.A)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+])")
_NOT_FINITE = re.compile(r"([-+]?)(?:(inf(?:inity)?|1\.#inf0*)|na|nan(?:\(\w*\))?|1\.#[a-z]+0*)")
# In fixed columns, a minus sign or a field of stars can touch the number before it.
_FIELD = re.compile(rf"\*+|(?:{_FINITE})(?=[-+*]|$)", re.I | re.A)
_MOST_DIGITS = 17


def read_number(text: str) -> float | None:
    """The number that `text` is, or None. R's NA is NaN."""
    text = text.strip().replace("\N{MINUS SIGN}", "-").lower()
    if _NUMBER.fullmatch(text):
        return float(_BARE_EXPONENT.sub("e", text.replace("d", "e").replace("q", "e")))
    if match := _NOT_FINITE.fullmatch(text):
        return float(f"{match[1]}inf") if match[2] else math.nan
    return None


def is_overflow(text: str) -> bool:
    """Whether `text` is the stars that Fortran writes for a number too wide for its field."""
    return set(text.strip()) == {"*"}


def split_touching(word: str) -> list[str]:
    """The fields in a word such as `1.50-2.25` or `1.50*****`. Any other word stays whole."""
    fields, at = [], 0
    while match := _FIELD.match(word, at):
        fields.append(match[0])
        at = match.end()
    # Dates and ranges, such as 2024-01-05, have no decimal points.
    are_reals = all("." in field or "*" in field for field in fields)
    return fields if fields and at == len(word) and are_reals else [word]


def with_every_digit(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def within_width(value: float, width: int, *, exponent: bool = True) -> str | None:
    """The text of at most `width` characters that is nearest to `value`, or None if none is near.

    It always has a decimal point, without which a Fortran format would put in its own.
    """
    exact = repr(float(value))
    if len(exact) <= width and "e" not in exact:
        return exact
    forms = [f"{value:#.{decimals}f}" for decimals in range(width)]
    forms += [re.sub(r"^(-?)0\.(?=\d)", r"\1.", form) for form in forms]
    for decimals in range(_MOST_DIGITS if exponent else 0):
        mantissa, _, power = f"{value:#.{decimals}e}".partition("e")
        forms.append(f"{mantissa}E{int(power)}")
    fitting = [form for form in forms if len(form) <= width and (float(form) or not value)]
    return min(fitting, key=lambda form: abs(float(form) - value), default=None)
