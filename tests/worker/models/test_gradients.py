"""Each built-in model's gradient, against central differences of its log density."""

from dataclasses import fields
from typing import get_args

import numpy as np
import pytest
from scipy import integrate

from marginald_worker.inference.posterior.priors import Prior
from marginald_worker.models.bayes_rule import Unknown, posterior
from marginald_worker.models.registry import BUILT_IN, Registry

REGISTRY = Registry.load()
TABLE = {"x": [0.1, 0.9, 1.4, 2.0, 3.1], "z": [1, 0, 2, 5, 3], "y": [1, 0, 3, 2, 6]}
CASES = [(model.name, model.example_data) for model in BUILT_IN]
CASES += [("glm", {"table": TABLE, "family": family}) for family in ("normal", "poisson")]
CASES += [
    ("gaussian-process", {"table": TABLE, "kernel": kernel})
    for kernel in ("matern32", "squared_exponential")
]


def assert_agrees(bound):
    def log_density(points):
        reply = bound.log_density(points)
        return reply["log_density"] if isinstance(reply, dict) else reply

    first = np.array([parameter.get("initial", 0.5) or 0.3 for parameter in bound.parameters])
    points = first * np.random.default_rng(0).uniform(0.7, 1.3, (3, len(first)))
    steps = 1e-5 * np.diag(first)
    differences = [log_density(points + step) - log_density(points - step) for step in steps]
    expected = np.transpose(differences) / (2 * steps.diagonal())
    np.testing.assert_allclose(bound.gradient(points), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("name", "data"), CASES)
def test_a_model(name, data):
    assert_agrees(REGISTRY.bind(name, data))


@pytest.mark.parametrize("family", get_args(Prior)[1:])
def test_a_prior_that_replaces_a_default_is_normalised_and_has_its_slope(family):
    prior = family(**{each.name: 1.3 + k / 2 for k, each in enumerate(fields(family)[1:])})
    unknown = Unknown("a", prior, 0.5, positive=True)
    bound = posterior([unknown], {}, lambda x: {"log_density": np.zeros(len(x))}, np.zeros_like)
    assert_agrees(bound)

    def density(x):
        return np.exp(bound.log_density(np.array([[x]]))["log_density"][0])

    upper = bound.parameters[0].get("upper", np.inf)
    assert integrate.quad(density, 0, upper)[0] == pytest.approx(1, abs=1e-4)
