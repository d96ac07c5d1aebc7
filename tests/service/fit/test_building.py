"""How the command reads its files and flags."""

import argparse

import pytest

from marginald_service.fit.arguments import read_arguments
from marginald_service.fit.building import build_request, read_text
from marginald_service.fit.own_model import read_own_model


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_table_is_decoded_as_spreadsheets_save_it(tmp_path, encoding):
    (tmp_path / "table.csv").write_bytes("y;größe\r\n1;2\r\n".encode(encoding))
    assert read_text(str(tmp_path / "table.csv")) == "y;größe\r\n1;2\r\n"


def test_flags_become_a_calibration(tmp_path):
    (tmp_path / "data.csv").write_text("time,a,b:c\n1,2,3\n2,,4\n")
    words = ["-p", "k", "-p", "s:0:1", "--observations", str(tmp_path / "data.csv"), "-j", "4"]
    words += ["--noise", "sd=0.5", "--noise", "b:c:family=student_t, DF=4,sd=s", "--retries", "0"]
    arguments = read_arguments(argparse.ArgumentParser(), [*words, "--", "true"])
    request = build_request(arguments, {}, read_own_model(arguments, {}), None)
    assert (request["workers"], request["retries"], request["pull"]) == (4, 0, True)
    assert request["observations"] == {
        "a": {"x": [1, 2], "values": [2, None], "sd": 0.5},
        "b:c": {"x": [1, 2], "values": [3, 4], "sd": "s", "family": "student_t", "df": 4},
    }


def test_flags_change_a_cases_parameters_and_noise(tmp_path):
    (tmp_path / "tpl").write_text("ptf ~\n~k         ~\n")
    (tmp_path / "ins").write_text("pif ~\nl1 !h!\n")
    (tmp_path / "case.pst").write_text(
        "pcf\n* parameter data\nk log factor 5 1 9 g 1 0\n* observation data\nh 2 4 head\n"
        "* model command line\ncp in out\n* model input\ntpl in\n* model output\nins out\n"
    )

    def request(*words):
        words = ["--pest", str(tmp_path / "case.pst"), *words]
        arguments = read_arguments(argparse.ArgumentParser(), words)
        return build_request(arguments, {}, read_own_model(arguments, {}), None)

    changed = request("--prior", "K=uniform", "--noise", "sd=s", "-p", "s:0:1")
    assert changed["observations"]["head"]["sd"] == "s"
    assert changed["parameters"] == [
        {"name": "k", "lower": 1, "upper": 9, "prior": {"family": "uniform"}},
        {"name": "s", "lower": "0", "upper": "1"},
    ]
    with pytest.raises(ValueError, match="no parameter 's'"):
        request("-p", "s:0:1")
