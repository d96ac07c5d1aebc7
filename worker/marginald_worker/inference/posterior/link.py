"""The scale on which a simulator's outputs are nearest to linear in its inputs."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference.posterior.observations import Observations
from marginald_worker.inference.problem import Array, Indices, Values

# The hyperbolic sine of anything larger overflows.
_LARGEST = 700.0


@dataclass(frozen=True)
class Link:
    """Takes a run's outputs to one row of numbers, and back.

    The row holds the predictions in `columns`, of `size` in all, and then the reply's own log
    density. Those in `curved` go through asinh(f / knee), which is a logarithm that allows zero.
    """

    size: int
    columns: Indices
    curved: Indices
    knees: Array

    @classmethod
    def of(cls, observations: Observations, columns: Indices | None = None) -> Self:
        """For the observed values, unless other `columns` are given."""
        columns = observations.observed if columns is None else columns
        series = observations.series
        knees = np.repeat([s.linear_below for s in series], [len(s.values) for s in series])
        curved = np.flatnonzero(np.isfinite(knees[columns]))
        return cls(observations.size, columns, curved, knees[columns][curved])

    def rows(self, outputs: Values) -> Array:
        """(n, len(columns) + 1)."""
        rows = np.column_stack([outputs.predictions[:, self.columns], outputs.log_density])
        with np.errstate(all="ignore"):
            rows[:, self.curved] = np.arcsinh(rows[:, self.curved] / self.knees)
        return rows

    def outputs(self, rows: Array) -> Values:
        """The inverse. Predictions outside `columns` are 0."""
        predictions = rows[:, :-1]
        if len(self.curved):
            predictions = predictions.copy()
            predictions[:, self.curved] = self.knees * np.sinh(
                predictions[:, self.curved].clip(0, _LARGEST)
            )
        if len(self.columns) < self.size:
            chosen, predictions = predictions, np.zeros((len(rows), self.size))
            predictions[:, self.columns] = chosen
        nothing = np.empty((len(rows), 0))
        return Values(rows[:, -1], nothing, nothing, nothing, predictions=predictions)

    def changes(self, predictions: Array, moves: Array) -> Array:
        """How far a row moves when the predictions in `columns` move a little; 1 for the last."""
        moves = moves.copy()
        moves[self.curved] /= np.hypot(self.knees, predictions[self.columns][self.curved])
        return np.append(moves, 1.0)
