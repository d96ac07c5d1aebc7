"""The flags of `marginald fit`."""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_USAGE = """\
marginald fit -p NAME[:LOWER:UPPER[:INITIAL]] ... [options] -- PROGRAM [ARGUMENT ...]
       marginald fit --pest CASE.pst | --petab PROBLEM.yaml [options]
       marginald fit MODEL [FILE.csv] [--FIELD VALUE ...] [options]"""
_EPILOG = """\
examples:
  marginald fit -p rate:0: -p z --jobs 8 -- ./simulate {rate} {z}
  marginald fit -p rate:0:3 --observations observed.csv --noise sd=0.5 \\
      --folder model --template model.tpl:model.in --output model.out -- ./run
  marginald fit glm trial.csv --family logistic --response y --factors site

The program runs once for each point, with no shell, and prints the log density last.
With observations, it gives its predictions of them instead.
`marginald fit MODEL --help` lists a model's fields. The exit status is 0 only if the job
converged: 1 if it failed, 2 for a wrong flag, and 3 if it ended without converging."""
_MOST_JOBS = 1024


@dataclass(frozen=True)
class Arguments:
    """`model_words` are the file and the flags that only the model's schema can explain."""

    flags: argparse.Namespace
    program: list[str]
    model: str | None
    model_words: list[str]


def read_arguments(parser: argparse.ArgumentParser, words: list[str]) -> Arguments:
    _add_flags(parser)
    cut = words.index("--") if "--" in words else len(words)
    own, program = words[:cut], words[cut + 1 :]
    asks_help = [word for word in own if word in ("-h", "--help")]
    flags, rest = parser.parse_known_args([word for word in own if word not in asks_help])
    model = rest.pop(0) if rest and not rest[0].startswith("-") else None
    if asks_help and model is None:
        parser.parse_args(asks_help)
    if rest and model is None:
        parser.error(f"there is no flag {rest[0]}. A model's own flags come after its name.")
    if model is not None and program:
        parser.error(f"{model!r} is read as a model's name. Give a model or a program, not both.")
    if model is not None and ("/" in model or any(word.startswith("{") for word in rest)):
        parser.error(f"{model!r} is read as a model's name. Put -- before a program.")
    case = "--pest" if flags.pest else "--petab" if flags.petab else None
    if case and (model or program or (flags.pest and flags.petab)):
        parser.error(f"{case} brings its own model. Give no other, and no program.")
    if case and (flags.observations or flags.gradient):
        parser.error(f"{case} takes no --observations or --gradient. Its files give the data.")
    if flags.gradient and flags.observations:
        parser.error("--gradient is that of a log density. Leave it out with --observations.")
    has_data = case or flags.observations or flags.request or flags.resume
    if flags.predictions and program and not has_data:
        parser.error("--predictions are those of observations. Give them with --observations.")
    if not program and (flags.folder or flags.templates or flags.outputs):
        parser.error("--folder, --template and --output are for a program, which goes after --.")
    if not (model or program or case or flags.request or flags.resume or flags.cancel):
        parser.error("name a model, or put a program after --.")
    if program and not (flags.parameters or flags.request or flags.resume):
        parser.error("declare the program's parameters, as in -p mu -p sigma:0:")
    return Arguments(flags, program, model, rest + asks_help)


