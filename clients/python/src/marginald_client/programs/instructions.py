"""Read numbers from an output file by PEST's instructions (the PEST++ manual, section 2.4)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from marginald_client.programs import files
from marginald_client.programs.errors import OutputError, SetupError
from marginald_client.programs.numbers import is_overflow, read_number

_SYNTAX = {
    "advance": re.compile(r"l(?P<first>0*[1-9]\d{0,9})"),
    "whitespace": re.compile("w"),
    "tab": re.compile(r"t(?P<first>\d{1,9})"),
    "free": re.compile(r"!(?P<text>[^!]+)!"),
    "fixed": re.compile(r"\[(?P<text>.+)\](?P<first>\d{1,9}):(?P<last>\d{1,9})"),
    "semi_fixed": re.compile(r"\((?P<text>.+)\)(?P<first>\d{1,9}):(?P<last>\d{1,9})"),
}
_READS = ("free", "fixed", "semi_fixed")
_DUMMY = "dum"


@dataclass(frozen=True)
class Item:
    """One instruction. `text` is a marker or an observation's name, and columns count from 1."""

    kind: str
    line: int
    text: str = ""
    first: int = 0
    last: int = 0


@dataclass(frozen=True)
class Instructions:
    """Each of `lines` starts on a new line of the output. `blanks` separate its numbers."""

    source: str
    lines: tuple[tuple[Item, ...], ...]
    blanks: str

    @classmethod
    def read(cls, path: Path, more_blanks: str = "") -> "Instructions":
        first, *rest = files.read(path).split("\n")
        header = re.fullmatch(r"\s*[pj]if\s+([^\w\s\[\]():!&])\s*", first, re.I)
        if not header:
            raise SetupError(f"Line 1 of {path.name} must be `pif` and a delimiter, as in `pif ~`.")
        lines: list[list[Item]] = []
        for number, line in enumerate(rest, 2):
            place = f"Line {number} of {path.name}"
            continues = bool(lines) and line.lstrip().startswith("&")
            items = list(_items(line.lstrip()[continues:], header[1], number, place))
            if continues:
                lines[-1] += items
            elif items and items[0].kind not in ("advance", "marker"):
                raise SetupError(f"{place} must start with a marker, or a line advance like l1.")
            elif items:
                lines.append(items)
        return cls(path.name, tuple(map(tuple, lines)), " \t," + more_blanks)

    @property
    def observations(self) -> list[Item]:
        items = (item for line in self.lines for item in line)
        return [item for item in items if item.kind in _READS and item.text != _DUMMY]

    def apply(self, text: str, file: str) -> list[tuple[str, float | None]]:
        """Each observation's name and value in `text`, in order. Overflow stars are None."""
        cursor, values = _Cursor(text, self.blanks), []
        for items in self.lines:
            item = items[0]
            try:
                for index in range(cursor.seek_markers(items), len(items)):
                    item, following = items[index], items[index + 1 : index + 2]
                    word = cursor.follow(item, following[0] if following else None)
                    if item.kind in _READS and item.text != _DUMMY:
                        if (value := read_number(word)) is None and not is_overflow(word):
                            raise _MismatchError(f"{word[:40]!r} for {item.text} is not a number")
                        values.append((item.text, value))
            except _MismatchError as error:
                raise OutputError(
                    f"wrote a {file} that does not fit line {item.line} of {self.source}: at its "
                    f"line {cursor.row + 1}, {error}"
                ) from None
        return values


def _items(line: str, delimiter: str, number: int, place: str) -> Iterator[Item]:
    pieces = line.split(delimiter)
    if len(pieces) % 2 == 0 or not all(pieces[1::2]):
        raise SetupError(f"{place} has a {delimiter} with no partner, or an empty marker.")
    for index, piece in enumerate(pieces):
        if index % 2:
            yield Item("marker", number, piece)
        else:
            yield from (_item(word, number, place) for word in piece.lower().split())


def _item(word: str, number: int, place: str) -> Item:
    for kind, syntax in _SYNTAX.items():
        if match := syntax.fullmatch(word):
            parts = match.groupdict()
            first, last = int(parts.get("first", 0)), int(parts.get("last", 0))
            if "last" in parts and not 1 <= first <= last:
                raise SetupError(f"{place} has {word}, whose columns must rise from 1.")
            return Item(kind, number, parts.get("text", ""), first, last)
    raise SetupError(
        f"{place} has {word[:40]!r}, which is no instruction. They are l3, w, t20, a marker, "
        "!name!, [name]1:9 and (name)1:9."
    )


class _MismatchError(Exception):
    pass


class _Cursor:
    """A place in an output file: `column` characters of line `row` have been passed."""

    def __init__(self, text: str, blanks: str) -> None:
        self._lines, self._blanks = text.removesuffix("\n").split("\n"), blanks
        self.row, self.column = -1, 0

    def seek_markers(self, items: tuple[Item, ...]) -> int:
        """Go to the next line that has all the markers which lead `items`. Returns their count."""
        count = next((i for i, item in enumerate(items) if item.kind != "marker"), len(items))
        if not count:
            return 0
        start = self.row
        for row in range(start + 1, len(self._lines)):
            self.row, self.column = row, 0
            if all(self._pass(item.text) for item in items[:count]):
                return count
        self.row = start + 1
        markers = " and then ".join(repr(item.text) for item in items[:count])
        raise _MismatchError(f"and after it, there is no {markers}")

    def follow(self, item: Item, following: Item | None) -> str:
        """Carry out one instruction. Returns the text that it reads, if any."""
        if item.kind == "advance":
            self.row, self.column = self.row + item.first, 0
            if self.row >= len(self._lines):
                raise _MismatchError("the file has ended")
        elif item.kind == "marker":
            if not self._pass(item.text):
                raise _MismatchError(f"there is no {item.text!r}")
        elif item.kind == "whitespace":
            self.column = self._next_word(self._word_end(self.column))
        elif item.kind == "tab":
            self.column = item.first
        else:
            start, self.column = self._span(item, following)
            return self._lines[self.row][start : self.column]
        return ""

    def _span(self, item: Item, following: Item | None) -> tuple[int, int]:
        line = self._lines[self.row]
        if item.kind == "fixed":
            return item.first - 1, item.last
        if item.kind == "semi_fixed":
            if (start := self._next_word(item.first - 1)) >= item.last:
                raise _MismatchError(f"columns {item.first} to {item.last} are blank")
            while start > 0 and line[start - 1] not in self._blanks:
                start -= 1
            return start, self._word_end(start)
        start = self._next_word(self.column)
        end = self._word_end(start)
        if following and following.kind == "marker":
            marker = line.find(following.text, start + 1)
            end = marker if 0 <= marker < end else end
        return start, end

    def _pass(self, marker: str) -> bool:
        found = self._lines[self.row].find(marker, self.column)
        self.column = found + len(marker)
        return found >= 0

    def _word_end(self, at: int) -> int:
        line = self._lines[self.row]
        while at < len(line) and line[at] not in self._blanks:
            at += 1
        return at

    def _next_word(self, at: int) -> int:
        line = self._lines[self.row]
        while at < len(line) and line[at] in self._blanks:
            at += 1
        if at >= len(line):
            raise _MismatchError("the line ends too soon")
        return at
