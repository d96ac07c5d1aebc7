"""Calibration from Python, on a straight line whose posterior is known."""

import pickle
import sys

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import marginald as client
from marginald_client.answers import Question
from marginald_client.function import UserFunction
from tests.clients.python.usual import HEIGHTS, LINE, SLOPE, exact_slope, is_right, line

pytestmark = pytest.mark.usefixtures("_shared_service")
QUICK = {"modes": "one", "seed": 1}
WITH_FORECAST = np.r_[HEIGHTS, np.nan]


def with_more(x):
    return {"height": line(x, 5), "hidden": line(x, 2), "derived": {"ends": line(x, 5)[[0, -1]]}}


@pytest.fixture(scope="module")
def fit(service):
    heights = pd.Series(WITH_FORECAST, pd.date_range("2024-02-27", periods=5))
    observations = {"height": heights, "hidden": [None, None]}
    how = {"noise": {"sd": 0.5}, "url": service.url, **QUICK}
    # As it is once it has been saved.
    yield pickle.loads(pickle.dumps(client.calibrate(with_more, SLOPE, observations, **how)))
    plt.close("all")


def test_marginals_bands_and_a_forecast_are_the_exact_ones(fit):
    slope = exact_slope()["slope"]
    last = stats.norm(5 * slope.mean(), 5 * slope.std())
    assert is_right(fit, {"slope": slope, "ends[0]": slope, "ends[1]": last})
    table = pd.DataFrame(fit.predictions["height"].table()).set_index("x")
    forecast, new = table.loc["2024-03-02"], stats.norm(last.mean(), np.hypot(last.std(), 0.5))
    assert last.cdf(forecast["fitted_q97.5"]) == pytest.approx(0.975, abs=0.02)
    assert new.cdf(forecast["predictive_q25"]) == pytest.approx(0.25, abs=0.04)
    assert "height: 4 of 4 observations lie in the 95% band" in repr(fit)


def test_the_plot_has_the_data_their_bands_and_residuals(fit):
    bands, residuals, *_ = fit.plot_predictions().axes
    drawn = {each.get_label(): each.get_ydata() for each in bands.lines}
    assert (bands.get_title(), len(bands.collections)) == ("height", 2)
    assert drawn["data"] == pytest.approx(HEIGHTS)
    assert residuals.lines[-1].get_ydata() == pytest.approx(fit.predictions["height"].residuals[:4])
    assert "29 Feb" in [label.get_text() for label in residuals.get_xticklabels()]
    with pytest.raises(KeyError, match="Try height, hidden"):
        fit.plot_predictions("weight")


def test_arviz_gives_the_exact_leave_one_out_score(fit):
    exact = 0
    for left_out, height in enumerate(HEIGHTS):
        slope = exact_slope(np.where(np.arange(4) == left_out, np.nan, HEIGHTS))["slope"]
        x = left_out + 1
        exact += stats.norm(x * slope.mean(), np.hypot(x * slope.std(), 0.5)).logpdf(height)
    data = fit.to_arviz()
    for each in (data, fit.to_arviz(join_series=True)):
        assert arviz.loo(each).iloc[0] == pytest.approx(exact, abs=0.25)
    slopes = data.posterior["slope"].to_numpy()[0]
    terms = stats.norm.logpdf(HEIGHTS, np.outer(slopes, [1, 2, 3, 4]), 0.5)
    assert data.log_likelihood["height"][0].to_numpy() == pytest.approx(terms, abs=0.02)
    assert data.predictions["height_unobserved"].shape == (1, len(slopes), 1)
    assert arviz.plot_ppc(data, num_pp_samples=3).lines


def test_refine_takes_a_longer_series_and_a_noise_parameter_that_the_simulator_never_sees():
    def simulate(x, length):
        assert x.shape == (1,)
        return line(x, length)

    first = client.calibrate(simulate, SLOPE, LINE, args=(4,), **QUICK)
    longer = np.r_[HEIGHTS, 6.1]
    how = {"observations": {"height": longer}, "noise": {"sd": "sigma"}, "args": (5,)}
    later = client.refine(first, simulate, parameters={"sigma": stats.uniform(0.3, 0.001)}, **how)
    truth = exact_slope(longer, 0.3005) | {"sigma": stats.uniform(0.3, 0.001)}
    assert is_right(later, truth)

    before = [job["id"] for job in client.jobs()]
    with pytest.raises(client.MarginaldError, match="model_changed"):
        client.refine(first, lambda x: 2 * line(x), observations=LINE)
    assert [job["id"] for job in client.jobs()] == before


