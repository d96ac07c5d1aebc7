"""A point where the model failed counts as zero density only if there was no mass to lose."""

import numpy as np
from scipy.spatial import KDTree

from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.problem import Array, FailureInMassError, Problem

# Of the tolerance.
_BEARABLE = 0.1


def refuse_if_much(points: Array, lost: Array, problem: Problem) -> None:
    """`lost` is the share of the mass that each of the (n, d) failed points may stand for."""
    if lost.sum() > _BEARABLE * problem.tolerance:
        raise FailureInMassError(points[np.argmax(lost)])


def check_by_neighbours(points: Array, weight: Array, density: Density) -> None:
    """For (n, d) evenly spread points: each failed one may weigh what its nearest other does."""
    rows = np.flatnonzero(weight == 0)
    if density.problem.failed_points() is None or not len(
        rows := rows[density.failed(points[rows])]
    ):
        return
    answered = np.delete(np.arange(len(points)), rows)
    sds = np.sqrt(weight @ (points - weight @ points) ** 2) + 1e-6 * np.ptp(points, axis=0)
    nearest = KDTree(points[answered] / sds).query(points[rows] / sds, eps=0.5)[1]
    refuse_if_much(points[rows], weight[answered[nearest]], density.problem)
