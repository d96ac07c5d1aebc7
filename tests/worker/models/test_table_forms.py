"""A table gives the same model however it was saved, or a message that names the cause."""

import json

import numpy as np
import pandas as pd
import pytest

from marginald_worker.models.model import DataError
from marginald_worker.models.registry import Registry

REGISTRY = Registry.load()
CLEAN = {
    "dose": [0.5, 1.25, 2.0, 1200.5, -3.0],
    "site": ["north", "south, low", "north", "east", "east"],
    "y": [1.5, 2.0, 0.25, 7.0, 3.0],
}
FRAME = pd.DataFrame(CLEAN, index=list("edcba"))
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
SEMICOLONS = FRAME.to_csv(index=False, sep=";", decimal=",")


def fingerprint(data, model="glm"):
    """The parameters' names, and the log density at one point."""
    bound = REGISTRY.bind(model, data)
    point = np.linspace(0.1, 0.9, len(bound.names))[None]
    return bound.names, float(bound.log_density(point)["log_density"][0])


def names(data):
    return REGISTRY.bind("glm", data).names[1:-1]


FORMS = {
    **{
        orient: json.loads(FRAME.to_json(orient=orient))
        for orient in ("columns", "records", "split", "index", "table")
    },
    "tight": FRAME.to_dict("tight"),
    "rows under a header": [list(FRAME), *FRAME.to_numpy().tolist()],
    "rows keyed in two orders": FRAME.to_dict() | {"dose": FRAME.dose.sort_index().to_dict()},
    "csv": CSV,
    "lines": CSV.splitlines(),
    "tsv": FRAME.to_csv(index=False, sep="\t"),
    "tsv with decimal commas": FRAME.to_csv(index=False, sep="\t", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "semicolons": SEMICOLONS,
    "grouped digits": SEMICOLONS.replace("1200,5", "1.200,5"),
    "grouped by commas": CSV.replace("1200.5", '"1,200.5"'),
    "Excel's hint": "sep=;\r\n" + SEMICOLONS,
    "byte-order mark": "\ufeff" + FRAME.to_csv(index=False, quoting=1, lineterminator="\r\n"),
    "old Mac lines": CSV.replace("\n", "\r"),
    "title": 'Effect of dose on y; 2024,,\n"Run 7, second\nattempt"\n\n' + CSV,
    "empty rows": f"\n{HEADER}\n\n,,\n{BODY}\n , ,\n",
    "empty columns": "".join(f",{line},,\n" for line in CSV.splitlines()),
    "spaces": CSV.replace(",", " , ", 4),
    "comments": f"# made today\n# {HEADER}\n# 1,north,2\n{BODY}",
    "two files joined": CSV.replace("2.0,north", f"{HEADER}\n2.0,north"),
    "a code fence": f"```csv\n{CSV}```\n",
    "a no-break space": CSV.replace(" low", "\xa0low"),
    "a capital Y": CSV.replace(",y", ",Y"),
    "row names": FRAME.to_csv(),
    "R's write.table": FRAME.to_csv(sep=" ", quoting=2, index_label=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_model_and_no_warning(form):
    clean = fingerprint({"table": CLEAN, "factors": "site"})
    assert clean[0] == ["intercept", "dose", "site[south, low]", "site[east]", "sigma"]
    assert fingerprint({"table": FORMS[form]}) == fingerprint(FORMS[form]) == clean
    assert REGISTRY.bind("glm", FORMS[form]).warnings == ()


def test_a_files_headings_are_found_in_any_case_and_the_exact_one_first():
    clean = fingerprint({"x": [1, 2], "y": [5, 3]})
    assert fingerprint({"table": "X,Y\n1,5\n2,3", "predictors": "x"}) == clean
    assert fingerprint({"table": "x,Y,y\n1,0,5\n2,0,3", "predictors": "x"}) == clean
    studies = REGISTRY.bind("meta-analysis", "Study,Effect,SE\nA,1,2\nB,3,4")
    assert list(studies.log_density(np.ones((1, 2)))["latents"]) == ["theta[A]", "theta[B]"]


@pytest.mark.parametrize("header", [",g,y", "g,y"])
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_an_answer_of_y_is_not_taken_for_the_header(header, case):
    body = "".join(f'"row {y}{g}",{g},{case(y)}\n' for g, y in ["ay", "an", "bn", "by"])
    clean = {"g": list("aabb"), "y": [1, 0, 0, 1]}
    assert fingerprint(f"{header}\n{body}") == fingerprint(clean)
    with pytest.raises(DataError, match="no column 'y'"):
        REGISTRY.bind("glm", f"name,g,died\n{body}")


def test_a_file_may_store_an_accent_in_either_way():
    assert names("g,y\na,1\nZu\u0308rich,2\nZ\xfcrich,4") == ["g[Z\xfcrich]"]


def test_the_other_models_take_text():
    studies = {"study": ["A", "B"], "effect": [0.5, 1], "se": [0.25, 2]}
    text = "study;effect;se\nA;0,5;0,25\nB;1;2"
    assert fingerprint(text, "meta-analysis") == fingerprint(studies, "meta-analysis")
    clean = {"table": {"x": [1, 2.5], "y": [3, 1]}, "predict": {"x": [1.5, 2]}}
    as_text = {"table": "x\ty\n1\t3\n2.5\t1\n", "predict": "x\n1,5\n2"}
    first, second = (
        REGISTRY.bind("gaussian-process", data).log_density(np.ones((1, 3)))
        for data in (clean, as_text)
    )
    assert first == second


@pytest.mark.parametrize(
    ("text", "decimal", "x"),
    [
        ("x,y\n1.234,1\n2.500,3", None, [1.234, 2.5]),
        ("x;y\n1,234;1\n2,500;3", None, [1.234, 2.5]),
        ("x;y\n1.234;1,0\n2.500;3", None, [1234, 2500]),
        ("x;y\n1.234;1.0\n2.500;3", None, [1.234, 2.5]),
        ("x\ty\n1,234\t1\n2,500\t3", ".", [1234, 2500]),
        ("x\ty\n1,234\t1\n2,500\t3", ",", [1.234, 2.5]),
        ("x;y\n1 234,5;1\n−2,5E-1;3", None, [1234.5, -0.25]),
    ],
)
def test_decimals_are_told_from_thousands(text, decimal, x):
    assert fingerprint({"table": text, "decimal": decimal}) == fingerprint({"x": x, "y": [1, 3]})


@pytest.mark.parametrize("family", ["Binomial", "BERNOULLI", " logistic"])
@pytest.mark.parametrize("outcomes", [("no", "Yes"), ("FALSE", "TRUE"), ("n", "y")])
def test_outcomes_and_families_may_be_words(family, outcomes):
    text = ",x,y\n" + "".join(f"{k},{k},{outcomes[y]}\n" for k, y in enumerate([1, 0, 1]))
    clean = {"family": "logistic", "table": {"x": [0, 1, 2], "y": [1, 0, 1]}}
    assert fingerprint({"family": family, "table": text}) == fingerprint(clean)


def test_gaussian_is_normal():
    assert fingerprint({"family": "Gaussian", "table": CSV}) == fingerprint(CLEAN)


Y = [1, 3, 2, 5, 4, 9]
CYLINDERS = [6, 6, 4, 8, 4, 8]


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        ([1000001.0, 1000002.0], "g[1000002]"),
        ([20240101.0, 20240102.0], "g[20240102]"),
        ([0.12345671, 0.12345672], "g[0.12345672]"),
        ([1000000, 1e6, 2.0], "g[2]"),
        ([0.5, 1 / 3], "g[0.333333]"),
    ],
)
def test_codes_that_are_floats_stay_apart(codes, expected):
    assert names({"table": {"y": Y, "g": (codes * 3)[:6]}, "factors": "g"}) == [expected]


def test_a_declared_factor_keeps_its_baseline():
    table = {"y": Y, "cyl": {"levels": [2, 4, 6, 8], "values": CYLINDERS}}
    frame = pd.DataFrame({"y": Y, "cyl": pd.Categorical(CYLINDERS)})
    assert names(table) == names(json.loads(frame.to_json(orient="table"))) == ["cyl[6]", "cyl[8]"]
    assert names({"table": table, "factors": "cyl"}) == ["cyl[4]", "cyl[8]"]
    assert names({"table": table, "numeric": "cyl"}) == ["cyl"]
    with pytest.raises(DataError, match="'cyl' is a factor"):
        REGISTRY.bind("gaussian-process", table)


def test_a_factor_from_jsonlite_is_told_by_its_quotes():
    table = {"y": Y, "cyl": list(map(str, CYLINDERS))}
    assert fingerprint(table) == fingerprint(
        {"table": table | {"cyl": CYLINDERS}, "factors": "cyl"}
    )
    assert "taken as categories" in REGISTRY.bind("glm", table).warnings[0]
    assert names(table | {"y": list(map(str, Y))}) == ["cyl"]
    assert names(table | {"cyl": list("123457")}) == ["cyl"]
    assert names({"table": table, "priors": {"cyl": {"family": "uniform"}}}) == ["cyl"]


def test_a_stored_job_keeps_the_model_that_it_began_with():
    table, stored = {"y": Y, "cyl": list(map(str, CYLINDERS))}, ["intercept", "cyl", "sigma"]
    bound = REGISTRY.bind_stored("glm", table, stored)
    assert bound.names == stored
    assert "taken as numbers" in bound.warnings[0]
    merged = {"table": {"y": Y, "g": [1000001.0, 1000002.0] * 3}, "factors": "g"}
    with pytest.raises(DataError, match="Submit the data again"):
        REGISTRY.bind_stored("glm", merged, ["intercept", "sigma"])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("trial.csv", "Send the text of the file"),
        ("x\0,\0y\0\n\0", "UTF-16"),
        ("x,y\n", "It has 0 rows"),
        ("Title\nx;y1\n1;2\n", "no column 'y'. Did you mean 'y1'"),
        ("x,y\n1,2,5\n2,3,5", "Line 2 has 3 cells, and the header names 2"),
        ('y,x\n1,"a\n2,b\n3,c', "Line 2 has a stray quotation mark"),
        ("x,x,y\n1,2,3", "2 columns are named 'x'"),
        ("x,y\n\n1,2\n2,#N/A", r"'y', row 2 \(line 4\): The value is missing"),
        ("x\ty\n1,234\t1\n2\t3", "could mark decimals or thousands"),
        ("x;y\n1.234;1\n2;3", "could mark decimals or thousands"),
        ("x;y\n1,5;1\n2,5;3\n2.5;2", r"row 3 \(line 4\): The decimal mark is ','"),
        ("x,y\n1,2\n1O,3\n2,2", "row 2 .*Expected a number, not '1O'.*list it in `factors`"),
        ("x,y\n5 mg,2\n10 mg,3", "Expected a number, not '5 mg'"),
        ("x,y\n2024-01-01,2\n2024-01-02,3", "Expected a number, not '2024-01-01'"),
        ("g,y\na,2\nb,3\nTotal,5", "Line 4, 'Total', looks like a summary"),
        ({"family": "binomial", "table": "y\ndead\nalive"}, "Write the two outcomes as 1 and 0"),
        ({"y": {"a": 1, "b": 2}, "x": {"a": 1, "c": 2}}, "Only one of the columns .* row 'b'"),
        ({"y": {"a": 1, "b": 2}, "x": {"b": 1, "a": 2}, "z": [1, 2]}, "in an order of its own"),
        ({"a": {"y": 1}, "b": {"y": None}}, "Column 'y', row 'b': The value is missing"),
        ({"columns": ["x", "y"], "data": [[1, 2], [3]]}, "Row 2 has 1 values for 2 names"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(data, words):
    with pytest.raises(DataError, match=words):
        REGISTRY.bind("glm", data)


def test_text_has_a_limit_on_cells():
    with pytest.raises(DataError, match="more than 2,097,152 cells"):
        REGISTRY.bind("glm", "x,y\n" + ("1,2" + "," * 2**16 + "\n") * 32)
