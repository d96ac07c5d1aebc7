"""See that a request's `earlier_evaluations` are of its model, give or take a constant."""

from collections.abc import Sequence

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.signature import Signature
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, describe
from marginald_worker.sameness.comparison import Ask
from marginald_worker.sameness.reference import STAND_IN_DEPTH

_RELATIVE = 1e-9
# A chain's file may hold six digits of each value and each coordinate. The second matters more
# the further a point lies below the best.
_IN_A_FILE, _PER_NAT_BELOW, _SIX_DIGITS, _MOST_ROUNDING = 0.02, 1e-3, 5e-6, 0.1
# The difference of two noisy values, in sds of one; wide, since the sd comes from a few repeats.
_NOISE_MARGIN = 10
_REPEATS = 8
_CHECKED = 8
# A prediction or a slope may be off by these shares of its size, and of its range over the points.
_OF_ITS_SIZE, _OF_ITS_RANGE = 1e-3, 0.01


def offset_of(points: Array, given: Outcome, signature: Signature, ask: Ask) -> float:
    """What to add to the log densities of earlier evaluations, so that they agree with the model.

    It asks for a few of the distinct (n, k) points, spread evenly in rank from the best down. It
    raises `model_changed` unless their log densities all differ by one constant, and their
    predictions and gradients not at all.
    """
    log_density = given.log_density
    real = np.flatnonzero(log_density > log_density.max(initial=-1e150) - STAND_IN_DEPTH)
    if not len(real):
        return 0.0
    ranked = real[np.argsort(-log_density[real], kind="stable")]
    rows = ranked[np.unique(np.arange(_CHECKED) * len(ranked) // _CHECKED)]
    points, given = points[rows], given.take(rows)
    now = ask(points)
    offset = _offset(points, given.log_density, now.log_density, signature.names, ask)
    _check_blocks(points, _blocks(given), _blocks(now), signature, ask)
    return offset


def _offset(points: Array, given: Array, now: Array, names: Sequence[str], ask: Ask) -> float:
    differences = np.where(np.isfinite(now), now - given, np.inf)
    # The upper half of the points, whose values rounding disturbs least.
    offset = float(np.median(differences[: (len(points) + 1) // 2]))
    if np.isfinite(differences).all():
        rounding = min(_SIX_DIGITS * abs(given[0]), _MOST_ROUNDING) + _RELATIVE * abs(now[0])
        allowed = _IN_A_FILE + rounding + _PER_NAT_BELOW * (given[0] - given)
        if (excess := (np.abs(differences - offset) - allowed).max()) <= 0:
            return offset
        repeats = ask(points[:1].repeat(_REPEATS, axis=0)).log_density
        if np.isfinite(repeats).all() and excess <= _NOISE_MARGIN * np.std(repeats - now[0]):
            return offset
    found = " At ".join(
        f"{describe(names, points[k])}, it gives {now[k]:.9g} for {given[k]:.9g}."
        for k in dict.fromkeys([int(np.argmax(differences)), int(np.argmin(differences))])
    )
    raise _differs(f" by more than a constant. At {found}")


def _check_blocks(points: Array, given: Array, now: Array, signature: Signature, ask: Ask) -> None:
    """Compare predictions and gradients, (n, outputs). A stochastic model is allowed its noise."""
    known = np.isfinite(given) & np.isfinite(now)
    given, now = np.where(known, given, 0.0), np.where(known, now, 0.0)
    gaps = np.abs(now - given)
    is_off = gaps > _OF_ITS_SIZE * np.abs(now) + _OF_ITS_RANGE * np.ptp(now, axis=0)
    if not is_off.any():
        return
    row = int(np.argmax(is_off.sum(axis=1)))
    repeats = np.nan_to_num(_blocks(ask(points[[row] * _REPEATS]))[:, known[row]])
    if np.linalg.norm(gaps[row]) <= _NOISE_MARGIN * np.linalg.norm(repeats.std(axis=0)):
        return
    column = int(np.argmax(gaps[row] * is_off[row]))
    labels = [f"the prediction {name!r}" for name in signature.prediction_names]
    labels += [f"the slope in {name!r}" for name in signature.names]
    raise _differs(
        f". At {describe(signature.names, points[row])}, it gives {now[row, column]:.9g} for "
        f"{labels[column]}, and they have {given[row, column]:.9g}."
    )


def _blocks(outcome: Outcome) -> Array:
    return np.hstack([outcome.predictions, outcome.gradient])


def _differs(how: str) -> JobError:
    return JobError(
        "model_changed",
        f"The model differs from `earlier_evaluations`{how} They must be values of this function, "
        "with no declared prior or Jacobian in them, and with columns in the order of "
        "`parameters`. Submit the job again with those, or with none.",
    )
