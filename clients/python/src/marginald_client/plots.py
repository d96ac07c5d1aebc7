"""Draw fits with matplotlib."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np

from marginald_client.answers import Array
from marginald_client.contours import pair_density

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError("Plots need matplotlib. Run `pip install matplotlib`.") from error

if TYPE_CHECKING:
    from marginald_client.fit import Fit, Marginal

_MOST_IN_TRIANGLE = 20
_MARGIN = 0.08


def densities(marginals: Sequence["Marginal"]) -> Any:
    columns = min(len(marginals), 4)
    rows = math.ceil(len(marginals) / columns)
    figure = new_figure(3 * columns, 2.2 * rows)
    for index, marginal in enumerate(marginals, 1):
        axes = figure.add_subplot(rows, columns, index, yticks=[])
        _density(axes, marginal, _range([marginal]), "C0", is_filled=True)
        axes.set_ylim(bottom=0)
        axes.set_title(marginal.name, parse_math=False)
    return figure


def triangle(fits: Mapping[str, "Fit"], names: Sequence[str]) -> Any:
    """Marginals on the diagonal, and each pair's contours below it. The first fit is filled."""
    if (size := len(names)) > _MOST_IN_TRIANGLE:
        raise ValueError(f"A triangle shows at most {_MOST_IN_TRIANGLE} parameters. Name some.")
    ranges = [_range([fit[name] for fit in fits.values()]) for name in names]
    draws = [fit.draws() for fit in fits.values()]
    figure = new_figure(*[max(4, 1.9 * size)] * 2)
    for column, row in combinations_with_replacement(range(size), 2):
        axes = figure.add_subplot(size, size, row * size + column + 1, xlim=ranges[column])
        for index, fit in enumerate(fits.values()):
            if row == column:
                _density(axes, fit[names[row]], ranges[row], f"C{index}", is_filled=not index)
            else:
                pair = np.concatenate([draws[index][names[column]], draws[index][names[row]]])
                cdfs = fit[names[column]].cdf_at, fit[names[row]].cdf_at
                effective = fit.result["draws"]["effective"]
                estimate = pair_density(pair, (ranges[column], ranges[row]), cdfs, effective)
                _contours(axes, pair, estimate, f"C{index}", is_filled=not index)
        axes.locator_params(nbins=4)
        axes.tick_params(labelbottom=row == size - 1, labelleft=column == 0, labelsize="small")
        axes.set(**({"yticks": [], "ylim": (0, None)} if row == column else {"ylim": ranges[row]}))
        axes.set_xlabel(names[column] if row == size - 1 else "", parse_math=False)
        axes.set_ylabel(names[row] if column == 0 < row else "", parse_math=False)
    if len(fits) > 1:
        figure.legend(figure.axes[0].lines, list(fits), loc="upper right", frameon=False)
    return figure


def new_figure(width: float, height: float) -> Any:
    figure: Any = plt.figure(figsize=(width, height), layout="constrained")
    if "inline" in plt.get_backend():
        # A notebook would show it twice: as the cell's value, and as a figure that is open.
        def show_once() -> None:
            from IPython.display import display

            del figure._ipython_display_
            plt.close(figure)
            display(figure)  # type: ignore[no-untyped-call]

        figure._ipython_display_ = show_once
    return figure


def _range(marginals: Sequence["Marginal"]) -> tuple[float, float]:
    ends = np.array([marginal.quantile([0.002, 0.998]) for marginal in marginals])
    low, high = float(ends.min()), float(ends.max())
    margin = _MARGIN * (high - low)  # but none beyond a bound, where the table ends
    least, most = min(m.x[0] for m in marginals), max(m.x[-1] for m in marginals)
    return max(low - margin, least), min(high + margin, most)


def _density(
    axes: Any, marginal: "Marginal", ends: tuple[float, float], colour: str, is_filled: bool
) -> None:
    shown = (marginal.x >= ends[0]) & (marginal.x <= ends[1])
    x, density = marginal.x[shown], marginal.density[shown]
    axes.plot(x, density, color=colour)
    if is_filled:
        inside = np.any([(x >= low) & (x <= high) for low, high in marginal.hdi], axis=0)
        axes.fill_between(x, density, where=inside, color=colour, alpha=0.2, linewidth=0)


def _contours(axes: Any, pair: Array, estimate: Any, colour: str, is_filled: bool) -> None:
    x, y, density, levels = estimate
    if len(set(levels)) < len(levels):  # too few distinct draws to smooth
        axes.plot(*pair, ".", color=colour, markersize=1)
        return
    axes.contour(x, y, density.T, levels, colors=colour, linewidths=1)
    for level in levels if is_filled else ():
        axes.contourf(x, y, density.T, [level, np.inf], colors=colour, alpha=0.25)
