"""All that the method knows between two steps, and the checkpoint that holds it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from marginald_worker.inference.adaptive import codec
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.adaptive.sampler import Sampler
from marginald_worker.inference.estimator.error_budget import ErrorBudget
from marginald_worker.inference.modes.mode_search import ModeSearch
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Problem

# Raise it when a field keeps its name and changes its meaning. An older checkpoint is then passed
# over, and the job learns from its stored evaluations alone.
_VERSION = 1


@dataclass
class State:
    """Each step draws from a random stream of its own, so no generator's state is kept."""

    search: ModeSearch
    sampler: Sampler
    seed: int
    steps: int = 0
    history: tuple[tuple[int, float], ...] = ()
    search_is_paused: bool = False
    """Whether the search has just used up its part of the budget, or had nothing to ask."""
    former_optima: tuple[Mode, ...] = ()
    """Those of a refined job. Until a first mode is found, `sampler` is then that job's too."""

    @classmethod
    def first(cls, target: Target, options: AdaptiveOptions, seed: int) -> Self:
        search = ModeSearch.of(target, options.starts or 0, options.one_mode)
        return cls(search, Sampler(target), seed)

    @property
    def target(self) -> Target:
        return self.search.target

    @property
    def error(self) -> ErrorBudget:
        """For the modes that are known."""
        return self.sampler.error(self.search.is_nonconcave)

    @property
    def standing_error(self) -> float | None:
        """The bound, once the search has made it unlikely that an unseen mode could break it."""
        return self.error.bound if self.search.is_complete(self.sampler.basins) else None

    def next_stream(self) -> np.random.Generator:
        self.steps += 1
        return np.random.default_rng([self.seed, self.steps])

    def snapshot(self) -> "State":
        """It stays as it is while this one goes on."""
        return replace(self, search=replace(self.search))

    def checkpoint(self) -> Callable[[], bytes]:
        """A way to write the present state, at any later time."""
        state, target, rows = self.snapshot(), self.target, len(self.target.own)
        stand_ins, problem = target.stand_ins, target.problem

        def write() -> bytes:
            own, encoded = target.own, np.frombuffer(codec.encode(state), np.uint8)
            table = own.u[:rows], own.x[:rows], own.log_density[:rows], target.unpaid, stand_ins
            return codec.encode(
                Checkpoint(_VERSION, _layout(problem), target.space, *table, encoded)
            )

        return write


@dataclass(frozen=True)
class Checkpoint:
    """A state, and the job's own rows of the table of runs without their outputs."""

    version: int
    layout: str
    space: Space
    u: Array
    x: Array
    log_density: Array
    unpaid: int
    stand_ins: Array
    encoded: np.ndarray

    @classmethod
    def read(cls, data: bytes | None, problem: Problem) -> "Checkpoint | None":
        """None unless this code wrote it, for the same parameters between the same bounds."""
        try:
            saved = data and codec.decode(data, None)
            if not isinstance(saved, cls) or (saved.version, saved.layout) != (
                _VERSION,
                _layout(problem),
            ):
                return None
            codec.decode(saved.encoded.tobytes(), None)
        except ValueError:
            return None
        return saved

    def target(self, problem: Problem) -> Target:
        """An empty one, in the maps that the state's points have."""
        return Target(Density(problem), space=replace(self.space, initial=problem.initial))

    def state(self, target: Target, options: AdaptiveOptions) -> State:
        state: State = codec.decode(self.encoded.tobytes(), target)
        state.search.least_climbs, state.search.one_mode = options.starts or 0, options.one_mode
        target.has_gradient &= not state.search.wrong_gradients
        return state

    def resumed(self, target: Target, options: AdaptiveOptions) -> State | None:
        """The state, with the table filled from the journal; None if that cannot be."""
        taken, paid = slice(self.unpaid), slice(self.unpaid, None)
        if len(self.u[paid]) > target.density.remaining or not target.has_run(self.x[taken]).all():
            return None
        target.take_over(self.u[taken], self.x[taken])
        if len(self.u[paid]):
            target.record(self.u[paid], self.x[paid])
        target.stand_ins = self.stand_ins
        state = self.state(target, options)
        state.sampler = state.sampler.rescored(np.arange(len(self.u)))
        return state


def _layout(problem: Problem) -> str:
    bounds = problem.lower.tolist(), problem.upper.tolist()
    return repr((problem.names, bounds, problem.periodic, problem.unsent))
