"""The one parser of callbacks' and pull clients' answers."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from marginald_worker.contract.limits import Limits
from marginald_worker.contract.parameters import read_parameters
from marginald_worker.contract.quantity_names import settle
from marginald_worker.contract.reply import ReplyError, parse_reply
from marginald_worker.contract.signature import PLAIN, SeriesGrid, Signature

COLUMNS = st.lists(st.floats(allow_nan=False, max_value=1e308), min_size=1, max_size=8)
KEYS = st.sampled_from(["log_density", "derived", "latents", "mean", "sd", "x", "error", "y"])
KEYS |= st.sampled_from(["predictions", "gradient"])
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
)
SHAPES = [
    lambda cells: {"log_density": cells},
    lambda cells: cells,
    lambda cells: {"log_density": [[cell] for cell in cells], "seconds": 0.1},
    lambda cells: {"log_density": [cells]},
    lambda cells: [{"log_density": cell} for cell in cells],
    lambda cells: {"log_density": [str(cell) for cell in cells]},
    lambda cells: [json.dumps({"log_density": cells})],
]


SERIES = Signature(series={"y": SeriesGrid(3)})
GRADIENT = Signature(read_parameters(["a", "b"]), has_gradient=True)


def parse(body, n, signature=PLAIN):
    text = body if isinstance(body, bytes) else json.dumps(body).encode()
    return parse_reply(text, n, Limits(), signature)


@given(COLUMNS, st.sampled_from(SHAPES), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_every_shape_gives_the_exact_values(values, shape, encoding):
    assert (
        parse(json.dumps(shape(values)).encode(encoding), len(values)).log_density.tolist()
        == values
    )


@given(
    ANY_JSON | st.binary(max_size=30), st.integers(1, 3), st.sampled_from([PLAIN, SERIES, GRADIENT])
)
def test_anything_else_is_read_or_refused_plainly(body, n, signature):
    with suppress(ReplyError):
        values = parse(body, n, signature)
        assert {len(values.log_density), len(values.derived), len(values.latent_sd)} == {n}


@pytest.mark.parametrize("word", ['"-Inf"', "-Infinity", "-inf", "-Inf", '"-inf"', "-1e999"])
def test_spellings_of_minus_infinity(word):
    assert parse(f"[1, {word}]".encode(), 2).log_density.tolist() == [1, -np.inf]


@pytest.mark.parametrize("word", ["null", '"NA"', "NaN", "nan", '"NaN"', "NA", "{}"])
def test_spellings_of_no_value(word):
    assert np.isnan(parse(f"[1, {word}]".encode(), 2).log_density[1])


@pytest.mark.parametrize(
    ("body", "n", "failed"),
    [
        ({"log_density": [1, None], "error": [None, "Boom"]}, 2, [1]),
        ({"log_density": [[1], ["-Inf"]], "error": ["NA", ["Boom"]]}, 2, [1]),
        ({"log_density": [None, None], "error": "Boom"}, 2, [0, 1]),
        ([1, {"error": "Boom"}], 2, [1]),
        ([{"error": "Boom"}, {"error": "Boom"}], 2, [0, 1]),
        ([{"error": "Boom"}], 1, [0]),
        ({"log_density": [1, "-Inf"], "error": [0.1, 0.2]}, 2, []),
        ({"log_density": [1, 2], "error": "none"}, 2, []),
    ],
)
def test_an_error_at_a_point(body, n, failed):
    outcome = parse(body, n)
    assert outcome.errors == dict.fromkeys(failed, ("model_error", "Boom"))
    assert np.flatnonzero(np.isnan(outcome.log_density)).tolist() == failed


@pytest.mark.parametrize(
    ("body", "n"), [({"error": "Boom"}, 1), ({"log_density": [1, 2, None], "error": ["a", "b"]}, 3)]
)
def test_an_error_that_belongs_to_no_point_is_refused(body, n):
    with pytest.raises(ReplyError):
        parse(body, n)


def test_quantities_as_columns_or_records_and_in_any_order():
    columns = {"log_density": [1, 2], "derived": {"a": [3, 4], "b": [True, False]}}
    records = [
        {"log_density": 1, "derived": {"b": 1, "a": 3}},
        {"log_density": 2, "derived": {"a": 4, "b": 0}},
    ]
    first, like = settle(parse(columns, 2), ["x"], None)
    second, _ = settle(parse(records, 2), ["x"], like)
    assert first.derived.tolist() == second.derived.tolist() == [[3, 1], [4, 0]]
    with pytest.raises(ReplyError, match="'a' is missing from this reply"):
        settle(parse([1, 2], 2), ["x"], like)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"derived": {"x": [1]}}, "'x' is used twice"),
        ({"latent": {}}, "Did you mean 'latents'"),
        ({"latents": {"z": {"mean": [1]}}}, "needs both lists"),
        ({"latents": {"z": {"mean": [1], "sd": [-1]}}}, "negative sd"),
        ({"derived": {str(k): [1] for k in range(10_001)}}, "--max-latents"),
    ],
)
def test_bad_quantities_are_named(more, words):
    with pytest.raises(ReplyError, match=words):
        settle(parse({"log_density": [0]} | more, 1), ["x"], None)


@pytest.mark.parametrize(
    "body",
    [
        {"predictions": {"y": [[1, 2, "NA"], None], "unobserved": 7}, "error": [None, "Crashed"]},
        {"predictions": [[[1], [2], []], "NaN"], "error": ["NA", "Crashed"], "log_density": {}},
        [{"predictions": {"y": [1, 2, None]}}, {"error": "Crashed"}],
        [
            {"predictions": [1, 2, None], "log_density": 0},
            {"log_density": None, "error": "Crashed"},
        ],
    ],
)
def test_predictions_in_every_shape(body):
    outcome = parse(body, 2, SERIES)
    np.testing.assert_array_equal(outcome.predictions, [[1, 2, np.nan], [np.nan] * 3])
    np.testing.assert_array_equal(outcome.log_density, [0, np.nan])
    assert list(outcome.errors) == [1]


@pytest.mark.parametrize("body", [{"predictions": {"y": [1, 2, 3]}}, [[1, 2, 3]], [1, 2, 3]])
def test_the_row_of_a_lone_point_may_lose_its_brackets(body):
    assert parse(body, 1, SERIES).predictions.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("body", [{"error": ["No", "No"]}, {"log_density": ["-Inf", "-Inf"]}])
@pytest.mark.parametrize("signature", [PLAIN, SERIES, GRADIENT])
def test_a_batch_with_no_density_needs_nothing_else(body, signature):
    assert not np.isfinite(parse(body, 2, signature).log_density).any()


@pytest.mark.parametrize(
    ("body", "signature", "words"),
    [
        ({"predictions": {"Y": [[1, 2, 3]] * 2}}, SERIES, "series 'y'.*Did you mean 'Y'"),
        ({"predictions": {"y": [[1, 2]] * 3}}, SERIES, "transposed"),
        ({"predictions": [[1, 2, 3], [1, 2]]}, SERIES, "Row 2 of the predictions of 'y' has 2"),
        ({"log_density": [1, 2]}, SERIES, "has `observations`"),
        ({"predictions": [[1, 2, 3]] * 2}, PLAIN, "no `observations`"),
        ({"log_density": [1, 2]}, GRADIENT, "has no gradient"),
        ({"log_density": [1, 2], "gradient": [[1, 2], [3]]}, GRADIENT, "1 number, and needs 2"),
    ],
)
def test_a_block_that_does_not_fit_is_named(body, signature, words):
    with pytest.raises(ReplyError, match=words):
        parse(body, 2, signature)


def test_a_vector_may_be_null_at_every_point_of_a_later_batch():
    first = parse({"log_density": [0, 0], "derived": {"v": [None, [1, 2]], "s": [3, 4]}}, 2)
    like = settle(first, [], None)[1]
    later = settle(parse({"log_density": 0, "derived": {"s": 5, "v": None}}, 1), [], like)[0]
    assert later.derived_names == ("v[1]", "v[2]", "s")
    np.testing.assert_array_equal(later.derived, [[np.nan, np.nan, 5]])
