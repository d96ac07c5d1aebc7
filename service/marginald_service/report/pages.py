"""Fill in the pages' templates."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

from jinja2 import Environment, PackageLoader, StrictUndefined

from marginald_service.report import plots
from marginald_worker.contract.job import Job
from marginald_worker.contract.result import MarginalSummary, Summary
from marginald_worker.inference.estimate import Table
from marginald_worker.inference.problem import Array

_MOST_QUANTITIES_PLOTTED = 24
_MOST_PAIRED = 4
_MOST_ROWS = 1000


def plotted(summary: Summary) -> list[MarginalSummary]:
    """Those that get a plot of their own: every parameter, and the first other quantities."""
    return summary.everything[: len(summary.marginals) + _MOST_QUANTITIES_PLOTTED]


def result_page(job: Job, summary: Summary, tables: Sequence[Table], draws: Array) -> str:
    """`tables` are those of the `plotted` marginals."""
    names = [marginal.name for marginal in summary.marginals[:_MOST_PAIRED]]
    return _render(
        "result.html",
        job=job,
        summary=summary,
        most_rows=_MOST_ROWS,
        densities=list(map(plots.density_plot, plotted(summary), tables)),
        pairs=[
            plots.pair_plot((names[i], names[j]), draws[:, [i, j]])
            for i, j in combinations(range(len(names)), 2)
        ],
        history=summary.history and plots.history_plot(summary.history, summary.tolerance),
        intervals=len(summary.latents) > 1 and plots.interval_plot(summary.latents[:_MOST_ROWS]),
    )


def status_page(job: Job) -> str:
    return _render("status.html", job=job)


def home_page(jobs: Sequence[Job]) -> str:
    return _render("home.html", jobs=jobs)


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
    environment.globals["plots"] = plots
    environment.filters |= {"number": plots.number, "thousands": "{:,.0f}".format}
    return environment
