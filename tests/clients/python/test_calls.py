"""The Python client's calls, against a live service."""

import os
import signal
import socket
import time

import httpx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import marginald as client
from marginald_client.function import UserFunction
from marginald_client.progress import describe
from marginald_client.service import Service
from tests.clients.python.usual import BOUNDS, at_point, is_right
from tests.support.callback import log_density
from tests.support.service import free_port

pytestmark = pytest.mark.usefixtures("_shared_service")


def test_one_call_gives_the_numbers_of_a_callback(undisturbed, capsys):
    assert client.marginals(at_point, BOUNDS, seed=1, progress=True).result == undisturbed
    assert "evaluations" in capsys.readouterr().err


@pytest.mark.parametrize("spelling", ["vectorised", "vectorized"])
def test_a_vectorised_function_gives_them_too(undisturbed, spelling):
    assert client.marginals(log_density, BOUNDS, seed=1, **{spelling: True}).result == undisturbed


def test_the_bar_shows_the_bound_and_the_time_left():
    progress = {"stage": "sampling", "evaluations": 1200, "cdf_error": 0.0312}
    job = {"progress": progress | {"expected_evaluations": 1500}}
    assert (
        describe(job, rate=2) == "sampling: 1,200 evaluations, error bound 0.031, about 02:30 left"
    )
    unknown = {"cdf_error": None, "expected_evaluations": None}
    assert describe({"progress": progress | unknown}, rate=2) == "sampling: 1,200 evaluations"


def test_vectors_arrive_as_vectors_with_the_extra_arguments():
    def log_likelihood(x, y, *, power):
        assert x["beta"].shape == y.shape
        return -np.sum((y - x["beta"]) ** power) / (2 * x["sd"] ** 2)

    parameters, y = {"sd": 1, "beta": {"size": 2, "prior": stats.norm(0, 1)}}, np.array([1.0, 4.0])
    how = {"args": (y,), "kwargs": {"power": 2}}
    fit = client.marginals(log_likelihood, parameters, modes="one", seed=1, **how)
    assert is_right(fit, {f"beta[{k}]": stats.norm(y[k] / 2, 0.5**0.5) for k in (0, 1)})
    assert "Fixed: sd = 1" in repr(fit)
    assert "One mode was assumed" in repr(fit)
    evidence = stats.norm(0, 2**0.5).logpdf(y).sum() + np.log(2 * np.pi)
    assert fit.log_evidence == pytest.approx(evidence, abs=0.05)
    assert f"Log evidence: {fit.log_evidence:.3f}" in repr(fit)

    wider = client.refine(fit, log_likelihood, parameters={"beta": stats.norm(0, 2)}, **how)
    assert is_right(wider, {f"beta[{k}]": stats.norm(0.8 * y[k], 0.8**0.5) for k in (0, 1)})
    assert wider.to_arviz().posterior["beta"].shape[2:] == (2,)


def test_a_list_of_bounds_and_derived_quantities():
    def with_double(x):
        return {"log_density": log_density(x), "derived": {"double": 2 * x[:, 0]}}

    fit = client.marginals(with_double, [(None, None), (0, None)], vectorized=True, seed=1)
    truth = {"x[0]": stats.norm(3, 2), "x[1]": stats.gamma(4, scale=0.5)}
    assert is_right(fit, truth | {"double": stats.norm(6, 4)})


@pytest.mark.parametrize("form", ["function", "pair", "dict of vectors"])
def test_a_gradient_reaches_the_service_in_the_order_of_the_parameters(form):
    def value(x):
        a, b = x["v"] if isinstance(x, dict) else x[1:]
        return -((a - 1) ** 2) / 2 - b**2 / 8

    def slopes(x):
        if isinstance(x, dict):
            return {"v": [1 - x["v"][0], -x["v"][1] / 4], "fixed": 0}
        return [0, 1 - x[1], -x[2] / 4]

    scalars = {"fixed": 7, "v[0]": None, "v[1]": None}
    function, parameters, gradient = {
        "function": (value, scalars, slopes),
        "pair": (lambda x: (value(x), slopes(x)), scalars, True),
        "dict of vectors": (value, {"fixed": 7, "v": {"size": 2}}, slopes),
    }[form]
    fit = client.marginals(function, parameters, gradient=gradient, modes="one", seed=1)
    assert is_right(fit, {"v[0]": stats.norm(1), "v[1]": stats.norm(0, 2)})
    paid = client.fetch_evaluations(fit)
    assert paid["gradient[v[1]]"] == pytest.approx(-paid["v[1]"] / 4)
    if form == "function":
        with pytest.raises(client.MarginaldError, match="Pass `gradient=`"):
            client.resume(fit, value)
        with pytest.raises(client.FunctionError, match="has 2 numbers, and needs 3"):
            client.marginals(value, scalars, gradient=lambda x: slopes(x)[1:])


