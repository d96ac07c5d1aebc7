"""Fit a `MappedDensity` to gradients, by the Fisher divergence.

    cost = sum over points of rho(|J' (grad f - grad log p)|^2) + a normal prior on the weights

J is du/dy, so errors are measured where the posterior is about a standard normal. There, their
mean square bounds the variance of the error in the log density (the Gaussian Poincaré inequality).
The cost's gradient is the change in df/dweights along each point's error, so a difference of two
first derivatives gives it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from marginald_worker.inference.transport.hubs import centred, restandardised, with_hubs
from marginald_worker.inference.transport.lbfgs import minimised
from marginald_worker.inference.transport.mapped_density import MappedDensity, Pullback
from marginald_worker.inference.transport.slopes import Block, Slopes
from marginald_worker.inference.transport.triangular_map import Single, single
from marginald_worker.inference.transport.weight_prior import Prior, flattened

_MOST_ROUNDS, _STEPS = 6, 24
# A round that leaves more than this share of the held-out squared error is the last.
_GAIN = 0.85
# Sds. Single precision leaves three digits of a difference over this step.
_NUDGE = 0.004
_PROBES = 6
# With this squared error for each of d parameters, or of a few, other hubs are tried.
_POOR, _FEW = 0.02, 30
# A point's squared error counts only by its log once it is this many times the typical one.
_OUTLYING = 10.0
# An error in one component of a gradient that is too small to be worth fitting.
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Fit:
    """`error` is the typical squared length of the gradient's error at the unseen points."""

    density: MappedDensity
    error: float


@dataclass(frozen=True)
class Fitter:
    """With `normal_hubs`, the hubs' own distribution is kept a normal, which extrapolates best."""

    rng: np.random.Generator
    stop_if_asked: Callable[[], None]
    normal_hubs: bool = False

    def __call__(self, density: MappedDensity, data: Slopes, unseen: Slopes) -> Fit:
        """Trained on `data`. The `unseen` points only say how much to shrink, and when to stop."""
        if not (len(data) and len(unseen)):
            return Fit(density, np.inf)
        fit, d = self._improved(density, data, unseen), data.u.shape[1]
        if self.normal_hubs or not _has_been_fitted(density) or fit.error < _POOR * max(d, _FEW):
            return fit
        # No small step turns a hub to a parameter that the map has overlooked.
        map_ = with_hubs(centred(fit.density.map, np.zeros((d, 1), np.float32)), data)
        return min(fit, self._improved(MappedDensity.of(map_), data, unseen), key=lambda f: f.error)

    def _improved(self, density: MappedDensity, data: Slopes, unseen: Slopes) -> Fit:
        d = len(density.map.centre)
        stretched = np.zeros((d, d), np.float32)
        with np.errstate(all="ignore"):
            if not self.normal_hubs:
                density = replace(density, map=restandardised(density.map))
            error = _typical_error(density, unseen.blocks(density.map))
            best = Fit(density, error)
            for round_ in range(_MOST_ROUNDS):
                if not d * _LEAST_NOISE**2 < error < np.inf:
                    break
                self.stop_if_asked()
                prior = Prior.of(density, stretched, self.normal_hubs)
                cost = _Cost(density, data.blocks(density.map), prior, error)
                x = minimised(cost, cost.start, cost.curvature(self.rng), _STEPS)
                density, stretched = cost.density_at(x), stretched + x[: d * d].reshape(d, d)
                error = _typical_error(density, unseen.blocks(density.map))
                # A map's first round mostly finds which weights matter.
                has_stalled = error > _GAIN * best.error and (round_ or len(density.directions))
                best = min(best, Fit(density, error), key=lambda fit: fit.error)
                if has_stalled:
                    break
        return best

    def on_all(self, density: MappedDensity, data: Slopes) -> Fit:
        """The same, with a sixth set aside by their digits, so always the same points."""
        is_unseen = (np.frexp(data.u[:, 0])[0] * 2**24).astype(int) % 6 == 0
        return self(density, data.selected(~is_unseen), data.selected(is_unseen))


def _has_been_fitted(density: MappedDensity) -> bool:
    return bool(density.map.affine[: len(density.map.centre)].any())


def _typical_error(density: MappedDensity, blocks: list[Block]) -> float:
    """The geometric mean of the squared lengths of the points' errors."""
    squares = np.square(np.hstack([each.errors(density) for each in blocks]), dtype=float)
    logs = np.log(np.nan_to_num(squares.sum(axis=0), nan=np.inf).clip(1e-30, 1e30))
    return float(np.exp(np.average(logs, weights=np.hstack([each.weight for each in blocks]))))


