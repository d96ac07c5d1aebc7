"""Fit a network by penalised least squares, with the Levenberg-Marquardt method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from marginald_worker.inference import tuning
from marginald_worker.inference.emulators.network import Factors, Network
from marginald_worker.inference.problem import Array

_MOST_STEPS, _MOST_TRIES, _CONJUGATE_STEPS = 12, 5, 25
# A step that lessens the cost by less than this share of it is the last.
_SETTLED = 0.015
# The noise is taken to be this share of the misfit, since more steps will remove the rest.
_NOISE_SHARE = 0.6


@dataclass(frozen=True)
class Examples:
    """Inputs (n, m), log densities (n,), the level (n,) below which each matters less, and weights.

    Errors are measured on a scale that is linear above the level and flattens out far below it.
    So a point with no mass costs little unless the network gives it some. Large errors grow only as
    their log, so that one wild point cannot undo what the rest have taught.
    """

    x: Array
    y: Array
    level: Array
    weight: Array

    def misfit(self, prediction: Array) -> tuple[Array, Array]:
        """The errors on that scale, and their derivatives by the prediction."""
        softened, slope = _softened(prediction - self.level)
        errors = (_softened(self.y - self.level)[0] - softened) / tuning.LARGE_ERROR
        errors = errors * self.weight
        return tuning.LARGE_ERROR * np.arcsinh(errors), self.weight * slope / np.hypot(1, errors)

    def mean_square(self, network: Network) -> float:
        return float((self.misfit(network(self.x))[0] ** 2).sum() / max(1, len(self.y)))


def held_out_noise(networks: Sequence[Network], unseen: Sequence[Examples]) -> float:
    """The typical error of each network on examples that it has not been trained on.

    The training misfit alone would shrink as a network learns its points by heart, and so loosen
    the prior just when it is needed.
    """
    pairs = zip(networks, unseen, strict=True)
    errors = np.concatenate([each.misfit(network(each.x))[0] for network, each in pairs])
    return float(np.median(np.abs(errors)) / ndtri(0.75)) if len(errors) else 0.0


def trained(
    start: Network,
    prior: Network,
    examples: Examples,
    noise: float,
    stop_if_asked: Callable[[], None],
) -> Network:
    """Go on from `start`, or from the `prior` mean if that fits better.

    Errors are taken to have an sd of at least `noise`.
    """
    if not len(examples.y):
        return prior
    sds = prior.prior_sds()

    def offsets(network: Network) -> list[Array]:
        moves = network.hidden - prior.hidden, network.output - prior.output
        return [move / np.outer(*sd) for move, sd in zip(moves, sds, strict=True)]

    def costs(network: Network) -> Array:
        errors = examples.misfit(network(examples.x))[0]
        return np.array([errors @ errors, sum((each**2).sum() for each in offsets(network))])

    cost, network = min(((costs(each), each) for each in (start, prior)), key=lambda c: c[0][0])
    damping, least = 3.0, max(noise, tuning.LEAST_NOISE)
    for _ in range(_MOST_STEPS):
        stop_if_asked()
        variance = max(least**2, _NOISE_SHARE**2 * cost[0] / len(examples.y))
        prediction, factors = network.linearised(examples.x)
        errors, slope = examples.misfit(prediction)
        system = _GaussNewton(
            [(a * p, b * q * slope[:, None]) for (a, b), (p, q) in zip(factors, sds, strict=True)]
        )
        downhill = system.pull(errors) - variance * system.flatten(offsets(network))
        before = cost @ [1, variance]
        for _ in range(_MOST_TRIES):
            moves = system.solve(downhill, variance * (1 + damping))
            hidden, output = (move * np.outer(*sd) for move, sd in zip(moves, sds, strict=True))
            moved = Network(network.hidden + hidden, network.output + output)
            if (tried := costs(moved)) @ [1, variance] < before:
                network, cost, damping = moved, tried, damping / 2.5
                break
            damping = 6 * damping + 1
        if cost @ [1, variance] > (1 - _SETTLED) * before:
            break
    return network


def _softened(log_p: Array) -> tuple[Array, Array]:
    root = 1 / np.sqrt(1 - np.minimum(log_p, 0) / tuning.SOFT_DEPTH)
    return np.maximum(log_p, 0) - 2 * tuning.SOFT_DEPTH * (1 - root), root * root * root


def _single(values: Array) -> Array:
    return np.asarray(values, dtype=np.float32)


class _GaussNewton:
    """Solves (J'J + ridge I) step = b by conjugate gradients, without forming the Jacobian J.

    The preconditioner is the diagonal in the eigenvectors of each layer's two factors (George and
    others 2018). Single precision is enough for a step whose gain is then checked.
    """

    def __init__(self, factors: Factors) -> None:
        self._rotations: Factors = []
        self._factors: Factors = []
        for inputs, slopes in factors:
            weighted = inputs * np.sqrt(np.linalg.norm(slopes, axis=1, keepdims=True))
            left, right = (np.linalg.eigh(each.T @ each)[1] for each in (weighted, slopes))
            self._rotations.append((left, right))
            self._factors.append((_single(inputs @ left), _single(slopes @ right)))
        self._diagonal = np.concatenate([((a * a).T @ (b * b)).ravel() for a, b in self._factors])

    def flatten(self, layers: list[Array]) -> Array:
        pairs = zip(self._rotations, layers, strict=True)
        return np.concatenate([(left.T @ layer @ right).ravel() for (left, right), layer in pairs])

    def pull(self, errors: Array) -> Array:
        """J' errors."""
        column = _single(errors)[:, None]
        return np.concatenate([(a.T @ (b * column)).ravel() for a, b in self._factors])

    def solve(self, target: Array, ridge: float) -> list[Array]:
        ridge, rest = float(ridge), _single(target)
        scale, step = 1 / (self._diagonal + ridge), np.zeros_like(rest)
        direction = scale * rest
        size = rest @ direction
        with np.errstate(all="ignore"):
            for _ in range(_CONJUGATE_STEPS):
                bent = self.pull(self._push(direction)) + ridge * direction
                if not 0 < (length := size / (direction @ bent)) < np.inf:
                    break
                step += length * direction
                rest -= length * bent
                size, before = rest @ (scale * rest), size
                direction = scale * rest + size / before * direction
        pairs = zip(self._rotations, self._layers(step), strict=True)
        return [left @ layer @ right.T for (left, right), layer in pairs]

    def _push(self, step: Array) -> Array:
        """J step."""
        pairs = zip(self._factors, self._layers(step), strict=True)
        return np.asarray(sum(np.einsum("ij,ij->i", a @ layer, b) for (a, b), layer in pairs))

    def _layers(self, flat: Array) -> list[Array]:
        (m, units), (features, outputs) = ((a.shape[1], b.shape[1]) for a, b in self._factors)
        return [flat[: m * units].reshape(m, units), flat[m * units :].reshape(features, outputs)]
