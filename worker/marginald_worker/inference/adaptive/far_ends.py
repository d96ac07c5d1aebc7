"""When to look for mass beyond the proposal's reach, and whether to pay for the look."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.estimator.control_variate import Check, Surrogate
from marginald_worker.inference.problem import Array, BudgetSpentError
from marginald_worker.inference.proposal.adaptation import Particles
from marginald_worker.inference.proposal.mixture import Mixture
from marginald_worker.inference.proposal.profiles import extended
from marginald_worker.inference.search.basins import Basin
from marginald_worker.inference.search.scout import exact_steps
from marginald_worker.inference.target import Target


def with_far_ends(
    basins: Sequence[Basin],
    particles: Sequence[Particles],
    check: Check,
    open_tail: float | None,
    target: Target,
) -> tuple[list[Mixture], Check]:
    """Each region's mixture with any slices that it lacked, and the check with their mass added.

    `open_tail` is the last check's. It stands until slices are next paid for.
    """
    sample, surrogate, rule = check.control.sample, check.control.surrogate, exact_steps(target)
    is_due = sample.rounds % tuning.PROFILE_EVERY == 0 and check.error < tuning.SETTLED
    may_pay = sample.total > tuning.PAID_PROFILE_FROM
    may_pay &= is_due or check.error < tuning.PAID_PROFILE_BELOW
    cores, missing = [basin.shape for basin in basins], 0.0
    shares = special.softmax([basin.log_mass for basin in basins])
    owner = surrogate.owners(sample.u)[0] if may_pay else None
    looks = is_due or check.error <= tuning.PROFILE_BELOW
    open_tail = None if may_pay else open_tail
    for index in np.flatnonzero(looks & (shares > tuning.SHARE_THAT_MATTERS)).tolist():
        free = partial(_lowest_height, surrogate, index, target)
        cores[index], missed, _ = extended(cores[index], particles[index], free, rule, False)
        missing += shares[index] * missed
        if owner is not None and (own := owner == index).sum() > tuning.PAID_PROFILE_FROM / 3:
            paid = Particles(sample.u[own], sample.height[None, own], sample.log_volume[own])
            try:
                cores[index], missed, is_open = extended(cores[index], paid, target, rule, True)
            except BudgetSpentError:
                missed, is_open = 1.0, True
            if is_open:
                open_tail = (open_tail or 0.0) + shares[index] * missed
    doubt = 1.0 if open_tail is None else tuning.OPEN_TAIL_DOUBT
    missing += open_tail or 0.0
    error, unchecked = min(1.0, doubt * check.error + missing), check.unchecked + missing
    return cores, Check(check.control, doubt * check.doubt, unchecked, error, open_tail)


def _lowest_height(surrogate: Surrogate, region: int, target: Target, u: Array) -> Array:
    """By the lowest of the networks: this far out, any one of them may invent mass."""
    target.density.problem.checkpoint()
    return np.asarray(surrogate(u, np.inf, region).min(axis=0))
