"""The stored values against which a function is checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.parameters import within
from marginald_worker.contract.request import JobRequest
from marginald_worker.contract.signature import Signature
from marginald_worker.inference.problem import Array, Mask, Values
from marginald_worker.sameness import MOST_NUMBERS
from marginald_worker.sameness.scores import scores
from marginald_worker.sameness.spread import in_mass, spread_over, standardised

# Models write -1e10, -1e100 and the like for zero density.
STAND_IN_DEPTH = 1e6
LOG_DENSITY = "the log density"
MOST_POINTS = 48

_FEWEST_IN_FULL, _MOST_IN_FULL, _BESIDE_THE_TAILS = 8, 16, 3
_ZERO_POINTS = 2
# Another machine may round differently, and plumber keeps 4 decimals.
_LOG_DENSITY_ROUNDING, _RELATIVE_ROUNDING = 1e-3, 1e-9
# Any other output may move by this share of its sd over the mass, as a solver's tolerance lets it.
_SHARE_OF_SD = 0.01


def outputs_of(values: Values, signature: Signature) -> tuple[list[str], Array]:
    """The words that name each of a model's outputs to a user, and their columns, (n, outputs)."""
    labels = [LOG_DENSITY]
    for what, names in (
        ("the derived quantity", values.derived_names),
        ("the mean of the latent", values.latent_names),
        ("the sd of the latent", values.latent_names),
    ):
        labels += [f"{what} {name!r}" for name in names]
    labels += [f"the prediction {name!r}" for name in signature.prediction_names]
    labels += [f"element {j + 1} of the gradient" for j in range(values.gradient.shape[1])]
    return labels, Outcome.of(values).side_by_side()


@dataclass(frozen=True)
class Reference:
    """`points`, (n, k), are in the order in which to ask them, and a full check takes `full_size`.

    `outputs` holds the stored values there, with a column for each of the `labels`. They are
    `unknown` where a run was made for shorter series or without a gradient. For each output,
    `rounding` is the difference that does not count, and `noise` the sd between stored repeats, or
    0. `zero_points` are the nearest points of zero density, and `best` is the highest point.
    """

    signature: Signature
    points: Array
    full_size: int
    labels: list[str]
    outputs: Array
    unknown: Mask
    rounding: Array
    noise: Array
    zero_points: Array
    best: Array

    @property
    def names(self) -> Sequence[str]:
        return self.signature.names

    @classmethod
    def of(cls, request: JobRequest, points: Array, stored: Outcome) -> Self | None:
        """None if no stored point within the request's bounds has any density."""
        signature = request.signature()
        inside = within(points, signature.inputs)
        finite = np.flatnonzero(inside & np.isfinite(stored.log_density))
        lowest = stored.log_density[finite].max(initial=-1e150) - STAND_IN_DEPTH
        alive = finite[stored.log_density[finite] > lowest]
        if not len(alive := alive[-max(MOST_POINTS, MOST_NUMBERS // signature.width(stored)) :]):
            return None
        _, first, place = np.unique(points[alive], axis=0, return_index=True, return_inverse=True)
        distinct, original = np.sort(alive[first]), alive[first][place.ravel()]
        score = scores(request, signature, points[distinct], stored.take(distinct))
        mass = distinct[in_mass(score, sum(not p.fixed for p in signature.inputs))]
        order, covering = spread_over(points[mass], MOST_POINTS)
        zeros = points[inside & (stored.log_density <= lowest)]
        distances = np.abs(standardised(zeros, points[mass])).sum(axis=1)
        labels, outputs = outputs_of(stored.take(mass[order]), signature)
        n_quantities = len(labels) - stored.predictions.shape[1] - stored.gradient.shape[1]
        repeats = np.flatnonzero(alive != original)[-MOST_POINTS:]
        pairs = (outputs_of(stored.take(rows[repeats]), signature)[1] for rows in (alive, original))
        return cls(
            signature=signature,
            points=points[mass[order]],
            full_size=int(np.clip(covering + _BESIDE_THE_TAILS, _FEWEST_IN_FULL, _MOST_IN_FULL)),
            labels=labels,
            outputs=outputs,
            unknown=np.isnan(outputs) & (np.arange(len(labels)) >= n_quantities),
            rounding=_rounding(outputs),
            noise=_noise(*pairs),
            zero_points=zeros[np.argsort(distances, kind="stable")[:_ZERO_POINTS]],
            best=points[distinct[np.argmax(score)]],
        )


def _rounding(outputs: Array) -> Array:
    lower, upper = (_quantile(outputs, level) for level in (0.16, 0.84))
    absolute = _SHARE_OF_SD * (upper - lower) / 2
    absolute[0] = _LOG_DENSITY_ROUNDING
    return absolute + _RELATIVE_ROUNDING * _quantile(np.abs(outputs), 1)


def _noise(repeats: Array, originals: Array) -> Array:
    """By the median, so that a rare wild repeat does not pass for noise."""
    with np.errstate(invalid="ignore"):
        return _quantile(np.abs(repeats - originals), 0.5) / 0.954  # the median of |N(0, 2)|


def _quantile(matrix: Array, level: float) -> Array:
    """Of each column's finite numbers, or 0. `np.nanquantile` would loop over the columns."""
    is_finite = np.isfinite(matrix)
    if not len(matrix):
        return np.zeros(matrix.shape[1])
    ordered, count = np.sort(np.where(is_finite, matrix, np.inf), axis=0), is_finite.sum(axis=0)
    rows = np.rint(level * (count - 1)).astype(np.intp)
    return np.where(count > 0, ordered[rows, np.arange(len(count))], 0.0)
