"""What a program is given, and how what it prints is read."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from marginald_service.fit.building import read_text
from marginald_service.fit.program import Program, read_record
from marginald_service.fit.session import FitError


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("-12.5", -12.5),
        ("-1.25D+01", -12.5),
        ("-.125E2", -12.5),
        ("[1] -12.5", -12.5),
        ("\N{MINUS SIGN}12.5", -12.5),
        ("-Infinity", -math.inf),
        ("[1] -Inf", -math.inf),
        ('{"log_density": -Infinity}', -math.inf),
        ("-nan", math.nan),
        ("[1] NA", math.nan),
    ],
)
def test_numbers_are_read_as_languages_print_them(line, value):
    assert float(read_record(line)["log_density"]) == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize("line", ["", "-12,5", "1 2", "1_0", "done in 3", '{"lp": 1}', "{" * 9999])
def test_nothing_else_is_taken_for_a_number(line):
    assert read_record(line) is None


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_value_reaches_the_program_with_every_digit(value):
    words = Program(["run", "--a={a}", "{a[1]}", "{other}"]).arguments({"a": value, "a[1]": 2})
    assert float(words[1].removeprefix("--a=")) == value
    assert words[2:] == ["2", "{other}"]


def test_a_misspelt_name_is_not_passed_on():
    with pytest.raises(FitError, match=r"\{rat\} names no parameter"):
        Program(["run", "{rat}"]).arguments({"rate": 1})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_table_is_decoded_as_spreadsheets_save_it(tmp_path, encoding):
    (tmp_path / "table.csv").write_bytes("y;größe\r\n1;2\r\n".encode(encoding))
    assert read_text(str(tmp_path / "table.csv")) == "y;größe\r\n1;2\r\n"
