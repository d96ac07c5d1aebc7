"""Calibrations: the model answers with predictions, and the problem holds the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

from benchmarks.generated.case import FREE, Case, TrueCdf, log_uniform, posed
from benchmarks.generated.quadrature import integrated
from benchmarks.generated.shapes import Ridge
from benchmarks.posteriors.distributions import log_normal_density
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.families import COUNTS, Family
from marginald_worker.inference.posterior.observations import Named, Observations, Series
from marginald_worker.inference.posterior.priors import LognormalPrior
from marginald_worker.inference.problem import Array, Values

Curve = Callable[[Array, Array], Array]
"""From a size and a rate, each (n, 1), to (n, m) predictions."""

_PRIOR_SDLOG, _REACH = 0.6, 6.0
_TIMES = np.linspace(0.15, 3, 20)
_CURVES: tuple[Curve, ...] = (
    lambda size, rate: size * np.exp(-rate * _TIMES),
    lambda size, rate: size * rate * _TIMES / (1 + rate * _TIMES),
    lambda size, rate: size / (1 + 20 * np.exp(-3 * rate * _TIMES)),
)
_DF, _TRIALS, _SD = 4.0, 2000, 2.0


@dataclass(frozen=True)
class _Noise:
    """`distribution` is SciPy's, about a centre. A `setting` is unknown, and near `typical`."""

    distribution: Callable[..., Any]
    setting: str | None = None
    typical: float = np.nan


_NOISES: dict[Family, _Noise] = {
    "normal": _Noise(stats.norm, "sd", _SD),
    "lognormal": _Noise(lambda centre, sd: stats.lognorm(sd, scale=centre), "sd", 0.15),
    "student_t": _Noise(partial(stats.t, _DF), "sd", _SD),
    "laplace": _Noise(stats.laplace, "sd", _SD),
    "poisson": _Noise(stats.poisson),
    "negative_binomial": _Noise(lambda m, size: stats.nbinom(size, size / (size + m)), "size", 15),
    "binomial": _Noise(lambda centre: stats.binom(_TRIALS, np.minimum(centre / _TRIALS, 1))),
}


@dataclass(frozen=True)
class _Experiment:
    """One series, with its own size, rate and perhaps noise setting. All have lognormal priors."""

    curve: Curve
    noise: _Noise
    medians: Array
    series: Series

    def truth(self, most_rate: float = np.inf) -> tuple[list[TrueCdf], float]:
        def log_density(z: Array) -> Array:
            size, rate, *setting = (self.medians * np.exp(_PRIOR_SDLOG * z)).T[:, :, None]
            noise = self.noise.distribution(self.curve(size, rate), *setting)
            terms = noise.logpmf(y) if self.series.family in COUNTS else noise.logpdf(y)
            return np.asarray(terms.sum(axis=1) + log_normal_density(z, 0, 1).sum(axis=1))

        y, reach = self.series.values, np.full(len(self.medians), _REACH)
        upper = reach.copy()
        upper[1] = min(_REACH, np.log(most_rate / self.medians[1]) / _PRIOR_SDLOG)
        margins, log_evidence = integrated(log_density, -reach, upper)
        pairs = zip(self.medians, margins, strict=True)
        return [TrueCdf(m * np.exp(_PRIOR_SDLOG * z.x), z.p) for m, z in pairs], log_evidence


def _experiment(
    rng: Generator, curve: Curve | None = None, family: Family | None = None, sd: float = _SD
) -> _Experiment:
    """With no `family`, the noise is normal with this known `sd`."""
    curve = curve or _CURVES[rng.integers(len(_CURVES))]
    noise = _NOISES[family] if family else _Noise(partial(stats.norm, scale=sd))
    medians = np.array([log_uniform(rng, 20, 60), 1.0, *([noise.typical] if noise.setting else [])])
    size, rate, *setting = medians * np.exp(_PRIOR_SDLOG * rng.uniform(-1, 1, len(medians)))
    y = noise.distribution(curve(size, rate), *setting).rvs(random_state=rng).astype(float)
    known = {None: {"sd": sd}, "student_t": {"df": _DF}, "binomial": {"trials": float(_TRIALS)}}
    fields: dict[str, Any] = known.get(family, {})
    return _Experiment(curve, noise, medians, Series("y", y, family or "normal", **fields))


def _predictions(predicted: Array) -> Values:
    return replace(Values.plain(np.zeros(len(predicted))), predictions=predicted)


