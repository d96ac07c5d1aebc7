"""Call the user's function on a batch of points, wherever that runs."""

import pickle
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marginald_client.parameters import vector_of

Array = NDArray[np.float64]
Function = Callable[..., Any]

# The key in a job's `context` that lists its vector parameters.
VECTORS = "vector_parameters"
LONGEST_MESSAGE = 500
_NOT_VECTORISED = (
    "The function failed on a batch but not on any of its points alone, so these were paid for "
    "twice. Make it return a value for each row, or leave out `vectorized`."
)


@dataclass(frozen=True)
class Failure:
    """What stands for the answer at a point where the function gave none."""

    message: str
    cause: BaseException | None = None

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls(f"{type(error).__name__}: {error}"[:LONGEST_MESSAGE], error)

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling drops a traceback, and some exceptions do not survive it at all.
        if self.cause is None:
            return Failure, (self.message,)
        trace = "".join(traceback.format_exception(self.cause))
        try:
            cause = pickle.loads(pickle.dumps(self.cause))
        except Exception:
            cause = RuntimeError(self.message)
        if self.cause.__traceback__:
            cause.__notes__ = [f"In the worker:\n{trace}"]
        return Failure, (self.message, cause)


@dataclass(frozen=True)
class LogDensity:
    """The user's function, and how to call it."""

    function: Function
    vectorised: bool = False
    args: Sequence[Any] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, int | list[int]] | None = None
    """Where each parameter is in a point, if the function takes them as a dict."""
    errors: tuple[type[BaseException], ...] = (Exception,)
    """What counts as a failure at a point."""

    def for_batch(self, batch: Mapping[str, Any]) -> "LogDensity":
        """With the columns of that batch's job, if it has vector parameters."""
        context = batch.get("context")
        if not (isinstance(context, dict) and context.get(VECTORS)):
            return self
        columns: dict[str, Any] = {}
        for index, name in enumerate(batch["names"]):
            if (vector := vector_of(name)) and vector in context[VECTORS]:
                columns.setdefault(vector, []).append(index)
            else:
                columns[name] = index
        return replace(self, columns=columns)

    def __call__(self, points: Array) -> list[Any]:
        """For each row of (n, d) points: a number, a dict like a reply's record, or a `Failure`."""
        if not self.vectorised:
            return [answer for point in points for answer in self._answers(point, 1)]
        answers = self._answers(points, len(points))
        if len(points) > 1 and isinstance(answers[0], Failure):  # find the points to blame
            singly = [answer for point in points for answer in self._answers(point[None], 1)]
            if not any(isinstance(answer, Failure) for answer in singly):
                warnings.warn(_NOT_VECTORISED, stacklevel=1)
            return singly
        return answers

    def _answers(self, points: Array, count: int) -> list[Any]:
        argument: Any = points.copy()
        if self.columns is not None:
            argument = {name: points.take(at, axis=-1) for name, at in self.columns.items()}
        try:
            return _records(self.function(argument, *self.args, **self.kwargs), count)
        except self.errors as error:
            return [Failure.of(error)] * count


def _records(value: Any, count: int) -> list[Any]:
    """What the function returned for `count` points, as plain data for each."""
    if isinstance(value, list) and len(value) == count and any(isinstance(v, dict) for v in value):
        return [_records(each, 1)[0] for each in value]
    if not isinstance(value, Mapping):
        return _numbers(value, count)
    if "log_density" not in value:
        raise TypeError(f"The function returned a dict of {list(value)}, with no 'log_density'.")
    records = [{"log_density": each} for each in _numbers(value["log_density"], count)]
    for key in value.keys() - {"log_density"}:
        for record, part in zip(records, _split(value[key], count), strict=True):
            record[key] = part
    return records


def _numbers(value: Any, count: int) -> list[Any]:
    if hasattr(value, "detach"):  # a tensor that tracks gradients
        value = value.detach().cpu()
    try:
        array = _unmasked(value)
        if value is not None and array.dtype.kind in "fiuOU" and array.size == count:
            return [float(each) for each in array.ravel().tolist()]
    except (TypeError, ValueError):
        pass
    wanted = "one number" if count == 1 else f"{count} numbers"
    raise TypeError(
        f"The function returned {value!r:.100}. It must return {wanted}, or a dict with "
        "'log_density' and 'derived'."
    )


def _unmasked(value: Any) -> NDArray[Any]:
    """NaN for what is masked, as netCDF's data may be. `asarray` would give what lies beneath."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, np.asarray(value))
    return np.asarray(value)


def _split(value: Any, count: int) -> list[Any]:
    """Named columns, at any depth, as a record for each point."""
    if hasattr(value, "columns"):
        value = {name: value[name] for name in value.columns}
    if isinstance(value, Mapping):
        columns = {name: _split(column, count) for name, column in value.items()}
        return [{name: column[row] for name, column in columns.items()} for row in range(count)]
    array = _unmasked(value)
    # The service says what is wrong with a column of another length, if it needs that column.
    return array.ravel().tolist() if array.size == count else [array.tolist()] * count
