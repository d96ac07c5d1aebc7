"""Build a job's request from the command's flags and files."""

import argparse
import codecs
import json
import re
import sys
from pathlib import Path
from typing import Any

from marginald_client.observations import named_parameters
from marginald_client.programs.simulator import Case
from marginald_service.fit.arguments import Arguments
from marginald_service.fit.own_model import OwnModel
from marginald_service.fit.session import FitError

_PLAIN_FIELDS = (
    *("tolerance", "seed", "max_evaluations", "max_seconds", "label"),
    *("on_error", "retries", "gradient"),
)
_SET_AT_THE_START = ("model", "data", "context", "earlier_evaluations", "pull", "seed")
_LONGEST_LABEL = 200
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def build_request(
    arguments: Arguments, from_file: dict[str, Any], own: OwnModel, model: dict[str, Any] | None
) -> dict[str, Any]:
    """`model` is the service's description of the registered model, if one is named."""
    request, label = from_file | own.fields, own.label
    if model is not None:
        data, file = _model_data(arguments, model)
        request["model"], label = model["name"], f"{model['name']} {file or ''}".strip()
        if data:
            request["data"] = _object(request.get("data"), "data") | data
    elif own.simulator:
        if request.get("model") or request.get("callback"):
            raise FitError("The request names a model or a callback, so it needs no program.")
        request = pool_fields(arguments) | request | {"pull": True}
    if label:
        request.setdefault("label", label[:_LONGEST_LABEL])
    priors_are_data = _takes_priors(model) if model else bool(request.get("model"))
    return _with_flags(request, arguments.flags, priors_are_data, own.case)


def build_changes(
    arguments: Arguments, from_file: dict[str, Any], own: OwnModel, model: dict[str, Any] | None
) -> tuple[dict[str, Any], list[str]]:
    """What the flags change in a resumed job of that `model`, and the fields that they cannot.

    The latter are no error, so that the first command can be repeated with --resume added.
    """
    priors_are_data = model is not None and _takes_priors(model)
    request = _with_flags(from_file | own.fields, arguments.flags, priors_are_data, own.case)
    if arguments.model_words:
        request["data"] = None
    changes = {name: value for name, value in request.items() if name not in _SET_AT_THE_START}
    return changes, [name for name in _SET_AT_THE_START if name in request]


def pool_fields(arguments: Arguments) -> dict[str, Any]:
    """The method spends points to keep several workers busy, so it is told how many there are."""
    return {"workers": arguments.flags.jobs} if arguments.flags.jobs > 1 else {}


def read_text(name: str) -> str:
    """A file, or standard input for `-`, in the encodings that spreadsheets save."""
    try:
        content = sys.stdin.buffer.read() if name == "-" else Path(name).expanduser().read_bytes()
    except OSError as error:
        raise FitError(f"Cannot read {name}: {error.strerror}.") from error
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    if b"\0" in content:
        raise FitError(f"{name} is not text. Save a workbook as CSV, and unpack an archive.")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def read_request(name: str | None) -> dict[str, Any]:
    """The file of --request, if there is one."""
    if name is None:
        return {}
    try:
        # Infinity and NaN go on as text, since strict JSON has neither.
        return _object(json.loads(read_text(name), parse_constant=str), "the request")
    except (ValueError, RecursionError) as error:
        raise FitError(f"{name} is not JSON: {error}.") from error


def _object(value: Any, what: str) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise FitError(f"In the file of --request, {what} must be a JSON object.")
    return dict(value or {})


def _takes_priors(model: dict[str, Any]) -> bool:
    return "priors" in (model.get("data_schema") or {}).get("properties", {})


def _with_flags(
    request: dict[str, Any], flags: argparse.Namespace, priors_are_data: bool, case: Case | None
) -> dict[str, Any]:
    request |= {name: vars(flags)[name] for name in _PLAIN_FIELDS if vars(flags)[name] is not None}
    if flags.modes:
        method = request.get("method") or "adaptive"
        method = method if isinstance(method, dict) else {"name": method}
        request["method"] = method | {"modes": flags.modes}
    additions = [(name, {"periodic": True}) for name in flags.periodic]
    if priors_are_data and flags.priors:
        data = request["data"] = _object(request.get("data"), "data")
        data["priors"] = _object(data.get("priors"), "data.priors") | dict(flags.priors)
    else:
        additions += [(name, {"prior": prior}) for name, prior in flags.priors]
    if case:
        changes = [*flags.parameters, *({"name": name, **fields} for name, fields in additions)]
        request["parameters"] = _of_case(case, changes, request["observations"])
    elif flags.parameters or additions:
        request["parameters"] = _parameters(request.get("parameters"), flags.parameters, additions)
    return request


