"""Go on from a job that had other priors or observations.

Stored runs are scored by today's posterior. Most can only train the surrogate, since it is not
known how they were drawn. But a checkpoint knows that of its sample, which is weighted anew.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.adaptive.sampler import Sampler
from marginald_worker.inference.adaptive.state import Checkpoint, State
from marginald_worker.inference.estimator.importance_sample import Sample
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Mask

# With fewer effective points than this, the old sample does not show where the mass has gone.
_FEWEST_EFFECTIVE = 8


def refined(saved: Checkpoint, target: Target, options: AdaptiveOptions, seed: int) -> State:
    """After a slight change the former state goes on. Otherwise its modes are climbed again."""
    former, state = saved.state(target, options), State.first(target, options, seed)
    was_complete = bool(former.search.optima) and former.search.is_complete(former.sampler.basins)
    if was_complete and target.problem.searched_before:
        state.search.drawn, state.search.is_nonconcave = (
            former.search.drawn,
            former.search.is_nonconcave,
        )
    state.former_optima = former.search.optima
    regions = tuple(replace(region, profiles=()) for region in former.sampler.regions)
    state.sampler = Sampler(target, regions)
    sample, is_stored = former.sampler.sample, target.has_run(saved.x)
    if not (len(sample) and is_stored[sample.seen[np.isfinite(sample.log_p)]].all()):
        return state
    target.take_over(saved.u[is_stored], saved.x[is_stored])
    sampler = former.sampler.rescored(np.where(is_stored, is_stored.cumsum() - 1, -1))
    if not np.isfinite(sampler.sample.log_p).any():
        return state
    weight, rng = special.softmax(sampler.sample.log_weight), state.next_stream()
    if was_complete and _is_slight(saved.log_density[is_stored], sampler.sample, weight, target):
        former.search.is_closed = True
        sampler = replace(sampler, regions=regions, evaluations=0).learning_from(
            sampler.sample, rng
        )
        return replace(state, search=former.search, sampler=sampler, former_optima=())
    if target.problem.observations is not None and weight @ weight < 1 / _FEWEST_EFFECTIVE:
        # A fresh stage must confirm what the old points say.
        unchecked = replace(sampler, regions=regions, evaluations=0, errors=(1.0,))
        state.sampler = unchecked.learning_from(sampler.sample, rng)
    return state


def _is_slight(before: Array, sample: Sample, weight: Array, target: Target) -> bool:
    """Whether no run that may matter gains much on the rest, as a far mode or shelf could.

    `before` is the former log posterior at the target's own rows.
    """
    log_p = target.seen()[1]
    may_matter: Mask = log_p > log_p.max() - tuning.NEGLIGIBLE - target.dimension
    with np.errstate(invalid="ignore"):
        gains = target.own.log_density - before
    usual = weight[weight > 0] @ gains[sample.seen[weight > 0]]
    most = gains[may_matter[len(target.earlier) :]].max(initial=-np.inf)
    return bool(np.isfinite(usual) and most < usual + tuning.SLIGHT_GAIN)
