"""The normal random-effects model, with the study effects integrated out."""

from typing import Any

import numpy as np

from worker.inference.problem import Array
from worker.models.model import BoundModel, Model

_Y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
_SE = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def _log_density(points: Array) -> dict[str, Any]:
    mu, tau = points[:, :1], points[:, 1:]
    total = np.hypot(tau, _SE)
    terms = -0.5 * ((_Y - mu) / total) ** 2 - np.log(total * np.sqrt(2 * np.pi))
    prior = -0.5 * (mu / 5) ** 2 - np.log(5 * np.sqrt(2 * np.pi))
    prior += np.log(2 / (5 * np.pi)) - np.log1p((tau / 5) ** 2)
    mean, sd = mu + (tau / total) ** 2 * (_Y - mu), tau / total * _SE
    return {
        "log_density": terms.sum(axis=1) + prior[:, 0],
        "latents": {
            f"theta[{school}]": {"mean": mean[:, j], "sd": sd[:, j]}
            for j, school in enumerate("ABCDEFGH")
        },
    }


EIGHT_SCHOOLS = Model(
    "eight-schools",
    "The effect of coaching on test scores in eight schools (Rubin 1981).",
    lambda _: BoundModel(
        ({"name": "mu", "initial": 0.0}, {"name": "tau", "lower": 0.0, "initial": 5.0}),
        _log_density,
    ),
    {"mu": "Normal(0, 5)", "tau": "half-Cauchy(0, 5)"},
)
