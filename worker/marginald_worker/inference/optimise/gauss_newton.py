"""The local model of a calibration: predictions that are linear in the simulator's inputs.

The Jacobian is measured by differences, and then follows each step by Broyden's (1965) update, so
most steps cost one run. Parameters of the noise are fitted anew at each run, which is free.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.optimise.quasi_newton import bfgs_update
from marginald_worker.inference.optimise.schedule import Task
from marginald_worker.inference.optimise.trust_region import Quadratic
from marginald_worker.inference.posterior.link import Link
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Values

# In units of a step: the first and the longest nudge of a difference, and that of a free one.
_FIRST_NUDGE, _LONGEST_NUDGE, _FREE_NUDGE = 2e-3, 0.03, 1e-3
# A nudge should move the predictions by this many sds of the noise, or by this share of the
# residuals if that is more. A solver's jitter then does not matter.
_SIGNAL, _SIGNAL_SHARE = 0.2, 0.005
# For a stochastic simulator it should move them by this many times their own spread, up to a limit.
_OVER_JITTER, _WIDEST_NUDGE = 10.0, 0.3
_RUNS_FOR_A_LINE, _ROUNDING = 128, 1e-9
_NOISE_STEPS, _NOISE_LINE = 12, 2.0 ** np.arange(-3, 4)


def with_noise_fitted(point: Array, units: Array, target: Target) -> tuple[Array, float]:
    """A point that has been run, with the best parameters of the noise, and its log density.

    Each step is Newton's along every such parameter alone, at several lengths.
    """
    outputs, free = target.outputs_at(point[None]), list(target.problem.unsent)

    def log_ps(points: Array) -> Array:
        return target.given(points, outputs.take(np.zeros(len(points), dtype=np.intp)))

    offsets = _FREE_NUDGE * np.diag(units)[free]
    if not free:
        return point, float(log_ps(point[None])[0])
    for _ in range(_NOISE_STEPS):
        log_p, *sides = log_ps(point + np.vstack([0 * point, offsets, -offsets]))
        if not np.isfinite(log_p):
            break
        ahead, behind = np.split(np.array(sides), 2)
        with np.errstate(all="ignore"):
            moves = np.nan_to_num((ahead - behind) / 2 / np.abs(2 * log_p - ahead - behind))
        if not moves @ np.nan_to_num(ahead - behind, posinf=0, neginf=0) / 4 > tuning.LEVEL / 10:
            break
        is_mapped = target.space.bounds[free] > 0
        moves = np.where(is_mapped, moves.clip(-0.5 / _FREE_NUDGE, 0.5 / _FREE_NUDGE), moves)
        line = point + np.outer(_NOISE_LINE, moves @ offsets)
        if not (tried := log_ps(line)).max() > log_p:
            break
        point, log_p = line[tried.argmax()], tried.max()
    return point, float(log_p)


def linear_slopes(target: Target) -> Array | None:
    """If all runs so far are linear in the inputs' own values: the slopes of a `Link`'s rows."""
    assert target.problem.observations is not None, "only a calibration has predictions"
    u, log_p = (each[-_RUNS_FOR_A_LINE:] for each in target.seen())
    u, inputs = u[np.isfinite(log_p)], target.problem.inputs
    if len(u) < max(len(inputs) + tuning.FAIR_CLIMBS, len(log_p)):
        return None
    x, rows = (
        target.natural(u)[:, inputs],
        Link.of(target.problem.observations).rows(target.outputs_at(u)),
    )
    x, rows = x - x.mean(axis=0), rows - rows.mean(axis=0)
    sizes = np.abs(x).max(axis=0) + 1e-300
    slopes = np.linalg.lstsq(x / sizes, rows)[0] / sizes[:, None]
    is_linear = (np.abs(x @ slopes - rows) <= _ROUNDING * np.abs(rows).max(axis=0)).all()
    return slopes if is_linear else None


class GaussNewton:
    """The `start` has been run. Its root is diagonal, and holds the units of a step.

    `jitter` is the predictions' relative spread between runs. While `has_idle_workers` says so,
    each step measures the Jacobian too, in the same round. With `slopes` it is known.
    """

    def __init__(
        self,
        start: Mode,
        target: Target,
        jitter: float,
        has_idle_workers: Callable[[], bool],
        slopes: Array | None = None,
    ) -> None:
        assert target.problem.observations is not None, "only a calibration has predictions"
        self._target, self._observations = target, target.problem.observations
        self._link, self._inputs = Link.of(self._observations), target.problem.inputs
        self._units, self._has_idle_workers = np.diag(start.root), has_idle_workers
        self._slopes = slopes
        self._jitter, d, k = jitter, len(self._units), len(self._inputs)
        self._nudges = np.full(k, np.clip(_OVER_JITTER * jitter, _FIRST_NUDGE, _WIDEST_NUDGE))
        self.here = Mode(*with_noise_fitted(start.location, self._units, target), start.root)
        self.is_fresh, self.quadratic = False, Quadratic(self._units, np.zeros(d), np.eye(d))
        self._row = self._rows(self.here.location[None])[0]
        self._jacobian = np.zeros((k, len(self._row)))
        # The reply's own log density is no residual, so its curvature is learnt by BFGS.
        self._own_term: tuple[Array, Quadratic] | None = None

    def refresh(self) -> Task[None]:
        if self._slopes is not None:
            self._follow_slopes(self._slopes)
            return
        points = self._stencil(self.here.location)
        yield from self._measure(points, (yield points))

    def attempt(self, step: Array) -> Task[Array]:
        there = self.here.location + step * self._units
        is_hurried = self._slopes is None and self._has_idle_workers()
        stencil = self._stencil(there) if is_hurried else np.empty((0, len(step)))
        log_ps = yield np.vstack([there, stencil])
        if not self._target.space.holds(there):
            return step
        (location, log_p), row = (
            with_noise_fitted(there, self._units, self._target),
            self._rows(there[None])[0],
        )
        has_gained, move = log_p > self.here.log_p, step[self._inputs]
        # A step that fell far short has left the ground on which the predictions are linear.
        is_near = self.here.log_p - log_p < 4 * self.quadratic.gain(step)
        if is_near and np.isfinite(row).all() and move.any() and (has_gained or not self.is_fresh):
            miss = row - self._row - move @ self._jacobian
            self._jacobian = self._jacobian + np.outer(move / (move @ move), miss)
        if has_gained:
            self.here, self._row = Mode(location, log_p, self.here.root), row
            self.is_fresh = False
            if self._slopes is not None:
                self._follow_slopes(self._slopes)
            elif is_hurried:
                yield from self._measure(stencil, log_ps[1:])
            else:
                self.quadratic = self._expansion()
        return step

    def _follow_slopes(self, slopes: Array) -> None:
        axes = zip(self._target.space.axes, self.here.location, strict=True)
        stretch = np.exp([axis.log_slope(u) for axis, u in axes]) * self._units
        self._jacobian = stretch[self._inputs, None] * slopes
        self.quadratic, self.is_fresh = self._expansion(), True

    def _stencil(self, centre: Array) -> Array:
        return np.asarray(centre + self._nudges[:, None] * np.diag(self._units)[self._inputs])

    def _rows(self, points: Array) -> Array:
        return self._link.rows(self._target.outputs_at(points))

    def _measure(self, points: Array, log_ps: Array) -> Task[None]:
        """The Jacobian from a stencil. A nudge that met a wall is made the other way."""
        if (walled := np.isinf(log_ps)).any():
            self._nudges = np.where(walled, -self._nudges, self._nudges)
            points, log_ps = points.copy(), log_ps.copy()
            points[walled] = self._stencil(self.here.location)[walled]
            log_ps[walled] = yield points[walled]
        if (usable := np.isfinite(log_ps)).any():
            self._jacobian[usable] = (self._rows(points[usable]) - self._row) / self._nudges[
                usable, None
            ]
        self._learn_own_term()
        self.quadratic, self.is_fresh = self._expansion(), True
        residuals = self._residuals(
            self.here.location[None], self._outputs(np.zeros((1, len(self._units))))
        )
        signal = max(_SIGNAL, _SIGNAL_SHARE * float(np.linalg.norm(residuals)))
        sizes = signal / np.sqrt(np.diag(self.quadratic.curvature)[self._inputs] + 1e-300)
        least = _OVER_JITTER * self._jitter * np.linalg.norm(self._row)
        least = (least / (np.linalg.norm(self._jacobian, axis=1) + 1e-150)).clip(max=_WIDEST_NUDGE)
        self._nudges = np.sign(self._nudges) * np.maximum(sizes.clip(1e-9, _LONGEST_NUDGE), least)

    def _learn_own_term(self) -> None:
        place, slope = (
            (self.here.location / self._units)[self._inputs],
            self._jacobian[:, -1].copy(),
        )
        if self._own_term is None:
            flat = Quadratic(self._units[self._inputs], slope, 1e-6 * np.eye(len(slope)))
            self._own_term = place, flat
        elif slope.any():
            self._own_term = place, bfgs_update(self._own_term[1], place - self._own_term[0], slope)

    def _outputs(self, steps: Array) -> Values:
        return self._link.outputs(self._row + steps[:, self._inputs] @ self._jacobian)

    def _residuals(self, points: Array, outputs: Values) -> Array:
        residuals = self._observations.residuals(self._target.natural(points), outputs.predictions)
        return np.nan_to_num(residuals).clip(-1e70, 1e70)

    def _expansion(self) -> Quadratic:
        """The linear model's slope, and the curvature of its residuals and of the priors."""
        target, here, d = self._target, self.here, len(self._units)
        sizes = np.full(d, _FREE_NUDGE)
        sizes[self._inputs] = np.abs(self._nudges) / 20
        steps = np.vstack([np.diag(sizes), -np.diag(sizes)])
        points, outputs = here.location + steps * self._units, self._outputs(steps)
        ahead, behind = np.split(target.given(points, outputs), 2)
        changes = np.subtract(*np.split(self._residuals(points, outputs), 2)) / (2 * sizes[:, None])
        wider = _FREE_NUDGE * np.vstack([np.zeros(d), np.diag(self._units), -np.diag(self._units)])
        prior = target.log_prior(here.location + wider)
        with np.errstate(invalid="ignore"):
            slope = (ahead - behind) / (2 * sizes)
            axis_curvatures = np.abs(2 * here.log_p - ahead - behind) / sizes**2
            diagonal = np.abs(2 * prior[0] - prior[1 : d + 1] - prior[d + 1 :]) / _FREE_NUDGE**2
        curvature, unsent = changes @ changes.T, list(target.problem.unsent)
        diagonal[unsent] = np.maximum(diagonal, axis_curvatures - np.diag(curvature))[unsent]
        # An angle that the data leave free is flat round its circle.
        diagonal += target.space.angles * (self._units / 1.8) ** 2
        curvature += np.diag(np.nan_to_num(diagonal, posinf=0.0))
        if self._own_term is not None:
            curvature[np.ix_(self._inputs, self._inputs)] += self._own_term[1].curvature
        slope = np.where(np.isfinite(slope), slope, 0.0)
        return replace(self.quadratic, slope=slope, curvature=curvature)
