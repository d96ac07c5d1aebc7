"""Read a control file's sections into rows, in the classic form or with external tables."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from marginald_client.cases.rows import Row, read_rows
from marginald_client.programs import files
from marginald_client.programs.errors import SetupError

# The cells of each line of a section, by the names that the manual gives them.
_HEADINGS = {
    "parameter data": "parnme partrans parchglim parval1 parlbnd parubnd pargp scale offset dercom",
    "observation groups": "obgnme second third",
    "observation data": "obsnme obsval weight obgnme",
    "model input": "pest_file model_file",
    "model output": "pest_file model_file",
    "model input/output": "pest_file model_file",
}
_ALIASES = {
    "parameter data": {
        "name": "parnme",
        "transform": "partrans",
        "value": "parval1",
        "lower_bound": "parlbnd",
        "upper_bound": "parubnd",
    },
    "observation data": {"name": "obsnme", "value": "obsval", "group": "obgnme"},
}
# These steer PEST's own search, and say nothing of the model or its data.
_IGNORED = (
    *("parameter groups", "singular value decomposition", "lsqr", "sensitivity reuse"),
    *("automatic user intervention", "derivatives command line", "regularisation"),
    *("regularization", "predictive analysis", "pareto", "rsi", "randomized jacobian"),
    *("randomised jacobian", "simultaneous parameter increments", "distribution files"),
)
_READ = (
    *("control data", "control data keyword", "model command line", "prior information"),
    *_HEADINGS,
)
_WORD = re.compile(r"\"([^\"]*)\"|'([^']*)'|([^\s,]+)")
_COMMENT = re.compile(r"(\"[^\"]*\"|'[^']*')|(?:^|\s)#.*")


@dataclass
class ControlFile:
    """`rows` are by section. `options` are PEST++'s and PESTMODE, each with the cell `value`."""

    rows: dict[str, list[Row]] = field(default_factory=lambda: {name: [] for name in _READ})
    options: dict[str, Row] = field(default_factory=dict)

    def option(self, name: str) -> str:
        return self.options[name].get("value") if name in self.options else ""

    @classmethod
    def read(cls, path: Path) -> "ControlFile":
        lines = _lines(path)
        if not lines or not lines[0][1].lower().startswith("pcf"):
            raise SetupError(f"{path} is not a PEST control file, whose first line is `pcf`.")
        control, section, is_external = cls(), "", False
        for place, line in lines[1:]:
            if line.startswith("++"):
                for name, value in re.findall(r"(\w+)\s*\(([^)]*)\)", line):
                    control._set(name, value, place)
            elif line.startswith("*"):
                section, is_external = _section(line, place)
            elif not section:
                raise SetupError(f"{place} is in no section. Put `* control data` before it.")
            elif section not in _IGNORED and is_external:
                control.rows[section] += _external(path.parent, section, _words(line))
            elif section not in _IGNORED:
                control._add(section, line, place)
        control._part_files()
        return control

    def _set(self, name: str, value: str, place: str) -> None:
        self.options[name.lower()] = Row({"value": value.strip().strip("'\"")}, place)

    def _add(self, section: str, line: str, place: str) -> None:
        rows, words = self.rows[section], _words(line)
        if section == "control data keyword":
            name, *value = line.split(maxsplit=1)
            self._set(name, "".join(value), place)
        elif section == "control data" and not rows and len(words) > 1:
            self._set("pestmode", words[1], place)
        if section == "prior information" and line.startswith("&") and rows:
            rows[-1] = Row({"line": f"{rows[-1].text('line')} {line[1:]}"}, rows[-1].place)
        elif section == "parameter data" and len(words) == 2:
            self._tie(words[0], words[1], place)
        elif section in _HEADINGS:
            rows.append(Row(dict(zip(_HEADINGS[section].split(), words, strict=False)), place))
        else:
            rows.append(Row({"line": line}, place))

    def _tie(self, child: str, parent: str, place: str) -> None:
        rows = self.rows["parameter data"]
        for index, row in enumerate(rows):
            if row.get("parnme").lower() == child.lower() and row.get("partrans").lower() == "tied":
                rows[index] = Row({**row.cells, "partied": parent}, row.place)
                return
        raise SetupError(f"{place} ties {child} to {parent}, but no line above marks it `tied`.")

    def _part_files(self) -> None:
        """The classic form lists templates and then instruction files, and counts the former."""
        if both := self.rows["model input/output"]:
            lines = self.rows["control data"]
            count = "".join(_words(lines[2].text("line"))[:1]) if len(lines) > 2 else ""
            if not count.isdecimal():
                raise both[0].error("lists files, but the control data lack NTPLFLE. Add it.")
            self.rows["model input"] += both[: int(count)]
            self.rows["model output"] += both[int(count) :]


def _lines(path: Path) -> list[tuple[str, str]]:
    """Each line that is not blank or a comment, after its place."""
    lines = []
    for number, whole in enumerate(files.read(path).split("\n"), 1):
        line = _COMMENT.sub(lambda match: match[1] or "", whole.replace("\x1a", "")).strip()
        if line and not re.match(r"~(?!/)", line):
            lines.append((f"Line {number} of {path.name}", line))
    return lines


def _words(line: str) -> list[str]:
    return ["".join(groups) for groups in _WORD.findall(line)]


def _section(line: str, place: str) -> tuple[str, bool]:
    """A section's name, and whether its lines name external tables."""
    title = " ".join(line[1:].lower().split()).replace("inputoutput", "input/output")
    name = title.removesuffix(" external")
    if name not in (*_READ, *_IGNORED):
        advice = "Give the base case." if name == "svd assist" else "Remove it, or mend its name."
        raise SetupError(
            f"{place} starts the section {title!r:.60}, which is not supported. {advice}"
        )
    return name, title.endswith(" external")


def _external(folder: Path, section: str, words: list[str]) -> list[Row]:
    name, *rest = words
    rest = [part for word in rest for part in word.split("=") if part]
    options = dict(zip(map(str.lower, rest[::2]), rest[1::2], strict=False))
    separator = options.get("sep", ",")
    delimiter = None if separator.lower() == "w" else separator if len(separator) == 1 else ","
    rows = read_rows(files.find(folder, name), delimiter, options.get("missing_values", "nan"))
    aliases = _ALIASES.get(section, {})
    for index, row in enumerate(rows):
        cells = {aliases.get(key.lower(), key): cell for key, cell in row.cells.items()}
        cells |= {key: cell for key, cell in row.cells.items() if key.lower() not in aliases}
        if section == "prior information":
            parts = ("pilbl", "equation", "weight", "obgnme")
            cells = {"line": " ".join(map(row.text, parts))}
        rows[index] = Row(cells, row.place)
    return rows
