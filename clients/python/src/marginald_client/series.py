"""One series of a calibration: its data, its bands and its residuals."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marginald_client.answers import Array

DRAW_KINDS = ("fitted", "predictive", "log_likelihood")


@dataclass(frozen=True, eq=False)
class Series:
    """Each array has an entry for each value of the series, and NaN where none is known."""

    name: str
    family: str
    x: NDArray[Any]
    """Numbers, dates or labels. They count from 1 if the observations had no `x`."""
    values: Array
    below_limit: NDArray[np.bool_]
    above_limit: NDArray[np.bool_]
    fitted: dict[str, Array]
    """Quantiles of the simulator's curve, by probability, as in `fitted["0.975"]`."""
    predictive: dict[str, Array]
    """Quantiles of a new observation, noise included."""
    residuals: Array
    """The data's normal scores, which are standard normal if the model fits."""
    draws: dict[str, Array]
    """`fitted`, `predictive` and `log_likelihood`. Their rows go with the fit's first draws."""

    def table(self) -> dict[str, NDArray[Any]]:
        """Its columns by name, as `pandas.DataFrame` takes them."""
        bands = {
            f"{kind}_q{100 * float(level):g}": column
            for kind, quantiles in (("fitted", self.fitted), ("predictive", self.predictive))
            for level, column in quantiles.items()
        }
        return {"x": self.x, "observed": self.values, **bands, "residual": self.residuals}

    def verdict(self) -> str:
        """A sentence on how well the bands hold the data."""
        low, high = self.predictive["0.025"], self.predictive["0.975"]
        observed = np.isfinite(self.values)
        if not observed.any():
            return f"{len(self.values):,} values are predicted, and none was observed."
        if not np.isfinite(high[observed]).any():
            return f"{observed.sum():,} observations, which have no bands."
        # A value that is only known to be beyond a limit may lie anywhere on that side.
        is_inside = (self.above_limit | (self.values >= low)) & (
            self.below_limit | (self.values <= high)
        )
        return (
            f"{is_inside.sum():,} of {observed.sum():,} observations lie in the 95% band for "
            "new data."
        )

    def __repr__(self) -> str:
        return f"Series({self.name!r}: {self.verdict()})"


def read_series(
    result: Mapping[str, Any], draws: Mapping[str, Array] | None = None
) -> dict[str, Series]:
    """A result's series. Each matrix of `draws` has all of them side by side."""
    found, start = {}, 0
    for name, fields in (result.get("predictions") or {}).items():
        size = len(fields["values"])
        found[name] = Series(
            name=name,
            family=fields["family"],
            x=_places(fields["x"] or range(1, size + 1)),
            values=_numbers(fields["values"]),
            below_limit=np.array(fields["below_limit"] or [False] * size),
            above_limit=np.array(fields["above_limit"] or [False] * size),
            fitted={level: _numbers(each) for level, each in fields["fitted"].items()},
            predictive={level: _numbers(each) for level, each in fields["predictive"].items()},
            residuals=_numbers(fields["residuals"]),
            draws={kind: matrix[:, start : start + size] for kind, matrix in (draws or {}).items()},
        )
        start += size
    return found


def _numbers(cells: list[float | None]) -> Array:
    return np.array(cells, dtype=float)


def _places(cells: Any) -> NDArray[Any]:
    try:
        times = [datetime.fromisoformat(cell).replace(tzinfo=None) for cell in cells]
    except (TypeError, ValueError):
        return np.array(cells)
    return np.array(times, dtype="datetime64[us]")
