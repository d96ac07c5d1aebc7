"""Carry a whole sample over to a slightly different prior.

Other stored evaluations can only train the surrogate, since it is not known how they were drawn.
But a job that is retraced shows that again, so its points can be weighted anew.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.adaptive.regions import Region
from marginald_worker.inference.adaptive.sampler import Sampler
from marginald_worker.inference.estimator.importance_sample import Stage
from marginald_worker.inference.problem import Array

Gain = Callable[[Array], Array]
"""At (n, d) points of the mapped space, the log of the new prior over the former."""


def is_slight(gain: Gain, sampler: Sampler) -> bool:
    """Whether no point that may matter gains much on the rest, as a far mode or shelf could."""
    (u, height), sample = sampler.target.seen(), sampler.sample
    u, height, alive = u[np.isfinite(height)], height[np.isfinite(height)], sample.height > -np.inf
    gains = gain(u)
    usual = special.softmax(sample.log_weight[alive]) @ gain(sample.u[alive])
    may_matter = height + gains > np.max(height + gains) - tuning.NEGLIGIBLE - u.shape[1]
    return bool(np.isfinite(usual) and gains[may_matter].max() < usual + tuning.SLIGHT_GAIN)


def reweighted(gain: Gain, sampler: Sampler, rng: np.random.Generator) -> Sampler:
    """Its target must already have the new prior."""
    sample = replace(sampler.sample, stages=tuple(_stage(gain, s) for s in sampler.sample.stages))
    regions = tuple(_region(gain, region) for region in sampler.regions)
    return replace(sampler, regions=regions).learning_from(sample, rng)


def _stage(gain: Gain, stage: Stage) -> Stage:
    gains, alive = np.zeros(len(stage.u)), stage.height > -np.inf
    gains[alive] = gain(stage.u[alive])
    if (values := stage.values) is not None:
        values = replace(values, log_density=values.log_density + gains[stage.seen >= 0])
    return replace(stage, height=stage.height + gains, values=values)


def _region(gain: Gain, region: Region) -> Region:
    def at(point: Array) -> float:
        return float(gain(point[None])[0])

    profiles = tuple(
        replace(each, slices=[replace(s, height=s.height + at(s.location)) for s in each.slices])
        for each in region.profiles
    )
    return replace(region, log_mass=region.log_mass + at(region.normal.means[0]), profiles=profiles)
