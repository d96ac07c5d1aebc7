"""The marginal distributions of a log posterior, from a marginald service."""

from marginald_client.calls import fetch, fit_model, marginals, refine, resume, submit, wait
from marginald_client.fit import Fit, Marginal, NotConvergedWarning
from marginald_client.pull import FunctionError
from marginald_client.service import MarginaldError

__all__ = [
    "Fit",
    "FunctionError",
    "Marginal",
    "MarginaldError",
    "NotConvergedWarning",
    "fetch",
    "fit_model",
    "marginals",
    "refine",
    "resume",
    "submit",
    "wait",
]
