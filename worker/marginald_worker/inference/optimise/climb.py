"""Climb to a mode by Newton and quasi-Newton steps, a whole stencil or line at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from marginald_worker.inference.optimise.schedule import Task
from marginald_worker.inference.optimise.stencil import Stencil, measure_axes, measure_pairs
from marginald_worker.inference.problem import Array, Mask

MOST_STEPS = 80
# One full Hessian costs as much as d/4 gradients, so that many steps pass between two.
_GRADIENTS_PER_HESSIAN = 4
# Differences cannot resolve a curvature below this fraction of the largest; the next stencil will.
_FLATTEST = 1e-4
# Within this many drops of the top, or a third of a nat for each parameter, a step that gains
# about what it promised is the last.
_NEAR = 3.0
# A curvature below this many drops may be none at all, and is measured again along its own axis.
_RESOLVED = 0.002
# The least ratio of two bends that count as alike.
_ALIKE = 0.65
_LINE = np.array([0.35, 1.0, 2.5])
_BACK = np.geomspace(1, 1e-4, 10)
_LINE_EXTENSIONS = 6
# In a funnel the log density rises for ever while the mass falls. The climb ends this many nats of
# mass
# below the best place that it passed.
_MASS_LOST = 3.0
# Steps that gain less than this many drops are slow, and this many in a row end the climb.
_SLOW_GAIN = 0.2
_SLOW_STEPS = 3
# A spread beyond this is no scale at all: the check of the tails takes over.
_RUNAWAY = 1e60


@dataclass(frozen=True)
class Mode:
    """A place and the normal that fits there: `root @ root.T` is its covariance."""

    location: Array
    log_p: float
    root: Array

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, less the constant; -inf where an sd is lost to floating point."""
        if not (np.abs(np.log10(np.abs(self.root).max(axis=1) + 1e-300)) < 150).all():
            return -np.inf
        return self.log_p + float(np.linalg.slogdet(self.root)[1])

    def distance(self, points: Array) -> Array:
        """Of (..., d) points, in standard deviations."""
        spread = np.linalg.norm(self.root, axis=1)
        whitening = np.linalg.pinv(self.root / spread[:, None], rcond=1e-15)
        return np.asarray(np.linalg.norm((points - self.location) / spread @ whitening.T, axis=-1))


def stacked(modes: Sequence[Mode]) -> tuple[Array, Array]:
    """Their locations, (n, d), and log densities, (n,)."""
    return np.array([m.location for m in modes]), np.array([m.log_p for m in modes])


@dataclass(frozen=True)
class StepRule:
    """Stencils bend by `drop`, or more where the values are too coarse for that.

    `noise` is the values' sd and `precision` their relative rounding. No step moves a coordinate
    by more than `longest`, (d,). Between runs, predictions vary by `jitter` of their size.
    """

    drop: float
    noise: float
    precision: float
    longest: Array
    jitter: float = 0.0

    def drop_at(self, log_p: float) -> float:
        return max(self.drop, 10 * self.noise, 300 * self.precision * abs(log_p))


