"""Move from a mode's normal to a triangular map of the mass, in small rounds of gradients.

With many parameters the mode is often far from the mass. In a hierarchy it lies where the groups'
scale is too small, or too large. Each round draws from the map, fits it again, and takes a Newton
step on the hubs' marginal. These points only train, and are no part of the sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from marginald_worker.inference.numerics.lattice import normal_lattice
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array
from marginald_worker.inference.transport.hubs import centred, map_of_normal, with_hubs
from marginald_worker.inference.transport.mapped_density import MappedDensity
from marginald_worker.inference.transport.score_matching import Fitter
from marginald_worker.inference.transport.slopes import Slopes
from marginald_worker.inference.transport.triangular_map import TriangularMap, single

_ROUND, _MOST_ROUNDS, _ROUNDS_KEPT = 32, 30, 4
# It has arrived after so many steps in a row of less than one sd, in which no hub's sd grew by
# this factor.
_CALM_STEPS, _CALM_GROWTH = 2, 1.4
# Or once its last so many places lie within so many sds.
_WANDERING_STEPS, _WANDERING = 4, 2.0
# Sds of the hubs: the longest step, and how far behind an older point is still used.
_LONGEST_STEP, _STALE = 4.5, 5.0
# A step that lowers the log weights by this many nats is tried again, down to this many sds.
_SETBACK, _SHORTEST_STEP = 5.0, 0.2
# The first normal is narrowed, so many times at most, while its log weights have a larger sd.
_NARROWINGS, _WIDEST_SPREAD = 3, 8.0
# In one step: the most that a log scale changes, and the rms move of the others, in their sds.
_MOST_GROWTH, _LONGEST_SHIFT = 1.2, 2.0


@dataclass(frozen=True)
class WarmedUp:
    """`log_mass` is a rough estimate, from the last round."""

    map: TriangularMap
    log_mass: float


@dataclass(frozen=True)
class _Round:
    """The gradients at some draws from a map, and those draws' log importance weights."""

    map: TriangularMap
    slopes: Slopes
    log_weight: Array

    @property
    def level(self) -> float:
        """The usual log weight, which rises as a map gets better."""
        return float(np.median(self.log_weight))

    @property
    def spread(self) -> float:
        return float(np.ptp(np.quantile(self.log_weight, [0.16, 0.84])) / 2)


