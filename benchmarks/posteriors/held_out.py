"""Posteriors of the kinds that simulators give, on which the method must not be tuned.

They measure how it fares on models that it has not met. One that has guided a change belongs in
`simulators.py`, with a new one in its place. `metabolite`, `attitude` and `two-seasons` have
done so and are not yet replaced, so the race against the peers leaves them out.

All the data are simulated, from fixed seeds.
"""

import numpy as np

from benchmarks.posteriors.curves import NoisyCurve, lagged_decay, peak
from benchmarks.posteriors.distributions import half_normal, lognormal, normal, uniform
from benchmarks.posteriors.posterior import Block, Posterior, angles
from marginald_worker.inference.problem import Array

_SECONDS = np.linspace(0, 3, 25)

RELAXATION = Posterior(
    "relaxation",
    "Stress that relaxes as a sum of three exponentials; a very thin, curved ridge",
    (
        Block("modulus[1] modulus[2] modulus[3]", uniform(0, 10), 1),
        Block("rate[1]", uniform(0, 1), 0.5),
        Block("rate[2]", uniform(1, 3), 2),
        Block("rate[3]", uniform(3, 10), 5),
    ),
    NoisyCurve(
        lambda *x: sum(x[k] * np.exp(-x[3 + k] * _SECONDS) for k in range(3)),
        noise=0.003,
        truth=(1, 2, 1.5, 0.5, 1.8, 4.5),
        seed=11,
        linear=(0, 1, 2),
    ),
)

_HOURS = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 30, 36, 48])
_PARENT_HOUR, _PARENT_NOISE = 1.0, 0.35


def _metabolite(
    dissolve: Array, convert: Array, clear: Array, bind: Array, scale: Array, blank: Array
) -> Array:
    """A drug dissolves and becomes a metabolite, which is cleared or bound for good."""
    dissolve, convert, clear, bind = 10**dissolve, 10**convert, 10**clear, 10**bind
    gap = np.where(dissolve == convert, 1e-12, dissolve - convert)

    def passed_on(loss: Array) -> Array:
        chain = lagged_decay(convert, loss, _HOURS) - lagged_decay(dissolve, loss, _HOURS)
        return dissolve * convert * chain / gap

    free = passed_on(clear + bind)
    bound = bind / (clear + bind) * (passed_on(0 * clear) - free)
    parent = dissolve * lagged_decay(dissolve, convert, _PARENT_HOUR)
    return np.hstack([blank + 10**scale * (free + bound), parent / _PARENT_NOISE])


METABOLITE = Posterior(
    "metabolite",
    "Kinetics in a log10 box; two rates have one limit each, and a second mode holds about 10%",
    (
        Block("log_dissolve log_convert log_clear log_bind", uniform(-4, 3)),
        Block("log_scale", uniform(-1, 2)),
        Block("blank", uniform(-2, 2)),
        Block("log_sigma", uniform(-2, 1)),
    ),
    NoisyCurve(
        _metabolite,
        noise=lambda log_sigma: 10**log_sigma,
        truth=(2, -0.25, -1, -3.5, 1, 0.2, -0.65),
        seed=12,
        linear=(5,),
        log_linear=(4,),
    ),
)

_DELAYS = np.linspace(1, 30, 30)

AFTERGLOW = Posterior(
    "afterglow",
    "A weak decay; where it ends before the first reading, a low shelf holds 1 to 2% of the mass",
    (
        Block("amplitude", uniform(0, 20), 5),
        Block("log_lifetime", uniform(-3, 1.5), 0.5),
        Block("background", normal(0, 10), 0),
        Block("sigma", half_normal(2), 1),
    ),
    NoisyCurve(
        lambda amplitude, log_lifetime, background: (
            background + amplitude * np.exp(-_DELAYS / 10**log_lifetime)
        ),
        noise=lambda sigma: sigma,
        truth=(1.55, 0.6, 3, 0.4),
        seed=13,
        linear=(0, 2),
    ),
)

_LANDMARKS = np.array([[1, 0, 0.2], [-0.3, 1, 0.5], [0.2, -0.6, 1], [-1, -0.4, -0.3]]).T


