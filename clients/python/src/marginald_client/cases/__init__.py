"""Fits that other tools' files describe in full: PEST cases and PEtab problems."""

from pathlib import Path

from marginald_client.cases.pest.case import PestCase
from marginald_client.cases.petab.problem import PetabProblem
from marginald_client.programs.errors import SetupError
from marginald_client.programs.files import PathLike
from marginald_client.programs.simulator import Case

__all__ = ["PestCase", "PetabProblem", "read_case"]


def read_case(path: PathLike) -> Case:
    """The PEST case or PEtab problem in a file, which is told by the end of its name."""
    suffix = Path(path).suffix.lower()
    if suffix == ".pst":
        return PestCase(path)
    if suffix in (".yaml", ".yml"):
        return PetabProblem(path)
    raise SetupError(
        f"{path} is neither a PEST control file (.pst) nor a PEtab problem (.yaml). To run a "
        "program, give Program(command, ...)."
    )
