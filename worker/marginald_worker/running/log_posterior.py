"""A job's posterior as a method takes it, with all the runs that are already paid for."""

from dataclasses import replace

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.parameters import within
from marginald_worker.contract.request import JobRequest
from marginald_worker.inference.problem import Array, BudgetSpentError, Problem, Progress, Values
from marginald_worker.running.free_parameters import FreeParameters
from marginald_worker.running.journal import Journal
from marginald_worker.running.rounds import Rounds
from marginald_worker.running.suppliers import Supplier
from marginald_worker.running.turn import Turn
from marginald_worker.sameness.earlier import offset_of


class Posterior:
    """`reused` counts the points that the method was given without asking."""

    def __init__(
        self, request: JobRequest, journal: Journal, supplier: Supplier, turn: Turn
    ) -> None:
        self._request, self._journal, self._turn = request, journal, turn
        self._signature = journal.signature
        self.free = FreeParameters(request, self._signature)
        self.rounds = Rounds(request, journal, supplier, turn)
        self._brought: list[tuple[Array, Outcome]] = []
        self.reused = self._stored_besides = 0

    def admit(self, points: Array, given: Outcome) -> None:
        """Check a request's earlier evaluations against the model, and hold them for the method."""
        # A file may have rounded a fixed value.
        on_fixed = ~self.free.is_free & np.isclose(points, self.free.template, rtol=1e-5, atol=0)
        points, given = self._usable(np.where(on_fixed, self.free.template, points), given)

        def ask(some: Array) -> Outcome:
            if self.rounds.asked + len(some) > (self._request.max_evaluations or 0):
                raise BudgetSpentError("max_evaluations")
            outcome = self.rounds.answer(some)
            self.rounds.failures.refuse_any(some, outcome, " at one of `earlier_evaluations`")
            return outcome

        offset = offset_of(points, given, self._signature, ask)
        self._brought = [(points, replace(given, log_density=given.log_density + offset))]
        self._stored_besides += self.rounds.asked

    def problem(self) -> Problem:
        attempt = self._turn.attempt
        checkpoint, former_checkpoint = attempt.checkpoints()
        budget = (self._request.max_evaluations or 0) - self.rounds.asked
        return replace(
            self.free.problem(self._evaluate, budget),
            report=self._report,
            take_earlier=self._take_earlier,
            searched_before=attempt.claim.searched_before,
            failed_points=self._failed_points,
            stop_if_asked=self._turn.stop_if_asked,
            checkpoint=checkpoint,
            former_checkpoint=former_checkpoint,
        )

    def _evaluate(self, free_points: Array) -> Values:
        return self.free.values(self.rounds.answer(self.free.with_fixed(free_points)))

    def _take_earlier(self) -> tuple[Array, Values] | None:
        stored = self._journal.take_passed_over()
        self._stored_besides += sum(len(points) for points, _ in stored)
        parts, self._brought = [p for p in self._brought + stored if len(p[0])], []
        if not parts:
            return None
        all_points, outcomes = zip(*parts, strict=True)
        points, outcome = self._usable(np.concatenate(all_points), Outcome.join(outcomes))
        self.reused += len(points)
        return (points[:, self.free.is_free], self.free.values(outcome)) if len(points) else None

    def _usable(self, points: Array, outcome: Outcome) -> tuple[Array, Outcome]:
        """The distinct points inside the bounds that have a value, with their newest answers.

        They are sorted, so that their order does not depend on how they were batched.
        """
        usable = within(points, self._signature.inputs) & (outcome.log_density < np.inf)
        if self._signature.series:
            usable &= (outcome.log_density == -np.inf) | ~np.isnan(outcome.predictions).all(axis=1)
        rows = np.flatnonzero(usable)[::-1]
        rows = rows[np.unique(points[rows], axis=0, return_index=True)[1]]
        return points[rows], outcome.take(rows)

    def _failed_points(self) -> Array | None:
        points = self.rounds.failures.points[:, self.free.is_free]
        return points if len(points) and self._request.on_error == "auto" else None

    def _report(self, progress: Progress) -> None:
        """The job counts all that it has stored, and the method only what it asked for."""
        if (expected := progress.expected_evaluations) is not None:
            besides = self._stored_besides + self.rounds.retries.spent
            progress = replace(progress, expected_evaluations=expected + besides)
        self._turn.attempt.report(progress)
