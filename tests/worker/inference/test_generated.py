"""The claimed bound against the true error, on a slice of the generated posteriors.

`scripts/benchmark generated` runs every kind, on many seeds.
"""

import numpy as np
import pytest

from benchmarks.generated import GROUPS, generate
from benchmarks.generated.scoring import Settings, scored

SETTINGS = Settings(tolerance=0.03, budget=4000)
KINDS = (
    *("normal", "warped", "heavy_tailed", "wall", "angles", "poles", "noisy", "derived"),
    *("curves", "failed_runs", "two_explanations"),
)


@pytest.mark.parametrize("kind", KINDS)
def test_the_true_error_is_within_the_claimed_bound(kind):
    score = scored(generate(kind, 2), 2, SETTINGS)
    assert score.converged
    assert score.error <= score.bound <= SETTINGS.tolerance
    assert abs(score.evidence_z) < 4


@pytest.mark.parametrize("kind", GROUPS["gradients"])
def test_a_generated_gradient_is_that_of_its_log_density(kind):
    problem = generate(kind, 1).problem
    x, step = np.random.default_rng(0).standard_normal((2, problem.dimension)) * [[1], [1e-6]]
    values = problem.evaluate(np.array([x - step, x, x + step]))
    change = (values.log_density[2] - values.log_density[0]) / 2
    assert change == pytest.approx(values.gradient[1] @ step, rel=1e-5)
