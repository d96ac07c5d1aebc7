"""Map values to pixels, and choose ticks."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_service.report.wording import number
from marginald_worker.inference.problem import Array

_LONG_LABEL = 6


@dataclass(frozen=True)
class Tick:
    at: float
    label: str


@dataclass(frozen=True)
class Scale:
    """Maps `low` to pixel `start`, and `high` to pixel `stop`.

    With `circle`, the two bounds of an angle, values past the upper one are labelled from the
    lower one on.
    """

    low: float
    high: float
    start: float
    stop: float
    circle: tuple[float, float] | None = None

    @classmethod
    def over(cls, low: float, high: float, start: float, stop: float) -> Self:
        margin = 0.0 if high > low else abs(low) or 1.0
        return cls(low - margin, high + margin, start, stop)

    def __call__(self, values: Array | float) -> Array:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return np.asarray(np.round(self.start + share * (self.stop - self.start), 1))

    def ticks(self, most: int = 5, inset: float = -0.005) -> list[Tick]:
        """At round numbers: about `most`, or fewer if their labels are long, but at least two.

        None is nearer to an end than `inset`, a share of the axis. The default admits a tick at
        a bound that the axis just fails to reach.
        """
        span = self.high - self.low
        if len(number(max(self.low, self.high, key=abs), span, digits=2)) > _LONG_LABEL:
            most = min(most, 3)
        low, high = self.low + inset * span, self.high - inset * span
        power = 10.0 ** math.floor(math.log10(span / most))
        for step in (power * size for size in (20, 10, 5, 2, 1, 0.5)):
            marks = self._marks(step, low, high)
            if len(marks) >= 2 and span / step > most / 2.5:
                break
        return [Tick(float(self(at)), number(value, step, digits=1)) for at, value in marks]

    def _marks(self, step: float, low: float, high: float) -> list[tuple[float, float]]:
        """The place on the axis and the value of each multiple of `step`."""
        if self.circle is None:
            return [(value, value) for value in _multiples(step, low, high)]
        lower, upper = self.circle
        period = upper - lower
        marks = [(value, value) for value in _multiples(step, low, min(high, upper))]
        last = marks[-1][0] if marks else -math.inf
        beyond = _multiples(step, max(lower, low - period), high - period)
        return marks + [(x + period, x) for x in beyond if x + period - last > 0.7 * step]


def svg_path(x: Array, y: Array) -> str:
    return "M" + " ".join(f"{a:g},{b:g}" for a, b in zip(x, y, strict=True))


def _multiples(step: float, low: float, high: float) -> list[float]:
    return [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
