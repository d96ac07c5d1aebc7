"""What the Python client makes of the ways that users declare parameters, priors and old points."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from marginald_client.earlier import earlier_evaluations
from marginald_client.encoding import to_json
from marginald_client.parameters import declare
from marginald_worker.contract.earlier import EarlierEvaluations
from marginald_worker.contract.parameters import read_parameters


def admitted(parameters, initial=None):
    records, _ = declare(parameters, initial)
    return [each.admitted("parameters") for each in read_parameters(json.loads(to_json(records)))]


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(1, 3),
        stats.halfnorm(1, scale=2),
        stats.truncnorm(-1, 2, loc=5, scale=3),
        stats.t(df=4, loc=-1, scale=2),
        stats.cauchy(1, 2),
        stats.halfcauchy(scale=5),
        stats.lognorm(0.5, scale=3),
        stats.laplace(1, 2),
        stats.loglaplace(3, scale=2),
        stats.rayleigh(scale=2),
        stats.expon(2, 3),
        stats.expon(1900, 2),
        stats.truncnorm(40, 50),
        stats.truncexpon(2, scale=3),
        stats.gamma(3, scale=2),
        stats.chi2(5, scale=2),
        stats.invgamma(3, scale=2),
        stats.beta(2, 5),
        stats.uniform(2, 3),
        stats.loguniform(0.01, 10),
        stats.reciprocal(1, 10, scale=2),
        stats.Normal(mu=1, sigma=3),
        stats.Uniform(a=2, b=5),
    ],
    ids=lambda prior: getattr(prior, "dist", prior).__class__.__name__,
)
def test_the_service_gets_scipys_own_density(prior):
    (parameter,) = admitted({"x": prior})
    x = (prior.ppf if hasattr(prior, "ppf") else prior.icdf)(np.array([0.01, 0.4, 0.95]))
    assert parameter.bounds == pytest.approx(prior.support())
    assert parameter.bounded_prior().log_density(x) == pytest.approx(prior.logpdf(x))


@pytest.mark.parametrize(
    ("declaration", "bounds"),
    [
        ({"size": 2, "lower": 0}, [(0, np.inf)] * 2),
        ([(0, 1), (2, None)], [(0, 1), (2, np.inf)]),
        ((np.zeros(2), [1, 2]), [(0, 1), (0, 2)]),
        (stats.uniform([0, 1], 2), [(0, 2), (1, 3)]),
        ([stats.expon(), 3], [(0, np.inf), (3, 3)]),
        ({"prior": stats.uniform(0, 5), "lower": [-1, 1]}, [(0, 5), (1, 5)]),
        ({"family": "gamma", "shape": 2, "rate": 1, "size": 2}, [(0, np.inf)] * 2),
    ],
)
def test_vectors(declaration, bounds):
    found = admitted({"b": declaration})
    assert {each.name: each.bounds for each in found} == {"b[0]": bounds[0], "b[1]": bounds[1]}


@pytest.mark.parametrize("pair", [(0, None), [0, None], np.array([0, np.inf]), ["0", "Inf"]])
def test_a_pair_is_one_parameters_bounds(pair):
    assert [(each.name, each.bounds) for each in admitted({"s": pair})] == [("s", (0, np.inf))]


@pytest.mark.parametrize(
    "initial",
    [
        [1.0, 2.0, 2.0],
        {"a": 1.0, "b": 2.0},
        {"a": 1, "b": [2, 2]},
        pd.Series([1, 2, 2]),
        pd.Series({"b[1]": 2, "b[0]": 2, "a": 1}),
    ],
)
def test_first_guesses(initial):
    assert [each.initial for each in admitted({"a": None, "b": {"size": 2}}, initial)] == [1, 2, 2]


@pytest.mark.parametrize(
    ("declaration", "advice"),
    [
        (stats.norm, "its numbers"),
        (stats.norm(0, -1), "out of range"),
        (stats.weibull_min(2), "Add its logpdf"),
        (stats.poisson(2), "poisson, which the service does not have"),
        (stats.gamma(2, loc=1), "loc=1"),
        (stats.beta(2, 2, scale=3), "scale=3"),
        ((0, 1, 2), "a pair"),
        ({"size": 0}, "above 0"),
        ({"size": 3, "lower": [0, 0]}, "Make them agree"),
    ],
)
def test_what_cannot_be_declared_is_refused_by_name(declaration, advice):
    with pytest.raises(ValueError, match=f"'theta'.*{advice}"):
        declare({"theta": declaration})


def test_scipys_bounds_and_a_lone_guess():
    (found,) = admitted(optimize.Bounds([0], [np.inf]), initial=2)
    assert (found.name, found.bounds, found.initial) == ("x[0]", (0, np.inf), 2)


@pytest.mark.parametrize("parameters", [{"a", "b"}, 2])
def test_parameters_with_no_order_are_refused(parameters):
    with pytest.raises(TypeError, match="a dict by name, or a list"):
        declare(parameters)


def test_an_ensemble_of_guesses_is_refused():
    with pytest.raises(ValueError, match="2 by 2 values for 2 parameters"):
        declare(["a", "b"], np.ones((2, 2)))


def earlier_rows(given):
    body = json.loads(to_json(earlier_evaluations(given, ["a", "β"])))
    read = EarlierEvaluations.model_validate(body)
    points = np.array(read.points)[:, [(read.names or ["a", "β"]).index(name) for name in "aβ"]]
    return np.column_stack([points, read.log_density]).tolist()


EARLIER = [[1.5, 2, -3], [4, 5, -np.inf]]


@pytest.mark.parametrize(
    "content",
    [
        "a,β,log_density\n1.5,2,-3\n4,5,-Inf".encode("utf-8-sig"),
        "β\ta\tlog_density\r\n2\t1.5\t-3\r\n5\t4\t-inf\r\n".encode("utf-16"),
        "An old run\n\nA;β;Log density;\n1,5;2;-3;\n;;;\n4;5;-Inf;\n".encode(),
        '"", "a", "β", "log_density"\r"1", 1.5 , 2, -3\r"2", 4, 5, -Inf\r'.encode(),
        "# a β log_density\n  1.5e+00   2 -3\n4 5 -inf\n".encode(),
    ],
    ids=["marked", "tabs in UTF-16", "semicolons", "row names", "savetxt"],
)
def test_earlier_evaluations_from_a_file_as_it_was_saved(tmp_path, content):
    (path := tmp_path / "old.csv").write_bytes(content)
    assert earlier_rows(path) == EARLIER


def test_a_file_that_was_cut_short_is_refused_by_line(tmp_path):
    (path := tmp_path / "old.csv").write_text("a,b,log_density\n1,2,-3\n4,5")
    with pytest.raises(ValueError, match=r"Line 3 of .* has 2 cells"):
        earlier_rows(path)


def test_a_chain_loses_its_repeats_and_a_data_frame_goes_by_its_names():
    chain = np.array([EARLIER] * 3)
    assert earlier_rows((chain[..., :2], chain[..., 2])) == EARLIER
    with pytest.raises(ValueError, match=r"the shape \(3, 2\)"):
        earlier_rows((chain[..., :2], chain[..., 2].T))
    frame = pd.DataFrame({"β": [2, 5], "a": [1.5, 4]})
    assert earlier_rows((frame, [-3, -np.inf])) == EARLIER
