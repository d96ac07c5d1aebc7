"""The normal prior that keeps a map simple where gradients are few.

A map has about as many weights for each coordinate as there are points. So the sd of each hub
polynomial's weights is learnt from their present size, which leaves the few that matter
(automatic relevance determination; MacKay 1994).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference.problem import Array
from marginald_worker.inference.transport.mapped_density import MappedDensity
from marginald_worker.inference.transport.triangular_map import Single, hermite_basis, single

# The first sds of the weights of the hubs' polynomials, by degree.
_SHIFT, _LOG_SCALE, _SHAPE = (1, 0.1, 0.03, 0.005), (1, 0.1, 0.01, 0.002), (0.3, 0.03)
# The sds of the length of a row's change: in the whitening, and in a ridge's direction.
_STRETCH, _TURN, _DIRECTION = 0.3, 0.5, 0.5
_ALONG_A_PARAMETER, _HEIGHT, _COUPLING = 0.2, 0.03, 0.01
# A learnt variance is this multiple of the weights' own, plus these shares of the first sd and of
# the weights' mean, squared.
_ROOM, _OF_FIRST_SD, _OF_MEAN = 1.5, 0.1, 0.3


@dataclass(frozen=True)
class Prior:
    """For each entry of the flat vector that score matching fits. `free` is 0 if it is fixed."""

    means: Single
    sds: Single
    free: Single

    @classmethod
    def of(cls, density: MappedDensity, stretched: Single, normal_hubs: bool) -> Self:
        """`stretched`, (d, d), is how far the whitening has come from its own prior mean."""
        map_, d, hubs = density.map, len(density.map.centre), density.map.hubs
        (shifts, scales), (skews, tails) = np.split(map_.affine, 2), np.split(map_.shape, 2)
        fields = [
            _learnt(shifts, _SHIFT, hubs, alike=False),
            _learnt(scales, _LOG_SCALE, hubs, alike=True),
            _learnt(skews, _SHAPE, hubs, alike=False),
            _learnt(tails, _SHAPE, hubs, alike=True),
        ]
        # Where a coordinate lies, and how wide it is, is left to the data.
        for (mean, sd), values in zip(fields, (shifts, scales), strict=False):
            mean[:, 0], sd[:, 0] = values[:, 0], 1.0
        parts: list[tuple[Array | Single, Array | float]] = [
            (-stretched, _STRETCH / np.sqrt(d)),
            (np.zeros(d), _ALONG_A_PARAMETER),
            (np.zeros((d, d)), _TURN / np.sqrt(d)),
            *fields,
            (density.directions, _DIRECTION / np.sqrt(d)),
            (0 * density.log_ps, _HEIGHT),
            (0 * density.couplings, _COUPLING),
        ]
        affine = hermite_basis(hubs).allowed(d)
        shape = affine[:, : 1 + hubs].copy()
        if normal_hubs:
            affine[:hubs, 1:], shape[:hubs] = 0, 0
        free = [np.ones(mean.shape, np.float32) for mean, _ in parts]
        free[3:7] = affine, affine, shape, shape
        sds = [np.broadcast_to(sd, mean.shape) for mean, sd in parts]
        return cls(flattened([mean for mean, _ in parts]), flattened(sds), flattened(free))


def _learnt(values: Single, first: Sequence[float], hubs: int, alike: bool) -> tuple[Array, Array]:
    """The means and sds of (d, b) weights. If `alike`, the coordinates share a mean."""
    usual, rest = np.array(first)[hermite_basis(hubs).degrees[: values.shape[1]]], values[hubs:]
    mean, sd = np.zeros(values.shape), np.tile(usual, (len(values), 1))
    if len(rest) > hubs and rest.any():
        mean[hubs:] = shared = rest.mean(axis=0) * alike
        variance = _ROOM * np.square(rest - shared).mean(axis=0)
        sd[hubs:] = np.sqrt(variance + (_OF_FIRST_SD * usual) ** 2 + (_OF_MEAN * shared) ** 2)
    return mean, sd


def flattened(arrays: Sequence[Array | Single]) -> Single:
    return np.concatenate([single(each).ravel() for each in arrays])
