"""Decide from a marginal's tails whether it has a mean and a standard deviation."""

from collections.abc import Sequence

import numpy as np

from marginald_worker.inference.estimate import Marginal, Notice, Table
from marginald_worker.inference.posterior import priors
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.problem import Array
from marginald_worker.inference.results.summaries import quantiles_at

# A tail like x^(-1/shape) has no variance from shape 1/2 and no mean from 1. Estimates of the
# shape run a little low, and moments that barely exist cannot be estimated anyway.
_SHAPE_WITHOUT_SD = 0.34
_SHAPE_WITHOUT_MEAN = 0.8
# Points may not reach the far levels of the very heaviest tails, which the near ones then show.
_FAR_LEVELS, _NEAR_LEVELS = np.geomspace(0.2, 0.002, 3), np.geomspace(0.1, 0.01, 3)
# The shape of the tail of log x is -0.17 for a lognormal, and from -0.05 to 0 for a power law.
_LOGNORMAL_SHAPE = -0.11
# Beyond this sd of log x, most of a lognormal's variance lies further out than any table goes.
_WIDEST_LOGNORMAL = 2.0
# A density that rises outward by this factor has another mode there, and not a long tail.
_RISE = 10.0
_MOST_NAMED = 5


def finite_moments(fine: Table, lower: float, upper: float, prior: BoundedPrior | None) -> int:
    """How many of the mean and the variance exist: 0, 1 or 2.

    `lower` and `upper` are where the support is known to end. A tail there is never heavy.
    """
    sides = [side for side, end in enumerate((lower, upper)) if np.isinf(end)]
    return min((_of_tail(fine, side, (upper, lower)[side], prior) for side in sides), default=2)


def heavy_tails(marginals: Sequence[Marginal]) -> list[Notice]:
    """A warning that says why some of these marginals have no sd."""
    if not (heavy := [each for each in marginals if each.sd is None]):
        return []
    names = ", ".join(repr(each.name) for each in heavy[:_MOST_NAMED])
    if len(heavy) > _MOST_NAMED:
        names += f" and {len(heavy) - _MOST_NAMED:,} more"
    mean = " The same holds where `mean` is null." if any(m.mean is None for m in heavy) else ""
    message = (
        f"No `sd` is given for {names}. As far as the points reach, a tail falls so slowly that "
        f"the sd is infinite, or is set by values too rare to estimate.{mean} The quantiles and "
        "intervals are not affected, so report those."
    )
    return [Notice("heavy_tail", message, heavy[0].name)]


def _of_tail(fine: Table, side: int, other_end: float, prior: BoundedPrior | None) -> int:
    """The finite moments that one tail allows. `side` is 0 for the lower tail."""
    far, near = (quantiles_at(fine, np.abs(side - each)) for each in (_FAR_LEVELS, _NEAR_LEVELS))
    far_shape, near_shape = _shape(far, _FAR_LEVELS), _shape(near, _NEAR_LEVELS)
    if far_shape < _SHAPE_WITHOUT_SD and near_shape < _SHAPE_WITHOUT_MEAN:
        return 2
    if _is_lognormal(far, other_end) or _has_another_mode(fine, side):
        return 2
    if prior is not None and _is_cut_by(prior, float(far[-1]), side):
        return 2
    return int(max(far_shape, near_shape) < _SHAPE_WITHOUT_MEAN)


def _shape(quantiles: Array, levels: Array) -> float:
    """Pickands's (1975) estimate of a tail's shape, from three tail masses in one ratio."""
    inner, outer = np.abs(np.diff(quantiles))
    return float(np.log(outer / inner) / np.log(levels[0] / levels[1])) if inner and outer else 0.0


def _is_lognormal(far: Array, origin: float) -> bool:
    """Whether the log of the distance from the support's other end has a tail like a normal's."""
    if not np.isfinite(origin) or not (distance := np.abs(far - origin)).all():
        return False
    logs = np.log(distance)
    sd = (logs[-1] - logs[0]) / 2.04  # the two levels' normal scores are so far apart
    return bool(sd < _WIDEST_LOGNORMAL and _shape(logs, _FAR_LEVELS) < _LOGNORMAL_SHAPE)


def _has_another_mode(fine: Table, side: int) -> bool:
    levels = np.geomspace(0.2, 0.001, 12)
    volume = np.abs(np.diff(quantiles_at(fine, np.abs(side - levels))) / np.diff(levels))
    return bool((np.maximum.accumulate(volume) > _RISE * volume).any())


def _is_cut_by(prior: BoundedPrior, far_quantile: float, side: int) -> bool:
    """Whether the marginal reaches into the tail of a prior that has a variance.

    A bounded likelihood cannot make that tail heavier. A vaguer prior also gives a variance, but
    one that is set far beyond the points.
    """
    match prior.prior:
        case priors.CauchyPrior() | priors.UniformPrior() | priors.LoguniformPrior():
            return False
        case priors.StudentPrior(df=power) | priors.InverseGammaPrior(shape=power) if power <= 2:
            return False
        case priors.LogLaplacePrior(scale=scale) if scale >= 0.5:
            return False
        case priors.LognormalPrior(sdlog=sd) if sd > _WIDEST_LOGNORMAL:
            return False
    quartile = float(prior.quantiles(np.array([0.25, 0.75]))[side])
    return far_quantile > quartile if side else far_quantile < quartile
