"""Marginals and evidence: the control's integral, which is free, plus the paid residuals."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.estimate import Marginal, Table
from marginald_worker.inference.estimator.cdf_error import BatchSums, Bootstrap
from marginald_worker.inference.estimator.control_variate import Check, ControlVariate
from marginald_worker.inference.numerics.lattice import MOST_POINTS, shifted_lattice
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.numerics.weighted import bound
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array
from marginald_worker.inference.proposal.adaptation import effective_size
from marginald_worker.inference.proposal.defensive import Defensive, Proposal, landed
from marginald_worker.inference.proposal.mapped import Mapped
from marginald_worker.inference.results.cdf_grid import cell_edges
from marginald_worker.inference.results.logspline import smooth_table
from marginald_worker.inference.results.map_integration import Maps
from marginald_worker.inference.results.tabulate import of_parameter

_PILOT = 8192
_SHIFTS, _FIRST_FREE, _LARGE_FREE, _MOST_FREE = 16, 2**10, 2**12, 2**22
_FEW_FOR_A_LATTICE = 5
# A mixture is close to the control if it leaves no more than this share of the weights' sd.
_CLOSE = 0.6
_KEPT_WIDE = 0.2
# What is lost between the edges of cells, and between the nodes of a table.
_TABLE_ERROR = 2e-4
# The mass in a tail that counts as none: always; if it is within its noise; and if the points
# that lie there are this many nats too light to matter.
_NOTHING, _WITHIN_NOISE, _DISPROVED, _DEAD = 2e-6, 5e-4, 1e-3, 30.0


@dataclass(frozen=True)
class Integrals:
    """`errors` is the worst over the marginals in each replicate; None if nothing was checked."""

    marginals: tuple[Marginal, ...]
    errors: Array | None
    log_evidence: float
    log_evidence_error: float | None

    @classmethod
    def of(cls, check: Check, target: Target, rng: np.random.Generator) -> Self:
        control, sample, problem = check.control, check.control.sample, target.density.problem
        # Where the budget ended the job, the free part need be no better than the paid one.
        aim = max(problem.tolerance, min(check.error, 0.03))
        # The control is capped relative to this proposal, so its weights have no heavy tail.
        proposal = control.surrogate.proposal
        u, log_volume = _lattice(proposal, _PILOT, rng)
        mass, paid = control.masses(u, log_volume), control.relative(sample.log_weight)
        # The paid points count for as much as the control fails to explain, overall or at each.
        # The bound is read only at the edges, so no cell may hold much mass that the control lacks.
        unexplained = np.abs(control.residuals).sum().clip(1e-3, 1)
        weight = np.r_[mass, np.maximum(paid * unexplained, control.residuals)]
        edges = cell_edges(np.vstack([u, sample.u]), weight, target.space, aim)
        like = Maps.like(proposal, u, log_volume, mass) or _normals_like(
            proposal, u, log_volume, mass
        )
        proposal = proposal if like else _sharpened(proposal, u, mass)
        room = 0.8 * np.sqrt(max(0.0, aim**2 - check.error**2))
        room = room if isinstance(like, Maps) else max(room, check.error / 2)
        aims = tuning.FREE_SHARE * aim, max(tuning.FREE_SHARE * aim, room)
        free = _free_sums(control, proposal, like, edges, aims, target, rng)
        all_sums = [free, *control.all_sums(edges, check.inflation)]
        total = max(1e-3, sum(float(sums.mass.sum()) for sums in all_sums))
        cdf = np.sum([sums.below.sum(axis=0) for sums in all_sums], axis=0) / total
        bootstrap, marginals, errors = Bootstrap(all_sums, cdf, total), [], []
        for index, axis in enumerate(target.space.axes):
            problem.stop_if_asked()
            roughness = tuning.ROUGHNESS * bound(bootstrap.errors(index))
            limit = max(roughness, tuning.SMOOTHING_SHARE * problem.tolerance)
            empty = _empty_tails(
                edges[index], bootstrap.noise(index), sample.u[:, index], sample.log_weight
            )
            table, fitted = smooth_table(axis, edges[index], cdf[index], empty, limit)
            errors.append(
                bootstrap.errors(index, fitted - cdf[index]) + _TABLE_ERROR + check.unsampled
            )
            marginals.append(of_parameter(problem, index, table, bound(errors[-1])))
        error = float(np.sqrt(sum(sums.mass_variance for sums in all_sums)) / total)
        log_evidence = sample.log_evidence + float(np.log(total))
        return cls(tuple(marginals), np.max(errors, axis=0), log_evidence, error + check.unsampled)

    @classmethod
    def unchecked(cls, u: Array, weight: Array, log_evidence: float, target: Target) -> Self:
        """From (n, d) free points alone, for when the budget allowed no more."""
        edges = cell_edges(u, weight, target.space, 0.01)
        cdf = BatchSums.of(edges, u, weight, np.zeros(len(u), dtype=np.intp), 1).below[0]
        tables: list[Table] = [
            smooth_table(axis, edges[index], cdf[index], _NOTHING, 0.01)[0]
            for index, axis in enumerate(target.space.axes)
        ]
        problem = target.density.problem
        marginals = tuple(of_parameter(problem, *each, None) for each in enumerate(tables))
        return cls(marginals, None, float(log_evidence), None)


def _lattice(proposal: Proposal, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Free points, and the log of the volume that each stands for."""
    u = proposal.draw(shifted_lattice(size, proposal.regions[0].core.dimension + 1, rng))
    u = u[landed(u)]
    return u, -proposal.log_density(u) - np.log(size)


