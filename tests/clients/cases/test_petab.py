"""PEtab problems of a substance that is made at the rate `made` and decays at the rate `k`."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from math import exp, inf, isnan, log

import libsbml
import numpy as np
import pytest
from scipy import stats

from marginald_client.cases import read_case
from marginald_client.programs import SetupError
from marginald_worker.contract.likelihood import likelihood_of
from marginald_worker.contract.parameters import Parameter
from marginald_worker.contract.series import Series


def math(text):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(text)).split("?>")[1]


MODEL = f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">
<listOfCompartments><compartment id="cell" size="2" constant="true"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" hasOnlySubstanceUnits="false"
  boundaryCondition="false" constant="false"/></listOfSpecies>
<listOfParameters>
  <parameter id="k" value="9" constant="true"/><parameter id="made" value="0" constant="true"/>
  <parameter id="a0" value="3" constant="true"/><parameter id="gain" value="7" constant="true"/>
</listOfParameters>
<listOfInitialAssignments>
  <initialAssignment symbol="A">{math("2 * a0")}</initialAssignment>
</listOfInitialAssignments>
<listOfReactions><reaction id="net" reversible="true">
  <listOfProducts><speciesReference species="A" stoichiometry="1" constant="true"/></listOfProducts>
  <kineticLaw>{math("cell * (made - k * A)")}</kineticLaw>
</reaction></listOfReactions>
<!-- events --></model></sbml>"""
FORMAT_1 = {
    "problem.yaml": "format_version: 1\nparameter_file: p.tsv\nproblems:\n- sbml_files: [m.xml]\n"
    "  condition_files: [c.tsv]\n  observable_files: [o.tsv]\n  measurement_files: [y.tsv]\n",
    "m.xml": MODEL,
    "p.tsv": "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate|"
    "objectivePriorType|objectivePriorParameters\nk|log10|0.01|10|0.5|1\n"
    "s|lin|0|5|1.5|1\nb|lin|0|5|0.25|1\nsd|log|0.1|5|0.4|1\n",
    "c.tsv": "conditionId|made|a0|A\nplain\nfed|2|NaN\nrich||4\ndosed|1||s\n",
    "o.tsv": "observableId|observableFormula|noiseFormula|observableTransformation|"
    "noiseDistribution\ny|A|1\n",
    "y.tsv": "observableId|preequilibrationConditionId|simulationConditionId|time|measurement|"
    "observableParameters|noiseParameters\ny||plain|1|4\ny||plain|2|3\n",
}
FORMAT_2 = {
    "problem.yaml": "format_version: 2.0.0\nmodel_files: {m: {location: m.xml, language: sbml}}\n"
    + "".join(f"{kind}_files: [{kind[0]}.tsv]\n" for kind in ("parameter", "condition"))
    + "observable_files: [o.tsv]\nmeasurement_files: [y.tsv]\nexperiment_files: [e.tsv]\n",
    "m.xml": MODEL,
    "p.tsv": "parameterId|lowerBound|upperBound|nominalValue|estimate|priorDistribution|"
    "priorParameters\nk|0.01|10|0.5|true\n",
    "c.tsv": "conditionId|targetId|targetValue\nfed|made|2\nfast|made|0\ndose|A|A + 5\nup|gain|2\n",
    "e.tsv": "experimentId|time|conditionId\ne|-inf|fed\ne|-2|fast\ne|1|dose\ne|1|up\n",
    "o.tsv": "observableId|observableFormula|noiseFormula\ny|gain * A|1\n",
    "y.tsv": "observableId|experimentId|time|measurement\ny|e|-2|1\ny|e|1|1\ny|e|3|1\ny||1|1\n",
}
A = 6 * np.exp([-0.5, -1])
Y = np.array([4, 3])


@pytest.fixture
def write(tmp_path):
    """Writes a problem, with each key of `changes` replaced by its value, and reads it."""

    def write(files, changes=None, encoding="utf-8"):
        for old, new in (changes or {}).items():
            assert any(old in text for text in files.values())
            files = {name: text.replace(old, new) for name, text in files.items()}
        for name, text in files.items():
            (tmp_path / name).write_bytes(text.replace("|", "\t").encode(encoding))
        return read_case(tmp_path / "problem.yaml")

    return write


def admitted(record):
    return Parameter.model_validate(record).admitted("parameter")


def test_conditions_and_preequilibration_of_format_1(write):
    rows = ["y||rich|1", "y||fed|inf", "y|fed|plain|1", "y|fed|rich|0", "y|fed|dosed|2"]
    problem = write(FORMAT_1, {"y||plain|2|3": "\n".join(f"{row}|1" for row in rows)})
    expected = [A[0], 8 * exp(-0.5), 4, 4 * exp(-0.5), 4, 2 - 0.5 * exp(-1)]
    assert problem.simulate() == pytest.approx(expected, rel=1e-6)
    assert problem.simulate({"k": 1})[2] == pytest.approx(2)


