"""Refuse a normal regression with no residuals, whose posterior piles up at sigma = 0."""

import math
from collections.abc import Sequence

import numpy as np

from marginald_worker.contract.parameters import Parameter
from marginald_worker.inference.posterior import priors
from marginald_worker.inference.problem import Array
from marginald_worker.models.model import DataError

# Residuals below this share of the terms that make them are rounding.
_ROUNDING = 2e-14
# A fit that is not exact nearly always shows it in the first rows, at far less cost.
_FIRST_ROWS = 1000


def refuse_exact_fit(
    names: Sequence[str],
    design: Array,
    y: Array,
    offset: Array,
    sigma_prior: object,
    requested: Sequence[Parameter],
) -> None:
    """Raise `DataError` if an exact fit makes the posterior improper within the `requested` bounds.

    `design` is (k, rows), with a row for each of the coefficients in `names`.
    """
    first = slice(_FIRST_ROWS)
    if not _exact_fit(design[:, first], y[first], offset[first]):
        return
    if not (found := _exact_fit(design, y, offset)):
        return
    coefficients, freedom = found
    # Near 0, the posterior of sigma is its prior times sigma to the power of -freedom.
    if freedom < _order_at_zero(sigma_prior):
        return
    at_peak = dict(zip(names, coefficients, strict=True)) | {"sigma": 0.0}
    if any(_excludes(each, at_peak[each.name]) for each in requested if each.name in at_peak):
        return
    raise DataError(
        "data.table",
        "The predictors fit the response exactly, so there is no noise to estimate and the "
        "posterior piles up at sigma = 0. Check that no predictor is the response in another "
        "form. If the data are exact on purpose, fix sigma or give it a lower bound above 0 in "
        "`parameters`.",
    )


def _exact_fit(design: Array, y: Array, offset: Array) -> tuple[Array, int] | None:
    """The coefficients and the residual degrees of freedom, or None if there are residuals."""
    size = np.abs(design).max(axis=1).clip(min=1e-100)
    x = design.T / size
    fitted, _, rank, _ = np.linalg.lstsq(x, y - offset)
    fitted += np.linalg.lstsq(x, y - offset - x @ fitted)[0]
    terms = np.abs(x) @ np.abs(fitted) + np.abs(offset)
    if np.abs(y - offset - x @ fitted).max() > _ROUNDING * terms.max():
        return None
    return fitted / size, len(y) - int(rank)


def _order_at_zero(prior: object) -> float:
    """The power of x at which a prior's mass below x vanishes."""
    match prior:
        case priors.LognormalPrior() | priors.InverseGammaPrior():
            return math.inf
        case priors.GammaPrior(shape=shape) | priors.BetaPrior(shape1=shape):
            return shape
    return 1.0


def _excludes(parameter: Parameter, value: float) -> bool:
    slack = 1e-9 * abs(value)
    below = parameter.lower is not None and value + slack < parameter.lower
    return below or (parameter.upper is not None and value - slack > parameter.upper)
