"""What a result says of one observed series."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from marginald_worker.contract.series import Family, Places, Series
from marginald_worker.inference.estimate import QUANTILE_LEVELS
from marginald_worker.inference.problem import Array

Column = list[float | None]


class SeriesResult(BaseModel):
    """Each list has an entry for each of the series' values, and null where it is not known."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    family: Family
    x: Places | None
    values: Column
    below_limit: list[bool] | None
    above_limit: list[bool] | None
    fitted: dict[str, Column]
    """Quantiles of each value's centre, keyed by probability."""
    predictive: dict[str, Column]
    """Quantiles of a new observation, noise included."""
    residuals: Column
    """The data's normal scores under `predictive`. They are standard normal if the model fits."""

    @classmethod
    def of(cls, series: Series, bands: Array) -> "SeriesResult":
        """The rows of `bands` are the fitted quantiles, the predictive ones and the residuals."""
        cells = bands.astype(object)
        cells[~np.isfinite(bands)] = None
        *quantiles, residuals = cells.tolist()
        levels = [str(level) for level in QUANTILE_LEVELS]
        return cls.model_construct(
            family=series.family,
            x=series.x,
            values=series.values,
            below_limit=series.below_limit,
            above_limit=series.above_limit,
            fitted=dict(zip(levels, quantiles[: len(levels)], strict=True)),
            predictive=dict(zip(levels, quantiles[len(levels) :], strict=True)),
            residuals=residuals,
        )
