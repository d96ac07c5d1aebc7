"""Evaluate the user's function for a pull job."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from marginald_client.service import LONG_POLL_SECONDS, MarginaldError, Service

Array = NDArray[np.float64]
Function = Callable[[Array], Any]

_ALREADY_DONE = ("job_ended", "batch_already_answered", "batch_not_found")


class Pool(Protocol):
    """A `multiprocessing.Pool`, an executor, or anything else with `map`."""

    def map(self, function: Any, items: Any, /) -> Iterable[Any]: ...


class FunctionError(Exception):
    """The user's function failed at `point`. Its own exception is the `__cause__`."""

    def __init__(self, message: str, point: dict[str, float] | None, job_id: str) -> None:
        super().__init__(message, point, job_id)
        self.point, self.job_id = point, job_id

    def __str__(self) -> str:
        return f"{self.args[0]} Mend it, and go on with resume({self.job_id!r}, function)."


@dataclass(frozen=True)
class _Guarded:
    """Returns an exception in place of raising it, so that a pool tells which point it was."""

    function: Function

    def __call__(self, point: Array) -> Any:
        try:
            return self.function(point)
        except Exception as error:
            return error


def answer_batches(
    service: Service,
    job_id: str,
    function: Function,
    vectorised: bool,
    pool: Pool | None,
    on_answer: Callable[[int], object],
) -> None:
    """Until the job ends."""
    batches = f"/v1/jobs/{job_id}/batches"
    width = getattr(pool, "_max_workers", None) or getattr(pool, "_processes", None) or 1
    claim = f"wait={LONG_POLL_SECONDS}&min_points={width}"
    response = None
    while True:
        try:
            if response is None or response.status_code == 204:
                response = service.call("POST", f"{batches}?{claim}")
                continue
            batch = response.json()
            path = f"{batches}/{batch['batch_id']}"
            try:
                answer = _evaluate(batch, function, vectorised, pool)
            except FunctionError:
                with suppress(MarginaldError):
                    service.call("DELETE", path)
                raise
            on_answer(len(batch["points"]))
            response = service.call("PUT", f"{path}?next=true&{claim}", answer)
        except MarginaldError as error:
            if error.code not in _ALREADY_DONE:
                raise
            if error.code == "job_ended":
                return
            response = None


def _evaluate(
    batch: Mapping[str, Any], function: Function, vectorised: bool, pool: Pool | None
) -> Any:
    points, guarded = np.array(batch["points"], dtype=float), _Guarded(function)
    if vectorised and not isinstance(answer := guarded(points.copy()), Exception):
        return answer
    # A vectorised function that failed is given one row at a time, to find the point.
    inputs: Sequence[Array] = list(points[:, None] if vectorised else points.copy())
    answers = []
    for point, each in zip(
        batch["points"], (pool.map if pool else map)(guarded, inputs), strict=True
    ):
        if isinstance(each, Exception) or each is None:
            place = dict(zip(batch["names"], point, strict=True))
            fault = "returned None" if each is None else f"raised {each!r}"
            raise FunctionError(
                f"The function {fault} at {place}.", place, batch["job_id"]
            ) from each
        answers.append(each)
    if vectorised:
        message = f"The function raised {answer!r} on {len(points)} points, but on none alone."
        raise FunctionError(message, None, batch["job_id"]) from answer
    return answers
