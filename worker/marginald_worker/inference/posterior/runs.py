"""A table of the model's runs: where each was made, and what it gave."""

from dataclasses import dataclass, field

import numpy as np

from marginald_worker.inference.problem import Array, Indices, Values


@dataclass
class Runs:
    """Points, mapped and natural, the log posterior on the natural scale, and the outputs.

    Rows are only ever added. The outputs stay in their batches, since they may be large.
    """

    dimension: int
    _points: list[Array] = field(default_factory=list)
    _naturals: list[Array] = field(default_factory=list)
    _log_densities: list[Array] = field(default_factory=list)
    _outputs: list[Values] = field(default_factory=list)
    _ends: list[int] = field(default_factory=lambda: [0])

    def __len__(self) -> int:
        return self._ends[-1]

    def append(self, u: Array, x: Array, log_density: Array, outputs: Values) -> None:
        self._naturals.append(x)
        self._points.append(u)
        self._log_densities.append(log_density)
        self._outputs.append(outputs)
        self._ends.append(len(self) + len(u))

    @property
    def u(self) -> Array:
        return np.concatenate([np.empty((0, self.dimension)), *self._points])

    @property
    def x(self) -> Array:
        return np.concatenate([np.empty((0, self.dimension)), *self._naturals])

    @property
    def log_density(self) -> Array:
        return np.concatenate([np.empty(0), *self._log_densities])

    @property
    def own_log_density(self) -> Array:
        """The model's own term, with no prior or likelihood of observations added."""
        return np.concatenate([np.empty(0), *(each.log_density for each in self._outputs)])

    def outputs(self, rows: Indices) -> Values:
        """At one or more rows, in the order given."""
        batch = np.searchsorted(self._ends, rows, side="right") - 1
        batches: list[int] = np.unique(batch).tolist()
        parts = [self._outputs[b].take(rows[batch == b] - self._ends[b]) for b in batches]
        if len(parts) == 1:
            return parts[0]
        return Values.join(parts).take(np.argsort(np.argsort(batch, kind="stable")))
