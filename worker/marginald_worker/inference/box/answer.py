"""What a sample over the box says: marginals, evidence, an error bound and its objections."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from marginald_worker.inference.box.axis_fit import fit_axis
from marginald_worker.inference.box.box_options import BoxOptions
from marginald_worker.inference.box.evaluated_points import Sample
from marginald_worker.inference.box.points import PointSet
from marginald_worker.inference.box.support import Box
from marginald_worker.inference.estimate import Estimate, Marginal, Notice, Table
from marginald_worker.inference.numerics.weighted import bound, correlation
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.problem import BudgetSpentError, Problem
from marginald_worker.inference.results import notices
from marginald_worker.inference.results.draws import Pool
from marginald_worker.inference.results.joint_outputs import JointOutputs
from marginald_worker.inference.results.quantities.marginals import quantity_marginals
from marginald_worker.inference.results.tabulate import of_parameter

# With fewer effective points than this, the spread between shifts is no guide to the error.
_FEWEST_EFFECTIVE = 50
# The box is to blame once what it cuts off is this share of the tolerance.
_CUT_TO_BLAME = 0.5


class Answer:
    def __init__(
        self,
        problem: Problem,
        options: BoxOptions,
        box: Box,
        point_set: PointSet,
        sample: Sample,
        log_outside: tuple[float, float],
    ) -> None:
        self.sample = sample
        self._problem, self._options, self._box, self._point_set = problem, options, box, point_set
        self._weighted = weighted = sample.weighted()
        # The evidence is the box's volume times the mean density.
        self._log_evidence = float(np.log(box.width).sum() + special.logsumexp(sample.log_weight))
        self._cut = float(special.expit(log_outside[0] - self._log_evidence))
        at_most = np.logaddexp(log_outside[0], np.log(2) + log_outside[1])
        self._most_cut = float(special.expit(at_most - self._log_evidence))
        self._fits = [
            fit_axis(axis, sample, weighted, point_set, options)
            for axis in range(problem.dimension)
        ]
        self._quantities = quantity_marginals(sample.values, weighted, problem.stop_if_asked)
        errors = [fit.errors for fit in self._fits] + [self._quantities.errors]
        known = [each for each in errors if each is not None]
        self.cdf_error = self._bound(np.max(known, axis=0)) if len(known) == len(errors) else None

    @property
    def is_final(self) -> bool:
        """Whether it has converged, or more points could not make it."""
        return self._most_cut >= self._problem.tolerance or not self._objections()

    def estimate(
        self,
        density: Density,
        history: Sequence[tuple[int, float]],
        advice: Sequence[Notice],
        spent: BudgetSpentError | None,
        facts: Mapping[str, Any],
        rng: np.random.Generator,
    ) -> Estimate:
        problem, weighted = self._problem, self._weighted
        quantities = self._quantities.widened(self._most_cut)
        marginals = tuple(self._marginal(axis) for axis in range(problem.dimension))
        objections = self._objections()
        if spent and (objections or self._options.points):
            objections.insert(0, notices.budget_spent(spent.budget, self.cdf_error, problem))
        advice = [*advice, *quantities.warnings, *notices.of_marginals(marginals, problem)]
        evidence_error = None
        if self.cdf_error is not None:
            noise = np.std(weighted.group_mass, ddof=1) * np.sqrt(weighted.groups)
            evidence_error = float(np.hypot(noise, self._cut))
        unit = self.sample.unit
        x = density.clipped(self._box.lower + self._box.width * unit)
        pool = Pool.evaluated(x, weighted, self.sample.values)
        joint = JointOutputs.of(problem, marginals, pool, pool, rng)
        return Estimate(
            cdf_error=self.cdf_error,
            evaluations=density.evaluations,
            log_evidence=self._log_evidence,
            log_evidence_error=evidence_error,
            marginals=marginals,
            derived=quantities.derived,
            latents=quantities.latents,
            mode=density.best_point,
            correlation=correlation(unit, weighted.weight),
            draws=joint.draws,
            history=tuple(history),
            warnings=(*objections, *advice, *joint.warnings),
            method=self._facts() | dict(facts),
            predictions=joint.predictions,
        )

    def _bound(self, errors: np.ndarray) -> float:
        return min(1.0, bound(errors) + self._most_cut)

    def _marginal(self, axis: int) -> Marginal:
        fit, lower, upper = self._fits[axis], self._box.lower[axis], self._box.upper[axis]
        x = np.clip(lower + (upper - lower) * fit.table.x, lower, upper)
        fine = Table(x, fit.table.density / (upper - lower), fit.table.cdf)
        error = None if fit.errors is None else self._bound(fit.errors)
        return of_parameter(self._problem, axis, fine, error, (lower, upper))

    def _objections(self) -> list[Notice]:
        tolerance, found = self._problem.tolerance, []
        met = self.cdf_error is not None and self.cdf_error <= tolerance
        if not met and self._most_cut > _CUT_TO_BLAME * tolerance:
            message = (
                f"The box leaves out about {self._cut:.2%} of the mass. Use the method "
                '"adaptive", or declare wider bounds and use the support "bounds".'
            )
            found.append(Notice("box_cuts_mass", message))
        if self._weighted.effective < _FEWEST_EFFECTIVE:
            message = (
                f"About {self._weighted.effective:.0f} of the {len(self.sample.unit):,} points "
                'carry the whole estimate. Use the method "adaptive", or many more `points`.'
            )
            found.append(Notice("uneven_weights", message))
        if self.cdf_error is None:
            message = (
                "These points give no estimate of their own error. For one, use Korobov, Sobol or "
                "random points with 2 or more `shifts`."
            )
            found.append(Notice("tolerance_not_met", message))
        elif not met:
            message = (
                f"The error bound is {self.cdf_error:.2g}, above the tolerance of {tolerance:g}. "
                'Use more `points`, or the method "adaptive", which needs far fewer.'
            )
            found.append(Notice("tolerance_not_met", message))
        return found

    def _facts(self) -> dict[str, Any]:
        options, box, names = self._options, self._box, self._problem.names
        polynomials = {
            name: {"degree": len(series) - 1, "legendre": (series / scale).tolist()}
            for name, fit in zip(names, self._fits, strict=True)
            if (series := fit.curve.coefficients) is not None
            for scale in [1.0 if options.fit == "log_bins" else series[0] or 1.0]
        }
        return {
            "name": "box",
            "point_set": options.point_set,
            "support": options.support,
            "fit": options.fit,
            "points": len(self.sample.unit),
            "effective_points": round(self._weighted.effective, 1),
            "shifts": options.groups if options.scatter and options.shifts != 0 else 0,
            "box": dict(zip(names, np.column_stack([box.lower, box.upper]).tolist(), strict=True)),
            "mass_outside": self._cut,
            **self._point_set.facts,
            "polynomials": polynomials,
        }
