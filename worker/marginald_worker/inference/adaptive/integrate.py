"""The posterior's CDFs, in three parts that are each estimated without bias.

The core is cheapest, and gets the most points. The controls less the core are small, and get
fewer. The density less the controls is smaller still, and only it needs paid evaluations.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import numpy as np

from marginald_worker.inference.adaptive.proposal import Proposal
from marginald_worker.inference.adaptive.sample import Sample
from marginald_worker.inference.adaptive.stage import Stage
from marginald_worker.inference.adaptive.tally import Scenarios, Tally
from marginald_worker.inference.problem import Array
from marginald_worker.inference.sequence import MOST_POINTS, shifted_lattice
from marginald_worker.inference.weighted import bound

_SHIFTS = 8
_FIRST_CORE, _MOST_CORE = 2**16, 2**22
_FIRST_CONTROL, _MOST_CONTROL = 2**13, 2**19
_SMALLEST_LATTICE = 64
# A lattice's error falls a little faster than the root of its size.
_RATE = 0.6


def paid_tallies(stages: Sequence[Stage], sample: Sample, edges: Array) -> list[Tally]:
    """The density less each stage's control, over the sample's own estimate of the evidence."""
    tallies = []
    for stage in stages:
        residuals = stage.residuals(sample, sample.log_evidence)
        doubt = np.sqrt(max(1.0, stage.variance / (np.mean(residuals**2) + 1e-16)))
        mass = stage.share * residuals / len(residuals)
        tallies.append(Tally.of(edges, sample.u[stage.rows], mass, stage.group, doubt))
    return tallies


def core_tally(
    base: Proposal, mass: float, edges: Array, size: int, rng: np.random.Generator
) -> Tally:
    return _on_lattices(
        edges, size, rng, lambda unit: (base.draw_core(unit), np.full(len(unit), mass))
    )


def free_tallies(
    stages: Sequence[Stage],
    log_evidence: float,
    edges: Array,
    goal: float,
    rng: np.random.Generator,
) -> list[Tally]:
    """The controls, each part on enough points for an error of about `goal`."""
    base = stages[-1].proposal
    mass = sum(stage.share * np.exp(stage.log_scales - log_evidence).sum() for stage in stages)

    def difference(stage: Stage, size: int) -> Tally:
        def weighed(unit: Array) -> tuple[Array, Array]:
            u = base.draw(unit)
            logs = np.array([stage.log_control(u) - log_evidence, base.log_core(u)])
            control, core = np.exp(logs - base.log_density(u))
            return u, stage.share * (control - mass * core)

        return _on_lattices(edges, int(stage.share * size), rng, weighed, _shifts(size))

    core = core_tally(base, 1.0, edges, _FIRST_CORE, rng)
    cdf = core.below.sum(axis=0)

    def enlarged(first: Tally, size: int, most: int, make: Callable[[int], Tally]) -> Tally:
        excess = bound(Scenarios([first], cdf).worst()) / goal
        if excess <= 1:
            return first
        return make(min(most, 2 ** int(np.ceil(np.log2(size * excess ** (1 / _RATE))))))

    def differences(size: int) -> Tally:
        return reduce(add, (difference(stage, size) for stage in stages))

    core = enlarged(core, _FIRST_CORE, _MOST_CORE, lambda n: core_tally(base, 1.0, edges, n, rng))
    return [
        Tally(mass * core.below, mass * core.mass),
        enlarged(differences(_FIRST_CONTROL), _FIRST_CONTROL, _MOST_CONTROL, differences),
    ]


def _shifts(size: int) -> int:
    return max(_SHIFTS, size // MOST_POINTS)


def _on_lattices(
    edges: Array,
    size: int,
    rng: np.random.Generator,
    weighed: Callable[[Array], tuple[Array, Array]],
    shifts: int | None = None,
) -> Tally:
    """The mean over about `size` points of the unit cube, which `weighed` places and weighs."""
    shifts = shifts or _shifts(size)
    each = 2 ** round(np.log2(max(size / shifts, _SMALLEST_LATTICE)))
    together = min(shifts, MOST_POINTS // each)  # so that memory stays small
    tallies = []
    for _ in range(shifts // together):
        unit = np.vstack([shifted_lattice(each, len(edges) + 1, rng) for _ in range(together)])
        u, weight = weighed(unit)
        tallies.append(Tally.of(edges, u, weight / (shifts * each), np.arange(len(u)) // each))
    return Tally(
        np.concatenate([t.below for t in tallies]), np.concatenate([t.mass for t in tallies])
    )
