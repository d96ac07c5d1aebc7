"""Marginals and evidence of two or three parameters, on a grid that closes in on the mass."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from benchmarks.generated.case import TrueCdf
from marginald_worker.inference.problem import Array

# Nodes on each axis, by dimension, for the passes that find the mass and for the last one.
_NODES = {2: (120, 120, 360), 3: (24, 24, 24, 24, 56)}
_NEGLIGIBLE_NATS = 16.0
_BLOCK = 4096


def integrated(
    log_density: Callable[[Array], Array], lower: Array, upper: Array
) -> tuple[list[TrueCdf], float]:
    """The marginals and the log of the integral over a box, by the midpoint rule."""
    low, high = lower, upper
    for count in _NODES[len(lower)]:
        ends, step = np.array([low, high]).T, (high - low) / count
        axes = low[:, None] + np.outer(step, np.arange(count) + 0.5)
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))
        blocks = np.array_split(points, len(points) // _BLOCK + 1)
        logs = np.concatenate([log_density(block) for block in blocks])
        held = points[logs > logs.max() - _NEGLIGIBLE_NATS]
        low = np.maximum(lower, held.min(axis=0) - 1.5 * step)
        high = np.minimum(upper, held.max(axis=0) + 1.5 * step)
    mass, margins = special.softmax(logs).reshape((count,) * len(lower)), []
    for j, axis in enumerate(axes):
        density = CubicSpline(axis, np.moveaxis(mass, j, 0).reshape(count, -1).sum(axis=1))
        fine = np.linspace(*ends[j], 4001)
        margins.append(TrueCdf.of_density(fine, density(fine).clip(min=0)))
    return margins, float(special.logsumexp(logs) + np.log(step).sum())
