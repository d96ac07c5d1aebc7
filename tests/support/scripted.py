"""Run a job in this process, against the real API and store, with a method that a test writes."""

import time
from unittest import mock

import numpy as np

from marginald_worker.inference.estimate import Draws, Estimate, Marginal, Table
from marginald_worker.models.registry import Registry
from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.running import runner
from marginald_worker.running.time_slices import Processor
from marginald_worker.running.turn import Turn
from marginald_worker.store.attempt import Attempt, InterruptedJobError
from marginald_worker.store.queue import Queue
from marginald_worker.worker_settings import WorkerSettings
from tests.support.service import until

PLUGINS = "tests.support.plugins:Patchy,tests.support.plugins:Line"


class Death(BaseException):
    """Ends an attempt as a killed worker's ends: with no word to the store."""


def estimate(problem, mean=0.5):
    """A converged answer in which every marginal is uniform."""
    table = Table(np.array([0.0, 1.0]), np.ones(2), np.array([0.0, 1.0]))
    d = problem.dimension
    return Estimate(
        cdf_error=0.001,
        evaluations=0,
        log_evidence=0.0,
        log_evidence_error=None,
        marginals=tuple(Marginal(name, table, mean, 0.3, 0.001) for name in problem.names),
        derived=(),
        latents=(),
        mode=np.zeros(d),
        correlation=np.eye(d),
        draws=Draws(problem.names, np.zeros((1, d)), 1.0),
        history=(),
        warnings=(),
        method={"name": "adaptive"},
    )


class Rounds:
    """A method that asks for given rounds, and records all that it is told."""

    def __init__(self, *rounds, then=lambda problem: None):
        self._rounds, self._then = [np.array(r, dtype=float) for r in rounds], then

    def __call__(self, problem):
        self.problem, self.values = problem, []
        self.earlier = [self._taken()]
        for points in self._rounds:
            rows = points.reshape(len(points), -1)
            self.values.append(problem.log_posterior(rows, problem.evaluate(rows)).tolist())
            self.earlier.append(self._taken())
        self._then(problem)

    def _taken(self):
        taken = self.problem.take_earlier()
        if taken is None:
            return {}
        return dict(zip(taken[0][:, 0], self.problem.log_posterior(*taken), strict=True))


class Bench:
    """A worker for a service that has none, which runs one attempt when it is told to."""

    def __init__(self, service):
        self.service, self._url = service, service.store_url
        self._registry = Registry.load(PLUGINS.split(","))

    def attempt(self, job_id, method, **settings):
        """Returns the job as the attempt left it."""
        queue = Queue(self._url, lease_seconds=0.001)
        claim = until(lambda: queue.claim(take_over=True))
        assert claim.job_id == job_id
        self.claim, self.turn = claim, Turn(Attempt(queue, claim), Processor())
        rule = AddressRule.parse(["loopback"])

        def solve(problem, options, rng):
            self.options = options
            method(problem)
            return estimate(problem)

        with mock.patch.object(runner.adaptive, "solve", solve):
            try:
                runner.Runner(WorkerSettings(**settings), self._registry, rule).run(self.turn)
            except InterruptedJobError:
                self.turn.attempt.release()
            except Death:
                time.sleep(0.002)
        return self.service.job(job_id)

    def run(self, request, method, **settings):
        return self.attempt(self.service.submit(request), method, **settings)

    def refine(self, job, method, /, **changes):
        return self.attempt(self.service.refine(job["id"], **changes), method)
