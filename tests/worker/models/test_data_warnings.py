"""Probable slips in a table get a warning, and an exact fit is refused."""

import numpy as np
import pytest

from marginald_worker.contract.parameters import Parameter
from marginald_worker.models.model import DataError
from marginald_worker.models.registry import Registry

REGISTRY = Registry.load()
Y = [1, 3, 2, 5, 4, 9]
X = [1, 2, 3, 4, 5, 6]


def logistic(**table):
    return {"family": "logistic", "table": table}


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"y": Y, "g": ["Male", "male", "f"] * 2}, "'Male' and 'male' differ only in case"),
        ({"y": Y, "g": ["a", "a ", "b"] * 2}, "'a' and 'a ' differ only"),
        ({"y": Y, "g": ["north", "north.", "b"] * 2}, "'north' and 'north.' differ only"),
        ({"y": Y, "g": ["Zürich", "Zurich\u200b", "b"] * 2}, "differ only"),
        ({"y": Y, "g": ["A+", "A-", "#REF!"] * 2}, "'#REF!' was taken as a label"),
        ({"y": Y, "g": ["a", "N/A", "b"] * 2}, "'N/A' was taken as a label"),
        ({"y": Y, "id": X}, "'id' seems to identify the rows"),
        ({"y": Y, "PatientID": X}, "'PatientID' seems to identify"),
        ({"y": Y, "X": X}, "'X' seems to identify"),
        ({"y": Y, "who": list("abcdef")}, "'who' seems to identify"),
        ({"y": Y, "x": [0.1] * 6}, "'x' is the same in every row"),
        ({"y": Y, "g": ["a"] * 6}, "'g' is the same in every row"),
        ({"y": Y, "c": X, "f": [1.8 * c + 32 for c in X]}, "'f' is collinear with 'c'"),
        (logistic(y=[0, 0, 0, 1, 1, 1], x=X), "separated by 'x'"),
        (logistic(y=[0, 1, 0, 1, 1, 1], g=list("aaaabb")), "separated by 'g[b]'"),
        (logistic(y=[1, 1, 0, 1, 0, 1], g=list("aabbcc")), "separated by 'g[b]', 'g[c]'"),
        (logistic(y=[0, 1, 0, 1, 0, 1], a=X, b=[2, 1, 4, 3, 6, 5.5]), "separated by 'a', 'b'"),
        (logistic(y=[0] * 6, x=X), "same extreme in every row"),
        ({"family": "poisson", "table": {"y": [2, 3, 0, 0], "g": list("aabb")}}, "separated"),
        ("x,y\n1,1\n2,3\n3,2\n\nSource: our survey", "line 6 on, 'Source: our survey'"),
        ("x,,y\n1,7,1\n2,7,3\n3,7,2", "Column 2 has no name"),
        ({"table": "x,y,z\n1,1,a\n2,3\n3,2,b", "predictors": "x"}, "Line 3 has fewer cells"),
    ],
)
def test_a_slip_gets_one_warning(data, words):
    (warning,) = REGISTRY.bind("glm", data).warnings
    assert words in warning


def test_sound_tables_get_none():
    rng = np.random.default_rng(1)
    for family in ("normal", "logistic", "poisson") * 10:
        x = rng.normal(size=(3, 60))
        y = (x[0] + 2 * rng.logistic(size=60) > 0) * 1
        table = {"acid": x[0], "year": 2000 + x[1], "index": x[2], "y": y}
        data = {"family": family, "table": {k: v.tolist() for k, v in table.items()}}
        assert REGISTRY.bind("glm", data).warnings == ()
    assert REGISTRY.bind("glm", {"table": {"y": Y, "id": X}, "predictors": "id"}).warnings == ()
    for name in REGISTRY.names:
        assert REGISTRY.bind(name, REGISTRY.describe(name).example.get("data")).warnings == ()


def test_the_other_models_warn_too():
    studies = {"study": ["Li 2020", "li 2020"], "effect": [1, 2], "se": [1, 1]}
    assert "differ only" in REGISTRY.bind("meta-analysis", studies).warnings[0]
    assert "identify" in REGISTRY.bind("gaussian-process", {"y": Y, "id": X}).warnings[0]


def test_warnings_are_few():
    warnings = REGISTRY.bind("glm", {"y": Y} | {f"x{k}": [1] * 6 for k in range(30)}).warnings
    assert warnings[10:] == ("The table has 20 more probable slips.",)


LINE = {"x": X, "y": [2 * x + 1 for x in X]}


def is_refused(data, **bounds):
    model = REGISTRY.bind("glm", data)
    try:
        model.check_bounds([Parameter(**each) for each in [*model.parameters, bounds] if each])
    except DataError as error:
        return "fit the response exactly" in error.detail
    return False


@pytest.mark.parametrize(
    "data",
    [
        LINE,
        {"x": [2000 + x / 10 for x in X], "y": [0.3 * x - 0.7 for x in X]},
        {"y": [4.2] * 3},
        {"y": [1, 2, 1, 2], "g": list("abab")},
        {"table": {"y": Y, "known": Y}, "offset": "known"},
    ],
)
def test_an_exact_fit_is_refused(data):
    assert is_refused(data)


def test_an_exact_fit_is_refused_only_if_its_posterior_is_improper():
    assert not is_refused(LINE, name="sigma", lower=0.1)
    assert not is_refused(LINE, name="x", upper=1)
    prior = {"sigma": {"family": "inverse_gamma", "shape": 2, "scale": 1}}
    assert not is_refused({"table": LINE, "priors": prior})
    prior = {"x": {"family": "beta", "shape1": 2, "shape2": 2}}
    assert not is_refused({"table": LINE, "priors": prior})
    assert not is_refused({"x": [1, 2], "y": [3, 5]})
    assert not is_refused({"x": [1, 2, 3], "y": [3, 5, 7 + 1e-9]})
    assert is_refused(LINE, name="sigma", upper=1)
