"""Normal scores of the data, and the warning when the noise model cannot explain them."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from marginald_worker.inference.estimate import Notice
from marginald_worker.inference.posterior.families import Noise
from marginald_worker.inference.posterior.observations import Series
from marginald_worker.inference.problem import Array

# Shared between the series, for each of the two tests. The chance that a right model's median
# p-value falls below a level is at most twice that level.
_LEVEL = 0.002
# A long series makes any flaw significant, so the flaw must also be this large.
_LARGE_RMS, _LARGE_CORRELATION = 1.25, 0.25
# The least tail probability. It is a normal score of 37.
_TINY = 1e-300


def predictive_residuals(series: Series, x: Array, predicted: Array) -> Array:
    """Each value's normal score under the mixture of its noise over n draws: (m,), NaN at gaps.

    A count or a censored value stands at the middle of the probability that it covers.
    """
    seen, scores = series.observed, np.full(len(series.values), np.nan)
    if series.is_independent:
        noise = series.given_earlier_values(x, predicted)
    else:
        noise = series.at(seen).noise(x, predicted[:, seen])
    below, above = (_mean_of_known(tail) for tail in _tails(series, noise))
    scores[seen] = _normal_scores(below, above, 0.5)
    return scores


def poor_fit(
    series: Series, x: Array, predicted: Array, among: int, rng: np.random.Generator
) -> list[Notice]:
    """A warning if the residuals at these n posterior draws are too large or too patterned.

    If the model is right, the randomised quantile residuals (Dunn and Smyth 1996) at a posterior
    draw are independent standard normals (Johnson 2007). Their sum of squares and their lag-one
    autocorrelation are tested at the median over the draws. `among` series are tested in all.
    """
    below, above = _tails(series, series.given_earlier_values(x, predicted))
    z = _normal_scores(below, above, rng.random(below.shape))
    z, m = z[np.isfinite(z).all(axis=1)], z.shape[1]
    if not z.size:
        return []
    squares = np.vecdot(z, z)
    rms = float(np.sqrt(np.median(squares) / m))
    r = float(np.median(np.vecdot(z[:, 1:], z[:, :-1]) / squares))
    # The symmetric beta distribution that has r's variance, about 1 / (m + 3).
    chance_of_r = 2 * special.betainc(m / 2 + 1, m / 2 + 1, (1 - abs(r)) / 2)
    flaws = []
    if rms > _LARGE_RMS and special.chdtrc(m, m * rms**2) < _LEVEL / among:
        flaws.append(f"are {rms:.2g} times as large as its noise allows")
    if abs(r) > _LARGE_CORRELATION and chance_of_r < _LEVEL / among:
        flaws.append(f"follow a pattern (neighbours have a correlation of {r:.2f})")
    return [_warning(series.name, flaws)] if flaws else []


def _warning(name: str, flaws: Sequence[str]) -> Notice:
    message = (
        f"The model does not explain the series {name!r}: its residuals {', and '.join(flaws)}. "
        "The posterior may then be too narrow, or in the wrong place. Plot the residuals, and "
        "check the simulator, the data's units and the noise: an unknown `extra_sd` or "
        "`autocorrelation`, or a family with heavier tails, may be what is missing."
    )
    return Notice("poor_fit", message)


def _tails(series: Series, noise: Noise) -> tuple[Array, Array]:
    """The probabilities that lie wholly below and wholly above each observed value."""
    seen = series.observed
    below, above = noise.below(series.values[seen]), noise.above(series.values[seen])
    if series.below_limit is not None:
        flags = series.below_limit[seen]
        below, above = np.where(flags, 0.0, below), np.where(flags, 1 - below, above)
    if series.above_limit is not None:
        flags = series.above_limit[seen]
        below, above = np.where(flags, 1 - above, below), np.where(flags, 0.0, above)
    return below, above


def _normal_scores(below: Array, above: Array, share: Array | float) -> Array:
    """At this share of the way through the probability between the two tails.

    Each score comes from the smaller tail, which keeps its digits.
    """
    between = 1 - below - above
    between = np.where(between < 1e-14, 0.0, between)
    lower, upper = below + share * between, above + (1 - share) * between
    return np.asarray(np.sign(upper - lower) * special.ndtri(np.minimum(lower, upper).clip(_TINY)))


def _mean_of_known(values: Array) -> Array:
    return np.asarray(np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0))
