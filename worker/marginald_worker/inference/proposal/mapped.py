"""A region's proposal where the model has gradients and many parameters: a triangular map.

No mixture of normals is efficient there, since small skews and changes of scale add up over the
parameters. The guards are the same in kind as a mixture's, but are taken through the map.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.lattice import normal_lattice
from marginald_worker.inference.numerics.mixture import LOG_ROOT_2PI, Mixture, log_sum
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array
from marginald_worker.inference.proposal.defensive import Defensive, pick, temperature
from marginald_worker.inference.transport.mapped_density import BLOCK, MappedDensity
from marginald_worker.inference.transport.score_matching import Fitter
from marginald_worker.inference.transport.slopes import Slopes
from marginald_worker.inference.transport.triangular_map import TriangularMap, single

# Shares of the points: wider in all coordinates, and in the hubs; stretched along one hub, and
# along one other coordinate or parameter. A funnel's neck and mouth lie along the hubs.
_WIDE, _WIDE_HUBS, _ALONG_A_HUB, _ALONG_ANOTHER = 0.1, 0.2, 0.1, 0.04
# The strongest hub's sd grows by the first, and a stretched one's is one of the second.
_HUB_WIDENING, _HUB_STRETCHES = 0.9, (2.5, 4.5)
_DRAWS_FOR_MOMENTS = 4096


@dataclass(frozen=True)
class Mapped(Defensive):
    """`core` is the normal with the map's mean and covariance, which says where the region is."""

    map: TriangularMap = field(kw_only=True)

    @classmethod
    def of(cls, map_: TriangularMap, rng: np.random.Generator) -> Self:
        d = len(map_.centre)
        t = map_.inverse(single(normal_lattice(_DRAWS_FOR_MOMENTS, d, rng).T))
        gaps = (t.T - t.mean(axis=1)).astype(float) / np.sqrt(t.shape[1])
        root = np.transpose(np.linalg.qr(gaps, mode="r"))
        mean = map_.unwhitened(t.mean(axis=1, keepdims=True))[0]
        return cls(Mixture.normal(mean, map_.root @ root, np.zeros(d, bool)), map=map_)

    def refitted(self, data: Slopes, target: Target, rng: np.random.Generator) -> Self:
        fit = Fitter(rng, target.problem.stop_if_asked)
        return self.of(fit.on_all(MappedDensity.of(self.map), data).density.map, rng)

    def draw(self, unit: Array) -> Array:
        """Map (n, 1 + d) points of the unit cube to draws. The first column picks a component."""
        (shares, widths), (along_shares, directions, stretches) = self._widened, self._stretched
        part, y = pick(np.r_[shares, along_shares], unit[:, 0])[0], special.ndtri(unit[:, 1:])
        rows = part >= len(shares)
        y *= widths[np.where(rows, 0, part)]
        along, gain = directions[part[rows] - len(shares)], stretches[part[rows] - len(shares)] - 1
        y[rows] += along * (gain * np.vecdot(y[rows], along))[:, None]
        for start in range(0, len(y), 4 * BLOCK):
            block = y[start : start + 4 * BLOCK]
            block[:] = self.map.unwhitened(self.map.inverse(single(block.T)))
        return np.asarray(y)

    def log_density(self, u: Array) -> Array:
        (shares, widths), (along_shares, directions, stretches) = self._widened, self._stretched
        values, peaks = np.empty(len(u)), np.log(shares) - np.log(widths).sum(axis=1)
        gains = single(directions * np.sqrt((1 - stretches**-2) / 2)[:, None])
        along_peaks = np.log(along_shares / stretches)
        for start in range(0, len(u), BLOCK):
            y, slopes, _ = self.map.forward(self.map.whitened(u[start : start + BLOCK]))
            halves = widths**-2 @ np.square(y, dtype=float) / 2
            along = log_sum(np.square(gains @ y) + along_peaks[:, None]) - halves[0]
            parts = np.vstack([peaks[:, None] - halves, along])
            values[start : start + BLOCK] = log_sum(parts) + np.log(slopes).sum(axis=0)
        return np.asarray(values + self.map.log_determinant - u.shape[1] * LOG_ROOT_2PI)

    @cached_property
    def _widened(self) -> tuple[Array, Array]:
        """The shares (3,) and sds (3, d) of the standard normal and its two wider copies."""
        widths = np.ones((3, len(self.map.centre)))
        strengths = self.map.hub_strengths + 1e-9
        widths[1] = np.sqrt(temperature(widths.shape[1]))
        widths[2, : self.map.hubs] += _HUB_WIDENING * strengths / strengths.max()
        plain = 1 - _WIDE - _WIDE_HUBS - _ALONG_A_HUB - _ALONG_ANOTHER
        return np.array([plain, _WIDE, _WIDE_HUBS]), widths

    @cached_property
    def _stretched(self) -> tuple[Array, Array, Array]:
        """The shares (k,), unit directions (k, d) and factors (k,) of the stretched copies."""
        d, hubs = len(self.map.centre), self.map.hubs
        strengths = np.tile(self.map.hub_strengths + 1e-9, len(_HUB_STRETCHES))
        others = np.vstack([np.eye(d), self.map.axes])
        shares = (
            _ALONG_A_HUB * strengths / strengths.sum(),
            np.full(2 * d, _ALONG_ANOTHER / (2 * d)),
        )
        directions = np.vstack([*[np.eye(hubs, d)] * len(_HUB_STRETCHES), others])
        stretches = np.repeat(_HUB_STRETCHES, hubs), np.full(2 * d, tuning.AXIS_STRETCH)
        return np.concatenate(shares), directions, np.concatenate(stretches)