def test_a_passing_fault_is_asked_again_unless_retries_is_zero():
    def flaky(x, calls):
        calls.append(x)
        return -(x[0] ** 2) / 2 if len(calls) > 1 else 1 / 0

    how = {"initial": [0.5], "on_error": "fail", "modes": "one", "seed": 1}
    assert is_right(client.marginals(flaky, ["x"], args=([],), **how), {"x": stats.norm()})
    with pytest.raises(client.FunctionError, match=r"ZeroDivisionError.*kept until"):
        client.marginals(flaky, ["x"], args=([],), retries=0, **how)


def test_awkward_names_survive_arviz_and_the_evaluations():
    def function(x):
        return {"log_density": -(x @ x) / 2, "derived": {"draw": x[0] + 5, "a/b": 2 * x[0]}}

    names, how = ["log_density", "-x"], {"modes": "one", "tolerance": 0.05, "seed": 1}
    fit = client.marginals(function, names, **how)
    paid = client.fetch_evaluations(fit)
    assert paid["log_density_"] == pytest.approx(-(paid["log_density"] ** 2 + paid["-x"] ** 2) / 2)
    assert client.marginals(function, names, earlier_evaluations=paid, **how).converged
    with pytest.warns(match="cannot use the name 'draw'"):
        posterior = fit.to_arviz().posterior
    assert posterior["draw_"].mean() == pytest.approx(5, abs=0.2)
    assert len(posterior) == 4


def test_a_client_that_waits_says_why_even_with_no_bar(service, capsys, monkeypatch):
    monkeypatch.setattr("marginald_client.progress._SILENT_SECONDS", 0.5)
    job_id = client.submit(pull=True, parameters=BOUNDS)
    service.http.post(f"/v1/jobs/{job_id}/batches?wait=30&heartbeat=1")  # and then it crashes
    assert is_right(client.resume(job_id, at_point, progress=False))
    assert "another client has leased" in capsys.readouterr().err


def test_a_heartbeat_keeps_the_lease_while_the_function_runs(service, monkeypatch):
    monkeypatch.setattr("marginald_client.heartbeat._BEAT_SECONDS", 0.1)
    monkeypatch.setattr("marginald_client.heartbeat._PROMISED_SECONDS", 0.7)
    job_id, offered = client.submit(pull=True, parameters=BOUNDS), []

    def slow(point):
        # Another function is offered nothing for as long as the first one holds a lease.
        claim = f"/v1/jobs/{job_id}/batches?wait=4&fingerprint=another"
        offered.append(service.http.post(claim).status_code)
        client.cancel(job_id)
        return at_point(point)

    with pytest.raises(client.MarginaldError, match="cancelled"):
        client.resume(job_id, slow)
    assert offered == [204]


def test_a_service_that_cannot_store_runs_is_waited_for_with_its_reason(monkeypatch, capsys):
    send, refusals = Service._send, iter(range(3))
    problem = {"code": "unavailable", "detail": "The disk is full."}

    def with_full_disk(self, method, *request):
        is_refused = method == "PUT" and next(refusals, None) is not None
        return httpx.Response(503, json=problem) if is_refused else send(self, method, *request)

    monkeypatch.setattr(Service, "_send", with_full_disk)
    monkeypatch.setattr("marginald_client.service._PATIENCE_SECONDS", 0)
    monkeypatch.setattr("marginald_client.service._SILENT_SECONDS", 0)
    assert client.marginals(at_point, BOUNDS, modes="one", tolerance=0.05, seed=1).converged
    assert capsys.readouterr().err.count("The disk is full. Trying again until") == 1


