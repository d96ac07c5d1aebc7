"""A program as a model, with values in its arguments or in its input files."""

import copy
import os
import re
import shlex
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from marginald_client.programs import files
from marginald_client.programs.errors import OutputError, SetupError
from marginald_client.programs.instructions import Instructions
from marginald_client.programs.numbers import with_every_digit
from marginald_client.programs.outputs import Output, read_answer
from marginald_client.programs.runner import Runner
from marginald_client.programs.simulator import Observations, Point, Record, Simulator
from marginald_client.programs.templates import Template

PathLike = files.PathLike
Pairs = Mapping[PathLike, PathLike] | Iterable[tuple[PathLike, PathLike]]
Outputs = PathLike | Mapping[PathLike, PathLike | None] | Iterable[PathLike]


class Program(Simulator):
    """A program that `calibrate` or `marginals` runs once for each point, with no shell.

    Args:
        command: The program and its arguments, in which `{name}` stands for a value.
        folder: Each run works in a copy of it, and the other paths start there. With templates
            or outputs, it is the current folder by default.
        templates: The input file to write from each template, as in `{"model.tpl": "model.in"}`.
        outputs: The file or files that hold the answer, or a dict of them with PEST's instruction
            file for each. By default the answer is what the program prints.
        timeout: The seconds after which a run is ended, and counts as failed.
    """

    def __init__(
        self,
        command: str | Sequence[PathLike],
        *,
        folder: PathLike | None = None,
        templates: Pairs = (),
        outputs: Outputs = (),
        timeout: float | None = None,
    ) -> None:
        words = (
            shlex.split(command) if isinstance(command, str) else [os.fspath(w) for w in command]
        )
        if not words:
            raise SetupError("The command is empty. Give the program and its arguments.")
        pairs = list(templates.items() if isinstance(templates, Mapping) else templates)
        if not isinstance(outputs, Mapping):
            outputs = dict.fromkeys(
                [outputs] if isinstance(outputs, str | os.PathLike) else outputs
            )
        root = Path(folder or ".").expanduser().resolve()
        if not root.is_dir():
            raise SetupError(f"There is no folder {folder}.")
        self.runs_first_alone = bool(folder or pairs or outputs)
        self._runner = Runner(
            root if self.runs_first_alone else None,
            tuple(Template.read(root, source, target) for source, target in pairs),
            tuple(_output(root, name, instructions) for name, instructions in outputs.items()),
            timeout,
        )
        targets = [template.target for template in self._runner.templates]
        self._words = [_from_copy(word, root) for word in words] if self._runner.folder else words
        if self._words[0].removeprefix("./") not in targets:
            _check_exists(self._words[0], self._runner.folder)
        self._observations: Observations | None = None

    def for_observations(self, observations: Observations) -> "Program":
        program = copy.copy(self)
        program._observations = {
            name: {key: series.get(key) for key in ("values", "x")}
            for name, series in observations.items()
        }
        return program

    def run(self, point: Point) -> Record:
        def read(folder: Path, printed: Path) -> Record:
            record = read_answer(self._runner.outputs, folder, printed, self._observations)
            return _with_gradient_in_order(record, list(point))

        return self._runner.run(self.arguments(point), point, read)

    def fingerprint(self) -> str:
        return self._runner.fingerprint(self._words)

    def close(self) -> None:
        self._runner.close()

    def arguments(self, point: Point) -> list[str]:
        """The command with the point's values. If nothing names a parameter, they follow it."""
        values = {f"{{{name}}}": with_every_digit(x) for name, x in point.items()}
        executable, *words = self._words
        in_templates, strays = self._named_by_templates(list(point))
        named = {mark for mark in values if any(mark in word for word in words)} | in_templates
        if not named and not self._runner.templates:
            if stray := [word for word in words if re.fullmatch(r"(-\S+=)?\{\w+\}", word)]:
                raise SetupError(f"{stray[0]} names no parameter. They are {' '.join(values)}.")
            return [*self._words, *values.values()]
        if unused := [mark for mark in values if mark not in named]:
            places = "templates and arguments" if self._runner.templates else "arguments"
            hint = f" {strays[0]} names none." if strays else ""
            raise SetupError(
                f"The program's {places} lack {unused[0]}. Name every parameter.{hint}"
            )
        if not values:
            return self._words
        marks = re.compile("|".join(map(re.escape, values)))
        return [executable, *(marks.sub(lambda mark: values[mark[0]], word) for word in words)]

    def _named_by_templates(self, names: list[str]) -> tuple[set[str], list[str]]:
        """The marks of the parameters that templates name, and the places that name none."""
        named, strays = set(), []
        for template in self._runner.templates:
            for space in template.spaces:
                place = f"{space.text} on line {space.line} of {template.source}"
                if name := space.parameter(names):
                    named.add(f"{{{name}}}")
                elif space.width:
                    raise SetupError(f"{place} names no parameter. They are {', '.join(names)}.")
                elif space.name.isidentifier():
                    strays.append(place)
        return named, strays


def _with_gradient_in_order(record: Record, names: list[str]) -> Record:
    """A program may give its gradient by name, and need not know the order of the parameters."""
    if not isinstance(gradient := record.get("gradient"), dict):
        return record
    if missing := [name for name in names if name not in gradient]:
        raise OutputError(f"gave a gradient that lacks {missing[0]!r}")
    return record | {"gradient": [gradient[name] for name in names]}


def _output(folder: Path, name: PathLike, instructions: PathLike | None) -> Output:
    read = Instructions.read(files.find(folder, instructions)) if instructions else None
    return Output(files.inside(folder, name), read)


def _from_copy(word: str, folder: Path) -> str:
    """An absolute path into the folder would lead each run back to the original."""
    if Path(word).is_absolute() and Path(word).is_relative_to(folder):
        return f"./{Path(word).relative_to(folder)}"
    return word


def _check_exists(name: str, folder: Path | None) -> None:
    path = (folder or Path()) / name
    if shutil.which(path.absolute() if "/" in name else name) or (folder and shutil.which(path)):
        return
    if not path.is_file():
        advice = " Give it and each of its arguments as a word of its own." * (" " in name)
        where = f" Its path starts in {folder}." if folder and "/" in name else ""
        raise SetupError(f"There is no program {name!r}.{advice}{where}")
    if not os.access(path, os.X_OK):
        raise SetupError(f"{name} is not executable. Use `chmod +x`, or name its interpreter.")
    raise SetupError(f"{name} is not on the PATH. Write ./{name} for the one in this folder.")