def _case(
    experiments: Sequence[_Experiment],
    disturbed: Callable[[Array, Array], Array] = lambda x, predicted: predicted,
    most_rate: float = np.inf,
) -> Case:
    """`disturbed` turns the inputs and the exact predictions into what the simulator answers."""
    series, unsent, medians = [], [], np.concatenate([each.medians for each in experiments])
    ends = np.cumsum([len(each.medians) for each in experiments]).tolist()
    for k, (each, end) in enumerate(zip(experiments, ends, strict=True)):
        named: dict[str, Any] = {each.noise.setting: Named(end - 1)} if each.noise.setting else {}
        unsent += [end - 1] * len(named)
        series.append(replace(each.series, name=f"y{k + 1}", **named))

    def simulate(x: Array) -> Values:
        inputs = x.T.reshape(len(experiments), 2, len(x), 1)
        curves = [each.curve(*pair) for each, pair in zip(experiments, inputs, strict=True)]
        return _predictions(disturbed(x, np.hstack(curves)))

    priors = {
        j: BoundedPrior(LognormalPrior(meanlog=float(np.log(m)), sdlog=_PRIOR_SDLOG), 0, np.inf)
        for j, m in enumerate(medians)
    }
    fields = {"priors": priors, "observations": Observations(tuple(series)), "unsent": (*unsent,)}
    margins, log_evidences = zip(*(each.truth(most_rate) for each in experiments), strict=True)
    problem = posed(simulate, [(0, np.inf)] * len(medians), **fields)
    return Case(problem, [margin for each in margins for margin in each], sum(log_evidences))


def _experiments(rng: Generator, sd: float = _SD) -> list[_Experiment]:
    return [_experiment(rng, sd=sd) for _ in range(rng.integers(1, 4))]


def curves(rng: Generator) -> Case:
    """One to three smooth curves, with normal noise of known sd."""
    return _case(_experiments(rng))


def noise_families(rng: Generator) -> Case:
    """One or two curves, each with a family of noise whose spread is unknown."""
    families = list(_NOISES)
    picks = rng.integers(len(families), size=rng.integers(1, 3))
    return _case([_experiment(rng, family=families[k]) for k in picks])


def kinks(rng: Generator) -> Case:
    """A rise that stops at a ceiling, so that each prediction has a kink."""
    ramp = _experiment(rng, lambda size, rate: size * np.minimum(1, rate * _TIMES / 1.2))
    return _case([ramp, *_experiments(rng)[1:]])


def jitter(rng: Generator) -> Case:
    """A solver's error of 0.1% to 1% of the noise, which is the same at the same inputs.

    The truth is that of the exact curves, since the error averages out over any small region.
    """
    size = _SD * log_uniform(rng, 0.001, 0.01)

    def disturbed(x: Array, predicted: Array) -> Array:
        return predicted + size * np.sin(1e7 * predicted)

    return _case(_experiments(rng), disturbed)


def failed_runs(rng: Generator) -> Case:
    """The simulator gives NaN above some rate, which cuts off 0.1% to 20% of the mass."""
    experiment = _experiment(rng)
    rate = experiment.truth()[0][1]
    most = float(np.interp(1 - log_uniform(rng, 0.001, 0.2), rate.p, rate.x))

    def disturbed(x: Array, predicted: Array) -> Array:
        return np.where(x[:, 1:] < most, predicted, np.nan)

    return _case([experiment], disturbed, most)


def two_explanations(rng: Generator) -> Case:
    """A rate and its mirror image about some value give the same curve, so there are two modes."""
    mirror = rng.choice([-1, 1]) * rng.uniform(0.1, 0.4)

    def curve(size: Array, rate: Array) -> Array:
        return size * np.exp(-(0.3 + 2 * (np.log(rate) - mirror) ** 2) * _TIMES)

    return _case([_experiment(rng, curve), *_experiments(rng)[1:]])


def stochastic(rng: Generator) -> Case:
    """Each run adds normal noise of its own. The mean likelihood is that of both noises."""
    own = _SD * log_uniform(rng, 0.02, 0.1)
    declared = float(np.sqrt(_SD**2 - own**2))
    experiments = [replace(e, series=replace(e.series, sd=declared)) for e in _experiments(rng)]
    return _case(experiments, lambda x, predicted: rng.normal(predicted, own))


def coupled(rng: Generator, outputs: int) -> Case:
    """Three to eight parameters on a curved ridge, each of which moves every output."""
    d = int(rng.integers(3, 9))
    ridge = Ridge.drawn(rng, d)
    waves = np.cos(np.pi * np.outer(np.arange(d), np.arange(outputs) + 0.5) / outputs)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    basis = np.linalg.qr(rng.standard_normal((d, d)))[0] @ waves
    # The data have no part along the orthonormal basis, so the scores are standard normals.
    y = rng.standard_normal(outputs)
    y -= basis @ y @ basis
    log_evidence = log_normal_density(y, 0, 1).sum() + d * np.log(2 * np.pi) / 2
    observations = Observations((Series("y", y, sd=1.0),))

    def simulate(x: Array) -> Values:
        return _predictions(ridge.scores(x) @ basis)

    problem = posed(simulate, [FREE] * d, rng.standard_normal(d), observations=observations)
    return Case(problem, ridge.marginals(), float(log_evidence + np.log(ridge.widths).sum()))


KINDS: dict[str, Callable[[Generator], Case]] = {
    each.__name__: each
    for each in (curves, noise_families, kinks, jitter, failed_runs, two_explanations, stochastic)
} | {f"outputs_{count}": partial(coupled, outputs=count) for count in (100, 1000, 10_000)}
