"""Score stored runs by the posterior, roughly, to tell which of them lie in its mass."""

from dataclasses import replace

import numpy as np

from marginald_worker.contract.likelihood import likelihood_of
from marginald_worker.contract.parameters import Parameter
from marginald_worker.contract.request import JobRequest
from marginald_worker.contract.signature import Signature
from marginald_worker.inference.posterior.observations import Observations
from marginald_worker.inference.problem import Array, Values

_TRIAL_SETTINGS, _TRIAL_RUNS = 32, 4


def scores(request: JobRequest, signature: Signature, points: Array, stored: Values) -> Array:
    """The log posterior of each run, (n,), at one plausible value of any unsent parameters."""
    total = stored.log_density.copy()
    for column, parameter in zip(points.T, signature.inputs, strict=True):
        if prior := parameter.bounded_prior():
            total += prior.log_density(column)
    if request.observations:
        total += _log_likelihood(request, signature, points, stored.predictions)
    return np.where(np.isnan(total), -np.inf, total)


def _log_likelihood(
    request: JobRequest, signature: Signature, points: Array, predictions: Array
) -> Array:
    """Of the values that most runs predict, at the trial settings that best suit the last runs."""
    parameters, rng = request.parameters or [], np.random.default_rng(0)
    whole = likelihood_of(request.observations or {}, parameters)
    is_known = np.isnan(predictions).mean(axis=0, keepdims=True) < 0.5
    masked = (replace(s, values=np.where(k[0], s.values, np.nan)) for s, k in whole.split(is_known))
    observations = Observations(tuple(masked))
    free = [parameter for parameter in parameters if not parameter.fixed]
    trials = np.column_stack([_plausible(parameter, rng) for parameter in free])
    sent = [j for j, parameter in enumerate(free) if parameter.name in signature.names]

    def at(trial: Array, rows: slice) -> Array:
        x = np.tile(trial, (len(points[rows]), 1))
        x[:, sent] = points[rows][:, [not parameter.fixed for parameter in signature.inputs]]
        return np.nan_to_num(observations.log_likelihood(x, predictions[rows]), nan=-np.inf)

    best = max(trials, key=lambda trial: at(trial, slice(-_TRIAL_RUNS, None)).max())
    return at(best, slice(None))


def _plausible(parameter: Parameter, rng: np.random.Generator) -> Array:
    shares, (lower, upper) = rng.uniform(0.01, 0.99, _TRIAL_SETTINGS), parameter.bounds
    if parameter.initial is not None:
        return np.full(_TRIAL_SETTINGS, parameter.initial)
    if (prior := parameter.bounded_prior()) and prior.proper:
        return prior.quantiles(shares)
    if np.isfinite(upper - lower):
        return lower + shares * (upper - lower)
    sizes = 10 ** (6 * shares - 3)
    return lower + sizes if np.isfinite(lower) else upper - sizes if np.isfinite(upper) else sizes
