"""Read columns of numbers from a table as a program writes it, with titles and comments."""

import csv
import math
import re
from collections.abc import Collection

from marginald_client.programs.errors import OutputError
from marginald_client.programs.numbers import is_overflow, read_number, split_touching

Column = list[float | None]
"""None stands for overflow stars."""

_COMMENT = re.compile(r"(?:^|\s)(?:#|!|//).*|^\s*%.*")
_COMMENT_SIGN = re.compile(r"^\s*(?:[#!%*]+|//)")
_WORD = re.compile(r'"[^"]*"|\S+')
# Units, rules and comments may lie between a header and its numbers.
_MOST_LINES_UNDER_HEADER = 10
# A longer line of stars is a rule.
_WIDEST_FIELD = 25


def read_columns(text: str, wanted: Collection[str] | None, file: str) -> dict[str, Column]:
    """The columns of numbers under the header that names the most `wanted` series, by name.

    A wanted name is found in any letter case. If none is wanted, the header is the last line
    before the first numbers. With no header, the result is empty.
    """
    lines = text.split("\n")
    found = _header(lines, wanted)
    if found is None:
        return {}
    start, names = found
    needed = [at for at, name in enumerate(names) if wanted is None or name in wanted]
    rows = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _cells(_COMMENT.sub("", line), len(names))
        if len(cells) == len(names) + 1 and '"' in line:  # R's row names have no heading
            cells = cells[1:]
        if not _has_numbers(cells):
            continue
        is_whole = len(cells) == len(names)
        if is_whole and (wanted is None or all(_is_value(cells[at]) for at in needed)):
            rows.append(cells)
        elif _is_value(cells[0]):
            fault = (
                "text for a number" if is_whole else f"{len(cells)} cells for {len(names)} names"
            )
            raise OutputError(f"wrote {fault} on line {number} of {file}: {line.strip()[:80]!r}")
    columns = {name: [row[at] for row in rows] for at, name in enumerate(names)}
    return {name: _column(cells) for name, cells in columns.items() if all(map(_is_value, cells))}


def read_rows(text: str) -> list[Column]:
    """The lines that hold nothing but numbers."""
    rows = [_cells(_COMMENT.sub("", line)) for line in text.split("\n")]
    return [_column(row) for row in rows if _has_numbers(row) and all(map(_is_value, row))]


def _header(lines: list[str], wanted: Collection[str] | None) -> tuple[int, list[str]] | None:
    """The index of the header's line, and its names, with the wanted ones in their own case."""
    spelling = {name.lower(): name for name in wanted or ()}
    best, best_score, first_data = None, (0, False), 0
    for index, line in enumerate(lines):
        if wanted is not None and not any(name in line.lower() for name in spelling):
            continue
        names = _cells(_COMMENT_SIGN.sub("", line))
        if wanted is None and (not names or _has_numbers(names)):
            continue
        # A title may name a series too. A header has as many cells as the numbers under it.
        data, n_cells = _first_numbers(lines, index + 1, len(names))
        fits = n_cells == len(names)
        if wanted is None:
            score = (int(fits), fits)
        else:
            names = [each if each in wanted else spelling.get(each.lower(), each) for each in names]
            score = (len(set(names) & set(wanted)) if fits or len(names) > 1 else 0, fits)
        if score[0] and (score > best_score or (score == best_score and index < first_data)):
            best, best_score, first_data = (index, names), score, data
    return best


def _first_numbers(lines: list[str], start: int, expected: int) -> tuple[int, int]:
    """The index and the count of cells of the first line with numbers, if it comes soon."""
    for index, line in enumerate(lines[start : start + _MOST_LINES_UNDER_HEADER], start):
        if _has_numbers(cells := _cells(_COMMENT.sub("", line), expected)):
            return index, len(cells)
    return start, 0


def _cells(line: str, expected: int | None = None) -> list[str]:
    """A line's cells, parted by semicolons, commas, tabs or spaces: the first that it has."""
    line = line.strip(" ")
    delimiter = next((each for each in ";,\t" if each in line), None)
    if delimiter is not None and "\0" not in line and len(line) < csv.field_size_limit():
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]
        if delimiter == ";":
            cells = [re.sub(r"^([-+]?\d+),(?=\d)", r"\1.", cell) for cell in cells]
        while cells and not cells[-1] and len(cells) != expected:
            cells.pop()
        # Tabs that only line columns up may be doubled, or mixed with spaces.
        if delimiter != "\t" or len(cells) == expected or (expected is None and all(cells)):
            return [cell.strip('"') for cell in cells]
    words = _WORD.findall(line.replace(",", " "))
    return [field.strip('"') for word in words for field in split_touching(word)]


def _has_numbers(cells: list[str]) -> bool:
    is_one_field = len(cells) == 1 and is_overflow(cells[0]) and len(cells[0]) <= _WIDEST_FIELD
    return is_one_field or any(read_number(cell) is not None for cell in cells)


def _is_value(cell: str) -> bool:
    return not cell or is_overflow(cell) or read_number(cell) is not None


def _column(cells: list[str]) -> Column:
    """Empty cells are NaN, but those at the end only pad a short series."""
    length = max((at + 1 for at, cell in enumerate(cells) if cell), default=0)
    return [read_number(cell) if cell else math.nan for cell in cells[:length]]
