"""Weighted points for the joint draws, and for the marginals of derived quantities and latents.

They are the paid points, or else free ones weighted to a control, whichever errs less.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference.adaptive.emulate import Emulator
from marginald_worker.inference.adaptive.proposal import Proposal
from marginald_worker.inference.adaptive.sample import Sample
from marginald_worker.inference.adaptive.stage import Stage
from marginald_worker.inference.problem import Array, Values
from marginald_worker.inference.quantities.marginals import (
    Quantities,
    quantity_errors,
    quantity_marginals,
)
from marginald_worker.inference.sequence import shifted_lattice
from marginald_worker.inference.weighted import Weighted, bound

Joint = tuple[Array, Values, Weighted]

# With fewer effective points than this, the surrogate gives better joint draws than they do.
_ENOUGH_FOR_DRAWS = 1000
_FREE_DRAWS = 2**12
# Free points for quantities: as many as keep their values within so many numbers.
_MOST_FREE, _MOST_NUMBERS, _SHIFTS = 2**16, 2**24, 16
# Both parts of an emulator's error are means of skewed values, over few points.
_MARGIN = 1.5


@dataclass(frozen=True)
class _Shortcut:
    """`bias` bounds what using the control and the emulator does to any quantity's CDF."""

    stage: Stage
    emulator: Emulator
    bias: float
    size: int

    @classmethod
    def of(cls, stages: Sequence[Stage], sample: Sample) -> Self | None:
        if (emulator := Emulator.fitted(sample)) is None:
            return None
        stage = max(stages, key=lambda each: each.share)
        # No probability differs by more than the total variation between the two densities.
        distance = np.abs(stage.residuals(sample, sample.log_evidence)).mean() / 2
        bias = _MARGIN * (max(distance, np.sqrt(stage.variance) / 8) + emulator.misfit)
        size = min(_MOST_FREE, 2 ** int(np.log2(_MOST_NUMBERS / len(emulator.level))))
        return cls(stage, emulator, float(bias), size)

    def expected_error(self, by_points: float, sample: Sample) -> float:
        return self.bias + by_points * float(np.sqrt(len(sample) / self.size))


def quantities_error(stages: Sequence[Stage], sample: Sample) -> float:
    """Nearly the bound that `joint_sample` would give, sooner."""
    by_points = bound(quantity_errors(*sample.plain()[1:]))
    shortcut = _Shortcut.of(stages, sample)
    return min(by_points, shortcut.expected_error(by_points, sample) if shortcut else 1.0)


def joint_sample(
    stages: Sequence[Stage], sample: Sample, rng: np.random.Generator
) -> tuple[Joint, Quantities]:
    paid = _, values, weighted = sample.plain()
    if sample.has_quantities and (shortcut := _Shortcut.of(stages, sample)):
        by_points = bound(quantity_errors(values, weighted))
        if shortcut.expected_error(by_points, sample) < by_points:
            stage = shortcut.stage
            u, _, weighted = free_sample(stage.proposal, stage, rng, shortcut.size, _SHIFTS)
            values = shortcut.emulator(u)
            return (u, values, weighted), quantity_marginals(values, weighted).widened(
                shortcut.bias
            )
    quantities = quantity_marginals(values, weighted)
    if values.derived_names or weighted.effective >= _ENOUGH_FOR_DRAWS:
        return paid, quantities
    best = max(stages, key=lambda stage: stage.share)
    return free_sample(best.proposal, best, rng), quantities


def free_sample(
    proposal: Proposal,
    stage: Stage | None,
    rng: np.random.Generator,
    size: int = _FREE_DRAWS,
    shifts: int = 1,
) -> Joint:
    """Points weighted to a stage's control, or to the proposal's core if there is none."""
    lattices = [shifted_lattice(size // shifts, proposal.dimension + 1, rng) for _ in range(shifts)]
    u = proposal.draw(np.vstack(lattices))
    log_density = (
        stage.log_control if stage and np.isfinite(stage.log_scales).any() else proposal.log_core
    )
    log_weight = log_density(u) - proposal.log_density(u)
    return (
        u,
        Values.plain(log_weight),
        Weighted.from_logs(log_weight, np.arange(size) * shifts // size),
    )
