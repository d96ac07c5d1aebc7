"""A cheap stand-in for the posterior: the proposal's core, corrected by regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference.adaptive.chart import Chart, squared_norms
from marginald_worker.inference.adaptive.edges import Edges
from marginald_worker.inference.adaptive.process import Inputs, Process, default_settings, tuned
from marginald_worker.inference.adaptive.proposal import Proposal
from marginald_worker.inference.adaptive.sample import Sample
from marginald_worker.inference.problem import Array, Indices
from marginald_worker.inference.space import Space
from marginald_worker.inference.target import Target

# A point's depth is how many nats its weight lies below the average. Deeper points count for
# less, and those beyond this for nothing.
_DEEPEST = 25.0
_SHALLOW = 6.0
# Training costs the cube of the points. Both caps grow with the coefficients of a quadratic.
_MOST_TRAINING, _MOST_TRAINING_EVER = 1200, 2700
_MOST_TUNING, _MOST_TUNING_EVER = 256, 1000
_FIRST_TUNING_STEPS, _TUNING_STEPS = 30, 12
_MOST_FOR_EDGES = 4000
# A chart learns from the points in which it has this share of the core.
_SHARE = 0.01
# No weight of the surrogate is above the largest of recent draws by more than this factor.
_HEADROOM, _RECENT = 2.0, 64


def training_limit(d: int) -> int:
    return min(max(_MOST_TRAINING, (d + 1) * (d + 2)), _MOST_TRAINING_EVER)


@dataclass(frozen=True)
class Correction:
    """One chart's regression. Beyond `reach` sds it stays as it is there, and the core decays."""

    chart: Chart
    reach: float
    process: Process

    def __call__(self, u: Array) -> Array:
        return self.process(_inputs(self.chart, self.reach, u))


@dataclass(frozen=True)
class Surrogate:
    """All logs are relative to the estimate of the evidence when it was fitted."""

    space: Space
    proposal: Proposal
    corrections: tuple[Correction | None, ...]
    edges: Edges | None
    log_cap: float
    trained_on: Indices
    held_out: Array

    @classmethod
    def fitted(
        cls, target: Target, proposal: Proposal, sample: Sample, before: Self | None
    ) -> Self:
        """Fit to all points so far, those of the search for modes too."""
        space, (u, height) = target.space, target.seen()
        height = height - sample.log_evidence
        drawn = sample.seen[sample.seen >= 0]
        drawn = drawn[np.isfinite(height[drawn])][-max(_RECENT, len(drawn) // 2) :]
        log_weight = height - proposal.log_density(u)
        depth = np.maximum(0.0, min(0.0, log_weight[drawn].max()) - log_weight)
        cores = proposal.log_cores(u)
        log_core, owner = np.logaddexp.reduce(cores), np.argmax(cores, axis=0)
        held_out = np.full(len(u), np.nan)
        portion = len(proposal.charts) ** -0.5  # several charts share the effort of one
        corrections: list[Correction | None] = []
        for index, chart in enumerate(proposal.charts):
            rows = np.flatnonzero((depth < _DEEPEST) & (cores[index] > log_core + np.log(_SHARE)))
            if len(rows) <= proposal.dimension + 1:
                corrections.append(None)
                continue
            rows = _chosen(rows, log_weight, int(portion * training_limit(proposal.dimension)))
            earlier = before.corrections[index : index + 1] if before else ()
            correction = _correct(
                chart, u[rows], (height - log_core)[rows], depth[rows], earlier, portion
            )
            own = owner[rows] == index
            held_out[rows[own]] = correction.process.held_out[own]
            corrections.append(correction)
        trained_on = np.flatnonzero(~np.isnan(held_out))
        edges = _edges(space, proposal, u, height)
        log_cap = max(0.0, log_weight[drawn].max()) + np.log(_HEADROOM)
        return cls(
            space, proposal, tuple(corrections), edges, log_cap, trained_on, held_out[trained_on]
        )

    def log_density(self, u: Array, rows: Indices | None = None) -> Array:
        """If `rows` says which of the points seen these are, none predicts itself."""
        cores = self.proposal.log_cores(u)
        owner, change = np.argmax(cores, axis=0), np.zeros(len(u))
        wanted = self.space.holds(u)
        inside = np.where(wanted, 0.0, -np.inf)
        if rows is not None:
            trained = np.isin(rows, self.trained_on)
            change[trained] = self.held_out[np.searchsorted(self.trained_on, rows[trained])]
            wanted &= ~trained
        for index, correction in enumerate(self.corrections):
            if correction and (own := wanted & (owner == index)).any():
                change[own] = correction(u[own])
        if self.edges:
            inside += self.edges.log_inside(self.space.natural(u))
        log_density = np.logaddexp.reduce(cores) + change
        cap = self.proposal.log_density(u) + self.log_cap
        return np.asarray(np.minimum(log_density, cap) + inside)


def _chosen(rows: Indices, log_weight: Array, limit: int) -> Indices:
    """The newest rows, and the heaviest, which show what a proposal has missed."""
    if len(rows) <= limit:
        return rows
    heaviest = rows[np.argsort(-log_weight[rows])[: limit // 8]]
    return np.union1d(heaviest, rows[len(heaviest) - limit :])


def _correct(
    chart: Chart,
    u: Array,
    y: Array,
    depth: Array,
    earlier: Sequence[Correction | None],
    portion: float,
) -> Correction:
    n, d = u.shape
    radii = np.sqrt(squared_norms(chart.to_normal(u)[0]))
    reach = float(np.clip(radii[depth < _SHALLOW].max(initial=0), np.sqrt(d) + 2, np.sqrt(d) + 6))
    # The process takes a point beyond the reach to lie on it, so its value there is in doubt.
    doubt = (depth / 3) ** 4 + (10 * np.maximum(0.0, radii - reach)) ** 4
    inputs = _inputs(chart, reach, u)
    most = int(portion * min(max(_MOST_TUNING, 0.8 * d * d), _MOST_TUNING_EVER))
    few = np.arange(max(0, n - most), n)
    start, steps = default_settings(d), _FIRST_TUNING_STEPS
    if earlier and earlier[0]:
        start, steps = earlier[0].process.settings, _TUNING_STEPS
    settings = tuned(inputs.take(few), y[few], doubt[few], start, steps)
    return Correction(chart, reach, Process.fitted(inputs, y, doubt, settings))


def _inputs(chart: Chart, reach: float, u: Array) -> Inputs:
    z = chart.to_normal(u)[0]
    shrink = reach / np.maximum(np.sqrt(squared_norms(z)), reach)[:, None]
    return Inputs(
        z * shrink, 6 * np.tanh(chart.frame.standardise(chart.straighten(u)[0]) * shrink / 6)
    )


def _edges(space: Space, proposal: Proposal, u: Array, height: Array) -> Edges | None:
    """Only points that the core could have drawn matter."""
    near = np.flatnonzero(proposal.log_core(u) - proposal.log_density(u) > -_DEEPEST)
    near = near[-_MOST_FOR_EDGES:]
    zero = np.isinf(height[near])
    if not zero.any() or zero.all():
        return None
    x = space.natural(u[near])
    return Edges.between(x[~zero], x[zero])
