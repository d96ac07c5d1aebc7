"""Fill in the pages' templates."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from itertools import islice, starmap

from jinja2 import Environment, PackageLoader, StrictUndefined

from marginald_service.report import charts, series_charts, wording
from marginald_service.report.figures import spread
from marginald_service.report.marginal_curve import Curve
from marginald_service.report.triangle import MOST_PARAMETERS, ROUGH_DRAWS, triangle_plot
from marginald_worker.contract.job import Job
from marginald_worker.contract.result import MarginalSummary, Summary
from marginald_worker.contract.series_result import SeriesResult
from marginald_worker.inference.estimate import Table
from marginald_worker.inference.problem import Array

_MOST_QUANTITIES_PLOTTED = 24
_MOST_IN_A_FOREST = 60
_MOST_ROWS = 1000
_MOST_SERIES = 24

Predictions = Mapping[str, SeriesResult]


def plotted(summary: Summary) -> list[MarginalSummary]:
    """Those that get a plot of their own: every parameter, and the first other quantities."""
    return summary.everything[: len(summary.marginals) + _MOST_QUANTITIES_PLOTTED]


def result_page(
    job: Job,
    summary: Summary,
    tables: Sequence[Table],
    draws: Array,
    predictions: Predictions,
    standalone: bool,
) -> str:
    """`tables` start with those of the `plotted` marginals. A `standalone` page has no links."""
    curves = _curves(summary, tables)
    paired = curves[: min(len(summary.marginals), MOST_PARAMETERS)]
    return _render(
        "result.html",
        job=job,
        standalone=standalone,
        is_rough=summary.draws.effective < ROUGH_DRAWS,
        triangle=len(paired) > 1 and triangle_plot(paired, draws, summary.draws.effective),
        **_findings(job, summary, curves, predictions),
    )


def status_page(
    job: Job,
    interim: tuple[Summary, Sequence[Table]] | None,
    predictions: Predictions,
    standalone: bool,
) -> str:
    """Of a job that has no result, with its best answer so far if it has one."""
    findings: dict[str, object] = {"summary": None}
    if interim:
        findings = _findings(job, interim[0], _curves(*interim), predictions)
    return _render(
        "status.html", job=job, standalone=standalone, seconds_left=_seconds_left(job), **findings
    )


def home_page(jobs: Sequence[Job], next_cursor: str | None, prefix: str) -> str:
    """With no `prefix` the links are relative, which suits any proxy that adds a path."""
    return _render("home.html", jobs=jobs, next_cursor=next_cursor, root=prefix and f"{prefix}/")


def _curves(summary: Summary, tables: Sequence[Table]) -> list[Curve]:
    return [Curve.of(m, table, summary) for m, table in zip(plotted(summary), tables, strict=False)]


def _findings(
    job: Job, summary: Summary, curves: Sequence[Curve], predictions: Predictions
) -> dict[str, object]:
    """What findings.html shows, of a result or of an interim answer."""
    latents, expected = summary.latents[:_MOST_ROWS], job.progress.expected_evaluations
    return {
        "summary": summary,
        "most_rows": _MOST_ROWS,
        "curves": curves,
        "series": [*starmap(series_charts.series_plots, islice(predictions.items(), _MOST_SERIES))],
        "series_count": len(predictions),
        "densities": list(map(charts.density_plot, curves)),
        "history": summary.history
        and charts.history_plot(summary.history, summary.tolerance, expected),
        "forest": 1 < len(latents) <= _MOST_IN_A_FOREST and charts.forest_plot(latents),
        "intervals": len(latents) > _MOST_IN_A_FOREST and charts.interval_plot(latents),
    }


def _seconds_left(job: Job) -> float | None:
    """At the pace so far. A refined job's pace is unknown, since it took evaluations over."""
    done, expected = job.progress.evaluations, job.progress.expected_evaluations
    if job.refines or job.progress.stage == "parked" or not job.started_at:
        return None
    if not 0 < done < (expected or 0):
        return None
    return (datetime.now(UTC) - job.started_at).total_seconds() * ((expected or 0) / done - 1)


def _cells(marginal: MarginalSummary) -> list[str]:
    scale = spread(marginal.quantiles, marginal.sd)
    quantiles = [marginal.quantiles[level] for level in ("0.025", "0.5", "0.975")]
    values = [marginal.mean, marginal.sd, *quantiles, marginal.mode]
    bound = wording.number(marginal.cdf_error, digits=2)
    return [*(wording.number(value, scale) for value in values), bound]


def _render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("marginald_service.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"charts": charts, "series_charts": series_charts}
    worded = ("number", "heading", "error_part", "prose", "listed", "point", "prior", "duration")
    environment.filters |= {name: getattr(wording, name) for name in worded}
    environment.filters |= {"thousands": "{:,.0f}".format, "cells": _cells}
    return environment
