"""A PEST case as a simulator, with its parameters and observations."""

import math
import os
import re
import shlex
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from marginald_client.cases.pest.control_file import ControlFile
from marginald_client.cases.pest.observations import as_series, read_equation
from marginald_client.cases.pest.parameters import read_parameters, values_at
from marginald_client.cases.rows import Row, by_name
from marginald_client.programs import files
from marginald_client.programs.errors import SetupError
from marginald_client.programs.instructions import Instructions
from marginald_client.programs.numbers import read_number
from marginald_client.programs.outputs import Output, as_predictions
from marginald_client.programs.runner import Runner
from marginald_client.programs.simulator import Case, Point, Record
from marginald_client.programs.tables import Column
from marginald_client.programs.templates import Template, narrowest_spaces

# The options of PEST++ that would change the posterior, with what to do instead.
_UNSUPPORTED_OPTIONS = {
    **dict.fromkeys(
        ("parcov", "parameter_covariance", "parcov_filename"),
        "state the priors as prior information, or with --prior",
    ),
    **dict.fromkeys(
        ("obscov", "observation_covariance", "obscov_filename"), "give each weight as 1 / sd"
    ),
    "tie_by_group": "mark the parameters `tied`",
}
# A narrower space may hold fewer than five digits.
_NARROW_SPACE = 8


class PestCase(Case):
    """The PEST case of a control file, which `calibrate` runs with no change to its files.

    Each run works in a copy of the control file's folder. One that takes longer than `timeout`
    seconds is ended, and counts as failed. Names are reported in lower case.
    """

    runs_first_alone = True

    def __init__(self, control_file: files.PathLike, *, timeout: float | None = None) -> None:
        path = files.find(Path(), control_file)
        if not path.is_file() and not path.suffix:  # PEST lets one leave it out
            path = files.find(Path(), f"{os.fspath(control_file)}.pst")
        folder, control = path.parent.resolve(), ControlFile.read(path)
        _refuse_unsupported(control)
        self._all, self.parameters = read_parameters(control.rows["parameter data"])
        observed = by_name(control.rows["observation data"], "obsnme", fold=True)
        self._read_series(control, observed)
        self._runner = Runner(
            folder,
            tuple(_template(folder, row) for row in control.rows["model input"]),
            tuple(_output(folder, row, control) for row in control.rows["model output"]),
            timeout,
            writes_exponents=control.option("tpl_force_decimal").lower() != "true",
        )
        self._check_templates()
        self._check_instructions(observed)
        self._arguments = _command(folder, control)
        self.notes = list(self._assumptions(control))

    def run(self, point: Point) -> Record:
        self.check_names(point)
        values = values_at(self._all, {name.lower(): x for name, x in point.items()})

        def read(folder: Path, _: Path) -> Record:
            found = dict(pair for output in self._runner.outputs for pair in output.values(folder))
            found |= {name: each.at(values) for name, each in self._equations.items()}
            columns: dict[str, Column] = {
                group: [found[name] for name in names] for group, names in self._members.items()
            }
            return {"predictions": as_predictions(columns, self.observations)}

        written = {
            name: each.scale * values[name] + each.offset for name, each in self._all.items()
        }
        return self._runner.run(self._arguments, written, read)

    def fingerprint(self) -> str:
        return self._runner.fingerprint(self._arguments)

    def close(self) -> None:
        self._runner.close()

    def spelling(self, name: str) -> str:
        return name.lower() if name.lower() in self._all else name

    def check_names(self, names: Iterable[str]) -> None:
        if unknown := [name for name in names if name.lower() not in self._all]:
            known = ", ".join(each["name"] for each in self.parameters)
            raise SetupError(f"The case has no parameter {unknown[0]!r}. It adjusts {known}.")

    def _read_series(self, control: ControlFile, observed: dict[str, Row]) -> None:
        equations = [read_equation(row, self._all) for row in control.rows["prior information"]]
        self._equations = {row.text("obsnme"): equation for row, equation in equations}
        rows = by_name([*observed.values(), *(row for row, _ in equations)], "obsnme", fold=True)
        self._members: dict[str, list[str]] = {}
        for name, row in rows.items():
            self._members.setdefault(row.text("obgnme").lower(), []).append(name)
        predicts = control.option("pestmode").lower() == "prediction"
        self.observations = {}
        for group, names in self._members.items():
            members = [rows[name] for name in names]
            series = as_series(group, members, is_forecast=predicts and group == "predict")
            self.observations[group] = {"x": names} | series
        if not any(any(series["sd"]) for series in self.observations.values()):
            raise SetupError("The case has no observation with a weight above 0. Give some one.")

    def _check_templates(self) -> None:
        named = narrowest_spaces(self._runner.templates)
        for name, (source, space) in named.items():
            if name not in self._all:
                raise SetupError(
                    f"Line {space.line} of {source} names {name}, which is not in the parameter "
                    "data. Add it there, or mend the name."
                )
        parents = {each.parent for name, each in self._all.items() if name in named}
        for name in (each["name"] for each in self.parameters):
            if name not in named and name not in parents:
                raise SetupError(
                    f"{self._all[name].place} adjusts {name}, which no template names, so it "
                    "would never reach the model. Add it to a template, or mark it `fixed`."
                )

    def _check_instructions(self, observed: dict[str, Row]) -> None:
        unread = dict(observed)
        for instructions in (output.instructions for output in self._runner.outputs):
            assert instructions is not None
            for item in instructions.observations:
                if unread.pop(item.text, None) is None:
                    fault = " again" if item.text in observed else ", which is no observation"
                    raise SetupError(
                        f"Line {item.line} of {instructions.source} reads {item.text}{fault}. Mend "
                        "the name, or write `dum` to pass over that number."
                    )
        for name, row in unread.items():
            raise row.error(f"has {name}, which no instruction file reads. Add it to one.")

    def _assumptions(self, control: ControlFile) -> Iterator[str]:
        series = self.observations.values()
        n_forecasts = sum(value is None for each in series for value in each["values"])
        forecasts = f" Values of weight 0 are only predicted ({n_forecasts:,} here)."
        yield "Each weight is taken as 1 / sd of normal noise." + forecasts * bool(n_forecasts)
        if control.option("pestmode").lower().startswith("regul"):
            yield "Regularisation weights are used as they are written. PEST would rescale them."
        if "par_sigma_range" in control.options:
            yield "par_sigma_range is not used: bounds are limits, and give no normal prior."
        for group, each in self.observations.items():
            if each.keys() & {"below_limit", "above_limit"}:
                side = "below" if "below_limit" in each else "above"
                yield f"The values of the group {group} are only known to lie {side} those given."
            elif group.startswith(("l_", "g_")):
                yield (
                    f"The group {group} is fitted like any other. If it holds inequalities, start "
                    "its name with less_than or greater_than."
                )
        spaces = narrowest_spaces(self._runner.templates)
        for name in (each["name"] for each in self.parameters if each["name"] in spaces):
            source, space = spaces[name]
            if (space.width or math.inf) < _NARROW_SPACE:
                yield (
                    f"{name} has only {space.width} characters on line {space.line} of {source}. "
                    "Rounding looks like noise, so widen that space if you can."
                )


