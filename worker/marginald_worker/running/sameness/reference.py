"""The stored values against which a function is checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.parameters import Parameter
from marginald_worker.contract.request import JobRequest
from marginald_worker.inference.problem import Array, Indices, Values
from marginald_worker.running.model_check import STAND_IN_DEPTH, within
from marginald_worker.running.sameness.spread import in_mass, spread_over, standardised

LOG_DENSITY = "the log density"
MOST_POINTS = 48

_FEWEST_IN_FULL, _MOST_IN_FULL, _BESIDE_THE_TAILS = 8, 16, 3
_ZERO_POINTS = 2
# Another machine may round differently, and plumber keeps 4 decimals.
_LOG_DENSITY_ROUNDING, _RELATIVE_ROUNDING = 1e-3, 1e-9
# Any other output may move by this share of its sd over the mass, as a solver's tolerance lets it.
_SHARE_OF_SD = 0.01

Outputs = dict[str, Array]
"""A column, (n,), for each number that a model gives, under the words that name it to a user."""


def outputs_of(values: Values) -> Outputs:
    outputs = {LOG_DENSITY: values.log_density}
    for what, names, block in (
        ("the derived quantity", values.derived_names, values.derived),
        ("the mean of the latent", values.latent_names, values.latent_mean),
        ("the sd of the latent", values.latent_names, values.latent_sd),
    ):
        outputs |= {f"{what} {name!r}": column for name, column in zip(names, block.T, strict=True)}
    for number, column in enumerate(values.gradient.T, 1):
        outputs[f"element {number} of the gradient"] = column
    return outputs


@dataclass(frozen=True)
class Reference:
    """`points`, (n, d), are in the order in which to ask them, and a full check takes `full_size`.

    `outputs` holds the stored values there. For each output, `rounding` is the difference that
    does not count, and `noise` the sd between stored repeats, or 0. `zero_points` are the nearest
    points of zero density, and `best` is the highest point.
    """

    names: Sequence[str]
    points: Array
    full_size: int
    outputs: Outputs
    rounding: dict[str, float]
    noise: dict[str, float]
    zero_points: Array
    best: Array

    @classmethod
    def of(cls, request: JobRequest, points: Array, stored: Outcome) -> Self | None:
        """None if no stored point within the request's bounds has any density."""
        parameters = request.parameters or []
        inside = within(points, parameters)
        finite = np.flatnonzero(inside & np.isfinite(stored.log_density))
        lowest = stored.log_density[finite].max(initial=-1e150) - STAND_IN_DEPTH
        if not len(alive := finite[stored.log_density[finite] > lowest]):
            return None
        _, first, place = np.unique(points[alive], axis=0, return_index=True, return_inverse=True)
        distinct = alive[first]
        score = stored.log_density[distinct] + _log_prior(points[distinct], parameters)
        mass = distinct[in_mass(score, sum(not p.fixed for p in parameters))]
        order, covering = spread_over(points[mass], MOST_POINTS)
        zeros = points[inside & (stored.log_density <= lowest)]
        distances = np.abs(standardised(zeros, points[mass])).sum(axis=1)
        outputs = outputs_of(stored)
        repeats = alive != distinct[place.ravel()]
        pairs = alive[repeats], distinct[place.ravel()][repeats]
        return cls(
            names=[parameter.name for parameter in parameters],
            points=points[mass[order]],
            full_size=int(np.clip(covering + _BESIDE_THE_TAILS, _FEWEST_IN_FULL, _MOST_IN_FULL)),
            outputs={name: column[mass[order]] for name, column in outputs.items()},
            rounding={
                name: _rounding(name, column[mass[order]]) for name, column in outputs.items()
            },
            noise={name: _noise(column, *pairs) for name, column in outputs.items()},
            zero_points=zeros[np.argsort(distances, kind="stable")[:_ZERO_POINTS]],
            best=points[distinct[np.argmax(score)]],
        )


def _log_prior(points: Array, parameters: Sequence[Parameter]) -> Array:
    total = np.zeros(len(points))
    for column, parameter in zip(points.T, parameters, strict=True):
        if not parameter.fixed and (prior := parameter.bounded_prior()):
            total += prior.log_density(column)
    return np.nan_to_num(total, nan=-np.inf)


def _rounding(name: str, column: Array) -> float:
    finite = column[np.isfinite(column)] if np.isfinite(column).any() else np.zeros(1)
    lower, upper = np.quantile(finite, [0.16, 0.84])
    absolute = _LOG_DENSITY_ROUNDING if name == LOG_DENSITY else _SHARE_OF_SD * (upper - lower) / 2
    return float(absolute + _RELATIVE_ROUNDING * np.abs(finite).max())


def _noise(column: Array, rows: Indices, earlier_rows: Indices) -> float:
    """By the median, so that a rare wild repeat does not pass for noise."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(column[rows] - column[earlier_rows])
    gaps = gaps[np.isfinite(gaps)]
    return float(np.median(gaps) / 0.954) if len(gaps) else 0.0  # the median of |N(0, 2)|
