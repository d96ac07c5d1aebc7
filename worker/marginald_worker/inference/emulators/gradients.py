"""The emulator that learns from gradients: for each fold, a mapped density and a correction.

A gradient is d facts, so this needs far fewer points than a network that sees only log densities.
The log densities give its level, and are what it is checked against.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.emulators.emulator import Training, is_within
from marginald_worker.inference.emulators.walls import Walls, walled_in, walls_of_folds
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices
from marginald_worker.inference.transport.hubs import map_of_normal, with_hubs
from marginald_worker.inference.transport.kernel import Correction
from marginald_worker.inference.transport.mapped_density import MappedDensity
from marginald_worker.inference.transport.score_matching import Fit, Fitter
from marginald_worker.inference.transport.slopes import Slopes
from marginald_worker.inference.transport.triangular_map import TriangularMap

_MOST_POINTS = 3000
# Sds beyond the typical radius at which a point teaches nothing about the mass.
_REACH = 8.0
# Nats by which a point may lie below and above the proposal before its weight stops changing.
_SURPRISES = -15.0, 3.0
# The correction is slow to evaluate, so it must leave no more than this share of the squared error.
_WORTHWHILE = 0.85
# A stage has gained little if it leaves this share of the squared error.
_LITTLE_GAIN = 0.55


def slopes_of(data: Training, map_: TriangularMap, target: Target) -> tuple[Slopes, Indices]:
    """The newest usable gradients within reach of a map's mass, and their rows in the data."""
    radii = np.linalg.norm(map_.forward(map_.whitened(data.u))[0].astype(float), axis=0)
    is_near = radii < np.sqrt(target.dimension) + _REACH
    rows = np.flatnonzero(is_near & np.isfinite(data.log_p))[-_MOST_POINTS:]
    surprise = (data.log_p - data.expected)[rows].clip(*_SURPRISES)
    slopes = Slopes.at(data.u[rows], np.exp(surprise / 3), target)
    return slopes.selected(slopes.weight > 0), rows[slopes.weight > 0]


@dataclass(frozen=True)
class _Fold:
    """`error` is that of its gradients, at held-out points."""

    density: MappedDensity
    error: float = np.inf
    correction: Correction | None = None
    level: float = 0.0

    def __call__(self, u: Array) -> Array:
        return self.level + self.density(u, self.correction)

    def trained(self, seen: Slopes, unseen: Slopes, fitter: Fitter) -> "_Fold":
        """Ridges come once the map alone gains little, or they would hide what it has to learn."""

        def fitted(density: MappedDensity) -> Fit:
            return fitter(density, seen, unseen) if len(unseen) else fitter.on_all(density, seen)

        fit = fitted(self.density)
        if not len(fit.density.directions) and fit.error > _LITTLE_GAIN * self.error:
            fit = fitted(_with_first_ridges(fit.density, fitter.rng))
        return _Fold(fit.density, fit.error)

    def corrected(self, seen: Slopes) -> "_Fold":
        blocks = seen.blocks(self.density.map)
        y = np.hstack([each.y for each in blocks])
        errors = np.hstack([each.errors(self.density) for each in blocks])
        return replace(self, correction=Correction.fitted(y.T, -errors.T))

    def levelled(self, seen: Training) -> "_Fold":
        """Raised to the log densities, of which gradients say nothing."""
        gaps = seen.log_p - replace(self, level=0.0)(seen.u)
        return replace(self, level=float(np.median(gaps)) if len(gaps) else seen.log_mass)


@dataclass(frozen=True)
class _Support:
    """Where mass may be predicted: in a box, (2, d), and inside each fold's walls."""

    trusted: Array
    walls: tuple[Walls | None, ...]
    space: Space


@dataclass(frozen=True)
class GradientEmulator:
    """`start` is a map that has seen no sampled point. Without one, each fold starts a map."""

    start: TriangularMap | None = None
    folds: tuple[_Fold, ...] = ()
    support: _Support | None = None

    def __call__(self, u: Array, walled: bool = True) -> Array:
        """Each fold's log density at (n, d) points: (folds, n)."""
        support = self.support
        assert support is not None, "it has been fitted"
        log_ps = np.where(is_within(u, support.trusted), [fold(u) for fold in self.folds], -np.inf)
        return walled_in(log_ps, u, support.walls if walled else (), support.space)

    def fitted(self, data: Training, target: Target, rng: np.random.Generator) -> Self:
        start = self.start or map_of_normal(data.normal.means[0], data.normal.roots[0])
        slopes, rows = slopes_of(data, self.folds[0].density.map if self.folds else start, target)
        fitter, usable = Fitter(rng, target.problem.stop_if_asked), data.selected(rows)
        plain, corrected = [], []
        for index in range(tuning.FOLDS):
            is_seen = usable.fold != index
            seen, levels = slopes.selected(is_seen), usable.selected(is_seen)
            if self.folds:
                fold = self.folds[index]
            else:
                fold = _Fold(MappedDensity.of(self.start or with_hubs(start, seen)))
            fold = fold.trained(seen, slopes.selected(~is_seen), fitter)
            plain.append(fold.levelled(levels))
            corrected.append((fold.corrected(seen) if len(seen) else fold).levelled(levels))
        is_better = _squared_error(corrected, usable) < _WORTHWHILE * _squared_error(plain, usable)
        near = data.selected(is_within(data.u, data.trusted))
        walls = walls_of_folds(near.u, near.log_p, near.fold, target.space)
        support = _Support(data.trusted, walls, target.space)
        return replace(self, folds=tuple(corrected if is_better else plain), support=support)

    def reshaped(
        self, u: Array, weight: Array, normal: Mixture, missed: tuple[Array, Array]
    ) -> Self:
        return self


def _with_first_ridges(density: MappedDensity, rng: np.random.Generator) -> MappedDensity:
    """One along each parameter, as an observation of a state gives, and as many at random."""
    d = len(density.map.centre)
    slopes = density.map.forward(np.zeros((d, 1), np.float32))[1]
    return density.with_ridges(np.vstack([density.map.axes / slopes.T, rng.normal(size=(d, d))]))


def _squared_error(folds: list[_Fold], data: Training) -> float:
    """That of the held-out importance weights, capped so that no one point decides."""
    total = 0.0
    for index, fold in enumerate(folds):
        own = data.selected(data.fold == index)
        surprises = np.array([fold(own.u), own.log_p]) - own.expected
        total += float(np.square(np.diff(np.exp(surprises.clip(max=_SURPRISES[1])), axis=0)).sum())
    return total
