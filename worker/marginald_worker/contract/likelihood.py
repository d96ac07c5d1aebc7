"""A request's series as the numerics take them. This loads SciPy, which the API starts without."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from marginald_worker.contract.observations import AllSeries
from marginald_worker.contract.parameters import Parameter
from marginald_worker.contract.series import SETTINGS, Series
from marginald_worker.inference.posterior import observations as numerics


def likelihood_of(
    observations: AllSeries, parameters: Sequence[Parameter]
) -> numerics.Observations:
    """Each setting becomes a number, an array or a free parameter's column."""
    free = [parameter for parameter in parameters if not parameter.fixed]
    meaning: dict[str, numerics.Setting] = {p.name: p.bounds[0] for p in parameters if p.fixed}
    meaning |= {parameter.name: numerics.Named(column) for column, parameter in enumerate(free)}

    def converted(name: str, series: Series) -> numerics.Series:
        fields: dict[str, Any] = {key: meaning[named] for key, named in series.named.items()}
        for key in (*SETTINGS, "covariance"):
            if isinstance(given := getattr(series, key), float | list):
                fields[key] = np.array(given, dtype=float) if isinstance(given, list) else given
        for key in ("below_limit", "above_limit"):
            if any(flags := getattr(series, key) or ()):
                fields[key] = np.array(flags)
        return numerics.Series(name, np.array(series.values, dtype=float), series.family, **fields)

    return numerics.Observations(tuple(converted(*item) for item in observations.items()))
