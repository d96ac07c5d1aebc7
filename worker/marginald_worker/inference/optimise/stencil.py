"""Finite differences whose steps size themselves to the density, whatever its units."""

from dataclasses import dataclass

import numpy as np

from marginald_worker.inference.optimise.schedule import Task
from marginald_worker.inference.problem import Array

# A second difference within this factor of the wanted one is good enough to use.
_SLACK = 30.0
# With steps changing by up to 10^(2^round), this many rounds span any units.
_ROUNDS = 12
# A bracket this narrow holds a wall or a jump, where no step gives the wanted difference.
_NARROW_BRACKET = 3.0


@dataclass(frozen=True)
class Stencil:
    """Differences along the d columns of `steps`, in units of those steps.

    `axis_curvature` is minus the second difference. `ahead` is the log density one step on; the
    steps point away from any wall of zero density, and `walled` marks those with one nearby.
    `mixed` holds minus the mixed second difference of each pair of steps, or NaN where it has not
    been measured.
    """

    steps: Array
    slope: Array
    axis_curvature: Array
    ahead: Array
    walled: Array
    mixed: Array


def measure_axes(
    centre: Array, log_p: float, steps: Array, drop: float, longest: Array, pairs: bool = False
) -> Task[Stencil]:
    """Rescale each step until the log density bends by about `drop` over it.

    No step moves a coordinate by more than `longest`, (d,). With `pairs`, the first round also
    takes the mixed differences, which saves a round unless the steps then change.
    """
    d = len(centre)
    room = 1 / (np.abs(steps) / longest[:, None]).max(axis=0).clip(min=1e-300)
    scale, too_short, too_long = np.minimum(1, room), np.zeros(d), np.full(d, np.inf)
    kept, slope, axis_curvature, ahead = (
        np.zeros(d),
        np.zeros(d),
        np.full(d, drop),
        np.full(d, -np.inf),
    )
    walled = np.zeros(d, dtype=bool)
    pending, (i, j), first_scale = np.arange(d), np.triu_indices(d, k=1), scale.copy()
    mixed = np.full(len(i), np.nan)
    for round_ in range(_ROUNDS):
        offsets = (steps[:, pending] * scale[pending]).T
        corners = offsets[i] + offsets[j] if pairs and not round_ else offsets[:0]
        log_ps = yield centre + np.concatenate([offsets, -offsets, corners])
        forward, backward, across = np.split(log_ps, [len(offsets), 2 * len(offsets)])
        if len(across):
            with np.errstate(invalid="ignore"):
                mixed = forward[i] + forward[j] - across - log_p
        # Steps point uphill, and so away from a wall.
        sign = np.where(forward >= backward, 1.0, -1.0)
        near, far = np.maximum(forward, backward), np.minimum(forward, backward)
        one_sided = np.isfinite(near) & np.isinf(far)
        with np.errstate(invalid="ignore"):
            first, second = (near - far) / 2, 2 * log_p - near - far
        if one_sided.any():
            beyond = yield centre + 2 * (sign[:, None] * offsets)[one_sided]
            with np.errstate(invalid="ignore"):
                second[one_sided] = 2 * near[one_sided] - log_p - beyond
                first[one_sided] = (near - log_p + second / 2)[one_sided]
        size = np.where(np.isfinite(second), np.abs(second), np.inf)
        steep = np.abs(np.nan_to_num(first, posinf=0.0))
        # Far from a mode the slope dwarfs the bend, and a step of any such length will do.
        long = size > np.maximum(_SLACK * drop, steep / 4)
        short = (size < drop / _SLACK) & (steep < 4 * drop)

        rows, usable = pending[~long], ~long
        kept[rows], walled[rows] = (sign * scale[pending])[usable], one_sided[usable]
        slope[rows], axis_curvature[rows], ahead[rows] = first[usable], second[usable], near[usable]
        too_long[pending[long]] = scale[pending[long]]
        too_short[pending[short]] = scale[pending[short]]

        scale[pending] *= _rescaling(size, steep, drop, round_)
        overshot = (scale >= too_long / 1.5) | (scale <= too_short * 1.5)
        bracketed = overshot & (too_short > 0) & np.isfinite(too_long)
        scale[bracketed] = np.sqrt(too_short[bracketed] * too_long[bracketed])
        scale = np.minimum(scale, room)
        pending = pending[long | (short & (too_short < room)[pending])]
        pending = pending[too_long[pending] > _NARROW_BRACKET * too_short[pending]]
        if not len(pending):
            break
    # A step that met a wall is as wide as the mass is, however flat the density before it.
    hemmed_in = (np.abs(axis_curvature) < drop / _SLACK) & np.isfinite(too_long)
    axis_curvature[hemmed_in] = drop
    walled |= hemmed_in
    axis_curvature[(np.abs(axis_curvature) < drop / _SLACK) & (too_short >= room)] = drop / _SLACK
    turned = np.where(np.abs(kept) == first_scale, np.sign(kept), np.nan)
    mixed = mixed * turned[i] * turned[j]
    return Stencil(
        steps * np.where(kept == 0, scale, kept), slope, axis_curvature, ahead, walled, mixed
    )


def measure_pairs(centre: Array, log_p: float, stencil: Stencil) -> Task[Array]:
    """Minus the Hessian, (d, d), in units of the stencil's steps."""
    i, j = np.triu_indices(len(centre), k=1)
    curvature, mixed = np.diag(stencil.axis_curvature), stencil.mixed.copy()
    if (lacking := ~np.isfinite(mixed)).any():
        corners = yield centre + (stencil.steps[:, i] + stencil.steps[:, j]).T[lacking]
        with np.errstate(invalid="ignore"):
            mixed[lacking] = (stencil.ahead[i] + stencil.ahead[j])[lacking] - corners - log_p
    curvature[i, j] = curvature[j, i] = np.where(np.isfinite(mixed), mixed, 0.0)
    return curvature


def _rescaling(size: Array, steep: Array, drop: float, round_: int) -> Array:
    """The factor that a parabola predicts, within a limit that grows with each round."""
    limit = 10.0 ** min(2**round_ + 1, 32)
    with np.errstate(divide="ignore"):
        factor = np.sqrt(drop / size)
        factor = np.where(factor > 1, np.minimum(factor, 8 * drop / steep), factor)
    return np.where(np.isinf(size), 1 / np.sqrt(limit), np.clip(factor, 1 / limit, limit))
