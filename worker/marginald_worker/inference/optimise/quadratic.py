"""A mode for nothing: the top of a quadratic through evaluations that were paid for earlier."""

import numpy as np

from marginald_worker.inference.numerics.angles import separation
from marginald_worker.inference.numerics.mixture import inverse_root
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.problem import Array, Mask

# Nats, as a root mean square. The surrogate mends the rest.
_WORST_MISFIT = 1.0
_POINTS_FOR_A_TERM = 2, 8


def mode_from(u: Array, log_p: Array, angles: Mask) -> Mode | None:
    """From (n, d) points, best first; None if those near the top are too few or fit no peak."""
    d = u.shape[1]
    i, j = np.triu_indices(d)
    fewest, most = (each * (1 + d + len(i)) for each in _POINTS_FOR_A_TERM)
    count = int(np.count_nonzero(log_p > log_p[0] - d - 4))
    if count < fewest:
        return None
    rows = np.unique(np.linspace(0, count - 1, min(most, 4000)).astype(int))
    gaps, falls = separation(u[rows], u[0], angles), log_p[0] - log_p[rows]
    root = np.transpose(np.linalg.qr(gaps / np.sqrt(len(rows)), mode="r"))
    if not np.diag(root).all():
        return None
    z = gaps @ inverse_root(root).T
    design = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
    terms, _, rank, _ = np.linalg.lstsq(design, falls, rcond=1e-8)
    hessian = np.zeros((d, d))
    hessian[i, j] = terms[1 + d :]
    values, vectors = np.linalg.eigh(hessian + hessian.T)
    if rank < len(terms) or values[0] <= 0 or np.std(design @ terms - falls) > _WORST_MISFIT:
        return None
    whitening = vectors / np.sqrt(values)
    pull = -terms[1 : 1 + d] @ whitening
    if pull @ pull > d + 4:
        return None
    top = float(log_p[0] - terms[0] + pull @ pull / 2)
    return Mode(u[0] + root @ whitening @ pull, top, root @ whitening)
