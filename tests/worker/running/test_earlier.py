"""Evaluations that were paid for before: a request's, another release's, another prior's."""

import numpy as np
import pytest
from scipy import stats

from tests.support.callback import Callback
from tests.support.scripted import Death, Rounds

CHAIN = np.random.default_rng(1).normal(size=50).round(3)


def normal(points):
    return -(points[:, 0] ** 2) / 2


@pytest.fixture
def callback():
    with Callback(normal) as server:
        yield server


def with_chain(callback, x, log_density, **fields):
    earlier = {"points": [[each] for each in x], "log_density": list(log_density)}
    return callback.request(parameters=["x"], earlier_evaluations=earlier) | fields


def test_a_chain_is_cleaned_shifted_and_given_its_prior(bench, callback):
    x = [*CHAIN, *CHAIN, -20, "NA", 7, 8, 9]
    values = [*(40 - CHAIN**2 / 2)] * 2 + [-160, 0, "-Inf", None, -1e100]
    parameters = [{"name": "x", "lower": -10, "prior": {"family": "normal", "sd": 2}}]
    method = Rounds([0.1])
    job = bench.run(with_chain(callback, x, values, parameters=parameters), method)
    prior = stats.truncnorm(-5, np.inf, scale=2).logpdf
    expected = {x: prior(x) - x**2 / 2 for x in CHAIN} | {7: -np.inf, 9: -1e100}
    assert method.earlier == [pytest.approx(expected), {}]
    assert job["summary"]["evaluations"] == callback.evaluations == 9
    assert job["summary"]["reused_evaluations"] == len(expected)
    assert method.problem.max_evaluations == 200_000 - 8
    again = Rounds([0.1])
    bench.refine(job, again)
    assert (again.earlier, callback.evaluations) == (method.earlier, 9 + 8)  # and the check


@pytest.mark.parametrize(
    "values", [CHAIN**2 / 2, -(CHAIN**2), 0.2 * CHAIN - CHAIN**2 / 2, np.zeros(50)]
)
def test_a_chain_of_another_model_is_refused(bench, callback, values):
    error = bench.run(with_chain(callback, CHAIN, values), Rounds([0.1]))["error"]
    assert error["code"] == "model_changed"
    assert "`earlier_evaluations` by more than a constant. At x = " in error["detail"]


def test_rounding_and_noise_are_not_another_model(bench, callback):
    rounded = [float(f"{value:.6g}") for value in -12_345 - CHAIN**2 / 2]
    assert bench.run(with_chain(callback, CHAIN, rounded), Rounds())["converged"]
    rng = np.random.default_rng(2)
    callback.function = lambda points: rng.normal(normal(points), 0.3)
    noisy = callback.function(CHAIN[:, None])
    assert bench.run(with_chain(callback, CHAIN, noisy), Rounds())["converged"]


@pytest.mark.parametrize(
    "earlier",
    [
        {"points": [[1, 0.333333], [2, 0.333333], [3, 5]]},
        {"points": [[0.333333, 1], [0.333333, 2], [5, 3]], "names": ["nu", "x"]},
        {"points": {"nu": [0.333333, 0.333333, 5], "x": ["1", "2", "3"], "chain": [1, 1, 1]}},
        {"points": [{"nu": nu, "x": [x]} for x, nu in [(1, 1 / 3), (2, 1 / 3), (3, 5)]]},
    ],
)
def test_rows_may_be_a_data_frame_and_hold_fixed_parameters(bench, callback, earlier):
    parameters = ["x", {"name": "nu", "lower": 1 / 3, "upper": 1 / 3}]
    earlier = earlier | {"log_density": [-0.5, -2, 100]}
    method = Rounds()
    bench.run(callback.request(parameters=parameters, earlier_evaluations=earlier), method)
    assert method.earlier == [{1: -0.5, 2: -2}]


STORED = [[1, 2], [3, 4, 5], [6, 7], [8]]
# As on another processor: the second round differs in one point, and all later ones wholly.
ASKED = [[1, 2], [3, 4.5, 5], [6.5, 7.5], [9]]


def test_stored_points_that_are_not_asked_for_become_data(bench, callback):
    first = bench.run(callback.request(parameters=["x"]), Rounds(*STORED))
    same, other = Rounds(*STORED), Rounds(*ASKED)
    bench.refine(first, same)
    assert (same.earlier, callback.evaluations) == ([{}] * 5, 8 + 8)  # and the check
    summary = bench.refine(first, other)["summary"]
    assert other.earlier == [{}, {}, {4: -8, 6: -18, 7: -24.5, 8: -32}, {}, {}]
    assert (summary["evaluations"], summary["reused_evaluations"]) == (8, 4)
    assert callback.evaluations == 8 + 8 + 8 + 4


