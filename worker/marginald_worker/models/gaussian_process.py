"""Gaussian process regression: its hyperparameters, with predictions as latents."""

from dataclasses import replace
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field

from marginald_worker.contract.fields import Listed, RequestModel, Text, one_of
from marginald_worker.contract.tolerant import is_empty, quoted
from marginald_worker.inference.posterior.priors import LognormalPrior
from marginald_worker.inference.problem import Array
from marginald_worker.models import data_warnings
from marginald_worker.models.bayes_rule import Priors, Unknown, posterior
from marginald_worker.models.data_frame import DecimalField, Table, TableField, read_data, spread_of
from marginald_worker.models.model import BoundModel, DataError, Model

Kernel = Literal["matern52", "matern32", "squared_exponential"]

# Each evaluation costs the cube of the rows.
_MOST_ROWS = 1000
_MOST_PREDICTIONS = 1000
_MOST_INPUTS = 20
_JITTER = 1e-10


class GaussianProcessData(RequestModel):
    """A row for each observation."""

    verbatim = ("table", "predict")

    table: TableField
    decimal: DecimalField = None
    response: Text = "y"
    inputs: Annotated[list[Text], Listed] | None = Field(
        default=None, description="All other columns if absent."
    )
    kernel: Annotated[Kernel, one_of(get_args(Kernel))] = "matern52"
    predict: TableField = Field(
        default=None, description="Inputs at which to give the function, as latents f[1], f[2], ..."
    )
    priors: Priors = Field(default_factory=dict)


def _bind(given: Any) -> BoundModel:
    data = read_data(GaussianProcessData, given)
    wanted = [data.response, *(data.inputs or [])]
    table = Table(data.table, "data.table", _MOST_ROWS, wanted, data.decimal)
    y = table.numbers(data.response)
    names = list(dict.fromkeys(data.inputs or [n for n in table.names if n != data.response]))
    if not 0 < len(names) <= _MOST_INPUTS:
        raise DataError("data.inputs", f"Give 1 to {_MOST_INPUTS} inputs, not {len(names):,}.")
    x = _inputs(table, names, listed=bool(data.inputs))
    new = x[:0]
    if not is_empty(data.predict):
        places = Table(data.predict, "data.predict", _MOST_PREDICTIONS, names, data.decimal)
        new = np.column_stack([places.numbers(name) for name in names])
        table.warnings += [f"In `predict`: {warning}" for warning in places.warnings]

    def likelihood(points: Array) -> dict[str, Any]:
        answers = np.array([_conditioned(data.kernel, x, y - y.mean(), new, p) for p in points])
        mean, sd = np.hsplit(answers[:, 1:], 2)
        latents = {
            f"f[{k + 1}]": {"mean": y.mean() + mean[:, k], "sd": sd[:, k]} for k in range(len(new))
        }
        return {"log_density": answers[:, 0], "latents": latents}

    def score(points: Array) -> Array:
        return np.array([_score(data.kernel, x, y - y.mean(), point) for point in points])

    medians = {"amplitude": spread_of(y), "noise": spread_of(y) / 3}
    lengths = [
        (f"length[{name}]", spread_of(column)) for name, column in zip(names, x.T, strict=True)
    ]
    unknowns = [
        Unknown(name, LognormalPrior(meanlog=np.log(median), sdlog=1), median, positive=True)
        for name, median in [*medians.items(), *lengths]
    ]
    bound = posterior(unknowns, data.priors, likelihood, score)
    return replace(bound, warnings=data_warnings.first_few(table.warnings))


def _inputs(table: Table, names: list[str], listed: bool) -> Array:
    """(rows, inputs). Probable slips are added to the table's warnings."""
    columns = []
    for name, kind in table.kinds(names).items():
        if kind == "factor":
            raise DataError(
                f"data.table.{name}",
                f"The column {quoted(name)} is a factor, and this model's inputs are numbers. "
                "Convert it, or list the other columns in `inputs`.",
            )
        if kind == "quoted codes":
            table.warnings.append(
                f"The column {quoted(name)} has numbers written as text, which is how R sends a "
                "factor. They were taken as numbers. If they are categories, leave it out."
            )
        columns.append(table.numbers(name, "To leave it out, list the other columns in `inputs`."))
        if np.ptp(columns[-1]) == 0:
            table.warnings.append(data_warnings.constant(name))
        if not listed:
            table.warnings += data_warnings.as_identifier(name, columns[-1], "inputs")
    return np.column_stack(columns)