def _sharpened(proposal: Proposal, u: Array, mass: Array) -> Proposal:
    """With most of its points from a mixture that is fitted to the control itself, if it is poor.

    The sampler's own is wide on purpose, and knows nothing of what the last stage has taught.
    """
    is_plain = all(type(region) is Defensive for region in proposal.regions)
    if not is_plain or not 0 < effective_size(mass) < tuning.POOR_EFFICIENCY * len(mass):
        return proposal
    normals = Mixture.joined([region.whole for region in proposal.regions], proposal.shares)
    for _ in range(3):
        normals = normals.refitted(u, np.minimum(mass, mass.sum() / np.sqrt(len(mass)) / 4))
    shares = np.r_[1 - _KEPT_WIDE, _KEPT_WIDE * proposal.shares]
    return Proposal((Defensive(normals), *proposal.regions), np.log(shares))


def _normals_like(
    proposal: Proposal, u: Array, log_volume: Array, mass: Array
) -> tuple[Mixture, float] | None:
    """A mixture near the control, and its mass. Its CDFs are known, so only the rest is summed.

    None unless it is close: a poor one reaches past the proposal, and only adds noise.
    """
    normals = Mixture.joined([region.core for region in proposal.regions], proposal.shares)
    if normals.angles.any() or not (total := float(mass.sum())) > 0:
        return None
    for _ in range(3):
        normals = normals.refitted(u, mass)
    rest = mass - total * np.exp(normals.log_density(u) + log_volume)
    return (normals, total) if rest.std() < _CLOSE * mass.std() else None


def _free_sums(
    control: ControlVariate,
    proposal: Proposal,
    like: Maps | tuple[Mixture, float] | None,
    edges: Array,
    aims: tuple[float, float],
    target: Target,
    rng: np.random.Generator,
) -> BatchSums:
    """The control's mass below the edges, by shifted lattices that grow until exact enough.

    `aims` are the error that is wanted, and the one that will do once the lattices are large.
    """
    mixture, known = like if isinstance(like, tuple) else (None, 0.0)
    known_below = known * mixture.cdfs(edges) if mixture else 0.0

    def one_lattice(size: int) -> BatchSums:
        target.density.problem.stop_if_asked()
        if isinstance(like, Maps):
            u, log_volume = _lattice(proposal, size // 2, rng)
            mass = control.masses(u, log_volume) - like.masses_at(u, log_volume)
            rest = BatchSums.of(edges, u, mass, np.zeros(len(u), np.intp), 1)
            below = like.below(edges, min(4 * size, MOST_POINTS), rng)
            return BatchSums(below + rest.below, like.masses.sum() + rest.mass)
        u, log_volume = _lattice(proposal, size, rng)
        mass = control.masses(u, log_volume)
        if mixture:
            mass -= known * np.exp(mixture.log_density(u) + log_volume)
        rest = BatchSums.of(edges, u, mass, np.zeros(len(u), np.intp), 1)
        return BatchSums(known_below + rest.below, known + rest.mass)

    # With many parameters a larger lattice gains little on more of them, which pin the spread down.
    largest = MOST_POINTS if target.dimension <= _FEW_FOR_A_LATTICE else _LARGE_FREE
    # With a map's many parameters, judging the lattices takes as long as making them.
    is_large = isinstance(proposal.regions[0], Mapped)
    most = _MOST_FREE // 4 if is_large else _MOST_FREE
    size = _FIRST_FREE
    shifts: list[BatchSums] = []
    while True:
        shifts += [one_lattice(size) for _ in range(max(_SHIFTS, len(shifts) // 2 * is_large))]
        below, mass = np.vstack([t.below for t in shifts]), np.hstack([t.mass for t in shifts])
        whole = BatchSums(below / len(shifts), mass / len(shifts))
        cdf = whole.below.sum(axis=0) / max(1e-3, whole.mass.sum())
        excess = bound(Bootstrap([whole], cdf).worst()) / aims[size >= _LARGE_FREE]
        if excess <= 1 or len(shifts) * size >= most:
            return whole
        if size < largest:
            size, shifts = min(largest, size * (2 if excess < 1.4 else 4)), []


def _empty_tails(edges: Array, noise: Array, u: Array, log_weight: Array) -> Array:
    """A trace of false mass far out would ruin a mean, above all on the scale of a logarithm."""
    alive = u[log_weight > log_weight.max() - _DEAD]
    below, above = u[u < alive.min()], u[u > alive.max()]
    disproved = (edges < below.max(initial=-np.inf)) | (edges > above.min(initial=np.inf))
    return np.where(disproved, _DISPROVED, np.clip(3 * noise, _NOTHING, _WITHIN_NOISE))
