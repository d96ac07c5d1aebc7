"""Observations give the same series, in whatever form they come."""

import json

import numpy as np
import pandas as pd
import pytest

from marginald_client.observations import read_observations

X, CASES = [1, 2, 3], [1500.5, None, 0.25]
WANTED = {"cases": {"x": X, "values": CASES}}


def from_text(tmp_path, content, noise=None):
    (path := tmp_path / "data.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return read_observations(path, noise)


@pytest.mark.parametrize(
    "content",
    [
        "day,cases\n1,1500.5\n2,\n3,0.25",
        'Day , cases\r\n1,"1,500.5"\r\n2,NA\r\n\r\n3, 2.5D-1\r\n,\r\n'.encode("utf-8-sig"),
        "Time (d)\tcases\r\n1\t1 500,5\r\n2\t#N/A\r\n3\t0,25\r\n".encode("utf-16"),
        "Ward 7;;\n\nt;cases;\n(d);(boys);\n1;1.500,5;\n2;-;\n3;0,25;\n",
        "sep=;\nt;cases\n1;1500.5\n2;n/a\n3;.25\n",
        '"","x","cases"\n"1",1,1500.5\n"2",2,NA\n"3",3,0.25\n',
        '"x" "cases"\n"1" 1 1500.5\n"2" 2 NA\n"3" 3 0.25\n',
        "# From the log book\n# t cases\n 1.0  1.5005e3\n 2.0  nan\n# moved\n 3.0  0.25\n",
        "series,time,value\ncases,1,1500.5\ncases,2,\ncases,3,0.25\n",
        "t,cases,Remarks\n(d),-,\n1,1500.5,checked\n2,,\n3,0.25,\n",
        json.dumps(WANTED),
        json.dumps({"observations": WANTED}),
    ],
)
def test_a_file_as_it_was_saved(tmp_path, content):
    assert from_text(tmp_path, content) == WANTED


@pytest.mark.parametrize(
    "given",
    [
        {"cases": {"x": range(1, 4), "values": np.array(CASES, dtype=float)}},
        {"cases": {"x": np.array(X), "values": np.ma.masked_equal([1500.5, -99, 0.25], -99)}},
        {"cases": pd.Series(CASES, pd.Index(X, name="day"), dtype="Float64")},
        {"cases": pd.DataFrame({"t": X, "count": CASES})},
        pd.Series(CASES, np.array(X, dtype=float), name="cases"),
        pd.DataFrame({"day": X, "cases": CASES}),
        pd.DataFrame({"dose": X, "cases": CASES}).set_index("dose"),
        pd.DataFrame({"day": X, "cases": CASES}).to_records(index=False),
    ],
)
def test_arrays_and_data_frames(given):
    assert read_observations(given) == WANTED


def test_a_lone_array_is_named_y():
    assert read_observations([1, 2], {"sd": "s"}) == {"y": {"values": [1, 2], "sd": "s"}}


def test_an_empty_line_of_a_lone_column_keeps_its_place(tmp_path):
    assert from_text(tmp_path, "cases\n1500,5\n\n0,25\n\n") == {"cases": {"values": CASES}}


def test_columns_of_settings_limits_and_dates(tmp_path):
    days = ["2024-02-28", "2024-03-01"]
    text = "date,a,a SD,b,err\n2024-02-28,<0.5,0.1,7,3\n2024-03-01,2,0.2,>9,4\n"
    noise = {"sd": 9, "family": "laplace", "b": {"sd": "err", "family": "normal"}}
    assert from_text(tmp_path, text, noise) == {
        "a": {"x": days, "values": [0.5, 2], "sd": [0.1, 0.2], "family": "laplace"}
        | {"below_limit": [True, False]},
        "b": {"x": days, "values": [7, 9], "sd": [3, 4], "family": "normal"}
        | {"above_limit": [False, True]},
    }
    assert noise["b"]["sd"] == "err"
    dated = pd.Series([1, 2], pd.to_datetime(["2024-02-28", "2024-03-01"]))
    assert read_observations(dated)["y"]["x"] == days


@pytest.mark.parametrize(
    ("content", "noise", "message"),
    [
        ("t,y\n1,2\n2,3 kg\n", None, r"'y' has '3 kg' in line 3 of .*not a number"),
        ("t,y\n1,2\n2,3\n3\n", None, "Line 4 .* has 1 cells"),
        ("t\ty\n1\t1,234\n", None, "thousands or decimals"),
        ("date,y\n01/02/2024,2\n", None, "line 2 .* Write dates as"),
        ("t,y\n1,2\n,3\n", None, "no x in line 3"),
        ("1,2\n3,4\n", None, "no header"),
        ("t,y,y\n1,2,3\n", None, "two columns named 'y'"),
        ("t,y\n", None, "no rows"),
        ("t,y\n1,2\n", {"z": {"sd": 1}}, "names a series 'z'"),
        ("t,y\n1,2\n", {"x": "dose"}, "names no column"),
        ('{"y": {"values": [[1, 2], [3, 4]]}}', None, r"shape \(2, 2\)"),
    ],
)
def test_what_is_unclear_is_refused_by_place(tmp_path, content, noise, message):
    with pytest.raises(ValueError, match=message):
        from_text(tmp_path, content, noise)