def test_periods_of_format_2_on_threads(write):
    problem = pickle.loads(pickle.dumps(write(FORMAT_2)))

    def expected(k):
        dosed = 2 / k * exp(-3 * k) + 5
        return [7 * 2 / k, 2 * dosed, 2 * dosed * exp(-2 * k), 7 * 6 * exp(-k)]

    rates = [0.2, 0.5, 1, 2]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda k: problem.simulate({"k": k}), rates))
    assert np.array(found) == pytest.approx(np.array([expected(k) for k in rates]), rel=1e-6)


@pytest.mark.parametrize(
    ("trigger", "at_first", "added"),
    [
        ("A > 5.5", "true", [0, 10, 10 * exp(-1)]),  # set off by the dose
        ("time >= 1", "true", [0, 10, 10 * exp(-1)]),  # after the dose, at the same time
        ("A > 0", "false", [0, 0, 0]),  # once, before the steady state
        ("time >= -1 && made == 0", "false", [0, 10 * exp(-1), 10 * exp(-2)]),
    ],
)
def test_an_event_fires_once_for_each_time_that_its_trigger_turns_true(
    write, trigger, at_first, added
):
    event = f"""<listOfEvents><event useValuesFromTriggerTime="true">
        <trigger initialValue="{at_first}" persistent="true">{math(trigger)}</trigger>
        <listOfEventAssignments><eventAssignment variable="A">{math("A + 10")}</eventAssignment>
        </listOfEventAssignments></event></listOfEvents>"""
    changes = {"gain * A": "A"}
    plain = write(FORMAT_2, changes).simulate()
    with_event = write(FORMAT_2, changes | {"<!-- events -->": event}).simulate()
    assert np.subtract(with_event, plain)[:3] == pytest.approx(added, abs=1e-5)


def test_a_volume_may_grow_with_time(write):
    rule = f'<assignmentRule variable="cell">{math("2 + time")}</assignmentRule>'
    changes = {'size="2" constant="true"': 'constant="false"'}
    problem = write(
        FORMAT_1,
        changes | {"<listOfReactions>": f"<listOfRules>{rule}</listOfRules><listOfReactions>"},
    )
    for _ in range(2):  # the first run must leave nothing behind
        assert problem.simulate() == pytest.approx(A * 2 / [3, 4], rel=1e-6)


def test_a_steady_state_that_does_not_exist_is_not_a_number(write):
    problem = write(FORMAT_1, {"plain|2": "fed|inf"})
    assert [isnan(value) for value in problem.simulate({"k": 0})] == [False, True]


@pytest.mark.parametrize(
    ("observable", "sent", "expected"),
    [
        ("b + s * A|sd", "", stats.norm(0.25 + 1.5 * A, 0.4).logpdf(Y)),
        ("s * (A + b)|sd * y", "b", stats.norm(1.5 * (A + 0.25), 0.6 * (A + 0.25)).logpdf(Y)),
        ("A|sqrt(sd^2 + (b * y)^2 + 4)", "s", stats.norm(A, np.sqrt(4.16 + A**2 / 16)).logpdf(Y)),
        ("k * A + s|k", "b sd", stats.norm(A / 2 + 1.5, 0.5).logpdf(Y)),
        ("s * A + b|sd|lin|laplace", "", stats.laplace(1.5 * A + 0.25, 0.4).logpdf(Y)),
        ("s * A|sd|log", "b", stats.lognorm(0.4, scale=1.5 * A).logpdf(Y)),
        ("s * A|0.3|log10", "b sd", stats.lognorm(0.3 * log(10), scale=1.5 * A).logpdf(Y)),
        ("s * A|sd|log10", "s b", stats.lognorm(0.4 * log(10), scale=1.5 * A).logpdf(Y)),
        ("A|sd|log|laplace", "s b", stats.loglaplace(2.5, scale=A).logpdf(Y)),
        ("s * A|sd + b * y", "s b sd", stats.norm(1.5 * A, 0.4 + 0.375 * A).logpdf(Y)),
        ("A|sd * A|log10", "s b sd", stats.lognorm(0.4 * A * log(10), scale=A).logpdf(Y)),
        ("piecewise(s, time > 1, A)|sd", "s b", stats.norm([A[0], 1.5], 0.4).logpdf(Y)),
    ],
)
def test_the_likelihood_is_petabs_and_runs_take_few_parameters(write, observable, sent, expected):
    problem = write(FORMAT_1, {"y|A|1": f"y|{observable}"})
    series = {name: Series.model_validate(each) for name, each in problem.observations.items()}
    named = {name for each in series.values() for name in each.named.values()}
    inputs = [each for each in problem.parameters if each.get("sent") or each["name"] not in named]
    assert [each["name"] for each in inputs] == ["k", *sent.split()]
    record = problem.run({each["name"]: each["initial"] for each in inputs})
    x = np.array([[each["initial"] for each in problem.parameters]])
    likelihood = likelihood_of(series, list(map(admitted, problem.parameters)))
    found = likelihood.log_likelihood(x, np.hstack([*record["predictions"].values()])[None])
    assert found[0] + record.get("log_density", 0) == pytest.approx(expected.sum())


