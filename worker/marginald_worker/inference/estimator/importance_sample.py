"""The points of the latest stages, weighted against the mixture of those stages' proposals.

That is the balance heuristic (Veach and Guibas 1995), as in adaptive multiple importance sampling
(Cornuet and others 2012): a point that one proposal drew by luck is not heavy once others cover it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.lattice import shifted_lattice
from marginald_worker.inference.numerics.mixture import log_sum
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices, Values
from marginald_worker.inference.proposal.defensive import Proposal, landed
from marginald_worker.inference.proposal.mapped import Mapped

GROUPS_IN_A_FOLD = 8
GROUPS = GROUPS_IN_A_FOLD * tuning.FOLDS
# A stage this small is one lattice, since a share of it would be no better than random points.
# Its error is then taken as that of random points, which is cautious.
_ONE_LATTICE = 16 * GROUPS


@dataclass(frozen=True)
class Stage:
    """One round of points, (n, d), in independent groups.

    `size` counts the draws that were lost too. `seen` is each point's row among the target's own,
    or -1 if it lay outside the space and was not evaluated. `log_counts` holds, for each pooled
    stage, the log of its size times its density.
    """

    proposal: Proposal
    size: int
    u: Array
    log_p: Array
    group: Indices
    seen: Indices
    values: Values | None
    log_counts: tuple[Array, ...] = ()

    def log_count(self, u: Array) -> Array:
        return np.asarray(np.log(self.size) + self.proposal.log_density(u))


def drawn(
    proposal: Proposal, size: int, also: Array, target: Target, rng: np.random.Generator
) -> tuple[Stage, Array]:
    """Evaluate at most `size` points of shifted lattices, and fewer if the budget ends.

    The (n, d) points `also` share the round. Their log densities are returned beside the stage.
    """
    size = max(1, min(size, target.density.remaining - len(also)))
    shifts = 1 if size <= _ONE_LATTICE else GROUPS
    each = size // shifts
    lattices = [shifted_lattice(each, target.dimension + 1, rng) for _ in range(shifts)]
    u = proposal.draw(np.stack(lattices, axis=1).reshape(each * shifts, -1))
    group = (rng.permutation(len(u)) if shifts == 1 else np.arange(len(u))) % GROUPS
    size, group, u = len(u), group[landed(u)], u[landed(u)]
    first, inside = len(target.own), target.space.holds(u)
    log_p, values = target.evaluate(np.vstack([u, also]), scattered=True)
    values = values.take(slice(int(inside.sum()))) if values and inside.any() else None
    seen = np.where(inside, first + inside.cumsum() - 1, -1)
    return Stage(proposal, size, u, log_p[: len(u)], group, seen, values), log_p[len(u) :]


@dataclass(frozen=True)
class Sample:
    """`total` counts points and `rounds` counts stages, with those that are no longer pooled."""

    stages: tuple[Stage, ...] = ()
    total: int = 0
    rounds: int = 0

    def __len__(self) -> int:
        return sum(len(stage.u) for stage in self.stages)

    def extended(self, new: Stage) -> "Sample":
        is_mapped = isinstance(new.proposal.regions[0], Mapped)
        kept = self.stages[1 - (tuning.POOLED_IF_MAPPED if is_mapped else tuning.POOLED_STAGES) :]
        older = [
            replace(old, log_counts=(*old.log_counts[-len(kept) :], new.log_count(old.u)))
            for old in kept
        ]
        new = replace(new, log_counts=tuple(stage.log_count(new.u) for stage in (*kept, new)))
        return Sample((*older, new), self.total + len(new.u), self.rounds + 1)

    def rescored(self, rows: Indices, target: Target) -> "Sample":
        """With the values and outputs that the target now has. `rows` are the new numbers of its
        former own rows, or -1 for one that it lacks."""
        log_ps, stages = np.r_[target.seen()[1][len(target.earlier) :], -np.inf], []
        for stage in self.stages:
            seen = np.where(stage.seen >= 0, rows[stage.seen], -1)
            values = target.own.outputs(seen[seen >= 0]) if (seen >= 0).any() else None
            stages.append(replace(stage, log_p=log_ps[seen], seen=seen, values=values))
        return replace(self, stages=tuple(stages))

    @cached_property
    def u(self) -> Array:
        return np.concatenate([stage.u for stage in self.stages])

    @cached_property
    def log_p(self) -> Array:
        return np.concatenate([stage.log_p for stage in self.stages])

    @cached_property
    def group(self) -> Indices:
        return np.concatenate([stage.group for stage in self.stages])

    @cached_property
    def seen(self) -> Indices:
        return np.concatenate([stage.seen for stage in self.stages])

    @property
    def fold(self) -> Indices:
        return self.group % tuning.FOLDS

    @cached_property
    def log_volume(self) -> Array:
        """The log of the volume that each point stands for."""
        return -np.concatenate([log_sum(np.array(stage.log_counts)) for stage in self.stages])

    def log_volume_at(self, u: Array) -> Array:
        """The same for a point that might have been drawn at each of `u`."""
        return -log_sum(np.array([stage.log_count(u) for stage in self.stages]))

    @property
    def log_weight(self) -> Array:
        return self.log_p + self.log_volume

    @cached_property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weight))

    @property
    def has_quantities(self) -> bool:
        answers = (stage.values for stage in self.stages)
        return any(each and (each.derived_names or each.latent_names) for each in answers)

    def plain(self) -> tuple[Array, Values, Weighted]:
        """The points that the model answered, its answers, and their weights."""
        rows = self.seen >= 0
        values = Values.join([stage.values for stage in self.stages if stage.values])
        return self.u[rows], values, Weighted.from_logs(self.log_weight[rows], self.group[rows])