def _refuse_unsupported(control: ControlFile) -> None:
    for name, remedy in _UNSUPPORTED_OPTIONS.items():
        if control.option(name).lower() not in ("", "false"):
            raise control.options[name].error(
                f"sets {name}, which is not supported. Remove it, and {remedy}."
            )
    for row in control.rows["observation groups"]:
        # A number there is the group's target for PEST's own search.
        for cell in (row.get("second"), row.get("third")):
            if cell and read_number(cell) is None:
                raise row.error(
                    f"gives the group {row.text('obgnme')} the covariance file {cell}, which is "
                    "not supported. Remove it, and give each weight as 1 / sd."
                )
    for section in ("parameter data", "observation data", "model command line"):
        if not control.rows[section]:
            raise SetupError(f"The control file has nothing under `* {section}`. Add that section.")


def _template(folder: Path, row: Row) -> Template:
    source = row.text("pest_file")
    if files.read(files.find(folder, source))[:3].lower() not in ("ptf", "jtf"):
        raise row.error(f"lists {source} as a template, but its first line is not like `ptf ~`.")
    return Template.read(folder, source, row.text("model_file"))


def _output(folder: Path, row: Row, control: ControlFile) -> Output:
    path = files.find(folder, row.text("pest_file"))
    instructions = Instructions.read(path, control.option("additional_ins_delimiters"))
    return Output(files.inside(folder, row.text("model_file")), instructions)


def _command(folder: Path, control: ControlFile) -> list[str]:
    """The shell's arguments. Further lines run in turn, unless they are for PEST's derivatives."""
    lines = [row.text("line") for row in control.rows["model command line"]]
    if any(row.number("dercom", 1) > 1 for row in control.rows["parameter data"]):
        lines = lines[:1]
    if os.name == "nt":
        return ["cmd", "/c", " && ".join(lines)]
    lines = [_for_this_system(folder, line) for line in lines]
    return ["/bin/sh", "-c", " && ".join(f"({x})" for x in lines) if lines[1:] else lines[0]]


def _for_this_system(folder: Path, line: str) -> str:
    """A command whose paths lead to the run's copy, also if they are spelt as on Windows."""
    if re.fullmatch(r"\"[^\"]*\"|'[^']*'", line) and not (folder / line[1:-1]).exists():
        line = line[1:-1]  # PEST lets quotes enclose a whole command
    line = re.sub(rf"(?<![\w./]){re.escape(str(folder))}(?![^/\s'\";&|)])", ".", line)

    def respelt(match: re.Match[str]) -> str:
        word = match[0]
        is_path = match.start() == 0 or re.search(r"[./\\]", word)
        if not is_path or (folder / word).exists() or shutil.which(word):
            return word
        path = files.find(folder, word)
        return shlex.quote(f"./{os.path.relpath(path, folder)}") if path.is_file() else word

    return re.sub(r"(?<![^\s<])[\w.\\][\w.\\/-]{0,200}(?!\S)", respelt, line)
