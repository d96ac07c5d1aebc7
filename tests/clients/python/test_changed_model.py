"""A function that differs from a job's own is refused, and never gets the old answer."""

import functools
import threading

import numpy as np
import pytest
from scipy import stats

import marginald as client
from marginald_client.fingerprint import fingerprint
from marginald_client.function import UserFunction
from tests.clients.python.usual import is_right

pytestmark = pytest.mark.usefixtures("_shared_service")
QUICK = {"modes": "one", "tolerance": 0.03, "seed": 1}


def model(x, centre=1, sign=1, floor=-np.inf):
    a, b = x
    log_density = -((a - centre) ** 2 + b**2) / 2 if a > floor else -np.inf
    return {"log_density": log_density, "derived": {"sum": a + sign * b}}


@pytest.fixture(scope="module")
def fit(service):
    return client.marginals(model, ["a", "b"], url=service.url, **QUICK)


@pytest.mark.parametrize("call", [client.refine, client.resume])
@pytest.mark.parametrize("change", [{"centre": 5}, {"sign": -1}, {"floor": 0}], ids=str)
def test_other_data_another_quantity_or_a_new_constraint_is_refused(fit, call, change):
    stored, jobs = len(client.fetch_evaluations(fit)["a"]), [job["id"] for job in client.jobs()]
    with pytest.raises(client.MarginaldError, match="model_changed"):
        call(fit, model, kwargs=change)
    assert len(client.fetch_evaluations(fit)["a"]) == stored
    assert [job["id"] for job in client.jobs()] == jobs


def test_the_same_model_passes_however_it_is_written(fit):
    assert client.resume(fit, lambda x: model(x)).result == fit.result


def test_the_refusals_advice_starts_the_new_model_from_the_old_places(fit):
    with pytest.raises(client.MarginaldError, match=r"`earlier_evaluations`.*fetch_evaluations\("):
        client.refine(fit, model, args=(1.5,))
    old = client.fetch_evaluations(fit)
    points = np.column_stack([old["a"], old["b"]])
    earlier = points, [model(x, 1.5)["log_density"] for x in points]
    new = client.marginals(model, ["a", "b"], args=(1.5,), earlier_evaluations=earlier, seed=1)
    assert is_right(new, {"a": stats.norm(1.5), "b": stats.norm(), "sum": stats.norm(1.5, 2**0.5)})


@pytest.mark.filterwarnings("ignore::marginald.NotConvergedWarning")
def test_a_shift_of_one_sd_is_told_from_noise():
    def noisy(x, centre, rng):
        return -((x[0] - centre) ** 2) / 2 + rng.normal(0, 0.3)

    rng = np.random.default_rng(1)
    fit = client.marginals(noisy, ["x"], args=(0, rng), max_evaluations=400, **QUICK)
    assert client.resume(fit, noisy, args=(0, rng)).job_id == fit.job_id
    with pytest.raises(client.MarginaldError, match="model_changed"):
        client.refine(fit, noisy, args=(1, rng))


def test_a_second_client_with_other_data_cannot_join_a_running_job():
    job_id, calls, refusals = client.submit(pull=True, parameters=["a", "b"], seed=1), [], []

    def first(x):
        calls.append(x)
        if len(calls) == 30:
            with pytest.raises(client.MarginaldError) as refusal:
                client.resume(job_id, model, args=(5,))
            refusals.append(refusal.value.code)
        return model(x)["log_density"]

    assert is_right(client.resume(job_id, first), {"a": stats.norm(1), "b": stats.norm()})
    assert refusals == ["model_changed"]


SCRIPT = """
import functools
import numpy as np

data = np.array([1.0, 2.0])

class Solver:
    steps = 10
    def solve(self, x):
        return x * self.steps

@functools.cache
def weight():
    return 3

def misfit(x, depth=1):
    return misfit(x, 0) if depth else weight() * np.sum(Solver().solve(x) - data)

def function(x):
    return -misfit(x) ** 2
"""


class Solver:
    def __init__(self, centre):
        self.centre = centre

    @functools.cache  # noqa: B019
    def solve(self, x):
        return x - self.centre


def digest(script, **how):
    exec(script, variables := {"__name__": "__main__"})
    return fingerprint(UserFunction(variables["function"], **how))


@pytest.mark.parametrize(
    "edit", [("2.0", "2.5"), ("= 10", "= 11"), ("x * s", "x + s"), ("n 3", "n 4"), ("sum", "max")]
)
def test_the_fingerprint_follows_all_that_the_function_uses(edit):
    assert digest(SCRIPT) == digest("# A remark, and an unused name.\nother = 1" + SCRIPT)
    assert digest(SCRIPT) != digest(SCRIPT.replace(*edit))


def test_the_fingerprint_follows_arguments_and_is_random_when_in_doubt():
    assert digest(SCRIPT, args=(1,)) != digest(SCRIPT, args=(2,))
    partials = [UserFunction(functools.partial(model, centre=centre)) for centre in (1, 1, 2)]
    assert len(set(map(fingerprint, partials))) == 2
    solvers = [UserFunction(Solver(centre).solve) for centre in (1, 1, 2)]
    assert len(set(map(fingerprint, solvers))) == 2
    lock = (threading.Lock(),)
    assert digest(SCRIPT, args=lock) != digest(SCRIPT, args=lock)
    imports = "def function(x):\n    import my_model"
    assert digest(imports) != digest(imports)
