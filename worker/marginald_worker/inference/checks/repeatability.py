"""Notice a model that gives another value when it is asked for the same point again."""

from dataclasses import dataclass

import numpy as np

from marginald_worker.inference.estimate import Notice
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array

NOTABLE_NOISE = 1e-3
"""Nats. Noise below this changes no answer, and is mere rounding."""
_REPEATS = 5


@dataclass(frozen=True)
class Repeatability:
    """`noise` is the sd of the log density at one point. `slip` describes a wrong value."""

    noise: float = 0.0
    slip: str | None = None

    @property
    def is_in_question(self) -> bool:
        """Whether surprising points are still worth asking again."""
        return self.noise <= NOTABLE_NOISE and self.slip is None

    def after(self, u: Array, first: Array, second: Array, target: Target) -> "Repeatability":
        """Given two log densities at each of some (n, d) points. Pays for more if they differ.

        Noise gives a new value each time. A model that mostly gives the very same value, and now
        and then another, has answered for some other point.
        """
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(np.abs(first - second), posinf=0.0)
        if not (gaps > 3 * NOTABLE_NOISE).any() or target.density.remaining < _REPEATS:
            return self
        row = int(gaps.argmax())
        log_ps = np.r_[first[row], second[row], target.evaluate(np.tile(u[row], (_REPEATS, 1)))[0]]
        log_ps = log_ps[np.isfinite(log_ps)]
        usual = np.median(log_ps)
        if np.count_nonzero(np.abs(log_ps - usual) < NOTABLE_NOISE / 1e3) < _REPEATS:
            return Repeatability(float(log_ps.std()))
        odd = log_ps[np.abs(log_ps - usual).argmax()] - usual
        place = target.density.describe(target.natural(u[row]))
        return Repeatability(slip=f"At {place} the log density was once off by {odd:+.3g}")

    def warnings(self) -> list[Notice]:
        if self.slip is not None:
            cause = (
                f"{self.slip}, and the same at every other try. Parallel runs may be overwriting "
                "each other's files, or the model may keep state between calls. Give each run a "
                "folder of its own, or run one at a time."
            )
            remedy = (
                "Some stored values are wrong, so no error bound is given, and a larger budget "
                "would not help. Mend the model, and start a new job."
            )
            return [Notice("noisy_density", cause), Notice("tolerance_not_met", remedy)]
        if self.noise <= NOTABLE_NOISE:
            return []
        message = (
            f"The log density varies by about {self.noise:.2g} between calls at one "
            "point. The result is for the mean of the density, which is right if each call gives "
            "an unbiased estimate of it. Fixing the model's random seed makes the job cheaper."
        )
        return [Notice("noisy_density", message)]
