import numpy as np
import pytest

from marginald_worker.inference.emulators.emulator import Training
from marginald_worker.inference.emulators.patches import Patchwork
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.posterior.target import Target
from tests.support.problems import FREE, problem

COUNT = 1200
EVERYWHERE = np.array([[-np.inf] * 2, [np.inf] * 2])


def ridge(bend, width, rng):
    """Draws from a ridge along y = bend(x), and its log density."""
    x, across = rng.standard_normal((2, COUNT))

    def log_density(x, y):
        return -(x**2 + ((y - bend(x)) / width) ** 2) / 2 - np.log(2 * np.pi * width)

    return np.column_stack([x, bend(x) + width * across]), log_density


def normal_of(u):
    return Mixture.normal(u.mean(axis=0), np.linalg.cholesky(np.cov(u.T)), np.zeros(2, bool))


def reshaped(u, error, patchwork=None):
    """After a stage in which this share of the mass was mispredicted."""
    weight = np.full(len(u), 1 / len(u))
    return (patchwork or Patchwork()).reshaped(u, weight, normal_of(u), (u, error * weight))


@pytest.mark.parametrize(
    ("bend", "error", "patches"), [(np.abs, 0.5, 2), (np.abs, 0.001, 0), (np.negative, 0.5, 0)]
)
def test_only_a_ridge_that_is_both_bent_and_poorly_fitted_is_cut(bend, error, patches):
    u, _ = ridge(bend, 0.01, np.random.default_rng(1))
    assert len(reshaped(u, error).patches) == patches


def test_patches_fit_a_thin_kinked_ridge_that_one_network_cannot():
    rng = np.random.default_rng(2)
    u, log_density = ridge(np.abs, 0.003, rng)
    log_p, target = log_density(*u.T), Target(Density(problem(log_density, [FREE] * 2)))
    data = Training(u, log_p, log_p, np.arange(COUNT) % 3, EVERYWHERE, normal_of(u), 0.0)
    patchwork = reshaped(u, 0.5)
    for _ in range(2):
        patchwork = reshaped(u, 0, patchwork.fitted(data, target, rng))
    patchwork = patchwork.fitted(data, target, rng)
    fresh, _ = ridge(np.abs, 0.003, rng)
    patched, whole = (
        np.median(np.abs(each(fresh) - log_density(*fresh.T)))
        for each in (patchwork, patchwork.whole)
    )
    assert patched < min(0.05, whole / 2)
