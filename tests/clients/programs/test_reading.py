"""What a program is given, and how what it writes is read."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from marginald_client.programs import Program, SetupError
from marginald_client.programs.errors import OutputError
from marginald_client.programs.instructions import Instructions
from marginald_client.programs.numbers import within_width
from marginald_client.programs.outputs import Output, read_answer, read_record
from marginald_client.programs.templates import Template, write_inputs

TWO = {"prey": {"values": [1, 2], "x": [0, 1]}, "wolf pack": {"values": [3, None], "x": [0, 1]}}
ONE = {"y": {"values": [1, 2], "x": [0, 1]}}


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("-12.5", -12.5),
        ("-1.25D+01", -12.5),
        ("-.125E2", -12.5),
        ("-1.23+120", -1.23e120),
        ("0.5-100", 0.5e-100),
        ("[1] -12.5", -12.5),
        ("\N{MINUS SIGN}12.5", -12.5),
        ("-Infinity", -math.inf),
        ("[1] -Inf", -math.inf),
        ('{"log_density": -Infinity}', -math.inf),
        ("-nan", math.nan),
        ("-nan(ind)", math.nan),
        ("[1] NA", math.nan),
    ],
)
def test_numbers_are_read_as_languages_print_them(line, value):
    assert read_record(line)["log_density"] == pytest.approx(value, nan_ok=True, abs=0)


@pytest.mark.parametrize("line", ["", "-12,5", "1 2", "1_0", "1-100", "***", "in 3", "{" * 9999])
def test_nothing_else_is_taken_for_a_number(line):
    assert read_record(line) is None


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_value_reaches_the_program_with_every_digit(value):
    words = Program(["true", "--a={a}", "{a[1]}", "{other}"]).arguments({"a": value, "a[1]": 2})
    assert float(words[1].removeprefix("--a=")) == value
    assert words[2:] == ["2", "{other}"]


def test_a_misspelt_name_is_not_passed_on(tmp_path):
    with pytest.raises(SetupError, match=r"\{rat\} names no parameter"):
        Program(["true", "{rat}"]).arguments({"rate": 1})
    (tmp_path / "t").write_text("a = {a}\nrate = {rat}\n")
    with pytest.raises(SetupError, match=r"lack \{rate\}.*\{rat\} on line 2 of t"):
        Program("true", folder=tmp_path, templates={"t": "in"}).arguments({"a": 1, "rate": 1})


@given(st.floats(1e-90, 1e90), st.sampled_from([1, -1]), st.integers(9, 25))
def test_a_space_is_filled_with_as_many_digits_as_it_holds(size, sign, width):
    text = within_width(sign * size, width)
    assert len(text) <= width
    assert "." in text
    assert float(text) == pytest.approx(sign * size, rel=10.0 ** (7 - width), abs=0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("template", "written"),
    [
        ("é {Rate} {rate:8.2f} ${HOME} {\r\n", "é 0.3333333333333333     0.33 ${HOME} {\n"),
        ("PTF ~\r\n~RATE  ~~ rate     ~,{x}\r\n", ".3333333    .3333333,{x}\n"),
    ],
)
def test_a_template_is_filled(tmp_path, encoding, template, written):
    (tmp_path / "model.tpl").write_bytes(template.encode(encoding))
    write_inputs([Template.read(tmp_path, "MODEL.TPL", "in\\put")], {"rate": 1 / 3}, tmp_path)
    assert (tmp_path / "in/put").read_bytes() == written.encode()


@pytest.mark.parametrize("name", ["../x", "/tmp/x", "a/../../x", "..\\x", "link/x", "C:\\x", ".."])
def test_no_file_of_a_run_lies_outside_its_folder(tmp_path, name):
    (folder := tmp_path / "model").mkdir()
    (folder / "t").write_text("{a}")
    (folder / "link").symlink_to(tmp_path)
    for files in ({"templates": {"t": name}}, {"outputs": name}):
        with pytest.raises(SetupError, match="outside the folder"):
            Program("true", folder=folder, **files)


@pytest.fixture
def read(tmp_path):
    def read(text, observations, instructions=None):
        (tmp_path / "out").write_bytes(text.encode())
        if instructions:
            (tmp_path / "ins").write_text(instructions)
        output = Output("out", instructions and Instructions.read(tmp_path / "ins"))
        record = read_answer([output], tmp_path, tmp_path / "printed", observations)
        return record.get("predictions", record)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "t,prey,wolf pack\n0,1.5,-3\n1,2.5,4e120\n",
        '\ufeff"","Prey","WOLF PACK"\r\n"1",1.5,-3\r\n"2",2.5,4e120\r\n',
        '"prey" "wolf pack"\n"1" 1.5 -3\n"2" 2.5 4e120\n',
        "t;prey;wolf pack\n0;1,5;-3\n1;2,5;4e120\n",
        "# t\tprey\twolf pack\n0\t1.5\t-3 # first\n! so far so good\n\n1\t\t2.5\t4e120\n",
        ' Model of prey, 2 rows\n*****\n t prey "wolf pack"\n d  kg  kg\n ----\n'
        " 0. 1.5D0-3.0\n 1. .25E+01 0.4+121\n Done in 3 s\n",
        "time, prey, wolf pack, junk\n1, 2.5, 4e120, ****\n0.5, 9, 9, a\n0, 1.5, -3, 0\n",
        'a log\n{"predictions": {"prey": [1.5, 2.5], "wolf pack": [-3, 4e120]}}\n',
        '{"prey": [1.5, "2.5"], "wolf pack": [-3, 4e120]}',
    ],
)
def test_a_table_is_read_as_programs_write_it(read, text):
    assert read(text, TWO) == {"prey": [1.5, 2.5], "wolf pack": [-3, 4e120]}


@pytest.mark.parametrize("text", ["1.5\n2.5\n", "# y\n1.5, 2.5\n", "0 1.5\n1 2.5\n", "Y\n1.5\n2.5"])
def test_one_series_needs_no_header(read, text):
    assert read(text, ONE) == {"y": [1.5, 2.5]}


def test_stars_are_a_fault_only_where_a_value_is_observed(read):
    header = 'prey "wolf pack"\n'
    assert math.isnan(read(f"{header}1.0 3.0\n2.0*****\n", TWO)["wolf pack"][1])
    with pytest.raises(OutputError, match="overflow stars for value 1 of 'wolf pack'"):
        read(f"{header}1.0*****\n2.0 4.0\n", TWO)


@pytest.mark.parametrize(
    ("text", "observations", "said"),
    [
        ("t y\n0 1.5\n", ONE, "gave 1 values of 'y', whose observations are 2"),
        ("t y\n0 1.5\n1\n", ONE, "1 cells for 2 names on line 3"),
        ("t y\n0 1.5\n1 oops\n", ONE, "text for a number on line 3"),
        ("t a b\n0 1 1\n1 2 2\n", ONE, "under the name 'y', only t, a, b"),
        ("********\n", None, "sign of an overflow"),
        ("", None, "wrote nothing in out"),
        ('{"lp": 1}', None, "not a number"),
    ],
)
def test_an_output_that_does_not_fit_is_named(read, text, observations, said):
    with pytest.raises(OutputError, match=said):
        read(text, observations)


LISTING = """\
STAGE 2 of the trial
STAGE 2 final
 depth=1.5m,  2.5,3.5   4.5
