"""What the cells of a table mean: numbers as spreadsheets write them, truth values and labels."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from marginald_worker.contract.tolerant import is_absent, read_number

TRUE_OR_FALSE = {"true": 1.0, "false": 0.0}
YES_OR_NO = TRUE_OR_FALSE | {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}
STANDS_FOR_MISSING = frozenset(
    {"n/a", "na", "n.a.", "<na>", "nan", "nat", "null", "missing", "-", "--", ".", "?"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)

_SPACERS = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+−]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{other}{_SPACERS}])\d{{3}}(\2\d{{3}})*|\d*)"
        rf"([{mark}]\d*)?([eE][-+−]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN_FROM = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + _SPACERS))
    for mark, other in (".,", ",.")
}
_QUANTITY = re.compile(r"[-+−(]?([<>~≤≥$€£¥]?) ?[-+−]?[.,]?\d[\d.,' ]{0,40}(\D{0,12})")
_DATE_OR_TIME = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}\b|\d{1,2}:\d\d")


def is_missing(cell: Any) -> bool:
    return math.isnan(cell) if type(cell) is float else type(cell) is not int and is_absent(cell)


def number_in(cell: Any, decimal: str | None) -> float:
    """A cell's number, or ValueError. Given a `decimal` mark, digits may be grouped in threes."""
    if isinstance(cell, bool):
        return float(cell)
    if decimal and isinstance(cell, str):
        if _WRITTEN_WITH[decimal].fullmatch(text := cell.strip()):
            return float(text.translate(_PLAIN_FROM[decimal]))
        if (other := decimal_marks([text])) and other != {decimal}:
            raise ValueError(
                f"The decimal mark is {decimal!r}, and {text[:40]!r} has another. Use one mark."
            )
    return read_number(cell)


def is_number(cell: Any) -> bool:
    """Whether a cell is not text, or is a number under either decimal mark."""
    if not isinstance(cell, str):
        return True
    return any(pattern.fullmatch(cell.strip()) for pattern in _WRITTEN_WITH.values())


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell proves: 1,5 proves a comma, and 1,500 proves nothing."""
    proved: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            fitting = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(cell)]
            proved.update(fitting if len(fitting) == 1 else ())
    return proved


def are_measurements(texts: Sequence[str]) -> bool:
    """Whether all are dates, or numbers with one unit, such as 5 mg and 10 mg."""
    units = {found[2].strip() if (found := _QUANTITY.fullmatch(t)) else None for t in texts}
    return (len(units) == 1 and None not in units) or all(map(_DATE_OR_TIME.match, texts))


def label_by_value(cells: Iterable[Any]) -> dict[Any, str]:
    """A label for each distinct cell. Floats get six digits, or all if six would confuse two."""
    distinct = list(dict.fromkeys(cells))
    short = {cell: f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in distinct}
    numbers = [label for cell, label in short.items() if not isinstance(cell, str)]
    rounded = {label for c, label in short.items() if isinstance(c, float) and float(label) != c}
    if len(set(numbers)) == len(numbers) and rounded.isdisjoint(distinct):
        return short
    return {
        cell: repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
        for cell in distinct
    }
