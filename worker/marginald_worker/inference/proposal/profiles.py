"""Follow the surrogate out along each parameter, to find mass that the proposal does not reach.

Points never land in the neck of a funnel or at the far end of a thin ridge, so their weights
cannot show what is missing. Laplace's approximation on each slice can (Tierney and Kadane 1986),
and on the surrogate it is free. Where the points stop while the density has not yet fallen, the
surrogate knows no better, and the slices are paid for.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.problem import Array
from marginald_worker.inference.proposal.adaptation import Particles
from marginald_worker.inference.proposal.mixture import Mixture
from marginald_worker.inference.search.batching import Search, run_together
from marginald_worker.inference.search.climb import Mode, StepRule, climb_within
from marginald_worker.inference.space import LOG_ROOT_2PI

_START_LEVEL, _OPEN_LEVEL, _FEWEST_IN_A_TAIL = 0.05, 0.005, 8
_MOST_SLICES, _MOST_STEPS = 14, 4
# Walks, times the square of the dimension, which is what a slice costs.
_EFFORT, _PAID_EFFORT = 2500, 50
# No slice gets less of the mixture than this, or no paid point would check it.
_LEAST_WEIGHT, _MOST_ADDED, _MOST_WALKS_ADDED = 0.01, 0.4, 2


class Extension(NamedTuple):
    """`missed` is the share of the mass in the slices that `core` has gained."""

    core: Mixture
    missed: float
    followed_a_tail: bool


def extended(
    core: Mixture,
    particles: Particles,
    height_of: Callable[[Array], Array],
    rule: StepRule,
    only_open: bool,
) -> Extension:
    """`core` with the slices that it covers thinly.

    With `only_open`, a tail is followed only if it is about as high as the rest of the mass.
    """
    d, top = core.dimension, particles.log_weight.max()
    if d == 1 or not np.isfinite(top):
        return Extension(core, 0.0, False)
    weight = np.exp(particles.log_weight - top)
    log_mass = float(top + np.log(weight.sum()))
    walks = [
        _walk(core, *start, log_mass, rule) for start in _starts(particles, weight, core, only_open)
    ]
    with np.errstate(all="ignore"):
        found = run_together(walks, height_of)
    thin, shares, missed = [], [], []
    for walk in found:
        masses = np.exp(np.minimum(0.0, np.array([_log_mass(each) for each in walk]) - log_mass))
        rows = np.flatnonzero([_is_thin(each, core, log_mass) for each in walk])
        # Paid slices also test the sample's own estimate of the tail, within Laplace's error.
        excess = np.nansum(masses) - 1.5 * _tail_share(len(weight)) if only_open else 0.0
        missed.append(max(float(masses[rows].sum()), float(excess)))
        if excess > masses[rows].sum():
            rows = np.flatnonzero(masses > 0)
        thin.append([walk[row] for row in rows])
        shares.append(masses[rows])
    # Walks along different parameters may find the same mass.
    if max(missed, default=0.0) < tuning.FAINTEST_TAIL:
        return Extension(core, 0.0, any(found))
    chosen = np.argsort(missed)[::-1][:_MOST_WALKS_ADDED]
    slices = [each for walk in chosen for each in thin[walk]]
    weights = np.maximum([each for walk in chosen for each in shares[walk]], _LEAST_WEIGHT)
    means, roots = np.array([s.location for s in slices]), np.array([s.root for s in slices])
    added, share = Mixture(weights / weights.sum(), means, roots, core.angles), weights.sum()
    share = min(share, _MOST_ADDED)
    joined = Mixture.joined([core, added], np.array([1 - share, share]))
    return Extension(joined, min(1.0, max(missed)), True)


def _starts(
    particles: Particles, weight: Array, core: Mixture, only_open: bool
) -> list[tuple[int, int, Array]]:
    """Axes, signs and points in the tails. Those with the highest density come first."""
    height, starts = np.median(particles.heights, axis=0).clip(min=-1e300), []
    lowest = weight @ height / weight.sum() - tuning.OPEN_TAIL if only_open else -np.inf
    share = _tail_share(len(weight)) if only_open else _START_LEVEL
    for axis in np.flatnonzero(~core.angles):
        order = np.argsort(particles.u[:, axis])
        for sign, rows in ((-1, order), (1, order[::-1])):
            rows = rows[: 1 + np.searchsorted(weight[rows].cumsum(), share * weight.sum())]
            level = weight[rows] @ height[rows] / weight[rows].sum()
            if level > lowest:
                starts.append(
                    (
                        level,
                        int(axis),
                        sign,
                        particles.u[rows[-1] if only_open else rows[np.argmax(weight[rows])]],
                    )
                )
    starts.sort(key=lambda start: -start[0])
    return [
        start[1:]
        for start in starts[: max(2, (_PAID_EFFORT if only_open else _EFFORT) // core.dimension**2)]
    ]


def _tail_share(n_points: int) -> float:
    """Of a sample's weight, beyond the start of a paid walk."""
    return max(_OPEN_LEVEL, _FEWEST_IN_A_TAIL / n_points)


def _walk(
    core: Mixture, axis: int, sign: int, point: Array, log_mass: float, rule: StepRule
) -> Search[list[Mode]]:
    """Slices from `point` outward until their mass fades, each as a normal in all d parameters."""
    free = np.arange(core.dimension) != axis
    whitening = core.whitenings[core.log_components(point[None]).argmax()]
    root = np.linalg.inv(np.linalg.qr(whitening[:, free], mode="r"))
    move = sign * np.linalg.norm(core.overall.roots[0][axis]) / 3 * ~free
    slices: list[Mode] = []
    last: Mode | None = None
    for _ in range(_MOST_SLICES):
        (height,) = yield point[None]
        if not np.isfinite(height):
            break
        top = yield from climb_within(free, Mode(point, height, root), rule, True, _MOST_STEPS)
        here = point.copy()
        here[free], root = top.location, top.root
        if last is not None:
            move = here - last.location
            whole = np.zeros((len(free), len(free)))
            whole[np.ix_(free, free)], whole[:, axis] = root, move / np.sqrt(2 * np.pi)
            slices.append(Mode(here, top.height, whole))
            if not _log_mass(slices[-1]) > log_mass + np.log(tuning.FAINTEST_TAIL / 10):
                break
            # The next slice should overlap this one: about as wide, and near the predicted place.
            change = abs(top.log_mass - top.height - last.log_mass + last.height) / len(free) ** 0.5
            move = move / np.clip(max(2 * change, (top.height - height) / 4) ** 0.5, 0.7, 2)
        last, point = Mode(here, top.height, root), here + move
    return slices


def _log_mass(piece: Mode) -> float:
    return float(piece.log_mass + len(piece.location) * LOG_ROOT_2PI)


def _is_thin(piece: Mode, core: Mixture, log_mass: float) -> bool:
    """A mixture is wider than the surrogate, and so lower at any crest, by more the larger d is."""
    excess = piece.height - log_mass - core.log_density(piece.location[None])[0]
    return bool(
        np.isfinite(_log_mass(piece)) and excess > tuning.THIN_COVER + core.dimension**0.5 / 2
    )
