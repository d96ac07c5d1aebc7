"""What a user knows, from the request to the answer: priors, angles, one mode and old points."""

import csv

import numpy as np
import pytest
from scipy import stats

from tests.support.callback import MARGINALS, Callback, log_density, worst_error


def likelihood(points):
    """Of one observation of 3, with sd 1."""
    return stats.norm.logpdf(3, points[:, 0])


def with_prior(sd):
    return [{"name": "mu", "prior": {"family": "normal", "sd": sd}}]


def check_conjugate(result, sd):
    share = sd**2 / (1 + sd**2)
    assert (result["converged"], result["priors_proper"]) == (True, True)
    assert worst_error(result, {"mu": stats.norm(3 * share, np.sqrt(share))}) < 0.01
    evidence = stats.norm.logpdf(3, scale=np.hypot(1, sd))
    assert result["log_evidence"]["value"] == pytest.approx(evidence, abs=0.05)


def test_a_prior_gives_a_normalised_evidence_and_another_costs_less(service):
    with Callback(likelihood) as callback:
        job_id = service.submit(callback.request(parameters=with_prior(2)))
        check_conjugate(service.result(job_id), 2)
        paid = callback.evaluations
        wider = service.result(service.refine(job_id, parameters=with_prior(4)))
    check_conjugate(wider, 4)
    assert wider["reused_evaluations"] > 0
    assert callback.evaluations - paid < paid


@pytest.mark.parametrize("method", ["adaptive", {"modes": "one"}], ids=str)
def test_a_weak_prior_is_doubled_for_one_new_point_and_one_check(service, method):
    with Callback(likelihood) as callback:
        job_id = service.submit(callback.request(parameters=with_prior(5), method=method))
        service.result(job_id)
        paid = callback.evaluations
        wider_id = service.refine(job_id, parameters=with_prior(10))
        check_conjugate(service.result(wider_id), 10)
        assert callback.evaluations - paid <= 1 + 8  # the check
        finer = service.result(service.refine(wider_id, tolerance=0.003))
        assert worst_error(finer, {"mu": stats.norm(300 / 101, 10 / 101**0.5)}) < 0.003
        assert service.http.get(f"/v1/jobs/{wider_id}/report").status_code == 200
        callback.function = lambda points: 2 * likelihood(points)
        changed = service.ended(service.refine(job_id, parameters=with_prior(10)))
    assert changed["error"]["code"] == "model_changed"


def test_a_prior_that_shaped_the_posterior_gets_a_new_sample(service):
    """The data rule out only negative values, so the right tail is the prior's."""
    with Callback(lambda points: stats.norm.logcdf(points[:, 0])) as callback:
        job_id = service.submit(callback.request(parameters=with_prior(2)))
        service.result(job_id)
        wider = service.result(service.refine(job_id, parameters=with_prior(4)))
    assert (wider["converged"], wider["evaluations"] > 100) == (True, True)
    assert worst_error(wider, {"mu": stats.skewnorm(4, scale=4)}) < 0.01


def test_a_vague_gamma_prior_leads_to_no_absurd_point(service):
    parameters = [{"name": "rate", "prior": {"family": "gamma", "shape": 0.001, "rate": 0.001}}]
    with Callback(lambda points: 5 * np.log(points[:, 0]) - 2 * points[:, 0]) as callback:
        result = service.solve(callback.request(parameters=parameters))
    assert worst_error(result, {"rate": stats.gamma(5.001, scale=1 / 2.001)}) < 0.01
    assert np.concatenate(callback.batches).min() > 1e-30


def test_a_mode_across_the_bounds_of_an_angle_is_one_mode(service):
    angle = {"name": "angle", "lower": -np.pi, "upper": np.pi, "periodic": True}
    with Callback(lambda points: 20 * np.cos(points[:, 0] - 3.1)) as callback:
        result = service.solve(callback.request(parameters=[angle]))
    (marginal,) = result["marginals"]
    assert (result["converged"], result["warnings"]) == (True, [])
    assert (marginal["mean"], marginal["sd"]) == pytest.approx((3.1, 0.227), abs=0.02)
    cdf = stats.vonmises(20, 3.1).cdf
    assert marginal["cdf"] == pytest.approx(cdf(marginal["x"]) - cdf(-np.pi), abs=0.01)


def test_one_mode_costs_less_and_is_said_to_be_assumed(service, callback, undisturbed):
    result = service.solve(callback.request(method={"modes": "one"}))
    assert (result["converged"], result["method"]["modes_assumed"]) == (True, "one")
    assert worst_error(result) < 0.01
    assert result["evaluations"] < undisturbed["evaluations"]


def test_another_jobs_evaluations_are_a_start_whatever_their_offset(service, callback):
    job_id = service.submit(callback.request(seed=2))
    service.result(job_id)
    text = service.http.get(f"/v1/jobs/{job_id}/evaluations.csv").text
    rows = list(csv.DictReader(text.splitlines()))
    earlier = {"points": rows, "log_density": [row["log_density"] for row in rows]}
    callback.function = lambda points: log_density(points) + 100
    result = service.solve(callback.request(earlier_evaluations=earlier))
    assert result["converged"]
    assert worst_error(result, MARGINALS) < 0.01
    assert result["reused_evaluations"] > len(rows) / 2


def test_a_chain_that_stayed_in_one_of_two_modes_hides_neither(service):
    modes = stats.Mixture([stats.Normal(mu=-6), stats.Normal(mu=6)], weights=[0.7, 0.3])
    chain = np.random.default_rng(1).normal(6, size=300)
    earlier = {"points": chain[:, None].tolist(), "log_density": modes.logpdf(chain).tolist()}
    parameters = [{"name": "x", "lower": -15, "upper": 15}]
    with Callback(lambda points: modes.logpdf(points[:, 0])) as callback:
        result = service.solve(callback.request(parameters=parameters, earlier_evaluations=earlier))
    assert result["converged"]
    assert worst_error(result, {"x": modes}) < 0.01
