"""The log posterior in the mapped space, with a table of every run that was paid for."""

import numpy as np

from marginald_worker.inference.posterior.density import STAND_IN_FOR_ZERO, Density
from marginald_worker.inference.posterior.runs import Runs
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.problem import Array, Indices, Mask, Problem, Values

# A value that several scattered points share, this far below the best, is a model's way of
# writing zero density, such as -1e10.
_STAND_IN_DEPTH, _STAND_IN_REPEATS = 500.0, 3
# Of a mapped coordinate's size: the step by which priors and Jacobians are differentiated.
_NUDGE = 1e-6


class Target:
    """Maps (n, d) points of the mapped space to their log densities, (n,).

    That is `log_p` throughout: the log posterior plus, if `jacobian` is set, the log Jacobian of
    the map. The table's rows are first the `earlier` runs, which came with the job, then its `own`.
    """

    def __init__(self, density: Density, jacobian: bool = True, space: Space | None = None) -> None:
        self.density, self.dimension = density, density.problem.dimension
        self.space = space or Space.of(density.problem)
        self.earlier, self.own = Runs(self.dimension), Runs(self.dimension)
        self.stand_ins: Array = np.empty(0)
        self.has_gradient = density.problem.has_gradient and density.problem.observations is None
        """Whether the model gives gradients, and they have not proved wrong."""
        self.unpaid = 0
        """How many of the first own rows were taken over from the earlier ones."""
        self._jacobian, self._inputs = jacobian, density.problem.inputs
        self._places: dict[bytes, tuple[Runs, int]] = {}
        self._highest_own_term = -np.inf
        self._take_earlier()

    @property
    def problem(self) -> Problem:
        return self.density.problem

    def __len__(self) -> int:
        return len(self.earlier) + len(self.own)

    def __call__(self, u: Array) -> Array:
        """Points that differ from a run only in parameters of the noise cost nothing."""
        if not self.problem.unsent:
            return self.evaluate(u)[0]
        log_ps, rows = np.full(len(u), -np.inf), np.flatnonzero(self.space.holds(u))
        new = dict(zip(self._keys(u[rows]), rows, strict=True))
        self.evaluate(u[[row for key, row in new.items() if key not in self._places]])
        if len(rows):
            log_ps[rows] = self.given(u[rows], self.outputs_at(u[rows]))
        return log_ps

    def evaluate(self, u: Array, scattered: bool = False) -> tuple[Array, Values | None]:
        """Run the model anew: `log_p`, and the outputs at the points that the space holds.

        `scattered` says that the points differ in every coordinate, so ties are no accident.
        """
        log_ps, inside = np.full(len(u), -np.inf), self.space.holds(u)
        if not inside.any():
            return log_ps, None
        log_ps[inside], outputs = self.record(u[inside], self.natural(u[inside]), scattered)
        return log_ps, outputs

    def record(self, u: Array, x: Array, scattered: bool = False) -> tuple[Array, Values]:
        """Add runs at (n, d) points, given mapped and natural: their log densities and outputs."""
        outputs, log_density = self.density.run(x)
        self._learn_stand_ins(outputs.log_density, scattered)
        self._append(self.own, self.space.wrapped(u), x, log_density, outputs)
        log_ps = self._log_ps(u, log_density, outputs.log_density)
        self._take_earlier()
        return log_ps, outputs

    def given(self, u: Array, outputs: Values) -> Array:
        """The log densities at (n, d) points if the model gave these outputs there. It is free."""
        log_density = self.problem.log_posterior(self.natural(u), outputs)
        is_usable = (log_density > STAND_IN_FOR_ZERO) & (log_density < np.inf) & self.space.holds(u)
        return self._log_ps(u, np.where(is_usable, log_density, -np.inf), outputs.log_density)

    def natural(self, u: Array) -> Array:
        """The points as the model gets them."""
        return self.density.clipped(self.space.natural(u))

    def log_prior(self, u: Array) -> Array:
        """The declared priors and the map's Jacobian: the part of the log density that is known."""
        return np.asarray(self.problem.log_prior(self.natural(u)) + self.space.log_jacobian(u))

    def seen(self) -> tuple[Array, Array]:
        """Every row's point and log density."""
        tables = self.earlier, self.own
        u = np.concatenate([each.u for each in tables])
        own_terms = np.concatenate([each.own_log_density for each in tables])
        return u, self._log_ps(u, self.log_densities(), own_terms)

    def log_densities(self) -> Array:
        """Every row's log posterior on the parameters' own scale."""
        return np.concatenate([self.earlier.log_density, self.own.log_density])

    def outputs_at(self, u: Array) -> Values:
        """Of runs at the inputs of (n, d) points. Only for models with predictions or gradients."""
        places = [self._places[key] for key in self._keys(u)]
        is_own = np.array([table is self.own for table, _ in places])
        rows = np.array([row for _, row in places])
        if is_own.all() or not is_own.any():
            return places[0][0].outputs(rows)
        parts = self.earlier.outputs(rows[~is_own]), self.own.outputs(rows[is_own])
        return Values.join(parts).take(np.argsort(np.argsort(is_own, kind="stable")))

    def gradients(self, u: Array) -> Array:
        """Of `log_p`, at (n, d) points that have been run; NaN where the model gave none."""
        given = self.outputs_at(u).gradient
        slopes = given.copy() if given.shape[1] else np.full(u.shape, np.nan)
        with np.errstate(all="ignore"):
            for j, axis in enumerate(self.space.axes):
                step = _NUDGE * (np.abs(u[:, j]) + (1.0 if axis.bounds else _NUDGE))
                ends = u[:, j] + np.outer([-1, 1], step)
                known = axis.log_slope(ends)
                if (prior := self.problem.priors.get(j)) is not None:
                    known = known + prior.log_density(axis.natural(ends))
                slopes[:, j] *= np.exp(axis.log_slope(u[:, j]))
                slopes[:, j] += (known[1] - known[0]) / (2 * step)
        return slopes

    def has_run(self, x: Array) -> Mask:
        """Which of the (n, d) natural points have the very inputs of an earlier run."""
        return np.asarray(self._earlier_rows(x) >= 0)

    def take_over(self, u: Array, x: Array) -> None:
        """Make the earlier runs at the inputs of these (n, d) points the job's first own rows.

        A sample may then count them. They leave the earlier ones, since a second copy of a point
        would train the very emulator that the first is to check.
        """
        if not len(u):
            return
        rows, before = self._earlier_rows(x), self.earlier
        rest, self.earlier = np.setdiff1d(np.arange(len(before)), rows), Runs(self.dimension)
        if len(rest):
            kept = before.u[rest], before.x[rest], before.log_density[rest], before.outputs(rest)
            self._append(self.earlier, *kept)
        outputs = before.outputs(rows)
        log_density = self.density.adopt(x, self.problem.log_posterior(x, outputs))
        self._append(self.own, u, x, log_density, outputs)
        self.unpaid += len(u)

    def _earlier_rows(self, x: Array) -> Indices:
        rows = {each.tobytes(): row for row, each in enumerate(self.earlier.x[:, self._inputs])}
        return np.array([rows.get(each.tobytes(), -1) for each in x[:, self._inputs]], np.intp)

    def _take_earlier(self) -> None:
        """They are kept sorted, so that their order does not depend on when they came."""
        if (new := self.problem.take_earlier()) is None:
            return
        inputs, outputs = new
        if len(self.earlier):
            inputs = np.vstack([self.earlier.x[:, self._inputs], inputs])
            outputs = Values.join([self.earlier.outputs(np.arange(len(self.earlier))), outputs])
        x = np.tile(self.natural(self.space.start), (len(inputs), 1))
        x[:, self._inputs] = inputs
        log_density = self.problem.log_posterior(x, outputs)
        rows = np.unique(inputs, axis=0, return_index=True)[1]
        # A run that lacks the prediction of a new observation says nothing of the density.
        if not len(rows := rows[~np.isnan(log_density[rows])]):
            return
        x, outputs = x[rows], outputs.take(rows)
        self._learn_stand_ins(outputs.log_density, scattered=True)
        with np.errstate(divide="ignore"):
            u = self.space.mapped(x).clip(self.space.low, self.space.high)
        self.earlier = Runs(self.dimension)
        self._append(self.earlier, u, x, self.density.adopt(x, log_density[rows]), outputs)

    def _append(self, table: Runs, u: Array, x: Array, log_density: Array, outputs: Values) -> None:
        if self.problem.observations is not None or self.problem.has_gradient:
            for row, key in enumerate(self._keys(u), len(table)):
                self._places[key] = table, row
        table.append(u, x, log_density, outputs)

    def _keys(self, u: Array) -> list[bytes]:
        # Adding zero makes -0.0 the same key as 0.0.
        return [row.tobytes() for row in self.space.wrapped(u)[:, self._inputs] + 0.0]

    def _log_ps(self, u: Array, log_density: Array, own_terms: Array) -> Array:
        if len(self.stand_ins):
            log_density = np.where(np.isin(own_terms, self.stand_ins), -np.inf, log_density)
        return log_density + self.space.log_jacobian(u) if self._jacobian else log_density

    def _learn_stand_ins(self, own_terms: Array, scattered: bool) -> None:
        own_terms = own_terms[np.isfinite(own_terms)]
        self._highest_own_term = own_terms.max(initial=self._highest_own_term)
        if scattered:
            values, counts = np.unique(own_terms, return_counts=True)
            deep = values < self._highest_own_term - _STAND_IN_DEPTH
            self.stand_ins = np.union1d(
                self.stand_ins, values[deep & (counts >= _STAND_IN_REPEATS)]
            )
