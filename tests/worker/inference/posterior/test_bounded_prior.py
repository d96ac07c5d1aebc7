import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate

from marginald_worker.contract.parameters import Parameter


def declared(family, lower=None, upper=None, **fields):
    parameter = Parameter(name="x", lower=lower, upper=upper, prior={"family": family} | fields)
    return parameter.admitted("x").bounded_prior()


@pytest.mark.parametrize(
    "arguments",
    [
        {"family": "uniform", "lower": -1, "upper": 3},
        {"family": "loguniform", "lower": 0.01, "upper": 100},
        {"family": "normal", "mean": 1, "sd": 2},
        {"family": "normal", "sd": 1, "lower": 20},
        {"family": "normal", "sd": 1, "lower": -21, "upper": -20},
        {"family": "normal", "sd": 1e20, "lower": 1, "upper": 2},
        {"family": "student_t", "df": 3, "location": 1, "scale": 2, "lower": 0},
        {"family": "cauchy", "location": -1, "scale": 2, "upper": 5},
        {"family": "lognormal", "meanlog": 1, "sdlog": 0.5, "lower": -3},
        {"family": "exponential", "rate": 3, "upper": 1},
        {"family": "gamma", "shape": 2.5, "rate": 4},
        {"family": "inverse_gamma", "shape": 3, "scale": 2, "lower": 0.5},
        {"family": "beta", "shape1": 2, "shape2": 5, "upper": 0.4},
    ],
)
def test_the_density_is_the_familys_kernel_and_integrates_to_its_quantiles(arguments):
    prior, levels = declared(**arguments), np.array([0.001, 0.2, 0.7, 0.999])
    x = prior.quantiles(levels)
    assert np.ptp(prior.log_density(x) - prior.prior.log_kernel(x)) < 1e-9
    mass = integrate.tanhsinh(lambda at: np.exp(prior.log_density(at)), x[:-1], x[1:]).integral
    assert mass == pytest.approx(np.diff(levels), rel=1e-5)
    ends = prior.quantiles(np.array([0.0, 1.0]))
    assert prior.lower < ends[0] <= x[0] < x[-1] <= ends[1] < prior.upper


def test_an_improper_prior_is_its_kernel():
    prior = declared("loguniform", upper=5)
    assert (prior.proper, prior.lower, prior.log_density(np.array([np.e]))) == (False, 0, [-1])


def test_the_api_starts_without_scipy():
    code = "import sys, marginald_service.app; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("small", [1e-2, 1e-3, 1e-4])
def test_the_vague_priors_of_bugs_are_accepted_and_give_no_scale(small):
    assert not declared("gamma", shape=small, rate=small).gives_a_scale
    assert not declared("inverse_gamma", shape=small, scale=small).gives_a_scale
    assert declared("gamma", lower=1e-3, shape=small, rate=small).gives_a_scale
