"""From the stages to marginals, evidence and an error bound."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from marginald_worker.inference.adaptive.integrate import core_tally, free_tallies, paid_tallies
from marginald_worker.inference.adaptive.proposal import Proposal
from marginald_worker.inference.adaptive.sample import Sample
from marginald_worker.inference.adaptive.smooth import smooth_table
from marginald_worker.inference.adaptive.stage import Stage
from marginald_worker.inference.adaptive.tally import Scenarios
from marginald_worker.inference.estimate import Marginal, Table
from marginald_worker.inference.problem import Array
from marginald_worker.inference.sequence import shifted_lattice
from marginald_worker.inference.tabulate import tabulate
from marginald_worker.inference.target import Target
from marginald_worker.inference.weighted import bound

_CHECK_LEVELS = (np.arange(48) + 0.5) / 48
_TAIL_LEVELS = special.ndtr(-np.linspace(2.5, 3.7, 13))
_BEYOND = 1.08 ** np.arange(1, 9)
_EVEN_CELLS = 48
_PILOT = 8192
# Shares of the tolerance: each free part's error, and the least that smoothing may move a CDF.
_FREE_SHARE, _SMOOTHING_SHARE = 0.3, 0.1
# Smoothing may remove this much of an axis's own bound, which is about its roughness.
_ROUGHNESS = 0.35
# What is lost between the edges of cells, and between the nodes of a table.
_TABLE_ERROR = 2e-4
# The mass in a tail that counts as none: always; if it is within its noise; and if the points
# that lie there are this many nats too light to matter.
_NOTHING, _WITHIN_NOISE, _DISPROVED, _DEAD = 2e-6, 2e-4, 1e-3, 30.0


def paid_errors(stages: Sequence[Stage], sample: Sample, rng: np.random.Generator) -> Array:
    """The part of the error that only more evaluations can lessen, in each scenario."""
    base = stages[-1].proposal
    core = base.draw_core(shifted_lattice(512, base.dimension + 1, rng))
    edges = np.quantile(core, _CHECK_LEVELS, axis=0).T
    return Scenarios(paid_tallies(stages, sample, edges), _CHECK_LEVELS).worst()


@dataclass(frozen=True)
class Answer:
    """`errors` is the worst over the marginals in each scenario; None if nothing was tested."""

    marginals: tuple[Marginal, ...]
    errors: Array | None
    log_evidence: float
    log_evidence_error: float | None

    @classmethod
    def integrated(
        cls, target: Target, stages: Sequence[Stage], sample: Sample, rng: np.random.Generator
    ) -> Self:
        tolerance = target.density.problem.tolerance
        # Where the budget ended the job, the free parts need be no better than the paid one.
        aim = max(tolerance, bound(paid_errors(stages, sample, rng)))
        edges = _edges(target, stages[-1].proposal, sample, aim, rng)
        tallies = paid_tallies(stages, sample, edges)
        tallies += free_tallies(stages, sample.log_evidence, edges, _FREE_SHARE * aim, rng)
        total = max(1e-3, sum(float(tally.mass.sum()) for tally in tallies))
        cdf = np.sum([tally.below.sum(axis=0) for tally in tallies], axis=0) / total
        scenarios = Scenarios(tallies, cdf, total)
        marginals, errors = [], []
        for index, axis in enumerate(target.space.axes):
            limit = max(_ROUGHNESS * bound(scenarios.errors(index)), _SMOOTHING_SHARE * tolerance)
            empty = _empty_tails(
                edges[index], scenarios.noise(index), sample.u[:, index], sample.log_weight
            )
            table, fitted = smooth_table(axis, edges[index], cdf[index], empty, limit)
            errors.append(scenarios.errors(index, fitted - cdf[index]) + _TABLE_ERROR)
            marginals.append(_tabulated(target, index, table, bound(errors[-1])))
        error = float(np.sqrt(sum(tally.mass_variance for tally in tallies)) / total)
        log_evidence = sample.log_evidence + float(np.log(total))
        return cls(tuple(marginals), np.max(errors, axis=0), log_evidence, error)

    @classmethod
    def untested(
        cls, target: Target, proposal: Proposal, log_evidence: float, rng: np.random.Generator
    ) -> Self:
        """The proposal's own marginals, for when the budget allowed no more."""
        edges = _edges(target, proposal, None, 0.01, rng)
        cdf = core_tally(proposal, 1.0, edges, _PILOT, rng).below.sum(axis=0)
        marginals = (
            _tabulated(
                target, index, smooth_table(axis, edges[index], cdf[index], _NOTHING, 0.01)[0], None
            )
            for index, axis in enumerate(target.space.axes)
        )
        return cls(tuple(marginals), None, log_evidence, None)


def _empty_tails(edges: Array, noise: Array, u: Array, log_weight: Array) -> Array:
    """A trace of false mass far out would ruin a mean, above all on the scale of a logarithm."""
    alive = u[log_weight > log_weight.max() - _DEAD]
    below, above = u[u < alive.min()], u[u > alive.max()]
    disproved = (edges < below.max(initial=-np.inf)) | (edges > above.min(initial=np.inf))
    return np.where(disproved, _DISPROVED, np.clip(3 * noise, _NOTHING, _WITHIN_NOISE))


def _tabulated(target: Target, index: int, table: Table, error: float | None) -> Marginal:
    problem = target.density.problem
    return tabulate(problem.names[index], table, error, problem.lower[index], problem.upper[index])


def _edges(
    target: Target, base: Proposal, sample: Sample | None, aim: float, rng: np.random.Generator
) -> Array:
    """Cells of about equal mass, more in the tails, and even ones so that no gap is one cell."""
    u = base.draw_core(shifted_lattice(_PILOT, base.dimension + 1, rng))
    weight = np.full(_PILOT, 1 / _PILOT)
    if sample is not None:
        u, weight = np.vstack([u, sample.u]), np.r_[weight, special.softmax(sample.log_weight)]
    cells = int(np.clip(1.2 / aim, 100, 600))
    levels = np.r_[_TAIL_LEVELS, 1 - _TAIL_LEVELS, np.arange(1, cells) / cells]
    inner = np.quantile(u, levels, axis=0, weights=weight, method="inverted_cdf")
    low, middle, high = inner.min(axis=0), np.median(inner, axis=0), inner.max(axis=0)
    outer = [middle + np.outer(_BEYOND, end - middle) for end in (low, high)]
    edges = np.vstack([inner, np.linspace(low, high, _EVEN_CELLS), *outer])
    return np.sort(edges.clip(target.space.low, target.space.high).T)
