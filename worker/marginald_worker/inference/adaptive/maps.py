"""Give each new region a triangular map, where the model has gradients and many parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.adaptive.regions import Region, candidates, significant
from marginald_worker.inference.emulators.gradients import GradientEmulator
from marginald_worker.inference.emulators.patches import Patchwork
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array
from marginald_worker.inference.proposal.defensive import Defensive
from marginald_worker.inference.proposal.mapped import Mapped
from marginald_worker.inference.proposal.warm_up import warmed_up

# The bound falls as this power of the sample's size, and the last stage aims at this share of the
# tolerance.
_RATE, _AIM = 0.8, 0.85
_LARGER = 1.3


def with_maps(
    regions: Sequence[Region], has_failed: bool, target: Target, rng: np.random.Generator
) -> tuple[Region, ...]:
    """The regions, ready for a stage.

    None keeps its map once gradients have proved wrong, or once the maps' fit `has_failed`.
    """
    if not target.has_gradient:
        return tuple(_without_gradients(region, target) for region in regions)
    if has_failed:
        regions = [_without_a_map(region) for region in regions]
    ready = [region for region in regions if not region.awaits_map]
    if len(ready) == len(regions):
        return tuple(regions)

    def is_known(u: Array) -> bool:
        return any(each.basin.distance(u[None])[0] < np.sqrt(len(u)) for each in ready)

    for region in sorted((each for each in regions if each.awaits_map), key=lambda r: -r.log_mass):
        if (found := warmed_up(region.normal, target, is_known, rng)) is None:
            ready.append(replace(region, awaits_map=False))
        else:
            proposal = Mapped.of(found.map, rng)
            ready.append(
                Region(proposal, found.log_mass, proposal.core, (GradientEmulator(found.map),))
            )
    return tuple(significant(ready))


def maps_have_failed(errors: Sequence[float], points: int, d: int) -> bool:
    """Whether mixtures and networks should take over, given each stage's bound so far.

    They follow shapes that a map cannot, such as a second peak, but only in few dimensions.
    """
    if d > tuning.MOST_FOR_MIXTURES or points < tuning.TRIAL_OF_A_MAP * d:
        return False
    return bool(min(errors[-2:]) * np.sqrt(points) > tuning.POOR_MAP)


def mapped_stage(usual: float, error: float, points: int, target: Target) -> float:
    """A stage's size: more than `usual`, since fitting is slow, or just enough to finish."""
    lacking = (error / (_AIM * target.problem.tolerance)) ** (1 / _RATE) - 1
    return float(np.clip(lacking * points, 2 * target.dimension, _LARGER * usual))


def _without_a_map(region: Region) -> Region:
    if not isinstance(region.proposal, Mapped):
        return region
    proposal = Defensive(region.proposal.core)
    return replace(region, proposal=proposal, emulators=(*region.emulators, Patchwork()))


def _without_gradients(region: Region, target: Target) -> Region:
    if not isinstance(region.emulators[0], GradientEmulator):
        return region
    proposal = Defensive(region.proposal.core, region.proposal.fixed)
    return Region(proposal, region.log_mass, region.normal, candidates(target), 0, region.profiles)
