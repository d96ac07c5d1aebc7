"""The surrogate as a control variate, and the error that is left once it is taken away.

    integral of p  =  mean over folds of the integral of g_k  +  sum of (p - g_k) / q at fold k

The first term is free. The second uses each paid point with the network that never saw it, so a
poor surrogate widens the bound but does not bias the estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.emulators.emulator import Emulator
from marginald_worker.inference.emulators.predictions import PredictionEmulator
from marginald_worker.inference.estimator.cdf_error import BatchSums, Bootstrap
from marginald_worker.inference.estimator.importance_sample import GROUPS_IN_A_FOLD, Sample
from marginald_worker.inference.numerics.mixture import log_sum
from marginald_worker.inference.numerics.weighted import bound
from marginald_worker.inference.problem import Array, Indices
from marginald_worker.inference.proposal.adaptation import Particles
from marginald_worker.inference.proposal.defensive import Proposal

_CHECK_LEVELS = (np.arange(48) + 0.5) / 48
_JUDGES = 2048
# Keeps squares finite where a proposal missed the mass altogether.
_LARGEST_LOG = 100.0


@dataclass(frozen=True)
class Surrogate:
    """Each point belongs to the region whose part of the last `proposal` is densest there.

    `log_scales` turn each such part into the log density that the region's mass would have, with
    any allowance for an emulator that is believed further.
    """

    proposal: Proposal
    emulators: tuple[Emulator, ...]
    log_scales: Array

    def owners(self, u: Array) -> tuple[Indices, Array]:
        """Each point's region, and the log density that the proposal expects there."""
        parts = self.proposal.log_regions(u)
        owner = parts.argmax(axis=0)
        return owner, parts.max(axis=0) + self.log_scales[owner]

    def __call__(
        self, u: Array, headroom: float, only: int | None = None, walled: bool = True
    ) -> Array:
        """Each fold's log density, (folds, n), at most `headroom` above the expected one.

        `only` leaves the other regions empty. Unless `walled`, no edge of the support is applied.
        """
        if len(self.emulators) == 1 and headroom == np.inf:
            return self.emulators[0](u, walled)
        owner, expected = self.owners(u)
        log_ps = np.full((tuning.FOLDS, len(u)), -np.inf)
        for index in np.unique(owner) if only is None else [only]:
            rows = owner == index
            log_ps[:, rows] = self.emulators[index](u[rows], walled)
        return np.asarray(np.minimum(log_ps, expected + headroom))

    @property
    def knows_predictions(self) -> bool:
        return all(isinstance(each, PredictionEmulator) for each in self.emulators)

    @cached_property
    def unbounded(self) -> "Surrogate":
        """With each emulator of predictions extrapolating as far as it is asked.

        A walk along it shows a shelf or a ridge that no point has reached.
        """
        emulators = (
            replace(e, trusted=None) if isinstance(e, PredictionEmulator) else e
            for e in self.emulators
        )
        return replace(self, emulators=tuple(emulators))

    def predictions(self, u: Array) -> Array | None:
        """The simulator's, at (n, d) points; None unless every region has learnt them."""
        owner, parts = self.owners(u)[0], []
        for index, each in enumerate(self.emulators):
            part = (
                each.predictions(u[owner == index])
                if isinstance(each, PredictionEmulator)
                else None
            )
            if part is None:
                return None
            parts.append(part)
        return np.concatenate(parts)[np.argsort(np.argsort(owner, kind="stable"))]


