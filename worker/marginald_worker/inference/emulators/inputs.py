"""What an emulator sees of a point: its mapped coordinates and its natural ones, each whitened.

A ridge may be straight on either scale, and the fit picks whichever serves.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from marginald_worker.inference.emulators.gaussian_process import Design
from marginald_worker.inference.numerics.angles import separation
from marginald_worker.inference.numerics.lattice import normal_lattice
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.problem import Array, Indices

# Keeps a prediction finite far from the mass, where it is never believed.
_FURTHEST = 1e3
_THINNEST = 1e-9


@dataclass(frozen=True)
class Inputs:
    """The inputs are a constant, then (coordinates - centre) @ whitening.

    The first d after the constant are standard normal under the normal that they were made for.
    """

    space: Space
    centre: Array
    whitening: Array

    @classmethod
    def around(cls, normal: Mixture, space: Space, scores: Array) -> Self:
        """`scores` are (n, d) standard normal points, with which the natural scale is measured."""
        mean, root = normal.means[0], normal.roots[0]
        centre, blocks = mean, [_whitening(root.T)]
        if (natural := space.features(mean + scores @ root.T)).size:
            middle = natural[0] + np.mean(natural - natural[0], axis=0)
            centre = np.r_[mean, middle]
            blocks.append(_whitening((natural - middle) / np.sqrt(len(natural))))
        return cls(space, centre, block_diag(*blocks))

    def __call__(self, u: Array) -> Array:
        x = np.ones((len(u), 1 + len(self.centre)))
        x[:, 1:] = self.centred(u) @ self.whitening
        return np.asarray(x.clip(-_FURTHEST, _FURTHEST))

    def centred(self, u: Array) -> Array:
        d = u.shape[1]
        mapped = separation(u, self.centre[:d], self.space.angles)
        return np.hstack([mapped, self.space.features(u) - self.centre[d:]])

    def change_from(self, old: "Inputs") -> Array:
        """The matrix that takes these inputs to the old ones."""
        scale = np.abs(self.whitening).max(axis=1, keepdims=True)
        change = np.zeros((1 + len(self.centre),) * 2)
        angles = np.pad(self.space.angles, (0, len(self.centre) - len(self.space.angles)))
        change[0] = np.r_[1, separation(self.centre, old.centre, angles) @ old.whitening]
        change[1:, 1:] = np.linalg.solve(self.whitening / scale, old.whitening / scale)
        return change

    def log_jacobian(self, u: Array) -> Array:
        """The part of the log density that is known: that of the probit maps, 0 at the centre."""
        boxed = self.space.bounds == 2
        return np.asarray(
            (self.centre[: len(boxed)][boxed] ** 2 - u[:, boxed] ** 2).sum(axis=1) / 2
        )

    def precision_root(self) -> Array:
        """In the first d inputs, of what a standard normal needs beside `log_jacobian`."""
        d = len(self.space.bounds)
        scale = np.abs(self.whitening[:d, :d]).max(axis=1, keepdims=True)
        boxed = (np.linalg.inv(self.whitening[:d, :d] / scale) / scale.T)[:, self.space.bounds == 2]
        values, vectors = np.linalg.eigh(np.eye(d) - boxed @ boxed.T)
        return np.asarray(vectors * np.sqrt(values.clip(min=0.1)) @ vectors.T)


@dataclass(frozen=True)
class Views:
    """The `columns` of a point that a simulator is sent, as a Gaussian process sees them.

    Each mapped and each natural coordinate is standardised and has a length scale of its own,
    since a simulator is often linear in some. Each whitened view has one more.
    """

    inputs: Inputs
    columns: Indices
    sds: Array

    @classmethod
    def around(
        cls, normal: Mixture, space: Space, columns: Indices, rng: np.random.Generator
    ) -> Self:
        space, k = space.within(columns), len(columns)
        root = np.transpose(np.linalg.qr(normal.roots[0][columns].T, mode="r"))
        marginal = Mixture.normal(normal.means[0][columns], root, space.angles)
        scores = normal_lattice(64 * k, k, rng)
        inputs = Inputs.around(marginal, space, scores)
        sds = inputs.centred(marginal.means + scores @ root.T).std(axis=0)
        return cls(inputs, columns, sds.clip(min=1e-150))

    def __call__(self, u: Array) -> Design:
        u, angles = u[:, self.columns], self.inputs.space.angles
        centred = self.inputs.centred(u)
        is_natural = np.arange(len(self.sds)) >= len(angles)
        # An angle jumps where it wraps, so it is seen only by its cosine and sine.
        is_smooth = ~np.pad(angles, (0, len(self.sds) - len(angles)))
        is_whitened = is_natural | (not angles.any())
        own = (centred / self.sds)[:, is_smooth].clip(-_FURTHEST, _FURTHEST)
        whitened = (centred @ self.inputs.whitening)[:, is_whitened].clip(-_FURTHEST, _FURTHEST)
        groups = np.r_[np.arange(own.shape[1]), own.shape[1] + is_natural[is_whitened]]
        return Design(np.hstack([own, whitened]), whitened, groups)


def _whitening(rows: Array) -> Array:
    """For the covariance `rows.T @ rows`. It is symmetric once standardised, so it turns little
    from one stage to the next, and a network's weights keep their meaning."""
    spread = np.linalg.norm(rows, axis=0).clip(min=1e-150)
    _, widths, directions = np.linalg.svd(rows / spread, full_matrices=False)
    return np.asarray(directions.T / widths.clip(min=_THINNEST) @ directions / spread[:, None])
