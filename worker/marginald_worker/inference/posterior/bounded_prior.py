"""A prior that a request declares, cut off at its parameter's bounds and normalised there."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from marginald_worker.inference.posterior import priors
from marginald_worker.inference.problem import Array

# Between bounds that hold less than this share of a tail, a difference of CDFs has lost its
# digits, and the density is as good as constant.
_SLIVER = 1e-9
# The ratio of a positive prior's quartiles, past which it says nothing of the parameter's size.
_VAGUE = 1e10
# Standard deviations past which a normal's tail underflows, and past which even its log is rough.
_FAR, _TOO_FAR = 30, 1e4


@dataclass(frozen=True)
class BoundedPrior:
    """The bounds lie within the prior's support, and are infinite where there is none."""

    prior: priors.DeclaredPrior
    lower: float
    upper: float

    @property
    def proper(self) -> bool:
        """Whether its integral is finite. An improper prior is left unnormalised."""
        if isinstance(self.prior, priors.UniformPrior):
            return math.isfinite(self.upper - self.lower)
        if isinstance(self.prior, priors.LoguniformPrior):
            return self.lower > 0 and math.isfinite(self.upper)
        return True

    @cached_property
    def mass(self) -> float:
        """What the uncut distribution holds between the bounds; 1 for an improper prior."""
        if not self.proper:
            return 1.0
        if self._is_sliver:
            width = self.upper - self.lower
            with np.errstate(all="ignore"):
                return float(self._distribution.pdf(self.lower + width / 2)) * width
        return abs(self._tails[1] - self._tails[0])

    @property
    def computable(self) -> bool:
        """False for fields so extreme that doubles hold neither its quantiles nor its density."""
        if not self.proper:
            return True
        x = self.quantiles(np.array([1e-4, 0.5, 1 - 1e-4]))
        return bool(np.isfinite(x).all() and np.isfinite(self.log_density(x)).any())

    @cached_property
    def gives_a_scale(self) -> bool:
        """Whether a search may start from it. Half of a gamma(0.001, 0.001) lies below 1e-298."""
        if not self.proper or isinstance(self.prior, priors.LoguniformPrior):
            return self.proper
        low, high = self.quantiles(np.array([0.25, 0.75]))
        return bool(low <= 0 or high / _VAGUE < low < high)

    def log_density(self, x: Array) -> Array:
        """At points between the bounds."""
        with np.errstate(all="ignore"):
            if not self.proper:
                return self.prior.log_kernel(x)
            return self.prior.log_kernel(x) + self._log_constant

    @cached_property
    def _log_constant(self) -> float:
        """What normalises the kernel, which is many times quicker than SciPy's density."""
        x = self.quantiles(np.array([0.5, 0.9999, 1e-4]))
        constants = self._distribution.logpdf(x) - self.prior.log_kernel(x) - math.log(self.mass)
        return float(constants[np.argmax(np.isfinite(constants))])

    def quantiles(self, probabilities: Array) -> Array:
        """Of a proper prior. They are finite, and strictly between the bounds."""
        if self._is_sliver:
            x = self.lower + probabilities * (self.upper - self.lower)
        else:
            invert = self._distribution.isf if self._in_upper_tail else self._distribution.ppf
            with np.errstate(all="ignore"):
                x = invert(self._tails[0] + probabilities * (self._tails[1] - self._tails[0]))
        inside = math.nextafter(self.lower, math.inf), math.nextafter(self.upper, -math.inf)
        return np.asarray(np.clip(x, *inside))

    @cached_property
    def _in_upper_tail(self) -> bool:
        with np.errstate(all="ignore"):
            return bool(self._distribution.cdf(self.lower) > 0.5)

    @cached_property
    def _tails(self) -> tuple[float, float]:
        """The CDF at the two bounds, or its complement where that keeps more digits."""
        tail = self._distribution.sf if self._in_upper_tail else self._distribution.cdf
        with np.errstate(all="ignore"):
            return float(tail(self.lower)), float(tail(self.upper))

    @property
    def _is_sliver(self) -> bool:
        return abs(self._tails[1] - self._tails[0]) < _SLIVER * max(self._tails)

    @cached_property
    def _distribution(self) -> Any:
        from scipy import stats  # slow to load, and most requests declare no prior

        p: Any = self.prior

        def normal() -> Any:
            a, b = (self.lower - p.mean) / p.sd, (self.upper - p.mean) / p.sd
            is_far = _FAR < max(a, -b) < _TOO_FAR
            return stats.truncnorm(a, b, p.mean, p.sd) if is_far else stats.norm(p.mean, p.sd)

        with np.errstate(all="ignore"):
            families: dict[str, Callable[[], Any]] = {
                "uniform": lambda: stats.uniform(self.lower, self.upper - self.lower),
                "loguniform": lambda: stats.loguniform(self.lower, self.upper),
                "normal": normal,
                "student_t": lambda: stats.t(p.df, p.location, p.scale),
                "cauchy": lambda: stats.cauchy(p.location, p.scale),
                "lognormal": lambda: stats.lognorm(p.sdlog, scale=np.exp(p.meanlog)),
                "exponential": lambda: stats.expon(max(self.lower, 0), 1 / p.rate),  # memoryless
                "gamma": lambda: stats.gamma(p.shape, scale=1 / p.rate),
                "inverse_gamma": lambda: stats.invgamma(p.shape, scale=p.scale),
                "laplace": lambda: stats.laplace(p.location, p.scale),
                "log_laplace": lambda: stats.loglaplace(1 / p.scale, scale=np.exp(p.location)),
                "rayleigh": lambda: stats.rayleigh(scale=p.scale),
                "beta": lambda: stats.beta(p.shape1, p.shape2),
            }
            return families[p.family]()