@dataclass(frozen=True)
class ControlVariate:
    """Masses here are relative to the sample's own plain estimate of the evidence."""

    surrogate: Surrogate
    sample: Sample

    @property
    def headroom(self) -> float:
        """The control's weights are truncated at the root of the sample's size (Ionides 2008)."""
        return float(np.log(len(self.sample)) / 2)

    def log_ps(self, u: Array) -> Array:
        """Each fold's control at (n, d) points: (folds, n)."""
        return _without_spikes(self.surrogate(u, self.headroom))

    def masses(self, u: Array, log_volume: Array) -> Array:
        """The control's mass at points that stand for these volumes, over all folds."""
        log_ps = self.log_ps(u)
        return np.asarray(self.coefficient * self.relative(log_ps + log_volume).mean(axis=0))

    def log_density(self, u: Array) -> Array:
        """Of the folds' mean, up to a constant. It is finite, so it can always weight points."""
        return log_sum(self.log_ps(u)).clip(min=self.sample.log_evidence - 1e4)

    @cached_property
    def _paid_and_held_out(self) -> tuple[Array, Array]:
        sample = self.sample
        log_ps = self.log_ps(sample.u)[sample.fold, np.arange(len(sample))]
        return self.relative(sample.log_weight), self.relative(log_ps + sample.log_volume)

    @cached_property
    def coefficient(self) -> float:
        """By least squares. Near 1 for a good surrogate; 0 leaves plain importance sampling."""
        paid, control = self._paid_and_held_out
        return min(2.0, float(paid @ control / (control @ control + 1e-300)))

    @cached_property
    def residuals(self) -> Array:
        """Each paid point's mass, less the control's."""
        paid, control = self._paid_and_held_out
        return paid - self.coefficient * control

    def all_sums(self, edges: Array, inflation: float) -> list[BatchSums]:
        """The residuals below the (d, m) edges, for each fold of each stage."""
        sample, all_sums = self.sample, []
        sizes = [len(stage.u) for stage in sample.stages]
        stratum = np.repeat(np.arange(len(sizes)), sizes) * tuning.FOLDS + sample.fold
        for index in np.unique(stratum):
            rows = stratum == index
            group = sample.group[rows] // tuning.FOLDS
            all_sums.append(
                BatchSums.of(
                    edges, sample.u[rows], self.residuals[rows], group, GROUPS_IN_A_FOLD, inflation
                )
            )
        return all_sums

    def relative(self, log_mass: Array) -> Array:
        """Masses as shares of the evidence."""
        return np.asarray(np.exp(np.minimum(log_mass - self.sample.log_evidence, _LARGEST_LOG)))


def _without_spikes(log_ps: Array) -> Array:
    """Between its points, one network may invent mass that would swamp every real residual.

    Only a lone excess is cut. A lone shortfall may be mass that the others know only from the
    held-out point itself, and must show as an error.
    """
    return np.asarray(np.minimum(log_ps, np.median(log_ps, axis=0) + tuning.LONE_EXCESS))


@dataclass(frozen=True)
class Check:
    """What a stage shows about the error.

    `inflation` widens the residuals' spread to what the folds' disagreement says it should be,
    since the points may have missed the places where the surrogate is worst. `unsampled` is mass
    that every fold expects where the sample is too sparse to tell. `error` is the bound, from the
    paid points alone.
    """

    control: ControlVariate
    inflation: float
    unsampled: float
    error: float


def checked(control: ControlVariate, particles: Sequence[Particles]) -> Check:
    sample = control.sample
    counts = [min(len(each.u), 2 * _JUDGES // len(particles) + 256) for each in particles]
    pairs = list(zip(particles, counts, strict=True))
    u = np.concatenate([each.u[:n] for each, n in pairs])
    log_ps = np.hstack([each.log_ps[:, :n] for each, n in pairs])
    log_volume = np.concatenate(
        [each.log_volume[:n] + np.log(len(each.u) / n) for each, n in pairs]
    )
    capped = np.minimum(log_ps, control.surrogate.owners(u)[1] + control.headroom)
    believed = control.relative(log_ps + log_volume)
    masses = control.relative(_without_spikes(capped) + log_volume)
    unsampled = float((believed - masses).min(axis=0).sum())
    unsampled /= 1 + unsampled
    paid_for_free = np.exp(np.minimum(sample.log_volume_at(u) - log_volume, _LARGEST_LOG))
    variance = control.coefficient**2 * _expected_square(masses.std(axis=0, ddof=1), paid_for_free)
    seen_variance = float(control.residuals @ control.residuals) + 1e-30
    inflation = max(1.0, float(variance) / seen_variance) ** 0.5

    paid, free = control.relative(sample.log_weight), np.median(masses, axis=0)
    edges = np.quantile(
        np.vstack([sample.u, u]),
        _CHECK_LEVELS,
        axis=0,
        weights=np.r_[paid, free / max(1.0, free.sum())],
        method="inverted_cdf",
    ).T
    errors = Bootstrap(control.all_sums(edges, inflation), _CHECK_LEVELS).worst()
    return Check(control, inflation, unsampled, min(1.0, bound(errors) + unsampled))


def _expected_square(sds: Array, paid_for_free: Array) -> float:
    """Of the error that the folds' disagreement foretells, from its sd in each free point's mass.

    Its variance is unbounded where paid points hardly ever land. But a place where none has landed
    can err by no more than its own disagreement, so those are summed as they are.
    """
    order = np.argsort(-sds * paid_for_free)
    sds, variances = sds[order], (sds**2 * paid_for_free)[order]
    rest = np.append(np.cumsum(variances[::-1])[::-1], 0.0)
    return float((np.append(0.0, np.cumsum(sds)) ** 2 + rest).min())
