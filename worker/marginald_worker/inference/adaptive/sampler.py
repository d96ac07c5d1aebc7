"""Adaptive importance sampling: draw a stage, refit the surrogate, check it, adapt the proposal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.adaptive.far_ends import with_far_ends
from marginald_worker.inference.adaptive.joint import quantities_error
from marginald_worker.inference.adaptive.maps import mapped_stage, maps_have_failed, with_maps
from marginald_worker.inference.adaptive.regions import (
    Region,
    learned,
    merged,
    primed,
    proposal_of,
    significant,
)
from marginald_worker.inference.checks.repeatability import Repeatability
from marginald_worker.inference.estimator.control_variate import Check
from marginald_worker.inference.estimator.error_budget import ErrorBudget
from marginald_worker.inference.estimator.importance_sample import Sample, drawn
from marginald_worker.inference.modes.basins import Basin
from marginald_worker.inference.optimise.climb import Mode, stacked
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices
from marginald_worker.inference.proposal.mapped import Mapped

# Stages are multiples of this or more, which suits most pools of workers.
_UNIT, _LARGEST_STAGE = 16, 2**16
# Nats. Once new modes are this much heavier than all the old, the sample starts afresh.
_OUTWEIGHED = 3.0
# A point is surprising if the surrogate lacks this share of its density.
_SURPRISE = 0.5


@dataclass(frozen=True)
class Sampler:
    """`check` is the last stage's, and None if regions have come since.

    `errors` holds what each stage measured, and `evaluations` counts the points of all stages.
    `repeated` pairs each of the target's own rows that repeats a sampled one with that row.
    """

    target: Target
    regions: tuple[Region, ...] = ()
    sample: Sample = field(default_factory=Sample)
    check: Check | None = None
    quantities_error: float = 0.0
    errors: tuple[float, ...] = ()
    evaluations: int = 0
    repeatability: Repeatability = field(default_factory=Repeatability)
    repeated: tuple[tuple[int, int], ...] = ()

    @property
    def basins(self) -> list[Basin]:
        return [region.basin for region in self.regions]

    @property
    def settled_basins(self) -> list[Basin]:
        """The basins, unless the regions are on the move and cover ground that they will leave."""
        return self.basins if self.check and self.check.error < tuning.SETTLED else []

    @property
    def settled_surrogate(self) -> Callable[[Array], Array] | None:
        """The median of the folds' log densities, once the regions have settled."""
        if self.check is None or not self.settled_basins:
            return None
        surrogate = self.check.control.surrogate.unbounded
        return lambda u: np.median(surrogate(u, np.inf), axis=0)

    def begun(self, modes: Sequence[Mode], noise: float, rng: np.random.Generator) -> "Sampler":
        """With a region for each first mode. Those of a former job serve, if they lie there."""
        u = stacked(modes)[0]
        kept = [region for region in self.regions if region.basin.is_near(u).any()]
        begun = replace(self, repeatability=Repeatability(noise))
        if self.check and len(kept) == len(self.regions):
            is_covered = np.any([region.basin.is_near(u) for region in kept], axis=0)
            return begun.covering(list(compress(modes, ~is_covered)), rng)
        regions = [Region.around(Basin.of(m, self.target.space.angles), self.target) for m in modes]
        if len(self.target.earlier) + self.target.unpaid:
            regions = primed(significant(regions), self.target, rng)
        return begun._afresh(significant(regions))

    def covering(self, modes: Sequence[Mode], rng: np.random.Generator) -> "Sampler":
        """With a new region for each mode."""
        new = [Region.around(Basin.of(m, self.target.space.angles), self.target) for m in modes]
        regions = significant([*self.regions, *new])
        if all(region is not each for region in regions for each in new):
            return self
        gain = max(region.log_mass for region in new) - _OUTWEIGHED
        if all(region.log_mass < gain for region in self.regions):
            return self._afresh(regions)
        return replace(self, regions=tuple(regions), check=None)

    def advanced(self, rng: np.random.Generator) -> "Sampler":
        """After one more stage."""
        failed = maps_have_failed(self.errors or (0.0,), self.sample.total, self.target.dimension)
        return replace(self, regions=with_maps(self.regions, failed, self.target, rng))._staged(rng)

    def _staged(self, rng: np.random.Generator) -> "Sampler":
        target, doubted = self.target, self._surprises()
        again = self.sample.u[doubted] if len(doubted) else np.empty((0, target.dimension))
        size = self._stage_size() - len(again)
        stage, log_ps = drawn(proposal_of(self.regions), size, again, target, rng)
        sampler = replace(self, evaluations=self.evaluations + len(stage.u))
        if len(again):
            rows = range(len(target.own) - len(again), len(target.own))
            sampler = replace(
                sampler,
                repeated=(
                    *self.repeated,
                    *zip(rows, self.sample.seen[doubted].tolist(), strict=True),
                ),
                repeatability=self.repeatability.after(
                    again, self.sample.log_p[doubted], log_ps, target
                ),
            )
        if not np.isfinite((sample := self.sample.extended(stage)).log_p).any():
            return sampler._afresh([region.shrunk(target) for region in self.regions])
        return sampler.learning_from(sample, rng)

    def learning_from(self, sample: Sample, rng: np.random.Generator) -> "Sampler":
        """With the surrogate refitted and checked, and the proposal adapted."""
        learning = learned(self.regions, sample, self.repeated, self.target, rng)
        adapted, check = with_far_ends(*learning, self.target, rng)
        depth = (
            tuning.NEGLIGIBLE_IF_KNOWN if check.error < tuning.PROFILE_BELOW else tuning.NEGLIGIBLE
        )
        quantities, stop_if_asked = 0.0, self.target.problem.stop_if_asked
        if sample.has_quantities:
            quantities = (
                quantities_error(check.control, stop_if_asked, check.inflation) + check.unsampled
            )
        return replace(
            self,
            regions=tuple(merged(significant(adapted, depth), sample)),
            sample=sample,
            check=check,
            quantities_error=quantities,
            errors=(*self.errors, max(check.error, quantities)),
        )

    def rescored(self, rows: Indices) -> "Sampler":
        """For a table that has been filled anew. `rows` are the new numbers of its own rows."""
        sample, check = self.sample.rescored(rows, self.target), self.check
        if check is not None:
            check = replace(check, control=replace(check.control, sample=sample))
        pairs = ((int(rows[copy]), int(rows[first])) for copy, first in self.repeated)
        repeated = tuple(pair for pair in pairs if min(pair) >= 0)
        return replace(self, sample=sample, check=check, repeated=repeated)

    def error(self, nonconcave: bool) -> ErrorBudget:
        """The bound on the CDFs, before they are integrated and smoothed."""
        if self.check is None:
            return ErrorBudget()
        # An emulator of predictions sees a shelf or a side peak without a point on it.
        has_edges = np.isinf(self.sample.log_p[self.sample.seen >= 0]).any()
        is_blind = (nonconcave or has_edges) and not self.check.control.surrogate.knows_predictions
        least = tuning.LEAST_POINTS_IF_NONCONCAVE if is_blind else tuning.LEAST_POINTS
        shares = special.softmax([region.log_mass for region in self.regions])
        return ErrorBudget(
            sampling=self.check.error - min(self.check.unsampled, self.check.error),
            unsampled=self.check.unsampled,
            quantities=self.quantities_error,
            unseen=least * float((shares / self._counts.clip(min=least)).max()),
            previous=self.errors[-2:][0] / tuning.FASTEST_FALL,
        )

    @cached_property
    def _counts(self) -> Indices:
        """How many of the sample's points each region has."""
        owner = proposal_of(self.regions).log_regions(self.sample.u).argmax(axis=0)
        return np.bincount(owner, minlength=len(self.regions))

    def _afresh(self, regions: Sequence[Region]) -> "Sampler":
        return replace(self, regions=tuple(regions), sample=Sample(), check=None, errors=())

    def _surprises(self) -> Indices:
        """The sample's row that most exceeds the surrogate, if by enough to ask it again."""
        nothing = np.empty(0, np.intp)
        is_due = self.check and self.repeatability.is_in_question and self.sample.rounds > 1
        if not (self.check and is_due and self.target.density.remaining > _UNIT):
            return nothing
        control = self.check.control
        is_new = ~np.isin(self.sample.seen, [first for _, first in self.repeated])
        is_surprising = control.residuals > _SURPRISE * control.relative(self.sample.log_weight)
        excess = np.where(is_new & is_surprising, control.residuals, 0.0)
        return np.argmax(excess, keepdims=True) if excess.max() > 0.2 / len(excess) else nothing

    def _stage_size(self) -> int:
        """A whole number of turns of the workers."""
        unit = self.target.problem.workers
        unit *= -(-_UNIT // unit)
        wanted = max(
            tuning.SMALLEST_STAGE,
            3 * len(self.target.problem.inputs),
            tuning.GROWTH * self.sample.total,
        )
        if self.check and isinstance(self.regions[0].proposal, Mapped):
            wanted = mapped_stage(wanted, self.errors[-1], self.sample.total, self.target)
        if not self.sample.total:
            wanted = max(wanted, 1.5 * tuning.SMALLEST_STAGE)
        return min(_LARGEST_STAGE, unit * int(np.ceil(wanted / unit)))