def warmed_up(
    normal: Mixture, target: Target, is_known: Callable[[Array], bool], rng: np.random.Generator
) -> WarmedUp | None:
    """None if there are too few gradients: most points have no density, or the budget is short.

    It stops early, with a mass of zero, on coming to a point that `is_known` to another region.
    """
    count = min(_MOST_ROUNDS, target.density.remaining // (2 * _round_size(target)))
    if count < _NARROWINGS or (first := _first_round(normal, target, rng)) is None:
        return None
    rounds, walk = [first], _Walk(np.zeros(target.dimension))
    fit = Fitter(rng, target.problem.stop_if_asked)
    for _ in range(count - 1):
        (map_, data), last = _prepared(rounds), rounds[-1]
        # The fit is to a density tilted so that its mass lies here. The tilt then gives the step.
        tilt = _tilt(map_, last.slopes)
        tilted = replace(data, gradient=data.gradient - tilt)
        fitted = replace(fit, normal_hubs=True).on_all(MappedDensity.of(map_), tilted)
        moved, next_walk = walk.stepped(fitted.density.map, tilt)
        if is_known(moved.centre):
            return WarmedUp(moved, -np.inf)
        new = _drawn(moved, target, rng)
        if new is None or new.level < last.level - _SETBACK - last.spread:
            if walk.radius < _SHORTEST_STEP:
                break
            walk = replace(walk, radius=walk.radius / 4, calm=0)
            continue
        rounds, walk = [*rounds, new], next_walk
        if walk.calm == _CALM_STEPS or _is_wandering(rounds):
            break
    (map_, data), log_weight = _prepared(rounds), rounds[-1].log_weight
    log_mass = float(special.logsumexp(log_weight) - np.log(_round_size(target)))
    return WarmedUp(fit.on_all(MappedDensity.of(map_), data).density.map, log_mass)


def _first_round(normal: Mixture, target: Target, rng: np.random.Generator) -> _Round | None:
    """From the normal, with its longest axes cut back while they run off a curved ridge."""
    held_sds = 1 / np.linalg.norm(normal.whitenings[0], axis=0)[:, None]
    axes, widths, _ = np.linalg.svd(normal.roots[0] / held_sds)
    for _ in range(_NARROWINGS):
        drawn = _drawn(map_of_normal(normal.means[0], held_sds * axes * widths), target, rng)
        if drawn is not None and drawn.spread < _WIDEST_SPREAD:
            break
        widths = widths.clip(max=widths[0] / 2.5)
    return drawn


@dataclass(frozen=True)
class _Walk:
    """The `last` move, the trust region's `radius`, and how many short steps came in a row."""

    last: Array
    radius: float = _LONGEST_STEP
    calm: int = 0

    def stepped(self, map_: TriangularMap, tilt: Array) -> tuple[TriangularMap, "_Walk"]:
        """The map centred on the next place: the hubs' Newton step, with the rest following."""
        d, m = len(tilt), map_.hubs
        origin = np.zeros((d, 1), np.float32)
        tangents = map_.hub_tangents(origin)[..., 0]
        t = map_.inverse(origin)[:, 0] + tangents @ (tilt @ map_.root) @ tangents
        length, back = float(np.linalg.norm(t[:m])) + 1e-9, (self.last @ map_.whitening)[:m]
        radius = min(_LONGEST_STEP, 1.5 * self.radius)
        if back @ t[:m] < 0:
            radius = min(self.radius, max(1.0, min(self.radius, float(np.linalg.norm(back))) / 2))
        growth = np.abs(map_.affine[d + m :, 1 : 1 + m] @ t[:m]).max(initial=1e-9)
        y = map_.forward(single(t[:, None] * min(1, radius / length, _MOST_GROWTH / growth)))[0]
        behind = map_.forward(origin)[0][m:]
        shift = _LONGEST_SHIFT * np.sqrt(d) * radius / _LONGEST_STEP
        y[m:] = behind * max(0, 1 - shift / (np.linalg.norm(behind) + 1e-9))
        is_calm = length < 1 and np.abs(tangents[:, :m]).max() < _CALM_GROWTH and not y[m:].any()
        moved = centred(map_, y)
        return moved, _Walk(moved.centre - map_.centre, radius, (self.calm + 1) * is_calm)


def _is_wandering(rounds: list[_Round]) -> bool:
    """Whether the last few steps have led nowhere, as noise makes them do near the mass."""
    map_, recent = rounds[-1].map, rounds[-_WANDERING_STEPS:]
    gaps = map_.whitened(np.array([each.map.centre for each in recent]))[: map_.hubs]
    is_level = recent[-1].level < recent[0].level + _SETBACK / 2
    return (
        len(rounds) > len(recent) and is_level and np.linalg.norm(gaps, axis=0).max() < _WANDERING
    )


def _round_size(target: Target) -> int:
    """A whole number of turns of the workers, unless they are very many."""
    workers = target.problem.workers
    return min(workers * -(-_ROUND // workers), max(_ROUND, 2 * target.dimension))


def _drawn(map_: TriangularMap, target: Target, rng: np.random.Generator) -> _Round | None:
    """None if most of the points have no gradient."""
    scores = normal_lattice(_round_size(target), target.dimension, rng)
    u = map_.unwhitened(map_.inverse(single(scores.T)))
    log_weight = target.evaluate(u, scattered=True)[0] - MappedDensity.of(map_)(u)
    alive = np.isfinite(log_weight)
    slopes = Slopes.at(u[alive], np.ones(alive.sum()), target)
    if 3 * slopes.weight.sum() < len(u):
        return None
    return _Round(map_, slopes.selected(slopes.weight > 0), log_weight[alive])


def _prepared(rounds: list[_Round]) -> tuple[TriangularMap, Slopes]:
    """The last map with its hubs chosen anew, and the recent points that are still near it."""
    map_, recent = rounds[-1].map, [each.slopes for each in rounds[-_ROUNDS_KEPT:]]
    u, gradient = np.vstack([s.u for s in recent]), np.vstack([s.gradient for s in recent])
    is_near = np.abs(map_.whitened(u)[: map_.hubs]).max(axis=0) < _STALE
    data = Slopes(u, gradient, np.ones(len(u))).selected(is_near)
    return with_hubs(map_, data), data


def _tilt(map_: TriangularMap, data: Slopes) -> Array:
    """The slope along the hubs of the log density less the map's, on average over the points."""
    excess = data.excess_over(map_).mean(axis=0)
    return np.asarray(map_.whitening[:, : map_.hubs] @ excess[: map_.hubs])