def _of_case(
    case: Case, changes: list[dict[str, Any]], observations: dict[str, Any]
) -> list[dict[str, Any]]:
    """A case's parameters with the flags' changes. A new one must be named by --noise."""
    parameters = case.parameters_with(changes)
    named = named_parameters(observations)
    case.check_names(each["name"] for each in parameters if each["name"] not in named)
    return parameters


def _parameters(
    listed: Any, declared: list[dict[str, str]], additions: list[tuple[str, dict[str, Any]]]
) -> list[dict[str, Any]]:
    """Those of the request's file, each updated by a `-p` of its name, and then the other `-p`."""
    if not isinstance(listed, list | None):
        raise FitError("To add flags to the request's parameters, write those as a JSON list.")
    records = [dict(each) if isinstance(each, dict) else {"name": each} for each in listed or []]
    from_file = {str(record.get("name")): record for record in records}
    for parameter in declared:
        if parameter["name"] in from_file:
            from_file[parameter["name"]].update(parameter)
        else:
            records.append(dict(parameter))
    by_name = {str(record.get("name")): record for record in records}
    for name, fields in additions:
        if name not in by_name:
            raise FitError(f"--prior or --periodic names {name!r}. Declare it too, with -p.")
        by_name[name].update(fields)
    return records


def _model_data(arguments: Arguments, model: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """The model's `data` and the name of its file. Each field of the schema is a flag."""
    parser = argparse.ArgumentParser(
        f"marginald fit {model['name']}",
        description=model["description"].replace("%", "%%"),
        epilog="`marginald fit --help` lists the other flags.",
        allow_abbrev=False,
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("table", nargs="?", metavar="FILE", help="CSV or TSV; - is standard input")
    schema = model.get("data_schema") or {}
    for name, field in schema.get("properties", {}).items():
        if name not in ("table", "priors", "help") and re.fullmatch(r"\w+", name):
            _add_field(parser, name, field)
    data = vars(parser.parse_args(arguments.model_words))
    if file := data.get("table"):
        data["table"] = read_text(file)
    elif "table" in schema.get("required", ()) and not arguments.flags.request:
        parser.error("give the table's file after the model's name.")
    return data, file


def _add_field(parser: argparse.ArgumentParser, name: str, field: dict[str, Any]) -> None:
    kinds = {choice.get("type") for choice in field.get("anyOf", [field])} - {"null"}
    default = field.get("default")
    words = [field.get("description"), ", ".join(map(str, field.get("enum", ())))]
    words.append(None if default is None else f"[{default}]")
    options: dict[str, Any] = {"help": " ".join(filter(None, words)).replace("%", "%%")}
    if kinds == {"array"}:
        options |= {"nargs": "+", "action": _ExtendByCommas, "metavar": "NAME"}
    elif kinds == {"boolean"}:
        options |= {"type": _truth, "metavar": "yes|no"}
    elif kinds in ({"number"}, {"integer"}):
        options |= {"type": float if "number" in kinds else int}
    elif kinds != {"string"}:
        options |= {"type": read_text, "metavar": "FILE"}
    parser.add_argument(f"--{name.replace('_', '-')}", dest=name, **options)


class _ExtendByCommas(argparse.Action):
    """`--factors a b`, `--factors a,b` and `--factors a --factors b` are the same."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        names = [name.strip() for word in values for name in word.split(",") if name.strip()]
        setattr(namespace, self.dest, [*getattr(namespace, self.dest, ()), *names])


def _truth(text: str) -> bool:
    if text.lower() not in _TRUTH:
        raise argparse.ArgumentTypeError(f"{text!r} is neither yes nor no.")
    return _TRUTH[text.lower()]
