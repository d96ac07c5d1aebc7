"""A network for each fold, trained on the log density without that fold's points."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.emulators.emulator import Training, is_within
from marginald_worker.inference.emulators.inputs import Inputs
from marginald_worker.inference.emulators.network import Network
from marginald_worker.inference.emulators.training import Examples, held_out_noise, trained
from marginald_worker.inference.emulators.walls import Walls, walled_in, walls_of_folds
from marginald_worker.inference.numerics.lattice import normal_lattice
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Mask

# A network neither learns nor predicts further out than this many sds beyond the typical radius.
_REACH = 25.0
_BLOCK = 1024


@dataclass(frozen=True)
class Ensemble:
    """`offset` is added to every prediction. `priors` are the networks that the fits shrink to."""

    inputs: Inputs
    offset: float
    networks: tuple[Network, ...]
    priors: tuple[Network, ...]
    walls: tuple[Walls | None, ...]
    trusted: Array

    @classmethod
    def fitted(
        cls,
        data: Training,
        before: Self | None,
        target: Target,
        rng: np.random.Generator,
    ) -> Self:
        normal, log_mass, d = data.normal, data.log_mass, data.normal.dimension
        inputs = Inputs.around(normal, target.space, normal_lattice(64 * d, d, rng))
        x, root = inputs(data.u), inputs.precision_root()
        offset = log_mass + float(normal.log_peaks[0] - (root**2).sum() / 2)
        known = offset + inputs.log_jacobian(data.u)
        if before is None:
            priors = starts = [Network.normal(x.shape[1], root, rng) for _ in range(tuning.FOLDS)]
        else:
            priors = [prior.centred_on(root) for prior in before.priors]
            starts = before._carried_to(inputs, offset)
        near = _within_reach(x, d) & is_within(data.u, data.trusted)
        weight = _weights(data.expected, d)
        finite, folds = np.isfinite(data.log_p), range(tuning.FOLDS)

        def examples_at(rows: Mask) -> Examples:
            rows = rows & near & finite
            levels = (data.log_p - known)[rows], (data.expected - known)[rows]
            return Examples(x[rows], *levels, weight[rows])

        examples = [examples_at(data.fold != fold) for fold in folds]
        unseen = [examples_at(data.fold == fold) for fold in folds]
        noise = held_out_noise(starts, unseen) if before else 0.0
        train = partial(trained, noise=noise, stop_if_asked=target.density.problem.stop_if_asked)
        networks = list(map(train, starts, priors, examples))
        misfits = [each.mean_square(net) for each, net in zip(examples, networks, strict=True)]
        # A sibling's weights would be a better start, but they have seen this fold's points.
        if max(misfits) > tuning.STUCK * max(min(misfits), tuning.LEAST_NOISE**2):
            fold, fresh = int(np.argmax(misfits)), Network.normal(x.shape[1], root, rng)
            again = train(train(fresh, fresh, examples[fold]), fresh, examples[fold])
            if examples[fold].mean_square(again) < misfits[fold]:
                networks[fold], priors[fold] = again, fresh
        walls = walls_of_folds(data.u[near], data.log_p[near], data.fold[near], target.space)
        return cls(inputs, offset, tuple(networks), tuple(priors), walls, data.trusted)

    def __call__(self, u: Array, walled: bool = True) -> Array:
        """Each fold's log density at (n, d) points: (folds, n)."""
        return walled_in(self._without_walls(u), u, self.walls if walled else (), self.inputs.space)

    def _without_walls(self, u: Array) -> Array:
        x, log_ps = self.inputs(u), np.empty((len(self.networks), len(u)))
        for start in range(0, len(u), _BLOCK):
            rows = slice(start, start + _BLOCK)
            log_ps[:, rows] = [network(x[rows]) for network in self.networks]
        known = self.offset + self.inputs.log_jacobian(u)
        return np.where(
            is_within(u, self.trusted) & _within_reach(x, u.shape[1]), log_ps + known, -np.inf
        )

    def _carried_to(self, inputs: Inputs, offset: float) -> list[Network]:
        """Networks that predict from the new inputs what these do from the old."""
        change, d = inputs.change_from(self.inputs), len(inputs.space.bounds)
        networks = [network.for_inputs(change) for network in self.networks]
        for network in networks:
            network.output[0, -1] += (
                self.offset - offset + self.inputs.log_jacobian(inputs.centre[None, :d])[0]
            )
        return networks


def _weights(expected: Array, d: int) -> Array:
    """Less where the mass is unusually narrow, as in a funnel's neck.

    A small slip in position is a large error there, and chasing it would spoil the rest of the fit.
    """
    usual = np.median(expected) + d / 2 + 1 if len(expected) else 0.0
    return np.asarray(np.exp(-np.maximum(expected - usual, 0) / d))


def _within_reach(x: Array, d: int) -> Mask:
    return np.asarray(np.linalg.norm(x[:, 1 : d + 1], axis=1) < np.sqrt(d) + _REACH)
