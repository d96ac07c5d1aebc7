"""Section 4: first-order shares of an anchored f-ANOVA, and lattice weights from them."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from marginald_worker.errors import JobError
from marginald_worker.inference.box.support import Box
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.posterior.priors import Prior
from marginald_worker.inference.problem import Array

# The scale of product weights matters more than their ratios: at 1, the search serves
# interactions of a high order, which marginals do not need.
USUAL_WEIGHT = 0.3
# No axis is left out of the search altogether, since its marginal is wanted too.
_LEAST_WEIGHT = 0.01
_NODES = 48


def variance_shares(density: Density, box: Box, anchor: Array, priors: Sequence[Prior]) -> Array:
    """Each axis's share of the sum of σ²ₖ = ∫ (f(θₖ, c₋ₖ) − f(c))² gₖ dθₖ.

    f is the likelihood, c the anchor, and gₖ the prior, renormalised over the box. The paper's
    components also carry g(c), which makes them depend on units and non-zero at their own anchor.
    """
    d = len(anchor)
    nodes, rule = special.roots_legendre(_NODES)
    x = box.lower[:, None] + np.outer(box.width, (nodes + 1) / 2)
    lines = np.tile(anchor, (d, _NODES, 1))
    lines[np.arange(d), :, np.arange(d)] = x
    log_density = density(np.vstack([anchor, lines.reshape(-1, d)])).log_density
    if np.isinf(log_density[0]):
        raise JobError(
            "no_finite_density",
            f"The density is zero at the `anchor`, {density.describe(anchor)}. Move it to where "
            "an `initial` value would be, or leave it out to use the mode.",
        )
    log_variances = np.empty(d)
    for k, (prior, line) in enumerate(zip(priors, log_density[1:].reshape(d, -1), strict=True)):
        log_prior = prior.log_kernel(x[k])
        log_ratio = line - log_density[0] - (log_prior - prior.log_kernel(anchor[k : k + 1]))
        with np.errstate(divide="ignore"):
            log_component = log_ratio.clip(min=0) + np.log(-np.expm1(-np.abs(log_ratio)))
        log_weight = special.log_softmax(log_prior + np.log(rule))
        log_variances[k] = np.logaddexp.reduce(2 * log_component + log_weight)
    if np.isinf(log_variances).all():
        return np.full(d, 1 / d)
    return np.asarray(special.softmax(log_variances))


def product_weights(shares: Array) -> tuple[float, ...]:
    """In proportion to the shares, about the usual weight; rounded, so that searches are reused."""
    weights = (USUAL_WEIGHT * len(shares) * shares).clip(min=_LEAST_WEIGHT)
    return tuple(float(f"{weight:.2g}") for weight in weights)
