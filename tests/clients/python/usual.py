"""The usual test posterior and calibration, as a user of the Python client writes them."""

import numpy as np
from scipy import stats

from tests.support.callback import log_density, worst_error

BOUNDS = {"mu": None, "rate": (0, np.inf)}
SLOPE = {"slope": stats.norm(0, 2)}
HEIGHTS = np.array([1.2, 1.9, 3.4, 3.8])
LINE = {"height": {"values": HEIGHTS, "sd": 0.5}}


def line(x, length=4):
    return x[0] * np.arange(1, length + 1)


def exact_slope(heights=HEIGHTS, sd=0.5):
    """The posterior of `SLOPE`, given heights at 1, 2, ... that may have gaps."""
    x = np.arange(1, len(heights) + 1) * np.isfinite(heights)
    precision = x @ x / sd**2 + 1 / 4
    return {"slope": stats.norm(x @ np.nan_to_num(heights) / sd**2 / precision, precision**-0.5)}


def at_point(point):
    return log_density([point])[0]


def is_right(fit, *truth):
    return fit.converged and worst_error(fit.result, *truth) < 0.02
