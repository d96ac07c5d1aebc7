"""A request's series: the forms in which they are read, and what is said of a wrong one."""

import numpy as np
import pytest
from pydantic import ValidationError

from marginald_worker.contract.fields import RequestError, explain
from marginald_worker.contract.likelihood import likelihood_of
from marginald_worker.contract.limits import Limits
from marginald_worker.contract.request import JobRequest, RefineRequest

PARAMETERS = [{"name": "a"}, {"name": "sigma", "lower": 0}]


def admitted(series, parameters=PARAMETERS, **fields):
    body = {"pull": True, "parameters": parameters, "observations": {"y": series}} | fields
    try:
        return JobRequest.model_validate(body).admitted(Limits())
    except ValidationError as error:
        raise explain(error.errors()[0]) from None


@pytest.mark.parametrize(
    "written",
    [
        {"values": [1, "NA", "2"], "sd": ["sigma"], "scale": [[2]], "below_limit": [1, "NA", 0]},
        {"values": [[1], [], [2]], "sd": "sigma", "scale": "2", "below_limit": ["TRUE", 0, 0]},
        {"values": [1, np.nan, 2], "sd": "sigma", "scale": 2, "below_limit": [[1, 0, 0]], "df": {}},
    ],
)
def test_a_series_as_other_languages_write_it(written):
    clean = {"values": [1, None, 2], "sd": "sigma", "scale": 2, "below_limit": [True, False, False]}
    request = admitted(written, seed=1)
    assert request.stored() == admitted(clean, seed=1).stored()
    assert JobRequest.restore(request.stored()).observations == request.observations


@pytest.mark.parametrize(
    ("series", "field", "words"),
    [
        ({"values": [1, -2], "family": "poisson"}, "values[1]", "Entry 2 is -2.0"),
        ({"values": [1.5, 2], "family": "poisson"}, "values[0]", "whole number"),
        (
            {"values": [1, 0], "x": ["May", "June"], "family": "lognormal", "sd": 1},
            "values[1]",
            "at x = 'June'",
        ),
        ({"values": [1, "n.d."], "sd": 1}, "values[1]", "not 'n.d.'"),
        ({"values": [1, 5], "family": "binomial", "trials": 4}, "values[1]", "`trials`"),
        ([1, 2], "sd", "noise is missing"),
        ({"values": [1, 2], "sd": [1, 0]}, "sd[1]", "needs some noise"),
        ({"values": [1, 2], "sd": [1, None]}, "sd[1]", "was observed"),
        ({"values": [1, 2], "sd": [1, 2, 3]}, "sd", "3 entries for 2 values"),
        ({"values": [1, 2], "sd": "sigm"}, "sd", "Did you mean 'sigma'?"),
        ({"values": [1, 2], "sd": "a"}, "sd", "`lower` 0"),
        ({"values": [1, 2], "sd": 1, "autocorrelation": "sigma"}, "autocorrelation", "`upper` 1"),
        ({"values": [1, 2], "sd": 1, "df": 4}, "df", "student_t"),
        ({"values": [1, 2], "family": "negative_binomial"}, "size", "needs this"),
        ({"values": [1, 2], "family": "poisson", "sd": 1}, "sd", "negative_binomial"),
        ({"values": [1, 2], "covariance": [[1, 2], [2, 1]]}, "covariance", "positive definite"),
        ({"values": [1, 2], "covariance": [[1, 0], [0.5, 1]]}, "covariance[0][1]", "symmetric"),
        ({"values": [1, 2], "sd": 1, "below_limit": [0.2, 0]}, "below_limit[0]", "true or false"),
    ],
)
def test_a_fault_names_its_series_and_place(series, field, words):
    with pytest.raises(RequestError) as refusal:
        admitted(series)
    assert refusal.value.field == f"observations.y.{field}"
    assert words in refusal.value.detail


@pytest.mark.parametrize("hidden", [[None], {"values": [None]}, {"values": ["NA"], "sd": 1}])
def test_a_hidden_scalar_is_a_series_of_one_missing_value(hidden):
    request = admitted(None, observations={"y": {"values": 1, "sd": 1}, "h": hidden})
    assert JobRequest.restore(request.stored()).observations["h"].values == [None]


def test_the_limits_count_predictions_and_inputs():
    with pytest.raises(RequestError, match="100,001 is above the limit of 100,000"):
        admitted({"values": [0.0] * 100_001, "sd": 1})
    names = [f"p{j}" for j in range(50)]
    assert len(admitted({"values": 1, "sd": "sigma"}, [*names, PARAMETERS[1]]).parameters) == 51
    with pytest.raises(RequestError, match="--max-inputs"):
        admitted({"values": 1, "sd": 1}, [*names, PARAMETERS[1]])


def test_a_setting_may_name_a_fixed_parameter_or_one_that_is_sent():
    parameters = [{"name": "k", "lower": 3, "upper": 3}, {"name": "a", "sent": True}, PARAMETERS[1]]
    request = admitted({"values": [7], "sd": "sigma", "scale": "k", "offset": "a"}, parameters)
    assert request.signature().names == ["a"]
    likelihood = likelihood_of(request.observations, request.parameters)
    exact = likelihood.log_likelihood(np.array([[1, 1 / np.sqrt(2 * np.pi)]]), np.array([[2.0]]))
    assert exact == pytest.approx([0])


def test_refine_cannot_change_what_the_simulator_is_sent():
    old = admitted({"values": [1], "sd": "sigma"})
    also_offset = {"observations": {"y": {"values": [1], "sd": 1, "offset": "a"}}}
    new = RefineRequest.model_validate(also_offset).applied_to(old)
    assert [p.name for p in new.parameters] == new.signature().names == ["a"]
    with pytest.raises(RequestError, match="submit a new job"):
        RefineRequest.model_validate({"parameters": PARAMETERS[1] | {"sent": True}}).applied_to(old)


@pytest.mark.parametrize(
    "parameter",
    [
        {"prior": {"family": "beta", "shape1": 0.02, "shape2": 0.02}},
        {"prior": {"family": "gamma", "shape": 0.02, "rate": 1}},
        {"prior": {"family": "exponential", "rate": 0.5}, "lower": 1900},
        {"prior": {"family": "normal", "sd": 1}, "lower": 40, "upper": 50},
    ],
)
def test_a_prior_with_a_pole_or_far_in_its_tail_is_accepted(parameter):
    (declared,) = admitted({"values": 1, "sd": 1}, [{"name": "a"} | parameter]).parameters
    assert declared.bounded_prior().proper


def test_a_gamma_prior_that_is_given_a_scale_is_told_of_its_rate():
    with pytest.raises(RequestError, match="`rate`, which is 1 / scale"):
        admitted([1], [{"name": "a", "prior": {"family": "gamma", "shape": 2, "scale": 3}}])
