"""A fit as text: its verdict, its table, and what it rests on."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from marginald_client.fit import Fit

_MOST_SHOWN, _MOST_SERIES = 50, 12
_COLUMNS = ("mean", "sd", "q2.5", "q50", "q97.5", "mode", "cdf_error")
_USUAL_DIGITS, _MOST_DIGITS = 4, 15


def printed(fit: "Fit") -> str:
    rows = fit.summary()
    table = [["", *_COLUMNS], *map(_cells, rows[:_MOST_SHOWN])]
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    verdict = "Converged" if fit.converged else "Not converged"
    lines = [f"{verdict} after {fit.evaluations:,} evaluations (job {fit.job_id})"]
    for name, *cells in table:
        lines.append("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]))
    lines += [f"... and {len(rows) - _MOST_SHOWN:,} more"] * (len(rows) > _MOST_SHOWN)
    series = list(fit.predictions.values())
    lines += [f"{each.name}: {each.verdict()}" for each in series[:_MOST_SERIES]]
    lines += [f"... and {len(series) - _MOST_SERIES:,} more series"] * (len(series) > _MOST_SERIES)
    return "\n".join([*lines, *_notes(fit.result)])


def _cells(row: dict[str, Any]) -> list[str]:
    """A narrow marginal far from 0, such as a Julian date's, gets the digits to show its width."""
    width, size = row["q75"] - row["q25"], abs(row["q50"])
    needed = 3 + math.floor(math.log10(size / width)) if size > width > 0 else 0
    digits = dict.fromkeys(_COLUMNS, min(max(_USUAL_DIGITS, needed), _MOST_DIGITS))
    digits |= {"sd": _USUAL_DIGITS, "cdf_error": 2}
    numbers = ("-" if row[key] is None else f"{row[key]:.{n}g}" for key, n in digits.items())
    return [row["variable"], *numbers]


def _notes(result: dict[str, Any]) -> Iterator[str]:
    """The results of an earlier release lack some of these fields."""
    if result["converged"] and (bound := result["cdf_error"]) is not None:
        yield f"With 95% confidence, no cumulative probability is off by more than {bound:.2g}."
    if fixed := result["fixed"]:
        yield "Fixed: " + ", ".join(f"{name} = {value:.15g}" for name, value in fixed.items())
    if periodic := result.get("periodic"):
        yield "Periodic, with a circular mean and sd: " + ", ".join(periodic)
    if result["method"].get("modes_assumed") == "one":
        yield "One mode was assumed, and no others were looked for."
    elif search := result["method"].get("search"):
        yield search
    if reused := result.get("reused_evaluations"):
        yield f"It also learned from {reused:,} earlier evaluations."
    if result.get("priors_proper"):  # otherwise it has no meaning by itself
        value, error = result["log_evidence"]["value"], result["log_evidence"]["error"]
        yield f"Log evidence: {value:.3f}" + (f" (standard error {error:.2g})" if error else "")
    for warning in result["warnings"]:
        yield f"Warning ({warning['code']}): {warning['message']}"
