"""What a job's model is sent, and which blocks of outputs it must give."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from marginald_worker.contract.observations import AllSeries, inputs_of
from marginald_worker.contract.parameters import Parameter
from marginald_worker.contract.series import Places
from marginald_worker.inference.problem import Indices, Values

# What a number takes in JSON, with some room.
_BYTES_PER_NUMBER = 28


class SeriesGrid:
    """Where the `length` values of a series lie. A stored run names its grid by the `digest`."""

    def __init__(self, length: int, x: Places | None = None, former: Sequence[Places] = ()) -> None:
        self.length, self.digest = length, _digest(x)
        self._x, self._former = x, former

    def shared_with(self, length: int, digest: str) -> tuple[Indices | slice, Indices | slice]:
        """The places that another grid also has: their columns here, and there.

        They are matched by `x` if both grids have it, and else by position.
        """
        if digest == self.digest or not (digest and self.digest):
            return (slice(min(length, self.length)),) * 2
        return self._matches.get(digest, (slice(0), slice(0)))

    @cached_property
    def _matches(self) -> dict[str, tuple[Indices, Indices]]:
        column = {place: j for j, place in enumerate(_numbered(self._x or []))}
        matches = {}
        for x in self._former:
            here = np.array([column.get(place, -1) for place in _numbered(x)], dtype=np.intp)
            matches[_digest(x)] = here[here >= 0], np.flatnonzero(here >= 0)
        return matches


@dataclass(frozen=True)
class Signature:
    """`inputs` are the parameters that are sent, fixed ones included, in a point's order."""

    inputs: Sequence[Parameter] = ()
    series: Mapping[str, SeriesGrid] = field(default_factory=dict)
    has_gradient: bool = False
    context: Any = None

    @classmethod
    def of(
        cls,
        parameters: Sequence[Parameter],
        observations: AllSeries | None,
        has_gradient: bool,
        context: Any,
    ) -> Self:
        series = {
            name: SeriesGrid(len(each.values), each.x, each.former_x or ())
            for name, each in (observations or {}).items()
        }
        return cls(inputs_of(parameters, observations), series, has_gradient, context)

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.inputs]

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Of each series, among a run's predictions."""
        columns, first = {}, 0
        for name, grid in self.series.items():
            columns[name] = slice(first, first := first + grid.length)
        return columns

    @cached_property
    def n_predictions(self) -> int:
        return sum(grid.length for grid in self.series.values())

    @property
    def n_slopes(self) -> int:
        return len(self.inputs) * self.has_gradient

    @property
    def prediction_names(self) -> list[str]:
        return [
            name for series, grid in self.series.items() for name in indexed(series, grid.length)
        ]

    def width(self, like: Values | None = None) -> int:
        """The numbers in one run's answer, with the derived quantities and latents of `like`."""
        quantities = 0 if like is None else len(like.derived_names) + 2 * len(like.latent_names)
        return 1 + quantities + self.n_predictions + self.n_slopes

    def most_points(self, n_bytes: int, like: Values | None = None) -> int:
        """The largest batch whose answer surely fits in so many bytes of JSON; at least 1."""
        return max(1, n_bytes // (_BYTES_PER_NUMBER * self.width(like)))

    def no_values(self) -> Values:
        """No rows, with the blocks at their full width. Joining it to others widens theirs."""
        return replace(
            Values.plain(np.empty(0)),
            predictions=np.empty((0, self.n_predictions)),
            gradient=np.empty((0, self.n_slopes)),
        )


PLAIN = Signature()
"""Of a model that gives a log density, with no gradient."""


def indexed(name: str, length: int) -> list[str]:
    """The names of a vector's elements, as R and Stan write them."""
    return [f"{name}[{index}]" for index in range(1, length + 1)]


def _digest(x: Places | None) -> str:
    return hashlib.sha256(json.dumps(x).encode()).hexdigest()[:12] if x else ""


def _numbered(x: Places) -> Iterator[tuple[float | str, int]]:
    """Each place with the count of its visits so far, which tells replicates apart."""
    visits: Counter[float | str] = Counter()
    for place in x:
        if isinstance(place, float):  # a grid that was computed anew may differ in the last digits
            place = float(f"{place:.12g}")
        visits[place] += 1
        yield place, visits[place]
