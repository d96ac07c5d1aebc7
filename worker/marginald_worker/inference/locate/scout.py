"""Look around the first guess for places to climb from, and see how exact the values are."""

import numpy as np

from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array
from marginald_worker.inference.sequence import normal_lattice
from marginald_worker.inference.space import Space
from marginald_worker.inference.target import Target

# Where nothing has density, rounds double in size up to this, some 8,000 points in all.
_LARGEST_ROUND = 4096
# A level this low, the same everywhere, is a stand-in for zero rather than a flat posterior.
_SUSPECT_LEVEL = -1e4
_NOISE_REPEATS = 12
# A matrix product may round differently in a batch of another size. That is not noise.
_ROUNDING = 1e-13


def first_scales(space: Space) -> Array:
    """A guess at each axis's scale: the size of the guess itself, where it has units."""
    sized = (space.bounds == 0) & (space.start != 0)
    return np.where(sized, np.abs(space.start), 1.0)


def scatter(space: Space, n_points: int, decades: float, rng: np.random.Generator) -> Array:
    """Points even across two-sided bounds, and elsewhere around the guess at several scales."""
    z = normal_lattice(n_points, len(space.start) + 1, rng)
    reach = 10 ** (decades * z[:, :1])
    free = space.start + 2 * first_scales(space) * reach * z[:, 1:]
    half_line = space.start + np.log1p(1.5 * reach) * z[:, 1:]
    boxed = np.where(space.guessed & (reach < 1), space.start + reach * z[:, 1:], z[:, 1:])
    return np.asarray(np.choose(space.bounds, [free, half_line, boxed]))


def scout(target: Target, n_points: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The guess and scattered points, with their heights, of which at least one is finite."""
    space = target.space
    points = np.vstack([space.start, scatter(space, n_points - 1, 0.3, rng)])
    decades = 0.3
    while True:
        target.evaluate(points[: max(1, target.density.remaining)], scattered=True)
        values = target.log_densities()
        levels = np.unique(values[np.isfinite(values)])
        suspect = len(levels) == 1 and levels[0] < _SUSPECT_LEVEL
        if len(levels) and (not suspect or n_points >= _LARGEST_ROUND):
            return target.seen()
        if n_points >= _LARGEST_ROUND or not target.density.remaining:
            raise JobError(
                "no_finite_density",
                f"The log density was -Inf or NaN at all {len(values):,} points tried, starting "
                f"from {target.density.describe(space.natural(space.start))}. Give each parameter "
                "an `initial` value at which it is finite, and check the bounds.",
            )
        n_points, decades = min(2 * n_points, _LARGEST_ROUND), decades + 0.3
        points = scatter(space, n_points, decades, rng)


def measure_noise(target: Target, point: Array, height: float) -> float:
    """The standard deviation of the height at one point; one evaluation if it is exact."""
    if abs(target(point[None])[0] - height) <= _ROUNDING * (1 + abs(height)):
        return 0.0
    heights = np.r_[height, target(np.tile(point, (_NOISE_REPEATS, 1)))]
    return float(np.std(heights[np.isfinite(heights)] - height))


def relative_precision(log_densities: Array) -> float:
    """That of single precision if the values look as if they had passed through it."""
    values = log_densities[np.abs(log_densities) < 1e38]
    short = [value == np.float32(value) or value == float(f"{value:.8g}") for value in values]
    return float(np.finfo(np.float32 if short and all(short) else np.float64).eps)
