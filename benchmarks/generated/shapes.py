"""Log densities with one mode, or one connected mass, in shapes that are hard to sample."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from benchmarks.generated.case import FREE, Case, Normal, TrueCdf, log_uniform, posed
from benchmarks.posteriors.distributions import log_normal_density
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.priors import BetaPrior, GammaPrior
from marginald_worker.inference.problem import Array, Values

# Nodes and weights that integrate over a standard normal.
_SCORES = np.linspace(-7, 7, 7001)
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)


def _some_normal(rng: Generator, most: int, stretch: float = 4) -> Normal:
    d = int(rng.integers(2, most + 1))
    sds = log_uniform(rng, 0.01, 100, d)
    return Normal.drawn(rng, sds * rng.normal(0, 5, d), sds, stretch)


def _rough_guess(rng: Generator, shape: Normal) -> Array:
    return shape.mean + 2 * shape.sds * rng.standard_normal(len(shape.mean))


def normal(rng: Generator) -> Case:
    """Strongly correlated, with scales over four decades and no first guess."""
    shape = _some_normal(rng, 8, stretch=30)
    return Case(posed(shape.log_density, [FREE] * len(shape.mean)), shape.marginals(), 0.0)


def warped(rng: Generator) -> Case:
    """Skewed and bounded marginals, joined by a normal copula."""
    d = int(rng.integers(2, 7))
    copula = Normal.drawn(rng, np.zeros(d), np.ones(d))
    families = (
        lambda: stats.gamma(rng.uniform(1, 6), scale=log_uniform(rng, 0.01, 100)),
        lambda: stats.lognorm(rng.uniform(0.3, 1.2), scale=log_uniform(rng, 0.01, 100)),
        lambda: stats.beta(rng.uniform(1, 8), rng.uniform(1, 8)),
        lambda: stats.gumbel_r(rng.normal(0, 3), log_uniform(rng, 0.3, 3)),
    )
    margins = [families[k]() for k in rng.integers(len(families), size=d)]

    def log_density(x: Array) -> Array:
        pairs = list(zip(margins, x.T, strict=True))
        below, above = np.array([(each.cdf(at), each.sf(at)) for each, at in pairs]).swapaxes(0, 1)
        z = (np.sign(above - below) * special.ndtri(np.minimum(below, above).clip(min=1e-300))).T
        joined = copula.log_density(z) - log_normal_density(z, 0, 1).sum(axis=1)
        return np.asarray(joined + sum(each.logpdf(at) for each, at in pairs))

    problem = posed(log_density, [each.support() for each in margins])
    return Case(problem, [TrueCdf.of(each) for each in margins], 0.0)


def heavy_tailed(rng: Generator) -> Case:
    """A multivariate Student-t with 1.5 to 6 degrees of freedom."""
    shape, df = _some_normal(rng, 5), rng.uniform(1.5, 6)
    d = len(shape.mean)
    standard, log_volume = stats.multivariate_t(np.zeros(d), df=df), np.log(np.diag(shape.cholesky))

    def log_density(x: Array) -> Array:
        return np.atleast_1d(standard.logpdf(shape.scores(x)) - log_volume.sum())

    margins = [TrueCdf.of(stats.t(df, *each)) for each in zip(shape.mean, shape.sds, strict=True)]
    return Case(posed(log_density, [FREE] * d, _rough_guess(rng, shape)), margins, 0.0)


@dataclass(frozen=True)
class Ridge:
    """The first parameter is a standard normal, and each other lies near a curve in it."""

    slopes: Array
    curvatures: Array
    waves: Array
    widths: Array

    @classmethod
    def drawn(cls, rng: Generator, dimension: int) -> Self:
        slopes, curvatures, waves = rng.normal(0, [[1], [0.4], [0.5]], (3, dimension - 1))
        return cls(slopes, curvatures, waves, log_uniform(rng, 0.05, 0.7, dimension - 1))

    def scores(self, x: Array) -> Array:
        """(n, d) points as independent standard normals."""
        return np.column_stack([x[:, 0], (x[:, 1:] - self._curves(x[:, :1])) / self.widths])

    def log_density(self, x: Array) -> Array:
        total = log_normal_density(self.scores(x), 0, 1).sum(axis=1)
        return np.asarray(total - np.log(self.widths).sum())

    def marginals(self) -> list[TrueCdf]:
        pairs = zip(self._curves(_SCORES[:, None]).T, self.widths, strict=True)
        return [TrueCdf.of(stats.norm()), *(TrueCdf.of_normals(_WEIGHTS, *each) for each in pairs)]

    def _curves(self, first: Array) -> Array:
        return self.slopes * first + self.curvatures * first**2 + self.waves * np.sin(1.5 * first)


def ridge(rng: Generator) -> Case:
    """A thin, curved ridge."""
    d = int(rng.integers(2, 6))
    shape = Ridge.drawn(rng, d)
    return Case(posed(shape.log_density, [FREE] * d), shape.marginals(), 0.0)


def wall(rng: Generator) -> Case:
    """A normal of which a slanted wall of -Inf cuts off 7% to 70%."""
    shape, cut = _some_normal(rng, 5), rng.uniform(-1.5, 0.5)
    inward = rng.standard_normal(len(shape.mean))
    inward /= np.linalg.norm(inward)

    def log_density(x: Array) -> Array:
        return np.where(shape.scores(x) @ inward > cut, shape.log_density(x), -np.inf)

    margins = []
    for mean, sd, row in zip(shape.mean, shape.sds, shape.cholesky, strict=True):
        rho = row @ inward / sd
        kept = special.ndtr((rho * _SCORES - cut) / np.sqrt(1 - rho**2))
        margins.append(TrueCdf.of_density(mean + sd * _SCORES, _WEIGHTS * kept))
    problem = posed(log_density, [FREE] * len(inward), shape.mean + 2 * shape.cholesky @ inward)
    return Case(problem, margins, float(special.log_ndtr(-cut)))


def wedges(rng: Generator) -> Case:
    """Two normals a and b that must have one sign, posed as a and b + k a: wedges that touch."""
    mean, shear = rng.uniform(0, 1.2, 2), rng.uniform(-1.5, 1.5)

    def log_density(x: Array) -> Array:
        pair = np.column_stack([x[:, 0], x[:, 1] - shear * x[:, 0]])
        inside = pair.prod(axis=1) > 0
        return np.where(inside, log_normal_density(pair, mean, 1).sum(axis=1), -np.inf)

    a = np.linspace(-9, 9, 9001)[1:] - 0.001  # midpoints, so that no cell straddles the sign
    mass, negative = 0.002 * stats.norm.pdf(a, mean[0]), special.ndtr(-mean[1])
    allowed = np.where(a > 0, 1 - negative, negative)
    total = mass @ allowed
    second = mean[1] + shear * mean[0] + np.hypot(1, shear) * np.linspace(-4, 4, 161)
    below = special.ndtr(second[:, None] - shear * a - mean[1])
    below = np.where(a > 0, (below - negative).clip(min=0), below.clip(max=negative))
    margins = [TrueCdf.of_density(a, mass * allowed), TrueCdf(second, below @ mass / total)]
    problem = posed(log_density, [FREE] * 2, np.array([1, 1 + shear]))
    return Case(problem, margins, float(np.log(total)))


def angles(rng: Generator) -> Case:
    """A chain of angles, each von Mises about the last, and a parameter that follows the first."""
    count, width = int(rng.integers(1, 4)), rng.uniform(0.3, 1)
    turns, concentrations = rng.uniform(0, 2 * np.pi, count), log_uniform(rng, 1, 30, count)

    def log_steps(steps: Array) -> Array:
        log_scale = np.log(2 * np.pi * special.i0(concentrations))
        return np.asarray(concentrations * np.cos(steps - turns) - log_scale)

    def log_density(x: Array) -> Array:
        chain = log_steps(np.diff(x[:, :count], prepend=0)).sum(axis=1)
        return np.asarray(chain + log_normal_density(x[:, -1], np.sin(x[:, 0]), width))

    grid = np.linspace(0, 2 * np.pi, 2049)
    steps = special.softmax(log_steps(grid[:-1, None]), axis=0)
    sums = np.fft.irfft(np.fft.rfft(steps, axis=0).cumprod(axis=1), axis=0).clip(min=0)
    margins = [TrueCdf.of_density(grid, np.r_[each, each[0]]) for each in sums.T]
    margins.append(TrueCdf.of_normals(steps[:, 0], np.sin(grid[:-1]), width))
    bounds = [(0, 2 * np.pi)] * count + [FREE]
    return Case(posed(log_density, bounds, periodic=tuple(range(count))), margins, 0.0)


def poles(rng: Generator) -> Case:
    """A rate and a share with sparse declared priors and no events, beside a normal."""
    shapes, rate = log_uniform(rng, 0.05, 0.8, 2), log_uniform(rng, 0.1, 10)
    exposure, trials = rng.uniform(1, 20), int(rng.integers(1, 30))

    def log_likelihood(x: Array) -> Array:
        counts = -exposure * x[:, 0] + trials * np.log1p(-x[:, 1])
        return np.asarray(counts + log_normal_density(x[:, 2], 1, 2))

    priors = {
        0: BoundedPrior(GammaPrior(shape=shapes[0], rate=rate), 0, np.inf),
        1: BoundedPrior(BetaPrior(shape1=shapes[1], shape2=1), 0, 1),
    }
    margins = stats.gamma(shapes[0], scale=1 / (rate + exposure)), stats.beta(shapes[1], 1 + trials)
    log_evidence = special.betaln(shapes[1], 1 + trials) - special.betaln(shapes[1], 1)
    log_evidence -= shapes[0] * np.log1p(exposure / rate)
    problem = posed(log_likelihood, [(0, np.inf), (0, 1), FREE], priors=priors)
    return Case(problem, [TrueCdf.of(each) for each in (*margins, stats.norm(1, 2))], log_evidence)


def noisy(rng: Generator) -> Case:
    """A normal whose density is an unbiased estimate, as from a particle filter."""
    shape, noise = _some_normal(rng, 4), log_uniform(rng, 0.03, 0.5)

    def log_density(x: Array) -> Array:
        return np.asarray(shape.log_density(x) + rng.normal(-(noise**2) / 2, noise, len(x)))

    problem = posed(log_density, [FREE] * len(shape.mean), _rough_guess(rng, shape))
    return Case(problem, shape.marginals(), 0.0)


def derived(rng: Generator) -> Case:
    """A normal with three smooth derived quantities."""
    return _with_derived(rng, with_event=False)


def event(rng: Generator) -> Case:
    """The same, with the indicator of an event whose probability is from 0.002 to 0.5."""
    return _with_derived(rng, with_event=True)


def _with_derived(rng: Generator, with_event: bool) -> Case:
    shape, chance = _some_normal(rng, 4), log_uniform(rng, 0.002, 0.5)
    d = len(shape.mean)
    directions = rng.standard_normal((d, 3))
    directions /= np.linalg.norm(directions, axis=0)
    margins = {"sum": stats.norm(), "ratio": stats.lognorm(1), "squares": stats.chi2(d)}
    truths = {name: TrueCdf.of(each) for name, each in margins.items()}
    if with_event:
        truths["event"] = TrueCdf(np.array([0.5]), np.array([1 - chance]))

    def model(x: Array) -> Values:
        z = shape.scores(x)
        first, second, third = (z @ directions).T
        columns = [first, np.exp(second), (z**2).sum(axis=1), third < special.ndtri(chance)]
        quantities = np.column_stack(columns[: len(truths)])
        values = Values.plain(shape.log_density(x))
        return replace(values, derived=quantities, derived_names=tuple(truths))

    return Case(posed(model, [FREE] * d, _rough_guess(rng, shape)), shape.marginals(), 0.0, truths)


KINDS = {
    each.__name__: each
    for each in (normal, warped, heavy_tailed, ridge, wall, wedges, angles, poles, noisy)
} | {"derived": derived, "event": event}
