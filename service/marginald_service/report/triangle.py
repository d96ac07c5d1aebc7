"""The triangle plot: each marginal on the diagonal, and the contours of each pair below it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from marginald_service.report.axes import Tick, svg_path
from marginald_service.report.marginal_curve import Curve, Paths
from marginald_worker.inference.problem import Array

MOST_PARAMETERS = 10
CONTOUR_MASSES = (0.95, 0.68)
# Up to six parameters fit a phone at this width, and ten fit a page at the smallest cell.
_WIDTH = 520
_SMALLEST_CELL, _LARGEST_CELL = 86, 180
_NODES = 65
_LETTER_PIXELS = 7
# Of Scott's (1992) bandwidth. The outer contour, where draws are few, needs a little more.
_BANDWIDTH = 1.1
# Draws that are worth fewer than this make a rough answer.
ROUGH_DRAWS = 200


@dataclass(frozen=True)
class Side:
    """One parameter. `label` is as much of its name as fits a cell."""

    name: str
    label: str
    marginal: Paths
    ticks: Sequence[Tick]


@dataclass(frozen=True)
class Triangle:
    """Sizes are in pixels. `pairs` maps a column and a row to the paths of their contours."""

    cell: int
    tick_room: int
    sides: Sequence[Side]
    pairs: dict[tuple[int, int], list[str]]


def triangle_plot(curves: Sequence[Curve], draws: Array, effective: float) -> Triangle:
    """The first columns of the (n, k) draws, worth `effective` ones, belong to the curves."""
    cell = min(_LARGEST_CELL, max(_SMALLEST_CELL, _WIDTH // len(curves)))
    sides, shares = [], []
    for curve, column in zip(curves, draws.T, strict=False):
        scale, room = curve.scale(0, cell), cell // _LETTER_PIXELS - 1
        label = curve.name
        if len(label) > room:  # the end of a name such as length[dose] tells it from the next
            label = f"{label[: room // 2 - 1]}…{label[room // 2 - room :]}"
        ticks = scale.ticks(5 if cell > 100 else 4, inset=7 / cell)
        sides.append(Side(curve.name, label, curve.paths(cell, cell), ticks))
        shares.append((curve.placed(column) - scale.low) / (scale.high - scale.low))
    pairs = {
        (i, j): [
            "".join(
                svg_path(*(cell * loop * [1, -1] + [0, cell]).round(1).T) + "Z" for loop in loops
            )
            for loops in contours(np.column_stack([shares[i], shares[j]]), effective)
        ]
        for i, j in combinations(range(len(curves)), 2)
    }
    longest = max((len(tick.label) for side in sides for tick in side.ticks), default=0)
    return Triangle(cell, _LETTER_PIXELS * longest + 10, sides, pairs)


def contours(draws: Array, effective: float = math.inf) -> list[list[Array]]:
    """For each of `CONTOUR_MASSES`, the loops in the unit square that hold that share of draws.

    The draws are (n, 2), and each loop is (m, 2). The levels come from the density at the draws
    themselves, so smoothing does not widen the contours. Draws that are worth few `effective` ones
    would then be circled clump by clump, so their contours hold that share of the smoothed mass.
    """
    from contourpy import LineType, contour_generator

    inside = draws[((draws >= 0) & (draws <= 1)).all(axis=1)] * (_NODES - 1)
    if len(inside) < 3:
        return [[] for _ in CONTOUR_MASSES]
    density = _smoothed(inside, min(effective, len(inside)))
    corner = np.minimum(inside.astype(int), _NODES - 2)
    shares = np.array([1 - (inside - corner), inside - corner])
    heights = sum(
        density[corner[:, 1] + up, corner[:, 0] + right] * shares[right, :, 0] * shares[up, :, 1]
        for right in (0, 1)
        for up in (0, 1)
    )
    ordered = np.sort(heights)[::-1]
    # A border of zeros, of next to no width, closes a contour along a bound.
    nodes = np.r_[-1e-6, np.linspace(0, 1, _NODES), 1 + 1e-6]
    generator = contour_generator(nodes, nodes, np.pad(density, 1), line_type=LineType.Separate)
    levels = [ordered[min(int(mass * len(draws)), len(ordered) - 1)] for mass in CONTOUR_MASSES]
    if effective < ROUGH_DRAWS:
        ordered = np.sort(density, axis=None)[::-1]
        levels = [*ordered[np.searchsorted(ordered.cumsum() / ordered.sum(), CONTOUR_MASSES)]]
    return [[np.asarray(loop) for loop in generator.lines(level)] for level in levels]


def _smoothed(points: Array, effective: float) -> Array:
    """A kernel estimate on the grid, indexed by y and then x, from (n, 2) places on that grid.

    The kernel has the shape of the covariance, and is renormalised at the edges.
    """
    edges = np.arange(_NODES + 1) - 0.5
    counts = np.histogram2d(points[:, 1], points[:, 0], (edges, edges))[0]
    covariance = np.cov(points.T) * _BANDWIDTH**2 * max(effective, 1) ** (-1 / 3) + 0.4 * np.eye(2)
    shape = (2 * _NODES - 2,) * 2
    offsets = np.stack(np.meshgrid(*[np.fft.fftfreq(shape[0], 1 / shape[0])] * 2), axis=-1)
    kernel = np.fft.rfft2(np.exp(-0.5 * (offsets @ np.linalg.inv(covariance) * offsets).sum(-1)))
    widths = np.r_[0.5, np.ones(_NODES - 2), 0.5]
    blurred, coverage = (
        np.fft.irfft2(np.fft.rfft2(grid, shape) * kernel, shape)[:_NODES, :_NODES]
        for grid in (counts, np.outer(widths, widths))
    )
    return np.asarray(blurred / coverage)
