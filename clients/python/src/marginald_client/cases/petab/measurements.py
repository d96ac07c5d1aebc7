"""Give each measurement its own formulas, with every placeholder filled in."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from marginald_client.cases.petab.formulas import Formula, names_in, parse, substitute
from marginald_client.cases.rows import Row

_NOISE_OF_FORMAT_2 = [
    scale + family for scale in ("", "log-", "log10-") for family in ("normal", "laplace")
]


@dataclass(frozen=True)
class Measurement:
    """`value` is NaN if missing. The noise has the `family` on the `scale`: lin, log or log10."""

    observable: str
    experiment: str
    time: float
    value: float
    formula: Formula
    noise: Formula
    family: str
    scale: str


def read_measurement(row: Row, experiment: str, observables: Mapping[str, Row]) -> Measurement:
    if (name := row.text("observableId")) not in observables:
        raise row.error(f"names the observable {name}, which is not in the observable table.")
    observable = observables[name]
    scale, _, family = observable.choice(
        "noiseDistribution", _NOISE_OF_FORMAT_2, "normal"
    ).rpartition("-")
    scale = scale or observable.choice("observableTransformation", ("lin", "log", "log10"), "lin")
    value = row.number("measurement", math.nan)
    if math.isinf(value) or (scale != "lin" and value <= 0):
        raise row.error(f"has the measurement {value:g}, which a {scale} scale cannot take.")
    formula = _expanded(observable, "observableFormula", observables, (name,))
    noise = _expanded(observable, "noiseFormula", observables, ())
    used = names_in(formula) | names_in(noise)
    filled = _overrides(row, observable, "observable", used) | _overrides(
        row, observable, "noise", used
    )
    formula, noise = substitute(formula, filled), substitute(noise, filled)
    return Measurement(name, experiment, row.number("time"), value, formula, noise, family, scale)


def _expanded(
    row: Row, heading: str, observables: Mapping[str, Row], within: tuple[str, ...]
) -> Formula:
    """A formula in which other observables are replaced by their own formulas."""
    formula = parse(row.text(heading), row)
    others = (names_in(formula) & observables.keys()) - {*within}
    inner = {
        name: _expanded(observables[name], "observableFormula", observables, (*within, name))
        for name in others
    }
    return substitute(formula, inner)


def _overrides(row: Row, observable: Row, kind: str, used: set[str]) -> dict[str, Formula]:
    """The value that a measurement gives each placeholder. Format 1 tells them by their names."""
    if listed := observable.get(f"{kind}Placeholders"):
        names = [name.strip() for name in listed.split(";")]
    else:
        suffix = "_" + observable.text("observableId")
        pattern = re.compile(rf"{kind}Parameter(\d{{1,4}}){re.escape(suffix)}")
        count = max((int(match[1]) for match in map(pattern.fullmatch, used) if match), default=0)
        names = [f"{kind}Parameter{n}{suffix}" for n in range(1, count + 1)]
    given = [part.strip() for part in row.get(f"{kind}Parameters").split(";") if part.strip()]
    if len(given) != len(names):
        raise row.error(
            f"has {len(given)} {kind}Parameters, and its observable has {len(names)} placeholders "
            "for them. Give one for each, parted by semicolons."
        )
    return {name: parse(text, row) for name, text in zip(names, given, strict=True)}
