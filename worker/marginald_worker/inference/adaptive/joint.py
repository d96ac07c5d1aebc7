"""Weighted points for the joint draws, and for the marginals of derived quantities and latents.

They are the paid points, or else free ones weighted to the surrogate, whichever errs less.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference.estimator.control_variate import Check, ControlVariate
from marginald_worker.inference.numerics.lattice import shifted_lattice
from marginald_worker.inference.numerics.weighted import Weighted, bound
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Values
from marginald_worker.inference.proposal.defensive import Proposal, landed
from marginald_worker.inference.results.draws import Pool
from marginald_worker.inference.results.quantities.interpolation import Interpolant
from marginald_worker.inference.results.quantities.marginals import (
    Quantities,
    quantity_errors,
    quantity_marginals,
)

Joint = tuple[Array, Values, Weighted]

# With fewer effective points than this, the surrogate gives better joint draws than they do.
_ENOUGH_FOR_DRAWS = 1000
_FREE_DRAWS = 2**14
# Free points for quantities: as many as keep their values within so many numbers.
_MOST_FREE, _MOST_NUMBERS, _SHIFTS = 2**16, 2**24, 16
# Both parts of the bias are means of skewed values, over few points.
_MARGIN = 1.5
_JUDGES, _INVISIBLE = 64, 1e-4


@dataclass(frozen=True)
class _Shortcut:
    """`bias` bounds what using the surrogate and the interpolant does to any quantity's CDF."""

    interpolant: Interpolant
    bias: float
    size: int

    @classmethod
    def of(cls, control: ControlVariate) -> Self | None:
        angles = control.surrogate.proposal.regions[0].core.angles
        if (interpolant := Interpolant.fitted(*control.sample.plain(), angles)) is None:
            return None
        # No probability differs by more than the total variation between the two densities.
        distance = float(np.abs(control.residuals).sum()) / 2
        size = min(_MOST_FREE, 2 ** int(np.log2(_MOST_NUMBERS / len(interpolant.level))))
        return cls(interpolant, _MARGIN * (distance + interpolant.misfit), size)

    def expected_error(self, by_points: float, paid: int) -> float:
        return self.bias + by_points * float(np.sqrt(paid / self.size))


def quantities_error(control: ControlVariate, stop_if_asked: Callable[[], None]) -> float:
    """Nearly the bound that `joint_sample` would give, sooner."""
    _, values, weighted = control.sample.plain()
    if weighted.groups < 2:
        return 1.0
    by_points, shortcut = (
        bound(quantity_errors(values, weighted, stop_if_asked)),
        _Shortcut.of(control),
    )
    return min(by_points, shortcut.expected_error(by_points, len(values)) if shortcut else 1.0)


def quantities_bound(check: Check, target: Target) -> float:
    """Nearly the bound that the derived quantities and latents would be reported with."""
    return quantities_error(check.control, target.density.problem.stop_if_asked)


def pools(
    control: ControlVariate, joint: Joint, target: Target, rng: np.random.Generator
) -> tuple[Pool, Pool]:
    """The pools for the draws and for the bands."""

    def natural(u: Array) -> Array:
        return target.density.clipped(target.space.natural(u))

    if target.density.problem.observations is None:
        pool = Pool.evaluated(natural(joint[0]), joint[2], joint[1])
        return pool, pool
    u, values, weighted = control.sample.plain()
    paid = Pool.evaluated(natural(u), weighted, values)
    predict = getattr(control.surrogate, "predictions", lambda u: None)
    distance = float(np.abs(control.residuals).sum()) / 2
    if distance + emulation_error(predict, u, paid, target) > 2 / np.sqrt(weighted.effective):
        return paid, paid
    u, _, weighted = free_sample(control.surrogate.proposal, control.log_density, rng, _FREE_DRAWS)
    free = Pool(natural(u), weighted, {}, lambda rows: predict(u[rows]))
    return paid if paid.derived else free, free


def emulation_error(
    predict: Callable[[Array], Array | None], u: Array, paid: Pool, target: Target
) -> float:
    """About how far the emulator moves the CDF of a prediction, on average in the worst series."""
    observations = target.density.problem.observations
    assert observations is not None, "only a calibration has predictions"
    rows = paid.weighted.resampled(_JUDGES)
    if (emulated := predict(u[rows])) is None:
        return 1.0
    worst, true = 0.0, paid.predicted(rows)
    for (_, part), (_, miss) in zip(
        observations.split(true), observations.split(emulated - true), strict=True
    ):
        # A spread that is invisible beside the rest of its series need not be resolved.
        scale = part.std(axis=0) + _INVISIBLE * np.nanmax(np.abs(part), initial=1e-300)
        moves = np.nan_to_num(np.abs(miss).mean(axis=0) / scale, nan=1.0).clip(max=1)
        moves[~np.isfinite(part).all(axis=0)] = 0.0
        worst = max(worst, float(moves.mean()))
    return worst


def joint_sample(
    control: ControlVariate, stop_if_asked: Callable[[], None], rng: np.random.Generator
) -> tuple[Joint, Quantities]:
    paid = _, values, weighted = control.sample.plain()
    proposal = control.surrogate.proposal
    if control.sample.has_quantities and (shortcut := _Shortcut.of(control)):
        by_points = bound(quantity_errors(values, weighted, stop_if_asked))
        if shortcut.expected_error(by_points, len(values)) < by_points:
            u, _, weighted = free_sample(proposal, control.log_density, rng, shortcut.size, _SHIFTS)
            values = shortcut.interpolant(u)
            return (u, values, weighted), quantity_marginals(
                values, weighted, stop_if_asked
            ).widened(shortcut.bias)
    quantities = quantity_marginals(values, weighted, stop_if_asked)
    if values.derived_names or weighted.effective >= _ENOUGH_FOR_DRAWS:
        return paid, quantities
    return free_sample(proposal, control.log_density, rng, _FREE_DRAWS), quantities


def free_sample(
    proposal: Proposal,
    log_density: Callable[[Array], Array],
    rng: np.random.Generator,
    size: int,
    shifts: int = 1,
) -> Joint:
    """Points of the proposal, weighted to a density that costs nothing."""
    d = proposal.regions[0].core.dimension
    u = proposal.draw(
        np.vstack([shifted_lattice(size // shifts, d + 1, rng) for _ in range(shifts)])
    )
    u, group = u[landed(u)], (np.arange(size) * shifts // size)[landed(u)]
    log_weight = log_density(u) - proposal.log_density(u)
    return u, Values.plain(log_weight), Weighted.from_logs(log_weight, group)
