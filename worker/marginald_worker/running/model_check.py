"""Before going on from evaluations made earlier, see that the model is still the same."""

from collections.abc import Callable, Sequence

import numpy as np

from marginald_worker.contract.parameters import Parameter
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, Mask, describe
from marginald_worker.running.recall import Recall

Ask = Callable[[Array], Array]
"""Gives the model's log density at (n, d) points, fixed parameters included."""

# Another machine may round differently, and plumber keeps 4 decimals.
_ABSOLUTE, _RELATIVE = 1e-3, 1e-9
# A chain's file may hold six digits of each value and each coordinate. The second matters more
# the further a point lies below the best.
_IN_A_FILE, _PER_NAT_BELOW, _SIX_DIGITS, _MOST_ROUNDING = 0.02, 1e-3, 5e-6, 0.1
# The difference of two noisy values, in sds of one; wide, since the sd comes from a few repeats.
_NOISE_MARGIN = 10
_REPEATS = 8
_CHECKED = 8
# Models write -1e10, -1e100 and the like for zero density, which no offset moves.
_STAND_IN_DEPTH = 1e6


def within(points: Array, parameters: Sequence[Parameter]) -> Mask:
    """The rows that lie strictly between the bounds, and on the fixed values."""
    lower, upper = np.array([parameter.bounds for parameter in parameters]).T
    inside = np.where(lower == upper, points == lower, (lower < points) & (points < upper))
    return np.asarray(inside.all(axis=1))


def check_unchanged(stored: Recall, parameters: Sequence[Parameter], ask: Ask) -> None:
    """Raise `model_changed` unless `ask` gives the stored log density at one of the best points."""
    log_density = stored.values.log_density
    finite = np.flatnonzero(np.isfinite(log_density) & within(stored.points, parameters))
    if not len(finite):
        return
    # Not the very best: a first guess or a mode is where two models are most likely to agree.
    row = finite[np.argsort(-log_density[finite], kind="stable")[len(finite) // 4]]
    point, before = stored.points[[row]], float(log_density[row])
    now = float(ask(point)[0])
    excess = abs(now - before) - _ABSOLUTE - _RELATIVE * abs(before)
    if excess <= 0:
        return
    noise = stored.noise()
    if noise is None and np.isfinite(now):
        noise = _noise(point, now, ask)
    if not excess <= _NOISE_MARGIN * (noise or 0.0):
        raise JobError(
            "model_changed",
            f"The log density at {_describe(parameters, point[0])} was {before:.9g} and is now "
            f"{now:.9g}, so the stored evaluations belong to another model. Restore that model "
            "and refine this job, or submit a new one.",
        )


def offset_of(
    points: Array, log_density: Array, parameters: Sequence[Parameter], ask: Ask
) -> float:
    """What to add to a request's earlier evaluations, so that they agree with the model.

    It asks for a few of the distinct (n, d) points, spread evenly in rank from the best down, and
    raises `model_changed` unless they all differ by one constant.
    """
    real = np.flatnonzero(log_density > log_density.max(initial=-1e150) - _STAND_IN_DEPTH)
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
