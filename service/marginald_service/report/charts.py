"""The geometry of the report's plots, other than the triangle. The templates draw it as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marginald_service.report.axes import Scale, Tick, svg_path
from marginald_service.report.marginal_curve import Curve
from marginald_worker.contract.result import Checked, MarginalSummary
from marginald_worker.inference.estimate import QUANTILE_LEVELS
from marginald_worker.inference.problem import Array

WIDTH, HEIGHT = 200, 105
WIDE, TALL = 340, 140
_LONGEST_TICK_NAME = 14


@dataclass(frozen=True)
class Plot:
    """`paths` maps a style's class to an SVG path, from the back to the front."""

    title: str
    paths: dict[str, str]
    x_ticks: Sequence[Tick]
    y_ticks: Sequence[Tick] = ()


@dataclass(frozen=True)
class Forest:
    """Each row is a name and its five quantiles. Places are percentages of the width."""

    rows: Sequence[tuple[str, Sequence[float]]]
    ticks: Sequence[Tick]


def density_plot(curve: Curve) -> Plot:
    """The density, with its 95% highest-density region shaded and its prior behind it."""
    paths = curve.paths(WIDTH, HEIGHT)
    layers = {name: getattr(paths, name) for name in ("seam", "prior", "shaded", "line")}
    return Plot(curve.name, layers, curve.scale(0, WIDTH).ticks())


def history_plot(history: Sequence[Checked], tolerance: float, expected: int | None) -> Plot:
    """The error bound, on a log scale, against evaluations, up to those that are `expected`."""
    counts = np.array([check.evaluations for check in history], dtype=float)
    logs = np.log10([max(check.cdf_error, 1e-6) for check in history] + [tolerance])
    across = Scale.over(0, 1.05 * max(counts.max(), expected or 0), 0, WIDE)
    up = Scale.over(math.floor(logs.min() - 0.1), math.ceil(logs.max() + 0.01), TALL, 0)
    x, y = across(counts), up(logs[:-1])
    paths = {
        "seam": f"M{across(expected)},0V{TALL}" if expected else "",
        "goal": f"M0,{up(logs[-1])}H{WIDE}",
        "line": svg_path(x, y),
        "dots": _dots(x, y),
    }
    powers = range(int(up.low), int(up.high) + 1)
    y_ticks = [Tick(float(up(power)), f"{10.0**power:g}") for power in powers]
    return Plot("The error bound against evaluations", paths, across.ticks(6), y_ticks)


def forest_plot(marginals: Sequence[MarginalSummary]) -> Forest:
    quantiles = _quantiles(marginals)
    across = Scale.over(quantiles.min(), quantiles.max(), 2, 98)
    names = [marginal.name for marginal in marginals]
    return Forest(list(zip(names, across(quantiles).tolist(), strict=True)), across.ticks(6, 0.03))


def interval_plot(marginals: Sequence[MarginalSummary]) -> Plot:
    """Central 95% intervals of too many to name each, in order, with a dot at each median."""
    low, _, middle, _, high = _quantiles(marginals).T
    across = Scale.over(-0.5, len(marginals) - 0.5, 0, WIDE)
    up = Scale.over(low.min(), high.max(), TALL - 4, 4)
    x = across(np.arange(len(marginals), dtype=float))
    bars = "".join(f"M{at},{a}V{b}" for at, a, b in zip(x, up(low), up(high), strict=True))
    named = [len(marginals) * sixths // 6 for sixths in (1, 3, 5)]
    ticks = [Tick(x[index], marginals[index].name[-_LONGEST_TICK_NAME:]) for index in named]
    paths = {"bars": bars, "specks": _dots(x, up(middle))}
    return Plot("Intervals of the latents", paths, ticks, up.ticks())


def _quantiles(marginals: Sequence[MarginalSummary]) -> Array:
    return np.array([[m.quantiles[str(level)] for level in QUANTILE_LEVELS] for m in marginals])


def _dots(x: Array, y: Array) -> str:
    return "".join(f"M{a},{b}h0" for a, b in zip(x, y, strict=True))
