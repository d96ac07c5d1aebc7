"""What a model's failure at a point means for its job, by the request's `on_error`."""

from collections.abc import Callable, Sequence

import numpy as np

from marginald_worker.contract.outcome import MEND, Outcome, PointError, failure_at
from marginald_worker.contract.parameters import Parameter
from marginald_worker.contract.request import ErrorRule
from marginald_worker.errors import JobError
from marginald_worker.inference.estimate import Notice
from marginald_worker.inference.problem import Array, Indices, Mask, describe
from marginald_worker.running.journal import Answered

# A model that has failed so often and never answered is broken, even with `zero`.
_MOST_WITHOUT_AN_ANSWER = 100
# A method may map the first guess to another scale and back.
_ROUNDING = 1e-13
_OR_ZERO = 'If the density is zero there, return -Inf or set "on_error": "zero".'


class Failures:
    """Points are (n, k) inputs, fixed ones included. The checks raise `JobError`."""

    def __init__(
        self, rule: ErrorRule, parameters: Sequence[Parameter], has_answered: bool
    ) -> None:
        self._rule, self._has_answered = rule, has_answered
        self._names = [p.name for p in parameters]
        self._guess = np.array([p.lower if p.fixed else p.initial for p in parameters], dtype=float)
        sizes = np.abs(np.column_stack([self._guess, [p.bounds for p in parameters]]))
        self._near = _ROUNDING * np.where(np.isfinite(sizes), sizes, 0).max(axis=1)
        self._errors: dict[bytes, PointError] = {}
        self._count = 0

    @property
    def points(self) -> Array:
        return np.frombuffer(b"".join(self._errors)).reshape(-1, len(self._names))

    def recall(self, points: Array) -> tuple[Answered, Indices]:
        """The rows at which the model has failed in an earlier round, and the other rows."""
        rows = np.arange(len(points))
        known = [self._errors.get(point.tobytes()) for point in points] if self._errors else []
        if not (errors := list(filter(None, known))):
            return [], rows
        failed = np.array([error is not None for error in known])
        return [(rows[failed], Outcome.failed(errors))], rows[~failed]

    def would_end_the_job(self, points: Array) -> Mask:
        """Whether a lasting failure at each point ends the job, whatever the others give."""
        is_guess = (np.abs(points - self._guess) <= self._near).all(axis=1)
        return np.asarray((self._rule == "fail") | ((self._rule == "auto") & is_guess))

    def check_batch(
        self, points: Array, outcome: Outcome, has_tries_left: Callable[[Array, PointError], bool]
    ) -> None:
        """For the failures that end a job with no need to see the rest of their round."""
        self._has_answered |= len(outcome.errors) < len(outcome)
        for row, error in outcome.errors.items():
            self._count += 1
            point = points[row]
            if self.would_end_the_job(point[None])[0] and not has_tries_left(point, error):
                if self._rule == "fail":
                    raise self._failure("", point, error, f'{MEND}, or set "on_error": "auto".')
                advice = f"{MEND}, or give `initial` values at which it works."
                raise self._failure(" at the first guess", point, error, advice)
            if not self._has_answered and self._count >= _MOST_WITHOUT_AN_ANSWER:
                raise self._never_answered(point, error)

    def check_round(self, points: Array, outcome: Outcome) -> None:
        """Record the failures in the round's order, which does not depend on its batches."""
        for row in sorted(outcome.errors):
            self._errors.setdefault(points[row].tobytes(), outcome.errors[row])
        if self._errors and not self._has_answered and self._rule == "auto":
            raise self._never_answered(*self._first())

    def refuse_any(self, points: Array, outcome: Outcome, where: str) -> None:
        """For points that are known to have a value."""
        for row in sorted(outcome.errors):
            raise failure_at(self._names, points[row], outcome.errors[row], where)

    def nearest(self, point: Array) -> Array:
        """The failed point that a method means, whose scales may have rounded it."""
        points = self.points
        scale = np.abs(points).max(axis=0) + np.finfo(float).tiny
        return np.asarray(points[np.argmin(np.abs(points / scale - point / scale).sum(axis=1))])

    def error_at(self, point: Array) -> PointError:
        return self._errors[point.tobytes()]

    def in_mass(self, point: Array) -> JobError:
        where = " where the posterior may have mass"
        return self._failure(where, point, self.error_at(point), f"{MEND}. {_OR_ZERO}")

    def notices(self) -> tuple[Notice, ...]:
        if not self._errors:
            return ()
        (point, error), count = self._first(), len(self._errors)
        why = "as `on_error` asks" if self._rule == "zero" else "being far from the mass"
        message = (
            f"The model failed at {count:,} point{'s' * (count > 1)}, taken as zero density, "
            f"{why}. The first was {describe(self._names, point)}: {error.sentence}"
        )
        return (Notice("model_errors", message),)

    def _first(self) -> tuple[Array, PointError]:
        key, error = next(iter(self._errors.items()))
        return np.frombuffer(key), error

    def _never_answered(self, point: Array, error: PointError) -> JobError:
        advice = f"{MEND}, or give `initial` values at which it works."
        return self._failure(" at every point so far", point, error, advice)

    def _failure(self, where: str, point: Array, error: PointError, advice: str) -> JobError:
        return failure_at(self._names, point, error, where, advice)
