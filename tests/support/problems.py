"""Run a method on a plain function, with no server."""

import numpy as np

from marginald_worker.inference.adaptive import loop as adaptive
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.box import algorithm as box
from marginald_worker.inference.box.box_options import BoxOptions
from marginald_worker.inference.problem import Problem, Values

FREE, POSITIVE, UNIT = (-np.inf, np.inf), (0, np.inf), (0, 1)
LEVELS = np.arange(1, 200) / 200


def problem(function, bounds, tolerance=0.01, budget=200_000, initial=None):
    """`function` takes an array for each parameter, and gives log densities or `Values`."""
    lower, upper = np.array(bounds, dtype=float).T

    def evaluate(points):
        assert ((points > lower) & (points < upper)).all()
        with np.errstate(all="ignore"):
            answer = function(*points.T)
        return answer if isinstance(answer, Values) else Values.plain(np.array(answer, dtype=float))

    guess = np.full(len(bounds), np.nan) if initial is None else np.array(initial, dtype=float)
    names = tuple(f"p{k + 1}" for k in range(len(bounds)))
    return Problem(names, lower, upper, guess, evaluate, tolerance, budget)


def adapt(function, bounds, seed=1, starts=None, one_mode=False, **options):
    rng = np.random.default_rng(seed)
    return adaptive.solve(
        problem(function, bounds, **options), AdaptiveOptions(starts, one_mode), rng
    )


def over_box(function, bounds, seed=1, tolerance=0.01, budget=2**22, **options):
    posterior = problem(function, bounds, tolerance, budget)
    return box.solve(posterior, BoxOptions(**options), np.random.default_rng(seed))


def product_of(*distributions):
    """The log density and the bounds of independent parameters."""

    def log_density(*columns):
        return sum(each.logpdf(x) for each, x in zip(distributions, columns, strict=True))

    return log_density, [each.support() for each in distributions]


def cdf_error(marginals, cdfs):
    """The worst, over marginals and true CDFs; a CDF that is None is not checked."""
    pairs = [(m.table, cdf) for m, cdf in zip(marginals, cdfs, strict=True) if cdf is not None]
    return max(np.abs(table.cdf - cdf(table.x)).max() for table, cdf in pairs)


def check(estimate, cdfs, log_evidence=0.0, tolerance=0.01):
    assert estimate.converged
    assert estimate.cdf_error <= tolerance
    assert cdf_error(estimate.marginals, cdfs) <= estimate.cdf_error
    assert abs(estimate.log_evidence - log_evidence) <= 2 * tolerance


def codes(estimate):
    return {warning.code for warning in estimate.warnings}
