"""A few steps of limited-memory BFGS (Nocedal and Wright 2006, algorithm 7.4).

scipy's takes longer over its own bookkeeping than our costs take, and has no preconditioner.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from marginald_worker.inference.transport.triangular_map import Single

_MEMORY, _MOST_TRIES, _FIRST_STEP = 12, 6, 0.3


def minimised(
    cost: Callable[[Single], tuple[float, Single]], start: Single, curvature: Single, steps: int
) -> Single:
    """`cost` gives a value and a gradient. `curvature` is about the diagonal of its Hessian."""
    x, (value, gradient) = start, cost(start)
    pairs: deque[tuple[Single, Single, float]] = deque(maxlen=_MEMORY)
    scale = _FIRST_STEP
    for _ in range(steps):
        step, shares = -gradient, []
        for move, change, product in reversed(pairs):
            shares.append(float(move @ step) / product)
            step -= shares[-1] * change
        step *= scale / curvature
        for (move, change, product), share in zip(pairs, reversed(shares), strict=True):
            step += (share - float(change @ step) / product) * move
        for _ in range(_MOST_TRIES):
            tried, slope = cost(x + step)
            if tried < value and np.isfinite(slope).all():
                break
            step /= 4
        else:
            break
        change = slope - gradient
        if (product := float(step @ change)) > 0:
            pairs.append((step, change, product))
            scale = product / float(change @ (change / curvature))
        x, value, gradient = x + step, tried, slope
    return x
