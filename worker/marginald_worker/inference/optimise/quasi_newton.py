"""Local models of a plain log density: BFGS, on finite differences or on the model's gradients."""

from dataclasses import replace
from typing import Any

import numpy as np

from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.optimise.schedule import Task, log_ps_at, together
from marginald_worker.inference.optimise.trust_region import Quadratic
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array

# In units of a step: the width over which each axis's curvature is first measured.
_SPAN = 0.3
_LINE_TRIES = 4


class Differences:
    """Forward differences over `nudges`, (d,). The `start`'s root is diagonal, and holds the units.

    A slope costs d evaluations, so a few more go to finding the top of each line first.
    """

    def __init__(self, start: Mode, nudges: Array, longest: Array) -> None:
        self.here, self.is_fresh = start, False
        self._nudges, self._units, self._longest = nudges, np.diag(start.root), longest
        self.quadratic = Quadratic(self._units, np.zeros(len(nudges)), np.eye(len(nudges)))

    def refresh(self) -> Task[None]:
        aside = self.here.location + np.diag(_SPAN * self._units)
        looks: list[Task[Any]] = [self._slope(), log_ps_at(aside)]
        slope, log_ps = yield from together(looks)
        # With one curvature for all, the steepest axis would hold the others back for many steps.
        axis_curvatures = np.abs(2 * (slope * _SPAN - log_ps + self.here.log_p) / _SPAN**2)
        axis_curvatures = np.maximum(
            np.where(np.isfinite(axis_curvatures), axis_curvatures, _SPAN**-2), np.abs(slope)
        )
        self.quadratic = Quadratic(self._units, slope, np.diag(axis_curvatures.clip(1, 1e150)))
        self.is_fresh = True

    def attempt(self, step: Array) -> Task[Array]:
        start, promised = self.here, float(self.quadratic.slope @ step)
        furthest = 1 / max(1e-300, float(np.max(np.abs(step) * self._units / self._longest)))
        lengths, rises, length = [0.0], [0.0], 1.0
        for _ in range(_LINE_TRIES):
            (log_p,) = yield (start.location + length * step * self._units)[None]
            lengths, rises = [*lengths, length], [*rises, float(log_p) - start.log_p]
            if (better := _next_length(lengths, rises, promised, furthest)) is None:
                break
            length = better
        if (best := int(np.argmax(rises))) == 0:
            return step * min(lengths[1:])
        step = step * lengths[best]
        self.here = Mode(start.location + step * self._units, start.log_p + rises[best], start.root)
        self.quadratic = bfgs_update(self.quadratic, step, (yield from self._slope()))
        return step

    def _slope(self) -> Task[Array]:
        log_ps = yield self.here.location + np.diag(self._nudges)
        slope = (log_ps - self.here.log_p) / self._nudges * self._units
        return np.where(np.isfinite(slope), slope, 0.0).clip(-1e150, 1e150)


def _next_length(
    lengths: list[float], rises: list[float], slope: float, furthest: float
) -> float | None:
    """The top of a parabola with this first `slope`; None if the best so far is near enough."""
    best = int(np.argmax(rises))
    row = best or int(np.argmin(lengths[1:])) + 1
    length, shortfall = lengths[row], slope * lengths[row] - rises[row]
    top = slope * length**2 / (2 * shortfall) if shortfall > 0 else np.inf
    if best == 0:
        return max(top, length / 4)
    if length == max(lengths) and length < furthest and top > 0.9 * length:
        return min(furthest, float(np.clip(top, 2 * length, 4 * length)))
    return None


class Gradients:
    """The model's own gradients. `curvature` is a first guess, in the units of `start`'s root."""

    def __init__(self, start: Mode, target: Target, curvature: Array | None = None) -> None:
        self.here, self.is_fresh, self._target = start, False, target
        self._units, self._curvature = np.diag(start.root), curvature
        d = len(self._units)
        self.quadratic = Quadratic(self._units, np.zeros(d), np.eye(d))

    def refresh(self) -> Task[None]:
        if not np.isfinite(slope := self._slope(self.here.location)).all():
            yield self.here.location[None]  # an earlier run may lack its gradient
            slope = np.nan_to_num(self._slope(self.here.location), posinf=0.0, neginf=0.0)
        curvature = (
            np.diag(np.abs(slope).clip(min=1)) if self._curvature is None else self._curvature
        )
        self.quadratic, self.is_fresh = Quadratic(self._units, slope, curvature), True

    def attempt(self, step: Array) -> Task[Array]:
        there = self.here.location + step * self._units
        (log_p,) = yield there[None]
        if not (np.isfinite(log_p) and np.isfinite(slope := self._slope(there)).all()):
            return step
        before = self.quadratic
        if log_p > self.here.log_p:
            self.here = Mode(there, float(log_p), self.here.root)
            self.quadratic = bfgs_update(before, step, slope)
        elif self.here.log_p - log_p < 4 * before.slope @ step:
            self.quadratic = replace(bfgs_update(before, step, slope), slope=before.slope)
        return step

    def _slope(self, point: Array) -> Array:
        return np.asarray(
            (self._target.gradients(point[None])[0] * self._units).clip(-1e150, 1e150)
        )


def bfgs_update(before: Quadratic, step: Array, slope: Array) -> Quadratic:
    """After a step to where the slope is this.

    The curvature is first scaled down where it proved too large, which BFGS alone is slow to mend
    (Al-Baali 1998): the ground is steepest at the start.
    """
    fall, bent = before.slope - slope, before.curvature @ step
    with np.errstate(all="ignore"):
        measured, expected = step @ fall, step @ bent
        if not measured > 1e-12 * np.linalg.norm(step) * np.linalg.norm(fall):
            return replace(before, slope=slope, curvature=before.curvature / 3)
        kept = before.curvature - np.outer(bent / expected, bent)
        curvature = kept * np.clip(measured / expected, 0.1, 1) + np.outer(fall / measured, fall)
    is_usable = np.isfinite(curvature).all()
    return replace(before, slope=slope, curvature=curvature if is_usable else before.curvature)
