"""The newest job in the queue gets one trial, and goes back to its place if it is long."""

from types import SimpleNamespace

from marginald_worker.running.overtaking import Overtaking
from marginald_worker.store.attempt import Attempt
from marginald_worker.store.queue import Queue


def long_turn(queue, claim):
    attempt = Attempt(queue, claim)
    facts = {"busy": True, "is_long": True, "has_head_start": False}
    return SimpleNamespace(attempt=attempt, hand_over=attempt.release, **facts)


def test_a_failed_trial_keeps_its_place_and_only_new_jobs_are_tried_next(bench):
    service, queue = bench.service, Queue(bench.service.store_url, 600)
    overtaking = Overtaking(queue)
    ids = [service.submit({"model": "Patchy"}) for _ in range(11)]
    turns = [long_turn(queue, queue.claim(take_over=False)) for _ in range(8)]
    tried = overtaking.claim(turns)
    assert tried.job_id == ids[-1]
    newcomer = service.submit({"model": "Patchy"})
    overtaking.send_back_the_long([*turns, long_turn(queue, tried)])
    assert overtaking.claim(turns).job_id == newcomer
    assert overtaking.claim(turns) is None
    assert Overtaking(queue).claim(turns).job_id == ids[-2]  # another worker does not try it again
    assert [queue.claim(take_over=False).job_id for _ in range(2)] == [ids[-3], ids[-1]]
