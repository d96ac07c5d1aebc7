"""What a release stored opens whole, and its unfinished jobs finish under today's method."""

import gzip
import json
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from marginald_worker.store.archive import import_store
from marginald_worker.store.script import PREFIX
from tests.promises.record import KEY, TABLE, answer, fails_far_out, work
from tests.support.callback import Callback, log_density, worst_error
from tests.support.service import Redis, Service, Worker

pytestmark = pytest.mark.needs("redis-server")

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/store.jsonl.gz"))


def differences(then, now, where=""):
    """What `now` has lost or changed. It may have more fields."""
    if isinstance(then, dict) and isinstance(now, dict):
        for name, value in then.items():
            yield from differences(value, now.get(name, "absent"), f"{where} {name}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{where}[{index}]")
    elif now != (pytest.approx(then, rel=1e-9) if isinstance(then, float) else then):
        yield f"{where}: {str(then)[:200]} is now {str(now)[:200]}"


def bring_here(client, old_url, new_url):
    """Change only the callback's port, and the leases' ends if this machine's clock is behind."""
    for key in client.scan_iter(f"{PREFIX}*", _type="hash"):
        for field, value in client.hgetall(key).items():
            if old_url.encode() in value:
                client.hset(key, field, value.replace(old_url.encode(), new_url.encode()))
    for key in (PREFIX + "queue", PREFIX + "leases"):
        client.zadd(key, dict.fromkeys(client.zrange(key, 0, -1), 1000 * int(time.time())), lt=True)


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def old(request, tmp_path_factory):
    """The service on a release's store. `replies` are from before any worker touched it."""
    folder = tmp_path_factory.mktemp("old")
    notes = json.loads(gzip.decompress((request.param / "replies.json.gz").read_bytes()))
    with ExitStack() as stack:
        store, callback = stack.enter_context(Redis(folder)), stack.enter_context(Callback())
        assert import_store(store.url, request.param / "store.jsonl.gz") == len(notes["jobs"])
        store.client.delete(PREFIX + "format")  # the import's
        if "declared" in notes["jobs"]:  # format 1 did not write its number
            store.client.set(PREFIX + "format", 2)
        flags = ["--redis-url", store.url, "--api-keys", KEY]
        api = stack.enter_context(Service(folder, *flags, workers=0, key=KEY))
        replies = {path: api.http.get(path) for path in notes["replies"]}
        bring_here(store.client, notes["url"], callback.url)
        stack.enter_context(Worker(folder, store.url))
        yield SimpleNamespace(api=api, callback=callback, now=replies, **notes)


def rows(csv):
    return csv.splitlines()[1:]


def check_kept(old, name, job_id=None):
    """Asserts that the job, or its refinement, begins with what the release stored for it."""
    then = rows(old.replies[f"/v1/jobs/{old.jobs[name]}/evaluations.csv"])
    now = rows(old.api.http.get(f"/v1/jobs/{job_id or old.jobs[name]}/evaluations.csv").text)
    assert len(then) >= 20
    assert now[: len(then)] == then


def test_every_reply_is_as_it_was(old):
    now = {path: r.text if ".csv" in path else r.json() for path, r in old.now.items()}
    assert list(differences(old.replies, now)) == []


def test_an_idempotency_key_still_gives_its_job(old):
    again = old.api.http.post("/v1/jobs", json=old.request, headers={"Idempotency-Key": "once"})
    assert again.json().get("id") == old.jobs["succeeded"], again.text


def test_a_half_done_callback_job_finishes(old):
    result = old.api.result(old.jobs["callback"])
    assert result["converged"]
    assert worst_error(result) < 0.01
    check_kept(old, "callback")


def test_a_half_done_pull_job_takes_the_answer_to_its_old_batch_and_finishes(old):
    job_id = old.jobs["pull"]
    answer(old.api, job_id, old.batch)
    work(old.api, job_id, log_density)
    result = old.api.result(job_id)
    assert result["converged"]
    assert worst_error(result) < 0.01
    check_kept(old, "pull")


def test_a_queued_model_runs_on_its_stored_table(old):
    marginals = {each["name"]: each for each in old.api.result(old.jobs["queued"])["marginals"]}
    slope, _ = np.polyfit(TABLE["x"], TABLE["y"], 1)
    assert marginals["x"]["quantiles"]["0.5"] == pytest.approx(slope, abs=0.01)


def test_a_cancelled_job_is_refined(old):
    refined = old.api.refine(old.jobs["cancelled"])
    assert worst_error(old.api.result(refined)) < 0.01
    check_kept(old, "cancelled", refined)


def test_a_job_that_was_refined_to_another_prior_finishes(old):
    if "reweighted" not in old.jobs:
        pytest.skip("Format 1 had no priors.")
    work(old.api, old.jobs["reweighted"], fails_far_out)
    result = old.api.result(old.jobs["reweighted"])
    assert worst_error(result, {"x": stats.norm(0, np.sqrt(0.5))}) < 0.01
    assert result["reused_evaluations"] > 12
    check_kept(old, "reweighted")


def test_a_name_still_runs(old):
    assert worst_error(old.api.solve({"model": "mine", "seed": 1})) < 0.01
