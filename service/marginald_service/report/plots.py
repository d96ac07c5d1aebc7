"""The geometry of the report's plots. The templates draw it as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.contract.result import Checked, MarginalSummary
from marginald_worker.inference.estimate import Table
from marginald_worker.inference.problem import Array
from marginald_worker.inference.table import density_at, quantiles_at

WIDTH, HEIGHT = 240, 120
SQUARE = 150
WIDE, TALL = 480, 170
_SHOWN_MASS = np.array([0.002, 0.998])
_NODES = 120
_CELLS = 48
_CONTOUR_MASSES = (0.95, 0.5)


@dataclass(frozen=True)
class Tick:
    at: float
    label: str


@dataclass(frozen=True)
class Scale:
    """Maps `low` to pixel `start`, and `high` to pixel `stop`."""

    low: float
    high: float
    start: float
    stop: float

    @classmethod
    def over(cls, low: float, high: float, start: float, stop: float) -> Self:
        margin = 0.0 if high > low else abs(low) or 1.0
        return cls(low - margin, high + margin, start, stop)

    def __call__(self, values: Array | float) -> Array:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return np.asarray(np.round(self.start + share * (self.stop - self.start), 1))

    def ticks(self, most: int = 4) -> list[Tick]:
        """At round numbers, and fewer if their labels are long."""
        span = self.high - self.low
        most = 2 if len(number(max(self.low, self.high, key=abs), span)) > 8 else most
        power = 10.0 ** math.floor(math.log10(span / most))
        step = power * next(size for size in (1, 2, 5, 10, 20) if span / (power * size) <= most)
        values = np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1) * step
        return [Tick(float(self(value)), number(value, step, digits=1)) for value in values]


@dataclass(frozen=True)
class Plot:
    """`line`, `shaded` and `dots` are SVG paths."""

    title: str
    line: str
    shaded: str
    x_ticks: Sequence[Tick]
    y_ticks: Sequence[Tick] = ()
    y_title: str = ""
    dots: str = ""


def number(value: float | None, scale: float | None = None, digits: int = 3) -> str:
    """With enough figures to show `digits` of `scale`, which is the value itself by default."""
    if value is None:
        return "–"
    if value == 0:
        return "0"
    last = math.floor(math.log10(abs(scale or value))) - digits + 1
    first = math.floor(math.log10(abs(value)))
    if last < -6 or (first > 6 and last > 2):
        text = f"{value:.{min(max(first - last, 0), 15)}e}".replace("e+0", "e").replace("e-0", "e-")
    else:
        text = f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def interquartile(marginal: MarginalSummary) -> float:
    return marginal.quantiles["0.75"] - marginal.quantiles["0.25"]


def density_plot(marginal: MarginalSummary, table: Table) -> Plot:
    """The density, with its 95% highest-density region shaded."""
    low, high = quantiles_at(table, _SHOWN_MASS)
    # A heavy tail would squeeze all the rest into a line.
    inner_low, inner_high = marginal.quantiles["0.025"], marginal.quantiles["0.975"]
    margin = (inner_high - inner_low) / 2
    across = Scale.over(max(low, inner_low - margin), min(high, inner_high + margin), 0, WIDTH)
    x = np.union1d(
        np.linspace(across.low, across.high, _NODES),
        quantiles_at(table, np.linspace(0.01, 0.99, _NODES // 2)).clip(across.low, across.high),
    )
    up = Scale.over(0, float(density_at(table, x).max()), HEIGHT, 4)
    shaded = ""
    for piece in np.clip(marginal.hdi, across.low, across.high):
        inside = np.r_[piece[0], x[(x > piece[0]) & (x < piece[1])], piece[1]]
        heights = np.r_[0, density_at(table, inside), 0]
        shaded += _path(across(np.r_[piece[0], inside, piece[1]]), up(heights)) + "Z"
    return Plot(marginal.name, _path(across(x), up(density_at(table, x))), shaded, across.ticks())


def pair_plot(names: tuple[str, str], draws: Array) -> Plot:
    """Contours that hold 95% and 50% of the (n, 2) draws."""
    from contourpy import contour_generator

    low, high = np.quantile(draws, [0.005, 0.995], axis=0)
    low, high = low - (high - low) / 8, high + (high - low) / 8
    across, up = Scale.over(low[0], high[0], 0, SQUARE), Scale.over(low[1], high[1], SQUARE, 0)
    pixels = np.array([across(draws[:, 0]), up(draws[:, 1])]).clip(-SQUARE, 2 * SQUARE)
    edges = np.linspace(0, SQUARE, _CELLS + 1)
    counts = np.histogram2d(pixels[1], pixels[0], (edges, edges))[0]
    cells = np.arange(_CELLS)
    blur = np.exp(-((np.subtract.outer(cells, cells) / (8 * len(draws) ** (-1 / 6))) ** 2) / 2)
    density = np.pad(blur @ counts @ blur, 1)  # a border of zeros closes every contour
    middles = (np.arange(_CELLS + 2) - 0.5) * SQUARE / _CELLS
    ordered = np.sort(density, axis=None)[::-1]
    generator = contour_generator(middles, middles, density)
    paths, limits = [], (pixels.min(axis=1), pixels.max(axis=1))  # blurring may cross a bound
    for mass in _CONTOUR_MASSES:
        level = ordered[np.searchsorted(ordered.cumsum(), mass * ordered.sum())]
        paths.append(
            "".join(
                _path(*np.asarray(loop).clip(*limits).round(1).T) + "Z"
                for loop in generator.lines(level)
            )
        )
    return Plot(names[0], paths[0], paths[1], across.ticks(3), up.ticks(), names[1])


def history_plot(history: Sequence[Checked], tolerance: float) -> Plot:
    """The error bound, on a log scale, against evaluations. `shaded` is the tolerance."""
    counts = np.array([check.evaluations for check in history], dtype=float)
    logs = np.log10([max(check.cdf_error, 1e-6) for check in history] + [tolerance])
    across = Scale.over(0, 1.05 * counts.max(), 0, WIDE)
    up = Scale.over(math.floor(logs.min() - 0.1), math.ceil(logs.max()), TALL, 0)
    dots = "".join(f"M{x},{y}h0" for x, y in zip(across(counts), up(logs[:-1]), strict=True))
    powers = range(int(up.low), int(up.high) + 1)
    return Plot(
        "evaluations",
        _path(across(counts), up(logs[:-1])),
        f"M0,{up(logs[-1])}H{WIDE}",
        across.ticks(6),
        [Tick(float(up(power)), f"{10.0**power:g}") for power in powers],
        dots=dots,
    )


def interval_plot(marginals: Sequence[MarginalSummary]) -> Plot:
    """Central 95% intervals, in order, with a dot at each median."""
    levels = ("0.025", "0.5", "0.975")
    low, middle, high = np.array([[m.quantiles[level] for m in marginals] for level in levels])
    across = Scale.over(0.5, len(marginals) + 0.5, 0, WIDE)
    up = Scale.over(low.min(), high.max(), TALL - 4, 4)
    x = across(np.arange(1.0, len(marginals) + 1))
    bars = "".join(f"M{at},{a}V{b}" for at, a, b in zip(x, up(low), up(high), strict=True))
    dots = "".join(f"M{at},{y}h0" for at, y in zip(x, up(middle), strict=True))
    return Plot("", "", bars, across.ticks(min(6, len(marginals))), up.ticks(), dots=dots)


def _path(x: Array, y: Array) -> str:
    return "M" + " ".join(f"{a:g},{b:g}" for a, b in zip(x, y, strict=True))
