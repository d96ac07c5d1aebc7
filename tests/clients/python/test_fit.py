"""A fit of the Python client: its tables, draws and plots."""

import copy
import pickle

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

import marginald as client
from marginald_client.contours import pair_density
from marginald_client.service import Service
from tests.clients.python.usual import BOUNDS, at_point

CDFS = [stats.norm.cdf] * 2


@pytest.fixture(scope="module")
def fit(service):
    yield client.marginals(at_point, BOUNDS, seed=1, url=service.url, api_key="top-secret")
    plt.close("all")


def test_its_table(fit):
    assert repr(fit).startswith("Converged after")
    assert pd.DataFrame(fit.summary())["mean"].tolist() == pytest.approx([3, 2], abs=0.05)
    assert fit["mu"].cdf_at(fit["mu"].quantile(0.3)) == pytest.approx(0.3)
    with pytest.raises(KeyError, match="Try mu, rate"):
        fit["sigma"]


def test_arviz_takes_its_draws(fit):
    table = arviz.summary(fit.to_arviz(), kind="stats")
    assert table["sd"].astype(float).to_dict() == pytest.approx({"mu": 2, "rate": 1}, rel=0.05)


def test_it_holds_no_key_but_this_process_remembers_it(fit):
    assert b"top-secret" not in pickle.dumps(fit)
    assert fit.service.api_key == "top-secret"


def test_one_that_the_first_release_pickled_still_gives_draws(fit, service):
    connection, old = Service.__new__(Service), client.Fit.__new__(client.Fit)
    vars(connection).update(url=service.url, _headers={}, _has_answered=True)
    kept = "job_id result converged cdf_error evaluations log_evidence warnings marginals"
    vars(old).update({name: getattr(fit, name) for name in kept.split()}, service=connection)
    loaded = pickle.loads(pickle.dumps(old))
    assert (loaded.draws()["mu"] == fit.draws()["mu"]).all()
    assert repr(loaded) == repr(fit)


def test_its_plots(fit):
    assert [axes.get_title() for axes in fit.plot().axes] == ["mu", "rate"]
    figure = fit.triangle(label="one", compare={"other": fit})
    labels = [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]
    assert labels == [("", ""), ("mu", "rate"), ("rate", "")]
    assert [text.get_text() for text in figure.legends[0].texts] == ["one", "other"]


def test_contours_hold_their_share_of_a_thin_ridge():
    truth = stats.multivariate_normal([0, 0], [[1, 0.99], [0.99, 1]], seed=1)
    x, y, density, levels = pair_density(truth.rvs(4000).T, [(-3.5, 3.5)] * 2, CDFS)
    mass = truth.pdf(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)) * (x[1] - x[0]) ** 2
    held = [mass[density >= level].sum() for level in levels]
    assert held == pytest.approx([0.95, 0.68], abs=0.03)


def test_contours_leave_two_round_modes_round():
    rng = np.random.default_rng(1)
    pair = rng.normal(size=(2, 4000)) + rng.choice([-6, 6], 4000)
    cdfs = [lambda x: (stats.norm.cdf(x, -6) + stats.norm.cdf(x, 6)) / 2] * 2
    x, y, density, levels = pair_density(pair, [(-10, 10)] * 2, cdfs)
    x, y = np.meshgrid(x, y, indexing="ij")
    radius = np.minimum(np.hypot(x - 6, y - 6), np.hypot(x + 6, y + 6))
    inside, truth = density >= levels[0], stats.rayleigh.ppf(0.95)
    assert truth - 0.5 < radius[~inside].min() <= radius[inside].max() < truth + 0.5


def test_the_contours_of_a_rough_answer_are_one_wide_loop():
    clumps = np.random.default_rng(1).normal(size=(2, 12))
    x, y, density, levels = pair_density(clumps.repeat(50, axis=1), [(-3.5, 3.5)] * 2, CDFS, 12)
    mass = np.outer(stats.norm.pdf(x), stats.norm.pdf(y)) * (x[1] - x[0]) ** 2
    assert [ndimage.label(density >= level)[1] for level in levels] == [1, 1]
    assert mass[density >= levels[0]].sum() > 0.88


def test_it_holds_no_password_of_a_proxy(fit, service):
    url = service.url.replace("://", "://me:top-secret@")
    fetched = client.fetch(fit.job_id, url=url)
    assert b"top-secret" not in pickle.dumps(fetched)
    assert (fetched.url, fetched.service.url) == (service.url, url)


def test_the_printed_table_shows_the_width_of_a_date_and_what_was_assumed(fit):
    result = copy.deepcopy(fit.result)
    date = result["marginals"][0]
    date["quantiles"] = {
        p: 2451545.123 + 0.002 * stats.norm.ppf(float(p)) for p in date["quantiles"]
    }
    date |= {"mean": 2451545.123, "sd": 0.002, "mode": 2451545.123, "cdf_error": None}
    result["method"]["modes_assumed"] = "one"
    text = repr(client.Fit("another", result, fit.service))
    shown = "mu 2451545.123 0.002 2451545.1191 2451545.123 2451545.1269 2451545.123 -"
    assert text.splitlines()[2].split() == shown.split()
    assert "One mode was assumed" in text
    assert "Log evidence" not in text  # its priors are not declared
