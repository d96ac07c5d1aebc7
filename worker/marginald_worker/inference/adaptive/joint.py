"""From the importance sample and its surrogate to the quantities' marginals and the joint draws."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marginald_worker.inference.estimator.control_variate import ControlVariate
from marginald_worker.inference.numerics.lattice import MOST_POINTS, shifted_lattice
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices, Values
from marginald_worker.inference.proposal.defensive import Proposal, landed
from marginald_worker.inference.results.draws import Interpolated, Pool
from marginald_worker.inference.results.quantities.controlled import PaidPoints
from marginald_worker.inference.results.quantities.marginals import Quantities

Joint = tuple[Array, Values, Weighted]

# With fewer effective points than this, the surrogate gives better joint draws than they do.
_ENOUGH_FOR_DRAWS = 1000
_FREE_DRAWS = 2**14
_SHIFTS = 16
_JUDGES, _INVISIBLE = 64, 1e-4


def _paid_points(control: ControlVariate, inflation: float = 1.0) -> PaidPoints:
    u, values, weighted = control.sample.plain()
    held_out = weighted.weight - control.residuals[control.sample.seen >= 0]
    angles = control.surrogate.proposal.regions[0].core.angles
    return PaidPoints(u, values, weighted, held_out.clip(min=0), angles, inflation)


def quantities_error(
    control: ControlVariate, stop_if_asked: Callable[[], None], inflation: float = 1.0
) -> float:
    """Nearly the bound on the quantities' CDFs that `joint_sample` would give, sooner."""
    return _paid_points(control, inflation).quick_bound(stop_if_asked)


def joint_sample(
    control: ControlVariate,
    stop_if_asked: Callable[[], None],
    rng: np.random.Generator,
    tolerance: float = 0.005,
    inflation: float = 1.0,
) -> tuple[Joint, Quantities]:
    """Weighted points for the correlations and the draws, and the quantities' marginals.

    The points are the paid ones if they are many, or else free ones weighted to the surrogate.
    """
    paid, proposal = _paid_points(control, inflation), control.surrogate.proposal

    def free_points(size: int) -> tuple[Array, Array, Weighted]:
        u, group = _lattices(proposal, rng, size, _SHIFTS)
        mass = control.masses(u, -proposal.log_density(u) - np.log(size))
        return u, mass, Weighted(mass, group, _SHIFTS).normalised()

    quantities = paid.marginals(free_points, tolerance, stop_if_asked)
    if paid.weighted.effective >= _ENOUGH_FOR_DRAWS:
        return (paid.u, paid.values, paid.weighted), quantities
    return free_sample(proposal, control.log_density, rng, _FREE_DRAWS), quantities


def pools(
    control: ControlVariate, joint: Joint, target: Target, rng: np.random.Generator
) -> tuple[Pool, Pool]:
    """The weighted points to resample for the joint draws, and those for the prediction bands.

    Free points serve only where the model's outputs there can be predicted well.
    """

    def natural(u: Array) -> Array:
        return target.density.clipped(target.space.natural(u))

    points = _paid_points(control)
    paid = Pool.evaluated(natural(points.u), points.weighted, points.values)
    if target.density.problem.observations is None:
        if paid.weighted.effective >= _ENOUGH_FOR_DRAWS:
            return paid, paid
        free = Pool(natural(joint[0]), joint[2])
    else:
        predict = getattr(control.surrogate, "predictions", lambda u: None)
        error = np.abs(control.residuals).sum() / 2
        error += emulation_error(predict, points.u, paid, target)
        if error > 2 / np.sqrt(paid.weighted.effective):
            return paid, paid
        proposal = control.surrogate.proposal
        u, _, weighted = free_sample(proposal, control.log_density, rng, _FREE_DRAWS)
        free = Pool(natural(u), weighted, {}, lambda rows: np.asarray(predict(u[rows])))
    if not paid.derived:
        return free, free
    errors, interpolant = points.draw_errors(), points.interpolant
    if errors is None or interpolant is None:
        return paid, free

    def derived_at(x: Array) -> Array:
        return interpolant(target.space.mapped(target.density.clipped(x)))[:, : len(errors)]

    return replace(free, interpolated=Interpolated(derived_at, errors)), free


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


def free_sample(
    proposal: Proposal, log_density: Callable[[Array], Array], rng: np.random.Generator, size: int
) -> Joint:
    """Points of the proposal, weighted to a density that costs nothing."""
    u, group = _lattices(proposal, rng, size, 1)
    log_weight = log_density(u) - proposal.log_density(u)
    return u, Values.plain(log_weight), Weighted.from_logs(log_weight, group)


def _lattices(
    proposal: Proposal, rng: np.random.Generator, size: int, shifts: int
) -> tuple[Array, Indices]:
    """About `size` points of the proposal, and which of the random shifts each belongs to."""
    d = proposal.regions[0].core.dimension
    count = max(shifts, size // MOST_POINTS)
    u = proposal.draw(np.vstack([shifted_lattice(size // count, d + 1, rng) for _ in range(count)]))
    return u[landed(u)], (np.arange(size) * shifts // size)[landed(u)]
