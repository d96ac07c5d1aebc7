"""Resample and move (Gilks and Berzuini 2001): free points where importance sampling has too few.

A shelf or a ridge's end may hold a tenth of the mass and only one heavy particle. Metropolis steps
on the surrogate spread its copies over that mass, so that a component can be fitted to it.
"""

from collections.abc import Callable

import numpy as np

from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.problem import Array

_CHAINS, _STEPS, _KEPT_EVERY = 384, 24, 3
# One step in so many moves a single parameter by its overall sd, which crosses a shelf.
_ALONG_AN_AXIS = 3


def moved(
    u: Array,
    weight: Array,
    log_p_of: Callable[[Array], Array],
    core: Mixture,
    rng: np.random.Generator,
) -> Array:
    """Points that follow the density, from (n, d) weighted ones whose shape is about `core`.

    Each chain keeps the shape of the component in which it began, so its steps are symmetric.
    """
    rows = Weighted(weight, np.zeros(len(u), np.intp), 1).resampled(_CHAINS).clip(max=len(u) - 1)
    here, d = u[rows], u.shape[1]
    log_p, roots = log_p_of(here), core.roots[core.log_components(here).argmax(axis=0)]
    sds, kept = np.linalg.norm(core.overall.roots[0], axis=1), []
    for step in range(1, _STEPS + 1):
        z = rng.standard_normal(here.shape) * np.exp(rng.normal(0, 0.7, (_CHAINS, 1)))
        if step % _ALONG_AN_AXIS:
            there = here + (roots @ z[..., None])[..., 0] * (1.2 / np.sqrt(d))
        else:
            there = here + z * sds * np.eye(d)[rng.integers(d, size=_CHAINS)]
        new = log_p_of(there)
        is_taken = new > log_p - rng.exponential(size=_CHAINS)
        here, log_p = np.where(is_taken[:, None], there, here), np.where(is_taken, new, log_p)
        if step % _KEPT_EVERY == 0:
            kept.append(here)
    return np.concatenate(kept)
