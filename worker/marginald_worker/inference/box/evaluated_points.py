"""Step 3: evaluate a point set over the box."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference.box.points import PointSet
from marginald_worker.inference.box.support import Box
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.problem import Array, BudgetSpentError, Indices, Progress, Values

# Points go out in growing instalments, so that a budget of time still leaves a fair sample.
_FIRST_INSTALMENT, _LARGEST_INSTALMENT = 256, 2**16
# A lattice's error falls faster than a random sample's, so a larger one counts for more.
_POOLING_POWER = 1.5


@dataclass(frozen=True)
class Sample:
    """Evaluated points of the unit cube. `group` names each one's shift; see `Points`."""

    unit: Array
    volume: Array
    stack: Indices | None
    group: Indices
    values: Values

    @classmethod
    def evaluated(
        cls, point_set: PointSet, groups: int, box: Box, density: Density, rng: np.random.Generator
    ) -> tuple[Self, BudgetSpentError | None]:
        """All the points; or, with the budget that ran out, as many as it allowed."""
        copies = [point_set.draw(rng) for _ in range(groups)]
        unit = np.stack([copy.unit for copy in copies], axis=1).reshape(-1, len(box.lower))
        volume, stack = copies[0].volume.repeat(groups) / groups, copies[0].stack
        del copies
        parts: list[Values] = []
        done, spent = 0, None
        try:
            while done < len(unit):
                size = np.clip(3 * done, _FIRST_INSTALMENT, _LARGEST_INSTALMENT)
                size = min(size, density.remaining) // groups * groups or groups
                parts.append(density(box.lower + box.width * unit[done : done + size]))
                done += len(parts[-1])
                density.problem.report(Progress("evaluating"))
        except BudgetSpentError as error:
            if not done:
                raise
            spent = error
        return cls(
            unit[:done],
            volume[:done] * volume.sum() / volume[:done].sum(),
            None if stack is None else stack.repeat(groups)[:done],
            np.arange(done) % groups,
            Values.join(parts),
        ), spent

    def pooled_with(self, later: "Sample") -> "Sample":
        share = 1 / (1 + (len(later.unit) / len(self.unit)) ** _POOLING_POWER)
        return Sample(
            np.concatenate([self.unit, later.unit]),
            np.concatenate([share * self.volume, (1 - share) * later.volume]),
            None,
            np.concatenate([self.group, later.group]),
            Values.join([self.values, later.values]),
        )

    @property
    def log_weight(self) -> Array:
        return np.asarray(self.values.log_density + np.log(self.volume))

    def weighted(self) -> Weighted:
        return Weighted.from_logs(self.log_weight, self.group)
