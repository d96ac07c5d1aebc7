"""PEST cases, whose model copies its input file to its output file."""

import math
import pickle

import pytest

from marginald_client.cases import PestCase, read_case
from marginald_client.cases.priors import describe
from marginald_client.programs import RunError, SetupError

CONTROL = """pcf
* control data
restart estimation
4 4 1 1 3
1 1 single point
* singular value decomposition
1
* parameter groups
g relative 0.01 0.0 switch 2.0 parabolic
* parameter data
k log factor 1.0D+00 1e-2 100 g 1.0 0.0 1
top none relative 5 0 10 g -2.0 100 1  # a comment
k2 tied factor 4.0 0.1 10 g 1.0 0.0 1
n fixed factor 0.25 0 1 g 2 0
k2 k
* observation groups
head
flow 12.5
pr
* observation data
h1 1.5 2.0 head
q1 3.0 0.1 flow
h2 90 4 head
later 0 0.0 flow
* model command line
cp model.in model.out
* model input/output
model.tpl model.in
model.ins model.out
* prior information
pi1 2.0 * log(k)
& - 0.5 * top = 1.0 5.0 pr
++ forecasts(later) ies_num_reals(50)
"""
FILES = {
    "case.pst": CONTROL,
    "model.tpl": "ptf ~\n~k         ~ ~top       ~\nflow ~k2        ~ ~n   ~\n",
    "model.ins": "pif @\nl1 !h1! !h2!\n@flow@ !q1! !later!\n",
}
POINT = {"k": 10.0, "top": 3.0}
PREDICTIONS = {"head": [10, 94], "flow": [40, 0.5], "pr": [0.5]}
PARAMETERS = [
    {"name": "k", "lower": 0.01, "upper": 100, "initial": 1, "prior": {"family": "loguniform"}},
    {"name": "top", "lower": 0, "upper": 10, "initial": 5, "prior": {"family": "uniform"}},
]
OBSERVATIONS = {
    "head": {"x": ["h1", "h2"], "values": [1.5, 90], "sd": [0.5, 0.25]},
    "flow": {"x": ["q1", "later"], "values": [3, None], "sd": [10, 0]},
    "pr": {"x": ["pi1"], "values": [1], "sd": [0.2]},
}


@pytest.fixture
def write(tmp_path):
    """Writes the case, with each `old` text replaced by `new`, and reads it."""
    cases = []

    def write(old="", new="", files=FILES, encoding="utf-8"):
        assert any(old in text for text in files.values())
        for name, text in files.items():
            (tmp_path / name).write_bytes(text.replace(old, new).encode(encoding))
        cases.append(read_case(tmp_path / "case.pst"))
        return cases[-1]

    yield write
    for case in cases:
        case.close()


def test_a_case_gives_priors_series_and_predictions(write, tmp_path):
    case = write()
    assert (case.parameters, case.observations) == (PARAMETERS, OBSERVATIONS)
    assert pickle.loads(pickle.dumps(case))(POINT) == PREDICTIONS
    assert {path.name for path in tmp_path.iterdir()} == FILES.keys()
    assert "k    loguniform from 0.01 to 100" in describe(case.parameters)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_case_from_windows_is_the_same(write, tmp_path, encoding):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/run").write_text("#!/bin/sh\ncp model.in model.out\n")
    (tmp_path / "bin/run").chmod(0o755)
    files = {name: text.replace("\n", "\r\n") for name, text in FILES.items()}
    control = files["case.pst"].replace("cp model.in model.out", "BIN\\Run").upper()
    files["case.pst"] = control.replace("MODEL.IN\r", "model.in\r")
    case = write(files=files, encoding=encoding)
    assert (case.parameters, case.observations) == (PARAMETERS, OBSERVATIONS)
    assert case(POINT) == PREDICTIONS


