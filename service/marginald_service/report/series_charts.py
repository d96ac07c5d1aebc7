"""The geometry of a calibration's plots: each series' data in their bands, and its residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from marginald_service.report.axes import Scale, Tick, svg_path
from marginald_service.report.charts import TALL, WIDE, Plot
from marginald_worker.contract.series_result import SeriesResult
from marginald_worker.inference.problem import Array, Mask

RESIDUALS_TALL = 56
_MARGIN = 5
_NORMAL_95 = 1.96
# With more data than this, the dots shrink so that the bands still show.
_MANY_POINTS = 120
_LONGEST_LABEL, _LETTER_PIXELS = 12, 7
_EPOCH, _DAY = datetime(1970, 1, 1, tzinfo=UTC), timedelta(days=1)


@dataclass(frozen=True)
class SeriesPlots:
    """`inside` of the `observed` values lie in the 95% band for new data."""

    name: str
    family: str
    bands: Plot
    residuals: Plot | None
    observed: int
    inside: int | None
    has_limits: bool


def series_plots(name: str, series: SeriesResult) -> SeriesPlots:
    x, ticks, is_curve = _places(series)
    values, residuals = _numbers(series.values), _numbers(series.residuals)
    below, above = (
        np.array(f or [False] * len(x)) for f in (series.below_limit, series.above_limit)
    )
    outer, inner = (
        np.array([_numbers(band["0.025"]), _numbers(band["0.975"])])
        for band in (series.predictive, series.fitted)
    )
    up = _vertical(np.vstack([outer, inner, values]), TALL)
    median = up(_numbers(series.fitted["0.5"]))
    paths = {
        "new-data": _band(x, up(outer), is_curve),
        "curve": _band(x, up(inner), is_curve),
        "line": _line(x, median) if is_curve else _marks(x, median, "m-4,0h8"),
        **_data(x, up(values), below, above),
    }
    # A value that is only known to be beyond a limit may lie anywhere on that side.
    is_inside = (above | (values >= outer[0])) & (below | (values <= outer[1]))
    return SeriesPlots(
        name,
        series.family.replace("_", " "),
        Plot(f"Data and bands of {name}", paths, ticks, up.ticks()),
        _residual_plot(name, x, residuals, below, above),
        observed=int(np.isfinite(values).sum()),
        inside=int(is_inside.sum()) if np.isfinite(outer).any() else None,
        has_limits=bool((below | above).any()),
    )


def _residual_plot(name: str, x: Array, residuals: Array, below: Mask, above: Mask) -> Plot | None:
    if not np.isfinite(residuals).any():
        return None
    reach = max(3.0, float(np.nanmax(np.abs(residuals))))
    up = _vertical(np.array([-reach, reach]), RESIDUALS_TALL)
    paths = {
        "new-data": f"M0,{up(_NORMAL_95)}H{WIDE}V{up(-_NORMAL_95)}H0Z",
        "seam": f"M0,{up(0)}H{WIDE}",
        **_data(x, up(residuals), below, above),
    }
    return Plot(f"Residuals of {name}", paths, (), up.ticks(3))


def _places(series: SeriesResult) -> tuple[Array, Sequence[Tick], bool]:
    """Each value's pixel across, the ticks, and whether neighbours may be joined by a line."""
    places = series.x or list(range(1, len(series.values) + 1))
    if not isinstance(places[0], str):
        numbers = np.array(places, dtype=float)
        across = _horizontal(numbers)
        return across(numbers), across.ticks(6), bool(np.ptp(numbers) > 0)
    labels = list(map(str, places))
    days = _days(labels)
    numbers = np.arange(len(labels), dtype=float) if days is None else days
    x = _horizontal(numbers)(numbers)
    named = sorted({int(np.abs(x - WIDE * share).argmin()) for share in (0.15, 0.5, 0.85)})
    if days is None:
        if len(labels) * (2 + max(map(len, labels))) * _LETTER_PIXELS <= WIDE:
            named = list(range(len(labels)))
        return x, [Tick(x[at], labels[at][-_LONGEST_LABEL:]) for at in named], False
    # Over a few days the time of day tells the ticks apart, and over more the date does.
    shown = slice(5, 16) if np.ptp(days) < 4 and len(labels[0]) > 10 else slice(10)
    ticks = [Tick(x[at], labels[at][shown].replace("T", " ")) for at in named]
    return x, ticks, bool(np.ptp(days) > 0)


def _days(labels: Sequence[str]) -> Array | None:
    """Days since 1970, if every label is an ISO date."""
    try:
        times = [datetime.fromisoformat(label).replace(tzinfo=UTC) for label in labels]
    except ValueError:
        return None
    return np.array([(time - _EPOCH) / _DAY for time in times])


def _horizontal(places: Array) -> Scale:
    return Scale.over(places.min(), places.max(), 2 * _MARGIN, WIDE - 2 * _MARGIN)


def _vertical(heights: Array, tall: int) -> Scale:
    known = heights[np.isfinite(heights)] if np.isfinite(heights).any() else np.zeros(1)
    return Scale.over(known.min(), known.max(), tall - _MARGIN, _MARGIN)


def _band(x: Array, ends: Array, is_curve: bool) -> str:
    """From (2, n) pixels. Values in one column of pixels are drawn as their envelope."""
    known = np.isfinite(ends).all(axis=0)
    columns, column = np.unique(x[known].round(), return_inverse=True)
    bottom, top = np.full(len(columns), -np.inf), np.full(len(columns), np.inf)
    np.maximum.at(bottom, column, ends[0, known])
    np.minimum.at(top, column, ends[1, known])
    if is_curve and len(columns) > 1:
        return svg_path(np.r_[columns, columns[::-1]], np.r_[bottom, top[::-1]]) + "Z"
    bars = zip(columns, bottom, top, strict=True)
    return "".join(f"M{at - 4:g},{low:g}h8V{high:g}h-8Z" for at, low, high in bars)


def _line(x: Array, y: Array) -> str:
    known = np.isfinite(y)
    columns, column, counts = np.unique(x[known].round(), return_inverse=True, return_counts=True)
    means = np.bincount(column, y[known]) / counts
    return svg_path(columns, means.round(1)) if known.any() else ""


def _data(x: Array, y: Array, below: Mask, above: Mask) -> dict[str, str]:
    """Dots, and arrowheads for the values that are only known to lie beyond a limit."""
    is_exact = ~(below | above)
    style = "data" if np.isfinite(y).sum() <= _MANY_POINTS else "data many"
    downs = _marks(x[below], y[below], "m-3,-2l3,4l3,-4")
    ups = _marks(x[above], y[above], "m-3,2l3,-4l3,4")
    return {style: _marks(x[is_exact], y[is_exact], "h0"), "limits": downs + ups}


def _marks(x: Array, y: Array, shape: str) -> str:
    """A shape at each known point. A pixel is marked once, which bounds the size of the page."""
    pixels = np.unique(np.column_stack([x, y])[np.isfinite(y)].round(), axis=0)
    return "".join(f"M{across:g},{down:g}{shape}" for across, down in pixels)


def _numbers(cells: Sequence[float | None]) -> Array:
    return np.array(cells, dtype=float)
