"""Reasons to distrust a sample whose error bound looks fine."""

from collections.abc import Sequence

import numpy as np

from marginald_worker.errors import JobError
from marginald_worker.inference import tuning
from marginald_worker.inference.adaptive.sampler import Sampler
from marginald_worker.inference.checks.lost_mass import refuse_if_much
from marginald_worker.inference.checks.tails import check_outward
from marginald_worker.inference.estimate import Notice
from marginald_worker.inference.estimator.importance_sample import Sample
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array

# Above this Pareto shape, a sample understates its own error (Vehtari and others 2024).
_HEAVIEST_SHAPE = 0.7
# Weights within this factor of their mean are harmless, whatever their shape.
_HARMLESS = 20.0
# No proper posterior is this many times wider than its own mode.
_RUNAWAY = 1e8
# One that is this many times wider is worth a look.
_GROWN = 30.0
# Of the way from the median to the last value that floating point can hold.
_OUTERMOST = 0.85


def pareto_shape(log_weight: Array) -> float:
    """Hill's estimate, from the largest of the weights."""
    largest = np.sort(log_weight[np.isfinite(log_weight)])[::-1]
    tail = int(min(len(largest) / 5, 3 * np.sqrt(len(largest))))
    return float(np.mean(largest[:tail] - largest[tail])) if tail else np.inf


def uneven_weights(sample: Sample) -> list[Notice]:
    weight = np.exp(sample.log_weight - sample.log_evidence)
    effective, shape = 1 / (weight @ weight), pareto_shape(sample.log_weight)
    if shape <= _HEAVIEST_SHAPE or (weight.max() * effective < _HARMLESS and effective > _HARMLESS):
        return []
    message = (
        f"A few points carry the estimate: {len(weight):,} are worth about {effective:,.0f}, and "
        "their weights have a heavy tail. The posterior may have a funnel, a thin curved ridge or "
        "very heavy tails. Reparametrise it (a non-centred hierarchy helps most), or use MCMC."
    )
    return [Notice("uneven_weights", message)]


def check_failures(sampler: Sampler) -> None:
    """Raise if the surrogate puts mass where the model failed."""
    if sampler.check is None:
        return
    control, sample, target = sampler.check.control, sampler.sample, sampler.target
    rows = np.flatnonzero(np.isinf(sample.log_p) & (sample.seen >= 0))
    rows = rows[target.density.failed(target.space.natural(sample.u[rows]))]
    if len(rows):
        log_ps = control.surrogate(sample.u[rows], tuning.SOFT_DEPTH, walled=False)
        lost = control.relative(np.median(log_ps, axis=0) + sample.log_volume[rows])
        refuse_if_much(target.space.natural(sample.u[rows]), lost, target.density.problem)


def check_proper(sampler: Sampler, modes: Sequence[Mode]) -> None:
    """Raise if the mass has led the proposal ever further out."""
    at_modes = np.max([np.linalg.norm(mode.root, axis=1) for mode in modes], axis=0)
    widths = [np.linalg.norm(region.normal.roots[0], axis=1) for region in sampler.regions]
    growth = np.max(widths, axis=0) / at_modes
    if growth.max() > _GROWN and sampler.target.density.remaining:
        check_outward(sampler.target, modes[0])
    if growth.max() > _RUNAWAY:
        name = sampler.target.density.problem.names[int(np.argmax(growth))]
        raise JobError(
            "improper_posterior",
            f"The posterior is improper, or too nearly so to compute: the further out {name} is "
            "followed, the more mass there is. Give it a proper prior, or bounds.",
        )
    if sampler.check is not None and sampler.errors[-1] < tuning.FIT_TO_JUDGE_FAILURES:
        check_room(sampler.sample, sampler.target)


def check_room(sample: Sample, target: Target) -> None:
    """Raise if mass runs up to where floating point ends, so that more must lie beyond."""
    weight, problem = np.exp(sample.log_weight - sample.log_evidence), target.density.problem
    for name, axis, u in zip(problem.names, target.space.axes, sample.u.T, strict=True):
        middle = np.quantile(u, 0.5, weights=weight, method="inverted_cdf")
        for limit in () if axis.periodic else (axis.low, axis.high):
            outermost = (u - middle) / (limit - middle) > _OUTERMOST
            if not axis.is_wall(limit) and weight @ outermost > 2 * problem.tolerance:
                raise JobError(
                    "improper_posterior",
                    f"The posterior is improper, or too nearly so to compute: the mass of {name} "
                    "goes on as far as floating point does. Give it a proper prior or narrower "
                    "bounds, or work with its logarithm.",
                )
