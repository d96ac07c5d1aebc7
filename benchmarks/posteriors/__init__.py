"""The posteriors that the benchmarks run on, by name and in order of size.

`TEXTBOOK` and `SIMULATORS_TUNED` may guide changes to the method. `SIMULATORS_UNSEEN` must not.
"""

from collections.abc import Iterable

from benchmarks.posteriors.held_out import UNSEEN
from benchmarks.posteriors.hierarchical import CHICKS, DISCOVERIES, PUMPS, TRANSECT
from benchmarks.posteriors.nonlinear import INFLUENZA, NILE, OXYGEN, PUROMYCIN, THEOPHYLLINE
from benchmarks.posteriors.posterior import Posterior
from benchmarks.posteriors.regressions import LEUKAEMIA, MENARCHE, STACK_LOSS, WARP_BREAKS, logistic
from benchmarks.posteriors.simulators import TUNED


def _by_name(posteriors: Iterable[Posterior]) -> dict[str, Posterior]:
    return {each.name: each for each in sorted(posteriors, key=lambda each: each.dimension)}


TEXTBOOK = _by_name(
    [
        *(MENARCHE, LEUKAEMIA, STACK_LOSS, WARP_BREAKS),
        *(OXYGEN, PUROMYCIN, NILE, THEOPHYLLINE, INFLUENZA),
        *(CHICKS, PUMPS, DISCOVERIES, TRANSECT),
        *map(logistic, (2, 5, 10, 20, 35, 50)),
    ]
)
SIMULATORS_TUNED = _by_name(TUNED)
SIMULATORS_UNSEEN = _by_name(UNSEEN)

GROUPS = {
    "textbook": TEXTBOOK,
    "simulators-tuned": SIMULATORS_TUNED,
    "simulators-unseen": SIMULATORS_UNSEEN,
}
POSTERIORS = _by_name(each for group in GROUPS.values() for each in group.values())