1234.5678-900.25   77.125 x
 a b c 8.5
"""


def test_each_instruction_finds_its_number(read):
    instructions = """pif @
        @STAGE 2@ @final@
        L1 @=@ !Y1! @m@ !dum! !y2!
        & w !y3!
        l1 [y4]1:9 [y5]10:16 (y6)22:23
        l1 t5 w !y_7!"""
    values = read(LISTING, {"y": {"values": [0] * 7}}, instructions)["y"]
    assert values == [1.5, 3.5, 4.5, 1234.5678, -900.25, 77.125, 8.5]
    assert read(LISTING, None, "pif @\nl5 w w w w !lp!") == {"log_density": 8.5}


@pytest.mark.parametrize(
    ("instructions", "error", "said"),
    [
        ("l1 !y!", SetupError, "Line 1 of ins must be `pif`"),
        ("pif @\n!y!", SetupError, "Line 2 of ins must start with a marker"),
        ("pif @\n\nl1 @x !y!", SetupError, "Line 3 of ins has a @ with no partner"),
        ("pif @\nl1 [y]9:2", SetupError, "columns must rise"),
        ("pif @\nl1 y", SetupError, "'y', which is no instruction"),
        ("pif @\n@STAGE 3@", OutputError, "line 2 of ins.*no 'STAGE 3'"),
        ("pif @\nl1 !y!", OutputError, "at its line 1, 'STAGE' for y is not a number"),
        ("pif @\nl6 !y!", OutputError, "the file has ended"),
        ("pif @\nl4 (y)17:18", OutputError, "columns 17 to 18 are blank"),
    ],
)
def test_a_wrong_instruction_is_named_by_its_line(read, instructions, error, said):
    with pytest.raises(error, match=said):
        read(LISTING, ONE, instructions)