@pytest.mark.parametrize("form", ["file", "pair"])
def test_earlier_runs_come_with_their_predictions(fit, form, tmp_path):
    paid, earlier = pd.DataFrame(client.fetch_evaluations(fit)), tmp_path / "runs.csv"
    paid.to_csv(earlier, index=False)
    if form == "pair":
        points = paid[["slope"]].to_numpy()
        earlier = points, [with_more(x) for x in points]
    observations = {"height": {"values": WITH_FORECAST, "sd": 0.5}}
    again = client.calibrate(
        lambda x: line(x, 5), SLOPE, observations, earlier_evaluations=earlier, **QUICK
    )
    assert is_right(again, exact_slope())
    assert again.result["reused_evaluations"] > 0


def test_a_program_is_calibrated_and_a_changed_one_is_refused(tmp_path):
    (tmp_path / "in.tpl").write_text("{slope}\n")
    script = 'BEGIN { print "t height" } { for (t = 0; t < 7; t++) print t, %s * t }'

    def program(slope):
        (tmp_path / "model.awk").write_text(script % slope)
        command = "awk -v OFMT=%.17g -f model.awk in"
        return client.Program(command, folder=tmp_path, templates={"in.tpl": "in"})

    observations = {"height": LINE["height"] | {"x": [1, 2, 3, 4]}}
    fit = client.calibrate(program("$1"), SLOPE, observations, pool=2, **QUICK)
    assert is_right(fit, exact_slope())
    assert client.resume(fit.job_id, program("$1")).job_id == fit.job_id
    with pytest.raises(client.MarginaldError, match="model_changed"):
        client.resume(fit.job_id, program("2 * $1"))
    with pytest.raises(client.SetupError, match=r"lack \{other\}"):
        client.calibrate(program("$1"), SLOPE | {"other": (0, 1)}, observations)


def test_the_first_run_of_a_program_shows_why_it_failed(capsys, tmp_path):
    program = client.Program([sys.executable, "-Sc", "exit_code"], folder=tmp_path)
    with pytest.raises(client.FunctionError):
        client.calibrate(program, SLOPE, LINE, pool=4, retries=0)
    assert "The first run failed" in (said := capsys.readouterr().err)
    assert "NameError" in said


def test_predictions_of_the_wrong_length_stop_the_call_and_lose_nothing():
    with pytest.raises(client.FunctionError, match="'height' has 3 numbers, and needs 4") as error:
        client.calibrate(lambda x: line(x, 3), SLOPE, LINE, **QUICK)
    assert is_right(client.resume(error.value.job_id, line), exact_slope())


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"a": [1, 2], "B": [3]}, "returned ['a', 'B'], and no predictions of the series 'b'"),
        ({"a": np.eye(2), "b": 3}, "'a' has the shape (2, 2), and needs 2"),
        ({"a": ["one", "two"], "b": 3}, "must be an array of numbers"),
        ([1, 2, 3], "must return {'a': array, 'b': array}"),
    ],
)
def test_what_is_wrong_with_predictions_is_named(returned, message):
    simulator = UserFunction(lambda _: returned, question=Question(series={"a": 2, "b": 1}))
    assert message in simulator(np.zeros((1, 1)))[0].message


def test_predictions_are_read_as_simulators_give_them():
    def read(function, vectorised=False):
        question = Question(series={"a": 2})
        records = UserFunction(function, vectorised, question=question)(np.array([[1.0], [2.0]]))
        return [record["predictions"]["a"].tolist() for record in records]

    buffer, expected = np.empty(2), [[1, 2], [2, 4]]
    assert read(lambda x: np.multiply(x, [1, 2], out=buffer)) == expected
    assert read(lambda x: pd.DataFrame({"t": [0, 1], "a": x * [1, 2]})) == expected
    assert read(lambda x: {"predictions": {"a": (x * [1, 2])[:, None]}}) == expected
    assert read(lambda x: x * [1, 2], vectorised=True) == expected