def _attitude(spin: Array, swing: Array, tilt: Array, gain: Array, bias: Array) -> Array:
    def turned(a: Array, b: Array, angle: Array) -> tuple[Array, Array]:
        return a * np.cos(angle) - b * np.sin(angle), a * np.sin(angle) + b * np.cos(angle)

    x, y = turned(*_LANDMARKS[:2], spin)
    y, z = turned(y, _LANDMARKS[2], tilt)
    return bias + gain * np.hstack([*turned(x, y, swing), z])


ATTITUDE = Posterior(
    "attitude",
    "Three Euler angles near gimbal lock; a ridge that winds round two of them",
    (
        angles("spin swing", -np.pi),
        Block("tilt", uniform(0, np.pi)),
        Block("gain", lognormal(1, 0.5), 1),
        Block("bias", normal(0, 0.5), 0),
    ),
    NoisyCurve(_attitude, noise=0.05, truth=(2.8, -1, 0.07, 1.1, 0.1), seed=14, linear=(3, 4)),
)

_RANGES = np.linspace(0, 10, 45)

ECHOES = Posterior(
    "echoes",
    "Three echoes of one pulse, whose labels can be swapped; six equal modes",
    (
        Block("strength[1] strength[2] strength[3]", uniform(0, 5)),
        Block("delay[1] delay[2] delay[3]", uniform(0, 10)),
    ),
    NoisyCurve(
        lambda *x: sum(x[k] * peak(_RANGES, x[3 + k], 0.5) for k in range(3)),
        noise=0.15,
        truth=(2, 1.2, 0.8, 3, 4.2, 7.5),
        seed=15,
        linear=(0, 1, 2),
    ),
)

_YEARS = np.arange(12.0)

FISHERY = Posterior(
    "fishery",
    "Catch rates fix only catchability times stock; a hyperbola whose long arms end at bounds",
    (
        Block("stock", uniform(0, 100_000), 5000),
        Block("catchability", uniform(0, 1), 0.01),
        Block("decline", normal(0, 0.3), 0),
        Block("sigma", half_normal(5), 2),
    ),
    NoisyCurve(
        lambda stock, catchability, decline: stock * catchability * np.exp(-decline * _YEARS),
        noise=lambda sigma: sigma,
        truth=(8000, 0.005, 0.08, 1.2),
        seed=16,
        linear=(0,),
    ),
)

_MONTHS = np.arange(48.0)

GAUGE_SHIFT = Posterior(
    "gauge-shift",
    "A trend with a jump at an unknown date; the density is a staircase in that date",
    (
        Block("date", uniform(0, 47), 24),
        Block("level jump", normal(0, 10), 0),
        Block("trend", normal(0, 1), 0),
        Block("sigma", half_normal(3), 1),
    ),
    NoisyCurve(
        lambda date, level, jump, trend: level + trend * _MONTHS + jump * (date < _MONTHS),
        noise=lambda sigma: sigma,
        truth=(30.5, 5, 2.2, 0.03, 1),
        seed=17,
        linear=(1, 2, 3),
    ),
)

_DAYS = np.r_[np.linspace(0, 12, 10), np.linspace(150, 163, 10)]

TWO_SEASONS = Posterior(
    "two-seasons",
    "A cycle seen in two short seasons; the count of cycles between them gives a comb of aliases",
    (
        Block("period", uniform(3, 12), 5),
        Block("amplitude", uniform(0, 20), 5),
        angles("phase", 0),
        Block("mean", normal(0, 10), 0),
    ),
    NoisyCurve(
        lambda period, amplitude, phase, mean: (
            mean + amplitude * np.sin(2 * np.pi * _DAYS / period + phase)
        ),
        noise=2.0,
        truth=(5.7, 6, 2, 1),
        seed=18,
        linear=(1, 3),
    ),
)

UNSEEN = (RELAXATION, METABOLITE, AFTERGLOW, ATTITUDE, ECHOES, FISHERY, GAUGE_SHIFT, TWO_SEASONS)
