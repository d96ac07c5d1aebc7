"""The posteriors that the benchmarks run on, by name and in order of size."""

from benchmarks.posteriors.hierarchical import CHICKS, DISCOVERIES, PUMPS
from benchmarks.posteriors.nonlinear import INFLUENZA, NILE, OXYGEN, PUROMYCIN, THEOPHYLLINE
from benchmarks.posteriors.posterior import Posterior
from benchmarks.posteriors.regressions import LEUKAEMIA, MENARCHE, STACK_LOSS, WARP_BREAKS, logistic

_ALL = [
    *(MENARCHE, LEUKAEMIA, STACK_LOSS, WARP_BREAKS),
    *(OXYGEN, PUROMYCIN, NILE, THEOPHYLLINE, INFLUENZA),
    *(CHICKS, PUMPS, DISCOVERIES),
    *map(logistic, (2, 5, 10, 20, 35, 50)),
]
POSTERIORS: dict[str, Posterior] = {
    posterior.name: posterior for posterior in sorted(_ALL, key=lambda p: p.dimension)
}
