"""The paper's point sets, on the unit cube."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from marginald_worker.inference.box import korobov
from marginald_worker.inference.box.box_options import DEFAULT_SLICES, BoxOptions
from marginald_worker.inference.problem import Array, Indices


@dataclass(frozen=True)
class Points:
    """(n, d) points, and the (n,) part of the cube's volume that each stands for.

    Slices come in one stack for each axis; `stack` is then (n,), and names that axis.
    """

    unit: Array
    volume: Array
    stack: Indices | None = None


@dataclass(frozen=True)
class PointSet:
    """`draw` gives one copy, with a fresh shift, ordered so that a prefix is a fair sample.

    `nodes` are the abscissae that the points share on each axis, if they do. In a tilted grid
    they do not, and `blur` is a cell's width along each axis. `facts` go into the result.
    """

    draw: Callable[[np.random.Generator], Points]
    nodes: Array | None = None
    blur: Array | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)


def even_rule(count: int) -> tuple[Array, Array]:
    """The midpoint rule on [0, 1]: nodes and weights."""
    return (np.arange(count) + 0.5) / count, np.full(count, 1 / count)


def chebyshev_rule(count: int) -> tuple[Array, Array]:
    """The Chebyshev nodes of Theorem 3.3 on [0, 1], with the weights of Fejér's first rule."""
    angle = np.pi * even_rule(count)[0]
    j = np.arange(1, count // 2 + 1)
    weights = (1 - 2 * np.cos(2 * np.outer(angle, j)) @ (1 / (4 * j**2 - 1))) / count
    return (1 - np.cos(angle)) / 2, weights


def grid(rule: tuple[Array, Array], dimension: int) -> PointSet:
    nodes, weights = rule
    size = len(nodes) ** dimension

    def draw(rng: np.random.Generator) -> Points:
        index = np.array(np.unravel_index(rng.permutation(size), (len(nodes),) * dimension))
        return Points(nodes[index].T, weights[index].prod(axis=0))

    return PointSet(draw, nodes, facts={"nodes": len(nodes)})


def eigen_grid(count: int, centre: Array, axes: Array) -> PointSet:
    """The grid of Figure 1(b): it spans centre ± each column of the (d, d) `axes`.

    Points that fall outside the cube are left out.
    """
    regular = grid(even_rule(count), len(centre))

    def draw(rng: np.random.Generator) -> Points:
        points = regular.draw(rng)
        unit = centre + (2 * points.unit - 1) @ axes.T
        inside = ((unit > 0) & (unit < 1)).all(axis=1)
        return Points(unit[inside], points.volume[inside] * abs(np.linalg.det(2 * axes)))

    return PointSet(draw, blur=2 * np.linalg.norm(axes, axis=1) / count, facts=regular.facts)


def scattered(options: BoxOptions, size: int, weights: tuple[float, ...]) -> PointSet:
    """`size` Korobov, Sobol or random points; in each slice, if slices are asked for."""
    if options.scatter == "korobov":
        points = _lattice(options, size, weights)
    else:
        sampler = _sobol if options.scatter == "sobol" else _random
        shifted = options.shifts != 0
        points = PointSet(lambda rng: _evenly(sampler(size, len(weights), rng, shifted)))
    if options.point_set == "slices":
        return _slices(points, options.nodes or DEFAULT_SLICES)
    return points


def _evenly(unit: Array) -> Points:
    return Points(unit, np.full(len(unit), 1 / len(unit)))


def _lattice(options: BoxOptions, size: int, weights: tuple[float, ...]) -> PointSet:
    generator = options.generator
    if generator is None:
        generator = korobov.best_generator(size, weights)
    if isinstance(generator, int):
        vector = korobov.korobov_vector(generator, size, len(weights))
    else:
        vector = tuple(entry % size for entry in generator)
    unshifted = korobov.lattice(vector, size)

    def draw(rng: np.random.Generator) -> Points:
        unit = unshifted + (rng.random(len(vector)) if options.shifts != 0 else 0.0)
        unit -= np.floor(unit)
        return _evenly(unit)

    facts = {
        "lattice_size": size,
        "generator": generator if isinstance(generator, int) else None,
        "vector": list(vector),
        "weights": list(weights),
        "merit": korobov.merit(vector, size, weights),
    }
    return PointSet(draw, facts=facts)


def _sobol(size: int, dimension: int, rng: np.random.Generator, scramble: bool) -> Array:
    from scipy.stats import qmc  # slow to import, and seldom needed

    engine = qmc.Sobol(dimension, scramble=scramble, rng=rng)
    return np.asarray(engine.random_base2((size - 1).bit_length())[:size])


def _random(size: int, dimension: int, rng: np.random.Generator, _: bool) -> Array:
    return rng.random((size, dimension))


def _slices(fill: PointSet, count: int) -> PointSet:
    """Section 3: for each axis, n fixed abscissae with the same m points on each."""
    nodes, weights = chebyshev_rule(count)

    def draw(rng: np.random.Generator) -> Points:
        base = fill.draw(rng).unit
        size, dimension = base.shape
        row, axis, node = np.indices((size, dimension, count)).reshape(3, -1)
        unit = base[row]
        unit[np.arange(len(unit)), axis] = nodes[node]
        return Points(unit, weights[node] / (size * dimension), axis)

    return PointSet(draw, nodes, facts={**fill.facts, "nodes": count})
