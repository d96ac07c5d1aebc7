"""Differences between points of which some coordinates are angles."""

import numpy as np

from marginald_worker.inference.problem import Array, Mask

TURN = 2 * np.pi


def separation(u: Array, centre: Array, angles: Mask) -> Array:
    """`u - centre`, (..., d), with each angle taken the short way round."""
    gap = u - centre
    if angles.any():
        gap[..., angles] -= TURN * np.round(gap[..., angles] / TURN)
    return np.asarray(gap)