def _conditioned(kernel: Kernel, x: Array, y: Array, new: Array, point: Array) -> Array:
    """The log marginal likelihood, then the predictions' means, then their sds."""
    from scipy import linalg, spatial  # the API binds models and never evaluates them

    amplitude, noise, lengths = point[0], point[1], point[2:]
    distances = spatial.distance.cdist(x / lengths, np.vstack([x, new]) / lengths)
    own, cross = np.hsplit(amplitude**2 * _correlation(kernel, distances), [len(x)])
    own[np.diag_indices(len(x))] += noise**2 + _JITTER * amplitude**2
    try:
        factor = linalg.cholesky(own, lower=True)
    except ValueError:  # only where the arithmetic overflows, far from any mass
        return np.append(-np.inf, np.zeros(2 * len(new)))
    solved = linalg.solve_triangular(factor, np.column_stack([y, cross]), lower=True)
    residual, gain = solved[:, 0], solved[:, 1:]
    log_likelihood = -residual @ residual / 2 - np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()
    variance = (amplitude**2 - (gain**2).sum(axis=0)).clip(min=0)
    return np.hstack([log_likelihood, residual @ gain, np.sqrt(variance)])


def _score(kernel: Kernel, x: Array, y: Array, point: Array) -> Array:
    """The log marginal likelihood's gradient (Rasmussen and Williams 2006, equation 5.9)."""
    from scipy import linalg, spatial

    amplitude, noise, lengths = point[0], point[1], point[2:]
    distances, identity = spatial.distance.cdist(x / lengths, x / lengths), np.eye(len(x))
    signal = amplitude**2 * (_correlation(kernel, distances) + _JITTER * identity)
    try:
        inverse = linalg.cho_solve(linalg.cho_factor(signal + noise**2 * identity), identity)
    except ValueError:
        return np.full(len(point), np.nan)
    alpha = inverse @ y
    weights = np.outer(alpha, alpha) - inverse
    decay = amplitude**2 * weights * _decay(kernel, distances)
    by_length = [(decay * np.subtract.outer(column, column) ** 2).sum() for column in x.T]
    by_size = (weights * signal).sum() / amplitude, noise * np.trace(weights)
    return np.hstack([by_size, np.array(by_length) / (2 * lengths**3)])


def _decay(kernel: Kernel, distance: Array) -> Array:
    """Minus the correlation's derivative, over the distance."""
    if kernel == "squared_exponential":
        return np.exp(-(distance**2) / 2)
    r = np.sqrt(3 if kernel == "matern32" else 5) * distance
    return np.asarray((3 if kernel == "matern32" else 5 * (1 + r) / 3) * np.exp(-r))


def _correlation(kernel: Kernel, distance: Array) -> Array:
    if kernel == "squared_exponential":
        return np.exp(-(distance**2) / 2)
    r = np.sqrt(3 if kernel == "matern32" else 5) * distance
    return np.asarray((1 + r + (kernel == "matern52") * r**2 / 3) * np.exp(-r))


GAUSSIAN_PROCESS = Model(
    "gaussian-process",
    "Regression on a smooth function about the response's mean, with normal noise.",
    _bind,
    {
        "amplitude": "log-normal with median sd(response) and sdlog 1",
        "noise": "log-normal with median sd(response) / 3 and sdlog 1",
        "length[input]": "log-normal with median sd(input) and sdlog 1",
    },
    GaussianProcessData.model_json_schema(),
    # Treloar (1974): the rate of an enzyme's reaction in cells treated with puromycin.
    {
        "response": "rate",
        "table": {
            "concentration": [0.02, 0.02, 0.06, 0.06, 0.11, 0.11, 0.22, 0.22, 0.56, 0.56, 1.1, 1.1],
            "rate": [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200],
        },
        "predict": {"concentration": [0.04, 0.4, 0.8]},
    },
)
