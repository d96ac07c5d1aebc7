"""The options of `box`, and their check at submission. The API imports this, so it has no scipy."""

import math
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Literal

from marginald_worker.inference.posterior.priors import Prior, check_prior

Scatter = Literal["korobov", "sobol", "random"]
PointSet = Literal["korobov", "sobol", "random", "grid", "chebyshev", "eigen_grid", "slices"]
Support = Literal["walk", "hessian", "bounds"]
Fit = Literal["polynomial", "bins", "log_bins", "spline"]

GRIDS = ("grid", "chebyshev", "eigen_grid")
# Fewer shifts give a loose error bar; more leave each lattice too small to beat random points.
DEFAULT_SHIFTS = 8
DEFAULT_SLICES = 16
MOST_SHIFTS = 256
MOST_NODES = 1024
MOST_DEGREE = 100
# A parabola, the least that shows a peak, needs three abscissae.
FEWEST_NODES = 3
FEWEST_POINTS_PER_SHIFT = 4
# The product weights multiply over up to 100 axes, and must not overflow.
MOST_WEIGHT = 100.0


@dataclass(frozen=True)
class Anova:
    """Weights from an anchored f-ANOVA. Absent priors are uniform; the anchor is the mode."""

    priors: tuple[Prior, ...] | None = None
    anchor: tuple[float, ...] | None = None


@dataclass(frozen=True)
class BoxOptions:
    """None leaves a choice to the method. Lists have one entry for each free parameter."""

    points: int | None = None
    nodes: int | None = None
    point_set: PointSet = "korobov"
    fill: Scatter | None = None
    support: Support = "walk"
    fit: Fit = "polynomial"
    degree: int | None = None
    weights: tuple[float, ...] | Literal["anova"] | Anova | None = None
    generator: int | tuple[int, ...] | None = None
    shifts: int | None = None

    @property
    def scatter(self) -> Scatter | None:
        """The points that fill the box or each slice of it; None for a grid."""
        if self.point_set in ("korobov", "sobol", "random"):
            return self.point_set
        return (self.fill or "korobov") if self.point_set == "slices" else None

    @property
    def groups(self) -> int:
        """The number of copies of the point set, each with its own shift."""
        if self.scatter is None:
            return 1
        if self.shifts is None:
            return 1 if self.point_set == "slices" else DEFAULT_SHIFTS
        return max(self.shifts, 1)

    def copies(self, dimension: int) -> int:
        """How many times one set of scattered points is laid down."""
        slices = dimension * (self.nodes or DEFAULT_SLICES) if self.point_set == "slices" else 1
        return self.groups * slices


def check_options(
    options: BoxOptions,
    names: Sequence[str],
    lower: Sequence[float],
    upper: Sequence[float],
    max_evaluations: int,
) -> None:
    """Raise ValueError, with a message for the user, unless the options can be run.

    The sequences describe the free parameters, with an infinity for no bound.
    """
    _check_ranges(options)
    _check_relevance(options)
    _check_size(options, len(names), max_evaluations)
    _check_generator(options, len(names))
    _check_weights(options, names, lower, upper)
    for name, low, high in zip(names, lower, upper, strict=True):
        if options.support == "bounds" and not math.isfinite(high - low):
            raise ValueError(
                f'Support "bounds" needs a finite `lower` and `upper` for {name!r}. '
                'Declare both, or use support "walk".'
            )


def _check_ranges(options: BoxOptions) -> None:
    for field, value, least, most in (
        ("nodes", options.nodes, FEWEST_NODES, MOST_NODES),
        ("degree", options.degree, 0, MOST_DEGREE),
        ("shifts", options.shifts, 0, MOST_SHIFTS),
    ):
        if value is not None and not least <= value <= most:
            raise ValueError(f"`{field}` must be between {least} and {most:,}, not {value:,}.")
    nodes = options.nodes or (DEFAULT_SLICES if options.point_set == "slices" else None)
    if nodes and options.degree is not None and options.degree >= nodes:
        raise ValueError(
            f"{nodes} nodes determine a polynomial of degree {nodes - 1} at most, not "
            f"{options.degree}. Lower `degree` or raise `nodes`."
        )


