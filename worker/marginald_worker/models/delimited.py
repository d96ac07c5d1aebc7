"""Find the header and the rows in the text of a CSV or TSV file.

Each function raises ValueError with a message for the user.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from marginald_worker.contract.tolerant import quoted
from marginald_worker.models.cells import STANDS_FOR_MISSING

MOST_CELLS = 2**21

# A comma comes last, since it may be a decimal mark in a table of one column.
_DELIMITERS = "\t;|,"
_HEADER_WITHIN_ROWS, _HEADER_WITHIN_CHARACTERS = 200, 2**20
_MARKS_OF_ENCODING = re.compile("^(\ufeff|ï»¿)+")
_EXCEL_HINT = re.compile(r'"?sep=([^\s"]|\t)"?[,;\t]*(?:\r\n?|\n)', re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,e+-]*", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass
class Delimited:
    """A file's cells. A row may be shorter than `header`. `lines` has each row's line number."""

    delimiter: str
    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_delimited(text: str, wanted: Sequence[str]) -> Delimited:
    """Split a file's text into cells. The header is the row that names the first of `wanted`.

    A heading that differs from a wanted name only in case takes that name.
    """
    text = _as_seen(_MARKS_OF_ENCODING.sub("", text).rstrip("\x1a"))
    if "\0" in text or text.startswith("PK\x03\x04"):
        raise ValueError(
            "It is not plain text: it may be a workbook, or UTF-16 that was read as UTF-8. Save "
            "it as CSV in UTF-8."
        )
    if not re.search(r"[\r\n]", text):
        raise ValueError(
            f"{quoted(text)} is not a table. Send the text of the file, with a header and a line "
            "for each row, in place of its name."
        )
    hint = _EXCEL_HINT.match(text)
    delimiter, line, header = _find_header(text, hint[1] if hint else _DELIMITERS, wanted[0])
    table, cells = Delimited(delimiter, header), 0
    for number, row in _rows(text, delimiter, after=line):
        if (cells := cells + len(row)) > MOST_CELLS:
            raise ValueError(f"It has more than {MOST_CELLS:,} cells. Leave out unused columns.")
        is_comment = row[0].startswith(("# ", "```")) or (
            row[0].startswith("#") and len(row) == 1 < len(header)
        )
        if not is_comment and _trimmed(row) != _trimmed(header):
            table.rows.append(row)
            table.lines.append(number)
    _drop_notes(table)
    _check_widths(table, text)
    _refuse_summary(table)
    table.header = _respelled(table.header, wanted)
    return table


def _as_seen(text: str) -> str:
    """One spelling for what looks the same: a separate or a joined accent, a no-break space."""
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")


def _folded(name: str) -> str:
    return _as_seen(name).casefold()


def _respelled(header: list[str], wanted: Sequence[str]) -> list[str]:
    present, exact = set(header), set(wanted)
    absent = {_folded(name): name for name in wanted if name not in present}
    return [name if name in exact else absent.get(_folded(name), name) for name in header]


def _rows(text: str, delimiter: str, after: int = 0) -> Iterator[tuple[int, list[str]]]:
    """The rows below a line that are not empty, each with its line and its cells stripped."""
    lines = islice(io.StringIO(text, newline=""), after, None)
    reader = csv.reader(
        map(str.lstrip, lines) if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=True,
        # Otherwise a quote that is never closed would swallow the rows below it.
        strict=after > 0,
    )
    line = after + 1
    try:
        for row in reader:
            if any(row) and any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = after + reader.line_num + 1
    except csv.Error:
        if after:
            raise ValueError(
                f"Line {line:,} has a stray quotation mark, or a cell of more than "
                f"{csv.field_size_limit():,} characters. Inside quotes, write a quote as two."
            ) from None


def _find_header(text: str, delimiters: str, known_column: str) -> tuple[str, int, list[str]]:
    """The delimiter, the line on which the header ends, and its names."""
    top = text[:_HEADER_WITHIN_CHARACTERS]
    rows: list[tuple[str, int, list[str]]] = []
    naming = []
    for delimiter in delimiters + " ":
        found = [
            (delimiter, line, [row[0].removeprefix("# "), *row[1:]])
            for line, row in islice(_rows(top, delimiter), _HEADER_WITHIN_ROWS)
        ]
        rows += found
        naming += [found[k] for k in _rows_that_name(known_column, [each[2] for each in found])]
    # Without that name, the likeliest header serves to say which columns there are.
    candidates = naming or rows
    if not candidates:
        raise ValueError("It has no header. Put the columns' names on the first line.")
    named_apart = [each for each in naming if each[0] != " "]
    if not naming or (named_apart and " " not in delimiters):
        candidates = [each for each in candidates if each[0] != " "] or candidates
    first = candidates[0]
    wordy = [each for each in candidates if not any(map(_NUMERIC.fullmatch, each[2]))]
    delimiter, line, header = max([first, *wordy], key=lambda each: sum(map(bool, each[2])))
    if len(header) == 1:
        delimiter = "\t"
    return delimiter, line + len(re.findall(r"\r\n?|\n", "".join(header))), header


def _rows_that_name(column: str, rows: list[list[str]]) -> Iterator[int]:
    """The rows that have this name in any case, except as an answer in a column of Y and N."""
    name, rows = _folded(column), [list(map(_folded, row)) for row in rows]
    for k, row in enumerate(rows):
        if name in row:
            at, above = row.index(name), rows[k - 1] if k else []
            answers = {cell for below in rows[k:] for cell in below[at : at + 1]}
            is_under_heading = name in above or any(above[at : at + 1])
            if not (is_under_heading and answers - STANDS_FOR_MISSING <= {"y", "n", ""}):
                yield k


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def _drop_notes(table: Delimited) -> None:
    """Leave out lines of words that stand alone under a table of several columns."""
    end = len(table.rows)
    while end > 1 and len(_trimmed(table.header)) > 1:
        first, *others = table.rows[end - 1]
        if any(others) or not re.search(r"[^\W\d_]{2}", first):
            break
        end -= 1
    if end < len(table.rows):
        table.warnings.append(
            f"The text from line {table.lines[end]:,} on, {quoted(table.rows[end][0])}, was taken "
            "for a note and left out. Delete it, or complete it if it is a row."
        )
        del table.rows[end:], table.lines[end:]


def _check_widths(table: Delimited, text: str) -> None:
    if table.rows and all(len(row) == len(table.header) + 1 and row[-1] for row in table.rows):
        # R's write.table starts each row with its name, in quotes, and gives these no heading.
        first = next(islice(io.StringIO(text, newline=""), table.lines[0] - 1, None))
        if first.startswith('"'):
            table.header.insert(0, "")
    width, short = len(_trimmed(table.header)), None
    for line, row in zip(table.lines, table.rows, strict=True):
        if any(row[width:]):
            raise ValueError(
                f"Line {line:,} has {len(_trimmed(row)):,} cells, and the header names {width:,}. "
                f"Name every column, and put quotes round any cell with {table.delimiter!r} in it."
            )
        if short is None and len(row) < width:
            short = line
    if short:
        table.warnings.append(
            f"Line {short:,} has fewer cells than the header, and its last ones were taken as "
            "empty. Check that its values stand in the right columns."
        )


def _refuse_summary(table: Delimited) -> None:
    for k, cell in enumerate(table.rows[-1] if table.rows else []):
        if _SUMMARY.fullmatch(cell) and sum(row[k : k + 1] == [cell] for row in table.rows) == 1:
            raise ValueError(
                f"Line {table.lines[-1]:,}, {quoted(cell)}, looks like a summary of the rows "
                "above it. Delete it, or rename it if it is an observation."
            )
