"""Marginals of everything that a model returns beside its log density."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from marginald_worker.inference.estimate import Estimate, Marginal, Notice
from marginald_worker.inference.numerics.weighted import REPLICATES, Weighted
from marginald_worker.inference.problem import Array, Values
from marginald_worker.inference.results.quantities.column import Column
from marginald_worker.inference.results.tails import heavy_tails

# The lightest points, with this much of the weight together, are not looked at.
NEGLIGIBLE = 1e-7
# Larger values would overflow when squared, and count as infinite.
_LARGEST = 1e150
# A density between smaller values would overflow, and they count as zero.
_SMALLEST = 1e-280
# Less missing mass than this is counted in the error, but not worth a warning.
_WORTH_A_WARNING = 1e-4
# A quantity has set a job's cost if its bound is this many times every parameter's.
_MUCH_WIDER = 2.0
_MOST_NAMED = 5


@dataclass(frozen=True)
class Quantities:
    """The marginals of a model's derived quantities and latents.

    `errors` is the worst over all of them in each bootstrap replicate; None with only one group.
    """

    derived: tuple[Marginal, ...]
    latents: tuple[Marginal, ...]
    errors: Array | None
    warnings: tuple[Notice, ...]

    def widened(self, bias: float, floor: float = 0.0) -> "Quantities":
        """With every error raised by `bias`, and then to at least `floor`."""

        def widen(marginal: Marginal) -> Marginal:
            if marginal.cdf_error is None:
                return marginal
            return replace(marginal, cdf_error=min(1.0, max(floor, marginal.cdf_error + bias)))

        errors = None if self.errors is None else np.maximum(floor, self.errors + bias)
        derived, latents = tuple(map(widen, self.derived)), tuple(map(widen, self.latents))
        return Quantities(derived, latents, errors, self.warnings)


def quantity_marginals(
    values: Values, sample: Weighted, stop_if_asked: Callable[[], None]
) -> Quantities:
    """From weighted points alone: step 5 of the paper's algorithm."""
    found = marginals_of(plain_columns(values, sample), values, stop_if_asked)
    return found if sample.groups > 1 else replace(found, errors=None)


def marginals_of(
    columns: Iterable[Column], values: Values, stop_if_asked: Callable[[], None]
) -> Quantities:
    """Of columns that `values` names. A quantity that is never finite has no marginal."""
    found: dict[str, Marginal] = {}
    lost: dict[str, float] = {}
    worst = np.zeros(REPLICATES)
    for column in columns:
        stop_if_asked()
        if column.lost > _WORTH_A_WARNING:
            lost[column.name] = column.lost
        errors: Array | None = np.ones(REPLICATES)
        if len(column.mean):
            found[column.name], errors = column.marginal()
        if errors is not None:
            worst = np.maximum(worst, errors)
    return Quantities(
        tuple(found[name] for name in values.derived_names if name in found),
        tuple(found[name] for name in values.latent_names if name in found),
        worst,
        (*([_not_finite(lost)] if lost else []), *heavy_tails(list(found.values()))),
    )


def plain_columns(values: Values, sample: Weighted) -> Iterator[Column]:
    """Each derived quantity and then each latent, at the points where it is finite."""
    if not values.derived_names and not values.latent_names:
        return
    rows = np.flatnonzero(sample.weight > NEGLIGIBLE / len(sample.weight))
    sample = sample.subset(rows).normalised()
    derived = len(values.derived_names)
    for index, name in enumerate(values.derived_names + values.latent_names):
        if index < derived:
            mean, sd = values.derived[rows, index], np.zeros(len(rows))
        else:
            mean = values.latent_mean[rows, index - derived]
            sd = values.latent_sd[rows, index - derived]
        usable = (np.abs(mean) < _LARGEST) & (sd >= 0) & (sd < _LARGEST)
        mean = np.where(np.abs(mean) < _SMALLEST, 0.0, mean)
        # An sd that rounding cannot tell from 0 would leave no room between knots.
        sd = np.where(sd > 1e-12 * np.abs(mean) + 1 / _LARGEST, sd, 0.0)
        if usable.all():
            yield Column(name, mean, sd, sample)
        else:
            lost = float(sample.weight[~usable].sum())
            yield Column(name, mean[usable], sd[usable], sample.subset(usable).normalised(), lost)


def held_back_by(estimate: Estimate, tolerance: float) -> list[Notice]:
    """A warning that names the quantities which kept a job from converging, or made it dearer."""
    of_parameters = max(each.cdf_error or 1.0 for each in estimate.marginals)
    limit = max(tolerance / _MUCH_WIDER, _MUCH_WIDER * of_parameters)
    if of_parameters <= tolerance:
        limit = min(limit, tolerance)
    errors = {each.name: each.cdf_error or 0.0 for each in (*estimate.derived, *estimate.latents)}
    slow = sorted((name for name in errors if errors[name] > limit), key=lambda name: -errors[name])
    if not slow:
        return []
    names = ", ".join(map(repr, slow[:_MOST_NAMED]))
    if len(slow) > _MOST_NAMED:
        names += f" and {len(slow) - _MOST_NAMED:,} more"
    message = (
        f"The job was held back by {names}. The error bound there is up to {errors[slow[0]]:.2g}, "
        f"while no parameter's is above {of_parameters:.2g}. A quantity that jumps, is noisy or "
        "varies quickly needs many more evaluations than a smooth one. If it need not meet the "
        "tolerance, leave it out of the model's reply and compute it from the draws."
    )
    return [Notice("slow_quantity", message, slow[0])]


def _not_finite(lost: dict[str, float]) -> Notice:
    name = max(lost, key=lost.__getitem__)
    others = f" So were {len(lost) - 1:,} other quantities." if len(lost) > 1 else ""
    message = (
        f"{name!r} was missing, not finite or given a negative sd over {lost[name]:.2%} of the "
        f"posterior.{others} Marginals leave such points out and count them in `cdf_error`. "
        "Return a number wherever the log density is finite."
    )
    return Notice("nan_density", message, name)
