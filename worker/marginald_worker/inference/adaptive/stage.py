"""One draw of fresh points, and the control variate that was frozen before they were seen."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import nnls

from marginald_worker.inference.adaptive.proposal import Proposal
from marginald_worker.inference.adaptive.sample import Sample
from marginald_worker.inference.adaptive.surrogate import Surrogate
from marginald_worker.inference.problem import Array, Indices

# Stages are judged on the heaviest points, and on an even sample of the others.
_HEAVIEST, _OTHERS = 256, 1792
# A stage with less of the estimate than this is not worth integrating its control for.
_LEAST_SHARE = 0.03
# Keeps squares finite where a proposal missed the mass altogether.
_LARGEST_LOG = 200.0
_EXACT = 1e-16


@dataclass
class Stage:
    """The control is a blend of the surrogate and the proposal's core; `log_scales` weigh them.

    `variance` is that of (density - control) / proposal, relative to the evidence.
    """

    proposal: Proposal
    surrogate: Surrogate | None
    rows: slice
    group: Indices
    log_scales: Array = field(default_factory=lambda: np.full(2, -np.inf))
    variance: float = np.inf
    share: float = 0.0
    _own_logs: Array | None = None

    def log_control(self, u: Array) -> Array:
        parts = self.log_scales[:, None] + self._log_parts(u)
        return np.asarray(np.logaddexp(*parts))

    def residuals(self, sample: Sample, log_evidence: float) -> Array:
        """(density - control) / proposal at the stage's own points, over the evidence."""
        if self._own_logs is None:
            u = sample.u[self.rows]
            self._own_logs = np.vstack([sample.height[self.rows], self._log_parts(u)])
            self._own_logs -= self.proposal.log_density(u)
        density, *controls = _exp(
            self._own_logs + np.r_[0, self.log_scales][:, None] - log_evidence
        )
        return np.asarray(density - sum(controls))

    def review(self, sample: Sample, rows: Indices, stands_for: Array) -> None:
        """Fit the blend, and measure it, on points from every stage.

        Its own points alone would flatter a stage that happened to miss where it errs.
        """
        u, log_evidence = sample.u[rows], sample.log_evidence
        logs = np.vstack(
            [sample.height[rows] - log_evidence, self._log_parts(u, sample.seen[rows])]
        )
        logs -= (self.proposal.log_density(u) + sample.log_mixture[rows] - np.log(stands_for)) / 2
        density, *controls = _exp(logs)
        scales, misfit = nnls(np.transpose(controls), density)
        with np.errstate(divide="ignore"):
            self.log_scales = np.log(scales) + log_evidence
        self.variance = misfit**2 / len(sample) + _EXACT

    def _log_parts(self, u: Array, seen: Indices | None = None) -> Array:
        parts = np.full((2, len(u)), -np.inf)
        if self.surrogate is not None:
            parts[0] = self.surrogate.log_density(u, seen)
        parts[1] = self.proposal.log_core(u)
        return parts


def misfit(surrogate: Surrogate, sample: Sample) -> float:
    """The variance of the weights that is left once the surrogate's own are taken away."""
    rows, stands_for = _judges(sample)
    logs = [
        sample.height[rows] - sample.log_evidence,
        surrogate.log_density(sample.u[rows], sample.seen[rows]),
    ]
    density, control = _exp(logs - sample.log_mixture[rows] + np.log(stands_for) / 2)
    return float(nnls(control[:, None], density)[1] ** 2 / len(sample) + _EXACT)


def _judges(sample: Sample) -> tuple[Indices, Array]:
    """Rows of the sample, and how many points each stands for."""
    rows, stands_for = np.arange(len(sample)), np.ones(len(sample))
    if len(rows) > _HEAVIEST + _OTHERS:
        order = np.argsort(-sample.log_weight, kind="stable")
        others = np.linspace(_HEAVIEST, len(rows) - 1, _OTHERS).astype(np.intp)
        stands_for = np.r_[np.ones(_HEAVIEST), np.full(_OTHERS, (len(rows) - _HEAVIEST) / _OTHERS)]
        rows = np.r_[order[:_HEAVIEST], order[others]]
    return rows, stands_for


def reviewed(stages: list[Stage], sample: Sample) -> list[Stage]:
    """The stages that still count, each with a share in proportion to its precision."""
    rows, stands_for = _judges(sample)
    for stage in stages:
        stage.review(sample, rows, stands_for)
    precisions = np.array([len(stage.group) / stage.variance for stage in stages])
    precisions[precisions < _LEAST_SHARE * precisions.sum()] = 0
    for stage, precision in zip(stages, precisions, strict=True):
        stage.share = precision / precisions.sum()
    return [stage for stage in stages if stage.share > 0]


def _exp(logs: Array) -> Array:
    return np.asarray(np.exp(np.minimum(logs, _LARGEST_LOG)))
