"""Quantiles of every value of every series over the posterior, in bounded memory."""

from collections.abc import Callable

import numpy as np

from marginald_worker.inference.estimate import QUANTILE_LEVELS, Notice, Prediction
from marginald_worker.inference.posterior.families import COUNTS
from marginald_worker.inference.posterior.observations import Observations, Series
from marginald_worker.inference.problem import Array, Indices
from marginald_worker.inference.results.draws import Pool
from marginald_worker.inference.results.predictions.new_data import simulated
from marginald_worker.inference.results.predictions.residuals import poor_fit, predictive_residuals

# Each is the fewest draws, the most, and the numbers (draws times values) that decide between.
_FOR_BANDS = 2**11, 2**16, 2**24
_IN_A_BATCH = 2**6, 2**16, 2**22
_FOR_RESIDUALS = 2**5, 2**12, 2**19
_FOR_THE_WARNING = 2**3, 2**7, 2**17
_REPORTED = 20, 1000, 2_000_000


def predictions_of(
    observations: Observations,
    posterior: Pool,
    drawn: tuple[Pool, Indices],
    stop_if_asked: Callable[[], None],
    rng: np.random.Generator,
) -> tuple[tuple[Prediction, ...], list[Notice]]:
    """Each series' prediction, and the warnings of poor fit.

    Bands and residuals come from `posterior`. `drawn` holds the rows that are the joint draws.
    """
    size, found, warnings = observations.size, [], []
    rows = posterior.resampled(rng, _draws(size, *_FOR_BANDS))
    among = sum(len(series.observed) > 0 for series in observations.series)
    few = _draws(size, *_FOR_THE_WARNING)
    with np.errstate(all="ignore"):
        bands = _bands(observations, posterior, rows, stop_if_asked, rng)
        x, predicted = posterior.at(rows[: _draws(size, *_FOR_RESIDUALS)])
        drawn_x, drawn_predicted = drawn[0].at(drawn[1][: _draws(size, *_REPORTED)])
        for (series, part), (_, drawn_part), (fitted, predictive) in zip(
            observations.split(predicted), observations.split(drawn_predicted), bands, strict=True
        ):
            stop_if_asked()
            warnings += poor_fit(series, x[:few], part[:few], among, rng)
            log_likelihood = np.full(drawn_part.shape, np.nan)
            log_likelihood[:, series.observed] = series.log_terms(drawn_x, drawn_part)
            found.append(
                Prediction(
                    series.name,
                    fitted,
                    predictive,
                    predictive_residuals(series, x, part),
                    series.centre(drawn_x, drawn_part),
                    simulated(series, drawn_x, drawn_part, rng),
                    log_likelihood,
                )
            )
    return tuple(found), warnings


def _draws(size: int, fewest: int, most: int, numbers: int) -> int:
    return min(most, max(fewest, numbers // size))


def _bands(
    observations: Observations,
    posterior: Pool,
    rows: Indices,
    stop_if_asked: Callable[[], None],
    rng: np.random.Generator,
) -> list[Array]:
    """For each series, the quantiles of its centres and of new data: (2, levels, m).

    Only one batch of draws is held at a time. Each gives median-unbiased quantiles, and the
    median of those is taken.
    """
    count = -(-len(rows) // _draws(observations.size, *_IN_A_BATCH)) | 1
    batches: dict[Series, list[list[Array]]] = {each: [] for each in observations.series}
    for batch in np.array_split(rows, count):
        stop_if_asked()
        x, predicted = posterior.at(batch)
        for series, part in observations.split(predicted):
            fitted = _quantiles(series.centre(x, part))
            new = _quantiles(simulated(series, x, part, rng))
            batches[series].append([fitted, new.round() if series.family in COUNTS else new])
    return [np.median(each, axis=0, overwrite_input=True) for each in batches.values()]


def _quantiles(values: Array) -> Array:
    """Hyndman and Fan's type 8 for each column of (n, m), without its NaNs: (levels, m).

    A column that is mostly NaN has none. This is `np.nanquantile`, less its loop over columns.
    """
    ordered = np.array(values.T, order="C")
    ordered.sort()
    known = len(values) - np.isnan(ordered).sum(axis=1)
    place = (np.outer(QUANTILE_LEVELS, known + 1 / 3) - 2 / 3).clip(0, (known - 1).clip(min=0))
    columns = np.arange(len(ordered))
    low, high = (ordered[columns, end(place).astype(np.intp)] for end in (np.floor, np.ceil))
    return np.where(2 * known > len(values), low + (place % 1) * (high - low), np.nan)
