"""Record what a release promises: its interface, a small store, and its replies about that store.

    python -m tests.promises.record CHECKOUT MODULE NAME

PYTHONPATH must lead to the release's service, worker and Python client. MODULE runs its command:
`service` for 0.1.0 (commit 0b49dd2), and `marginald_service` since. NAME is the recording's folder.
A recording is never changed.
"""

import gzip
import json
import os
import signal
import sys
import tempfile
from pathlib import Path

import numpy as np

from marginald_worker.store.archive import export_store
from tests.promises import interface
from tests.support.callback import PARAMETERS, Callback, log_density
from tests.support.service import Api, Process, Redis, children_of, free_port, until

KEY = "the-key-of-the-recorded-store"
CENTURY = 100 * 365 * 86_400
TABLE = {"y": [1.1, 2.3, 2.8, 4.4, 4.9, 6.2, 6.8, 8.1], "x": [1, 2, 3, 4, 5, 6, 7, 8]}


def one_parameter(points):
    return {"log_density": -(points[:, 0] ** 2) / 2, "derived": {"twice": 2 * points[:, 0]}}


def answer(api, job_id, batch):
    values = log_density(np.array(batch["points"])).tolist()
    path = f"/v1/jobs/{job_id}/batches/{batch['batch_id']}"
    api.http.put(path, json={"log_density": values}).raise_for_status()


def _ended_jobs(api, callback):
    callback.function = one_parameter
    request = {"callback": callback.url, "parameters": ["θ"], "seed": 1, "label": "première"}
    first = api.http.post("/v1/jobs", json=request, headers={"Idempotency-Key": "once"}).json()
    assert api.result(first["id"])["converged"]
    callback.function = lambda points: {"log_density": ["Inf"] * len(points)}
    with Callback(lambda _: {}) as receiver:
        failed = api.submit(callback.request(webhook={"url": receiver.url, "secret": "plain"}))
        until(lambda: api.job(failed)["webhook"]["status"] == "delivered")
    callback.function = log_density
    cancelled = _held_job(api, callback)
    api.http.post(f"/v1/jobs/{cancelled}/cancel").raise_for_status()
    return {"succeeded": first["id"], "failed": failed, "cancelled": cancelled}, request


def fails_far_out(points):
    """A standard normal likelihood, from a solver that gives up beyond 6."""
    x = np.asarray(points)[:, 0]
    errors = ["Too far" if each > 6 else None for each in x]
    return {"log_density": np.where(x > 6, np.nan, -(x**2) / 2), "error": errors}


def with_prior(sd):
    return [{"name": "x", "prior": {"family": "normal", "sd": sd}}]


def _declared_job(api):
    """With what format 2 added: a declared prior, earlier evaluations and failed points."""
    points = np.linspace(-2, 2, 12)[:, None]
    earlier = {"points": points.tolist(), "log_density": (-(points[:, 0] ** 2) / 2).tolist()}
    request = {"pull": True, "parameters": with_prior(10), "earlier_evaluations": earlier}
    work(api, job_id := api.submit(request | {"seed": 1}), fails_far_out)
    assert api.ended(job_id)["model_errors"]["count"]
    return job_id


def work(api, job_id, function):
    """Answer a pull job's batches until it ends."""
    path = f"/v1/jobs/{job_id}/batches"
    while (reply := api.http.post(f"{path}?wait=60&min_points=1000")).status_code == 200:
        body = json.dumps(function(reply.json()["points"]), default=np.ndarray.tolist)
        headers = {"Content-Type": "application/json"}
        url = f"{path}/{reply.json()['batch_id']}"
        api.http.put(url, content=body, headers=headers).raise_for_status()


def _held_job(api, callback):
    callback.holding.clear()
    callback.hold_after(callback.evaluations + 60)
    job_id = api.submit(callback.request())
    assert callback.holding.wait(60)
    return job_id


def _pull_job(api):
    """Half done, with one batch of its round lent and not answered."""
    job_id = api.submit({"pull": True, "parameters": PARAMETERS, "seed": 1})
    while True:
        batch = api.http.post(f"/v1/jobs/{job_id}/batches?wait=60&max_points=4").json()
        if api.job(job_id)["progress"]["evaluations"] >= 60:
            return job_id, batch
        answer(api, job_id, batch)


def _replies(api, jobs):
    paths = ["/v1/jobs", "/v1/models/mine", *(f"/v1/jobs/{job}" for job in jobs.values())]
    paths += [f"/v1/jobs/{job}/evaluations.csv" for job in jobs.values()]
    parts = "result", "summary.csv", "draws.csv", "marginals/θ?x=0.5&p=0.1&level=0.9"
    paths += [f"/v1/jobs/{jobs['succeeded']}/{part}" for part in parts]
    replies = {path: api.http.get(path).raise_for_status() for path in paths}
    return {path: r.text if ".csv" in path else r.json() for path, r in replies.items()}


def _without_implied(lines):
    implied = {line.rpartition(" is ")[0] for line in lines}
    return sorted(lines - implied)


def record(root, program, name, scratch):
    folder, port = Path(__file__).parent / name, free_port()
    folder.mkdir()
    api = Api(f"http://127.0.0.1:{port}", KEY)
    with Redis(scratch) as store, Callback() as callback:
        serve = [*program, "serve", "--port", port, "--redis-url", store.url, "--api-keys", KEY]
        serve += ["--retention-seconds", CENTURY]
        with Process([*serve, "--workers", 1], scratch / "log") as service:
            until(api.answers)
            lines = [*interface.of_service(api.http), *interface.of_commands(program)]
            named = {"callback": callback.url, "parameters": PARAMETERS, "description": "Mine"}
            api.http.put("/v1/models/mine", json=named).raise_for_status()
            jobs, request = _ended_jobs(api, callback)
            if any("earlier_evaluations" in line for line in lines):
                jobs["declared"] = _declared_job(api)
            jobs["callback"] = _held_job(api, callback)
            jobs["pull"], batch = _pull_job(api)
            service.signal(signal.SIGSTOP)
            for worker in children_of(service.popen.pid):
                os.kill(worker, signal.SIGKILL)
            service.kill()
        with Process([*serve, "--workers", 0], scratch / "log"):
            until(lambda: api.answers("/healthz"))
            data = {"family": "normal", "response": "y", "table": TABLE}
            jobs["queued"] = api.submit({"model": "glm", "data": data, "seed": 1})
            if "declared" in jobs:
                jobs["reweighted"] = api.refine(jobs["declared"], parameters=with_prior(1))
            notes = {"jobs": jobs, "request": request, "batch": batch, "url": callback.url}
            notes["replies"] = _replies(api, jobs)
        # Names expire a year after their last use, which would be the end of the test.
        for key in store.client.scan_iter("marginald:*:models"):
            store.client.expire(key, CENTURY)
        export_store(store.url, folder / "store.jsonl.gz")
    lines += [*interface.of_python(root), *interface.of_r(root), *interface.of_julia(root)]
    (folder / "interface.txt").write_text("\n".join(_without_implied(set(lines))) + "\n")
    (folder / "replies.json.gz").write_bytes(gzip.compress(json.dumps(notes).encode()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        checkout, module, name = sys.argv[1:]
        record(Path(checkout), [sys.executable, "-P", "-m", module], name, Path(directory))
