"""Normal, logistic and Poisson regression."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field

from marginald_worker.contract.fields import Listed, RequestModel, Text, Unboxed, one_of
from marginald_worker.contract.parameters import LONGEST_NAME
from marginald_worker.contract.tolerant import quoted
from marginald_worker.inference.priors import ExponentialPrior, NormalPrior, UniformPrior
from marginald_worker.inference.problem import Array
from marginald_worker.models.model import BoundModel, DataError, Model
from marginald_worker.models.priors import Priors, Unknown, posterior
from marginald_worker.models.table import Table, TableField, read_data, spread_of

Family = Literal["normal", "logistic", "poisson"]
Names = Annotated[list[Text], Listed]

_MOST_ROWS = 100_000
_MOST_COEFFICIENTS = 200
# Default priors are this many times as wide as the data's own scale (Gelman and others 2008).
_WIDTH = 2.5
_NUMBERS_AT_ONCE = 2**18


class GlmData(RequestModel):
    """A row for each observation."""

    verbatim = ("table", "predictors")

    table: TableField
    family: Annotated[Family, one_of(get_args(Family))] = "normal"
    response: Text = "y"
    predictors: Names | None = Field(default=None, description="All other columns if absent.")
    factors: Names = Field(
        default_factory=list,
        description="Predictors that are categories. The first level met is the baseline.",
    )
    intercept: Annotated[bool, Unboxed] = True
    trials: Text | None = Field(default=None, description="A column; `logistic` only. 1 if absent.")
    offset: Text | None = Field(default=None, description="A column added to the linear predictor.")
    priors: Priors = Field(default_factory=dict)


def _bind(given: Any) -> BoundModel:
    data = read_data(GlmData, given)
    table = Table(data.table, "data.table", _MOST_ROWS)
    y = table.numbers(data.response)
    offset = table.numbers(data.offset) if data.offset else np.zeros(table.rows)
    columns = _predictors(data, table)
    log_likelihood, centre = _family(data, table, y, offset)
    scale = spread_of(y - offset) if data.family == "normal" else 1.0

    unknowns = [
        Unknown(name, NormalPrior(sd=_WIDTH * scale / spread_of(column)), 0.0)
        for name, column in columns
    ]
    design = np.array([np.ones(table.rows)] * data.intercept + [column for _, column in columns])
    if not len(design):
        raise DataError("data.predictors", "Give a predictor, or keep the intercept.")
    if data.intercept:
        unknowns.insert(0, Unknown("intercept", UniformPrior(), centre))
    if data.family == "normal":
        unknowns.append(Unknown("sigma", ExponentialPrior(rate=1 / scale), scale, positive=True))

    def likelihood(points: Array) -> dict[str, Any]:
        blocks = np.array_split(
            points, min(len(points), 1 + len(points) * len(y) // _NUMBERS_AT_ONCE)
        )
        # einsum gives each point the same digits whatever its batch; a BLAS product may not.
        linear = (
            np.einsum("ij,jk->ik", block[:, : len(design)], design) + offset for block in blocks
        )
        total = np.concatenate([log_likelihood(*pair) for pair in zip(linear, blocks, strict=True)])
        if data.intercept and "intercept" not in data.priors:
            at_means = (points[:, : len(design)] * design.mean(axis=1)).sum(axis=1)
            total += _log_normal(at_means, centre, _WIDTH * scale)
        return {"log_density": total}

    return posterior(unknowns, data.priors, likelihood)


def _predictors(data: GlmData, table: Table) -> list[tuple[str, Array]]:
    used = (data.response, data.trials, data.offset)
    names = (
        [name for name in table.names if name not in used]
        if data.predictors is None
        else data.predictors
    )
    columns: list[tuple[str, Array]] = []
    for name in dict.fromkeys([*names, *data.factors]):
        if name == data.response:
            raise DataError(
                "data.predictors", f"{quoted(name)} is the response. Leave it out here."
            )
        if name in data.factors:
            labels = np.array(table.labels(name), dtype=object)
            levels = list(dict.fromkeys(labels))[1 : _MOST_COEFFICIENTS + 2]
            columns += [(f"{name}[{level}]", (labels == level) * 1.0) for level in levels]
        else:
            columns.append((name, table.numbers(name)))
        if len(columns) > _MOST_COEFFICIENTS:
            detail = f"There are more than {_MOST_COEFFICIENTS} coefficients. Use fewer predictors."
            raise DataError("data.predictors", detail)
    for name, _ in columns:
        if not 0 < len(name) <= LONGEST_NAME:
            raise DataError(
                "data.table", f"The name {quoted(name)} needs 1 to {LONGEST_NAME} characters."
            )
    return columns


def _family(
    data: GlmData, table: Table, y: Array, offset: Array
) -> tuple[Callable[[Array, Array], Array], float]:
    """The log likelihood, of (n, rows) linear predictors and their points; and a typical one."""
    if data.trials and data.family != "logistic":
        raise DataError("data.trials", 'Only the family "logistic" has trials. Leave it out.')
    if data.family == "normal":
        centre = float(np.mean(y - offset))
        return lambda eta, points: _log_normal(y, eta, points[:, -1:]).sum(axis=1), centre
    table.require(data.response, (y >= 0) & (y == y.round()), "a count: a whole number from 0")
    if data.family == "poisson":
        constant = -_log_factorials(y)
        centre = float(np.log(y.mean() + 0.5 / len(y)) - offset.mean())
        return lambda eta, _: (y * eta - np.exp(eta)).sum(axis=1) + constant, centre
    trials = table.numbers(data.trials) if data.trials else np.ones(len(y))
    if data.trials:
        table.require(data.trials, (trials >= 0) & (trials == trials.round()), "a count")
    table.require(
        data.response, y <= trials, "no more than its trials" if data.trials else "0 or 1"
    )
    constant = _log_factorials(trials) - _log_factorials(y) - _log_factorials(trials - y)
    return lambda eta, _: (y * eta - trials * np.logaddexp(0, eta)).sum(axis=1) + constant, 0.0


def _log_normal(x: Array, mean: Array | float, sd: Array | float) -> Array:
    return np.asarray(-0.5 * ((x - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi)))


def _log_factorials(counts: Array) -> float:
    return math.fsum(math.lgamma(count + 1) for count in counts)


GLM = Model(
    "glm",
    "Normal, logistic or Poisson regression of one column on others.",
    _bind,
    {
        "intercept": "At the predictors' means, Normal(c, 2.5 s). For `normal`, c and s are the "
        "response's mean and sd. Otherwise s is 1, and c is 0 for `logistic` and the log of the "
        "mean count for `poisson`. A prior that you give applies to the intercept itself.",
        "each coefficient": "Normal(0, 2.5 s / sd(predictor))",
        "sigma": "Exponential with mean s",
    },
    GlmData.model_json_schema(),
    # Bliss (1935): beetles killed by carbon disulphide.
    {
        "family": "logistic",
        "response": "killed",
        "trials": "beetles",
        "table": {
            "log_dose": [1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.861, 1.8839],
            "beetles": [59, 60, 62, 56, 63, 59, 62, 60],
            "killed": [6, 13, 18, 28, 52, 53, 61, 60],
        },
    },
)
