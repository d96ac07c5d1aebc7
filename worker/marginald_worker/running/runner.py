"""Run one job: from its request, through a method, to a stored result or error."""

import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from marginald_worker.contract.method_fields import BoxMethod
from marginald_worker.contract.problem_details import ProblemDetails
from marginald_worker.contract.request import JobRequest
from marginald_worker.contract.result import ResultWarning, Summary
from marginald_worker.contract.signature import Signature
from marginald_worker.errors import JobError
from marginald_worker.evaluators.callback import open_callback
from marginald_worker.evaluators.in_process import InProcessSource
from marginald_worker.evaluators.source import Source
from marginald_worker.inference.adaptive import loop as adaptive
from marginald_worker.inference.box import algorithm as box
from marginald_worker.inference.estimate import Estimate
from marginald_worker.inference.problem import BudgetSpentError, FailureInMassError
from marginald_worker.models.model import DataError
from marginald_worker.models.registry import Registry, UnknownModelError
from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.running.checkpoints import Checkpoints
from marginald_worker.running.interim import Interim
from marginald_worker.running.journal import Journal
from marginald_worker.running.log_posterior import Posterior
from marginald_worker.running.suppliers import PullSupplier, SourceSupplier, Supplier
from marginald_worker.running.turn import Turn
from marginald_worker.store.entries import Runs
from marginald_worker.store.packed_results import pack_result
from marginald_worker.worker_settings import WorkerSettings

logger = logging.getLogger(__name__)

_UNUSED = {
    "gradient": "The model's answers had a `gradient`, which was not used. To use it, and need far "
    'fewer evaluations, set "gradient": true in the request.',
    "predictions": "The model's answers had `predictions`, which were not used. To learn from "
    "them, and need far fewer runs, give the data and their noise as `observations`.",
}


@dataclass(frozen=True)
class Runner:
    settings: WorkerSettings
    registry: Registry
    rule: AddressRule

    def run(self, turn: Turn) -> None:
        """End the job, unless `InterruptedJobError` passes through."""
        interim, checkpoints = Interim(turn), Checkpoints(turn.attempt)
        try:
            try:
                while not (ended := self._run(turn, interim, checkpoints)):
                    checkpoints.store()
            finally:
                checkpoints.store()
            summary, found = ended
            turn.attempt.succeed(summary, pack_result(found))
            facts = {"converged": summary.converged, "evaluations": summary.evaluations}
            logger.info("Job succeeded", extra=facts)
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
        if failure.code != "model_changed":  # the journal is then another model's
            interim.store()
        problem = ProblemDetails.of(failure.code, failure.detail)
        turn.attempt.fail(problem.model_copy(update={"point": failure.point}))
        logger.info("Job failed", extra={"code": failure.code})

    def _run(
        self, turn: Turn, interim: Interim, checkpoints: Checkpoints
    ) -> tuple[Summary, Estimate] | None:
        """None if the method must run again, since a point that had failed has been answered."""
        attempt = turn.attempt
        if attempt.claim.lost >= self.settings.max_attempts:
            raise JobError(
                "worker_lost",
                f"{attempt.claim.lost} workers in a row died while they ran this job, perhaps for "
                "lack of memory. Its evaluations are stored: refine it once the cause is mended.",
            )
        request = JobRequest.restore(attempt.claim.request)
        turn.limit_to(request.max_seconds)
        journal = Journal(attempt, request.signature(), self.settings.max_job_bytes)
        model = None if request.model is None else self._model(request, journal.signature, turn)
        job = request, journal, turn, interim, checkpoints
        with closing(self._supplier(job, model)) as supplier:
            supplier.check()
            posterior = Posterior(request, journal, supplier, turn)
            summariser = partial(_summariser, request, posterior, model.warnings if model else ())
            found = _solve(
                request,
                posterior,
                attempt.earlier_evaluations(journal.signature),
                lambda make: interim.offer(make, summariser()),
                checkpoints.offer,
            )
        return None if found is None else (summariser()(found), found)

    def _supplier(
        self, job: tuple[JobRequest, Journal, Turn, Interim, Checkpoints], model: Source | None
    ) -> Supplier:
        request, journal, turn, *_ = job
        if model is not None:
            return SourceSupplier(*job, model, wary=turn.attempt.claim.lost > 0)
        if request.callback is None:
            return PullSupplier(*job, self.settings.park_seconds, self.settings.max_body_bytes)
        source = open_callback(
            request.callback,
            job_id=turn.attempt.claim.job_id,
            signature=journal.signature,
            workers=request.workers,
            rule=self.rule,
            limits=self.settings,
            answered_before=bool(journal.earlier.values.answered.any()),
            observe=turn.attempt.observe_latency,
        )
        return SourceSupplier(*job, source)

    def _model(self, request: JobRequest, signature: Signature, turn: Turn) -> InProcessSource:
        bind = partial(
            self.registry.bind_stored, request.model or "", request.data, signature.names
        )
        try:
            return InProcessSource.bound_by(bind, self.settings, signature, turn.stop_if_asked)
        except DataError as error:
            raise JobError("model_error", error.detail) from error
        except UnknownModelError as error:
            raise JobError(
                "model_error",
                f"A worker refuses what the API accepted: {error} Give both the same --models.",
            ) from error