def test_a_case_with_external_tables_is_the_same(write):
    control = "pcf version=2\n* control data keyword\npestmode estimation\nnoptmax 3\n"
    control += "* parameter data external\npar.csv\n* observation data external\nobs.csv\n"
    control += "* model input external\nin.csv\n* model output external\nout.dat sep=w\n"
    control += "* prior information external\npi.csv\n* model command line\n"
    files = FILES | {
        "case.pst": control + "cp model.in half\ncp half model.out\n",
        "par.csv": "name,partrans,parval1,parlbnd,parubnd,scale,offset,partied\n"
        "k,log,1,0.01,100\ntop,none,5,0,10,-2,100,\nk2,tied,4,,,,,k\nn,fixed,0.25,0,1,2,0,\n",
        "obs.csv": "obsnme,obsval,weight,obgnme,standard_deviation\n"
        "h1,1.5,2,head,\nq1,3,1,flow,10\nh2,90,4,head,\nlater,0,0,flow,3\n",
        "in.csv": "pest_file,model_file\nmodel.tpl,model.in\n",
        "out.dat": "pest_file  model_file\nmodel.ins model.out\n",
        "pi.csv": "pilbl,equation,weight,obgnme\npi1,2 * log(k) - 0.5 * top = 1,5,pr\n",
    }
    case = write(files=files)
    assert (case.parameters, case.observations) == (PARAMETERS, OBSERVATIONS)
    assert case(POINT) == PREDICTIONS
    with_sd = write(
        "partied\nk,log,1,0.01,100", "partied,standard_deviation\nk,log,2,1,9,,,,1", files
    )
    prior = {"family": "lognormal", "meanlog": math.log(2), "sdlog": math.log(10)}
    assert with_sd.parameters[0]["prior"] == prior


def test_a_group_of_inequalities_is_censored(write):
    case = write("flow\n", "less_than_flow\n")
    assert case.observations["less_than_flow"]["below_limit"] == [True, False]


def test_changes_to_the_parameters_find_them_in_any_letter_case(write):
    case = write()
    assert case({"K": 10.0, "Top": 3.0}) == PREDICTIONS
    changed = case.parameters_with([{"name": "K", "upper": 0.5}])
    assert changed[0] == {"name": "k", "lower": 0.01, "upper": 0.5, "prior": PARAMETERS[0]["prior"]}


def test_an_absolute_path_in_the_command_leads_to_the_copy(write, tmp_path):
    assert write("cp model.in", f"cd {tmp_path}; cp model.in")(POINT) == PREDICTIONS
    assert not (tmp_path / "model.out").exists()


def test_stars_fail_a_run_unless_they_are_a_forecast(write, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert math.isnan(write("~n   ~", "******")(POINT)["flow"][1])
    with pytest.raises(RunError, match="overflow stars for value 1 of 'flow'"):
        write("~k2        ~", "*****")(POINT)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("pcf", "pfc", "not a PEST control file"),
        ("singular value decomposition", "svd assist", "Line 6 of case.pst .* 'svd assist'"),
        ("forecasts(later)", "parcov(p.unc)", "Line 33 of case.pst sets parcov"),
        ("flow 12.5", "flow q.cov", "Line 18 of case.pst .* covariance file q.cov"),
        ("1e-2 100", "0 100", "Line 11 of case.pst puts k on a log scale"),
        ("k log", "k sqrt", "Line 11 of case.pst has 'sqrt' for partrans"),
        ("k2 k\n", "k2 n\n", "Line 13 of case.pst marks k2 as tied"),
        ("h2 90 4", "h2 90 -4", "Line 23 of case.pst has the weight -4"),
        ("h2 90", "h1 90", "Line 23 of case.pst repeats the name h1"),
        ("log(k)", "log(kk)", "Line 31 of case.pst names kk"),
        ("2.0 * log(k)", "log(k)", "Line 31 of case.pst is no prior information"),
        ("~top       ~", "~tpo       ~", "Line 2 of model.tpl names tpo"),
        ("~top       ~", "5", "Line 12 of case.pst adjusts top, which no template names"),
        ("!later!", "!dum!", "Line 24 of case.pst has later, which no instruction file reads"),
        ("!later!", "!later! !h1!", "Line 3 of model.ins reads h1 again"),
        ("tpl model.in", "tpl ../model.in", "outside the folder"),
        (
            "k2 k\n",
            "".join(f"p{n} none factor 1 0 2 g\n" for n in range(49)) + "k2 k\n",
            "51 .*IES",
        ),
    ],
)
def test_what_cannot_be_run_is_refused_by_name_and_line(write, old, new, said):
    with pytest.raises(SetupError, match=said):
        write(old, new)


def test_the_ending_of_the_name_may_be_left_out(write, tmp_path):
    assert write().parameters == PestCase(tmp_path / "CASE").parameters
