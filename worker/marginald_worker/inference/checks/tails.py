"""Walk out along each axis to see that the posterior has finite mass."""

import numpy as np

from marginald_worker.errors import JobError
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.optimise.schedule import Task, run, run_together
from marginald_worker.inference.posterior.priors import BetaPrior, has_pole_at_zero
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Mask

# The walk starts here, in conditional standard deviations, where a normal has long fallen off.
_FIRST_REACH = 5.0
# A tail has fallen off once distance times density is this many nats below the mode's.
_FALLEN = 7.0
# A parameter this many times wider than it is with the others fixed lies on an endless ridge.
_RIDGE, _FAR_OUT = 1e10, 1e9
_RIDGE_NAMES = 6


def check_tails(target: Target, mode: Mode) -> None:
    """Raise `improper_posterior` if the density does not fall off around `mode`."""
    spread = np.linalg.norm(mode.root, axis=1)
    _, widths, directions = np.linalg.svd((mode.root / spread[:, None]).T)
    narrowing = np.linalg.norm(directions / np.maximum(widths, 1e-17)[:, None], axis=0)
    poles = [(j, -1) for j, each in target.problem.priors.items() if has_pole_at_zero(each.prior)]
    sides = [
        (j, sign) for j in _unproven_axes(target) for sign in (1, -1) if (j, sign) not in poles
    ]
    walks = [_walk(target, mode, axis, sign * (spread / narrowing)[axis]) for axis, sign in sides]
    outward = _outward(target, mode)
    *ends, stays_high = run_together([*walks, _stays_high(mode, outward)], target)
    for (axis, sign), endless in zip(sides, ends, strict=True):
        if endless and not _is_neck(target, mode, axis, sign * (spread / narrowing)[axis]):
            raise JobError("improper_posterior", _describe(target, axis, sign))
    if narrowing.max() > _RIDGE:
        raise _endless_ridge(target, narrowing > np.sqrt(_RIDGE))
    if stays_high:  # as in a logistic regression whose classes are separated
        raise _endless_ridge(target, outward != 0)


def check_outward(target: Target, mode: Mode) -> None:
    """Raise if the log density never falls on the way out through the best point seen.

    A first climb may stop short of an endless ridge that sampling then follows.
    """
    u, log_p = target.seen()
    best = Mode(u[log_p.argmax()], float(log_p.max()), mode.root)
    outward = _outward(target, best)
    if run(_stays_high(best, outward), target):
        raise _endless_ridge(target, outward != 0)


def _outward(target: Target, mode: Mode) -> Array:
    """The direction away from the origin in the unbounded parameters, in sds."""
    is_open = np.isin(range(target.dimension), _unproven_axes(target)) & (target.space.bounds == 0)
    return np.asarray(np.where(is_open, mode.location, 0.0) / np.linalg.norm(mode.root, axis=1))


def _endless_ridge(target: Target, involved: Mask) -> JobError:
    along = ", ".join(target.problem.names[j] for j in np.flatnonzero(involved)[:_RIDGE_NAMES])
    return JobError(
        "improper_posterior",
        f"The density does not fall off along a combination of {along}: the data cannot pin "
        "them down. Fix one of them, or give them proper priors.",
    )


def _unproven_axes(target: Target) -> list[int]:
    """Those along which the mass may be infinite. The likelihood of observations has no pole."""
    problem, space = target.problem, target.space
    is_proven = space.angles.copy()
    if problem.observations is not None:
        is_proven |= space.bounds == 2
        is_proven[[j for j, prior in problem.priors.items() if prior.proper]] = True
    return list(np.flatnonzero(~is_proven).tolist())


def _is_neck(target: Target, mode: Mode, axis: int, step: float) -> bool:
    """Whether an endless line is the neck of a funnel, with no width and so no mass."""
    aside = mode.location + mode.root @ np.cos(np.arange(target.dimension)) / 4
    aside[axis] = mode.location[axis]
    log_p = float(target(aside[None])[0])
    walk = _walk(target, Mode(aside, log_p, mode.root), axis, step)
    return log_p > mode.log_p - _FALLEN - len(aside) and not run(walk, target)


def _stays_high(mode: Mode, outward: Array) -> Task[bool]:
    """Whether the log density never falls in this direction, which is given in sds."""
    if not outward.any():
        return False
    step, reach = np.linalg.norm(mode.root, axis=1) * outward / np.abs(outward).max(), _FIRST_REACH
    while (yield (mode.location + reach * step)[None])[0] > mode.log_p - 1:
        if (reach := reach**2) > _FAR_OUT**2:
            return True
    return False


def _walk(target: Target, mode: Mode, axis: int, step: float) -> Task[bool]:
    """Whether the mass goes on to the limit of the space."""
    limit = (target.space.high if step > 0 else target.space.low)[axis]
    room = (limit - mode.location[axis]) / step
    reach = _FIRST_REACH
    while True:
        point = mode.location.copy()
        point[axis] = limit if reach >= room else point[axis] + reach * step
        (log_p,) = yield point[None]
        if log_p + np.log(np.clip(room, 1.0, reach)) < mode.log_p - _FALLEN:
            return False
        if reach >= room:
            return not target.space.axes[axis].is_wall(limit)
        reach = max(3 * reach, reach**1.5)


def _describe(target: Target, axis: int, sign: int) -> str:
    problem = target.density.problem
    name, bound = problem.names[axis], (problem.upper if sign > 0 else problem.lower)[axis]
    prior = problem.priors.get(axis)
    if prior is not None and isinstance(prior.prior, BetaPrior) and prior.prior.shape2 < 1 == bound:
        return (
            f"The prior of {name} is proper, but much of the mass lies nearer to 1 than floating "
            f"point can tell apart. Declare 1 - {name} instead, with the two shapes swapped: "
            "numbers near 0 keep their digits."
        )
    if np.isfinite(bound):
        return (
            f"The posterior is improper, or too nearly so to compute: its mass piles up without "
            f"limit as {name} nears its bound, {bound:g}. Give {name} a prior that is proper "
            "there, and check that the function returns the log density and not its negative."
        )
    return (
        f"The posterior is improper: the density does not fall off as {name} goes to "
        f"{'+' if sign > 0 else '-'}Inf. Give {name} a proper prior or bounds, check that the "
        "function uses it, and check that it returns the log density and not its negative."
    )
