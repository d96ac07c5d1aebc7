"""A job's result, as a value that needs no service."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marginald_client.answers import Array
from marginald_client.errors import MarginaldError
from marginald_client.parameters import elements
from marginald_client.printing import printed
from marginald_client.series import DRAW_KINDS, Series, read_series
from marginald_client.service import Service

# By job, the URL and API key as they were given. They stay in this process, out of any fit.
_access: dict[str, tuple[str, str | None]] = {}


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
    """`fit[name]` is a `Marginal`, and `result` is the service's whole reply.

    In a calibration, `predictions` maps the name of each series to a `Series`.
    It holds its draws and its report, and no API key, so it can be pickled and shared.
    """

    def __init__(self, job_id: str, result: dict[str, Any], service: Service) -> None:
        self.job_id, self.result = job_id, result
        self.url, self.is_local = _without_password(service.url), service.is_local
        self._draws: Array | None = None
        self._report: str | None = None
        _access[job_id] = service.url, service.api_key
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
        self.predictions: dict[str, Series] = read_series(result)

    @classmethod
    def download(cls, job_id: str, result: dict[str, Any], service: Service) -> "Fit":
        """The fit of a job that has succeeded, with its draws and its report."""
        fit = cls(job_id, result, service)
        fit._draws = fit._download_draws(service)
        if count := result["draws"].get("with_predictions"):
            draws = {kind: fit._table(service, f"draws/{kind}.csv", count) for kind in DRAW_KINDS}
            fit.predictions = read_series(result, draws)
        with suppress(MarginaldError):  # the numbers are worth having without it
            fit._report = fit._download_report(service)
        return fit

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "service" in state:  # pickled by a release whose fits held a connection, and no draws
            old = vars(state.pop("service"))
            state |= {"is_local": False, "_draws": None, "_report": None}
            state["url"] = _without_password(old["url"])
            key = old["_headers"].get("Authorization", "").removeprefix("Bearer ")
            _access[state["job_id"]] = old["url"], key or None
        vars(self).update({"predictions": {}} | state)

    def __getitem__(self, name: str) -> Marginal:
        if name not in self.marginals:
            known = elements(name, list(self.marginals)) or list(self.marginals)
            raise KeyError(f"There is no marginal {name!r}. Try {', '.join(known[:10])}.")
        return self.marginals[name]

    @property
    def service(self) -> Service:
        """The service that has its job."""
        url, key = _access.get(self.job_id, (self.url, None))
        return Service(None if self.is_local else url, key)

    @property
    def report_url(self) -> str:
        return f"{self.url}/v1/jobs/{self.job_id}/report"

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write the report, which is one self-contained HTML page."""
        report = self._report or self._download_report(self.service)
        Path(path).write_text(report, encoding="utf-8")

    def summary(self) -> list[dict[str, Any]]:
        """A record for each marginal, as `pandas.DataFrame` takes them."""
        return [
            {"variable": m.name, "mean": m.mean, "sd": m.sd}
            | {f"q{100 * float(level):g}": value for level, value in m.quantiles.items()}
            | {"mode": m.mode, "cdf_error": m.cdf_error}
            for m in self.marginals.values()
        ]

    def draws(self) -> dict[str, Array]:
        """Joint draws of equal weight, each shaped (1 chain, draws)."""
        if self._draws is None:
            self._draws = self._download_draws(self.service)
        names = self.result["draws"]["names"]
        return {name: row[None] for name, row in zip(names, self._draws.T.copy(), strict=True)}

    def to_arviz(self, *, join_series: bool = False) -> Any:
        """The draws as ArviZ's own object. `beta[0]`, `beta[1]`, ... become one variable.

        A calibration also has `observed_data`, `posterior_predictive` and `log_likelihood`, with
        a variable for each series. With `join_series`, the log likelihood is one variable for
        them all, so that `loo` scores the whole model.
        """
        from marginald_client.arviz_data import to_arviz

        return to_arviz(self.draws(), self.predictions, join_series)

    def plot_predictions(self, *names: str, residuals: bool = True) -> Any:
        """Draw each series' data with their bands, and residuals below. Returns the figure."""
        if not self.predictions:
            raise ValueError("This fit has no observations. Only `calibrate` gives predictions.")
        if unknown := [name for name in names if name not in self.predictions]:
            raise KeyError(f"There is no series {unknown[0]!r}. Try {', '.join(self.predictions)}.")
        from marginald_client.series_plots import bands

        return bands([self.predictions[name] for name in names or self.predictions], residuals)

    def plot(self, *names: str) -> Any:
        """Draw densities with matplotlib, by default the parameters'. Returns the figure."""
        from marginald_client import plots

        return plots.densities([self[name] for name in self._scalars(names)])

    def triangle(
        self, *names: str, label: str = "this fit", compare: "Mapping[str, Fit] | None" = None
    ) -> Any:
        """Draw marginals, and the contours that hold 68% and 95% of each pair. Returns the figure.

        `compare` maps labels to other fits of the same parameters, which are drawn over this one.
        """
        from marginald_client import plots

        chosen, drawn = [self[name].name for name in self._scalars(names)], self.draws()
        if latent := [name for name in chosen if name not in drawn]:
            raise ValueError(f"{latent[0]!r} has no joint draws. Draw it with `plot`.")
        return plots.triangle({label: self, **(compare or {})}, chosen)

    def _scalars(self, names: tuple[str, ...]) -> list[str]:
        known = list(self.marginals)
        chosen = [
            each
            for name in names
            for each in (name not in known and elements(name, known)) or [name]
        ]
        return chosen or [marginal["name"] for marginal in self.result["marginals"]]

    def _download_draws(self, service: Service) -> Array:
        if any(warning["code"] == "unfinished" for warning in self.warnings):
            detail = "An interim answer has no draws. `plot` shows its marginals."
            raise MarginaldError("no_result", detail, self.job_id)
        return self._table(service, "draws.csv", self.result["draws"]["count"])

    def _table(self, service: Service, file: str, rows: int) -> Array:
        lines = service.call("GET", f"/v1/jobs/{self.job_id}/{file}").text.splitlines()
        # The header may take several lines, since a name is any text.
        return np.loadtxt(lines[-rows:], delimiter=",", ndmin=2)

    def _download_report(self, service: Service) -> str:
        return service.call("GET", f"/v1/jobs/{self.job_id}/report?standalone=true").text

    def __repr__(self) -> str:
        return printed(self)


def _without_password(url: str) -> str:
    return re.sub(r"(?<=://)[^/]*@", "", url, count=1)


def _marginal(fields: dict[str, Any]) -> Marginal:
    known = {name: fields[name] for name in Marginal.__dataclass_fields__}
    known |= {name: np.array(fields[name]) for name in ("x", "density", "cdf")}
    return Marginal(**known)
