"""Call the user's function on a batch of points, wherever that runs."""

import inspect
import pickle
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from marginald_client.answers import Array, Question, has_density, read_records, with_gradient
from marginald_client.programs import SetupError
from marginald_client.programs.simulator import Simulator

Function = Callable[..., Any]
Gradient = Function | bool | None

LONGEST_MESSAGE = 500
_NOT_VECTORISED = (
    "The function failed on a batch but not on any of its points alone, so these were paid for "
    "twice. Make it return a value for each row, or leave out `vectorized`."
)
_NO_GRADIENT = (
    "The job uses gradients, and the function returned none. Pass `gradient=` a function, or "
    "`gradient=True` and return (value, gradient)."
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
class UserFunction:
    """The user's log density or simulator, and how to call it."""

    function: Function
    vectorised: bool = False
    args: Sequence[Any] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    gradient: Gradient = None
    """A function with the same arguments, or True if `function` returns (value, gradient)."""
    question: Question = field(default_factory=Question)
    errors: tuple[type[BaseException], ...] = (Exception,)
    """What counts as a failure at a point."""

    @classmethod
    def checked(
        cls,
        function: Any,
        vectorised: bool,
        args: Any,
        kwargs: Mapping[str, Any] | None,
        gradient: Gradient = None,
    ) -> "UserFunction":
        """Raises TypeError if it could never be called, so that no job is made for it."""
        # As in scipy, a lone argument need not be wrapped. As in emcee, a list is several.
        extra = tuple(args) if isinstance(args, tuple | list) else (args,)
        _check_callable("function", function, extra, kwargs or {})
        if not isinstance(gradient, bool | None):
            _check_callable("gradient", gradient, extra, kwargs or {})
        return cls(function, vectorised, extra, dict(kwargs or {}), gradient)

    @property
    def simulator(self) -> Simulator | None:
        """The function, if it is a program, a PEST case or a PEtab problem."""
        return self.function if isinstance(self.function, Simulator) else None

    def for_batch(self, batch: Mapping[str, Any]) -> "UserFunction":
        return replace(self, question=Question.of(batch))

    def __call__(self, points: Array) -> list[Any]:
        """For each row of (n, d) points: a number, a dict like a reply's record, or a `Failure`."""
        if not self.vectorised or self.simulator:
            return [answer for point in points for answer in self._answers(point, 1)]
        answers = self._answers(points, len(points))
        if len(points) > 1 and isinstance(answers[0], Failure):  # find the points to blame
            singly = [answer for point in points for answer in self._answers(point[None], 1)]
            if not any(isinstance(answer, Failure) for answer in singly):
                warnings.warn(_NOT_VECTORISED, stacklevel=1)
            return singly
        return answers

    def _answers(self, points: Array, count: int) -> list[Any]:
        try:
            if simulator := self.simulator:
                return [simulator.run(dict(zip(self.question.names, points.tolist(), strict=True)))]
            return self._records(points, count)
        except SetupError:
            raise
        except self.errors as error:
            return [Failure.of(error)] * count

    def _records(self, points: Array, count: int) -> list[Any]:
        value, gradient = self._call(self.function, points), None
        if self.gradient is True and isinstance(value, tuple) and len(value) == 2:
            value, gradient = value
        elif self.question.wants_gradient and isinstance(value, Mapping):
            value = dict(value)
            gradient = value.pop("gradient", None)
        records = read_records(value, count, self.question)
        if not self.question.wants_gradient or not any(map(has_density, records)):
            return records
        if callable(self.gradient):
            gradient = self._call(self.gradient, points)
        elif gradient is None:
            raise TypeError(_NO_GRADIENT)
        return with_gradient(records, gradient, self.question)

    def _call(self, function: Function, points: Array) -> Any:
        x: Any = points.copy()
        if self.question.vectors:
            x = {name: points.take(at, axis=-1) for name, at in self.question.columns().items()}
        return function(x, *self.args, **self.kwargs)


def _check_callable(
    role: str, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> None:
    if not callable(function):
        raise TypeError(f"The {role} must be something to call, not {function!r:.100}.")
    try:
        with suppress(ValueError):  # a compiled function may have no signature
            inspect.signature(function, follow_wrapped=False).bind("x", *args, **kwargs)
    except TypeError as error:
        raise TypeError(
            f"The {role} cannot be called as {role}(x, *args, **kwargs): {error}. It gets all "
            "the parameters in `x`. Pass its data as `args=(data,)`."
        ) from None
