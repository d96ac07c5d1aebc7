"""Draw a calibration's data, bands and residuals with matplotlib."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marginald_client.plots import new_figure
from marginald_client.series import Series

_MOST_SERIES = 24
_MOST_LABELS = 12
# With more data than this, markers shrink so that the bands still show.
_MANY_POINTS = 150
# For ticks that are years, months, days, hours, minutes or seconds apart. A day names its month.
_DATE_FORMATS = {
    "formats": ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"],
    "zero_formats": ["%Y", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"],
    "offset_formats": ["", "", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d"],
}


def bands(all_series: Sequence[Series], with_residuals: bool) -> Any:
    """A panel for each series, with its residuals under it."""
    if (count := len(all_series)) > _MOST_SERIES:
        raise ValueError(f"A figure shows at most {_MOST_SERIES} series, not {count}. Name some.")
    columns = 1 if count == 1 else 2 if count <= 4 else 3
    rows, heights = math.ceil(count / columns), [3, 1] if with_residuals else [3]
    figure = new_figure(max(7, 4.6 * columns), 0.5 + rows * (3.8 if with_residuals else 3))
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    for index, series in enumerate(all_series):
        row, column = len(heights) * (index // columns), index % columns
        lowest = axes = figure.add_subplot(grid[row, column])
        _draw_bands(axes, series)
        if with_residuals:
            lowest = figure.add_subplot(grid[row + 1, column], sharex=axes)
            axes.tick_params(labelbottom=False)
            _draw_residuals(lowest, series)
        _mark_places(lowest, series)
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_bands(axes: Any, series: Series) -> None:
    x = _positions(series)
    order = np.argsort(x, kind="stable")
    is_curve = series.x.dtype.kind != "U" and len(np.unique(x)) > 1
    layers = [
        (series.predictive, 0.18, "95% band for new data"),
        (series.fitted, 0.4, "95% band for the curve"),
    ]
    for quantiles, alpha, label in layers:
        low, high = quantiles["0.025"][order], quantiles["0.975"][order]
        style = {"color": "C0", "alpha": alpha, "label": label}
        if not np.isfinite(high).any():
            continue
        if is_curve:
            axes.fill_between(x[order], low, high, linewidth=0, **style)
        else:
            axes.vlines(x[order], low, high, linewidth=9, **style)
    median = series.fitted["0.5"][order]
    axes.plot(x[order], median, "-" if is_curve else "_", color="C0", label="median")
    _draw_points(axes, series, series.values, is_labelled=True)
    axes.set_title(series.name, parse_math=False)


def _draw_residuals(axes: Any, series: Series) -> None:
    if not np.isfinite(series.values).any():
        axes.text(0.5, 0.5, "not observed", transform=axes.transAxes, ha="center", va="center")
        axes.set_yticks([])
        return
    axes.axhspan(-1.96, 1.96, color="C0", alpha=0.18, linewidth=0)
    axes.axhline(0, color="C0", linewidth=0.8)
    _draw_points(axes, series, series.residuals, is_labelled=False)
    reach = 1.15 * np.abs(series.residuals[np.isfinite(series.residuals)]).max(initial=2.6)
    axes.set(ylim=(-reach, reach), ylabel="residual")


def _draw_points(axes: Any, series: Series, heights: NDArray[Any], is_labelled: bool) -> None:
    x, is_known = _positions(series), np.isfinite(heights)
    kinds = [
        (~(series.below_limit | series.above_limit), "o", "data"),
        (series.below_limit, "v", "below a limit"),
        (series.above_limit, "^", "above a limit"),
    ]
    size = 5 if is_known.sum() <= _MANY_POINTS else 1.8
    style = {"color": "0.1", "markersize": size, "markeredgewidth": 0}
    for is_of_kind, marker, label in kinds:
        if (shown := is_of_kind & is_known).any():
            axes.plot(x[shown], heights[shown], marker, label=label * is_labelled, **style)


def _positions(series: Series) -> NDArray[Any]:
    """Labels stand in their own order."""
    return np.arange(len(series.x)) if series.x.dtype.kind == "U" else series.x


def _mark_places(axes: Any, series: Series) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if series.x.dtype.kind == "M":
        # Ticks at round days of the month would collide at its end.
        locator = AutoDateLocator(minticks=2, maxticks=7, interval_multiples=False)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        formatter = ConciseDateFormatter(locator, **_DATE_FORMATS)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(formatter)
    elif series.x.dtype.kind == "U":
        chosen = _positions(series)[:: math.ceil(len(series.x) / _MOST_LABELS)]
        axes.set_xticks(chosen, series.x[chosen], rotation=45, ha="right", parse_math=False)
