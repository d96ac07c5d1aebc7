"""When the climbs so far make it unlikely that a mode which matters is unseen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.modes.basins import Basin, basin_of
from marginald_worker.inference.optimise.climb import Mode, stacked
from marginald_worker.inference.problem import Indices


@dataclass(frozen=True)
class Visit:
    """The end of a climb that ran. A `fair` one did not start from a hint of some known mode."""

    place: Mode
    climbs_so_far: int
    fair: bool


def climbs_wanted(visits: Sequence[Visit], basins: Sequence[Basin], lesser: Sequence[Basin]) -> int:
    """How many climbs in all might complete the search, given the optima that are known.

    Few optima may have been reached only once, since their share estimates the chance that
    another climb finds a new one (Good 1953). And each mode that matters must have been
    reached again and again, or else none may have turned up for long.
    """
    optima = [*basins, *lesser]
    u, log_p = stacked([visit.place for visit in visits])
    reached = basin_of(u, log_p, optima) == np.arange(len(optima))[:, None]
    wanted = [
        np.count_nonzero(reached.sum(axis=1) == 1) / tuning.MOST_SEEN_ONCE,
        # The more optima there are, the more are unseen (Boender and Rinnooy Kan 1987).
        len(optima) ** 2,
    ]
    reached = reached[that_matter(basins)]
    hits = reached @ np.array([int(visit.fair) for visit in visits])
    if hits.min() < 2 or hits.sum() < tuning.ENOUGH_HITS:
        found_after = np.array([visit.climbs_so_far for visit in visits])
        quiet = 2 * found_after[reached.argmax(axis=1)].max() + tuning.QUIET_CLIMBS
        short = max(2 / max(hits.min(), 0.5), tuning.ENOUGH_HITS / max(hits.sum(), 0.5))
        wanted.append(min(quiet, short * len(visits)))
    return int(np.ceil(max(wanted)))


def that_matter(basins: Sequence[Basin]) -> Indices:
    """The basins with a notable share of the mass, heaviest first."""
    shares = special.softmax([basin.log_mass for basin in basins])
    return np.argsort(-shares)[: np.count_nonzero(shares > tuning.SHARE_THAT_MATTERS)]


def smallest_basin(drawn: int) -> float:
    """The share of the starting range that so many random starts would hit 19 times in 20."""
    return float(1 - 0.05 ** (1 / drawn))
