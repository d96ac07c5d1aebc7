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
from marginald_worker.inference.emulators.emulator import Training, held_out_error
from marginald_worker.inference.emulators.ensemble import Ensemble
from marginald_worker.inference.numerics.angles import separation
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices, Mask

# Nats. A patch also trains on the points that it nearly owns, so that its edges are fitted well.
_OVERLAP = 3.0
_LIGHTEST = 1e-4
# A cut leaves one of these shares of a patch's mass on one side.
_CUTS = 0.2, 0.5, 0.8


@dataclass(frozen=True)
class Patch:
    """`share` is of the region's mass. There is no `ensemble` before the first fit.

    `is_better` says that it beat the networks of the whole region on held-out points.
    """

    normal: Mixture
    share: float = 1.0
    ensemble: Ensemble | None = None
    is_better: bool = False


@dataclass(frozen=True)
class Patchwork:
    """An emulator of the log density. A point belongs to the patch whose normal is densest there.

    `whole` is trained on all of the region.
    """

    whole: Ensemble | None = None
    patches: tuple[Patch, ...] = ()

    def __call__(self, u: Array, walled: bool = True) -> Array:
        """Each fold's log density at (n, d) points: (folds, n)."""
        is_better = np.array([patch.is_better for patch in self.patches])
        if not is_better.any():
            return _log_ps(self.whole, u, walled)
        owner, log_ps = self._owners(u), np.empty((tuning.FOLDS, len(u)))
        owner[~is_better[owner]] = -1
        for index in np.unique(owner):
            ensemble, rows = self.patches[index].ensemble, owner == index
            log_ps[:, rows] = _log_ps(self.whole if index < 0 else ensemble, u[rows], walled)
        return log_ps

    def fitted(self, data: Training, target: Target, rng: np.random.Generator) -> Self:
        whole = Ensemble.fitted(data, self.whole, target, rng)
        if not self.patches:
            return replace(self, whole=whole)
        logs, patches = self._normals.log_components(data.u), []
        for patch, depth in zip(self.patches, logs.max(axis=0) - logs, strict=True):
            near, own = data.selected(depth <= _OVERLAP), data.selected(depth == 0)
            near = replace(near, normal=patch.normal, log_mass=data.log_mass + np.log(patch.share))
            ensemble = Ensemble.fitted(near, patch.ensemble, target, rng)
            is_better = held_out_error(ensemble, own) < held_out_error(whole, own)
            patches.append(replace(patch, ensemble=ensemble, is_better=is_better))
        return replace(self, whole=whole, patches=tuple(patches))

    def reshaped(
        self, u: Array, weight: Array, normal: Mixture, missed: tuple[Array, Array]
    ) -> Self:
        """With its patches moved to the mass, and cut where that should help the fit."""
        owner, paid_owner, patches = self._owners(u), self._owners(missed[0]), []
        before = self.patches or (Patch(normal),)
        room = tuning.MOST_PATCHES - len(before)
        for index, patch in enumerate(before):
            own, errors = owner == index, missed[1][paid_owner == index]
            if (share := float(weight[own].sum())) < _LIGHTEST:
                continue
            ensemble = patch.ensemble if patch.is_better else self.whole
            parts = [Patch(patch.normal.refitted(u[own], weight[own]), share, ensemble)]
            is_poor = errors.sum() > tuning.POOR_FIT * share
            has_points = len(errors) > tuning.POINTS_TO_CUT * u.shape[1]
            if room and is_poor and has_points and (patch.is_better or not self.patches):
                parts = _cut(parts[0], u[own], weight[own] / share)
                room -= len(parts) - 1
            patches += parts
        return type(self)(self.whole, tuple(patches) if len(patches) > 1 else ())

    @cached_property
    def _normals(self) -> Mixture:
        shares = np.array([patch.share for patch in self.patches])
        return Mixture.joined([patch.normal for patch in self.patches], shares)

    def _owners(self, u: Array) -> Indices:
        if not self.patches:
            return np.zeros(len(u), dtype=np.intp)
        return np.asarray(self._normals.log_components(u).argmax(axis=0))


def _log_ps(ensemble: Ensemble | None, u: Array, walled: bool) -> Array:
    assert ensemble is not None, "it has been fitted"
    return ensemble(u, walled)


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