def _solve(
    request: JobRequest,
    posterior: Posterior,
    earlier: Runs | None,
    offer_interim: Callable[[Callable[[], Estimate]], None],
    offer_checkpoint: Callable[[Callable[[], bytes]], None],
) -> Estimate | None:
    """None if the method stopped at a failed point, where the model has since answered."""
    rng, failures = np.random.default_rng(request.seed), posterior.rounds.failures
    try:
        if earlier is not None and not isinstance(request.method, BoxMethod):
            posterior.admit(earlier.points, earlier.outcome)
        problem = replace(
            posterior.problem(), offer_interim=offer_interim, offer_checkpoint=offer_checkpoint
        )
        try:
            if isinstance(request.method, BoxMethod):
                return box.solve(problem, request.method.options(), rng)
            return adaptive.solve(problem, request.method.options(), rng)
        except FailureInMassError as error:
            is_whole = len(error.point) == problem.dimension
            inputs = error.point[problem.inputs] if is_whole else error.point
            point = failures.nearest(posterior.free.with_fixed(inputs[None])[0])
            if posterior.rounds.recovers(point):
                return None
            raise failures.in_mass(point) from None
    except BudgetSpentError as error:
        raise JobError(
            "budget_too_small",
            f"`{error.budget}` ran out before there was any answer to give. The evaluations are "
            "stored: refine this job with a larger budget.",
        ) from None
    except JobError as error:
        if error.code != "no_finite_density":
            raise
        causes = [notice.message for notice in failures.notices()]
        raise JobError(error.code, " ".join([error.detail, *causes])) from None


def _summariser(
    request: JobRequest, posterior: Posterior, slips: Sequence[str]
) -> Callable[[Estimate], Summary]:
    """Sums up an estimate, with the job's counts and failures as they are now."""
    rounds, reused = posterior.rounds, posterior.reused
    asked, retried, notices = rounds.asked, rounds.retries.spent, rounds.failures.notices()
    advice = [
        *(ResultWarning.advisory("suspect_data", slip) for slip in slips),
        *(
            ResultWarning.advisory("unused_output", _UNUSED[name])
            for name in sorted(rounds.unused)
            # It is no oversight where the request turns the gradient down, or cannot take one.
            if name != "gradient" or (request.gradient is None and not request.observations)
        ),
    ]

    def summarise(found: Estimate) -> Summary:
        whole = replace(found, evaluations=asked, warnings=found.warnings + notices)
        summary = Summary.of(whole, request, reused)
        summary.retried_evaluations = retried
        summary.warnings += advice
        return summary

    return summarise
