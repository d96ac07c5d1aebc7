import pytest

from marginald_worker.evaluators.pacing import Pace


def sizes(pace, points, seconds):
    """The batches in which one round is sent, if a batch of n takes `seconds(n)`."""
    sent = []
    while left := points - sum(sent):
        sent.append(pace.next_size(left, len(sent)))
        pace.answered(sent[-1], sent[-1], seconds(sent[-1]), 20 * sent[-1])
    return sent


def pace(batch_size=None, concurrency=1, workers=1):
    return Pace(batch_size, concurrency, timeout=600, max_bytes=2**26, workers=workers)


@pytest.mark.parametrize("seconds", [1e-4, 0.01, 60])
def test_every_request_but_the_last_of_a_round_keeps_all_the_workers_busy(seconds):
    cluster = pace(workers=32)
    for points in (32, 20, 100, 640):
        batches = sizes(cluster, points, lambda n: seconds * -(-n // 32))
        assert sum(-(-n // 32) for n in batches) == -(-points // 32)


def test_a_quick_callback_soon_gets_large_batches():
    assert len(sizes(pace(), 50_000, lambda n: 0.002 + 1e-6 * n)) < 15


def test_a_slow_callback_gets_few_points_at_a_time():
    assert max(sizes(pace(), 100, lambda n: 60.0 * n)) <= 2


@pytest.mark.parametrize("points", [8, 24, 100])
def test_a_round_is_shared_evenly_between_connections(points):
    shared = pace(concurrency=8)
    sizes(shared, 64, lambda n: 0.2 * n)
    batches = sizes(shared, points, lambda n: 0.2 * n)
    assert len(batches) % 8 == 0
    assert max(batches) - min(batches) <= 1
