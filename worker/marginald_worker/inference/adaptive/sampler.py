"""Adaptive importance sampling: draw a stage, refit the surrogate, check it, adapt the proposal."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.adaptive.far_ends import with_far_ends
from marginald_worker.inference.adaptive.joint import quantities_error
from marginald_worker.inference.adaptive.regions import (
    Region,
    learned,
    merged,
    primed,
    proposal_of,
    significant,
)
from marginald_worker.inference.estimator.control_variate import Check
from marginald_worker.inference.estimator.importance_sample import Sample, drawn
from marginald_worker.inference.modes.basins import Basin
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.posterior.target import Target

# Stages are multiples of this, which suits most pools of workers.
_UNIT, _LARGEST_STAGE = 16, 2**16
# Nats. Once new modes are this much heavier than all the old, the sample starts afresh.
_OUTWEIGHED = 3.0


@dataclass(frozen=True)
class Sampler:
    """`check` is the last stage's, and None if regions have come since.

    `errors` holds each stage's bound, and `evaluations` counts the points of all stages.
    """

    target: Target
    regions: tuple[Region, ...] = ()
    sample: Sample = field(default_factory=Sample)
    check: Check | None = None
    errors: tuple[float, ...] = ()
    evaluations: int = 0

    @property
    def basins(self) -> list[Basin]:
        return [region.basin for region in self.regions]

    @property
    def settled_basins(self) -> list[Basin]:
        """None while the regions are on the move, and may cover ground that they will leave."""
        return self.basins if self.check and self.check.error < tuning.SETTLED else []

    def covering(self, modes: Sequence[Mode], rng: np.random.Generator) -> "Sampler":
        """With a new region for each mode."""
        new = [Region.around(Basin.of(mode, self.target.space.angles)) for mode in modes]
        regions = significant([*self.regions, *new])
        if all(region is not each for region in regions for each in new):
            return self
        if not self.regions and self.target.earlier:
            regions = primed(regions, self.target, rng)
        gain = max(region.log_mass for region in new) - _OUTWEIGHED
        if all(region.log_mass < gain for region in self.regions):
            return Sampler(self.target, tuple(regions), evaluations=self.evaluations)
        return replace(self, regions=tuple(regions), check=None)

    def advanced(self, rng: np.random.Generator) -> "Sampler":
        """After one more stage."""
        stage = drawn(proposal_of(self.regions), self._stage_size(), self.target, rng)
        sample, evaluations = self.sample.extended(stage), self.evaluations + len(stage.u)
        if not np.isfinite(sample.height).any():
            regions = tuple(region.shrunk() for region in self.regions)
            return Sampler(self.target, regions, evaluations=evaluations)
        return replace(self, evaluations=evaluations).learning_from(sample, rng)

    def learning_from(self, sample: Sample, rng: np.random.Generator) -> "Sampler":
        """With the surrogate refitted and checked, and the proposal adapted."""
        learning = learned(self.regions, sample, self.target, rng)
        adapted, check = with_far_ends(*learning, self.target, rng)
        adapted = merged(significant(adapted), sample)
        error = (
            max(
                check.error,
                quantities_error(check.control, self.target.density.problem.stop_if_asked),
            )
            if sample.has_quantities
            else check.error
        )
        errors = (*self.errors, error)
        return replace(self, regions=tuple(adapted), sample=sample, check=check, errors=errors)

    def error(self, rugged: bool) -> float:
        """The bound on the CDFs, from the paid points."""
        return max(self.errors[-1], self.least_error(rugged)) if self.check else 1.0

    def least_error(self, rugged: bool) -> float:
        """What the points may have missed, however well they agree with the surrogate."""
        assert self.check is not None, "there is a stage to judge"
        owner = proposal_of(self.regions).log_regions(self.sample.u).argmax(axis=0)
        counts = np.bincount(owner, minlength=len(self.regions))
        shares = special.softmax([region.log_mass for region in self.regions])
        least = tuning.LEAST_POINTS_IF_RUGGED if rugged else tuning.LEAST_POINTS
        unseen = least * float((shares / counts.clip(min=least)).max())
        return min(1.0, max(unseen, self.errors[-2:][0] / tuning.FASTEST_FALL))

    def _stage_size(self) -> int:
        """It does not depend on the tolerance, so a refined job asks for the same points again."""
        wanted = max(
            tuning.SMALLEST_STAGE, 3 * self.target.dimension, tuning.GROWTH * self.sample.total
        )
        if not self.sample.total:
            wanted = max(wanted, 1.5 * tuning.SMALLEST_STAGE)
        return min(_LARGEST_STAGE, _UNIT * int(np.ceil(wanted / _UNIT)))
