"""The user's function on its pool: it answers batches, and remembers why points failed."""

import traceback
from collections.abc import Mapping
from typing import Any

import numpy as np

from marginald_client.engine import MOST_WORKERS, Engine
from marginald_client.errors import FunctionError
from marginald_client.fingerprint import fingerprint
from marginald_client.function import Failure, UserFunction
from marginald_client.messages import tell
from marginald_client.programs import RunError, SetupError

Batch = Mapping[str, Any]

_MOST_CAUSES = 1000


class Evaluator:
    def __init__(self, function: UserFunction, engine: Engine) -> None:
        self.function, self.engine = function, engine
        self.fingerprint = fingerprint(function)
        self.causes: dict[tuple[float, ...], BaseException | None] = {}
        """The function's exceptions, by point."""
        self.is_on_trial = bool(function.simulator and function.simulator.runs_first_alone)
        """Whether runs are made alone, as a program's are until one shows that the set-up works."""

    def width(self) -> int:
        return min(self.engine.width(), MOST_WORKERS)

    def answers(self, batch: Batch) -> list[Any]:
        """An answer or a `Failure` for each point, from one worker. Any thread may call it."""
        points = np.array(batch["points"], dtype=float)
        return self.engine.evaluate(self.function.for_batch(batch), points)

    def answers_from_all_workers(self, batch: Batch) -> list[Any]:
        points = np.array(batch["points"], dtype=float)
        return self.engine.evaluate_widely(self.function.for_batch(batch), points)

    def records(self, batch: Batch, answers: list[Any]) -> list[Any]:
        """The body that answers a batch."""
        return list(map(self._record, batch["points"], answers))

    def _record(self, point: list[float], answer: Any) -> Any:
        if not isinstance(answer, Failure):
            self.is_on_trial = False
            return answer
        if isinstance(cause := answer.cause, RunError):
            if self.is_on_trial and not self.causes:
                tell(f"The first run failed. {cause}\n{cause.report}")
            elif cause.folder:
                tell(f"A run failed, and its folder is kept as {cause.folder}. {cause}")
        if self.causes and cause:  # the first keeps its variables, for a debugger
            traceback.clear_frames(cause.__traceback__)
        if len(self.causes) >= _MOST_CAUSES:
            del self.causes[next(iter(self.causes))]
        self.causes[tuple(point)] = cause
        return {"log_density": None, "error": answer.message}


def could_not_run(error: BaseException, job_id: str) -> Exception:
    """The error to raise for one that is no fault of a point."""
    if isinstance(error, SetupError):
        return SetupError(*error.args)
    message = f"The pool could not run the function ({Failure.of(error).message})."
    return FunctionError(message, None, job_id)
