"""The Python client, against a live service."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import arviz_base
import numpy as np
import pandas as pd
import pytest

import marginald_client as client
from tests.support.callback import log_density, worst_error
from tests.support.service import free_port

BOUNDS = {"mu": None, "rate": (0, np.inf)}


def at_point(point):
    return log_density([point])[0]


@pytest.fixture(autouse=True)
def _url(service, monkeypatch):
    monkeypatch.setenv("MARGINALD_URL", service.url)
    monkeypatch.delenv("MARGINALD_API_KEY", raising=False)


def test_one_call_gives_the_numbers_of_a_callback(undisturbed, capsys):
    fit = client.marginals(at_point, BOUNDS, seed=1, progress=True)
    assert fit.result == undisturbed
    assert "evaluations" in capsys.readouterr().err
    assert repr(fit).startswith("Converged after")
    assert pd.DataFrame(fit.summary())["mean"].tolist() == pytest.approx([3, 2], abs=0.01)
    assert fit["mu"].cdf_at(fit["mu"].quantile(0.3)) == pytest.approx(0.3)
    assert [axes.get_title() for axes in fit.plot().axes] == ["mu", "rate"]
    posterior = arviz_base.from_dict({"posterior": fit.draws()})["posterior"]
    assert float(posterior["rate"].std()) == pytest.approx(1, abs=0.02)


def test_vectorised_and_pooled_functions_give_them_too(undisturbed):
    assert client.marginals(log_density, BOUNDS, vectorised=True, seed=1).result == undisturbed
    with ThreadPoolExecutor(3) as pool:
        assert client.marginals(at_point, BOUNDS, pool=pool, seed=1).result == undisturbed


@pytest.mark.parametrize("vectorised", [False, True])
def test_an_error_names_the_point_and_the_job_can_be_resumed(undisturbed, vectorised):
    def fragile(x):
        if (x[..., 0] > 5).any():
            raise OverflowError("too far")
        return log_density(x) if vectorised else at_point(x)

    with pytest.raises(client.FunctionError, match="too far") as failure:
        client.marginals(fragile, BOUNDS, vectorised=vectorised, seed=1)
    assert failure.value.point["mu"] > 5
    assert isinstance(failure.value.__cause__, OverflowError)
    assert client.resume(failure.value.job_id, at_point).result == undisturbed


def test_ctrl_c_cancels_and_refine_goes_on(service, undisturbed):
    seen = []

    def interrupted(point):
        seen.append(point)
        if len(seen) == 70:
            os.kill(os.getpid(), signal.SIGINT)
        return at_point(point)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="Cancelled") as said:
        client.marginals(interrupted, BOUNDS, seed=1)
    signal.signal(signal.SIGINT, previous)
    job_id = str(said[0].message).split("'")[1]
    assert service.job(job_id)["status"] == "cancelled"
    with pytest.raises(TypeError, match="Pass the function"):
        client.refine(job_id)
    assert client.refine(job_id, at_point).result == undisturbed


def test_a_result_that_has_not_converged_warns():
    with pytest.warns(client.NotConvergedWarning, match="`max_evaluations` ran out"):
        assert not client.marginals(at_point, BOUNDS, max_evaluations=60).converged


def test_errors_carry_the_services_code():
    for code, call in {
        "improper_posterior": lambda: client.marginals(lambda _: 0.0, ["x"]),
        "invalid_request": lambda: client.marginals(at_point, BOUNDS, initial={"rate": -1}),
        "job_not_found": lambda: client.fetch("absent"),
        "unreachable": lambda: client.fetch("any", url=f"127.0.0.1:{free_port()}"),
    }.items():
        with pytest.raises(client.MarginaldError) as failure:
            call()
        assert failure.value.code == code


def test_a_callback_job_and_a_model_with_a_data_frame(callback):
    job_id = client.submit(callback=callback.url, parameters=BOUNDS, initial=np.array([0.0, 1.0]))
    assert worst_error(client.wait(job_id).result) < 0.02
    frame = pd.DataFrame({"y": [3, 5, 4, 6], "kind": pd.Categorical(list("abab"))})
    fit = client.fit_model("glm", {"table": frame, "family": "poisson", "factors": ["kind"]})
    assert list(fit.marginals) == ["intercept", "kind[b]"]
