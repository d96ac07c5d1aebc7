import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from marginald_worker.inference.optimise.schedule import run, together

ASKS = st.lists(st.lists(st.integers(0, 9), max_size=4), max_size=8)


def task(number, sizes):
    """Asks for rounds of these sizes, and returns whether each was answered with its own values."""
    for step, size in enumerate(sizes):
        points = 100 * number + 10 * step + np.arange(size, dtype=float)[:, None]
        if not np.array_equal((yield points), -points[:, 0]):
            return False
    return True


@given(ASKS, st.integers(1, 7), st.none() | st.integers(1, 3))
def test_every_task_gets_its_own_answers_in_whole_turns(asks, workers, at_once):
    rounds = []

    def evaluate(points):
        rounds.append(len(points))
        return -points[:, 0]

    tasks = [task(*each) for each in enumerate(asks)]
    assert run(together(tasks, workers, at_once), evaluate) == [True] * len(asks)
    assert sum(rounds) == sum(map(sum, asks))
    assert all(size < workers or size % workers == 0 for size in rounds)
