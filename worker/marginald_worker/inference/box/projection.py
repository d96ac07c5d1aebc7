"""The orthogonal projection of the evaluated points on one axis (the paper's Appendix A1)."""

from dataclasses import dataclass

import numpy as np

from marginald_worker.inference.problem import Array, Indices


@dataclass(frozen=True)
class Projection:
    """Points pooled in k cells of the unit interval. Empty cells are left out.

    `abscissa` is the (k,) mean position of each cell's points. `volume` and `mass` are
    (folds, k): the part of the cube that those points stand for, and their weight. The folds are
    independent parts of the sample, from which a fit learns how noisy it is.
    """

    abscissa: Array
    volume: Array
    mass: Array

    def in_parts(self, parts: int) -> "Projection":
        """Equation (4): pool into equal parts, and move each abscissa to its part's centre."""
        part = (self.abscissa * parts).astype(np.intp).clip(max=parts - 1)
        starts = np.flatnonzero(np.diff(part, prepend=-1))
        return Projection(
            (part[starts] + 0.5) / parts,
            np.add.reduceat(self.volume, starts, axis=1),
            np.add.reduceat(self.mass, starts, axis=1),
        )

    def means(self) -> Array:
        """The mean density in each cell: row 0 from all folds, then without each fold in turn."""
        volume, mass = self.volume.sum(axis=0), self.mass.sum(axis=0)
        folds = len(self.mass)
        if folds == 1:
            return np.asarray(mass / volume)[None]
        return np.asarray(np.vstack([mass, (mass - self.mass) * folds / (folds - 1)]) / volume)


def project(
    coordinate: Array, cell: Indices, cells: int, volume: Array, weight: Array, fold: Indices
) -> Projection:
    """Pool n points, given each one's cell and fold."""
    folds = int(fold.max()) + 1
    flat = fold * cells + cell
    volumes, masses = (
        np.bincount(flat, amount, folds * cells).reshape(folds, cells)
        for amount in (volume, weight)
    )
    total = volumes.sum(axis=0)
    occupied = total > 0
    abscissa = np.bincount(cell, volume * coordinate, cells)[occupied] / total[occupied]
    return Projection(
        abscissa, volumes[:, occupied].astype(float), masses[:, occupied].astype(float)
    )
