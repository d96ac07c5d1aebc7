"""The rows of a case's tables, each of which knows its file and line for messages."""

import csv
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from marginald_client.programs import files
from marginald_client.programs.errors import SetupError
from marginald_client.programs.numbers import read_number


@dataclass(frozen=True)
class Row:
    """`cells` are by heading, and none is empty. `place` is like "Line 7 of case.pst"."""

    cells: Mapping[str, str]
    place: str

    def get(self, heading: str, default: str = "") -> str:
        """The cell under a heading in any letter case."""
        alike = (cell for name, cell in self.cells.items() if name.lower() == heading.lower())
        return next(alike, default)

    def text(self, heading: str) -> str:
        if not (cell := self.get(heading)):
            raise self.error(f"has no {heading}. Add it.")
        return cell

    def number(self, heading: str, default: float | None = None) -> float:
        """It may be infinite. With no `default`, the cell must be there."""
        if default is not None and not self.get(heading):
            return default
        value = read_number(cell := self.text(heading))
        if value is None or math.isnan(value):
            raise self.error(f"has {cell!r:.40} for {heading}, which is not a number.")
        return value

    def choice(self, heading: str, choices: Iterable[str], default: str = "") -> str:
        """The one of `choices` that the cell is, in any letter case."""
        spelling = {choice.lower(): choice for choice in choices}
        cell = self.get(heading, default) or self.text(heading)
        if cell.lower() not in spelling:
            known = ", ".join(spelling.values())
            raise self.error(f"has {cell!r:.40} for {heading}. It must be one of {known}.")
        return spelling[cell.lower()]

    def error(self, complaint: str) -> SetupError:
        return SetupError(f"{self.place} {complaint}")


def read_rows(path: Path, delimiter: str | None, missing: str = "nan") -> list[Row]:
    """The rows under a file's first line of headings. With no `delimiter`, blanks part them."""
    lines = files.read(path).split("\n")
    try:
        split = list(csv.reader(lines, delimiter=delimiter) if delimiter else map(str.split, lines))
    except csv.Error as error:
        raise SetupError(f"{path.name} is not a table ({error}).") from None
    filled = [(at, cells) for at, cells in enumerate(split, 1) if any(map(str.strip, cells))]
    headings = [cell.strip() for cell in filled[0][1]] if filled else []
    rows = []
    for number, cells in filled[1:]:
        pairs = zip(headings, map(str.strip, cells), strict=False)
        given = {name: cell for name, cell in pairs if cell.lower() not in ("", missing.lower())}
        rows.append(row := Row(given, f"Line {number} of {path.name}"))
        if any(map(str.strip, cells[len(headings) :])):
            raise row.error(f"has {len(cells)} cells under {len(headings)} headings. Mend it.")
    return rows


def by_name(rows: Iterable[Row], heading: str, *, fold: bool = False) -> dict[str, Row]:
    """The rows by their cell under `heading`, which is put in lower case if `fold`."""
    named: dict[str, Row] = {}
    for row in rows:
        name = row.text(heading).lower() if fold else row.text(heading)
        if name in named:
            raise row.error(f"repeats the name {name}. Give each its own.")
        named[name] = row
    return named
