"""Scatter points to climb from, and see how exact the model's values are."""

import numpy as np
from scipy.special import ndtr

from marginald_worker.errors import JobError
from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.angles import TURN
from marginald_worker.inference.numerics.lattice import normal_lattice
from marginald_worker.inference.optimise.climb import StepRule
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array

# Where nothing has density, rounds double in size up to this, some 8,000 points in all.
_LARGEST_ROUND = 4096
# A level this low, the same everywhere, is a stand-in for zero rather than a flat posterior.
_SUSPECT_LEVEL = -1e4
_NOISE_REPEATS = 12
# A matrix product may round differently in a batch of another size. That is not noise.
_ROUNDING = 1e-13


def first_guess(target: Target) -> Array:
    """In the mapped space: `initial`, or else the prior's median, or else the middle."""
    space = target.space
    return np.where(space.guessed, space.start, _from_priors(target, space.start[None], 0.0)[0])


def first_scales(target: Target) -> Array:
    """A guess at each axis's scale: its prior's, or else the size of a guess that has units."""
    space = target.space
    sized = (space.bounds == 0) & ~space.angles & (space.start != 0)
    ends = np.outer([0, 1], np.where(sized, np.abs(space.start), 1.0))
    return np.asarray(np.ptp(_from_priors(target, ends, np.array([[-0.5], [0.5]])), axis=0))


def scatter(target: Target, n_points: int, rng: np.random.Generator, decades: float = 0.3) -> Array:
    """Points from the priors, or across two bounds, or around the guess at several scales."""
    space = target.space
    z = normal_lattice(n_points, target.dimension + 1, rng)
    reach, z = 10 ** (decades * z[:, :1]), z[:, 1:]
    free = space.start + 2 * first_scales(target) * reach * z
    half_line = space.start + np.log1p(1.5 * reach) * z
    anywhere = np.where(space.angles, TURN * ndtr(z), np.choose(space.bounds, [free, half_line, z]))
    # A guess may be the only clue to where, in a wide range, the mass is.
    near = space.start + np.minimum(first_scales(target), np.abs(free - space.start)) * reach * z
    ranged = (space.bounds == 2) | np.isin(range(z.shape[1]), [*_scaling_priors(target)])
    return np.where(ranged & space.guessed & (reach < 1), near, _from_priors(target, anywhere, z))


def scout(target: Target, n_points: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The guess and scattered points that have any density, best first, and their heights."""
    points, decades = np.vstack([first_guess(target), scatter(target, n_points, rng)[1:]]), 0.3
    while True:
        points = points[: max(1, target.density.remaining)]
        heights = target.evaluate(points, scattered=True)[0]
        values = target.log_densities()
        levels = np.unique(values[np.isfinite(values)])
        suspect = len(levels) == 1 and levels[0] < _SUSPECT_LEVEL
        if len(levels) and (not suspect or n_points >= _LARGEST_ROUND):
            return highest(points, heights)
        if n_points >= _LARGEST_ROUND or not target.density.remaining:
            guess = target.density.describe(target.space.natural(first_guess(target)))
            raise JobError(
                "no_finite_density",
                f"The log density was -Inf or NaN at all {len(values):,} points tried, starting "
                f"from {guess}. Give each parameter an `initial` value at which it is finite, "
                "and check the bounds.",
            )
        n_points, decades = min(2 * n_points, _LARGEST_ROUND), decades + 0.3
        points = scatter(target, n_points, rng, decades)


def highest(points: Array, heights: Array) -> tuple[Array, Array]:
    """Those of finite height, best first."""
    order = np.argsort(-heights, kind="stable")[: np.isfinite(heights).sum()]
    return points[order], heights[order]


def exact_steps(target: Target) -> StepRule:
    """For a model with no noise, in double precision."""
    space = target.space
    longest = np.choose(space.bounds, [np.inf, tuning.LONGEST_LOG_STEP, tuning.LONGEST_PROBIT_STEP])
    longest = np.where(space.angles, np.pi, longest)
    return StepRule(tuning.STENCIL_DROP, 0.0, float(np.finfo(float).eps), longest)


def measure_noise(target: Target, point: Array, height: float) -> float:
    """The standard deviation of the height at one point; one evaluation if it is exact."""
    if abs(target(point[None])[0] - height) <= _ROUNDING * (1 + abs(height)):
        return 0.0
    heights = target(np.tile(point, (_NOISE_REPEATS, 1)))
    finite = heights[np.isfinite(heights)] - height
    return float(np.std(finite)) if len(finite) else 0.0


def relative_precision(log_densities: Array) -> float:
    """That of single precision if the values look as if they had passed through it."""
    values = log_densities[np.abs(log_densities) < 1e38]
    short = [value == np.float32(value) or value == float(f"{value:.8g}") for value in values]
    return float(np.finfo(np.float32 if short and all(short) else np.float64).eps)


def _scaling_priors(target: Target) -> dict[int, BoundedPrior]:
    return {j: each for j, each in target.density.problem.priors.items() if each.gives_a_scale}


def _from_priors(target: Target, u: Array, scores: Array | float) -> Array:
    """The (n, d) points, but at these normal scores of its prior for a parameter that has one."""
    u, levels = u.copy(), np.broadcast_to(ndtr(scores), u.shape)
    for j, prior in _scaling_priors(target).items():
        axis = target.space.axes[j]
        with np.errstate(divide="ignore"):
            u[:, j] = axis.mapped(prior.quantiles(levels[:, j])).clip(axis.low, axis.high)
    return u