def test_an_exported_job_is_imported_and_refined(service, tmp_path):
    fit = client.marginals(at_point, BOUNDS, modes="one", tolerance=0.05, seed=1)
    client.export_job(fit, tmp_path / "job.gz")
    service.http.delete(f"/v1/jobs/{fit.job_id}")
    with pytest.raises(client.MarginaldError, match="job_not_found"):
        client.export_job(fit, tmp_path / "job.gz")
    assert client.import_job(tmp_path / "job.gz") == fit.job_id
    assert is_right(client.refine(fit, at_point, tolerance=0.01))


def test_a_periodic_parameter():
    angle = {"lower": -np.pi, "upper": np.pi, "periodic": True}
    fit = client.marginals(lambda x: 4 * np.cos(x[0] - 3), {"angle": angle}, seed=1)
    assert fit.result["periodic"] == ["angle"]
    assert fit["angle"].mean == pytest.approx(
        3, abs=0.05
    )  # a third of its mass is beyond the bound
    assert "circular mean and sd: angle" in repr(fit)


def test_earlier_evaluations_from_a_file_or_a_chain(service, tmp_path):
    first = client.marginals(at_point, BOUNDS, seed=1)
    path = tmp_path / "evaluations.csv"
    path.write_text(service.http.get(f"/v1/jobs/{first.job_id}/evaluations.csv").text)
    paid = pd.DataFrame(client.fetch_evaluations(first))
    pd.testing.assert_frame_equal(paid, pd.read_csv(path))
    second = client.marginals(at_point, BOUNDS, earlier_evaluations=path, seed=2)
    assert is_right(second)
    assert f"learned from {len(paid.drop_duplicates()):,} earlier evaluations" in repr(second)

    chain = np.random.default_rng(1).gamma(4, 0.5, (10, 4, 2))
    of_another_model = -np.sum(chain**2, axis=-1)
    with pytest.raises(client.MarginaldError, match="model_changed"):
        client.marginals(at_point, BOUNDS, earlier_evaluations=(chain, of_another_model))


@pytest.mark.parametrize("vectorised", [False, True])
def test_an_error_names_the_point_and_the_job_can_be_resumed(service, vectorised):
    def fragile(x):
        if (x[..., 0] > 5).any():
            raise OverflowError("too far")
        return log_density(x) if vectorised else at_point(x)

    with pytest.raises(client.FunctionError, match="too far") as failure:
        client.marginals(fragile, BOUNDS, vectorised=vectorised, on_error="fail", seed=1)
    error = failure.value
    assert error.point["mu"] > 5
    assert isinstance(error.__cause__, OverflowError)
    assert "OverflowError: too far" in service.http.get(f"/v1/jobs/{error.job_id}/report").text
    fit = client.resume(error.job_id, at_point)
    assert is_right(fit)
    assert client.resume(error.job_id, at_point).job_id == fit.job_id


def test_by_default_an_error_where_there_is_mass_stops_the_call():
    with pytest.raises(client.FunctionError, match="may have mass") as failure:
        client.marginals(lambda x: -(x[0] ** 2) / 2 if x[0] < 1 else 1 / 0, ["x"], seed=1)
    assert failure.value.point["x"] >= 1
    assert isinstance(failure.value.__cause__, ZeroDivisionError)


def test_by_default_an_error_far_from_the_mass_is_zero_density():
    def fragile(x):
        return -((x[0] - 3) ** 2) / 2 if abs(x[0]) < 20 else 1 / 0

    fit = client.marginals(fragile, {"x": (-100, 100)}, seed=1)
    assert is_right(fit, {"x": stats.norm(3)})
    assert [warning["code"] for warning in fit.warnings] == ["model_errors"]


def test_an_error_may_stand_for_zero_density():
    def fragile(x):
        return -(x[0] ** 2) / 2 if x[0] > -2 else 1 / 0

    fit = client.marginals(fragile, ["x"], on_error="zero", seed=1)
    assert is_right(fit, {"x": stats.truncnorm(-2, np.inf)})
    assert "ZeroDivisionError" in repr(fit)


@pytest.mark.parametrize("value", [None, (1.0, "blob"), np.ones(2), {"logp": 1.0}])
def test_a_function_that_returns_no_number_is_told_so_at_once(value):
    seen = []
    with pytest.raises(client.FunctionError, match="The function returned"):
        client.marginals(lambda x: seen.append(x) or value, BOUNDS)
    assert len(seen) <= 200


