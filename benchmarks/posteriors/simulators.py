"""Posteriors of the kinds that simulators give, on which the method may be tuned.

All the data are simulated, from fixed seeds.
"""

import numpy as np

from benchmarks.posteriors.curves import NoisyCurve, lagged_decay, peak
from benchmarks.posteriors.distributions import half_normal, normal, uniform
from benchmarks.posteriors.posterior import Block, Posterior, angles
from marginald_worker.inference.problem import Array

_KELVIN = np.linspace(330, 360, 16)

VISCOSITY = Posterior(
    "viscosity",
    "The Vogel-Fulcher law over a short range of temperature; a very thin, curved ridge",
    (
        Block("log_limit", uniform(-40, 20), -5),
        Block("activation", uniform(0, 20_000), 1000),
        Block("vogel", uniform(0, 300), 100),
        Block("sigma", half_normal(0.01), 0.01),
    ),
    NoisyCurve(
        lambda limit, activation, vogel: limit + activation / (_KELVIN - vogel),
        noise=lambda sigma: sigma,
        truth=(-4, 500, 150, 0.0015),
        seed=1,
        linear=(0, 1),
    ),
)

_DOSES = np.repeat(np.geomspace(0.1, 30, 8), 2)

DOSE_RESPONSE = Posterior(
    "dose-response",
    "A Hill curve whose doses stop short of the plateau; a ridge cut by a bound",
    (
        Block("bottom", uniform(-20, 20), 0),
        Block("top", uniform(0, 120), 100),
        Block("ec50", uniform(0, 1000), 10),
        Block("hill", uniform(0.3, 4), 1),
        Block("sigma", uniform(0, 10), 2),
    ),
    NoisyCurve(
        lambda bottom, top, ec50, hill: bottom + (top - bottom) / (1 + (ec50 / _DOSES) ** hill),
        noise=lambda sigma: sigma,
        truth=(2, 100, 45, 1.1, 0.8),
        seed=2,
        linear=(0, 1),
    ),
)

_MINUTES = np.array([1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160.0])
_PRECURSOR_MINUTE, _PRECURSOR_NOISE = 2.0, 3.6


def _pathway(on: Array, off: Array, basal: Array, report: Array, scale: Array) -> Array:
    """A dose of precursor is activated and cleared, on top of a steady supply of the active form.

    A reporter follows the active form with a lag. The precursor is read once, and poorly.
    """
    on, off, basal, report = 10**on, 10**off, 10**basal, 10**report
    steady, rising, falling = (report * lagged_decay(k, report, _MINUTES) for k in (0, off, on))
    active = on * (rising - falling) / np.where(on == off, 1e-12, on - off)
    active += basal / off * (steady - rising)
    return np.hstack([10**scale * active, np.exp(-on * _PRECURSOR_MINUTE) / _PRECURSOR_NOISE])


PATHWAY = Posterior(
    "pathway",
    "Kinetics in a log10 box; two rates have one limit each, and a second mode holds about 10%",
    (
        Block("log_on log_off log_basal log_report", uniform(-5, 3)),
        Block("log_scale", uniform(-2, 2)),
        Block("log_sigma", uniform(-3, 1)),
    ),
    NoisyCurve(
        _pathway,
        noise=lambda log_sigma: 10**log_sigma,
        truth=(-0.7, -1.6, -4.5, 2, 0.3, -1.3),
        seed=3,
        log_linear=(4,),
    ),
)

_CHANNELS = np.linspace(-1, 1, 60)

FAINT_LINE = Posterior(
    "faint-line",
    "A faint spectral line; where it vanishes, a low shelf holds 1 to 2% of the mass",
    (
        Block("height", uniform(0, 10), 1),
        Block("centre", uniform(-1, 1), 0.2),
        Block("width", uniform(0.03, 0.3), 0.1),
        Block("continuum", normal(10, 10), 10),
        Block("slope", normal(0, 5), 0),
    ),
    NoisyCurve(
        lambda height, centre, width, continuum, slope: (
            continuum + slope * _CHANNELS + height * peak(_CHANNELS, centre, width)
        ),
        noise=0.5,
        truth=(0.85, 0.3, 0.07, 12, -1),
        seed=4,
        linear=(0, 3, 4),
    ),
)