class _Cost:
    """A function of one flat vector: a change to the whitening, and then the density's weights.

    The change is a stretch, a further stretch along each parameter, and a turn. A normal does not
    feel a turn, so they differ widely in curvature, and a diagonal preconditioner needs them apart.
    """

    def __init__(
        self, density: MappedDensity, blocks: list[Block], prior: Prior, noise: float
    ) -> None:
        d, typical = len(density.map.centre), _typical_error(density, blocks)
        self._density, self._blocks, self._prior = density, blocks, prior
        self._axes, self._unit = single(density.map.axes), np.eye(d, dtype=np.float32)
        self._arrays = [0 * self._unit, 0 * self._unit[0], 0 * self._unit, *density.weights]
        self._outlying = _OUTLYING * max(typical, d * _LEAST_NOISE**2)
        self._precision = max(typical, noise) / d / prior.sds**2
        self.start = flattened(self._arrays)

    def __call__(self, x: Single) -> tuple[float, Single]:
        (stretch, rotation, density), offset = self._unpacked(x), x - self._prior.means
        mixing = rotation @ stretch
        value, parts = float(offset @ (self._precision * offset)) / 2, []
        for block in self._blocks:
            gradient, pullback = density.linearised(mixing @ block.t)
            error = block.in_image(mixing.T @ gradient - block.gradient)
            excess = np.einsum("dn,dn->n", error, error) / self._outlying
            value += self._outlying / 2 * float(block.weight @ np.log1p(excess, dtype=float))
            error *= block.weight / (1 + excess)
            parts.append(_pulled(density, mixing, block, pullback, error))
        return value, self._gradient(stretch, rotation, parts) + self._precision * offset

    def curvature(self, rng: np.random.Generator) -> Single:
        """The diagonal of the Gauss-Newton matrix, from the gradients that random errors give."""
        total, probes = self._precision.copy(), -(-_PROBES // len(self._blocks))
        for block in self._blocks:
            pullback = self._density.linearised(block.t)[1]
            excess = np.square(block.errors(self._density)).sum(axis=0) / self._outlying
            for _ in range(probes):
                error = rng.standard_normal(block.t.shape, np.float32)
                error *= np.sqrt(block.weight / (1 + excess))
                part = _pulled(self._density, self._unit, block, pullback, error)
                total += self._gradient(self._unit, self._unit, [part]) ** 2 / probes
        return total

    def density_at(self, x: Single) -> MappedDensity:
        stretch, rotation, density = self._unpacked(x)
        whitening = density.map.whitening @ (rotation @ stretch).T
        return replace(density, map=replace(density.map, whitening=whitening))

    def _unpacked(self, x: Single) -> tuple[Single, Single, MappedDensity]:
        """Two matrices, and the density of rotation @ stretch @ t."""
        parts = np.split(x, np.cumsum([each.size for each in self._arrays])[:-1])
        pairs = zip(parts, self._arrays, strict=True)
        stretch, along, turn, *weights = (part.reshape(like.shape) for part, like in pairs)
        stretch = self._unit + (stretch + stretch.T) / 2 + self._axes.T * along @ self._axes
        # Cayley's transform keeps a large turn from stretching too.
        rotation = 2 * np.linalg.inv(self._unit - (turn - turn.T) / 4) - self._unit
        return single(stretch), single(rotation), self._density.with_weights(weights)

    def _gradient(self, stretch: Single, rotation: Single, parts: list[list[Single]]) -> Single:
        """By the flat vector, from each block's gradient by the arrays."""
        by_mixing, *by_weights = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))
        by_mixing = by_mixing @ rotation
        by_stretch = rotation.T @ by_mixing @ np.linalg.inv(stretch)
        by_along = np.vecdot(self._axes @ by_stretch, self._axes)
        half = (rotation.T + self._unit) / 2
        by_turn = half @ by_mixing @ half
        changes = [(by_stretch + by_stretch.T) / 2, by_along, (by_turn - by_turn.T) / 2]
        return flattened([*changes, *by_weights]) * self._prior.free


def _pulled(
    density: MappedDensity, mixing: Single, block: Block, pullback: Pullback, error: Single
) -> list[Single]:
    """The gradient by the weights of the sum over points of `error` . J' grad f."""
    length = np.sqrt(np.einsum("dn,dn->n", error, error)) / _NUDGE + 1e-20
    nudged = density.linearised(mixing @ (block.t + block.from_image(error / length)))[1]
    return [after - before for after, before in zip(nudged(length), pullback(length), strict=True)]