def _check_relevance(options: BoxOptions) -> None:
    """An option that would be ignored is a misunderstanding, so it is refused."""
    has_nodes = options.point_set != options.scatter or options.fit != "polynomial"
    for field, applies, where in (
        ("weights", options.scatter == "korobov", "Korobov lattices"),
        ("generator", options.scatter == "korobov", "Korobov lattices"),
        ("shifts", options.scatter is not None, "Korobov, Sobol and random points"),
        ("fill", options.point_set == "slices", 'the point set "slices"'),
        ("degree", options.fit != "spline", "polynomial fits; a spline takes `nodes`"),
        ("nodes", has_nodes, "grids, slices and the fits that average over equal parts"),
    ):
        if getattr(options, field) is not None and not applies:
            raise ValueError(f"`{field}` applies only to {where}. Leave it out.")


def _check_size(options: BoxOptions, dimension: int, limit: int) -> None:
    allowed = f"the limit of {limit:,} evaluations"
    if options.points is not None and options.points > limit:
        raise ValueError(
            f"`points` is {options.points:,}, above {allowed}. Ask for fewer, or raise "
            "`max_evaluations`."
        )
    if options.point_set in GRIDS:
        nodes = options.nodes or max(FEWEST_NODES, (options.degree or 0) + 1)
        least = nodes**dimension
        size = f"{least:,}" if least < 10**15 else f"about 10^{math.log10(least):.0f}"
        need = f"A grid of {nodes} nodes on each of {dimension} axes has {size} points"
        remedy = 'Use fewer `nodes`, or the point set "korobov".'
    else:
        least = FEWEST_POINTS_PER_SHIFT * options.copies(dimension)
        need = f"These options need at least {least:,} points"
        remedy = "Allow more, or use fewer `shifts`."
    if least > limit:
        raise ValueError(f"{need}, above {allowed}. {remedy}")
    if options.points is not None and least > options.points:
        raise ValueError(f"{need}, but `points` is {options.points:,}. {remedy}")


def _check_generator(options: BoxOptions, dimension: int) -> None:
    if options.generator is None:
        return
    if options.points is None:
        raise ValueError("A `generator` suits one size of lattice. Give `points` with it.")
    copies = options.copies(dimension)
    size = options.points // copies
    if not isinstance(options.generator, int):
        _check_length("generator", options.generator, dimension)
    for entry in [options.generator] if isinstance(options.generator, int) else options.generator:
        if math.gcd(entry, size) != 1:
            raise ValueError(
                f"The generator {entry} is not coprime with {size:,}, the size of the lattice "
                f"({options.points:,} `points` in {copies:,} shifted copies), so points would "
                "share coordinates. Choose another generator, or other `points` or `shifts`."
            )


def _check_weights(
    options: BoxOptions, names: Sequence[str], lower: Sequence[float], upper: Sequence[float]
) -> None:
    weights = options.weights
    if isinstance(weights, tuple):
        _check_length("weights", weights, len(names))
        if not (all(0 <= weight <= MOST_WEIGHT for weight in weights) and any(weights)):
            raise ValueError(f"`weights` must lie between 0 and {MOST_WEIGHT:g}, and not all be 0.")
    if not isinstance(weights, Anova):
        return
    if weights.priors is not None:
        _check_length("priors", weights.priors, len(names))
        for prior, name, low, high in zip(weights.priors, names, lower, upper, strict=True):
            check_prior(prior, name, low, high)
    if weights.anchor is not None:
        _check_length("anchor", weights.anchor, len(names))
        for value, name, low, high in zip(weights.anchor, names, lower, upper, strict=True):
            if not low < value < high:
                raise ValueError(
                    f"The `anchor` of {name!r} is {value:g}. It must lie strictly between the "
                    f"bounds, {low:g} and {high:g}."
                )


def _check_length(field: str, entries: Sized, dimension: int) -> None:
    if len(entries) != dimension:
        raise ValueError(
            f"`{field}` has {len(entries)} entries. Give one for each parameter that is not "
            f"fixed, in their order: {dimension} in all."
        )
