"""Read a table of numbers from a text file, however a person or a spreadsheet saved it."""

import csv
import io
import math
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from marginald_client.encoding import read_text

_DELIMITERS = "\t;,| "
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "-", "–", "."}
_SPACES = re.compile(r"(?<=\d)[ '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.I | re.A)
_UNIT = re.compile(r"(\(.*\)|\[.*\]|-)?")
# Digits in groups of three, by the mark that parts the groups.
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}

Line = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Cells by heading. `places` names each row for messages, as in "line 7 of cases.csv"."""

    columns: dict[str, list[Any]]
    places: list[str]
    decimal: str = "."
    is_decimal_known: bool = True
    """Otherwise `decimal` is a guess, and no ground to take the other mark for thousands."""

    def number(self, heading: str, row: int, cell: Any = None) -> float:
        """The number in a cell, or in `cell`, which is a part of it. NaN if it is missing."""
        whole = self.columns[heading][row]
        try:
            return _number(whole if cell is None else cell, self.decimal, self.is_decimal_known)
        except ValueError as error:
            raise ValueError(
                f"The column {heading!r} has {whole!r:.60} in {self.places[row]}, {error}"
            ) from None

    def is_words(self, heading: str) -> bool:
        """Whether a column has text, such as remarks, and no digit at the start of any cell."""
        cells = [cell for cell in self.columns[heading] if not is_missing(cell)]
        return bool(cells) and all(
            isinstance(cell, str) and not re.match(r"\W*\d", cell) for cell in cells
        )


def is_missing(cell: Any) -> bool:
    return str(cell).strip().casefold() in _MISSING or str(cell) == "--"  # numpy's masked value


def folded(heading: str) -> str:
    """A heading without its case, its spacing or a unit: `Time (h)` is `time`."""
    bare = re.sub(r"\s+\[[^]]*\]$|\s*\([^)]*\)$", "", heading.strip())
    return re.sub(r"[\s._-]+", "_", bare.casefold())


def read_table(path: str | os.PathLike[str]) -> Table:
    """The table in a file. Titles, comments, empty rows and a column of row names are left out."""
    if str(path).lower().endswith((".xlsx", ".xls", ".ods")):
        raise ValueError(f"{path} is a workbook. Save the sheet as CSV.")
    text = read_text(path)
    stated = re.match(r'"?sep=(.)"?\n', text)  # Excel's own hint
    try:
        splits = {each: _lines(text, each) for each in (stated[1] if stated else _DELIMITERS)}
    except csv.Error as error:
        raise ValueError(f"{path} is not a table ({error}). Save it as CSV.") from None
    delimiter = max(splits, key=lambda each: _regularity(splits[each], each))
    header, rows = _header_and_rows(splits[delimiter], path)
    for number, row in rows:
        if any(row[len(header) :]) or (any(header[len(row) :]) and (any(row) or len(header) > 1)):
            raise ValueError(
                f"Line {number} of {path} has {len(row)} cells, and its header has {len(header)}. "
                "Mend that line, and write NA where a value is missing."
            )
    if twice := [name for name, count in Counter(header).items() if name and count > 1]:
        raise ValueError(f"{path} has two columns named {twice[0]!r}. Rename one.")
    columns = {}
    for at, name in enumerate(header):
        cells = [row[at] if at < len(row) else "" for _, row in rows]
        if name:
            columns[name] = cells
        elif at and any(cells):
            raise ValueError(f"Column {at + 1} of {path} has no heading. Name it, or remove it.")
    places = [f"line {number} of {path}" for number, _ in rows]
    return Table(columns, places, *_decimal_mark([c for _, row in rows for c in row], delimiter))


def _lines(text: str, delimiter: str) -> list[Line]:
    text = re.sub(r"(?m)^ +| +$", "", text) if delimiter == " " else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, [cell.strip() for cell in row]) for row in reader]


def _regularity(lines: Sequence[Line], delimiter: str) -> tuple[bool, int, bool]:
    """Ranks a way to split a file: is there a header as wide as the data, and how many numbers?"""
    data = [row for _, row in lines if _is_data(row)]
    width = Counter(map(len, data)).most_common(1)[0][0] if data else 0
    heads = [_uncommented(row) for _, row in lines if not _is_data(row)]
    has_header = any(0 <= width - len(row) <= (delimiter in " \t" and width > 1) for row in heads)
    numbers = sum(_looks_numeric(cell) for row in data[:200] for cell in row)
    return has_header, numbers, width > 1 and delimiter != " "


def _header_and_rows(lines: Sequence[Line], path: object) -> tuple[list[str], list[Line]]:
    """The header is the last line of words before the numbers, or before their row of units."""
    widths = Counter(len(row) for _, row in lines if _is_data(row))
    if not widths:
        raise ValueError(f"{path} has no rows of numbers.")
    width = widths.most_common(1)[0][0]
    heads = [
        (at, head)
        for at, (_, row) in enumerate(lines)
        if not _is_data(row) and not all(map(is_missing, head := _uncommented(row)))
    ]
    first = next(
        at
        for at, (_, row) in enumerate(lines)
        if _is_data(row) and not any(_is_fuller(head, row) for k, head in heads[:20] if k > at)
    )
    above = [(at, head) for at, head in heads if at < first]
    if not above:
        raise ValueError(f"{path} has no header. Start it with a line that names each column.")
    # Of lines that are as full, a plain one beats a comment, and names beat their units.
    start, header = max(
        above,
        key=lambda each: (
            not _is_comment(lines[each[0]][1]) and sum(map(bool, each[1])) >= width - 1,
            min(sum(map(bool, each[1])), width),
            not all(map(_UNIT.fullmatch, each[1])),
            each[0],
        ),
    )
    body = [(number, row) for number, row in lines[start + 1 :] if not _is_comment(row)]
    while not any(body[-1][1]):
        body.pop()
    if all(map(_UNIT.fullmatch, body[0][1])) and not all(map(is_missing, body[0][1])):
        body.pop(0)
    # In a lone column an empty line is a gap, and to drop it would shift every later value.
    rows = [(number, row) for number, row in body if any(row) or width == 1]
    has_row_names = all(row[:1] == [str(k)] for k, (_, row) in enumerate(rows, 1))
    return [""] * (has_row_names and len(header) == width - 1) + header, rows


def _is_fuller(head: Sequence[str], row: Sequence[str]) -> bool:
    """Whether `row` is a note such as "Year,2024", above a header with more cells."""
    return sum(map(bool, head)) > sum(map(bool, row)) and not _looks_numeric(row[0])


def _is_comment(row: Sequence[str]) -> bool:
    return bool(row) and row[0].startswith("#") and not is_missing(row[0])


def _uncommented(row: list[str]) -> list[str]:
    """A header as `numpy.savetxt` writes it, after a #."""
    if not _is_comment(row):
        return row
    return [first, *row[1:]] if (first := row[0].lstrip("# ")) else row[1:]


