"""Simulate new observations of a series."""

import numpy as np

from marginald_worker.inference.posterior.families import Normal
from marginald_worker.inference.posterior.observations import Named, Series
from marginald_worker.inference.problem import Array, Indices


def simulated(series: Series, x: Array, predicted: Array, rng: np.random.Generator) -> Array:
    """A data set for each of the (n, d) points, (n, m).

    An observed value is replicated with fresh noise. Where the noise is correlated, a gap or a
    forecast is conditioned on the data, by Matheron's rule: the replicate moves by the regression
    on what it missed the data by.
    """
    data, gaps = series.draw(x, predicted, rng), np.flatnonzero(np.isnan(series.values))
    seen = series.observed
    if series.is_independent or not len(gaps) or not len(seen):
        return data
    missed = series.values[seen] - data[:, seen]
    if (covariance := series.covariance) is not None:
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, gaps)])
        data[:, gaps] += missed @ slopes
    else:
        noise = series.noise(x, predicted)
        assert isinstance(noise, Normal), "only normal noise is autocorrelated"
        sd = np.broadcast_to(noise.sd, data.shape)
        data[:, gaps] += sd[:, gaps] * _from_neighbours(series, x, missed / sd[:, seen], gaps)
    return data


def _from_neighbours(series: Series, x: Array, z: Array, gaps: Indices) -> Array:
    """The mean of a unit AR(1) at the `gaps`, given its values `z` at the observed places.

    It is Markov, so only the nearest observed value on each side counts.
    """
    setting, seen = series.autocorrelation, series.observed
    rho = x[:, [setting.column]] if isinstance(setting, Named) else np.asarray(setting, float)
    rho = np.broadcast_to(rho, (len(x), len(series.values)))[:, gaps]
    following = seen.searchsorted(gaps)
    before, after = (following - 1).clip(min=0), following.clip(max=len(seen) - 1)
    a = np.where(seen[before] < gaps, rho ** np.abs(gaps - seen[before]), 0.0)
    b = np.where(seen[after] > gaps, rho ** np.abs(seen[after] - gaps), 0.0)
    both = a * (1 - b**2) * z[:, before] + b * (1 - a**2) * z[:, after]
    return np.asarray(both / (1 - (a * b) ** 2))
