from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from marginald_worker.inference.adaptive import loop
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.box import algorithm as box
from marginald_worker.inference.box.box_options import BoxOptions
from marginald_worker.inference.estimate import QUANTILE_LEVELS
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.posterior.observations import Observations, Series
from marginald_worker.inference.problem import Values
from marginald_worker.inference.results.draws import Pool
from marginald_worker.inference.results.predictions.bands import predictions_of
from marginald_worker.inference.results.predictions.residuals import poor_fit
from tests.support.problems import codes, problem

LEVELS = np.array(QUANTILE_LEVELS)[:, None]


def predicted(series, level, spread=0.0):
    """For a model whose every prediction is one normal parameter."""
    rng, m = np.random.default_rng(0), len(series.values)
    x = level + spread * stats.norm.ppf((np.arange(4096) + 0.5) / 4096)[:, None]
    weighted = Weighted.from_logs(np.zeros(len(x)), np.zeros(len(x), int))
    pool = Pool(x, weighted, {}, lambda rows: x[rows].repeat(m, axis=1))
    drawn = pool, pool.resampled(rng)
    return predictions_of(Observations((series,)), pool, drawn, lambda: None, rng)[0][0]


def test_bands_and_residuals_of_a_normal_posterior():
    found = predicted(Series("y", np.array([1, 6, np.nan, 101]), sd=4.0), 1, 3)
    assert np.abs(stats.norm.cdf(found.fitted, 1, 3) - LEVELS).max() < 0.002
    assert np.abs(stats.norm.cdf(found.predictive, 1, 5) - LEVELS).max() < 0.006
    assert found.residuals[:3] == pytest.approx([0, 1, np.nan], abs=0.05, nan_ok=True)
    assert 15 < found.residuals[3] < 25


def test_a_long_series_is_summed_in_batches_without_bias():
    found = predicted(Series("y", np.zeros(8000), sd=4.0), 1, 3)
    errors = stats.norm.cdf(found.predictive, 1, 5) - LEVELS
    assert np.abs(errors.mean(axis=1)).max() < 0.01
    assert found.log_likelihood.shape == (250, 8000)


def test_counts_have_whole_quantiles_and_a_censored_value_stands_for_its_tail():
    limit = np.array([False, True])
    found = predicted(Series("y", np.array([7.0, 7.0]), "poisson", below_limit=limit), 6.5)
    np.testing.assert_array_equal(found.predictive[:, :1], stats.poisson.ppf(LEVELS, 6.5))
    middles = stats.poisson.cdf([6, 7], 6.5).mean(), stats.poisson.cdf(6, 6.5) / 2
    assert found.residuals == pytest.approx(stats.norm.ppf(middles))


COVARIANCE = 4 * 0.8 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))


@pytest.mark.parametrize("noise", [{"sd": 2.0, "autocorrelation": 0.8}, {"covariance": COVARIANCE}])
def test_gaps_and_forecasts_under_correlated_noise_are_conditioned_on_the_data(noise):
    y = np.array([np.nan, 3, np.nan, np.nan, -1, 2, np.nan, np.nan])
    gap, seen = np.isnan(y), ~np.isnan(y)
    slopes = np.linalg.solve(COVARIANCE[seen][:, seen], COVARIANCE[seen][:, gap])
    sd = np.sqrt(np.diag(COVARIANCE[gap][:, gap] - COVARIANCE[gap][:, seen] @ slopes))
    bands = predicted(Series("y", y, **noise), 0).predictive
    assert np.abs(stats.norm.cdf(bands[:, gap], y[seen] @ slopes, sd) - LEVELS).max() < 0.008
    assert np.abs(stats.norm.cdf(bands[:, seen], 0, 2) - LEVELS).max() < 0.008


def misfits(series, centre):
    x, rng = np.zeros((32, 1)), np.random.default_rng(0)
    return poor_fit(series, x, np.full((32, len(series.values)), centre), 1, rng)


@pytest.mark.parametrize(
    "noise",
    [{"sd": 1.0}, {"family": "poisson"}, {"sd": 1.0, "autocorrelation": 0.9}],
    ids=["normal", "small counts", "autocorrelated"],
)
def test_poor_fit_is_rare_when_the_model_is_right(noise):
    blank, rng = Series("y", np.zeros(30), **noise), np.random.default_rng(1)
    data = blank.draw(np.zeros((300, 1)), np.full((300, 30), 0.7), rng)
    assert sum(len(misfits(replace(blank, values=y), 0.7)) for y in data) <= 3


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (3 * np.random.default_rng(2).standard_normal(40), "times as large"),
        (np.sin(np.arange(40) / 3), "follow a pattern"),
    ],
)
def test_poor_fit_names_the_series_and_the_flaw(values, words):
    (warning,) = misfits(Series("flow", values, sd=1.0), 0.0)
    assert "'flow'" in warning.message
    assert words in warning.message


@pytest.mark.parametrize(
    ("method", "options"),
    [(loop, AdaptiveOptions(one_mode=True)), (box, BoxOptions(support="bounds", points=2048))],
    ids=["adaptive", "box"],
)
def test_each_drawn_prediction_belongs_to_its_own_row_of_the_draws(method, options):
    time = np.linspace(0, 4, 12)
    y = np.r_[3 * np.exp(-0.5 * time[:-2]) + 0.2 * (-1) ** (np.arange(10) // 2), np.nan, np.nan]

    def curve(start, rate):
        return start[:, None] * np.exp(-rate[:, None] * time)

    def simulate(start, rate):
        return replace(Values.plain(np.zeros(len(start))), predictions=curve(start, rate))

    calibration = replace(
        problem(simulate, [(2, 4), (0.1, 1)], tolerance=0.02),
        observations=Observations((Series("y", y, sd=0.2),)),
    )
    estimate = method.solve(calibration, options, np.random.default_rng(1))

    (found,) = estimate.predictions
    own = curve(*estimate.draws.values[: len(found.fitted_draws)].T)
    assert found.fitted_draws == pytest.approx(own, abs=0.005)
    terms = stats.norm.logpdf(y, found.fitted_draws, 0.2)
    assert found.log_likelihood == pytest.approx(terms, nan_ok=True)
    assert np.std(found.predictive_draws - own) == pytest.approx(0.2, rel=0.1)
    assert "poor_fit" not in codes(estimate)