def test_a_masked_value_is_missing_and_not_the_number_beneath_it():
    def function(x):
        return np.ma.log(np.ma.masked_less(x[:, 0], 0))

    assert np.isnan(UserFunction(function, vectorised=True)(np.array([[-1.0], [1.0]]))[0])
    assert np.isnan(UserFunction(lambda _: np.ma.masked)(np.zeros((1, 1)))[0])


def test_a_function_that_is_not_vectorised_after_all_is_told_what_that_costs():
    with pytest.warns(match="paid for twice"):
        assert UserFunction(np.sum, vectorised=True)(np.eye(2)) == [1, 1]


def test_a_function_of_separate_parameters_is_refused_before_there_is_a_job():
    with pytest.raises(TypeError, match=r"'rate'.*all the parameters in `x`"):
        client.marginals(lambda mu, rate: 0.0, BOUNDS)


def test_ctrl_c_cancels_and_says_how_to_go_on(service):
    seen = []

    def interrupted(point):
        seen.append(point)
        if len(seen) == 30:
            os.kill(os.getpid(), signal.SIGINT)
        return at_point(point)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with (
        pytest.raises(KeyboardInterrupt, match="resume"),
        pytest.warns(match=r"kept until .*interim.*resume") as said,
    ):
        client.marginals(interrupted, BOUNDS, seed=1)
    signal.signal(signal.SIGINT, previous)
    job_id = str(said[0].message).split("'")[1]
    assert service.job(job_id)["status"] == "cancelled"
    with pytest.raises(TypeError, match="Pass the function"):
        client.refine(job_id)
    assert is_right(client.refine(job_id, at_point))
    assert is_right(client.resume(job_id, at_point))


def test_a_job_is_found_and_cancelled_from_elsewhere():
    job_id = client.submit(pull=True, parameters=BOUNDS, label="to be cancelled")
    assert {job["id"]: job["label"] for job in client.jobs()}[job_id] == "to be cancelled"

    def cancels(point):
        client.cancel(job_id)
        return at_point(point)

    with pytest.raises(client.MarginaldError, match="cancelled"):
        client.resume(job_id, cancels)
    with pytest.raises(client.MarginaldError, match="no_interim"):
        client.interim(job_id)


def test_a_result_that_has_not_converged_warns_at_the_users_line():
    with pytest.warns(client.NotConvergedWarning, match="`max_evaluations`") as said:
        assert not client.marginals(at_point, BOUNDS, max_evaluations=60, tolerance=1e-9).converged
    assert said[0].filename == __file__


def test_errors_carry_the_services_code():
    for code, call in {
        "improper_posterior": lambda: client.marginals(lambda _: 0.0, ["x"]),
        "invalid_request": lambda: client.marginals(at_point, BOUNDS, initial={"rate": -1}),
        "job_not_found": lambda: client.fetch("absent"),
    }.items():
        with pytest.raises(client.MarginaldError) as failure:
            call()
        assert failure.value.code == code


def test_a_url_that_is_down_or_frozen_is_neither_replaced_nor_waited_for(monkeypatch):
    monkeypatch.setattr("marginald_client.service._GREETING_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as frozen:
        for port in (free_port(), frozen.getsockname()[1], "port"):
            began = time.monotonic()
            with pytest.raises(client.MarginaldError, match=f"{port} does not answer") as failure:
                client.marginals(at_point, BOUNDS, url=f"127.0.0.1:{port}")
            assert failure.value.code == "unreachable"
            assert time.monotonic() - began < 50  # sooner than any other timeout of the client


def test_a_callback_job_and_a_model_with_a_data_frame(callback, tmp_path):
    job_id = client.submit(callback=callback.url, parameters=BOUNDS, initial=np.array([0.0, 1.0]))
    assert is_right(client.wait(job_id))
    frame = pd.DataFrame({"y": [3, 5, 4, 6], "kind": list("abab")})
    frame.to_csv(path := tmp_path / "table.csv", index=False, encoding="utf-16")
    for table in (frame, path):
        fit = client.fit_model("glm", {"table": table, "family": "poisson", "factors": ["kind"]})
        assert list(fit.marginals) == ["intercept", "kind[b]"]
