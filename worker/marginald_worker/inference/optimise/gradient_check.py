"""The curvature from differences of a model's gradients, and whether those gradients are right."""

from dataclasses import dataclass

import numpy as np

from marginald_worker.inference.optimise.climb import Mode, StepRule
from marginald_worker.inference.optimise.schedule import Task
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices

# A gradient may be off by this share of itself, as that of a solver with loose tolerances is.
_SLACK = 0.05


@dataclass(frozen=True)
class Measured:
    """`curvature` is minus the Hessian. `wrong` lists the parameters whose gradients are."""

    curvature: Array
    wrong: Indices


def measure_curvature(place: Mode, steps: Array, rule: StepRule, target: Target) -> Task[Measured]:
    """One step along each axis, (d,). Each rise must agree with the trapezoid rule on the slopes.

    Across a kink that rule is off by up to half the change of slope, which is allowed.
    """
    points = place.location + np.vstack([0 * steps, np.diag(steps)])
    log_ps = yield points
    usable = np.isfinite(log_ps)
    slopes = np.full(points.shape, np.nan)
    if usable.any():
        slopes[usable] = target.gradients(points[usable])
    with np.errstate(invalid="ignore"):
        rises, changes = log_ps[1:] - log_ps[0], slopes[1:] - slopes[0]
        expected = (slopes[0] + np.diag(changes) / 2) * steps
        allowed = _SLACK * np.abs(expected) + np.abs(np.diag(changes) * steps) / 2
        allowed += 6 * rule.noise + 300 * rule.precision * (1 + abs(place.log_p))
        wrong = usable[0] & usable[1:] & ~(np.abs(rises - expected) <= allowed)
    hessian = np.nan_to_num(changes / steps[:, None], posinf=0.0, neginf=0.0)
    # A step that met a wall has no row of its own, and takes the others' column.
    hessian = np.where(usable[1:, None], hessian, hessian.T)
    curvature = -(hessian + hessian.T) / 2 + np.diag(~usable[1:] / steps**2)
    return Measured(curvature, np.flatnonzero(wrong))
