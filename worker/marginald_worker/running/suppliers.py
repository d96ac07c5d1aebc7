"""The two ways in which new evaluations reach the journal: asked for, or brought by clients."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from marginald_worker.contract.outcome import Outcome, PointError
from marginald_worker.contract.quantity_names import settle
from marginald_worker.contract.request import JobRequest
from marginald_worker.errors import JobError
from marginald_worker.evaluators.source import Source
from marginald_worker.inference.problem import Array, BudgetSpentError, Indices
from marginald_worker.running.checkpoints import Checkpoints
from marginald_worker.running.interim import Interim
from marginald_worker.running.journal import Answered, Journal, joined
from marginald_worker.running.recall import Recall
from marginald_worker.running.turn import Turn
from marginald_worker.sameness.comparison import Ask, check_unchanged
from marginald_worker.sameness.reference import Reference
from marginald_worker.store import entries
from marginald_worker.store.attempt import InterruptedJobError, JournalState

_LOOK_SECONDS = 0.5
# A client that leaves after every round pays for a full check only this often.
_POINTS_FOR_EACH_CHECK = 160
# Another job may have killed a worker once while this point was being evaluated.
_DEATHS_TO_BLAME = 2
# Each death also interrupts the worker's other jobs.
_MOST_DEADLY_POINTS = 4
_DEADLY = PointError("worker_lost", "The worker's process died each time that it evaluated this.")

Note = Callable[[Indices, Outcome], None]
"""Takes rows of a round and what became of them, once they are stored. It may raise `JobError`."""


class Supplier(Protocol):
    def check(self) -> None:
        """Raise `JobError` if the job refines another, and its model is no longer the same."""

    def supply(self, points: Array, rows: Indices, note: Note) -> None:
        """Get evaluations into the journal, and either note them all or leave them to recall."""

    def close(self) -> None: ...


@dataclass
class _Supplier:
    request: JobRequest
    journal: Journal
    turn: Turn
    interim: Interim
    checkpoints: Checkpoints

    def _while_waiting(self) -> None:
        self.turn.checkpoint()
        self.checkpoints.store_if_due()
        self.interim.store_if_due()

    def check(self) -> None:
        state = self.turn.attempt.journal_state()
        if not state.inherited or state.passed_checks or state.trusted is None:
            return
        try:
            with self.turn.waiting(elsewhere=self.request.model is None):
                self._check_model()
        except BudgetSpentError as error:
            raise JobError(
                "budget_too_small",
                f"`{error.budget}` ran out before the model was checked against the stored "
                "evaluations. They are kept: refine this job with a larger budget.",
            ) from None

    def _check_model(self) -> None:
        raise NotImplementedError

    def _compare(self, points: Array, stored: Outcome, ask: Ask, glance: int | None) -> None:
        if reference := Reference.of(self.request, points, stored):
            check_unchanged(reference, ask, glance)


@dataclass
class SourceSupplier(_Supplier):
    """Asks a callback or a model. It is `wary` of a model that may have killed its last worker."""

    source: Source
    wary: bool = False
    _trusts: bool = False

    def supply(self, points: Array, rows: Indices, note: Note) -> None:
        if not self._trusts:
            self._check_model()
        stored = self.journal.earlier.values
        if not (
            self.wary
            and stored.answered.any()
            and list(stored.errors.values()).count(_DEADLY) < _MOST_DEADLY_POINTS
        ):
            return self._buy(points, rows, note)
        for row in rows[:, None]:
            if self.turn.attempt.announce(points[row]) < _DEATHS_TO_BLAME:
                self._buy(points, row, note)
            else:
                note(row, self.journal.append(points[row], Outcome.failed([_DEADLY])))
        self.wary = False
        return None

    def close(self) -> None:
        self.source.close()

    def _buy(self, points: Array, rows: Indices, note: Note) -> None:
        wanted = points if len(rows) == len(points) else points[rows]

        def keep(batch: slice, outcome: Outcome) -> None:
            note(rows[batch], self.journal.append(wanted[batch], outcome))
            self.turn.after_batch()

        self.source.evaluate(wanted, keep, self._while_waiting)

    def _check_model(self) -> None:
        """In full once after `refine`. A worker that takes a job over asks for one point."""
        attempt, stored = self.turn.attempt, self.journal.earlier
        in_doubt = attempt.journal_state().trusted is not None
        self._compare(stored.points, stored.values, self._ask, None if in_doubt else 1)
        if in_doubt:
            attempt.trust()
        self._trusts = True

    def _ask(self, points: Array) -> Outcome:
        answered: Answered = []

        def keep(batch: slice, outcome: Outcome) -> None:
            answered.append((np.arange(len(points))[batch], outcome))

        self.source.evaluate(points, keep, self._while_waiting)
        return _in_order(answered)


@dataclass
class PullSupplier(_Supplier):
    """Offers rounds to clients, whose answers the API writes straight to the journal."""

    patience: float
    most_bytes: int
    # An earlier attempt may have left a round open, or answered and not yet trusted.
    _may_be_open: bool = True
    _probed: list[Array] = field(default_factory=list)

    def supply(self, points: Array, rows: Indices, note: Note) -> None:
        """It returns before the round's end if a point fails, since that may end the job."""
        if not self._may_be_open:
            self._offer(points[rows], probing=False)
        self._may_be_open = not self._await_round()
        if not self._may_be_open:
            self._check_model()
        self.journal.catch_up()

    def close(self) -> None:
        """An open round outlives the attempt."""

    def _check_model(self) -> None:
        """Check whoever answers now against the trusted entries, and against those in doubt."""
        attempt = self.turn.attempt
        state = attempt.journal_state()
        if state.trusted is None:
            return
        trusted, self._probed = self.journal.trusted(state.trusted), []
        is_frequent = state.passed_checks > 1 + len(trusted.points) // _POINTS_FOR_EACH_CHECK
        glance = 1 if is_frequent else None
        try:
            self._compare(trusted.points, trusted.outcome, self._ask, glance)
            if state.mixed:
                self._drop_if_foreign([*attempt.entries("journal", state.trusted)], state, glance)
        except _VouchedError:
            return
        except JobError as error:
            if error.code != "callback_timeout":
                attempt.distrust()
            raise
        attempt.trust()

    def _drop_if_foreign(
        self, doubtful: list[bytes], state: JournalState, glance: int | None
    ) -> None:
        """The present client has the right model, and will be asked again for what is dropped."""
        try:
            self._compare(*self._unpack(doubtful, state), self._ask, glance)
        except JobError as error:
            if error.code != "model_changed":
                raise
            self.turn.attempt.distrust()

    def _ask(self, points: Array) -> Outcome:
        """Answers that clients gave to an earlier attempt's check still count."""
        attempt = self.turn.attempt
        asked = np.vstack([*self._probed, points])
        while (state := attempt.journal_state()).trusted is not None:
            answers = Recall(*self._unpack([*attempt.entries("probe")], state))
            rows, outcome = answers.take(asked)
            if len(rows) == len(asked):
                self._probed.append(points)
                return outcome.take(np.argsort(rows)[-len(points) :])
            self._offer(np.delete(asked, rows, axis=0), probing=True)
            self._await_round()
        raise _VouchedError

    def _unpack(self, stored: list[bytes], state: JournalState) -> tuple[Array, Outcome]:
        return entries.unpack(stored, self.journal.signature, state.like)[:2]

    def _offer(self, points: Array, probing: bool) -> None:
        most_rows = self.journal.signature.most_points(self.most_bytes, self.journal.like)
        self.turn.attempt.offer(points, probing, most_rows)

    def _await_round(self) -> bool:
        """False if the round is still open, and there are new failures to read."""
        turn = self.turn
        while True:
            turn.woken.clear()
            try:
                self._while_waiting()
            except BudgetSpentError:
                turn.attempt.withdraw()
                raise
            failed = self.journal.failed_points
            match turn.attempt.await_round(self.patience, failed):
                case "answered":
                    return True
                case "failures":
                    return False
                case "deserted":
                    self.checkpoints.store()
                    self.interim.store()
                    if turn.attempt.park(self.patience, turn.seconds_left):
                        raise InterruptedJobError
                case "abandoned":
                    raise JobError(
                        "callback_timeout",
                        "No client has claimed a batch for as long as jobs are kept. The "
                        "evaluations so far are stored: refine this job to go on from them.",
                    )
            turn.woken.wait(_LOOK_SECONDS)


class _VouchedError(Exception):
    """A client whose function the job knows has come, and ended the need for a check."""


def _in_order(answered: Answered) -> Outcome:
    """Batches may name their outputs in different orders, or name none where nothing is finite."""
    like = max((outcome for _, outcome in answered), key=lambda o: np.isfinite(o.log_density).any())
    return joined([(rows, settle(outcome, (), like)[0]) for rows, outcome in answered])
