"""The normal random-effects model, with the study effects integrated out."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from marginald_worker.contract.fields import RequestModel, Text
from marginald_worker.inference.posterior.priors import CauchyPrior, NormalPrior
from marginald_worker.inference.problem import Array
from marginald_worker.models import data_warnings
from marginald_worker.models.bayes_rule import Priors, Unknown, posterior
from marginald_worker.models.data_frame import DecimalField, Table, TableField, read_data
from marginald_worker.models.model import BoundModel, Model

_MOST_STUDIES = 10_000
_LONGEST_LABEL = 150

# Rubin (1981).
_EIGHT_SCHOOLS = {
    "table": {
        "study": list("ABCDEFGH"),
        "effect": [28, 8, -3, 7, -1, 1, 18, 12],
        "se": [15, 10, 16, 11, 9, 11, 10, 18],
    },
    "priors": {"mu": {"family": "normal", "sd": 5}, "tau": {"family": "cauchy", "scale": 5}},
}


class MetaAnalysisData(RequestModel):
    """A row for each study."""

    verbatim = ("table",)

    table: TableField
    decimal: DecimalField = None
    effect: Text = Field(default="effect", description="The column of estimates.")
    se: Text = Field(default="se", description="The column of their standard errors.")
    study: Text | None = Field(
        default=None, description="The column of names: `study` if there is one, else row numbers."
    )
    priors: Priors = Field(default_factory=dict)


def _bind(given: Any) -> BoundModel:
    data = read_data(MetaAnalysisData, given)
    wanted = [data.effect, data.se, data.study or "study"]
    table = Table(data.table, "data.table", _MOST_STUDIES, wanted, data.decimal)
    effect, se = table.numbers(data.effect), table.numbers(data.se)
    table.require(data.se, se > 0, "a standard error above 0")
    labels = [str(row + 1) for row in range(table.rows)]
    if column := data.study or "study" * ("study" in table):
        labels = table.labels(column)
        first = {label: row for row, label in reversed(list(enumerate(labels)))}
        fit = [
            first[label] == row and len(label) <= _LONGEST_LABEL for row, label in enumerate(labels)
        ]
        table.require(
            column, np.array(fit), f"a name of its own, of up to {_LONGEST_LABEL} characters"
        )
        table.warnings += data_warnings.in_levels(column, labels)

    def likelihood(points: Array) -> dict[str, Any]:
        mu, tau = points[:, :1], points[:, 1:]
        total = np.hypot(tau, se)
        terms = -0.5 * ((effect - mu) / total) ** 2 - np.log(total * np.sqrt(2 * np.pi))
        mean, sd = mu + (tau / total) ** 2 * (effect - mu), tau / total * se
        latents = {
            f"theta[{name}]": {"mean": mean[:, j], "sd": sd[:, j]} for j, name in enumerate(labels)
        }
        return {"log_density": terms.sum(axis=1), "latents": latents}

    def score(points: Array) -> Array:
        mu, tau = points[:, :1], points[:, 1:]
        variance = tau**2 + se**2
        pull = (effect - mu) / variance
        return np.column_stack([pull.sum(axis=1), (tau * (pull**2 - 1 / variance)).sum(axis=1)])

    size = float(np.sqrt(np.mean(effect**2 + se**2)))
    spread = float(np.sqrt(effect.var() + np.median(se) ** 2))
    unknowns = [
        Unknown("mu", NormalPrior(sd=10 * size), float(np.median(effect))),
        Unknown("tau", CauchyPrior(scale=spread), spread / 2, positive=True),
    ]
    bound = posterior(unknowns, data.priors, likelihood, score)
    return replace(bound, warnings=data_warnings.first_few(table.warnings))


META_ANALYSIS = Model(
    "meta-analysis",
    "Random effects: effect ~ Normal(theta, se) and theta ~ Normal(mu, tau). Each study's theta is "
    "a latent.",
    _bind,
    {
        "mu": "Normal(0, 10 sqrt(mean(effect^2 + se^2)))",
        "tau": "half-Cauchy(0, sqrt(var(effect) + median(se)^2))",
    },
    MetaAnalysisData.model_json_schema(),
    _EIGHT_SCHOOLS,
)

EIGHT_SCHOOLS = Model(
    "eight-schools",
    "The effect of coaching on test scores in eight schools (Rubin 1981).",
    lambda _: _bind(_EIGHT_SCHOOLS),
    {"mu": "Normal(0, 5)", "tau": "half-Cauchy(0, 5)"},
)
