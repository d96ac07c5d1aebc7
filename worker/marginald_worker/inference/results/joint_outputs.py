"""The joint draws, and the predictions that go with them row by row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference.estimate import Draws, Marginal, Notice, Prediction
from marginald_worker.inference.problem import Problem
from marginald_worker.inference.results.draws import Pool, exact_draws, matched_draws
from marginald_worker.inference.results.predictions.bands import predictions_of


@dataclass(frozen=True)
class JointOutputs:
    draws: Draws
    predictions: tuple[Prediction, ...]
    warnings: tuple[Notice, ...]

    @classmethod
    def of(
        cls,
        problem: Problem,
        marginals: Sequence[Marginal],
        for_draws: Pool,
        for_bands: Pool | None,
        rng: np.random.Generator,
    ) -> Self:
        """Without a pool `for_bands`, there are no predictions."""
        rows = for_draws.resampled(rng)
        if problem.observations is not None and for_bands is not None:
            predictions, warnings = predictions_of(
                problem.observations, for_bands, (for_draws, rows), problem.stop_if_asked, rng
            )
            return cls(exact_draws(problem.names, for_draws, rows), predictions, tuple(warnings))
        if for_draws.derived:
            return cls(exact_draws(problem.names, for_draws, rows), (), ())
        return cls(matched_draws(marginals, for_draws, rows, rng), (), ())
