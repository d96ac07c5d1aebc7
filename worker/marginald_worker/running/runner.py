"""Run one job: from its request, through a method, to a stored result or error."""

import logging
import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from marginald_worker.contract.methods import BoxMethod
from marginald_worker.contract.parameters import Parameter
from marginald_worker.contract.problem_details import ProblemDetails
from marginald_worker.contract.request import JobRequest
from marginald_worker.contract.result import Summary
from marginald_worker.errors import JobError
from marginald_worker.evaluators.callback import open_callback
from marginald_worker.evaluators.in_process import InProcessSource
from marginald_worker.evaluators.source import Source
from marginald_worker.inference.adaptive import method as adaptive
from marginald_worker.inference.box import method as box
from marginald_worker.inference.estimate import Estimate
from marginald_worker.inference.problem import Array, BudgetSpentError, Problem, Values
from marginald_worker.models.model import DataError
from marginald_worker.models.registry import Registry, UnknownModelError
from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.running.journal import Journal, joined
from marginald_worker.running.suppliers import PullSupplier, SourceSupplier, Supplier
from marginald_worker.running.turn import Turn
from marginald_worker.settings import WorkerSettings
from marginald_worker.store.tables import pack_result

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Runner:
    settings: WorkerSettings
    registry: Registry
    rule: AddressRule

    def run(self, turn: Turn) -> None:
        """End the job, unless `InterruptedJobError` passes through."""
        try:
            self._run(turn)
            return
        except JobError as error:
            failure = error
        except Exception:
            logger.exception("The job met a fault in marginald")
            failure = JobError(
                "internal",
                "marginald met a fault of its own. The evaluations are stored, and the service's "
                "log has the details under this job's id. Try another `seed`, and report it.",
            )
        turn.attempt.fail(ProblemDetails.of(failure.code, failure.detail))
        logger.info("Job failed", extra={"code": failure.code})

    def _run(self, turn: Turn) -> None:
        attempt = turn.attempt
        if attempt.claim.lost >= self.settings.max_attempts:
            raise JobError(
                "worker_lost",
                f"{attempt.claim.lost} workers in a row died while they ran this job, perhaps for "
                "lack of memory. Its evaluations are stored: refine it once the cause is mended.",
            )
        request = JobRequest.restore(attempt.claim.request)
        turn.limit_to(request.max_seconds)
        parameters = request.parameters or []
        journal = Journal(attempt, [p.name for p in parameters], self.settings.max_job_bytes)
        with closing(self._supplier(request, journal, turn)) as supplier:
            evaluate = _evaluator(parameters, journal, supplier, turn, request.model is None)
            found = _solve(request, evaluate, turn)
        summary = Summary.of(found, request, 0)
        attempt.succeed(summary, pack_result(found))
        logger.info(
            "Job succeeded", extra={"converged": found.converged, "evaluations": found.evaluations}
        )

    def _supplier(self, request: JobRequest, journal: Journal, turn: Turn) -> Supplier:
        names = [parameter.name for parameter in request.parameters or []]
        if request.pull:
            return PullSupplier(turn.attempt, journal, turn, names, self.settings.park_seconds)
        if request.callback is None:
            return SourceSupplier(self._model(request), journal, turn, names)
        source = open_callback(
            request.callback,
            job_id=turn.attempt.claim.job_id,
            names=names,
            context=request.context,
            rule=self.rule,
            limits=self.settings,
            answered_before=len(journal.earlier.points) > 0,
            observe=turn.attempt.observe_latency,
        )
        return SourceSupplier(source, journal, turn, names)

    def _model(self, request: JobRequest) -> Source:
        try:
            return InProcessSource(self.registry.bind(request.model or "", request.data))
        except (UnknownModelError, DataError) as error:
            raise JobError(
                "model_error",
                f"A worker refuses what the API accepted: {error} Give both the same --models.",
            ) from error


def _evaluator(
    parameters: list[Parameter], journal: Journal, supplier: Supplier, turn: Turn, elsewhere: bool
) -> Callable[[Array], Values]:
    """A function of the free parameters that pays only for what the journal lacks."""
    free = [not parameter.fixed for parameter in parameters]
    template = np.array([parameter.lower if parameter.fixed else 0.0 for parameter in parameters])

    def evaluate(free_points: Array) -> Values:
        points = np.tile(template, (len(free_points), 1))
        points[:, free] = free_points
        answered, missing = journal.recall(points, np.arange(len(points)))
        while len(missing):
            journal.check_room(len(missing))
            with turn.waiting(elsewhere):
                if supplied := supplier.supply(points, missing):
                    return joined(answered + supplied)
            recalled, missing = journal.recall(points, missing)
            answered += recalled
        return joined(answered)

    return evaluate


def _solve(request: JobRequest, evaluate: Callable[[Array], Values], turn: Turn) -> Estimate:
    free = [parameter for parameter in request.parameters or [] if not parameter.fixed]
    problem = Problem(
        names=tuple(p.name for p in free),
        lower=np.array([-math.inf if p.lower is None else p.lower for p in free]),
        upper=np.array([math.inf if p.upper is None else p.upper for p in free]),
        initial=np.array([math.nan if p.initial is None else p.initial for p in free]),
        evaluate=evaluate,
        tolerance=request.tolerance,
        max_evaluations=request.max_evaluations or 0,
        report=turn.attempt.report,
    )
    rng = np.random.default_rng(request.seed)
    try:
        if isinstance(request.method, BoxMethod):
            return box.solve(problem, request.method.options(), rng)
        return adaptive.solve(problem, request.method.options(), rng)
    except BudgetSpentError as error:
        raise JobError(
            "budget_too_small",
            f"`{error.budget}` ran out before there was any answer to give. The evaluations are "
            "stored: refine this job with a larger budget.",
        ) from None
