"""Follow a density out along one parameter, to find mass that the proposal does not reach.

Points never land in the neck of a funnel or at the far end of a thin ridge, so their weights
cannot show what is missing. Laplace's approximation on each slice can (Tierney and Kadane 1986).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.mixture import LOG_ROOT_2PI, Mixture
from marginald_worker.inference.optimise.climb import Mode, StepRule, climb_within
from marginald_worker.inference.optimise.schedule import Task, resumed, run_together
from marginald_worker.inference.problem import Array, Mask

_MOST_SLICES, _MOST_STEPS = 20, 4
# Nats. If a slice took so long a climb and still fell so short, the move was too long.
_OFF_THE_RIDGE, _SUDDEN_FALL = 20.0, 3.0


@dataclass(frozen=True)
class Tail:
    """One end of one parameter, and a point there from which to follow it."""

    axis: int
    sign: int
    start: Array


@dataclass(frozen=True)
class Profile:
    """A tail's slices, and the value of its parameter at which the walk ended."""

    tail: Tail
    slices: list[Mode]
    end: float

    def covers(self, other: Tail) -> bool:
        """Whether a walk along that tail would only go over the same ground."""
        if (other.axis, other.sign) == (self.tail.axis, self.tail.sign):
            return bool(other.sign * (self.end - other.start[other.axis]) > 0)
        reach = len(other.start) ** 0.5 + tuning.BASIN_MARGIN
        return any(each.distance(other.start) < reach for each in self.slices[:-1])


def profiles_of(
    tails: Sequence[Tail],
    core: Mixture,
    log_mass: float,
    log_p_of: Callable[[Array], Array],
    rule: StepRule,
    workers: int = 1,
) -> list[Profile]:
    """`core` and `log_mass` are the shape and mass of the tails' region."""
    with np.errstate(all="ignore"):
        return run_together(
            [_walk(tail, core, log_mass, rule) for tail in tails], log_p_of, workers
        )


def shares_of(slices: Sequence[Mode], log_mass: float) -> Array:
    """Each slice's share of a region's mass."""
    logs = [each.log_mass + len(each.location) * LOG_ROOT_2PI - log_mass for each in slices]
    return np.asarray(np.exp(np.minimum(0.0, logs)))


def thinly_covered(slices: Sequence[Mode], core: Mixture, log_mass: float) -> list[Mode]:
    """A mixture is wider than its target, and so lower at any crest, by more the larger d is."""
    allowed = log_mass + tuning.THIN_COVER + core.dimension**0.5 / 2
    return [s for s in slices if s.log_p > allowed + core.log_density(s.location[None])[0]]


def mixture_of(slices: Sequence[Mode], weights: Array, core: Mixture) -> Mixture:
    means, roots = np.array([s.location for s in slices]), np.array([s.root for s in slices])
    return Mixture(weights / weights.sum(), means, roots, core.angles)


def _walk(tail: Tail, core: Mixture, log_mass: float, rule: StepRule) -> Task[Profile]:
    """Slices outward until their mass fades, each as a normal in all d parameters."""
    free, nearest = (
        np.arange(core.dimension) != tail.axis,
        core.log_components(tail.start[None]).argmax(),
    )
    root = np.linalg.inv(np.linalg.qr(core.whitenings[nearest][:, free], mode="r"))
    # The first move is one sd of the nearest component, with the other parameters following.
    along = core.roots[nearest][tail.axis]
    move = tail.sign * core.roots[nearest] @ along / np.linalg.norm(along)
    move *= min(1.0, np.linalg.norm(core.overall.roots[0][tail.axis]) / np.linalg.norm(along) / 3)
    slices: list[Mode] = []
    last, _ = yield from _top_of_slice(tail.start, free, root, rule)
    for _ in range(_MOST_SLICES if np.isfinite(last.log_p) else 0):
        top, gain = yield from _top_of_slice(last.location + move, free, last.root, rule)
        if gain > _OFF_THE_RIDGE and not top.log_mass > last.log_mass - _SUDDEN_FALL:
            move = move / 3
            continue
        move, whole = top.location - last.location, np.zeros((len(free), len(free)))
        whole[np.ix_(free, free)], whole[:, tail.axis] = top.root, move / np.sqrt(2 * np.pi)
        piece = Mode(top.location, top.log_p, whole)
        if not shares_of([piece], log_mass)[0] > tuning.FAINTEST_TAIL / 10:
            break
        slices.append(piece)
        # The next slice should overlap this one: about as wide, and near the predicted place.
        change = abs(top.log_mass - top.log_p - last.log_mass + last.log_p) / len(free) ** 0.5
        last, move = top, move / np.clip(max(2 * change, gain / 4) ** 0.5, 0.7, 2)
    return Profile(tail, slices, float((last.location + move)[tail.axis]))


def _top_of_slice(
    point: Array, free: Mask, root: Array, rule: StepRule
) -> Task[tuple[Mode, float]]:
    """Its root has only the `free` parameters. Also gives the nats that were climbed."""

    def climb_from(log_p: float) -> Task[Mode]:
        start = Mode(point, log_p, root)
        return climb_within(free, start, replace(rule, precision=0.0), True, _MOST_STEPS)

    # The first stencil is the same at any log density, so it shares a round with its centre.
    log_ps = yield np.vstack([point, next(climb_from(0.0))])
    if not np.isfinite(log_p := float(log_ps[0])):
        return Mode(point, log_p, root), 0.0
    top = yield from resumed(climb_from(log_p), log_ps[1:])
    location = point.copy()
    location[free] = top.location
    return Mode(location, top.log_p, top.root), top.log_p - log_p