def _add_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage, parser.epilog, parser.allow_abbrev = _USAGE, _EPILOG, False
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    many: dict[str, Any] = {"action": "append", "default": []}

    add = parser.add_argument_group("the posterior").add_argument
    add("-p", "--parameter", dest="parameters", type=_parameter, metavar="SPEC", **many,
        help="NAME[:LOWER:UPPER[:INITIAL]], with nothing for no bound")  # fmt: skip
    add("--prior", dest="priors", type=_prior, metavar="SPEC", **many,
        help="NAME=FAMILY[,FIELD=VALUE...], as in mu=normal,mean=0,sd=3")  # fmt: skip
    add("--periodic", metavar="NAME", **many, help="this parameter's two bounds are one point")
    add("--modes", choices=("search", "one"), help="`one` skips the search for other modes")
    add("--request", metavar="FILE", help="any request as JSON; the flags add to it")
    add("--observations", metavar="FILE", help="data to predict: a column for each series, or JSON")
    add("--noise", type=_noise, metavar="SPEC", **many,
        help="[SERIES:]KEY=VALUE,..., as in sd=0.5 or cases:family=poisson")  # fmt: skip
    add("--pest", metavar="FILE", help="a PEST control file, which gives the model and its data")
    add("--petab", metavar="FILE", help="a PEtab problem's YAML file, which does too")

    add = parser.add_argument_group("the program").add_argument
    add("-j", "--jobs", type=_jobs, default=1, metavar="N", help="runs at once [1]")
    add("--timeout", type=_positive, metavar="SECONDS", help="a longer run is an error [none]")
    add("--folder", metavar="DIR", help="each run works in a copy of it, and paths start there")
    add("--template", dest="templates", type=_template, metavar="FROM:TO", **many,
        help="write an input file, with a value for each {name}")  # fmt: skip
    add("--output", dest="outputs", type=_output_file, metavar="FILE[:INSTRUCTIONS]", **many,
        help="read the answer from this file, and not from what is printed")  # fmt: skip
    add("--gradient", action="store_true", default=None, help="its JSON line has `gradient` too")
    add("--retries", type=_count, metavar="N", help="further tries of a failed point [2]")
    add("--on-error", choices=("auto", "fail", "zero"), help="what an error at a point means")

    add = parser.add_argument_group("the job").add_argument
    add("--tolerance", type=_positive, metavar="ERROR", help="the worst CDF error wanted [0.01]")
    add("--seed", type=int, metavar="N", help="the same seed gives the same numbers")
    add("--max-evaluations", type=_positive, metavar="N", help="a budget")
    add("--max-seconds", type=_positive, metavar="SECONDS", help="a budget")
    add("--label", metavar="TEXT", help="the job's name in its report")
    add("--resume", metavar="JOB", help="go on with a job, from its stored evaluations")
    add("--cancel", metavar="JOB", help="cancel a job, and do nothing else")
    add("--url", help="the service; by default MARGINALD_URL, or else a local one")

    add = parser.add_argument_group("output").add_argument
    add("--report", type=_output, metavar="FILE", help="write the report, as one HTML page")
    add("--draws", type=_output, metavar="FILE", help="write joint draws, as CSV")
    add("--predictions", type=_output, metavar="FILE", help="write data and bands, as CSV")
    add("--json", action="store_true", help="print the whole result as JSON, and no table")
    add("-q", "--quiet", action="store_true", help="show no progress")


def _parameter(text: str) -> dict[str, str]:
    """The numbers stay text, which the service reads and checks."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) not in (1, 3, 4) or not parts[0]:
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}. Write it like mu, sigma:0: or p:0:1:0.5, with both colons."
        )
    fields = zip(("name", "lower", "upper", "initial"), parts, strict=False)
    return {field: part for field, part in fields if part}


def _prior(text: str) -> tuple[str, dict[str, str]]:
    name, _, rest = (part.strip() for part in text.partition("="))
    family, *fields = (part.strip() for part in rest.split(","))
    pairs = [field.partition("=") for field in fields]
    if not (name and family.isidentifier() and all(value for _, _, value in pairs)):
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}. Write it like mu=normal,mean=0,sd=3."
        )
    return name, {"family": family} | {key.strip(): value.strip() for key, _, value in pairs}


def _noise(text: str) -> tuple[str | None, dict[str, str | float]]:
    """The series, or None for all, and its fields. Text is a family, a parameter or a column."""
    head, _, _ = text.partition("=")
    series, colon, _ = head.rpartition(":")
    pairs = [field.partition("=") for field in text[len(series + colon) :].split(",")]
    if not all(key.strip().isidentifier() and value.strip() for key, _, value in pairs):
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}. Write it like sd=0.5 or cases:family=student_t,df=4,sd=sigma."
        )
    fields = {key.strip().lower(): _number_or_name(value.strip()) for key, _, value in pairs}
    return series.strip() or None, fields


def _number_or_name(text: str) -> str | float:
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text


def _template(text: str) -> tuple[str, str]:
    source, _, target = text.rpartition(":")
    if not (source and target):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}. Write it like model.tpl:model.in.")
    return source, target


def _output_file(text: str) -> tuple[str, str | None]:
    name, _, instructions = text.partition(":")
    if not name:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}. Write it like model.out.")
    return name, instructions or None


def _count(text: str) -> int:
    if text.isdecimal():
        return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more.")


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0.")


def _jobs(text: str) -> int:
    if text.isdecimal() and 1 <= int(text) <= _MOST_JOBS:
        return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to {_MOST_JOBS}.")


def _output(text: str) -> Path:
    """Checked now, and not after a day's work."""
    path = Path(text).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a file in a folder that exists.")
    return path
