"""Write measurements as a request's series, so that scales, offsets and noise cost no runs.

A measurement takes the first of these forms that its formulas allow:
1. its own scale, with an offset, a scale and a noise that may each be a parameter's name;
2. the log scale, with such a noise, and with the Jacobian as a further log density;
3. its standardised residual, observed as 0 with a noise of 1, and with -log(sd) as such a term.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sympy

from marginald_client.cases.petab.formulas import Formula, names_in, symbol
from marginald_client.cases.petab.measurements import Measurement
from marginald_client.cases.petab.plan import MEASURED, Output
from marginald_client.cases.priors import LN10

Settings = dict[str, float | str]

# Past this, an observable's experiments share a series.
_MOST_SERIES = 200


@dataclass(frozen=True)
class _Entry:
    """One value of a series. `label` is the series' name, less what tells it from its like."""

    source: Measurement
    label: str
    family: str
    value: float
    prediction: Formula
    settings: Settings
    term: Formula | None = None

    def output(self, formula: Formula) -> Output:
        return Output(self.source.experiment, self.source.time, formula, self.source.value)


@dataclass(frozen=True)
class Likelihood:
    """A request's `observations`, with the formulas of their predictions and of further terms."""

    observations: dict[str, dict[str, Any]]
    predictions: dict[str, list[Output]]
    terms: list[Output]
    named: set[str]
    """The parameters that the series' settings name."""
    standardised: list[str]
    """The observables that took the third form."""


def as_likelihood(
    measurements: Sequence[Measurement], free: frozenset[str], positive: frozenset[str]
) -> Likelihood:
    """A setting may name any parameter of `free`. A noise may name only the `positive` ones."""
    entries = [entry for each in measurements for entry in _entries(each, free, positive)]
    series = _grouped(entries)
    return Likelihood(
        {name: _fields(members) for name, members in series.items()},
        {name: [each.output(each.prediction) for each in series[name]] for name in series},
        [e.output(e.term) for e in entries if e.term is not None and not math.isnan(e.value)],
        {name for each in entries for name in each.settings.values() if isinstance(name, str)},
        sorted({e.source.observable for e in entries if e.label.startswith("residual of ")}),
    )


def _entries(each: Measurement, free: frozenset[str], positive: frozenset[str]) -> list[_Entry]:
    name, is_linear = each.observable, each.scale == "lin"
    unit = LN10 if each.scale == "log10" else 1.0
    noise = _noise_settings(each.noise, each.formula if is_linear else None, positive)
    is_numeric = noise is not None and not any(isinstance(v, str) for v in noise.values())
    is_lognormal = each.family == "normal" and (each.scale == "log" or is_numeric)
    if noise is not None and (is_linear or is_lognormal):
        prediction, settings = _without_scale_and_offset(each.formula, free)
        noise = {key: v if isinstance(v, str) else v * unit for key, v in noise.items()}
        family = each.family if is_linear else "lognormal"
        return [_Entry(each, name, family, each.value, prediction, settings | noise)]
    measured, predicted, jacobian = symbol(MEASURED), each.formula, 0
    if not is_linear:
        jacobian = -sympy.log(unit * measured)
        measured, predicted = sympy.log(measured) / unit, sympy.log(predicted) / unit
    if noise is not None:
        value = math.log(each.value) / unit
        label = f"{each.scale}({name})"
        return [_Entry(each, label, each.family, value, predicted, noise, jacobian)]
    residual, term = (predicted - measured) / each.noise, jacobian - sympy.log(each.noise)
    fitted = _Entry(each, name, "normal", math.nan, each.formula, {"sd": 0.0})
    value = math.nan if math.isnan(each.value) else 0.0
    label = f"residual of {name}"
    return [fitted, _Entry(each, label, each.family, value, residual, {"sd": 1.0}, term)]


@lru_cache(maxsize=1024)
def _without_scale_and_offset(formula: Formula, free: frozenset[str]) -> tuple[Formula, Settings]:
    """f, and the names in formula = offset + scale · f. It leaves f something of the model's."""
    settings: Settings = {}
    candidates = sorted(names_in(formula) & free) if names_in(formula) - free else []
    for name in candidates:
        if (
            "offset" not in settings
            and _is_linear(formula, name)
            and formula.diff(symbol(name)) == 1
        ):
            formula, settings["offset"] = formula.subs(symbol(name), 0), name
    for name in candidates:
        if _is_linear(formula, name) and formula.subs(symbol(name), 0) == 0:
            return formula.diff(symbol(name)), settings | {"scale": name}
    return formula, settings


def _is_linear(formula: Formula, name: str) -> bool:
    is_polynomial = isinstance(formula, sympy.Expr) and formula.is_polynomial(symbol(name))
    return bool(is_polynomial) and name not in names_in(formula.diff(symbol(name)))


@lru_cache(maxsize=1024)
def _noise_settings(
    noise: Formula, centre: Formula | None, positive: Collection[str]
) -> Settings | None:
    """The settings in noise² = sd² + extra_sd² + (relative_sd · centre)², if it has that form."""
    if not names_in(noise):
        return {"sd": float(noise)}
    if centre is not None and not names_in(centre):
        centre = None
    settings: Settings = {}
    for term in sympy.Add.make_args(noise**2):
        if (root := _root(term, positive)) is not None:
            key = "extra_sd" if "sd" in settings else "sd"
        elif centre is not None and (root := _root(sympy.cancel(term / centre**2), positive)):
            key = "relative_sd"
        else:
            return None
        if key in settings:
            return None
        settings[key] = root
    return settings


def _root(square: Formula, positive: Collection[str]) -> float | str | None:
    """The number or the parameter whose square this is, if any."""
    if square.is_Number and square > 0:
        return math.sqrt(square)
    return next(
        (name for name in names_in(square) if name in positive and square == symbol(name) ** 2),
        None,
    )


def _grouped(entries: Sequence[_Entry]) -> dict[str, list[_Entry]]:
    """A series for each observable's time course, parted further where named settings differ."""
    times = defaultdict(set)
    for entry in entries:
        times[entry.label, entry.source.experiment].add(entry.source.time)
    n_experiments = Counter(label for label, _ in times)
    courses = {label for (label, _), seen in times.items() if len(seen) > 1}
    groups = defaultdict(list)
    for entry in entries:
        name, experiment = entry.label, entry.source.experiment
        if (
            name in courses
            and n_experiments[name] > 1
            and experiment
            and len(times) <= _MOST_SERIES
        ):
            name += f" in {experiment}"
        named = {key: v if isinstance(v, str) else "" for key, v in entry.settings.items()}
        groups[name, entry.family, frozenset(named.items())].append(entry)
    series, counts = {}, Counter[str]()
    for (name, *_), members in groups.items():
        counts[name] += 1
        series[name if counts[name] == 1 else f"{name} ({counts[name]})"] = members
    return series


def _fields(entries: Sequence[_Entry]) -> dict[str, Any]:
    sources = [entry.source for entry in entries]
    x: list[Any] = [each.time for each in sources]
    if math.inf in x or len({each.experiment for each in sources}) > 1:
        x = [f"{each.experiment} at {each.time:g}".strip() for each in sources]
    values = [None if math.isnan(entry.value) else entry.value for entry in entries]
    fields: dict[str, Any] = {"x": x, "values": values, "family": entries[0].family}
    for key, first in entries[0].settings.items():
        column = [entry.settings[key] for entry in entries]
        fields[key] = first if len(set(column)) == 1 else column
    return fields
