"""Marginals of everything that a model returns beside its log density."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from marginald_worker.inference.estimate import Marginal, Notice
from marginald_worker.inference.numerics.weighted import SCENARIOS, Weighted
from marginald_worker.inference.problem import Array, Values
from marginald_worker.inference.results.quantities import column

# The lightest points, with this much of the weight together, are not looked at.
_NEGLIGIBLE = 1e-7
# Larger values would overflow when squared, and count as infinite.
_LARGEST = 1e150
# Less missing mass than this is counted in the error, but not worth a warning.
_WORTH_A_WARNING = 1e-4


@dataclass(frozen=True)
class Quantities:
    """`errors` is the worst over all of them in each scenario; None with only one group."""

    derived: tuple[Marginal, ...]
    latents: tuple[Marginal, ...]
    errors: Array | None
    warnings: tuple[Notice, ...]

    def widened(self, bias: float) -> "Quantities":
        """With every error raised by one that the sample's own spread cannot show."""

        def widen(marginal: Marginal) -> Marginal:
            known = marginal.cdf_error
            return replace(marginal, cdf_error=None if known is None else min(1.0, known + bias))

        errors = None if self.errors is None else self.errors + bias
        derived, latents = tuple(map(widen, self.derived)), tuple(map(widen, self.latents))
        return Quantities(derived, latents, errors, self.warnings)


def quantity_marginals(
    values: Values, sample: Weighted, stop_if_asked: Callable[[], None]
) -> Quantities:
    """Step 5 of the paper's algorithm. A quantity that is never finite has no marginal."""
    found: dict[str, Marginal] = {}
    lost: dict[str, float] = {}
    worst = np.zeros(SCENARIOS)
    for name, mean, sd, usable, missing in _columns(values, sample):
        stop_if_asked()
        if missing > _WORTH_A_WARNING:
            lost[name] = missing
        errors: Array | None = np.ones(SCENARIOS)
        if len(mean):
            found[name], errors = column.marginal(name, mean, sd, usable, missing)
        if errors is not None:
            worst = np.maximum(worst, errors)
    return Quantities(
        tuple(found[name] for name in values.derived_names if name in found),
        tuple(found[name] for name in values.latent_names if name in found),
        worst if sample.groups > 1 else None,
        (_not_finite(lost),) if lost else (),
    )


def quantity_errors(values: Values, sample: Weighted, stop_if_asked: Callable[[], None]) -> Array:
    """Nearly the `errors` of `quantity_marginals`, sooner. It needs two groups or more."""
    worst = np.zeros(SCENARIOS)
    for _, mean, sd, usable, missing in _columns(values, sample):
        stop_if_asked()
        worst = np.maximum(
            worst, missing + (column.quick_errors(mean, sd, usable) if len(mean) else 0)
        )
    return worst


def _columns(
    values: Values, sample: Weighted
) -> Iterator[tuple[str, Array, Array, Weighted, float]]:
    """Each quantity's name, its means and sds where usable, their sample, and the mass lost."""
    if not values.derived_names and not values.latent_names:
        return
    rows = np.flatnonzero(sample.weight > _NEGLIGIBLE / len(sample.weight))
    sample = sample.subset(rows).normalised()
    derived = len(values.derived_names)
    for index, name in enumerate(values.derived_names + values.latent_names):
        if index < derived:
            mean, sd = values.derived[rows, index], np.zeros(len(rows))
        else:
            mean = values.latent_mean[rows, index - derived]
            sd = values.latent_sd[rows, index - derived]
        usable = (np.abs(mean) < _LARGEST) & (sd >= 0) & (sd < _LARGEST)
        # An sd that rounding cannot tell from 0 would leave no room between knots.
        sd = np.where(sd > 1e-12 * np.abs(mean) + 1 / _LARGEST, sd, 0.0)
        if usable.all():
            yield name, mean, sd, sample, 0.0
        else:
            missing = float(sample.weight[~usable].sum())
            yield name, mean[usable], sd[usable], sample.subset(usable).normalised(), missing


def _not_finite(lost: dict[str, float]) -> Notice:
    name = max(lost, key=lost.__getitem__)
    others = f" So were {len(lost) - 1:,} other quantities." if len(lost) > 1 else ""
    message = (
        f"{name!r} was missing, not finite or given a negative sd over {lost[name]:.2%} of the "
        f"posterior.{others} Marginals leave such points out and count them in `cdf_error`. "
        "Return a number wherever the log density is finite."
    )
    return Notice("nan_density", message, name)
