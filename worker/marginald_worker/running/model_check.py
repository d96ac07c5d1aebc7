"""See that a request's `earlier_evaluations` are of its model, give or take a constant."""

from collections.abc import Callable, Sequence

import numpy as np

from marginald_worker.contract.parameters import Parameter
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, Mask, describe

Ask = Callable[[Array], Array]
"""Gives the model's log density at (n, d) points, fixed parameters included."""

_RELATIVE = 1e-9
# A chain's file may hold six digits of each value and each coordinate. The second matters more
# the further a point lies below the best.
_IN_A_FILE, _PER_NAT_BELOW, _SIX_DIGITS, _MOST_ROUNDING = 0.02, 1e-3, 5e-6, 0.1
# The difference of two noisy values, in sds of one; wide, since the sd comes from a few repeats.
_NOISE_MARGIN = 10
_REPEATS = 8
_CHECKED = 8
# Models write -1e10, -1e100 and the like for zero density, which no offset moves.
STAND_IN_DEPTH = 1e6


def within(points: Array, parameters: Sequence[Parameter]) -> Mask:
    """The rows that lie strictly between the bounds, and on the fixed values."""
    lower, upper = np.array([parameter.bounds for parameter in parameters]).T
    inside = np.where(lower == upper, points == lower, (lower < points) & (points < upper))
    return np.asarray(inside.all(axis=1))


def offset_of(
    points: Array, log_density: Array, parameters: Sequence[Parameter], ask: Ask
) -> float:
    """What to add to a request's earlier evaluations, so that they agree with the model.

    It asks for a few of the distinct (n, d) points, spread evenly in rank from the best down, and
    raises `model_changed` unless they all differ by one constant.
    """
    real = np.flatnonzero(log_density > log_density.max(initial=-1e150) - STAND_IN_DEPTH)
    if not len(real):
        return 0.0
    ranked = real[np.argsort(-log_density[real], kind="stable")]
    rows = ranked[np.unique(np.arange(_CHECKED) * len(ranked) // _CHECKED)]
    given, now = log_density[rows], ask(points[rows])
    differences = np.where(np.isfinite(now), now - given, np.inf)
    # The upper half of the points, whose values rounding disturbs least.
    offset = float(np.median(differences[: (len(rows) + 1) // 2]))
    if np.isfinite(differences).all():
        rounding = min(_SIX_DIGITS * abs(given[0]), _MOST_ROUNDING) + _RELATIVE * abs(now[0])
        allowed = _IN_A_FILE + rounding + _PER_NAT_BELOW * (given[0] - given)
        excess = (np.abs(differences - offset) - allowed).max()
        if excess <= 0 or excess <= _NOISE_MARGIN * _noise(points[rows[:1]], now[0], ask):
            return offset
    found = " At ".join(
        f"{_describe(parameters, points[rows[k]])}, it gives {now[k]:.9g} for {given[k]:.9g}."
        for k in dict.fromkeys([int(np.argmax(differences)), int(np.argmin(differences))])
    )
    raise JobError(
        "model_changed",
        f"The model differs from `earlier_evaluations` by more than a constant. At {found} They "
        "must be values of this function, with no declared prior or Jacobian in them, and with "
        "columns in the order of `parameters`. Submit the job again with those, or with none.",
    )


def _noise(point: Array, value: float, ask: Ask) -> float:
    """The sd of the log density at a (1, d) point, or 0 if it is not always finite."""
    values = ask(point.repeat(_REPEATS, axis=0))
    return float(np.std(values - value)) if np.isfinite(values).all() else 0.0


def _describe(parameters: Sequence[Parameter], point: Array) -> str:
    return describe([parameter.name for parameter in parameters], point)
