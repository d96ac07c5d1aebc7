"""A job's result."""

import io
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from marginald_client.service import Service

Array = NDArray[np.float64]

_MOST_SHOWN = 50
_COLUMNS = ("mean", "sd", "q2.5", "q50", "q97.5", "mode", "cdf_error")


class NotConvergedWarning(UserWarning):
    """The result did not meet its tolerance. The message says why, and what to try."""


@dataclass(frozen=True, eq=False)
class Marginal:
    """`density` and `cdf` are tabulated at `x`. `mean` and `sd` are None if tails are too heavy."""

    name: str
    mean: float | None
    sd: float | None
    mode: float
    cdf_error: float | None
    quantiles: dict[str, float]
    hdi: list[list[float]]
    x: Array
    density: Array
    cdf: Array

    def density_at(self, x: ArrayLike) -> Any:
        return np.interp(np.asarray(x, dtype=float), self.x, self.density, 0, 0)

    def cdf_at(self, x: ArrayLike) -> Any:
        return np.interp(np.asarray(x, dtype=float), self.x, self.cdf, 0, 1)

    def quantile(self, p: ArrayLike) -> Any:
        return np.interp(np.asarray(p, dtype=float), self.cdf, self.x)

    def __repr__(self) -> str:
        return f"Marginal({self.name!r}, mean={self.mean}, sd={self.sd})"


class Fit:
    """`fit[name]` is a `Marginal`, and `result` is the service's whole reply."""

    def __init__(self, job_id: str, result: dict[str, Any], service: Service) -> None:
        self.job_id, self.result, self.service = job_id, result, service
        self.converged: bool = result["converged"]
        self.cdf_error: float | None = result["cdf_error"]
        self.evaluations: int = result["evaluations"]
        self.log_evidence: float = result["log_evidence"]["value"]
        self.warnings: list[dict[str, Any]] = result["warnings"]
        self.marginals = {
            each["name"]: _marginal(each)
            for kind in ("marginals", "derived", "latents")
            for each in result[kind]
        }

    def __getitem__(self, name: str) -> Marginal:
        return self.marginals[name]

    @property
    def report_url(self) -> str:
        return f"{self.service.url}/v1/jobs/{self.job_id}/report"

    def summary(self) -> list[dict[str, Any]]:
        """A record for each marginal, as `pandas.DataFrame` takes them."""
        return [
            {"variable": m.name, "mean": m.mean, "sd": m.sd}
            | {f"q{100 * float(level):g}": value for level, value in m.quantiles.items()}
            | {"mode": m.mode, "cdf_error": m.cdf_error}
            for m in self.marginals.values()
        ]

    def draws(self) -> dict[str, Array]:
        """Joint draws of equal weight, each shaped (1 chain, draws), as ArviZ takes them."""
        text = self.service.call("GET", f"/v1/jobs/{self.job_id}/draws.csv").text
        about = self.result["draws"]
        rows = io.StringIO("\n".join(text.splitlines()[-about["count"] :]))
        columns = np.loadtxt(rows, delimiter=",", ndmin=2).T
        return {name: column[None] for name, column in zip(about["names"], columns, strict=True)}

    def plot(self, *names: str) -> Any:
        """Draw densities with matplotlib, by default the parameters'. Returns the figure."""
        import matplotlib.pyplot as plt

        chosen = [self[name] for name in names or [m["name"] for m in self.result["marginals"]]]
        columns = min(len(chosen), 4)
        rows = math.ceil(len(chosen) / columns)
        figure = plt.figure(figsize=(3 * columns, 2.2 * rows), layout="constrained")
        for index, marginal in enumerate(chosen, 1):
            axes = figure.add_subplot(rows, columns, index, yticks=[])
            shown = (marginal.cdf > 0.001) & (marginal.cdf < 0.999)
            x, density = marginal.x[shown], marginal.density[shown]
            inside = np.any([(x >= low) & (x <= high) for low, high in marginal.hdi], axis=0)
            axes.plot(x, density)
            axes.fill_between(x, density, where=inside, alpha=0.2)
            axes.set_ylim(bottom=0)
            axes.set_title(marginal.name, parse_math=False)
        return figure

    def __repr__(self) -> str:
        rows = self.summary()
        width = max(len(row["variable"]) for row in rows[:_MOST_SHOWN])
        verdict = "Converged" if self.converged else "Not converged"
        lines = [f"{verdict} after {self.evaluations:,} evaluations (job {self.job_id})"]
        lines.append(" " * width + "".join(f"{column:>11}" for column in _COLUMNS))
        for row in rows[:_MOST_SHOWN]:
            cells = ("-" if row[column] is None else f"{row[column]:.4g}" for column in _COLUMNS)
            lines.append(row["variable"].ljust(width) + "".join(f"{cell:>11}" for cell in cells))
        lines += [f"... and {len(rows) - _MOST_SHOWN:,} more"] * (len(rows) > _MOST_SHOWN)
        return "\n".join(lines + [f"{w['code']}: {w['message']}" for w in self.warnings])


def _marginal(fields: dict[str, Any]) -> Marginal:
    known = {name: fields[name] for name in Marginal.__dataclass_fields__}
    known |= {name: np.array(fields[name]) for name in ("x", "density", "cdf")}
    return Marginal(**known)
