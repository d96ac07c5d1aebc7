"""Cut a region into patches that are each roughly normal, with networks of their own.

A network sees its inputs whitened. Over the whole of a long curved ridge, the width is then too
small a part of the range to be fitted. Over a short piece it is not (Jacobs and others 1991).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.problem import Array, Indices, Mask
from marginald_worker.inference.proposal.mixture import Mixture
from marginald_worker.inference.space import separation
from marginald_worker.inference.surrogate.ensemble import Ensemble, Training
from marginald_worker.inference.target import Target

# Nats. A patch also trains on the points that it nearly owns, so that its edges are fitted well.
_OVERLAP = 3.0
_LIGHTEST = 1e-4
# A cut leaves one of these shares of a patch's mass on one side.
_CUTS = 0.2, 0.5, 0.8


@dataclass(frozen=True)
class Patch:
    """`share` is of the region's mass. There is no `ensemble` before the first fit."""

    normal: Mixture
    share: float = 1.0
    ensemble: Ensemble | None = None


@dataclass(frozen=True)
class Patchwork:
    """One region's surrogate. A point belongs to the patch whose normal is densest there."""

    patches: tuple[Patch, ...]

    def __call__(self, u: Array, walled: bool = True) -> Array:
        """Each fold's height at (n, d) points: (folds, n)."""
        owner, heights = self._owners(u), np.empty((tuning.FOLDS, len(u)))
        for index in np.unique(owner):
            ensemble, rows = self.patches[index].ensemble, owner == index
            assert ensemble is not None, "it has been fitted"
            heights[:, rows] = ensemble(u[rows]) if walled else ensemble.without_walls(u[rows])
        return heights

    def fitted(
        self, data: Training, log_mass: float, target: Target, rng: np.random.Generator
    ) -> Self:
        logs, patches = self._normals.log_components(data.u), []
        for patch, own in zip(self.patches, logs >= logs.max(axis=0) - _OVERLAP, strict=True):
            shape = patch.normal, log_mass + np.log(patch.share)
            ensemble = Ensemble.fitted(data.selected(own), *shape, patch.ensemble, target, rng)
            patches.append(replace(patch, ensemble=ensemble))
        return type(self)(tuple(patches))

    def reshaped(self, u: Array, weight: Array, missed: tuple[Array, Array]) -> Self:
        """Moved to the mass of (n, d) free points, and cut where that should help the fit.

        `missed` is paid points, and the surrogate's error at each as a share of the mass.
        """
        owner, paid_owner, patches = self._owners(u), self._owners(missed[0]), []
        room = tuning.MOST_PATCHES - len(self.patches)
        for index, patch in enumerate(self.patches):
            own, errors = owner == index, missed[1][paid_owner == index]
            if (share := float(weight[own].sum())) < _LIGHTEST:
                continue
            parts = [Patch(patch.normal.refitted(u[own], weight[own]), share, patch.ensemble)]
            is_poor = errors.sum() > tuning.POOR_FIT * share
            if room and is_poor and len(errors) > tuning.POINTS_TO_CUT * u.shape[1]:
                parts = _cut(parts[0], u[own], weight[own] / share)
                room -= len(parts) - 1
            patches += parts
        return type(self)(tuple(patches))

    @cached_property
    def _normals(self) -> Mixture:
        shares = np.array([patch.share for patch in self.patches])
        return Mixture.joined([patch.normal for patch in self.patches], shares)

    def _owners(self, u: Array) -> Indices:
        if len(self.patches) == 1:
            return np.zeros(len(u), dtype=np.intp)
        return np.asarray(self._normals.log_components(u).argmax(axis=0))


def _cut(patch: Patch, u: Array, weight: Array) -> list[Patch]:
    """Its two sides along some parameter, if two normals have far less entropy than one."""
    gaps = separation(u, patch.normal.means[0], patch.normal.angles)
    levels = np.quantile(gaps, _CUTS, axis=0, weights=weight, method="inverted_cdf")

    def part(rows: Mask) -> Patch:
        normal = patch.normal
        for _ in range(3):
            normal = normal.refitted(u[rows], weight[rows])
        return Patch(normal, patch.share * float(weight[rows].sum()), patch.ensemble)

    cuts = [
        [part(below), part(~below)]
        for below in np.concatenate(levels[..., None] >= gaps.T)
        if _CUTS[0] / 2 < weight @ below < 1 - _CUTS[0] / 2
    ]
    best = min(cuts, key=_entropy, default=[patch])
    return best if _entropy(best) < _entropy([patch]) - tuning.GAIN_OF_A_CUT else [patch]


def _entropy(patches: Sequence[Patch]) -> float:
    """Of normals that do not overlap, up to a constant."""
    shares = np.array([patch.share for patch in patches])
    peaks = np.log(shares) + [patch.normal.log_peaks[0] for patch in patches]
    return -float(np.average(peaks, weights=shares))
