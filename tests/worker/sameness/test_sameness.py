"""The comparison of a function with stored values, on samples like those that a job stores."""

from dataclasses import replace

import numpy as np
import pytest

from marginald_worker.contract.limits import Limits
from marginald_worker.contract.outcome import Outcome, PointError
from marginald_worker.contract.request import JobRequest
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Values
from marginald_worker.sameness.comparison import check_unchanged
from marginald_worker.sameness.reference import Reference


def normal(x):
    return -(x**2).sum(axis=1) / 2


def outcome(answer):
    return Outcome.of(answer if isinstance(answer, Values) else Values.plain(answer))


def check(before, now, d=2, seed=0, glance=None, **fields):
    """The refusal, or None, and the number of points asked."""
    rng = np.random.default_rng(seed)
    # Steps around the mode, far scouts, and a sample that is a little too wide.
    points = np.vstack(
        [sd * rng.standard_normal((n, d)) for sd, n in ((0.01, 60), (9, 60), (1.1, 200))]
    )
    names = [f"x{j}" for j in range(d)]
    request = JobRequest.model_validate({"pull": True, "parameters": names} | fields).admitted(
        Limits()
    )
    reference, asked = Reference.of(request, points, outcome(before(points))), []

    def ask(some):
        asked.append(len(some))
        return outcome(now(some))

    try:
        check_unchanged(reference, ask, glance)
    except JobError as error:
        return error, sum(asked)
    return None, sum(asked)


def noisy(function, sd, seed):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + sd(x) * rng.standard_normal(len(x))


def with_outputs(**blocks):
    def function(x):
        columns = {name: make(x)[:, None] for name, make in blocks.items()}
        names = {"derived_names": ("c",) * ("derived" in blocks)}
        names["latent_names"] = ("z",) * ("latent_sd" in blocks)
        if "latent_sd" in blocks:
            columns["latent_mean"] = x[:, :1]
        return replace(Values.plain(normal(x)), **columns, **names)

    return function


@pytest.mark.parametrize("d", [1, 3, 20])
def test_the_same_model_passes_in_one_small_batch_although_rounded(d):
    error, asked = check(normal, lambda x: normal(x).round(4), d)
    assert error is None
    assert 8 <= asked <= 16
    assert check(normal, normal, d, glance=2) == (None, 2)


@pytest.mark.parametrize("d", [1, 2, 5, 12])
def test_a_constraint_that_cuts_a_sixth_of_the_mass_is_caught_whichever_way_it_faces(d):
    for seed in range(10):
        direction = np.random.default_rng(seed).standard_normal(d) if seed % 2 else np.eye(d)[-1]
        direction /= np.linalg.norm(direction)

        def cut(x, direction=direction):
            return np.where(x @ direction > -1, normal(x), -np.inf)

        assert "is now -inf" in check(normal, cut, d, seed)[0].detail
        assert "the density was zero" in check(cut, normal, d, seed)[0].detail


@pytest.mark.parametrize(
    ("block", "named"),
    [
        ("derived", "the derived quantity 'c'"),
        ("latent_sd", "the sd of the latent 'z'"),
        ("gradient", "element 1 of the gradient"),
    ],
)
def test_every_output_is_compared(block, named):
    plus = with_outputs(**{block: lambda x: 1e-6 * np.exp(x[:, 0] + x[:, 1])})
    minus = with_outputs(**{block: lambda x: 1e-6 * np.exp(x[:, 0] - x[:, 1])})
    assert check(plus, plus)[0] is None
    error = check(plus, minus)[0]
    assert error.code == "model_changed"
    assert f"{named} was " in error.detail
    assert "`initial` values (x0 = " in error.detail


def test_a_quantity_that_comes_or_goes_is_named():
    more = with_outputs(derived=lambda x: np.where(x[:, 0] > 0, x[:, 0], np.nan))
    assert check(more, more)[0] is None
    assert "now gives the derived quantity 'c'" in check(normal, more)[0].detail
    assert "no longer gives the derived quantity 'c'" in check(more, normal)[0].detail


@pytest.mark.parametrize("d", [1, 4, 10])
def test_a_shift_of_one_sd_is_caught_under_noise(d):
    for seed in range(10):
        before = noisy(normal, lambda x: 0.3, seed)
        now = noisy(lambda x: normal(x - np.eye(d)[0]), lambda x: 0.3, seed + 100)
        assert check(before, now, d, seed)[0].code == "model_changed"


@pytest.mark.parametrize(
    "sd", [lambda x: 0.3, lambda x: 1.0, lambda x: 0.1 * np.exp(x[:, 0].clip(-3, 3))]
)
def test_noise_is_not_taken_for_a_change(sd):
    for seed in range(15):
        model = noisy(normal, sd, seed)
        assert check(model, model, 1 + seed % 5, seed)[0] is None


def test_a_model_that_fails_by_chance_passes_and_a_broken_one_does_not():
    rng = np.random.default_rng(0)

    def failing(chance):
        def function(x):
            fails = rng.random(len(x)) < chance
            errors = dict.fromkeys(np.flatnonzero(fails).tolist(), PointError.raised("No licence"))
            return Outcome.of(Values.plain(np.where(fails, np.nan, normal(x))), errors)

        return function

    assert all(check(normal, failing(0.1), seed=seed)[0] is None for seed in range(10))
    assert "where it had answered before: No licence" in check(normal, failing(1))[0].detail


@pytest.mark.parametrize("growth", [1, 1.3])
def test_a_stochastic_simulator_is_refused_only_if_its_curve_has_moved(growth):
    curve = 50 * np.exp(-(np.linspace(-3, 3, 100) ** 2) / 2)
    observations = {"y": {"values": curve.round().tolist(), "family": "poisson"}}

    def simulator(factor):
        def function(x):
            counts = rng.poisson(factor * curve * np.exp(0.02 * x[:, :1])) + 0.01
            return replace(Values.plain(np.zeros(len(x))), predictions=counts)

        return function

    for seed in range(5):
        rng = np.random.default_rng(seed)
        error, _ = check(simulator(1), simulator(growth), 2, seed, observations=observations)
        assert error is None if growth == 1 else "the prediction 'y[" in error.detail
