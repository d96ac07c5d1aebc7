"""Normal, logistic and Poisson regression."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import BeforeValidator, Field

from marginald_worker.contract.fields import Listed, RequestModel, Text, Unboxed, read_choice
from marginald_worker.contract.parameters import LONGEST_NAME
from marginald_worker.contract.tolerant import quoted
from marginald_worker.inference.posterior.priors import ExponentialPrior, NormalPrior, UniformPrior
from marginald_worker.inference.problem import Array
from marginald_worker.models import data_warnings
from marginald_worker.models.bayes_rule import Priors, Unknown, posterior
from marginald_worker.models.data_frame import DecimalField, Table, TableField, read_data, spread_of
from marginald_worker.models.exact_fit import refuse_exact_fit
from marginald_worker.models.model import BoundModel, DataError, Model

Family = Literal["normal", "logistic", "poisson"]
Names = Annotated[list[Text], Listed]

_MOST_ROWS = 100_000
_MOST_COEFFICIENTS = 200
# Default priors are this many times as wide as the data's own scale (Gelman and others 2008).
_WIDTH = 2.5
_NUMBERS_AT_ONCE = 2**18
_OTHER_NAMES = {"gaussian": "normal", "binomial": "logistic", "bernoulli": "logistic"}
_OR_A_FACTOR = "If the column holds categories, list it in `factors`."


def _read_family(value: Any) -> str:
    name = read_choice(value, [*get_args(Family), *_OTHER_NAMES])
    return _OTHER_NAMES.get(name, name)


class GlmData(RequestModel):
    """A row for each observation."""

    verbatim = ("table", "predictors")

    table: TableField
    decimal: DecimalField = None
    family: Annotated[Family, BeforeValidator(_read_family)] = Field(
        default="normal", description="`gaussian`, `binomial` and `bernoulli` are understood too."
    )
    response: Text = "y"
    predictors: Names | None = Field(default=None, description="All other columns if absent.")
    factors: Names = Field(
        default_factory=list,
        description="Predictors that are categories, as a column of words is in any case. The "
        "first level met is the baseline.",
    )
    numeric: Names = Field(
        default_factory=list, description="Predictors that are numbers, however they are written."
    )
    intercept: Annotated[bool, Unboxed] = True
    trials: Text | None = Field(default=None, description="A column; `logistic` only. 1 if absent.")
    offset: Text | None = Field(default=None, description="A column added to the linear predictor.")
    priors: Priors = Field(default_factory=dict)


def _bind(given: Any, stored_names: Collection[str] = ()) -> BoundModel:
    data = read_data(GlmData, given)
    others = [data.trials, data.offset, *(data.predictors or []), *data.factors, *data.numeric]
    wanted = [data.response, *filter(None, others)]
    table = Table(data.table, "data.table", _MOST_ROWS, wanted, data.decimal)
    two_outcomes = "Write the two outcomes as 1 and 0, yes and no, or true and false."
    y = table.numbers(data.response, two_outcomes * (data.family == "logistic" and not data.trials))
    offset = table.numbers(data.offset) if data.offset else np.zeros(table.rows)
    log_likelihood, centre, trials = _family(data, table, y, offset)
    columns = _predictors(data, table, {*stored_names, *data.priors})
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

    has_own_prior = data.intercept and "intercept" not in data.priors
    means = design.mean(axis=1)

    def in_blocks(points: Array) -> Iterator[tuple[Array, Array]]:
        """Linear predictors, (n, rows), and their points, a few at a time."""
        count = min(len(points), 1 + len(points) * len(y) // _NUMBERS_AT_ONCE)
        for block in np.array_split(points, count):
            # einsum gives each point the same digits whatever its batch; a BLAS product may not.
            yield np.einsum("ij,jk->ik", block[:, : len(design)], design) + offset, block

    def at_means(points: Array) -> Array:
        return np.asarray((points[:, : len(design)] * means).sum(axis=1))

    def likelihood(points: Array) -> dict[str, Any]:
        total = np.concatenate([log_likelihood(*pair) for pair in in_blocks(points)])
        if has_own_prior:
            total += _log_normal(at_means(points), centre, _WIDTH * scale)
        return {"log_density": total}

    def score(points: Array) -> Array:
        total = np.vstack(
            [_score(*pair, design, y, data.family, trials) for pair in in_blocks(points)]
        )
        if has_own_prior:
            pull = (centre - at_means(points)) / (_WIDTH * scale) ** 2
            total[:, : len(design)] += np.outer(pull, means)
        return total

    bound = posterior(unknowns, data.priors, likelihood, score)
    names, slopes = [name for name, _ in columns], design[int(data.intercept) :]
    warnings = [*table.warnings, *data_warnings.collinear(names, slopes, data.intercept)]
    if data.family == "normal":
        sigma = data.priors.get("sigma")
        check = partial(refuse_exact_fit, bound.names[:-1], design, y, offset, sigma)
        bound = replace(bound, check_bounds=check)
    else:
        warnings += data_warnings.separated(names, slopes, data.intercept, y, trials)
    return replace(bound, warnings=data_warnings.first_few(warnings))


def _predictors(data: GlmData, table: Table, named: set[str]) -> list[tuple[str, Array]]:
    """Each coefficient's name and column. `named` are parameters that are known to exist."""
    used = (data.response, data.trials, data.offset)
    names = (
        [name for name in table.names if name not in used]
        if data.predictors is None
        else data.predictors
    )
    names = list(dict.fromkeys([*names, *data.factors, *data.numeric]))
    if data.response in names:
        detail = f"{quoted(data.response)} is the response. Leave it out here."
        raise DataError("data.predictors", detail)
    if both := set(data.factors) & set(data.numeric):
        raise DataError("data.numeric", f"{quoted(min(both))} is in `factors` too. Choose one.")
    columns: list[tuple[str, Array]] = []
    for name, kind in table.kinds(names).items():
        is_slope = name in data.numeric or (name in named and kind.startswith("quoted"))
        if name in data.factors or (kind in ("factor", "words", "quoted codes") and not is_slope):
            columns += _indicators(data, table, name)
        else:
            columns.append((name, table.numbers(name, _OR_A_FACTOR)))
            if data.predictors is None and name not in data.numeric:
                table.warnings += data_warnings.as_identifier(name, columns[-1][1], "predictors")
        if kind.startswith("quoted") and name not in (*data.factors, *data.numeric):
            table.warnings.append(
                data_warnings.in_quotes(name, kind == "quoted codes" and not is_slope)
            )
        if len(columns) > _MOST_COEFFICIENTS:
            raise DataError(
                "data.predictors",
                f"With the column {quoted(name)} there are more than {_MOST_COEFFICIENTS} "
                "coefficients. List fewer columns in `predictors`.",
            )
    for name, _ in columns:
        if not 0 < len(name) <= LONGEST_NAME:
            raise DataError(
                "data.table", f"The name {quoted(name)} needs 1 to {LONGEST_NAME} characters."
            )
    return columns


