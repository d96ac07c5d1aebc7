from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from marginald_worker.contract.outcome import Outcome
from marginald_worker.inference.problem import Values
from marginald_worker.running.recall import Recall

KEYS = st.lists(st.integers(0, 5), max_size=12)


def points(keys):
    return np.array([[key, -key / 3] for key in keys]).reshape(-1, 2)


@given(KEYS, st.lists(KEYS, max_size=4))
def test_each_stored_answer_is_given_once_for_its_own_point(stored, rounds):
    recall, left, given_out = (
        Recall(points(stored), Outcome.of(Values.plain(np.arange(len(stored))))),
        Counter(stored),
        [],
    )
    for asked in rounds:
        rows, values = recall.take(points(asked))
        assert [asked[row] for row in rows] == [stored[index] for index in values.log_density]
        assert Counter(asked[row] for row in rows) == left & Counter(asked)
        left -= Counter(asked)
        given_out += values.log_density.tolist()
    assert len(set(given_out)) == len(given_out) == len(stored) - recall.unused
