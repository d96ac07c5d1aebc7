"""The exact marginals of the paper's examples, as scipy's distributions."""

from typing import Any

from scipy import stats

from marginald_worker.models.paper_examples import FACTORS, Beta, Factor, Gamma


def exact_marginals(model: str) -> list[Any]:
    """One for each parameter, with `pdf`, `cdf`, `icdf`, `mean` and `standard_deviation`."""
    return [_distribution(factor) for factor in FACTORS[model]]


def _distribution(factor: Factor) -> Any:
    if isinstance(factor, Gamma):
        return _Gamma(a=factor.shape) / factor.rate
    if isinstance(factor, Beta):
        return _Beta(a=factor.a, b=factor.b)
    humps = [stats.Normal(mu=centre, sigma=factor.sd) for centre in (factor.left, factor.right)]
    return stats.Mixture(humps, weights=[factor.weight, 1 - factor.weight])


_Gamma = stats.make_distribution(stats.gamma)
_Beta = stats.make_distribution(stats.beta)
