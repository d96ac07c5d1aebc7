"""Scatter points to climb from, and see how exact the model's values are."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from marginald_worker.errors import JobError
from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.angles import TURN
from marginald_worker.inference.numerics.lattice import normal_lattice
from marginald_worker.inference.optimise.climb import Mode, StepRule
from marginald_worker.inference.optimise.gauss_newton import with_noise_fitted
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.link import Link
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array

# Where nothing has density, rounds double in size up to this, some 8,000 points in all.
_LARGEST_ROUND = 4096
# A level this low, the same everywhere, is a stand-in for zero rather than a flat posterior.
_SUSPECT_LEVEL = -1e4
_NOISE_REPEATS, _MOST_FITTED = 12, 128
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


def scatter(
    target: Target,
    n_points: int,
    rng: np.random.Generator,
    decades: float = 0.3,
    fair: bool = False,
) -> Array:
    """Points from the priors, or across two bounds, or else around the guess at several scales.

    A guess may be the only clue to where, in a wide range, the mass is. So half of the points lie
    near it, unless they are to be `fair` to every mode.
    """
    space = target.space
    z = normal_lattice(n_points, target.dimension + 1, rng)
    reach, z = 10 ** (decades * z[:, :1]), z[:, 1:]
    free = space.start + 2 * first_scales(target) * reach * z
    half_line = space.start + np.log1p(1.5 * reach) * z
    anywhere = np.where(space.angles, TURN * ndtr(z), np.choose(space.bounds, [free, half_line, z]))
    near = space.start + np.minimum(first_scales(target), np.abs(free - space.start)) * reach * z
    ranged = (space.bounds == 2) | np.isin(range(z.shape[1]), [*_scaling_priors(target)])
    is_near = ranged & space.guessed & (reach < 1) & (not fair)
    return np.where(is_near, near, _from_priors(target, anywhere, z))


def fair_starts(target: Target, count: int, rng: np.random.Generator) -> tuple[Array, Array, int]:
    """The first `count` random points that have any density, their `log_p`, and how many it took.

    They are not chosen by log density, which would favour some modes over others. Where most
    points have no density there are fewer, since those points too show where no mode is.
    """
    points, log_ps = np.empty((0, target.dimension)), np.empty(0)
    while len(points) < tuning.MOST_DRAWN:
        found = int(np.isfinite(log_ps).sum())
        if found >= count or (found >= tuning.FEWEST_FAIR and len(points) >= 3 * count):
            break
        wanted = (count - found) * (len(points) + 1) / (found + 1)
        size = min(
            int(np.ceil(wanted)), max(count, len(points) // 2), tuning.MOST_DRAWN - len(points)
        )
        new = scatter(target, size, rng, fair=True)
        points = np.vstack([points, new])
        log_ps = np.r_[log_ps, target.evaluate(new, scattered=True)[0]]
    rows = np.flatnonzero(np.isfinite(log_ps))[:count]
    return points[rows], log_ps[rows], int(rows[-1]) + 1 if len(rows) == count else len(points)


def best_starts(points: Array, log_ps: Array, target: Target) -> tuple[Array, Array]:
    """Points that have been run, best first, each with the parameters of its noise fitted."""
    points, log_ps = highest(points, log_ps)
    if not (target.problem.unsent and len(points)):
        return points, log_ps
    units = first_scales(target)
    fitted = [with_noise_fitted(point, units, target) for point in points[:_MOST_FITTED]]
    return highest(*map(np.array, zip(*fitted, strict=True)))


def first_points(target: Target, n_points: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The guess and scattered points that have any density, best first, and their log densities."""
    points, decades = np.vstack([first_guess(target), scatter(target, n_points, rng)[1:]]), 0.3
    while True:
        points = points[: max(1, target.density.remaining)]
        log_ps = target.evaluate(points, scattered=True)[0]
        values = target.log_densities()
        levels = np.unique(values[np.isfinite(values)])
        suspect = len(levels) == 1 and levels[0] < _SUSPECT_LEVEL
        if len(levels) and (not suspect or n_points >= _LARGEST_ROUND):
            return best_starts(points, log_ps, target)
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


def highest(points: Array, log_ps: Array) -> tuple[Array, Array]:
    """Those of finite log density, best first."""
    order = np.argsort(-log_ps, kind="stable")[: np.isfinite(log_ps).sum()]
    return points[order], log_ps[order]


def exact_steps(target: Target) -> StepRule:
    """For a model with no noise, in double precision."""
    space = target.space
    longest = np.choose(space.bounds, [np.inf, tuning.LONGEST_LOG_STEP, tuning.LONGEST_PROBIT_STEP])
    longest = np.where(space.angles, np.pi, longest)
    return StepRule(tuning.STENCIL_DROP, 0.0, float(np.finfo(float).eps), longest)


def with_noise_measured(rule: StepRule, place: Mode, target: Target) -> StepRule:
    """With the spread between runs at one place. That takes one run if there is none."""
    points = np.tile(place.location, (_NOISE_REPEATS, 1))
    if abs(target.evaluate(points[:1])[0][0] - place.log_p) <= _ROUNDING * (1 + abs(place.log_p)):
        return rule
    log_ps, outputs = target.evaluate(points)
    if outputs is None or not (is_finite := np.isfinite(log_ps)).any():
        return rule
    rule = replace(rule, noise=float(np.std(log_ps[is_finite] - place.log_p)))
    if target.problem.observations is None:
        return rule
    rows = Link.of(target.problem.observations).rows(outputs)[is_finite]
    size = np.linalg.norm(rows.mean(axis=0)) + 1e-300
    return replace(rule, jitter=float(np.linalg.norm(rows.std(axis=0)) / size))


def relative_precision(target: Target) -> float:
    """That of single precision if the values look as if they had passed through it."""
    log_densities = target.log_densities()[-1000:]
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
