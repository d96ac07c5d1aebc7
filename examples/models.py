"""An operator's own models: marginald serve --models models:Lifetimes

A model is a plain object. It imports nothing from marginald.
"""

from types import SimpleNamespace

import numpy as np


class Lifetimes:
    """Weibull lifetimes, with log-normal priors."""

    name = "lifetimes"

    def __init__(self) -> None:
        self.data_schema = {"type": "array", "items": {"type": "number", "exclusiveMinimum": 0}}
        self.example_data = [3.1, 4.7, 2.2, 6.0, 5.1, 3.9, 4.4, 1.8]

    def bind(self, data: list[float]) -> SimpleNamespace:
        """A ValueError here refuses the request, with its message."""
        times = np.array(data, dtype=float, ndmin=1) if isinstance(data, list) else np.zeros(1)
        if times.ndim != 1 or not (times > 0).all():
            raise ValueError("Give a list of lifetimes, each above 0.")

        def log_density(points: np.ndarray) -> dict:
            shape, scale = points.T[:, :, None]
            terms = np.log(shape / times) + shape * np.log(times / scale) - (times / scale) ** shape
            prior = -(np.log(points) + np.log(points) ** 2 / 8).sum(axis=1)
            median = scale * np.log(2) ** (1 / shape)
            return {"log_density": terms.sum(axis=1) + prior, "derived": {"median": median[:, 0]}}

        parameters = [{"name": "shape", "lower": 0}, {"name": "scale", "lower": 0}]
        return SimpleNamespace(parameters=parameters, log_density=log_density)
