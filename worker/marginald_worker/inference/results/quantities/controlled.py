"""Choose, for each quantity, between the paid points alone and the control variate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marginald_worker.inference.numerics.weighted import Weighted, bound
from marginald_worker.inference.problem import Array, Mask, Values
from marginald_worker.inference.results.quantities.column import Column
from marginald_worker.inference.results.quantities.corrected import CorrectedColumn, Residuals
from marginald_worker.inference.results.quantities.interpolation import Interpolant, columns_of
from marginald_worker.inference.results.quantities.marginals import (
    NEGLIGIBLE,
    Quantities,
    marginals_of,
    plain_columns,
)

FreePoints = Callable[[int], tuple[Array, Array, Weighted]]
"""For a count: about so many points, (m, d), the surrogate's mass at each, and their groups."""

# Free points grow between these counts, while their values stay within so many numbers, until
# their own error is this share of the larger of the tolerance and the paid points' error.
_FEWEST_FREE, _MOST_FREE, _MOST_NUMBERS, _FREE_SHARE = 2**14, 2**18, 2**24, 0.4
_JUDGED_COLUMNS = 8
# A surrogate that explains less of the mass than this is no use as a control.
_LEAST_EXPLAINED = 0.3
# Beside a jump, one point moves the interpolant by as much as it errs. The held-out errors are
# then correlated in pairs, which can double the variance of their sum.
_UNSTABLE = 2**0.5
# Draws may carry interpolated values that are off by this share of a standard deviation. That is
# checked at the paid points, less the lightest ones, which together hold this share of the mass.
_DRAW_ERROR, _UNCHECKED_MASS = 0.02, 1e-4


