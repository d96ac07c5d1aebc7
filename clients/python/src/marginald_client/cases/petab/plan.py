"""What a problem's files come to: all that a process needs in order to simulate it."""

from dataclasses import dataclass

from marginald_client.cases.petab.formulas import Formula

START = "marginald_start"
"""The model's parameter for the time at which a period starts."""
MEASURED = "marginald_measured"
"""A formula's name for the measured value."""


@dataclass(frozen=True)
class Period:
    """From `start` on, or until a steady state if that is -inf, after `changes` to the model.

    If it `resets_constants`, as in format 1, only the variables carry over from the period before.
    """

    start: float
    changes: dict[str, Formula]
    resets_constants: bool = False


@dataclass(frozen=True)
class Output:
    """A formula's value at a time of an experiment. Time is inf at the steady state."""

    experiment: str
    time: float
    formula: Formula
    measured: float


@dataclass(frozen=True)
class Dynamics:
    """`settable` is the model's state, in the order in which it must be set.

    For each event, `triggers` has the parameter that says whether its trigger held before the
    period, the one that says whether it holds now, and whether it held before the first period.
    """

    sbml: str
    settable: list[str]
    concentrations: set[str]
    variables: set[str]
    triggers: list[tuple[str, str, bool]]


@dataclass(frozen=True)
class Plan:
    """`initial_values` has SBML for each set of identifiers that a first period changes.

    `nominal` has the parameter table's values, and `inputs` its name for each that the model
    uses. A run gives each series' `predictions`, and the sum of `terms` as a further log density.
    `simulations` are the observables of the measurement table's rows.
    """

    dynamics: Dynamics
    initial_values: dict[frozenset[str], str]
    experiments: dict[str, list[Period]]
    nominal: dict[str, float]
    inputs: dict[str, str]
    predictions: dict[str, list[Output]]
    terms: list[Output]
    simulations: list[Output]
