"""Derived quantities of two standard normals, whose surrogate is exact."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from marginald_worker.inference.numerics.lattice import shifted_lattice
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.problem import Values
from marginald_worker.inference.results.quantities.controlled import PaidPoints
from marginald_worker.inference.results.quantities.marginals import held_back_by
from tests.support.problems import FREE, adapt, cdf_error


def answers(a, b, **derived):
    columns = np.column_stack([function(a, b) for function in derived.values()])
    values = Values.plain(-(a**2 + b**2) / 2)
    return replace(values, derived=columns, derived_names=tuple(derived))


def quantities_of(model, seed=0, count=300):
    rng = np.random.default_rng(seed)
    u = 1.3 * rng.standard_normal((count, 2))
    log_weight = -(u**2).sum(axis=1) / 2 * (1 - 1 / 1.3**2)
    weighted = Weighted.from_logs(log_weight, np.arange(count) % 24)

    def free_points(size):
        unit = np.vstack([shifted_lattice(size // 16, 2, rng) for _ in range(16)])
        free = Weighted(np.full(size, 1 / size), np.arange(size) * 16 // size, 16)
        return stats.norm.ppf(unit), free.weight, free

    paid = PaidPoints(u, model(*u.T), weighted, weighted.weight, np.zeros(2, dtype=bool))
    return paid.marginals(free_points, 0.01, lambda: None)


def test_smooth_quantities_are_far_more_exact_than_the_points_alone_allow():
    derived = {"sum": np.add, "ratio": lambda a, b: np.exp(a - b), "r2": lambda a, b: a**2 + b**2}
    truths = stats.norm(0, 2**0.5), stats.lognorm(2**0.5), stats.chi2(2)
    found = quantities_of(lambda a, b: answers(a, b, **derived))
    for marginal, truth in zip(found.derived, truths, strict=True):
        assert cdf_error([marginal], [truth.cdf]) <= marginal.cdf_error < 0.005
        assert marginal.mean == pytest.approx(truth.mean(), abs=0.02)
        assert marginal.table.x[0] >= truth.support()[0]


def test_a_latent_gains_as_much():
    def model(a, b):
        mean, sd = (a + b)[:, None], np.full((len(a), 1), 0.5)
        return replace(Values.plain(a), latent_mean=mean, latent_sd=sd, latent_names=("z",))

    (latent,) = quantities_of(model).latents
    assert cdf_error([latent], [stats.norm(0, 1.5).cdf]) <= latent.cdf_error < 0.005


@pytest.mark.parametrize(
    ("function", "x", "truth"),
    [
        (lambda a, b: 1.0 * (a + b > 1), 0.5, stats.norm.cdf(0.5**0.5)),
        (lambda a, b: np.maximum(a, 0), 1e-9, 0.5),
        (lambda a, b: a + stats.norm.ppf(1e4 * b % 1), 1.0, stats.norm.cdf(0.5**0.5)),
    ],
    ids=["indicator", "atom", "noise"],
)
def test_the_bound_holds_for_a_quantity_that_cannot_be_interpolated(function, x, truth):
    found = [quantities_of(lambda a, b: answers(a, b, q=function), s).derived[0] for s in range(5)]
    for marginal in found:
        assert abs(np.interp(x, marginal.table.x, marginal.table.cdf) - truth) < marginal.cdf_error


def test_an_event_that_no_point_saw_is_not_called_impossible():
    found = quantities_of(lambda a, b: answers(a, b, rare=lambda a, b: 1.0 * (a > 6)))
    assert found.widened(0.0, floor=0.004).derived[0].cdf_error == 0.004


@pytest.mark.parametrize("function", [np.add, lambda a, b: np.exp(a) * np.sin(5 * b)])
def test_a_derived_draw_is_the_models_value_at_its_row_within_the_stated_error(function):
    draws = adapt(lambda a, b: answers(a, b, q=function), [FREE] * 2, tolerance=0.05).draws
    a, b, q = draws.values.T
    assert np.abs(q - function(a, b)).max() <= draws.derived_error.get("q", 0) + 1e-12
    assert draws.derived_error.get("q", 0) < 0.02 * q.std()


def test_only_a_quantity_that_holds_the_job_back_is_named():
    def marginals(**errors):
        return [SimpleNamespace(name=name, cdf_error=error) for name, error in errors.items()]

    estimate = SimpleNamespace(marginals=marginals(a=0.004), derived=marginals(sum=0.005))
    estimate.latents = marginals(step=0.03)
    (notice,) = held_back_by(estimate, 0.01)
    assert (notice.code, notice.parameter) == ("slow_quantity", "step")
    assert "'sum'" not in notice.message
    estimate.marginals = marginals(a=0.025)
    assert held_back_by(estimate, 0.01) == []
