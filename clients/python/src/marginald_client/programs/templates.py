"""Write a program's input files from templates: text with `{name}` in it, or PEST's."""

import codecs
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from marginald_client.programs import files
from marginald_client.programs.errors import RunError, SetupError
from marginald_client.programs.numbers import with_every_digit, within_width
from marginald_client.programs.simulator import Point

_BRACES = re.compile(r"\{([^{}\n]+)\}")
_FORMAT = re.compile(r"(.+):([<>]?[-+ ]?#?\d{0,3}(?:\.\d{1,2})?[eEfgG])")


@dataclass(frozen=True)
class Space:
    """A place for a value. PEST's has a `width`, and a plain one may have a `format`."""

    name: str
    line: int
    text: str
    width: int | None = None
    format: str | None = None

    def parameter(self, names: Collection[str]) -> str | None:
        """The one of `names` that it stands for. Letter case counts only if it tells two apart."""
        if self.name in names:
            return self.name
        alike = [name for name in names if name.lower() == self.name.lower()]
        return alike[0] if len(alike) == 1 else None


@dataclass(frozen=True)
class Template:
    """`parts` are the text and the spaces of the input file `target`, in order."""

    source: str
    target: str
    parts: tuple[str | Space, ...]
    encoding: str

    @classmethod
    def read(cls, folder: Path, source: files.PathLike, target: files.PathLike) -> "Template":
        path = files.find(folder, source)
        text = files.read(path)
        first, _, rest = text.partition("\n")
        is_pest = first.lower().split()[:1] in (["ptf"], ["jtf"])
        parts = _pest_parts(path.name, first, rest) if is_pest else _plain_parts(text)
        return cls(path.name, files.inside(folder, target), tuple(parts), _encoding(path))

    @property
    def spaces(self) -> list[Space]:
        return [part for part in self.parts if isinstance(part, Space)]


def write_inputs(
    templates: Sequence[Template], point: Point, folder: Path, *, exponent: bool = True
) -> None:
    """Write each template's file in `folder`, with the point's values.

    As in PEST, a parameter has the same digits everywhere: those that its narrowest space holds.
    """
    by_name = {space.name: space for each in templates for space in each.spaces}
    parameters = {name: space.parameter(point) for name, space in by_name.items()}
    digits = {}
    for name, (source, space) in narrowest_spaces(templates).items():
        value = point[parameters[name] or name]
        if (text := within_width(value, space.width or 0, exponent=exponent)) is None:
            raise RunError(
                f"{name} = {value!r} does not fit its space on line {space.line} of {source}. "
                "Widen the space."
            )
        digits[name] = text

    def filled(part: str | Space) -> str:
        if isinstance(part, str):
            return part
        if part.width:
            return digits[part.name].rjust(part.width)
        if (name := parameters[part.name]) is None:
            return part.text
        return format(point[name], part.format) if part.format else with_every_digit(point[name])

    for template in templates:
        (path := folder / template.target).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(map(filled, template.parts)), template.encoding, "replace")


def narrowest_spaces(templates: Sequence[Template]) -> dict[str, tuple[str, Space]]:
    """For each parameter of PEST's templates, its narrowest space and the file that has it."""
    spaces = [(each.source, space) for each in templates for space in each.spaces if space.width]
    spaces.sort(key=lambda pair: -len(pair[1].text))
    return {space.name: (source, space) for source, space in spaces}


def _plain_parts(text: str) -> list[str | Space]:
    parts: list[str | Space] = []
    line = 1
    for index, piece in enumerate(_BRACES.split(text)):
        if index % 2 == 0:
            parts.append(piece)
            line += piece.count("\n")
        else:
            name, form = match.groups() if (match := _FORMAT.fullmatch(piece)) else (piece, None)
            parts.append(Space(name.strip(), line, f"{{{piece}}}", format=form))
    return parts


def _pest_parts(source: str, first: str, rest: str) -> list[str | Space]:
    delimiter = first.strip()[3:].strip()
    if len(delimiter) != 1 or delimiter.isalnum():
        raise SetupError(f"Line 1 of {source} must be `ptf` and one delimiter, as in `ptf ~`.")
    parts: list[str | Space] = []
    for number, line in enumerate(re.findall(r".*\n|.+", rest), 2):
        pieces = line.split(delimiter)
        if len(pieces) % 2 == 0 or not all(piece.strip() for piece in pieces[1::2]):
            raise SetupError(
                f"Line {number} of {source} has a {delimiter} with no partner, or a pair with no "
                "name between them."
            )
        for index, piece in enumerate(pieces):
            text = f"{delimiter}{piece}{delimiter}"
            space = Space(piece.strip().lower(), number, text, len(text))
            parts.append(space if index % 2 else piece)
    return parts


def _encoding(path: Path) -> str:
    """That in which the input file is written: an old program counts its columns in bytes."""
    content = path.read_bytes()
    if not content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        try:
            content.decode()
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"
