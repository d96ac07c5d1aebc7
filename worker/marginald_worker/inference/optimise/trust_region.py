"""A trust-region climb over any local model (Nocedal and Wright 2006, chapter 4)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.optimise.schedule import Task
from marginald_worker.inference.problem import Array

# Shares of the promised gain: below the first a step is poor, and above the second it is good.
_POOR, _GOOD = 0.2, 0.6
_SMALLEST_RADIUS = 1e-10


@dataclass(frozen=True)
class Quadratic:
    """The log density rises by slope · s - s' curvature s / 2 over a step of s `units`."""

    units: Array
    slope: Array
    curvature: Array

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.curvature)
        return np.abs(values).clip(min=1e-15 * np.abs(values).max(initial=1e-100)), vectors

    def step(self, radius: float) -> Array:
        """The best that is no longer than `radius`, by Moré and Sorensen's (1983) iteration."""
        values, vectors = self._eigen
        slope, damping = self.slope @ vectors, 0.0
        for _ in range(20):
            step = slope / (values + damping)
            if not (length := np.linalg.norm(step)) > 1.05 * radius:
                break
            damping += (length / radius - 1) / ((step / length) ** 2 @ (1 / (values + damping)))
        return np.asarray(vectors @ step)

    def gain(self, step: Array) -> float:
        values, vectors = self._eigen
        return float(self.slope @ step - values @ (step @ vectors) ** 2 / 2)

    @property
    def root(self) -> Array:
        """Of the covariance of the normal that has this curvature."""
        scale = np.sqrt(np.abs(np.diag(self.curvature)).clip(min=1e-8))
        values, vectors = np.linalg.eigh(self.curvature / np.outer(scale, scale))
        sds = np.abs(values).clip(min=1e-14) ** -0.5
        return np.asarray((self.units / scale)[:, None] * vectors * sds)


class LocalModel(Protocol):
    """How one climb learns slope and curvature. `here` is the highest place that it has found."""

    here: Mode
    quadratic: Quadratic
    is_fresh: bool
    """Whether the slope was measured here, and not inferred from steps."""

    def refresh(self) -> Task[None]:
        """Measure the slope here."""

    def attempt(self, step: Array) -> Task[Array]:
        """Try a step, in `units`, learn from it, and move if that gains. Returns what was tried."""


def ascend(
    model: LocalModel, longest: Array, give_up: Callable[[Mode, float], bool]
) -> Task[Mode | None]:
    """Climb to the nearest top. No step moves a coordinate by more than `longest`, (d,).

    `give_up` sees each place and the recent gain for a step, and may end the climb with None.
    """
    yield from model.refresh()
    radius, log_ps = tuning.FIRST_RADIUS, [model.here.log_p]
    window = 4 + len(longest) // 2
    for _ in range(tuning.MOST_STEPS + 2 * len(longest)):
        before, quadratic, was_fresh = model.here.log_p, model.quadratic, model.is_fresh
        step = quadratic.step(radius)
        step /= max(1.0, float(np.max(np.abs(step) * quadratic.units / longest)))
        promised = quadratic.gain(step)
        is_level = not quadratic.gain(quadratic.step(max(radius, 1.0))) > tuning.LEVEL
        if is_level or radius < _SMALLEST_RADIUS:
            if was_fresh:
                break
            yield from model.refresh()
            continue
        length = float(np.linalg.norm((yield from model.attempt(step))))
        gain = model.here.log_p - before
        if gain > _GOOD * promised:
            radius = max(radius, 2.5 * length)
        elif gain < _POOR * promised and was_fresh:
            radius = length * (0.6 if gain > 0 else 0.3)
        if gain > 0 or was_fresh:
            log_ps.append(model.here.log_p)
        pace = (log_ps[-1] - log_ps[-window - 1]) / window if len(log_ps) > window else np.inf
        if give_up(model.here, pace):
            return None
        if pace * window < tuning.LEVEL:
            break
        if not model.is_fresh and gain < _POOR * promised:
            yield from model.refresh()
    return replace(model.here, root=model.quadratic.root)