@dataclass(frozen=True)
class PaidPoints:
    """The (n, d) mapped points `u` of an importance sample, and the model's `values` there.

    `control`, (n,), is the surrogate's held-out mass at each, on the scale of `weighted`.
    `inflation` scales the spread of the residuals, as it does for the parameters.
    """

    u: Array
    values: Values
    weighted: Weighted
    control: Array
    angles: Mask
    inflation: float = 1.0

    @cached_property
    def interpolant(self) -> Interpolant | None:
        return Interpolant.fitted(self.u, self._columns, self.weighted.weight, self.angles)

    def quick_bound(self, stop_if_asked: Callable[[], None]) -> float:
        """Nearly the bound that `marginals` gives, with no free points."""
        if self.weighted.groups < 2:
            return 1.0
        worst: Array | float = 0.0
        for plain, residuals in self._choices():
            stop_if_asked()
            if not len(plain.mean):
                return 1.0
            worst = np.maximum(worst, (residuals or plain).quick_errors)
        return bound(worst) if isinstance(worst, np.ndarray) else 0.0

    def marginals(
        self, free_points: FreePoints, tolerance: float, stop_if_asked: Callable[[], None]
    ) -> Quantities:
        choices = list(self._choices())
        helped = {index: each for index, (_, each) in enumerate(choices) if each}
        free = self._integrated(helped, free_points, tolerance, stop_if_asked) if helped else None

        def columns() -> Iterator[Column]:
            for index, (plain, residuals) in enumerate(choices):
                best = plain
                if free and residuals:
                    corrected = CorrectedColumn.of(free[0](index), free[1], residuals)
                    best = min(corrected, plain, key=lambda each: bound(each.quick_errors))
                yield best

        return marginals_of(columns(), self.values, stop_if_asked)

    def draw_errors(self) -> dict[str, float] | None:
        """Each derived quantity's largest held-out error; None unless all are small."""
        if self.interpolant is None:
            return None
        weight, count = self.weighted.weight, len(self.values.derived_names)
        order = np.argsort(weight)
        rows = order[weight[order].cumsum() > _UNCHECKED_MASS]
        true, share = self.values.derived[rows], weight[rows] / weight[rows].sum()
        if not (self.interpolant.usable[:count].all() and (np.abs(true) < 1e100).all()):
            return None
        errors = np.abs(self.interpolant.held_out[rows, :count] - true).max(axis=0)
        sds = np.sqrt(share @ (true - share @ true) ** 2)
        # A quantity that jumps can be right at every paid point, and wrong between them.
        jumps = any(index < count for index in self.interpolant.levels)
        if jumps or (errors > _DRAW_ERROR * sds).any():
            return None
        return dict(zip(self.values.derived_names, errors.tolist(), strict=True))

    @cached_property
    def _columns(self) -> Array:
        return columns_of(self.values)

    def _choices(self) -> Iterator[tuple[Column, Residuals | None]]:
        """Each quantity at the paid points, and its residuals if they give the smaller error."""
        for index, plain in enumerate(plain_columns(self.values, self.weighted)):
            residuals = self._residuals(index, plain)
            helps = residuals and bound(residuals.quick_errors) < bound(plain.quick_errors)
            yield plain, residuals if helps else None

    def _residuals(self, index: int, plain: Column) -> Residuals | None:
        interpolant, weight = self.interpolant, self.weighted.weight
        if interpolant is None or self.control.sum() < _LEAST_EXPLAINED or not len(plain.mean):
            return None
        # An interpolant cannot give an atom among other values its share of the mass.
        is_mixed = len(plain.sketch.atoms) and index not in interpolant.levels
        if is_mixed or not interpolant.usable[self._place(index)].all():
            return None
        predicted = self._pair(interpolant.held_out, index)
        mean, sd = self._pair(self._columns, index)
        known = (weight > NEGLIGIBLE / len(weight)) & (np.abs(mean) + np.abs(sd) < 1e100)
        true = np.where(known, mean, predicted[0]), np.where(known, sd, predicted[1])
        inflation = self.inflation * (_UNSTABLE if index in interpolant.levels else 1.0)
        return Residuals.of(plain, true, predicted, (self.weighted, self.control), inflation)

    def _integrated(
        self,
        helped: dict[int, Residuals],
        free_points: FreePoints,
        tolerance: float,
        stop_if_asked: Callable[[], None],
    ) -> tuple[Callable[[int], Column], float] | None:
        """Each quantity's interpolant at enough free points, and the surrogate's whole mass."""
        assert self.interpolant is not None, "residuals come from an interpolant"
        paid_error = max(bound(each.quick_errors) for each in helped.values())
        aim = _FREE_SHARE * max(tolerance, paid_error)
        most = min(_MOST_FREE, 2 ** int(np.log2(_MOST_NUMBERS / self._columns.shape[1])))
        size = min(_FEWEST_FREE, most)
        # Those that paid points find hardest are the hardest for free points too.
        judged = sorted(helped, key=lambda j: -bound(helped[j].plain.quick_errors))[
            :_JUDGED_COLUMNS
        ]

        def column(index: int) -> Column:
            return Column(helped[index].plain.name, *self._pair(predicted, index), sample)

        while True:
            stop_if_asked()
            u, mass, weighted = free_points(size)
            if not mass.sum() > _LEAST_EXPLAINED / 2:
                return None
            rows = np.flatnonzero(weighted.weight > NEGLIGIBLE / len(u))
            predicted, sample = self.interpolant(u[rows]), weighted.subset(rows).normalised()
            error = max(bound(column(j).quick_errors) for j in judged)
            if error <= aim or size >= most:
                return column, float(mass.sum())
            size = min(most, size * 2 ** int(np.ceil(1.5 * np.log2(error / aim))))

    def _place(self, index: int) -> list[int]:
        """The columns of the quantity: its own, and that of its sd if it is a latent."""
        is_latent = index >= len(self.values.derived_names)
        return [index, index + len(self.values.latent_names)] if is_latent else [index]

    def _pair(self, columns: Array, index: int) -> tuple[Array, Array]:
        """The quantity's means and sds among (n, c) columns."""
        mean, *sd = columns[:, self._place(index)].T
        return mean, sd[0] if sd else np.zeros(len(mean))
