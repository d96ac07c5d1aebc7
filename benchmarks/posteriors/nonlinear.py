"""Nonlinear models: curved ridges, two modes, an ODE, and an edge that is no declared bound."""

import numpy as np

from benchmarks.posteriors import data
from benchmarks.posteriors.distributions import (
    half_normal,
    log_normal_density,
    lognormal,
    normal,
    uniform,
)
from benchmarks.posteriors.posterior import Block, Posterior
from benchmarks.posteriors.regressions import negative_binomial
from marginald_worker.inference.problem import Array

# Runge-Kutta steps in a day of the epidemic. The posterior is defined by this discretisation.
_STEPS = 3


def _oxygen(points: Array) -> Array:
    """The noise is integrated out under a prior of 1 / sigma."""
    fitted = -points[:, :1] * np.expm1(-points[:, 1:] * data.BOD_DAYS)
    return -len(data.BOD_DAYS) / 2 * np.log(((data.BOD_DEMAND - fitted) ** 2).sum(axis=1))


OXYGEN = Posterior(
    "oxygen",
    "Biochemical oxygen demand from six points; an L-shaped ridge that runs into both bounds",
    (Block("limit", uniform(0, 60), 20), Block("rate", uniform(0, 6), 1)),
    _oxygen,
)


def _puromycin(points: Array) -> Array:
    top, half, sigma = points.T[:, :, None]
    fitted = top * data.PUROMYCIN_CONCENTRATION / (half + data.PUROMYCIN_CONCENTRATION)
    return log_normal_density(data.PUROMYCIN_RATE, fitted, sigma).sum(axis=1)


PUROMYCIN = Posterior(
    "puromycin",
    "Michaelis-Menten kinetics; small and smooth",
    (
        Block("v_max", half_normal(500), 200),
        Block("k_m", half_normal(1), 0.1),
        Block("sigma", half_normal(50), 10),
    ),
    _puromycin,
)


def _nile(points: Array) -> Array:
    location, scale, shape = points.T[:, :, None]
    z = (data.NILE_FLOW - location) / scale
    reduced = np.where(shape == 0, z, np.log1p(shape * z) / shape)
    total = (-np.log(scale) - (1 + shape) * reduced - np.exp(-reduced)).sum(axis=1)
    return np.where((shape * z > -1).all(axis=1), total, -np.inf)


NILE = Posterior(
    "nile",
    "A generalised extreme value distribution, whose support moves with its parameters",
    (
        Block("location", normal(1000, 500), 900),
        Block("scale", half_normal(500), 200),
        Block("shape", normal(0, 0.5), 0.1),
    ),
    _nile,
)


def _theophylline(points: Array) -> Array:
    absorption, elimination, clearance, sigma = points.T[:, :, None]
    hours = data.THEOPHYLLINE_HOURS
    gap = absorption - elimination
    rise = np.where(gap == 0, hours, -np.expm1(-np.abs(gap) * hours) / np.abs(gap))
    shape = np.exp(-np.minimum(absorption, elimination) * hours) * rise
    fitted = data.THEOPHYLLINE_DOSE * absorption * elimination / clearance * shape
    return log_normal_density(data.THEOPHYLLINE_LEVEL, fitted, sigma).sum(axis=1)


THEOPHYLLINE = Posterior(
    "theophylline",
    "One-compartment pharmacokinetics; swapping the two rates gives a second, lighter mode",
    (
        Block("absorption", lognormal(0.4, 1.5), 1),
        Block("elimination", lognormal(0.25, 1.5), 0.1),
        Block("clearance", lognormal(0.05, 1.5), 0.1),
        Block("sigma", half_normal(2), 1),
    ),
    _theophylline,
    modes=((1.8, 0.054, 0.02, 0.8), (0.054, 1.8, 0.02, 0.8)),
)


def _influenza(points: Array) -> Array:
    # Plain floats are far quicker than arrays for samplers that ask for one point at a time.
    infection, recovery, ill = points[0, :3].tolist() if len(points) == 1 else points.T[:3]
    contact, recovery = infection / (data.INFLUENZA_BOYS * _STEPS), recovery / _STEPS
    well = data.INFLUENZA_BOYS - ill

    def flows(well: Array, ill: Array) -> tuple[Array, Array]:
        caught = contact * well * ill
        return caught, caught - recovery * ill

    days = []
    for _ in data.INFLUENZA_IN_BED:
        for _ in range(_STEPS):
            a, p = flows(well, ill)
            b, q = flows(well - a / 2, ill + p / 2)
            c, r = flows(well - b / 2, ill + q / 2)
            d, s = flows(well - c, ill + r)
            well, ill = well - (a + 2 * (b + c) + d) / 6, ill + (p + 2 * (q + r) + s) / 6
        days.append(ill)
    expected = np.reshape(days, (len(days), -1)).T
    return negative_binomial(data.INFLUENZA_IN_BED, expected, points[:, 3:])


INFLUENZA = Posterior(
    "influenza",
    "An SIR epidemic, solved as an ODE, with negative binomial counts",
    (
        Block("infection", lognormal(1, 0.7), 1),
        Block("recovery", lognormal(0.3, 0.7), 0.3),
        Block("first_cases", lognormal(1, 1), 1),
        Block("size", lognormal(10, 1.5), 10),
    ),
    _influenza,
)
