"""Step 4: from the evaluated points to one parameter's marginal, and its error."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid

from marginald_worker.inference.box import fits
from marginald_worker.inference.box.box_options import BoxOptions
from marginald_worker.inference.box.evaluated_points import Sample
from marginald_worker.inference.box.points import PointSet
from marginald_worker.inference.box.projection import Projection, project
from marginald_worker.inference.estimate import Table
from marginald_worker.inference.numerics.weighted import Weighted, deviations, simulate_errors
from marginald_worker.inference.problem import Array

_FINE = np.linspace(0, 1, 2 * fits.CELLS + 1)


@dataclass(frozen=True)
class AxisFit:
    """`table` is on the unit interval. `errors` is None where no shifts give them."""

    curve: fits.Curve
    table: Table
    errors: Array | None


def fit_axis(
    axis: int, sample: Sample, weighted: Weighted, point_set: PointSet, options: BoxOptions
) -> AxisFit:
    t, weight = np.ascontiguousarray(sample.unit[:, axis]), weighted.weight
    if point_set.blur is not None:
        projection = _blurred(t, weight, point_set.blur[axis], point_set.facts["nodes"])
        return _fit(fits.fit_nodes(projection, options, evenly_spaced=True))
    if (nodes := point_set.nodes) is not None:
        rows = slice(None) if sample.stack is None else sample.stack == axis
        node = np.searchsorted(nodes[:-1] + np.diff(nodes) / 2, t[rows])
        one_fold = np.zeros_like(node)
        projection = project(t[rows], node, len(nodes), sample.volume[rows], weight[rows], one_fold)
        return _fit(fits.fit_nodes(projection, options, options.point_set == "grid"))

    parts = fits.fixed_parts(options) or 1
    cells = -(-fits.CELLS // parts) * parts  # each part is a whole number of cells
    cell = (t * cells).astype(np.intp).clip(max=cells - 1)
    projection = project(t, cell, cells, sample.volume, weight, sample.group)
    found = _fit(fits.fit_scatter(projection, options, weighted.effective))
    if weighted.groups < 2:
        return found
    shares = weighted.totals(cell, cells).cumsum(axis=1)
    fitted = np.interp(np.arange(1, cells + 1) / cells, _FINE, found.table.cdf)
    errors = simulate_errors(deviations(shares, weighted.group_mass), fitted - shares.sum(axis=0))
    return AxisFit(found.curve, found.table, errors)


def _fit(curve: fits.Curve) -> AxisFit:
    density = curve.density(_FINE)
    if not density.any():  # a stack of slices may miss all the mass
        density = np.ones_like(density)
    cdf = cumulative_trapezoid(density, _FINE, initial=0)
    return AxisFit(curve, Table(_FINE, density / cdf[-1], cdf / cdf[-1]), None)


def _blurred(t: Array, weight: Array, width: float, parts: int) -> Projection:
    """A tilted grid has no shared abscissae, so each point's mass is spread over its own cell."""
    below = [
        weight @ np.clip((edge - t) / width + 0.5, 0, 1) for edge in np.linspace(0, 1, parts + 1)
    ]
    return Projection(
        (np.arange(parts) + 0.5) / parts, np.full((1, parts), 1 / parts), np.diff(below)[None]
    )
