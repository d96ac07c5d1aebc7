"""Evaluate a registered model inside the worker."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from marginald_worker.contract.limits import Limits
from marginald_worker.contract.outcome import Outcome, PointError
from marginald_worker.contract.signature import PLAIN, Signature
from marginald_worker.errors import JobError
from marginald_worker.evaluators.model_answers import AnswerReader
from marginald_worker.evaluators.model_thread import HangError, ModelThread
from marginald_worker.evaluators.source import Checkpoint, Keep, split
from marginald_worker.inference.problem import Array, Values, describe
from marginald_worker.models.model import BoundModel

logger = logging.getLogger(__name__)

# A batch cannot be interrupted, so this is how long a cancelled job's model goes on computing.
_BATCH_SECONDS = 0.25
# One quick batch says little: a model may return early where its density is zero.
_GROWTH = 8
_MOST_POINTS = 8192
# 8 MiB of answers in one batch, however many latents there are.
_MOST_NUMBERS = 2**20
# A call hangs only if it also takes this many times as long as any that returned.
_HANG_RATIO = 20
# A call that hangs keeps its thread for as long as the worker lives.
_MOST_HANGS = 16
HUNG = PointError.raised("It did not return in time (--model-timeout).")


class InProcessSource:
    """Calls the model in batches. One that raises or hangs is split, to find the bad points."""

    def __init__(
        self,
        model: BoundModel,
        limits: Limits | None = None,
        signature: Signature = PLAIN,
        thread: ModelThread | None = None,
    ) -> None:
        self._model, self._thread = model, thread or ModelThread()
        self._limits = limits or Limits()
        self.warnings = model.warnings
        self._batch_size = 1
        self._slowest: float | None = None
        self._has_logged = False
        self._hangs = 0
        self._signature = signature
        self._reader = AnswerReader(model.names, signature, self._limits.max_latents)

    @classmethod
    def bound_by(
        cls,
        bind: Callable[[], BoundModel],
        limits: Limits,
        signature: Signature,
        checkpoint: Checkpoint,
    ) -> Self:
        """Read the model's data on the thread that will evaluate it."""
        thread = ModelThread()
        try:
            return cls(thread.call(bind, checkpoint), limits, signature, thread)
        except BaseException:
            thread.close()
            raise

    def evaluate(self, points: Array, keep: Keep, checkpoint: Checkpoint) -> None:
        waiting = deque([range(len(points))] if len(points) else [])
        while waiting:
            checkpoint()
            rows = waiting.popleft()
            rows, rest = rows[: self._batch_size], rows[self._batch_size :]
            waiting.extendleft([rest] if rest else [])
            batch = slice(rows.start, rows.stop)
            answer = self._timed(points[batch], checkpoint)
            if isinstance(answer, Values):
                keep(batch, Outcome.of(answer))
            elif len(rows) == 1:
                keep(batch, Outcome.failed([answer]))
            else:
                # Each step of the search for a point that hangs would cost a timeout.
                parts = split(rows, len(rows)) if answer is HUNG else split(rows)
                waiting.extendleft(reversed(parts))

    def close(self) -> None:
        self._thread.close()

    def _timed(self, points: Array, checkpoint: Checkpoint) -> Values | PointError:
        limit = max(self._limits.model_timeout, _HANG_RATIO * (self._slowest or math.inf))
        began = time.perf_counter()
        try:
            answer = self._thread.call(partial(self._answer, points), checkpoint, limit)
        except HangError:
            self._hangs += 1
            if self._hangs > _MOST_HANGS:
                raise JobError(
                    "model_error",
                    f"The model has hung {self._hangs} times (--model-timeout), last on a batch "
                    f"that starts at {describe(self._model.names, points[0])}. Refine the job "
                    "with bounds that exclude such points.",
                ) from None
            return HUNG
        if isinstance(answer, Values):
            seconds = time.perf_counter() - began
            self._slowest = max(self._slowest or 0.0, seconds)
            self._resize(answer, seconds)
        return answer

    def _resize(self, values: Values, seconds: float) -> None:
        width = self._signature.width(values)
        in_time = len(values) * _BATCH_SECONDS / max(seconds, 1e-9)
        limits = (in_time, _GROWTH * self._batch_size, _MOST_POINTS, _MOST_NUMBERS / width)
        self._batch_size = max(1, int(min(limits)))

    def _answer(self, points: Array) -> Values | PointError:
        try:
            # Far-out points overflow; the result says so if that gives NaN. The copy lets a
            # model write to its argument.
            with np.errstate(all="ignore"):
                reply = self._model.log_density(np.array(points, order="C"))
                slopes = self._model.gradient if self._signature.has_gradient else None
                gradient = None if slopes is None else slopes(np.array(points, order="C"))
            return self._reader.read(points, reply, gradient)
        except JobError:
            raise
        except (Exception, SystemExit) as error:
            # The user gets one line about each exception, and the operator the first traceback.
            if not self._has_logged:
                logger.error("A model raised an exception", exc_info=error)
            self._has_logged = True
            return PointError.raised(f"{type(error).__name__}: {error}".removesuffix(": "))
