"""Before going on from stored evaluations, see that the model is still the same."""

from collections.abc import Callable, Sequence

import numpy as np

from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, describe
from marginald_worker.running.recall import Recall

# Another machine may round differently, and plumber keeps 4 decimals.
_ABSOLUTE, _RELATIVE = 1e-3, 1e-9
# The difference of two noisy values, in sds of one; wide, since the sd comes from a few repeats.
_NOISE_MARGIN = 10
_REPEATS = 8


def check_unchanged(stored: Recall, names: Sequence[str], ask: Callable[[Array], Array]) -> None:
    """Raise `model_changed` unless `ask` gives the stored log density at one of the best points."""
    log_density = stored.values.log_density
    finite = np.flatnonzero(np.isfinite(log_density))
    if not len(finite):
        return
    # Not the very best: a first guess or a mode is where two models are most likely to agree.
    row = finite[np.argsort(-log_density[finite], kind="stable")[len(finite) // 4]]
    point, before = stored.points[[row]], float(log_density[row])
    now = float(ask(point)[0])
    excess = abs(now - before) - _ABSOLUTE - _RELATIVE * abs(before)
    if excess <= 0:
        return
    noise = stored.noise()
    if noise is None and np.isfinite(now):
        noise = float(np.std(ask(point.repeat(_REPEATS, axis=0)) - now))
    if not excess <= _NOISE_MARGIN * (noise or 0.0):
        raise JobError(
            "model_changed",
            f"The log density at {describe(names, point[0])} was {before:.9g} and is now "
            f"{now:.9g}, so the stored evaluations belong to another model. Restore that model "
            "and refine this job, or submit a new one.",
        )
