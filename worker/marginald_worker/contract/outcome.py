"""What became of some points: their values, and the errors at those where the model failed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from marginald_worker.errors import FailureCode
from marginald_worker.inference.problem import Indices, Values

LONGEST_MESSAGE = 500


class PointError(NamedTuple):
    """A failure at one point. `code` is the job's if this fails it; `message` is for people."""

    code: FailureCode
    message: str


@dataclass(frozen=True)
class Outcome:
    """`errors` is keyed by row, and the log density in those rows is NaN."""

    values: Values
    errors: Mapping[int, PointError] = field(default_factory=dict)

    @classmethod
    def failed(cls, errors: Sequence[PointError]) -> Self:
        return cls(Values.plain(np.full(len(errors), np.nan)), dict(enumerate(errors)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        errors, first = {}, 0
        for part in parts:
            errors.update({first + row: error for row, error in part.errors.items()})
            first += len(part)
        return cls(Values.join([part.values for part in parts]), errors)

    def take(self, rows: Indices) -> "Outcome":
        places = np.flatnonzero(np.isin(rows, list(self.errors))).tolist() if self.errors else []
        return Outcome(self.values.take(rows), {i: self.errors[int(rows[i])] for i in places})

    def __len__(self) -> int:
        return len(self.values)


def one_line(text: str) -> str:
    """A model's own words, printable and of limited length. A traceback ends with its cause."""
    half = LONGEST_MESSAGE // 2
    if len(text := text.strip()) > LONGEST_MESSAGE:
        text = f"{text[: half - 3]} ... {text[2 - half :]}"
    return "".join(filter(str.isprintable, " ".join(text.split())))
