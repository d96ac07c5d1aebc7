"""Evaluate a registered model inside the worker."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from marginald_worker.contract.limits import Limits
from marginald_worker.contract.outcome import Outcome, PointError
from marginald_worker.errors import JobError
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
_HUNG = PointError.raised("It did not return in time (--model-timeout).")


class InProcessSource:
    """Calls the model in batches. One that raises or hangs is split, to find the bad points."""

    def __init__(
        self, model: BoundModel, limits: Limits | None = None, thread: ModelThread | None = None
    ) -> None:
        self._model, self._thread = model, thread or ModelThread()
        self._limits = limits or Limits()
        self.warnings = model.warnings
        self._batch_size = 1
        self._slowest: float | None = None
        self._has_logged = False
        self._hangs = 0
        self._names: tuple[tuple[str, ...], tuple[str, ...]] | None = None

    @classmethod
    def bound_by(
        cls, bind: Callable[[], BoundModel], limits: Limits, checkpoint: Checkpoint
    ) -> Self:
        """Read the model's data on the thread that will evaluate it."""
        thread = ModelThread()
        try:
            return cls(thread.call(bind, checkpoint), limits, thread)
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
                parts = split(rows, len(rows)) if answer is _HUNG else split(rows)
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
                    f"that starts at {self._describe(points[0])}. Refine the job with bounds that "
                    "exclude such points.",
                ) from None
            return _HUNG
        if isinstance(answer, Values):
            seconds = time.perf_counter() - began
            self._slowest = max(self._slowest or 0.0, seconds)
            self._resize(answer, seconds)
        return answer

    def _resize(self, values: Values, seconds: float) -> None:
        width = 1 + len(values.derived_names) + 2 * len(values.latent_names)
        in_time = len(values) * _BATCH_SECONDS / max(seconds, 1e-9)
        limits = (in_time, _GROWTH * self._batch_size, _MOST_POINTS, _MOST_NUMBERS / width)
        self._batch_size = max(1, int(min(limits)))

    def _answer(self, points: Array) -> Values | PointError:
        try:
            # Far-out points overflow; the result says so if that gives NaN. The copy lets a
            # model write to its argument.
            with np.errstate(all="ignore"):
                reply = self._model.log_density(np.array(points, order="C"))
            values = self._read(reply, len(points))
        except JobError:
            raise
        except (Exception, SystemExit) as error:
            # The user gets one line about each exception, and the operator the first traceback.
            if not self._has_logged:
                logger.error("A model raised an exception", exc_info=error)
            self._has_logged = True
            return PointError.raised(f"{type(error).__name__}: {error}".removesuffix(": "))
        self._check_latents(points, values)
        return values

    def _read(self, reply: Any, n: int) -> Values:
        if not isinstance(reply, Mapping):
            reply = {"log_density": reply}
        if "log_density" not in reply or reply.keys() - {"log_density", "derived", "latents"}:
            raise _wrong(f"the keys {list(reply)[:5]}", "log_density, derived and latents")
        derived, latents = reply.get("derived") or {}, reply.get("latents") or {}
        if not isinstance(derived, Mapping) or not isinstance(latents, Mapping):
            raise _wrong("`derived` or `latents` without names", "a dict, keyed by name")
        if (count := len(derived) + len(latents)) > (most := self._limits.max_latents):
            raise _wrong(
                f"{count:,} latents and derived quantities", f"at most {most:,} (--max-latents)"
            )
        for name, latent in latents.items():
            if not isinstance(latent, Mapping) or latent.keys() != {"mean", "sd"}:
                raise _wrong(f"a malformed latent {name!r}", "a dict of `mean` and `sd`")
        derived_names, latent_names = self._agreed_names(tuple(derived), tuple(latents))
        return Values(
            _column(reply["log_density"], n, "log_density"),
            _columns({name: derived[name] for name in derived_names}, n),
            _columns({f"the mean of {name}": latents[name]["mean"] for name in latent_names}, n),
            _columns({f"the sd of {name}": latents[name]["sd"] for name in latent_names}, n),
            derived_names,
            latent_names,
        )

    def _agreed_names(
        self, derived: tuple[str, ...], latents: tuple[str, ...]
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of the first batch, in its order."""
        if self._names is None:
            seen = {parameter["name"] for parameter in self._model.parameters}
            for name in derived + latents:
                if not isinstance(name, str) or name in seen:
                    raise _wrong(f"the name {name!r}", "names that are text, each used once")
                seen.add(name)
            self._names = derived, latents
        if changed := (set(derived) ^ set(self._names[0])) | (set(latents) ^ set(self._names[1])):
            raise _wrong(f"{changed.pop()!r} for some batches only", "the same names every time")
        return self._names

    def _check_latents(self, points: Array, values: Values) -> None:
        sound = np.isfinite(values.latent_mean + values.latent_sd) & (values.latent_sd >= 0)
        if (bad := ~sound & np.isfinite(values.log_density)[:, None]).any():
            row, j = np.argwhere(bad)[0]
            raise _wrong(
                f"mean {values.latent_mean[row, j]} and sd {values.latent_sd[row, j]} for "
                f"{values.latent_names[j]!r} at {self._describe(points[row])}",
                "finite numbers, and no negative sd, wherever the density is not zero",
            )

    def _describe(self, point: Array) -> str:
        return describe([parameter["name"] for parameter in self._model.parameters], point)


def _wrong(returned: str, wanted: str) -> JobError:
    return JobError("model_error", f"The model returned {returned}. It should return {wanted}.")


def _column(value: Any, n: int, what: str) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise _wrong(f"{repr(value)[:80]} for {what}", "real numbers")
    if array.shape != (n,):
        raise _wrong(f"shape {array.shape} for {what}", f"one value for each point: shape ({n},)")
    return array.astype(np.float64)


def _columns(named: Mapping[str, Any], n: int) -> Array:
    columns = [_column(value, n, what) for what, value in named.items()]
    return np.column_stack(columns) if columns else np.empty((n, 0))
