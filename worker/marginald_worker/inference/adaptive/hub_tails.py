"""The mass that lies further along a map's hubs than the map holds, as in a funnel's neck.

Points drawn there miss the mass, so their weights show nothing. But the last points at which the
map does hold give the hub's marginal density and its slope, and an exponential tail follows.
"""

import numpy as np
from scipy import special

from marginald_worker.inference.numerics.mixture import LOG_ROOT_2PI
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Mask
from marginald_worker.inference.transport.mapped_density import MappedDensity
from marginald_worker.inference.transport.slopes import Slopes
from marginald_worker.inference.transport.triangular_map import TriangularMap

# The map holds at a point if the squared error of the other coordinates' gradients is below the
# first, or the second times the usual. The log weight is then good to about a nat.
_SMALL_ERROR, _USUAL_ERRORS = 2.0, 4.0
_OUTERMOST, _FAR = 5, 12.0
# Nats for each sd: no tail is taken to fall more slowly.
_SLOWEST_FALL = 0.3
# Tails flatten, and so hold more than an exponential one does.
_MARGIN = 1.5


def mass_beyond_the_hubs(
    map_: TriangularMap, u: Array, log_density: Array, target: Target
) -> float:
    """As a share of all, from (n, d) points and their normalised log density."""
    slopes = Slopes.at(u, np.ones(len(u)), target)
    slopes, log_density = slopes.selected(slopes.weight > 0), log_density[slopes.weight > 0]
    if len(slopes) < 2 * _OUTERMOST:
        return 0.0
    density, blocks, hubs = MappedDensity.of(map_), slopes.blocks(map_), map_.hubs
    with np.errstate(all="ignore"):
        errors = np.hstack([block.errors(density) for block in blocks]).astype(float)
    squares = np.nan_to_num(np.square(errors), nan=np.inf)
    images = np.hstack([block.y[:hubs] for block in blocks]).astype(float)
    log_weight, total = log_density - density(slopes.u), 0.0
    for hub in range(hubs):
        others = np.delete(squares, hub, axis=0).sum(axis=0)
        holds = others <= max(_SMALL_ERROR, _USUAL_ERRORS * np.median(others))
        for sign in (1, -1):
            total += _tail(sign * images[hub], sign * errors[hub], log_weight, holds)
    return min(1.0, _MARGIN * total)


def _tail(y: Array, error: Array, log_weight: Array, holds: Mask) -> float:
    """The unsampled mass at large images y of one hub. `error` is that of the map's slope there."""
    rows = np.flatnonzero(holds)[np.argsort(-y[holds])[:_OUTERMOST]]
    own = special.ndtr(-y[rows].clip(max=_FAR))
    # With this slope, a standard normal's tail comes out exactly.
    fall = np.exp(-(y[rows].clip(max=_FAR) ** 2) / 2 - LOG_ROOT_2PI) / own
    found = own * np.exp(log_weight[rows].clip(max=100))
    found *= fall / np.fmax(fall + error[rows], _SLOWEST_FALL)
    # If the map fails further out, no point checks its own tail either.
    if np.count_nonzero(~holds & (y > np.median(y[rows]))) >= _OUTERMOST:
        return float(max(np.median(found), np.median(own)))
    return max(0.0, float(np.median(found - own)))
