"""Steps 1 and 2: a box around the modes, and how much of the mass it leaves out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from marginald_worker.inference.modes.mode_search import ModeSearch
from marginald_worker.inference.numerics.lattice import shifted_lattice
from marginald_worker.inference.optimise.climb import Mode, climb
from marginald_worker.inference.optimise.schedule import Task, run, run_together
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Mask

# A wide box is costly, so it aims to cut off this share of the tolerance, and no less.
_CUT_SHARE = 1 / 8
# A face this near a declared bound, as a share of the box's width, moves onto it.
_SNAP = 0.05
_STRIDES = 1.3 ** np.arange(-2, 4)
_MOST_STRETCHES = 8
# The mass outside is sampled from a Student-t this much wider than the walk found the tails.
_FREEDOM, _WIDENING = 4.0, 1.3
_CANDIDATES = 2**13
# The anchor of the f-ANOVA needs the mode to about a hundredth of a standard deviation.
_FINE_DROP = 1e-4


@dataclass(frozen=True)
class Box:
    lower: Array
    upper: Array

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def holds(self, points: Array) -> Mask:
        return np.asarray(((points >= self.lower) & (points <= self.upper)).all(axis=1))


@dataclass(frozen=True)
class Reach:
    """How far a mode's mass goes: `ends` is (2, d, d), by sign, eigen axis and coordinate."""

    mode: Mode
    ends: Array
    radius: float

    def extent(self, sign: int) -> Array:
        """The bounding box of the ellipsoid through the ends, on one side."""
        outward = (sign * self.ends).max(axis=0).clip(min=0)
        return np.asarray(self.mode.location + sign * np.linalg.norm(outward, axis=0))

    @property
    def root(self) -> Array:
        """Of the normal that reaches as far as the longer end of each axis."""
        lengths = np.linalg.norm(self.ends / np.linalg.norm(self.mode.root, axis=1), axis=2)
        longer = self.ends[np.argmax(lengths, axis=0), np.arange(lengths.shape[1])]
        return np.asarray(longer.T / self.radius)


def find_reaches(search: ModeSearch, walk: bool) -> list[Reach]:
    """So many standard deviations along each eigen axis, or as far as a walk finds density."""
    target, reaches = search.target, []
    d, tolerance = target.dimension, target.density.problem.tolerance
    radius = float(-special.ndtri(_CUT_SHARE * tolerance / (2 * d)))
    for mode in search.modes:
        if mode.log_mass < search.modes[0].log_mass + np.log(_CUT_SHARE * tolerance):
            continue
        spread = np.linalg.norm(mode.root, axis=1)
        directions, lengths, _ = np.linalg.svd(mode.root / spread[:, None])
        axes = radius * (directions * lengths).T * spread
        ends = np.concatenate([axes, -axes])
        if walk:
            walks = [_walk(mode, end, radius**2 / 2) for end in ends]
            ends = ends * np.array(run_together(walks, target))[:, None]
        reaches.append(Reach(mode, ends.reshape(2, d, d), radius))
    return reaches


def enclose(reaches: list[Reach], target: Target) -> Box:
    problem = target.density.problem
    lower = target.space.natural(np.min([reach.extent(-1) for reach in reaches], axis=0))
    upper = target.space.natural(np.max([reach.extent(1) for reach in reaches], axis=0))
    near = _SNAP * (upper - lower)
    return Box(
        np.where(lower - problem.lower <= near, problem.lower, lower),
        np.where(problem.upper - upper <= near, problem.upper, upper),
    )


def log_mass_outside(
    box: Box, reaches: list[Reach], target: Target, n_points: int, rng: np.random.Generator
) -> tuple[float, float]:
    """By importance sampling: the log of the estimate, and of its standard error."""
    d = target.dimension
    modes = [Mode(reach.mode.location, 0.0, _WIDENING * reach.root) for reach in reaches]
    unit = shifted_lattice(_CANDIDATES, d + 2, rng)
    z = special.ndtri(unit[:, 2:]) * np.sqrt(_FREEDOM / special.chdtri(_FREEDOM, unit[:, 1:2]))
    which = (unit[:, 0] * len(modes)).astype(int)
    u = np.empty_like(z)
    for index, mode in enumerate(modes):
        u[which == index] = mode.location + z[which == index] @ mode.root.T
    outside = np.flatnonzero(~box.holds(target.space.natural(u)))
    if not len(outside):
        return -np.inf, -np.inf
    share, u = len(outside) / _CANDIDATES, u[outside[:n_points]]
    log_proposal = special.logsumexp([_log_student(mode, u) for mode in modes], axis=0)
    log_weight = target(u) - log_proposal + np.log(len(modes) * share)
    if np.isinf(top := log_weight.max()):
        return -np.inf, -np.inf
    weight = np.exp(log_weight - top)
    return top + np.log(weight.mean()), top + np.log(np.linalg.norm(weight) / len(weight))


def natural_mode(search: ModeSearch) -> Array:
    """The top of the density itself, without the Jacobian of the map that the search used."""
    plain = Target(search.target.density, jacobian=False)
    near = search.modes[0]
    start = Mode(near.location, float(plain(near.location[None])[0]), near.root)
    run(climb(start, replace(search.rule, drop=_FINE_DROP), informed=True), plain)
    return plain.density.best_point


def _walk(mode: Mode, end: Array, depth: float) -> Task[float]:
    """The multiple of `end` at which the log density has fallen by `depth`."""
    last, fallen = 0.0, 0.0
    for stretch in range(_MOST_STRETCHES):
        strides = _STRIDES * (1.3 * _STRIDES[-1] / _STRIDES[0]) ** stretch
        falls = mode.log_p - (yield mode.location + np.outer(strides, end))
        for stride, fall in zip(strides, falls, strict=True):
            if fall >= depth:
                # For a normal, the root of the fall grows linearly. A wall may be anywhere.
                roots = np.sqrt([max(fallen, 0.0), fall])
                between = np.interp(np.sqrt(depth), roots, [last, stride])
                return float(stride if np.isinf(fall) else between)
            last, fallen = stride, fall
    return last


def _log_student(mode: Mode, u: Array) -> Array:
    d = u.shape[1]
    constant = special.gammaln((_FREEDOM + d) / 2) - special.gammaln(_FREEDOM / 2)
    constant -= d / 2 * np.log(_FREEDOM * np.pi) + np.linalg.slogdet(mode.root)[1]
    return np.asarray(constant - (_FREEDOM + d) / 2 * np.log1p(mode.distance(u) ** 2 / _FREEDOM))
