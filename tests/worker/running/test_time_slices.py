from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from marginald_worker.running import time_slices


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(time_slices, "_SHORT_SECONDS", 30)
    monkeypatch.setattr(time_slices, "_LONG_SECONDS", 60)
    return time_slices.Processor()


@pytest.mark.parametrize("last_step", [0, 100])
def test_a_job_waits_until_the_holder_itself_leaves(patient, last_step):
    patient.take("first", last_step)
    with ThreadPoolExecutor() as pool:
        second = pool.submit(patient.take, "second", last_step)
        patient.leave("another")
        assert not wait([second], timeout=0.2).done
        patient.leave("first")
        assert wait([second], timeout=10).done


def test_a_short_step_does_not_wait_for_a_long_one(patient):
    patient.take("long", 100)
    with ThreadPoolExecutor() as pool:
        assert wait([pool.submit(patient.take, "short", 0)], timeout=10).done


def test_a_job_that_never_leaves_keeps_no_other_out():
    shared = time_slices.Processor()
    shared.take("first", 0)
    with ThreadPoolExecutor() as pool:
        assert not wait([pool.submit(shared.take, job, 0) for job in "abc"], timeout=10).not_done
