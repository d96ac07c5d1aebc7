"""One call's work on a job: it owns the pool, checks the function, and sees the job to its end."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from marginald_client.cases import read_case
from marginald_client.errors import MarginaldError
from marginald_client.evaluator import Evaluator
from marginald_client.fit import Fit
from marginald_client.function import UserFunction
from marginald_client.messages import how_long_kept, tell
from marginald_client.model_check import check_model
from marginald_client.pools import engine_for
from marginald_client.programs import Program
from marginald_client.progress import Progress, is_shown
from marginald_client.pull import Puller
from marginald_client.results import fetch_fit
from marginald_client.service import Service


@dataclass
class Session:
    """It has no `evaluator` if the service runs the model, as a callback or a registered one."""

    service: Service
    progress: bool | None
    evaluator: Evaluator | None = None

    def pool_fields(self) -> dict[str, int]:
        """What a request says of the pool, so that the job asks for enough points at a time."""
        has_pool = self.evaluator and (self.evaluator.engine.is_concurrent or self._width() > 1)
        return {"workers": self._width()} if has_pool else {}

    def check(self, job_id: str, owner: str | None = None) -> None:
        """Raises `MarginaldError` unless the function gives the values that the job has stored."""
        if self.evaluator:
            shown = is_shown(self.progress)
            check_model(self.service, job_id, self.evaluator, is_shown=shown, owner=owner)

    def finish(self, job_id: str, *, takes_over: bool = False) -> Fit:
        try:
            with Progress(self.service, job_id, self.progress) as progress:
                if self.evaluator is None:
                    progress.follow()
                else:
                    puller = Puller(self.service, job_id, self.evaluator, takes_over=takes_over)
                    puller.run(progress)
        except KeyboardInterrupt as interrupt:
            advice = self._cancel(job_id)
            # The note ends the traceback, so it is seen even where warnings are switched off.
            interrupt.__notes__ = [advice]
            warnings.warn(advice, stacklevel=3)
            raise
        except MarginaldError as error:  # the user needs the id, to resume the job
            raise MarginaldError(error.code, error.detail, job_id) from error.__cause__
        causes = self.evaluator.causes if self.evaluator else None
        return fetch_fit(self.service, job_id, causes, depth=4)

    def _width(self) -> int:
        return self.evaluator.width() if self.evaluator else 1

    def _cancel(self, job_id: str) -> str:
        """Returns what to tell the user."""
        self.service.hurry()
        state = "The service did not answer, and has the evaluations so far."
        with suppress(MarginaldError):
            job = self.service.call("POST", f"/v1/jobs/{job_id}/cancel").json()
            state = f"The job is cancelled. {how_long_kept(job)}"
        return (
            f"{state} interim({job_id!r}) gives the answer so far, and "
            f"resume({job_id!r}{', function' if self.evaluator else ''}) goes on from here."
        )


@contextmanager
def evaluating(
    user: UserFunction | None,
    pool: Any,
    workers: int | None,
    timeout: float | None,
    progress: bool | None,
) -> Iterator[Evaluator | None]:
    """The function on its pool. Whatever was started for it ends with the block."""
    simulator = user.simulator if user else None
    runs_programs = isinstance(simulator, Program) or bool(simulator and simulator.runs_first_alone)
    try:
        with engine_for(pool, workers, timeout, runs_programs=runs_programs) as engine:
            for note in simulator.notes if simulator and progress is not False else ():
                tell(note)
            yield Evaluator(user, engine) if user else None
    finally:
        if simulator:
            simulator.close()


def opened(function: Any) -> Any:
    """The PEST case or PEtab problem that a path names, or else the function itself."""
    if not isinstance(function, str | os.PathLike):
        return function
    return read_case(function)


def predicting(user: UserFunction, observations: Mapping[str, Any] | None) -> UserFunction:
    """A program has to be told which series to read from its output."""
    if not (user.simulator and observations):
        return user
    return replace(user, function=user.simulator.for_observations(observations))
