"""The emulator of a calibration: it learns the simulator's predictions, and scores them for free.

Predictions are far smoother in the inputs than the log likelihood is, and do not depend on the
parameters of the noise. They are measured in sds of that noise, and reduced to their principal
components (Higdon and others 2008).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.emulators.emulator import Training, is_within
from marginald_worker.inference.emulators.gaussian_process import Design, Kernel
from marginald_worker.inference.emulators.inputs import Views
from marginald_worker.inference.emulators.walls import Walls, walled_in, walls_of_folds
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.posterior.link import Link
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices

# The components that are left out hold less than this, in sds of the noise, as a root mean square.
_LEFT_OUT, _MOST_COMPONENTS = 2e-3, 96
# The hyperparameters are fitted to no more points than this.
_MOST_FOR_THE_KERNEL = 256
# Blocks of this many numbers stay in the processor's cache.
_BLOCK = 2**16


@dataclass(frozen=True)
class _Fit:
    """A row of `Link` is `centre` + kernel(point, runs) @ `weights[fold]` @ `basis`."""

    target: Target
    views: Views
    kernel: Kernel
    runs: Array
    remoteness: Array
    weights: Array
    centre: Array
    basis: Array
    walls: tuple[Walls | None, ...]

    @cached_property
    def design(self) -> Design:
        return self.views(self.runs)

    @cached_property
    def link(self) -> Link:
        assert self.target.problem.observations is not None, "only a calibration has predictions"
        return Link.of(self.target.problem.observations)

    @cached_property
    def of_all_values(self) -> tuple[Link, Array, Array]:
        """The link, centre and weights of every prediction, observed or not, from all the runs."""
        assert self.target.problem.observations is not None, "only a calibration has predictions"
        link = Link.of(self.target.problem.observations, np.arange(self.link.size))
        rows = link.rows(self.target.outputs_at(self.runs))
        is_known = np.isfinite(rows).all(axis=0)
        centre = np.where(is_known, rows[self.remoteness.argmin()], np.nan)
        gaps = np.where(is_known, rows - centre, 0.0)
        return link, centre, self.kernel.weights(self.design, gaps, self.remoteness)


@dataclass(frozen=True)
class PredictionEmulator:
    """It extrapolates without limit, which shows a shelf or a ridge that no point has reached.

    There is no `fit` until some run has had any density.
    """

    fit: _Fit | None = None

    def __call__(self, u: Array, walled: bool = True) -> Array:
        heights = np.full((tuning.FOLDS, len(u)), -np.inf)
        if (fit := self.fit) is None:
            return heights
        inside = np.flatnonzero(fit.target.space.holds(u))
        scores = fit.kernel.predicted(
            fit.views(u[inside]), fit.design, np.hstack(list(fit.weights))
        )
        scores = scores.reshape(len(inside), tuning.FOLDS, len(fit.basis)).swapaxes(0, 1)
        x, known = fit.target.natural(u[inside]), fit.target.log_prior(u[inside])
        observations = fit.target.problem.observations
        assert observations is not None, "only a calibration has predictions"
        step = max(8, _BLOCK // len(fit.centre))
        for start in range(0, len(inside), step):
            rows = slice(start, start + step)
            for fold, each in enumerate(scores[:, rows]):
                outputs = fit.link.outputs(fit.centre + each @ fit.basis)
                likelihood = observations.log_likelihood(x[rows], outputs.predictions)
                heights[fold, inside[rows]] = known[rows] + outputs.log_density + likelihood
        heights[~(heights < np.inf)] = -np.inf
        return walled_in(heights, u, fit.walls if walled else (), fit.target.space)

    def predictions(self, u: Array) -> Array | None:
        """Of every value at (n, d) points, by one process that has seen all the runs."""
        if (fit := self.fit) is None:
            return None
        link, centre, weights = fit.of_all_values
        return link.outputs(
            centre + fit.kernel.predicted(fit.views(u), fit.design, weights)
        ).predictions

    def fitted(self, data: Training, target: Target, rng: np.random.Generator) -> Self:
        observations, inputs = target.problem.observations, target.problem.inputs
        assert observations is not None, "only a calibration has predictions"
        width = data.trusted[1] - data.trusted[0]
        nearby = data.trusted + np.outer([-1, 1], tuning.EMULATOR_MARGIN * width)
        nearby[:, list(target.problem.unsent)] = [[-np.inf], [np.inf]]
        data = data.selected(is_within(data.u, nearby))
        walls = walls_of_folds(data.u, data.height, data.fold, target.space)
        data = data.selected(np.isfinite(data.height))
        if len(data.u) <= tuning.FOLDS:
            return type(self)()
        data = data.selected(_for_training(data))
        link, outputs = Link.of(observations), target.outputs_at(data.u)
        rows, best = link.rows(outputs), int(np.argmax(data.height))
        place, centre = data.u[best].copy(), rows[best]
        place[list(target.problem.unsent)] = data.normal.means[0][list(target.problem.unsent)]
        noise = observations.noise_in_predictions(
            target.natural(place[None]), outputs.predictions[[best]]
        )
        noise = link.changes(outputs.predictions[best], noise[0])
        noise = np.where((noise > 0) & (noise < np.inf), noise, np.abs(centre) + 1e-100)
        gaps = ((rows - centre) / noise).clip(-1e50, 1e50)
        sizes = np.linalg.norm(gaps, axis=1)
        remoteness = (sizes / (np.median(sizes) + np.sqrt(len(inputs)))) ** 4
        basis = _principal_components(gaps / np.sqrt(1 + np.sqrt(remoteness))[:, None])
        scores = gaps @ basis.T
        views = Views.around(data.normal, target.space, inputs, rng)
        design, few = views(data.u), rng.permutation(len(data.u))[:_MOST_FOR_THE_KERNEL]
        before = self.fit.kernel if self.fit else None
        kernel = Kernel.fitted(design.take(few), scores[few], remoteness[few], before)
        weights = np.zeros((tuning.FOLDS, *scores.shape))
        for fold in range(tuning.FOLDS):
            target.problem.stop_if_asked()
            if len(own := np.flatnonzero(data.fold != fold)):
                weights[fold, own] = kernel.weights(design.take(own), scores[own], remoteness[own])
        fit = _Fit(target, views, kernel, data.u, remoteness, weights, centre, basis * noise, walls)
        return replace(self, fit=fit)

    def reshaped(
        self, u: Array, weight: Array, normal: Mixture, missed: tuple[Array, Array]
    ) -> Self:
        return self


def _for_training(data: Training) -> Indices:
    """The newest rows, with those of the sample before any other."""
    order = np.argsort(data.fold >= 0, kind="stable")
    return np.sort(order[-tuning.MOST_RUNS_EMULATED :])


def _principal_components(rows: Array) -> Array:
    """An orthonormal basis, (r, m), for nearly all of the (n, m) rows, in time linear in m."""
    is_wide = rows.shape[1] > len(rows)
    values, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    is_needed = np.cumsum(values.clip(min=0)) > max(len(rows) * _LEFT_OUT**2, 1e-14 * values[-1])
    vectors = vectors[:, -int(np.clip(is_needed.sum(), 1, _MOST_COMPONENTS)) :]
    return np.asarray(np.linalg.qr(rows.T @ vectors)[0].T if is_wide else vectors.T)
