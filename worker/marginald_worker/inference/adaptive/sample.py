"""Every point that was drawn from a proposal, weighted against the mixture of them all."""

import numpy as np
from scipy import special

from marginald_worker.inference.adaptive.proposal import Proposal
from marginald_worker.inference.problem import Array, Indices, Values
from marginald_worker.inference.sequence import shifted_lattice
from marginald_worker.inference.target import Target
from marginald_worker.inference.weighted import Weighted

SHIFTS = 16
# A draw this small is one lattice, since a sixteenth of it would be no better than random points.
# Its error is then taken as that of random points, which is cautious.
_ONE_LATTICE = 256


class Sample:
    """`seen` is each point's row among the target's, or -1 if it lay outside the space."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self.u: Array = np.empty((0, target.dimension))
        self.height: Array = np.empty(0)
        self.seen: Indices = np.empty(0, dtype=np.intp)
        self._log_mixture: Array = np.empty(0)
        self._shift: Indices = np.empty(0, dtype=np.intp)
        self._proposals: list[tuple[Proposal, int]] = []
        self._values: list[Values] = []

    def __len__(self) -> int:
        return len(self.height)

    def draw(
        self, proposal: Proposal, size: int, rng: np.random.Generator
    ) -> tuple[slice, Indices]:
        """Evaluate `size` new points, or what the budget allows. Gives their rows and groups."""
        target, shifts = self._target, 1 if size <= _ONE_LATTICE else SHIFTS
        lattices = [
            shifted_lattice(size // shifts, target.dimension + 1, rng) for _ in range(shifts)
        ]
        affordable = max(SHIFTS, target.density.remaining // shifts * shifts)
        u = proposal.draw(np.stack(lattices, axis=1).reshape(size, -1))[:affordable]
        first_seen, inside = target.density.evaluations, target.space.holds(u)
        height, values = target.evaluate(u, scattered=True)
        self._values += [] if values is None else [values]

        earlier = np.full(len(u), -np.inf)
        for old, count in self._proposals:
            earlier = np.logaddexp(earlier, np.log(count) + old.log_density(u))
        self._proposals.append((proposal, len(u)))
        rows, index = slice(len(self), len(self) + len(u)), np.arange(len(u))
        self.u, self.height = np.vstack([self.u, u]), np.r_[self.height, height]
        self.seen = np.r_[self.seen, np.where(inside, first_seen + inside.cumsum() - 1, -1)]
        self._log_mixture = np.logaddexp(
            np.r_[self._log_mixture, earlier], np.log(len(u)) + proposal.log_density(self.u)
        )
        self._shift = np.r_[
            self._shift, (rng.permutation(index) if shifts == 1 else index) % SHIFTS
        ]
        return rows, index if shifts == 1 else index % SHIFTS

    @property
    def has_mass(self) -> bool:
        return bool(np.isfinite(self.height).any())

    @property
    def log_mixture(self) -> Array:
        """The density from which the points came, taken all together (Owen and Zhou 2000)."""
        return np.asarray(self._log_mixture - np.log(len(self)))

    @property
    def log_weight(self) -> Array:
        return self.height - self._log_mixture

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weight))

    @property
    def has_quantities(self) -> bool:
        return any(values.derived_names or values.latent_names for values in self._values)

    def plain(self) -> tuple[Array, Values, Weighted]:
        """The points that the model answered, its answers, and their weights."""
        rows = self.seen >= 0
        weighted = Weighted.from_logs(self.log_weight[rows], self._shift[rows])
        return self.u[rows], Values.join(self._values), weighted
