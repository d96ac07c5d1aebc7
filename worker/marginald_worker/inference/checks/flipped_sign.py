"""Notice a function that returns minus the log density, or a chi-square, inside a box."""

import numpy as np

from marginald_worker.inference.estimate import Notice
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.problem import Array

# Shares of a parameter's range, inward from the bound where the best point lies.
_INWARD = np.array([0.002, 0.01, 0.05, 0.15, 0.3])
# Nats over that stretch. A pole, as in a beta density, falls by less.
_STEEP = 10.0


def flipped_sign(density: Density) -> list[Notice]:
    """Pays for a few points, and only if the best one lies hard against one of two bounds.

    A log likelihood falls ever faster away from its peak. Its negative rises ever faster toward a
    bound, and unlike a tail that levels off, keeps much of its slope over the range.
    """
    problem, best, top = density.problem, density.best_point, density.best_log_density
    with np.errstate(invalid="ignore"):
        share = (best - problem.lower) / (problem.upper - problem.lower)
    gap = np.where(np.isfinite(problem.upper - problem.lower), np.minimum(share, 1 - share), 1.0)
    gap[list(problem.periodic)] = 1.0
    for axis in np.flatnonzero(gap < _INWARD[0] / 2)[: density.remaining // len(_INWARD)]:
        lower, upper, points = (
            problem.lower[axis],
            problem.upper[axis],
            np.tile(best, (len(_INWARD), 1)),
        )
        points[:, axis] = lower + (upper - lower) * (_INWARD if share[axis] < 0.5 else 1 - _INWARD)
        if _is_a_bowl(np.r_[gap[axis], _INWARD], np.r_[top, density(points).log_density]):
            name = problem.names[axis]
            message = (
                f"The log density rises ever faster toward a bound of {name}, where all the mass "
                "ends up. The function probably returns the negative log density, or a "
                "chi-square. Return the log density itself, which is -chi-square / 2."
            )
            return [Notice("tolerance_not_met", message, name)]
    return []


def _is_a_bowl(inward: Array, log_density: Array) -> bool:
    if not np.isfinite(log_density).all():
        return False
    falls = -np.diff(log_density) / np.diff(inward)
    convex = (np.diff(falls) < 1e-6 * falls[0]).all() and falls[-1] < 0.99 * falls[0]
    return bool(convex and falls[2] > falls[0] / 3 and log_density[0] - log_density.min() > _STEEP)