def _indicators(data: GlmData, table: Table, name: str) -> Iterator[tuple[str, Array]]:
    """A column of 0 and 1 for each level but the baseline."""
    labels = table.labels(name)
    levels = list(dict.fromkeys(labels)) if name in data.factors else table.declared_levels(name)
    table.warnings += data_warnings.in_levels(name, levels)
    if len(levels) == 1:
        table.warnings.append(data_warnings.constant(name))
    if data.predictors is None and name not in data.factors:
        table.warnings += data_warnings.as_identifier(name, labels, "predictors")
    cells = np.array(labels, dtype=object)
    for level in levels[1 : _MOST_COEFFICIENTS + 2]:
        yield f"{name}[{level}]", (cells == np.array(level, dtype=object)) * 1.0


def _family(
    data: GlmData, table: Table, y: Array, offset: Array
) -> tuple[Callable[[Array, Array], Array], float, Array | None]:
    """The log likelihood, a typical linear predictor, and the trials if there are any.

    The first takes (n, rows) linear predictors and their points.
    """
    if data.trials and data.family != "logistic":
        raise DataError("data.trials", 'Only the family "logistic" has trials. Leave it out.')
    if data.family == "normal":
        centre = float(np.mean(y - offset))
        return lambda eta, points: _log_normal(y, eta, points[:, -1:]).sum(axis=1), centre, None
    table.require(data.response, (y >= 0) & (y == y.round()), "a count: a whole number from 0")
    if data.family == "poisson":
        constant = -_log_factorials(y)
        centre = float(np.log(y.mean() + 0.5 / len(y)) - offset.mean())
        return lambda eta, _: (y * eta - np.exp(eta)).sum(axis=1) + constant, centre, None
    trials = table.numbers(data.trials) if data.trials else np.ones(len(y))
    if data.trials:
        table.require(data.trials, (trials >= 0) & (trials == trials.round()), "a count")
    table.require(
        data.response, y <= trials, "no more than its trials" if data.trials else "0 or 1"
    )
    constant = _log_factorials(trials) - _log_factorials(y) - _log_factorials(trials - y)
    return (
        lambda eta, _: (y * eta - trials * np.logaddexp(0, eta)).sum(axis=1) + constant,
        0.0,
        trials,
    )


def _score(
    eta: Array, points: Array, design: Array, y: Array, family: Family, trials: Array | None
) -> Array:
    """The log likelihood's gradient, (n, d). Under each link it is the design times a residual."""
    if family == "normal":
        sigma = points[:, -1:]
        z = (y - eta) / sigma
        slopes = np.einsum("ik,jk->ij", z, design), (z**2 - 1).sum(axis=1)
        return np.asarray(np.column_stack(slopes) / sigma)
    mean = np.exp(eta) if trials is None else trials * np.exp(-np.logaddexp(0, -eta))
    return np.asarray(np.einsum("ik,jk->ij", y - mean, design))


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
    bind_as=_bind,
)
