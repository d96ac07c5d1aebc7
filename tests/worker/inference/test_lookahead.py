import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from marginald_worker.inference.density import Density
from marginald_worker.inference.lookahead import Lookahead
from marginald_worker.inference.problem import Values
from tests.support.problems import FREE, POSITIVE, adapt, problem


def recording(sizes):
    def log_density(mean, scale):
        sizes.append(len(mean))
        return -9 * np.log(scale) - (8 + 9 * (mean - 3) ** 2) / (2 * scale**2)

    return log_density


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 20), max_size=8), st.integers(1, 30))
def test_every_point_gets_its_own_answer_and_is_paid_for_once(sizes, n_expected):
    paid = []

    def evaluate(points):
        assert len(points)
        paid.extend(points[:, 0])
        return Values(points[:, 0], 2 * points, points[:, :0], points[:, :0], ("twice",))

    everything = np.arange(sum(sizes) + n_expected, dtype=float)
    rounds = np.split(everything[:, None], np.cumsum(sizes, dtype=int))
    lookahead = Lookahead(evaluate)
    lookahead.expect(rounds[-1])
    for points in rounds:
        values = lookahead(points, 1000)
        assert np.array_equal(values.log_density, points[:, 0])
        assert np.array_equal(values.derived, 2 * points)
    assert sorted(paid) == list(everything)


@pytest.mark.parametrize(
    ("budget", "asked", "sent"),
    [(1000, [3, 8, 10], [8, 8, 15]), (199, [3], [3]), (203, [200, 1], [200, 3])],
)
def test_rounds_are_filled_only_within_an_ample_budget(budget, asked, sent):
    sizes = []
    density = Density(problem(recording(sizes), [FREE, POSITIVE], budget=budget))
    density.expect(np.full((10, 2), 2.0))
    for size in asked:
        assert len(density(np.ones((size, 2)))) == size
    assert sizes == sent
    assert density.evaluations == sum(sent)


def test_a_job_needs_fewer_waves_for_the_same_answer(monkeypatch):
    filled, plain = [], []
    first = adapt(recording(filled), [FREE, POSITIVE])
    monkeypatch.setattr(Density, "expect", lambda self, points: None)
    second = adapt(recording(plain), [FREE, POSITIVE])
    assert first.evaluations == second.evaluations == sum(filled)
    for one, other in zip(first.marginals, second.marginals, strict=True):
        assert np.array_equal(one.table.cdf, other.table.cdf)
    assert np.ceil(np.divide(filled, 8)).sum() < np.ceil(np.divide(plain, 8)).sum()
