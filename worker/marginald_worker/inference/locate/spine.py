"""Straighten a traced ridge: given one parameter, the others become standard normals.

For a normal hierarchy, whose scale is that parameter, this is exact.
"""

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from marginald_worker.inference.locate.ridge import Ridge
from marginald_worker.inference.problem import Array


class Spine:
    """Each other axis is regressed on those before it, with terms that follow the ridge's axis."""

    def __init__(self, ridge: Ridge) -> None:
        self._axis, pieces = ridge.axis, ridge.pieces
        self._origin = max(pieces, key=lambda piece: piece.log_mass).location
        self._others = np.delete(np.arange(len(self._origin)), self._axis)
        along = np.array([piece.location[self._axis] for piece in pieces])
        self._ends = along[0], along[-1]
        tables = []
        for piece in pieces:
            lower = np.transpose(np.linalg.qr(piece.root[self._others, 1:].T, mode="r"))
            shear = np.linalg.inv(lower / np.diag(lower))
            shift = shear @ (piece.location - self._origin)[self._others]
            tables.append(np.column_stack([np.log(np.abs(np.diag(lower))), shift, shear]))
        # Slopes from neighbours keep the curves local, and linear in the values, so that the
        # terms of a thin direction still cancel between the pieces.
        self._terms = [
            CubicHermiteSpline(along, values, np.gradient(values, along, axis=0, edge_order=2))
            for values in (np.array(tables)[:, row, : 2 + row] for row in range(len(self._others)))
        ]

    def straighten(self, u: Array) -> tuple[Array, Array]:
        """The straight coordinates, (n, d), and the log of the map's determinant, (n,)."""
        offsets = (u - self._origin)[:, self._others]
        y, log_determinant = u.copy(), np.zeros(len(u))
        for row, axis in enumerate(self._others):
            log_scale, expected = self._given(row, u[:, self._axis], offsets)
            y[:, axis] = (offsets[:, row] - expected) * np.exp(-log_scale)
            log_determinant -= log_scale
        return y, log_determinant

    def distance(self, u: Array) -> Array:
        """Of (n, d) points from the ridge, in sds across it; infinite beyond its ends."""
        across = np.linalg.norm(self.straighten(u)[0][:, self._others], axis=1)
        return np.where(u[:, self._axis] == np.clip(u[:, self._axis], *self._ends), across, np.inf)

    def curve(self, y: Array) -> Array:
        u, offsets = y.copy(), np.empty((len(y), len(self._others)))
        for row, axis in enumerate(self._others):
            log_scale, expected = self._given(row, y[:, self._axis], offsets)
            offsets[:, row] = expected + y[:, axis] * np.exp(log_scale)
        u[:, self._others] = self._origin[self._others] + offsets
        return u

    def _given(self, row: int, along: Array, offsets: Array) -> tuple[Array, Array]:
        """One axis's log sd and mean, given the ridge's axis and the axes before it."""
        terms = np.asarray(self._terms[row](np.clip(along, *self._ends)), dtype=float)
        return terms[:, 0], terms[:, 1] - np.einsum("ij,ij->i", terms[:, 2:], offsets[:, :row])
