"""Draw fits with matplotlib."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np

from marginald_client.function import Array

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError("Plots need matplotlib. Run `pip install matplotlib`.") from error

if TYPE_CHECKING:
    from marginald_client.fit import Fit, Marginal

_MOST_IN_TRIANGLE = 20
_BINS = 128
_CONTOUR_MASSES = (0.95, 0.68)


def densities(marginals: Sequence["Marginal"]) -> Any:
    columns = min(len(marginals), 4)
    rows = math.ceil(len(marginals) / columns)
    figure = _figure(3 * columns, 2.2 * rows)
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
    figure = _figure(*[max(4, 1.9 * size)] * 2)
    for column, row in combinations_with_replacement(range(size), 2):
        axes = figure.add_subplot(size, size, row * size + column + 1, xlim=ranges[column])
        for index, fit in enumerate(fits.values()):
            if row == column:
                _density(axes, fit[names[row]], ranges[row], f"C{index}", is_filled=not index)
            else:
                pair = np.concatenate([draws[index][names[column]], draws[index][names[row]]])
                _contours(axes, pair, (ranges[column], ranges[row]), f"C{index}", not index)
        axes.locator_params(nbins=4)
        axes.tick_params(labelbottom=row == size - 1, labelleft=column == 0, labelsize="small")
        axes.set(**({"yticks": [], "ylim": (0, None)} if row == column else {"ylim": ranges[row]}))
        axes.set_xlabel(names[column] if row == size - 1 else "", parse_math=False)
        axes.set_ylabel(names[row] if column == 0 < row else "", parse_math=False)
    if len(fits) > 1:
        figure.legend(figure.axes[0].lines, list(fits), loc="upper right", frameon=False)
    return figure


def _figure(width: float, height: float) -> Any:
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
    ends = np.array([marginal.quantile([0.001, 0.999]) for marginal in marginals])
    return float(ends.min()), float(ends.max())


def _density(
    axes: Any, marginal: "Marginal", ends: tuple[float, float], colour: str, is_filled: bool
) -> None:
    shown = (marginal.x >= ends[0]) & (marginal.x <= ends[1])
    x, density = marginal.x[shown], marginal.density[shown]
    axes.plot(x, density, color=colour)
    if is_filled:
        inside = np.any([(x >= low) & (x <= high) for low, high in marginal.hdi], axis=0)
        axes.fill_between(x, density, where=inside, color=colour, alpha=0.2, linewidth=0)


def _contours(axes: Any, pair: Array, ranges: Any, colour: str, is_filled: bool) -> None:
    x, y, density, levels = pair_density(pair, ranges)
    if len(set(levels)) < len(levels):  # too few distinct draws to smooth
        axes.plot(*pair, ".", color=colour, markersize=1)
        return
    axes.contour(x, y, density.T, levels, colors=colour, linewidths=1)
    for level in levels if is_filled else ():
        axes.contourf(x, y, density.T, [level, np.inf], colors=colour, alpha=0.25)


def pair_density(pair: Array, ranges: Any) -> tuple[Array, Array, Array, list[float]]:
    """A kernel estimate from (2, n) draws: x, y, density[x, y], and the contours' levels.

    The kernel has the draws' own covariance, scaled by Scott's rule, so a thin ridge stays thin.
    The levels are quantiles of the estimate at the draws, so each contour holds its share of them.
    """
    counts, x, y = np.histogram2d(pair[0], pair[1], bins=_BINS, range=ranges)
    cells = np.array([(pair[0] - x[0]) / (x[1] - x[0]), (pair[1] - y[0]) / (y[1] - y[0])])
    cells = cells[:, ((cells >= 0) & (cells < _BINS)).all(axis=0)]
    if cells.shape[1] < 3:
        return x, y, counts, [0.0, 0.0]
    kernel = np.cov(cells) * cells.shape[1] ** (-1 / 3) + np.eye(2)
    u, v = np.fft.fftfreq(2 * _BINS)[:, None], np.fft.rfftfreq(2 * _BINS)
    spread = kernel[0, 0] * u**2 + 2 * kernel[0, 1] * u * v + kernel[1, 1] * v**2
    padded = (2 * _BINS, 2 * _BINS)
    spectra = np.fft.rfft2([counts, np.ones_like(counts)], padded) * np.exp(-2 * np.pi**2 * spread)
    smoothed, coverage = np.fft.irfft2(spectra, padded)[:, :_BINS, :_BINS]
    density = smoothed / coverage  # or mass would seem to thin out towards a bound
    at_draws = np.zeros(pair.shape[1])
    at_draws[: cells.shape[1]] = density[tuple(cells.astype(int))]
    levels = np.quantile(at_draws, 1 - np.array(_CONTOUR_MASSES)).tolist()
    return (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, density, levels
