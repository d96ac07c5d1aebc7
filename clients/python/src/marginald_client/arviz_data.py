"""A fit's draws as the groups of an ArviZ object."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from marginald_client.answers import Array
from marginald_client.parameters import elements, vector_of
from marginald_client.series import Series

try:
    import arviz
except ImportError as error:
    raise ImportError("`to_arviz` needs ArviZ. Run `pip install arviz`.") from error

_IS_BEFORE_1 = arviz.__version__.startswith("0.")


def to_arviz(draws: Mapping[str, Array], series: Mapping[str, Series], join_series: bool) -> Any:
    """The draws are (1 chain, draws) each. Only those that have predictions are kept, if any do."""
    drawn = [each for each in series.values() if each.draws]
    count = len(drawn[0].draws["fitted"]) if drawn else None
    groups = _Groups()
    _add_posterior(groups, {name: values[:, :count] for name, values in draws.items()})
    for each in drawn:
        _add_series(groups, each)
    if join_series and (terms := groups.arrays.get("log_likelihood")):
        groups.arrays["log_likelihood"] = {}
        labels = [f"{name}[{at}]" for name, each in terms.items() for at in range(each.shape[-1])]
        joined = np.concatenate(list(terms.values()), axis=-1)
        groups.add("log_likelihood", groups.variable("observations", labels), joined)
    if _IS_BEFORE_1:
        return arviz.from_dict(**groups.arrays, coords=groups.coords, dims=groups.dims)
    return arviz.from_dict(groups.arrays, coords=groups.coords, dims=groups.dims)


class _Groups:
    """Arrays by group and variable, under names that xarray keeps apart."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self.dims: dict[str, list[str]] = {}
        self.coords: dict[str, Any] = {}
        self._taken = {"chain", "draw"}

    def variable(self, wanted: str, index: Any = None) -> str:
        """The name for a new variable, which is a vector over `index` if that is given."""
        # ArviZ 1 keeps its groups in a tree, where "/" parts the steps of a path.
        name = self._free(wanted if _IS_BEFORE_1 else wanted.replace("/", "_over_"))
        if name != wanted:
            warnings.warn(f"ArviZ cannot use the name {wanted!r}, so it is {name!r}.", stacklevel=5)
        if index is not None:
            self.dims[name] = [dim := self._free(f"{name}_index")]
            self.coords[dim] = index
        return name

    def add(self, group: str, name: str, values: Array) -> None:
        self.arrays.setdefault(group, {})[name] = values

    def _free(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


def _add_posterior(groups: _Groups, draws: Mapping[str, Array]) -> None:
    vectors = set()
    for name, values in draws.items():
        if (vector := vector_of(name)) is None or vector in draws:
            groups.add("posterior", groups.variable(name), values)
        elif vector not in vectors:
            vectors.add(vector)
            members = elements(vector, list(draws))
            index = [int(each[len(vector) + 1 : -1]) for each in members]
            stacked = np.stack([draws[each] for each in members], axis=-1)
            groups.add("posterior", groups.variable(vector, index), stacked)


def _add_series(groups: _Groups, series: Series) -> None:
    """What was observed goes where `loo` and `plot_ppc` look, and the rest into `predictions`."""
    is_observed = np.isfinite(series.values)
    are_distinct = len(np.unique(series.x)) == len(series.x)
    index = series.x if are_distinct else np.arange(len(series.x))
    simulated = series.draws["predictive"][None]
    if is_observed.any():
        name = groups.variable(series.name, index[is_observed])
        groups.add("observed_data", name, series.values[is_observed])
        groups.add("posterior_predictive", name, simulated[..., is_observed])
        groups.add("log_likelihood", name, series.draws["log_likelihood"][None][..., is_observed])
    if not is_observed.all():
        name = groups.variable(f"{series.name}_unobserved", index[~is_observed])
        groups.add("predictions", name, simulated[..., ~is_observed])
