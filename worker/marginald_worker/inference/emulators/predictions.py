"""The emulator of a calibration: it learns the simulator's predictions, and scores them for free.

Predictions are far smoother in the inputs than the log likelihood is, and do not depend on the
parameters of the noise. They are measured in sds of that noise, and reduced to their principal
components (Higdon and others 2008).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.emulators.emulator import Training, is_within
from marginald_worker.inference.emulators.gaussian_process import CrossFitted, Design, Kernel
from marginald_worker.inference.emulators.inputs import Views
from marginald_worker.inference.emulators.walls import Walls, walled_in, walls_of_folds
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.posterior.link import Link
from marginald_worker.inference.posterior.observations import Observations
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices

# The components that are left out hold less than this, in sds of the noise, as a root mean square.
_LEFT_OUT, _MOST_COMPONENTS = 2e-3, 96
_KERNEL_TERMS = 3
# The reply's own log density is learnt from so many runs, and sees so many leading components.
_RUNS_FOR_THE_TERM, _LEADING = 360, 5
# Blocks of this many numbers stay in the processor's cache.
_BLOCK = 2**16


@dataclass(frozen=True)
class _OwnTerm:
    """The reply's own log density, less its value at the best run.

    It is often the likelihood of something else that was simulated. So it is a sharp function of
    the inputs, but a simple one of the predictions' leading components, whose sizes are `scales`.
    """

    process: CrossFitted
    scales: Array

    @classmethod
    def fitted(
        cls,
        design: Design,
        scores: Array,
        term: Array,
        remoteness: Array,
        fold: Indices,
        before: Self | None,
        rng: np.random.Generator,
    ) -> Self:
        rows, leading = slice(-_RUNS_FOR_THE_TERM, None), _leading(scores)
        scales = np.quantile(np.abs(leading), 0.7, axis=0) + 1.0
        design = design.beside(leading / scales).take(rows)
        remoteness = remoteness + (term / (np.median(np.abs(term)) + 1)) ** 2
        kernel = before.process.kernel if before else Kernel.first(1, design, rng)
        return cls(
            CrossFitted.of(kernel, design, term[rows, None], remoteness[rows], fold[rows], rng),
            scales,
        )

    def __call__(self, fold: int, design: Design, scores: Array) -> Array:
        return self.process.of_fold(fold, design.beside(_leading(scores) / self.scales))[:, 0]


@dataclass(frozen=True)
class _Fit:
    """A row of `Link` is `centre` + the process's scores @ `basis`, and then its own term."""

    target: Target
    runs: Array
    views: Views
    process: CrossFitted
    centre: Array
    basis: Array
    own_term: _OwnTerm | None
    walls: tuple[Walls | None, ...]

    @property
    def observations(self) -> Observations:
        assert self.target.problem.observations is not None, "only a calibration has predictions"
        return self.target.problem.observations

    @cached_property
    def link(self) -> Link:
        return Link.of(self.observations)

    @cached_property
    def of_all_values(self) -> tuple[Link, Array, Array]:
        """The link, centre and weights of every prediction, observed or not, from all the runs."""
        link, process = Link.of(self.observations, np.arange(self.link.size)), self.process
        rows = link.rows(self.target.outputs_at(self.runs))
        is_known = np.isfinite(rows).all(axis=0)
        centre = np.where(is_known, rows[process.remoteness.argmin()], np.nan)
        gaps = np.where(is_known, rows - centre, 0.0)
        return link, centre, process.kernel.weights(process.design, gaps, process.remoteness)

    def log_ps(self, u: Array) -> Array:
        """Each fold's, at (n, d) points of the space."""
        design, x = self.views(u), self.target.natural(u)
        log_ps = np.tile(self.target.log_prior(u) + self.centre[-1], (tuning.FOLDS, 1))
        step = max(8, _BLOCK // len(self.centre))
        for fold, scores in enumerate(self.process(design)):
            self.target.problem.stop_if_asked()
            log_ps[fold] += self.own_term(fold, design, scores) if self.own_term else 0.0
            for rows in (slice(start, start + step) for start in range(0, len(u), step)):
                predictions = self.link.outputs(self.centre + scores[rows] @ self.basis).predictions
                log_ps[fold, rows] += self.observations.log_likelihood(x[rows], predictions)
        return np.where(log_ps < np.inf, log_ps, -np.inf)


@dataclass(frozen=True)
class PredictionEmulator:
    """It predicts no mass outside the box `trusted`, (2, d), where it would often invent some.

    There is no `fit` until some run has had any density.
    """

    fit: _Fit | None = None
    trusted: Array | None = None

    def __call__(self, u: Array, walled: bool = True) -> Array:
        log_ps = np.full((tuning.FOLDS, len(u)), -np.inf)
        if (fit := self.fit) is None:
            return log_ps
        inside = fit.target.space.holds(u) & (self.trusted is None or is_within(u, self.trusted))
        if inside.any():
            log_ps[:, inside] = fit.log_ps(u[inside])
        return walled_in(log_ps, u, fit.walls if walled else (), fit.target.space)

    def predictions(self, u: Array) -> Array | None:
        """Of every value at (n, d) points, by one process that has seen all the runs."""
        if (fit := self.fit) is None:
            return None
        link, centre, weights = fit.of_all_values
        gaps = fit.process.kernel.predicted(fit.views(u), fit.process.design, weights)
        return link.outputs(centre + gaps).predictions

    def fitted(self, data: Training, target: Target, rng: np.random.Generator) -> Self:
        width = data.trusted[1] - data.trusted[0]
        nearby = data.trusted + np.outer([-1, 1], tuning.EMULATOR_MARGIN * width)
        nearby[:, list(target.problem.unsent)] = [[-np.inf], [np.inf]]
        data = data.selected(is_within(data.u, nearby))
        walls = walls_of_folds(data.u, data.log_p, data.fold, target.space)
        data = data.selected(np.isfinite(data.log_p))
        if len(data.u) <= tuning.FOLDS:
            return type(self)()
        data, inputs, before = data.selected(_for_training(data)), target.problem.inputs, self.fit
        centre, noise, gaps = _in_sds_of_the_noise(data, target)
        gaps, term = gaps[:, :-1], gaps[:, -1]
        sizes = np.linalg.norm(gaps, axis=1)
        remoteness = (sizes / (np.median(sizes) + np.sqrt(len(inputs)))) ** 4
        basis = _principal_components(gaps / np.sqrt(1 + np.sqrt(remoteness))[:, None])
        views, scores = Views.around(data.normal, target.space, inputs, rng), gaps @ basis.T
        design, own_term = views(data.u), None
        kernel = before.process.kernel if before else Kernel.first(_KERNEL_TERMS, design, rng)
        process = CrossFitted.of(kernel, design, scores, remoteness, data.fold, rng)
        target.problem.stop_if_asked()
        if term.any():
            last = before.own_term if before else None
            own_term = _OwnTerm.fitted(design, scores, term, remoteness, data.fold, last, rng)
        basis = np.pad(basis, ((0, 0), (0, 1))) * noise
        return type(self)(
            _Fit(target, data.u, views, process, centre, basis, own_term, walls), nearby
        )

    def reshaped(
        self, u: Array, weight: Array, normal: Mixture, missed: tuple[Array, Array]
    ) -> Self:
        return self


def _in_sds_of_the_noise(data: Training, target: Target) -> tuple[Array, Array, Array]:
    """The best row of `Link`, the noise there, and each row less the best, over that noise."""
    observations, unsent = target.problem.observations, list(target.problem.unsent)
    assert observations is not None, "only a calibration has predictions"
    link, outputs, best = (
        Link.of(observations),
        target.outputs_at(data.u),
        int(data.log_p.argmax()),
    )
    rows, place = link.rows(outputs), data.u[[best]]
    place[0, unsent] = data.normal.means[0][unsent]
    noise = observations.noise_in_predictions(target.natural(place), outputs.predictions[[best]])
    noise = link.changes(outputs.predictions[best], noise[0])
    noise = np.where((noise > 0) & (noise < np.inf), noise, np.abs(rows[best]) + 1e-100)
    return rows[best], noise, ((rows - rows[best]) / noise).clip(-1e50, 1e50)


def _leading(scores: Array) -> Array:
    """The scores of the `_LEADING` largest components, with zeros for any that are lacking."""
    return np.pad(scores[:, ::-1][:, :_LEADING], ((0, 0), (0, max(0, _LEADING - scores.shape[1]))))


def _for_training(data: Training) -> Indices:
    """The newest rows, with those of the sample before any other."""
    order = np.argsort(data.fold >= 0, kind="stable")
    return np.sort(order[-tuning.MOST_RUNS_EMULATED :])


def _principal_components(rows: Array) -> Array:
    """An orthonormal basis, (r, m), for nearly all of the (n, m) rows, with the largest last."""
    is_wide = rows.shape[1] > len(rows)
    values, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    is_needed = np.cumsum(values.clip(min=0)) > max(len(rows) * _LEFT_OUT**2, 1e-14 * values[-1])
    vectors = vectors[:, -int(np.clip(is_needed.sum(), 1, _MOST_COMPONENTS)) :]
    return np.asarray(np.linalg.qr(rows.T @ vectors[:, ::-1])[0].T[::-1] if is_wide else vectors.T)