_HOURS = np.arange(0, 100, 2.5)
_TIDAL_PERIODS = (12.42, 12.0, 23.93)


def _tides(level: Array, *waves: Array) -> Array:
    parts = zip(waves[:3], waves[3:], _TIDAL_PERIODS, strict=True)
    return level + sum(a * np.cos(2 * np.pi * _HOURS / period - lag) for a, lag, period in parts)


TIDES = Posterior(
    "tides",
    "Three tidal waves, two of them barely resolved; two of the three phases wrap round",
    (
        Block("level", normal(0, 5), 0),
        Block("lunar solar diurnal", uniform(0, 3), 0.5),
        angles("lunar_phase solar_phase diurnal_phase", 0),
    ),
    NoisyCurve(
        _tides, noise=0.15, truth=(2, 1.2, 0.3, 0.08, 0.03, 2.5, 6), seed=5, linear=(0, 1, 2, 3)
    ),
)

_RETENTION = np.linspace(2, 8, 40)

CHROMATOGRAM = Posterior(
    "chromatogram",
    "Two overlapping peaks whose labels can be swapped; two equal, curved modes",
    (
        Block("height[1] height[2]", uniform(0, 20), 5),
        Block("time[1]", uniform(2, 8), 4),
        Block("time[2]", uniform(2, 8), 6),
        Block("width[1] width[2]", uniform(0.1, 1.5), 0.5),
        Block("baseline", normal(0, 2), 0),
    ),
    NoisyCurve(
        lambda a, b, at_a, at_b, width_a, width_b, baseline: (
            baseline + a * peak(_RETENTION, at_a, width_a) + b * peak(_RETENTION, at_b, width_b)
        ),
        noise=0.3,
        truth=(8, 4, 4.5, 5.5, 0.35, 0.5, 0.3),
        seed=6,
        linear=(0, 1, 6),
    ),
)

_PATH_LENGTHS = np.linspace(0.1, 1, 10)

ABSORBANCE = Posterior(
    "absorbance",
    "The Beer-Lambert law, which fixes only a product; a hyperbola with arms 10,000 to 1",
    (
        Block("absorptivity concentration", uniform(0, 100), 1),
        Block("blank", normal(0, 1), 0),
    ),
    NoisyCurve(
        lambda absorptivity, concentration, blank: (
            blank + absorptivity * concentration * _PATH_LENGTHS
        ),
        noise=0.02,
        truth=(2, 0.5, 0.05),
        seed=7,
        linear=(0, 2),
    ),
)

_NIGHTS = np.array([0, 1, 2, 4, 7, 8, 11, 15, 16, 19, 23, 24, 28, 29]) + 0.035 * np.sin(
    np.arange(14) * 2.4
)

VARIABLE_STAR = Posterior(
    "variable-star",
    "A star seen at nearly the same hour each night; its frequency has aliases a day apart",
    (
        Block("frequency", uniform(0.02, 2.5)),
        Block("sine cosine", normal(0, 1)),
        Block("magnitude", normal(12, 2)),
    ),
    NoisyCurve(
        lambda frequency, sine, cosine, magnitude: (
            magnitude
            + sine * np.sin(2 * np.pi * frequency * _NIGHTS)
            + cosine * np.cos(2 * np.pi * frequency * _NIGHTS)
        ),
        noise=0.08,
        truth=(1.31, 0.3, 0.2, 12.4),
        seed=8,
        linear=(1, 2, 3),
    ),
)

TUNED = (
    *(VISCOSITY, DOSE_RESPONSE, PATHWAY, FAINT_LINE),
    *(TIDES, CHROMATOGRAM, ABSORBANCE, VARIABLE_STAR),
)