def climb(
    start: Mode,
    rule: StepRule,
    give_up: Callable[[Mode], bool] | None = None,
    informed: bool = False,
    most_steps: int = MOST_STEPS,
) -> Task[Mode | None]:
    """Climb from `start`, whose `root` is a first guess at the scales.

    `give_up` sees each new place, and may end the climb with None.
    `informed` says that the guess comes from a mode, so that its directions are worth trying.
    """
    here, heaviest = start, None
    interval = max(1, len(start.location) // _GRADIENTS_PER_HESSIAN)
    age = 0 if informed else interval - 1
    last: tuple[Array, Stencil] | None = None
    slow_steps, has_hessian = 0.0, False
    for count in range(most_steps):
        drop = rule.drop_at(here.log_p)
        # A first guess at the scales is seldom good enough to take the pairs with.
        pairs = age + 1 >= interval and (informed or count > 0)
        stencil = yield from measure_axes(
            here.location, here.log_p, here.root * drop**0.5, drop, rule.longest / 2, pairs
        )
        if np.abs(stencil.steps).max() > _RUNAWAY:
            return replace(here, root=stencil.steps)
        curvature = _secant_curvature(stencil, drop, last)
        whitening, step = _newton(curvature, stencil, drop)
        age += 1
        near = max(_NEAR * drop, len(step) / 3)
        if fresh := age >= interval or stencil.slope @ step < near or slow_steps > 0:
            if has_hessian and age < interval and _still_fits(here.root, stencil):
                curvature = np.diag(stencil.axis_curvature)
            else:
                curvature = yield from measure_pairs(here.location, here.log_p, stencil)
            whitening, step = _newton(curvature, stencil, drop)
            age, has_hessian = 0, True
        here = replace(here, root=stencil.steps @ whitening)
        promised = float(stencil.slope @ step / 2)
        flattest = np.linalg.eigvalsh(curvature)[0]
        summit = fresh and flattest > _RESOLVED * drop and not stencil.walled.any()
        nearby = _on_slope(here, stencil, curvature, drop)
        heaviest = max(heaviest or nearby, nearby, key=lambda place: place.log_mass)
        if fresh and _is_down_a_funnel(nearby, heaviest):
            return heaviest
        if summit and promised < drop / 4:
            return Mode(here.location + stencil.steps @ step, here.log_p + promised, here.root)

        location, log_p = yield from _line_search(here, stencil, stencil.steps @ step, rule.longest)
        gain = log_p - here.log_p
        unresolved = abs(flattest) < _RESOLVED * drop and not stencil.walled.any()
        slow_steps = slow_steps + (0.4 if unresolved else 1) if gain < _SLOW_GAIN * drop else 0
        last = (location - here.location, stencil)
        here = Mode(location, log_p, here.root)
        if summit and promised < near and abs(gain - promised) < max(drop / 2, promised / 8):
            return here
        if give_up and give_up(here):
            return None
        if slow_steps >= _SLOW_STEPS or (fresh and gain == 0 and not unresolved):
            break
    if heaviest is None or unresolved or summit:
        return here
    if stencil.walled.any():
        heaviest = max(
            heaviest,
            (yield from _step_back(here, start, drop, rule.longest)),
            key=lambda m: m.log_mass,
        )
    return heaviest


def climb_within(
    free: Mask, place: Mode, rule: StepRule, informed: bool, most_steps: int
) -> Task[Mode]:
    """Climb in the `free` coordinates of a place alone. Its root and the answer have only those."""
    point, start = place.location, replace(place, location=place.location[free])
    search = climb(start, replace(rule, longest=rule.longest[free]), None, informed, most_steps)
    try:
        asked = next(search)
        while True:
            points = np.tile(point, (len(asked), 1))
            points[:, free] = asked
            asked = search.send((yield points))
    except StopIteration as end:
        return end.value or start


def _still_fits(root: Array, stencil: Stencil) -> bool:
    """Whether the bends along the last Hessian's own axes are all in its proportions.

    The pairs have then changed little, and need not be measured again. That Hessian must be this
    climb's own: from slice to slice down a funnel, little changes add up to lost mass.
    """
    lengths = np.linalg.norm(stencil.steps, axis=0) / np.linalg.norm(root, axis=0)
    axis_curvatures = stencil.axis_curvature / lengths**2
    return bool(
        not stencil.walled.any() and axis_curvatures.min() > _ALIKE * axis_curvatures.max() > 0
    )


def _on_slope(place: Mode, stencil: Stencil, curvature: Array, drop: float) -> Mode:
    """Where the log density still slopes, as it does against a wall, that slope limits the mass."""
    whitening = _newton(curvature + np.diag(stencil.slope**2), stencil, drop)[0]
    return replace(place, root=stencil.steps @ whitening)


def _step_back(end: Mode, start: Mode, drop: float, longest: Array) -> Task[Mode]:
    """A place on the way back with room around it: a corner says nothing of the scales."""
    points = end.location + np.outer(_BACK, start.location - end.location)
    log_ps = yield points
    row = np.argmax(log_ps > end.log_p - len(end.location))
    if np.isinf(log_ps[row]):
        return replace(end, log_p=-np.inf)
    stencil = yield from measure_axes(
        points[row], log_ps[row], start.root * drop**0.5, drop, longest / 2
    )
    curvature = yield from measure_pairs(points[row], log_ps[row], stencil)
    return _on_slope(Mode(points[row], log_ps[row], end.root), stencil, curvature, drop)


def _is_down_a_funnel(here: Mode, heaviest: Mode) -> bool:
    """Whether the climb has gone higher, yet to far narrower ground and less mass."""
    if here.log_mass > heaviest.log_mass - _MASS_LOST or here.log_p < heaviest.log_p + _MASS_LOST:
        return False
    narrowing = np.linalg.lstsq(heaviest.root, here.root)[0]
    return bool(np.linalg.svd(narrowing, compute_uv=False)[-1] < 0.01)


def _secant_curvature(stencil: Stencil, drop: float, last: tuple[Array, Stencil] | None) -> Array:
    """The measured bends, with a BFGS update from the last move (Coope 1989)."""
    curvature = np.diag(np.maximum(np.abs(stencil.axis_curvature), drop * _FLATTEST))
    if last is None:
        return curvature
    move, before = last
    units = np.abs(before.steps).max(axis=1, keepdims=True)
    if not (units.all() and np.isfinite([before.steps, stencil.steps]).all()):
        return curvature
    change_of_basis = np.linalg.lstsq(before.steps / units, stencil.steps / units)[0]
    s = np.linalg.lstsq(stencil.steps / units, move / units[:, 0])[0]
    y = before.slope @ change_of_basis - stencil.slope
    bent = curvature @ s
    # A secant much stiffer than the bends here belongs to the ground left behind.
    if not 0 < s @ y < 4 * (s @ bent):
        return curvature
    return np.asarray(curvature - np.outer(bent, bent) / (s @ bent) + np.outer(y, y) / (s @ y))


def _newton(curvature: Array, stencil: Stencil, drop: float) -> tuple[Array, Array]:
    """A whitening basis and Newton's step, with each curvature taken by its size alone."""
    unit = np.sqrt(np.maximum(np.abs(np.diag(curvature)), drop / 100))
    values, vectors = np.linalg.eigh(curvature / np.outer(unit, unit))
    whitening = vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST)) / unit[:, None]
    slope = np.where(stencil.walled, np.maximum(stencil.slope, 0.0), stencil.slope)
    return whitening, whitening @ (whitening.T @ slope)


