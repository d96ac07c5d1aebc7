"""Blur a rough CDF with an adaptive kernel, so that single heavy points do not show as needles.

Each cell's mass becomes a normal whose width is the distance to a given share of the other mass,
as in the estimator of Breiman, Meisel and Purcell (1977). A real mode that holds more than that
share keeps its shape, however narrow it is.
"""

import numpy as np
from scipy import special

from marginald_worker.inference.problem import Array

_SD_FOR_A_DISTANCE = 0.7
_REACH_IN_SD = 4.0
_EVEN_NODES, _EVEN_KEPT = 481, 12
_LEVELS = special.ndtr(np.linspace(-4.2, 4.2, 121))
_TRACE = 1e-6


def blurred(
    edges: Array, cdf: Array, share: float, limits: tuple[float, float], periodic: bool = False
) -> tuple[Array, Array]:
    """New edges and the CDF there, from a rising `cdf` that runs from 0 to 1.

    Mass that passes the `limits` is reflected, or comes round again if the axis is `periodic`.
    """
    mass, widths = np.diff(cdf), np.diff(edges)
    held = mass > 0
    mass, widths, centres = mass[held], widths[held], (edges[:-1] + widths / 2)[held]
    distances = np.abs(centres[:, None] - centres)
    order = np.argsort(distances, axis=1, kind="stable")
    others = mass[order].cumsum(axis=1) - mass[:, None]
    nearest = (others < share * (1 - mass[:, None])).sum(axis=1).clip(max=len(mass) - 1)
    rows = np.arange(len(mass))
    sds = _SD_FOR_A_DISTANCE * distances[rows, order[rows, nearest]]
    # A stray point far out is spread no wider than the whole marginal.
    low, high = np.interp([0.025, 0.975], cdf, edges)
    sds = np.maximum(np.minimum(sds, (high - low) / 4), widths / np.sqrt(12))

    reach = np.outer([-1, 1], _REACH_IN_SD * sds[mass > _TRACE]) + centres[mass > _TRACE]
    first, last = np.clip([reach.min(), reach.max()], *limits)
    images = [2 * end - centres for end in (first, last) if end in limits]
    if periodic and images:
        first, last = limits
        images = [centres - (last - first), centres + (last - first)]
    even = np.linspace(first, last, _EVEN_NODES)
    nodes = np.union1d(even, edges.clip(first, last))
    below = [special.ndtr((nodes[:, None] - each) / sds) @ mass for each in (centres, *images)]
    total = np.maximum.accumulate(np.sum(below, axis=0))
    total = (total - total[0]) / (total[-1] - total[0])
    kept = np.union1d(total.searchsorted(_LEVELS), nodes.searchsorted(even[::_EVEN_KEPT]))
    return nodes[kept], total[kept]
