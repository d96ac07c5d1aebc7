"""The model that runs on the user's side: a program, a PEST case or a PEtab problem."""

import argparse
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from marginald_client.cases import PestCase, PetabProblem
from marginald_client.observations import read_observations
from marginald_client.programs import Program
from marginald_client.programs.simulator import Case, Simulator
from marginald_service.fit.arguments import Arguments
from marginald_service.fit.isolated import Isolated
from marginald_service.fit.session import FitError


@dataclass(frozen=True)
class OwnModel:
    """`fields` are those of a request that the model's files and the observations give."""

    simulator: Simulator | None
    label: str = ""
    fields: dict[str, Any] = field(default_factory=dict)
    case: Case | None = None


def read_own_model(arguments: Arguments, request: dict[str, Any]) -> OwnModel:
    """`request` is that of --request, whose observations the flags replace or add noise to."""
    try:
        return _read(arguments, request)
    except ValueError as error:
        raise FitError(str(error)) from error
    except OSError as error:
        raise FitError(f"Cannot read {error.filename}: {error.strerror}.") from error


def _read(arguments: Arguments, request: dict[str, Any]) -> OwnModel:
    flags = arguments.flags
    if flags.pest or flags.petab:
        return _read_case(flags, request)
    observations = _observations(flags, request.get("observations"))
    fields = {"observations": observations} if observations else {}
    if not arguments.program:
        return OwnModel(None, fields=fields)
    program = Program(
        arguments.program,
        folder=flags.folder,
        templates=flags.templates,
        outputs=dict(flags.outputs),
        timeout=flags.timeout,
    )
    simulator = program.for_observations(observations) if observations else program
    return OwnModel(simulator, " ".join(arguments.program), fields)


def _read_case(flags: argparse.Namespace, request: dict[str, Any]) -> OwnModel:
    if given := request.keys() & {"parameters", "observations"}:
        raise FitError(
            f"The case's files give its {min(given)}, so leave them out of --request. Change them "
            "with -p, --prior and --noise."
        )
    case = PestCase(flags.pest, timeout=flags.timeout) if flags.pest else PetabProblem(flags.petab)
    observations = {name: dict(fields) for name, fields in case.observations.items()}
    for series, fields in flags.noise:
        if series is not None and series not in observations:
            raise FitError(f"--noise names {series!r}. The series are {', '.join(observations)}.")
        for name in observations if series is None else [series]:
            observations[name] |= fields
    simulator = case if flags.pest else Isolated(case, flags.timeout)
    label = Path(flags.pest or flags.petab).name
    return OwnModel(simulator, label, {"observations": observations}, case)


def _observations(flags: argparse.Namespace, in_request: Any) -> dict[str, Any] | None:
    noise: dict[str, Any] = {}
    for series, fields in flags.noise:
        (noise if series is None else noise.setdefault(series, {})).update(fields)
    if flags.observations:
        return read_observations(Path(flags.observations), noise)
    if isinstance(in_request, dict) and in_request:
        return read_observations(in_request, noise)
    if noise:
        raise FitError("--noise describes observations. Give those too, with --observations.")
    return None
