"""The marginal distributions of a log posterior, from a marginald service."""

from marginald_client.calls import (
    cancel,
    fetch,
    fetch_evaluations,
    fit_model,
    interim,
    jobs,
    marginals,
    refine,
    resume,
    submit,
    wait,
)
from marginald_client.errors import FunctionError, MarginaldError, NotConvergedWarning
from marginald_client.fit import Fit, Marginal

__all__ = [
    "Fit",
    "FunctionError",
    "Marginal",
    "MarginaldError",
    "NotConvergedWarning",
    "cancel",
    "fetch",
    "fetch_evaluations",
    "fit_model",
    "interim",
    "jobs",
    "marginals",
    "refine",
    "resume",
    "submit",
    "wait",
]