@pytest.mark.parametrize("parameters", [None, [{"name": "x", "upper": 20}]])
@pytest.mark.parametrize("batches", range(1, 5))
def test_the_same_data_come_after_the_same_round_through_a_crash(
    bench, callback, batches, parameters
):
    options = {"url": callback.url, "batch_size": 1, "concurrency": 3}
    first = bench.run(callback.request(parameters=["x"], callback=options), Rounds(*STORED))
    undisturbed, disturbed = Rounds(*ASKED), Rounds(*ASKED)
    summary = bench.refine(first, undisturbed, parameters=parameters)["summary"]

    def dying(problem):
        left = iter(range(batches - 1))
        append = bench.turn.attempt.append

        def append_then_die(*arguments):
            append(*arguments)
            if next(left, None) is None:
                raise Death

        bench.turn.attempt.append = append_then_die
        disturbed(problem)

    job = bench.refine(first, dying, parameters=parameters)
    assert job["status"] == "running"
    assert bench.attempt(job["id"], disturbed)["summary"] == summary
    assert (disturbed.earlier, disturbed.values) == (undisturbed.earlier, undisturbed.values)


def test_another_prior_starts_from_every_stored_likelihood(bench, callback):
    def declared(sd, **more):
        return [{"name": "x", "prior": {"family": "normal", "sd": sd}} | more]

    first = bench.run(callback.request(parameters=declared(1, initial=1)), Rounds(*STORED))
    wider, again = Rounds([1, 2.5]), Rounds([1, 2.5])
    second = bench.refine(first, wider, parameters=declared(3, upper=6))
    prior = stats.truncnorm(-np.inf, 2, scale=3).logpdf
    assert wider.earlier == [pytest.approx({x: prior(x) - x**2 / 2 for x in range(1, 6)}), {}]
    assert wider.values == [pytest.approx([prior(x) - x**2 / 2 for x in (1, 2.5)])]
    assert (wider.problem.initial, callback.evaluations) == ([1], 8 + 5 + 1)
    assert bench.refine(second, again)["summary"] == second["summary"]
    assert (again.earlier, callback.evaluations) == (wider.earlier, 14 + 6)  # the check


def test_what_a_request_declares_reaches_the_method_and_the_result(bench, callback):
    parameters = [
        {"name": "nu", "lower": 1, "upper": 1, "prior": "loguniform"},
        {"name": "rate", "prior": {"family": "exponential", "rate": 2}},
        {"name": "angle", "lower": 0, "upper": 6, "periodic": [True], "prior": "uniform"},
    ]
    method = Rounds()
    job = bench.run(callback.request(parameters=parameters, method={"modes": "one"}), method)
    problem, summary = method.problem, job["summary"]
    assert (problem.periodic, problem.lower.tolist(), bench.options.one_mode) == (
        (1,),
        [0, 0],
        True,
    )
    medians = [problem.priors[j].quantiles(np.array([0.5]))[0] for j in (0, 1)]
    assert medians == pytest.approx([np.log(2) / 2, 3])
    assert (summary["periodic"], summary["priors_proper"]) == (["angle"], True)
    assert job["parameters"] == ["nu", "rate", "angle"]
    for other in ({"name": "rate"}, {"name": "rate", "prior": "loguniform"}):
        assert bench.refine(job, method, parameters=[other])["summary"]["priors_proper"] is False
        assert [j for j, prior in method.problem.priors.items() if prior.gives_a_scale] == [1]


def with_prior(sd, mean=0, **more):
    return [{"name": "x", "prior": {"family": "normal", "mean": mean, "sd": sd}} | more]


@pytest.mark.parametrize(
    ("changes", "reused"),
    [
        ({"parameters": with_prior(2, lower=-50)}, True),
        ({"parameters": with_prior(0.1, lower=0)}, True),
        ({"parameters": with_prior(1)}, False),
        ({"parameters": with_prior(10, lower=-50)}, False),
        ({"parameters": with_prior(1, mean=5, lower=-50)}, False),
        ({"parameters": [{"name": "x", "lower": -50}]}, False),
        ({"parameters": [{"name": "y", "lower": 1, "upper": 1}]}, False),
        ({"parameters": with_prior(2, lower=-50), "method": {"starts": 50}}, False),
        ({"tolerance": 0.005}, False),
    ],
)
def test_a_search_for_modes_serves_only_for_ground_that_it_covered(
    bench, callback, changes, reused
):
    first = bench.run(callback.request(parameters=[*with_prior(1, lower=-50), "y"]), Rounds())
    assert not bench.claim.searched_before
    bench.refine(first, Rounds(), **changes)
    assert bench.claim.searched_before == reused


def test_a_chain_of_refinements_is_held_to_the_first_search(bench, callback):
    def die(problem):
        raise Death

    first = bench.run(callback.request(parameters=with_prior(1)), Rounds())
    second = bench.attempt(bench.refine(first, die, parameters=with_prior(2))["id"], Rounds())
    assert bench.claim.searched_before
    for changes, reused in [({"tolerance": 0.005}, True), ({"parameters": with_prior(4)}, False)]:
        bench.refine(second, Rounds(), **changes)
        assert bench.claim.searched_before == reused


@pytest.mark.parametrize("fields", [{"method": {"modes": "one"}}, {"max_seconds": 1e-6}])
def test_a_search_that_was_skipped_or_cut_short_serves_no_job_that_wants_one(
    bench, callback, fields
):
    first = bench.run(callback.request(parameters=with_prior(1), **fields), Rounds([0.1]))
    bench.refine(first, Rounds(), parameters=with_prior(2), method="adaptive")
    assert not bench.claim.searched_before
