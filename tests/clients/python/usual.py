"""The usual test posterior, as a user of the Python client writes it."""

import numpy as np

from tests.support.callback import log_density, worst_error

BOUNDS = {"mu": None, "rate": (0, np.inf)}


def at_point(point):
    return log_density([point])[0]


def is_right(fit, *truth):
    return fit.converged and worst_error(fit.result, *truth) < 0.02
