"""A job's log posterior, answered from its journal or else by the model."""

from dataclasses import replace

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.request import JobRequest
from marginald_worker.inference.problem import Array, BudgetSpentError, Problem, Progress, Values
from marginald_worker.running.failures import Failures
from marginald_worker.running.former_prior import former_of
from marginald_worker.running.free_parameters import FreeParameters
from marginald_worker.running.journal import Journal, joined
from marginald_worker.running.model_check import offset_of, within
from marginald_worker.running.suppliers import Supplier
from marginald_worker.running.turn import Turn


class Posterior:
    """Pays only for what the journal lacks. The journal holds the function's own values.

    `asked` counts the points that the model has answered for this job, in any attempt, and
    `reused` those that the method was given without asking.
    """

    def __init__(
        self, request: JobRequest, journal: Journal, supplier: Supplier, turn: Turn
    ) -> None:
        self._request, self._journal, self._supplier, self._turn = request, journal, supplier, turn
        self._parameters = request.parameters or []
        self.free = FreeParameters(self._parameters)
        has_answered = bool(journal.earlier.values.answered.any())
        self.failures = Failures(request.on_error, self._parameters, has_answered)
        self._brought: list[tuple[Array, Array]] = []
        self.asked = self.reused = self._stored_besides = 0

    def admit(self, earlier: Array) -> None:
        """Check a request's earlier evaluations, (n, d + 1), and hold them for the method."""
        points = earlier[:, :-1].copy()
        # A file may have rounded a fixed value.
        on_fixed = ~self.free.is_free & np.isclose(points, self.free.template, rtol=1e-5, atol=0)
        points, log_density = self._usable(
            np.where(on_fixed, self.free.template, points), earlier[:, -1]
        )

        def ask(some: Array) -> Array:
            if self.asked + len(some) > (self._request.max_evaluations or 0):
                raise BudgetSpentError("max_evaluations")
            outcome = self._round(some)
            self.failures.refuse_any(some, outcome, " at one of `earlier_evaluations`")
            return outcome.log_density

        offset = offset_of(points, log_density, self._parameters, ask)
        self._brought = [(points, log_density + offset)]
        self._stored_besides += self.asked

    def problem(self) -> Problem:
        budget = (self._request.max_evaluations or 0) - self.asked
        return replace(
            self.free.problem(self._evaluate, self._request.tolerance, budget),
            report=self._report,
            take_earlier=self._take_earlier,
            searched_before=self._turn.attempt.claim.searched_before,
            former=former_of(self.free, self._journal, self._request.tolerance, self._turn),
            failed_points=self._failed_points,
            stop_if_asked=self._turn.stop_if_asked,
        )

    def _evaluate(self, free_points: Array) -> Values:
        outcome = self._round(self.free.with_fixed(free_points))
        log_density = np.where(outcome.answered, outcome.log_density, -np.inf)
        values = Values.join([outcome])
        return replace(values, log_density=log_density)

    def _round(self, points: Array) -> Outcome:
        answered, missing = self.failures.recall(points)
        count = len(missing)

        def note(rows: np.ndarray, outcome: Outcome) -> None:
            answered.append((rows, outcome))
            self.failures.check_batch(points[rows], outcome)

        while sum(len(rows) for rows, _ in answered) < len(points):
            recalled, missing = self._journal.recall(points, missing)
            for part in recalled:
                note(*part)
            if len(missing):
                self._journal.check_room(len(missing))
                with self._turn.waiting(elsewhere=self._request.model is None):
                    self._supplier.supply(points, missing, note)
        outcome = joined(answered or [(missing, Outcome.failed([]))])
        self.asked += count
        self.failures.check_round(points, outcome)
        return outcome

    def _take_earlier(self) -> tuple[Array, Values] | None:
        stored = self._journal.take_passed_over()
        self._stored_besides += sum(len(points) for points, _ in stored)
        parts, self._brought = [p for p in stored + self._brought if len(p[0])], []
        if not parts:
            return None
        points, log_density = self._usable(*map(np.concatenate, zip(*parts, strict=True)))
        self.reused += len(points)
        free_points = points[:, self.free.is_free]
        return (free_points, Values.plain(log_density)) if len(points) else None

    def _usable(self, points: Array, log_density: Array) -> tuple[Array, Array]:
        """The distinct points inside the bounds that have a value, sorted.

        So their order does not depend on how they were batched.
        """
        rows = np.flatnonzero(within(points, self._parameters) & (log_density < np.inf))
        rows = rows[np.unique(points[rows], axis=0, return_index=True)[1]]
        return points[rows], log_density[rows]

    def _failed_points(self) -> Array | None:
        points = self.failures.points[:, self.free.is_free]
        return points if len(points) and self._request.on_error == "auto" else None

    def _report(self, progress: Progress) -> None:
        """The job counts all that it has stored, and the method only what it asked for."""
        if (expected := progress.expected_evaluations) is not None:
            progress = replace(progress, expected_evaluations=expected + self._stored_besides)
        self._turn.attempt.report(progress)
