"""Calibrate a simulator, or find the marginals of a log posterior, with a marginald service."""

from marginald_client.calls import calibrate, fit_model, marginals, refine, resume
from marginald_client.cases import PestCase, PetabProblem
from marginald_client.errors import FunctionError, MarginaldError, NotConvergedWarning
from marginald_client.fit import Fit, Marginal
from marginald_client.job_calls import (
    cancel,
    export_job,
    fetch,
    fetch_evaluations,
    import_job,
    interim,
    jobs,
    submit,
    wait,
)
from marginald_client.programs import Program, RunError, SetupError
from marginald_client.series import Series

__all__ = [
    "Fit",
    "FunctionError",
    "Marginal",
    "MarginaldError",
    "NotConvergedWarning",
    "PestCase",
    "PetabProblem",
    "Program",
    "RunError",
    "Series",
    "SetupError",
    "calibrate",
    "cancel",
    "export_job",
    "fetch",
    "fetch_evaluations",
    "fit_model",
    "import_job",
    "interim",
    "jobs",
    "marginals",
    "refine",
    "resume",
    "submit",
    "wait",
]
