"""The paper's algorithm: mode, support, points, marginals, latents."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from marginald_worker.errors import JobError
from marginald_worker.inference.box import anova, points, support
from marginald_worker.inference.box.answer import Answer
from marginald_worker.inference.box.box_options import (
    FEWEST_NODES,
    GRIDS,
    MOST_NODES,
    Anova,
    BoxOptions,
)
from marginald_worker.inference.box.evaluated_points import Sample
from marginald_worker.inference.box.points import PointSet
from marginald_worker.inference.box.support import Box, Reach
from marginald_worker.inference.checks.flipped_sign import flipped_sign
from marginald_worker.inference.checks.lost_mass import check_by_neighbours
from marginald_worker.inference.checks.repeatability import Repeatability
from marginald_worker.inference.estimate import Estimate, Notice
from marginald_worker.inference.modes.mode_search import ModeSearch
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.posterior.priors import UniformPrior
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, BudgetSpentError, Problem, Progress
from marginald_worker.inference.results import notices

# Without `points`, lattices grow fourfold between these sizes until the tolerance is met.
_FIRST_POINTS, _MOST_POINTS = 2**10, 2**18
# The size of a grid or of slices, which have no error bar to stop by, if none is given.
_USUAL_POINTS = 2**12
_NEARLY_ROUND = 0.95
_USUAL_MOST_NODES = 64
_POINTS_OUTSIDE = 512


def solve(problem: Problem, options: BoxOptions, rng: np.random.Generator) -> Estimate:
    for_search, for_outside = rng.spawn(2)
    plan = _Plan(Density(replace(problem, periodic=())), options, for_search, for_outside)
    box, log_outside = plan.find_box()
    weights = plan.find_weights(box)
    answer, history = None, []
    for size in plan.sizes():
        try:
            point_set = plan.point_set(size, box, weights)
            sample, spent = Sample.evaluated(point_set, options.groups, box, plan.density, rng)
        except BudgetSpentError as error:
            if answer is None:
                raise
            spent = error
            break
        if answer is not None:
            sample = answer.sample.pooled_with(sample)
        elif np.isinf(sample.values.log_density).all():
            if spent or size == plan.sizes()[-1]:
                raise _nothing_found(len(sample.unit))
            continue
        answer = Answer(problem, options, box, point_set, sample, log_outside)
        if answer.cdf_error is not None:
            history.append((plan.density.evaluations, answer.cdf_error))
            problem.report(Progress("fitting", answer.cdf_error))
        if spent or answer.is_final:
            break
    assert answer is not None, "the last size either answers or raises"
    sample = answer.sample
    check_by_neighbours(box.lower + box.width * sample.unit, sample.weighted().weight, plan.density)
    advice = plan.density.warnings() + plan.search_notices()
    return answer.estimate(plan.density, history, advice, spent, plan.facts, rng)


def _nothing_found(n_points: int) -> JobError:
    return JobError(
        "no_finite_density",
        f"The density was zero at all {n_points:,} points in the box. Use more `points` or "
        'narrower bounds, or give `initial` values and use the method "adaptive".',
    )


@dataclass
class _Plan:
    """The choices that come before the points. It looks for the mode only if one needs it."""

    density: Density
    options: BoxOptions
    search_rng: np.random.Generator
    outside_rng: np.random.Generator
    facts: dict[str, Any] = field(default_factory=dict)
    searched: bool = False

    @cached_property
    def search(self) -> ModeSearch:
        self.density.problem.report(Progress("locating"))
        search = ModeSearch.of(Target(self.density))
        search.find_first(self.search_rng)
        if self.options.support != "bounds":
            search.find_the_rest(self.search_rng)
        self.searched = True
        return search

    @cached_property
    def reaches(self) -> list[Reach]:
        return support.find_reaches(self.search, walk=self.options.support == "walk")

    def search_notices(self) -> list[Notice]:
        if not self.searched:
            return flipped_sign(self.density) if self.options.points is None else []
        basins = self.search.laplace_basins(self.search.modes)
        noise = Repeatability(self.search.rule.noise).warnings()
        return noise + notices.of_search(self.search, self.search.modes_of(basins))

    def find_box(self) -> tuple[Box, tuple[float, float]]:
        """The box, and the logs of the mass outside it and of that estimate's error."""
        if self.options.support == "bounds":
            problem = self.density.problem
            return Box(problem.lower, problem.upper), (-np.inf, -np.inf)
        target = self.search.target
        box = support.enclose(self.reaches, target)
        count = int(np.clip(self.density.remaining // 8, 1, _POINTS_OUTSIDE))
        return box, support.log_mass_outside(box, self.reaches, target, count, self.outside_rng)

    def find_weights(self, box: Box) -> tuple[float, ...]:
        wanted, d = self.options.weights, len(box.lower)
        if wanted is None or isinstance(wanted, tuple):
            return wanted or (anova.USUAL_WEIGHT,) * d
        wanted = Anova() if wanted == "anova" else wanted
        anchor = np.array(wanted.anchor) if wanted.anchor else support.natural_mode(self.search)
        priors = wanted.priors or (UniformPrior(),) * d
        shares = anova.variance_shares(self.density, box, anchor, priors)
        self.facts |= {"shares": shares.tolist(), "anchor": anchor.tolist()}
        return anova.product_weights(shares)

    def sizes(self) -> list[int]:
        options = self.options
        if options.points is not None:
            return [options.points]
        if options.point_set != options.scatter or options.groups < 2:
            return [min(_USUAL_POINTS, self.density.problem.max_evaluations)]
        return [2**k for k in range(_FIRST_POINTS.bit_length() - 1, _MOST_POINTS.bit_length(), 2)]

    def point_set(self, size: int, box: Box, weights: tuple[float, ...]) -> PointSet:
        options, d = self.options, len(box.lower)
        if options.point_set not in GRIDS:
            return points.scattered(options, max(4, size // options.copies(d)), weights)
        most = MOST_NODES if options.points else _USUAL_MOST_NODES
        least = max(FEWEST_NODES, (options.degree or 0) + 1)
        nodes = options.nodes or max(least, min(most, int(size ** (1 / d) + 1e-9)))
        if options.point_set == "eigen_grid":
            return points.eigen_grid(nodes, *self._eigen_axes(box))
        rule = points.even_rule if options.point_set == "grid" else points.chebyshev_rule
        return points.grid(rule(nodes), d)

    def _eigen_axes(self, box: Box) -> tuple[Array, Array]:
        """The centre and half-axes, in the unit cube, of the ellipsoid that the box encloses."""
        root = self.search.modes[0].root
        directions, lengths, _ = np.linalg.svd(root / np.linalg.norm(root, axis=1)[:, None])
        # A sphere's axes point anywhere, and a grid that is turned loses the corners of the box.
        if lengths.min() > _NEARLY_ROUND:
            directions, lengths = np.eye(len(lengths)), np.ones(len(lengths))
        return np.full(len(box.lower), 0.5), directions * lengths / 2