def _is_data(row: Sequence[str]) -> bool:
    return not _is_comment(row) and any(map(_looks_numeric, row))


def _looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell.lstrip("<>≤≥= ")).replace(",", "")))


def _plain(cell: str) -> str:
    return _SPACES.sub("", cell.strip().replace("\N{MINUS SIGN}", "-"))


def _decimal_mark(cells: Sequence[str], delimiter: str) -> tuple[str, bool]:
    """The mark of the first number that has one reading, or a guess; and whether it is sure."""
    for cell in map(_plain, cells):
        bare = cell.lstrip("<>≤≥= ")
        marks = re.findall("[.,]", bare)
        if not marks or not _NUMBER.fullmatch(re.sub("[.,]", "", bare)):
            continue
        if len(set(marks)) == 2 or (len(marks) == 1 and not _GROUPED[marks[0]].fullmatch(bare)):
            return marks[-1], True
    return "," if delimiter == ";" else ".", delimiter == ","


def _number(cell: Any, decimal: str, is_decimal_known: bool) -> float:
    """Raises ValueError with the end of a sentence."""
    if is_missing(cell):
        return math.nan
    if not isinstance(cell, str):
        try:
            return float(cell)
        except (TypeError, ValueError):
            raise ValueError("which is not a number.") from None
    text = _plain(cell)
    if _GROUPED[group := "." if decimal == "," else ","].fullmatch(text):
        if not is_decimal_known and text.count(group) == 1:
            raise ValueError(
                f"where {group!r} may mark thousands or decimals. Remove it, or add a 0 at the end."
            )
        text = text.replace(group, "")
    if not _NUMBER.fullmatch(text := text.replace(decimal, ".")):
        raise ValueError("which is not a number. Write one, or NA if there is none.")
    return float(text.lower().replace("d", "e"))
