"""Properties of the table reader. For a longer search, set MARGINALD_TEST_EXAMPLES to thousands."""

import csv
import io
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from marginald_worker.contract.parameters import read_parameters
from marginald_worker.models.data_frame import Table
from marginald_worker.models.model import DataError
from marginald_worker.models.registry import Registry

REGISTRY = Registry.load()
SEEDED = settings(
    max_examples=int(os.environ.get("MARGINALD_TEST_EXAMPLES", "100")),
    derandomize=True,
    deadline=None,
    database=None,
)
NAMES = st.sampled_from(["x", "y", "effect", "se", "study", "id", ""])
KEYS = NAMES | st.sampled_from(["levels", "values", "columns", "data", "schema", "fields"])
WORDS = st.sampled_from(["1", "0", "2,5", "1.234", "1e400", "yes", "NA", "a", "A ", "# ", "Total"])
CELLS = (
    st.integers(0, 3) | st.floats() | WORDS | st.booleans() | st.integers() | st.text(max_size=3)
)
JSON = st.recursive(
    st.none() | CELLS, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=12
)
PIECES = NAMES | WORDS | st.sampled_from([*'\n\n\r,,;\t" ', "sep=", "\ufeff"]) | st.characters()
TEXT = st.builds(
    lambda start, pieces: start + "".join(pieces),
    st.sampled_from(["", "x,y\n1,2\n", "y\n", "x;y\n", "effect\tse\n1\t"]),
    st.lists(PIECES, max_size=20),
)


@st.composite
def columns(draw):
    rows = draw(st.integers(1, 5))
    kinds = [st.integers(0, 1), st.floats(-1e99, 1e99), st.floats(0, 1e-150), WORDS, CELLS]
    column = st.one_of([st.lists(kind, min_size=rows, max_size=rows) for kind in kinds])
    factor = st.fixed_dictionaries({"levels": JSON, "values": column})
    needed = draw(st.sampled_from([("y",), ("x", "y"), ("x", "id", "y"), ("effect", "se")]))
    return {name: draw(column | factor if name == "x" else column) for name in needed}


GLM_OPTIONS = st.fixed_dictionaries(
    {"family": st.sampled_from(["normal", "logistic", "poisson"])},
    optional={"intercept": st.booleans(), "factors": NAMES, "offset": NAMES, "trials": NAMES},
)


@pytest.mark.filterwarnings("error")
@SEEDED
@given(columns() | TEXT | JSON, GLM_OPTIONS)
def test_any_table_gives_a_model_or_a_message(table, options):
    for model, data in [("glm", options), ("meta-analysis", {}), ("gaussian-process", {})]:
        try:
            bound = REGISTRY.bind(model, data | {"table": table})
        except DataError:
            continue
        assert len(read_parameters(list(bound.parameters))) == len(bound.names)
        assert (
            REGISTRY.bind_stored(model, data | {"table": table}, bound.names).names == bound.names
        )


@SEEDED
@given(
    st.lists(st.tuples(st.floats(-1e9, 1e9), st.text('ab,;|\t"\n é', max_size=5)), min_size=1),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["", "\ufeff", "A title, with y in it\r\n\r\n"]),
)
def test_what_is_written_is_read_back(rows, delimiter, decimal, quoting, top):
    text = io.StringIO()
    cells = [(repr(y).replace(".", decimal), f"<{label}>") for y, label in rows]
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([("y", "g"), *cells])
    table = Table(top + text.getvalue(), "data", 1000, ["y"])
    assert table.labels("g") == [label for _, label in cells]
    try:
        assert np.array_equal(table.numbers("y"), [y for y, _ in rows])
    except DataError as error:
        if "decimals or thousands" not in error.detail:
            raise
