"""What became of some points: their values, and the errors at those where the model failed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from marginald_worker.errors import FailureCode, JobError
from marginald_worker.inference.problem import Array, Indices, Mask, Values

LONGEST_MESSAGE = 500
MEND = "Mend the model and refine this job"


class PointError(NamedTuple):
    """A failure at one point. `code` is the job's if this fails it; `message` is for people."""

    code: FailureCode
    message: str

    @classmethod
    def raised(cls, text: str) -> Self:
        """From a model's own words."""
        return cls("model_error", one_line(text))

    @property
    def sentence(self) -> str:
        return self.message if self.message.endswith((".", "?", "!")) else f"{self.message}."


@dataclass(frozen=True)
class Outcome(Values):
    """`errors` is keyed by row, and the log density in those rows is NaN.

    `unused` names the blocks that the model gave although the job did not ask for them.
    """

    errors: Mapping[int, PointError] = field(default_factory=dict)
    unused: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: Values, errors: Mapping[int, PointError] | None = None) -> Self:
        """Without `errors`, it has any that `values` has."""
        outcome = cls(**vars(values))
        return outcome if errors is None else replace(outcome, errors=errors)

    @classmethod
    def failed(cls, errors: Sequence[PointError]) -> Self:
        return cls.of(Values.plain(np.full(len(errors), np.nan)), dict(enumerate(errors)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        errors, first = {}, 0
        for part in parts:
            errors.update({first + row: error for row, error in part.errors.items()})
            first += len(part)
        unused = {name for part in parts for name in part.unused}
        return replace(cls.of(Values.join(parts), errors), unused=tuple(sorted(unused)))

    @property
    def answered(self) -> Mask:
        """The rows at which the model did not fail."""
        mask = np.ones(len(self), dtype=bool)
        mask[list(self.errors)] = False
        return mask

    def side_by_side(self) -> Array:
        """Every output as a column, from the log density to the gradient."""
        quantities = self.derived, self.latent_mean, self.latent_sd
        return np.column_stack([self.log_density, *quantities, self.predictions, self.gradient])

    def take(self, rows: Indices | Mask | slice) -> "Outcome":
        errors = {}
        if self.errors:
            old = np.arange(len(self))[rows]
            failed = np.flatnonzero(~self.answered[old]).tolist()
            errors = {new: self.errors[int(old[new])] for new in failed}
        return replace(Outcome.of(super().take(rows), errors), unused=self.unused)


def failure_at(
    names: Sequence[str], point: Array, error: PointError, where: str, advice: str = f"{MEND}."
) -> JobError:
    """The error that fails a job. It gives every digit, so that the fault can be reproduced."""
    place = dict(zip(names, point.tolist(), strict=True))
    shown = ", ".join(f"{name} = {value!r}" for name, value in place.items())
    detail = f"The model failed{where}: {error.sentence} The point was {shown}. {advice}"
    return JobError(error.code, detail, place)


def one_line(text: str) -> str:
    """Printable, and cut in the middle if it is long, since a traceback ends with its cause."""
    half = LONGEST_MESSAGE // 2
    if len(text := text.strip()) > LONGEST_MESSAGE:
        text = f"{text[: half - 3]} ... {text[2 - half :]}"
    return "".join(filter(str.isprintable, " ".join(text.split())))
