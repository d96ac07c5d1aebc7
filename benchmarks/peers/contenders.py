"""The tools in the race.

A tool takes a race's name, a seed and a budget of evaluations. It yields a result for each of a
fixed series of efforts, such as the lengths of a chain, while they are within that budget.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from benchmarks.peers import calibrators, ours, samplers, surrogates
from benchmarks.peers.races import SIMULATORS, WITH_GRADIENTS, Result


@dataclass(frozen=True)
class Tool:
    label: str
    run: Callable[[str, int, int], Iterator[Result]]
    races: tuple[str, ...] = SIMULATORS


OURS = {
    "predictions": Tool("marginald, predictions", ours.from_predictions),
    "log-density": Tool("marginald, log density", ours.from_log_density),
    "gradients": Tool("marginald, gradients", ours.from_gradients, WITH_GRADIENTS),
}
TOOLS = OURS | {
    "laplace": Tool("Gauss-Newton and Laplace", calibrators.laplace),
    "smoother": Tool("ensemble smoother", calibrators.smoother),
    "emcee": Tool("emcee", samplers.emcee),
    "nuts": Tool("NUTS (nutpie)", samplers.nuts, WITH_GRADIENTS),
    "nautilus": Tool("nautilus", samplers.nautilus),
    "dynesty": Tool("dynesty", samplers.dynesty),
    "pyvbmc": Tool("PyVBMC", surrogates.pyvbmc),
    "gpry": Tool("GPry", surrogates.gpry),
}