def _line_search(
    here: Mode, stencil: Stencil, step: Array, longest: Array
) -> Task[tuple[Array, float]]:
    """The highest point along `step`, or of the stencil if that is higher."""
    room = 1 / max(1e-300, float(np.max(np.abs(step) / longest)))
    lengths = np.r_[0.0, np.unique(np.minimum(_LINE * min(1.0, room), room))]
    log_ps = np.r_[here.log_p, (yield here.location + np.outer(lengths[1:], step))]
    for extension in range(_LINE_EXTENSIONS):
        top = lengths[np.argmax(log_ps)]
        factors = 2.5 ** (np.arange(1, 4) * (1 + extension))
        if top == lengths.max() < room:
            more = np.unique(np.minimum(top * factors, room))
        elif (
            top == 0 and lengths[1:].min() * np.abs(np.linalg.lstsq(here.root, step)[0]).max() > 0.1
        ):
            more = lengths[1:].min() / factors
        else:
            break
        lengths = np.r_[lengths, more]
        log_ps = np.r_[log_ps, (yield here.location + np.outer(more, step))]
    points = here.location + np.vstack([np.outer(lengths, step), stencil.steps.T])
    log_ps = np.r_[log_ps, stencil.ahead]
    return points[np.argmax(log_ps)], float(log_ps.max())