def test_placeholders_part_a_series_only_where_they_name_other_parameters(write):
    changes = {"y|A|1": "y|observableParameter1_y * A|noiseParameter1_y"}
    changes |= {"1|4\n": "1|4|s|0.1\n", "2|3\n": "2|3|s|0.2\ny||plain|2|NaN|b|sd\n"}
    assert write(FORMAT_1, changes).observations == {
        "y": {"x": [1, 2], "values": [4, 3], "family": "normal", "scale": "s", "sd": [0.1, 0.2]},
        "y (2)": {"x": [2], "values": [None], "family": "normal", "scale": "b", "sd": "sd"},
    }


@pytest.mark.parametrize(
    ("files", "cells", "truth"),
    [
        (FORMAT_1, "", stats.loguniform(0.01, 10)),
        (FORMAT_1, "uniform|0;2", stats.uniform(0, 2)),
        (FORMAT_1, "normal|1;2", stats.norm(1, 2)),
        (FORMAT_1, "logLaplace|1;2", stats.loglaplace(0.5, scale=exp(1))),
        (FORMAT_1, "parameterScaleUniform|-1;0", stats.loguniform(0.1, 1)),
        (FORMAT_1, "parameterScaleNormal|-1;2", stats.lognorm(2 * log(10), scale=0.1)),
        (FORMAT_1, "parameterScaleLaplace|-1;2", stats.loglaplace(0.5 / log(10), scale=0.1)),
        (FORMAT_2, "", stats.uniform(0, 10)),
        (FORMAT_2, "log-normal|1;2", stats.lognorm(2, scale=exp(1))),
        (FORMAT_2, "laplace|1;2", stats.laplace(1, 2)),
        (FORMAT_2, "cauchy|1;2", stats.cauchy(1, 2)),
        (FORMAT_2, "chisquare|3", stats.chi2(3)),
        (FORMAT_2, "exponential|3", stats.expon(scale=3)),
        (FORMAT_2, "gamma|3;2", stats.gamma(3, scale=2)),
        (FORMAT_2, "rayleigh|2", stats.rayleigh(scale=2)),
    ],
)
def test_a_prior_is_on_the_linear_scale_and_cut_at_the_bounds(write, files, cells, truth):
    row = "0.5|1" if files is FORMAT_1 else "0.5|true"
    record = write(files, {f"{row}\n": f"{row}|{cells}\n"}).parameters[0]
    x = np.array([0.2, 0.9])
    expected = truth.logpdf(x) - log(truth.cdf(10) - truth.cdf(0.01))
    assert admitted(record).bounded_prior().log_density(x) == pytest.approx(expected)


def test_a_problem_from_windows_is_the_same(write):
    clean = write(FORMAT_1)
    changes = {"\n": "\r\n", "o.tsv": "O.TSV", "observableId": "ObservableID", "log10": " LOG10 "}
    saved = write(FORMAT_1, changes, "utf-8-sig")
    assert (saved.parameters, saved.observations) == (clean.parameters, clean.observations)
    assert saved.simulate() == clean.simulate()
    assert write(FORMAT_1, {'value="3"': 'value="4"'}).fingerprint() != clean.fingerprint()


@pytest.mark.parametrize(
    ("files", "old", "new", "said"),
    [
        (FORMAT_1, "y|A|1", "y|B|1", "Line 2 of o.tsv uses B, which has no value"),
        (FORMAT_1, "y|A|1", "y|__import__('os')|1", "Line 2 of o.tsv .* no formula"),
        (FORMAT_1, "y|A|1", "y|A|noiseParameter1_y", "Line 2 of y.tsv has 0 noiseParameters"),
        (FORMAT_1, "y|A|1", "y|A|0", "Line 2 of y.tsv has the noise 0"),
        (FORMAT_1, "plain|2", "plane|2", "Line 3 of y.tsv names the condition plane"),
        (FORMAT_1, "plain|2", f"plain|{-inf}", "Line 3 of y.tsv has a time before 0"),
        (FORMAT_1, "|0.01|10|", "|0|10|", "Line 2 of p.tsv puts k on a log scale"),
        (FORMAT_1, "|made|a0", "|maed|a0", "Line 3 of c.tsv sets maed"),
        (FORMAT_1, "[m.xml]", "[m.xml, n.xml]", "lists 2 models"),
        (FORMAT_1, "[m.xml]", "[p.tsv]", "not an SBML model"),
        (FORMAT_1, ' value="3"', "", "a0 has no value in m.xml"),
        (FORMAT_2, "sbml}", "pysb}", "a model in pysb"),
        (FORMAT_2, "up|gain", "up|A", "Line 5 of e.tsv sets A a second time"),
        (FORMAT_2, "up|gain", "up|net", "Line 5 of c.tsv sets net"),
        (FORMAT_2, "0.5|true", "0.5|true|gamma|3", "Line 2 of p.tsv has a gamma prior"),
        (FORMAT_2, math("2 * a0"), math("delay(a0, 1)"), "the function delay"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(write, files, old, new, said):
    with pytest.raises(SetupError, match=said):
        write(files, {old: new})
