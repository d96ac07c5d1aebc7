"""Run a program as a model: write its input files, run it, and read what it wrote."""

from marginald_client.programs.errors import RunError, SetupError
from marginald_client.programs.program import Program

__all__ = ["Program", "RunError", "SetupError"]
