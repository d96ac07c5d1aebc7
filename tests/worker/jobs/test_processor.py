from concurrent.futures import ThreadPoolExecutor, wait

from worker.jobs import processor


def test_a_job_waits_until_the_holder_itself_leaves(monkeypatch):
    monkeypatch.setattr(processor, "_SLICE_SECONDS", 30)
    shared = processor.Processor()
    shared.take("first")
    with ThreadPoolExecutor() as pool:
        second = pool.submit(shared.take, "second")
        shared.leave("another")
        assert not wait([second], timeout=0.2).done
        shared.leave("first")
        assert wait([second], timeout=10).done


def test_a_job_that_never_leaves_keeps_no_other_out():
    shared = processor.Processor()
    shared.take("first")
    with ThreadPoolExecutor() as pool:
        assert not wait([pool.submit(shared.take, job) for job in "abc"], timeout=10).not_done
