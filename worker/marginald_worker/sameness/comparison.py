"""Ask a function for stored points, and judge whether it is the model that gave their values."""

from collections.abc import Callable

import numpy as np
from scipy import special

from marginald_worker.contract.outcome import Outcome, failure_at
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, Indices, describe
from marginald_worker.sameness.reference import (
    LOG_DENSITY,
    MOST_POINTS,
    Reference,
    outputs_of,
)

Ask = Callable[[Array], Outcome]
"""Gives the model's answers at (n, d) points, fixed parameters included."""

# Once answers differ, they are asked again to tell noise from change: so many points, so often.
_STAGES = (12, 2), (24, 4), (MOST_POINTS, 5)
_FEWEST_REPEATS = 8
# A stage passes a model above the first p-value and refuses it below the second.
_PASSES, _REFUSES = 0.05, 1e-6
_NOISE_MARGIN = 3 * np.sqrt(2)
# A point that had a value must fail this many more times, since models also fail by chance.
_RETRIES = 4
# Repeats can agree by chance, so no point's sd is taken as less than this share of the pooled one.
_LEAST_SD = 0.3
# A point of zero density matters if it is now no further than this below all the checked ones.
_NEGLIGIBLE_DEPTH = 5.0
_HUGE = 1e100
_GROUPS = 6


def check_unchanged(reference: Reference, ask: Ask, glance: int | None = None) -> None:
    """Raise `JobError` unless `ask` gives the stored values, within rounding and its own noise.

    With `glance`, that many points are enough if they agree. The same answers always lead to the
    same questions, so a check can be replayed.
    """
    answers = _Answers(reference, ask)
    revived = answers.collect(glance or reference.full_size, 1, with_zeros=glance is None)
    noise = reference.noise if glance else 0.0
    if (np.abs(answers.differences()) <= answers.rounding + _NOISE_MARGIN * noise).all():
        if revived:
            raise _changed(reference, revived)
        return
    for size, replicates in _STAGES:
        size = min(max(size, answers.size), len(reference.points))
        answers.collect(size, max(replicates, 1 + -(-_FEWEST_REPEATS // size)))
        if _is_only_noise(answers):
            return


class _Answers:
    """A function's answers at the first `size` points of a reference, with any repeats."""

    def __init__(self, reference: Reference, ask: Ask) -> None:
        self.reference, self._ask = reference, ask
        self.rounding, self._stored = reference.rounding, reference.outputs
        self._given: list[list[Array]] = []

    @property
    def size(self) -> int:
        return len(self._given)

    def collect(self, size: int, replicates: int, with_zeros: bool = False) -> str:
        """Ask for what is lacking. Says so if a point of zero density now has some."""
        size = min(size, len(self._stored))
        self._given += [[] for _ in range(size - self.size)]
        # Backwards after the first time, in case the noise depends on the place in a batch.
        order = range(size) if replicates == 1 else range(size - 1, -1, -1)
        rows = [row for k in range(replicates) for row in order if len(self._given[row]) <= k]
        zeros = self.reference.zero_points[: None if with_zeros else 0]
        outcome = self._ask(np.vstack([self.reference.points[rows], zeros]))
        self._keep(np.array(rows), outcome.take(slice(len(rows))))
        for row in range(size):
            if not self._given[row]:
                self._insist(row)
        lowest = self._stored[:, 0].min() - _NEGLIGIBLE_DEPTH
        for point, now in zip(zeros, outcome.log_density[len(rows) :], strict=True):
            if now > lowest:
                place = describe(self.reference.names, point)
                return f"At {place}, the density was zero, and its log is now {now:.9g}."
        return ""

    def differences(self) -> Array:
        """(size, outputs): the mean of each point's answers, less the stored value."""
        return _moments(self.gaps())[0]

    def counts(self) -> Array:
        """(size, 1): the answers at each point."""
        return np.array([[len(given)] for given in self._given], dtype=float)

    def refusal(self, output: int) -> JobError:
        row = int(np.argmax(np.abs(self.differences()[:, output])))
        return _changed(
            self.reference,
            f"At {describe(self.reference.names, self.reference.points[row])}, "
            f"{self.reference.labels[output]} was {self._stored[row, output]:.9g} and is now "
            f"{self._given[row][-1][output]:.9g}.",
        )

    def gaps(self) -> list[Array]:
        """For each point, its answers less the stored values: (answers, outputs)."""
        stored, unknown = _finite(self._stored), self.reference.unknown
        return [
            np.where(unknown[row], 0.0, _finite(np.array(given)) - stored[row])
            for row, given in enumerate(self._given)
        ]

    def _keep(self, rows: Indices, outcome: Outcome) -> None:
        if not (alive := np.isfinite(outcome.log_density)).any():
            return
        labels, matrix = outputs_of(outcome, self.reference.signature)
        now, before = {label: column for column, label in enumerate(labels)}, self.reference.labels
        for name in sorted(now.keys() ^ before):
            how = "gives" if name in now else "no longer gives"
            raise _changed(self.reference, f"The function {'now ' * (name in now)}{how} {name}.")
        matrix = matrix[:, [now[name] for name in before]]
        for row, answer in zip(rows[alive], matrix[alive], strict=True):
            self._given[row].append(answer)

    def _insist(self, row: int) -> None:
        """Ask again where a stored value has become an error or zero density."""
        rows, names = np.full(_RETRIES, row), self.reference.names
        outcome, point = self._ask(self.reference.points[rows]), self.reference.points[row]
        self._keep(rows, outcome)
        if self._given[row]:
            return
        for error in outcome.errors.values():
            raise failure_at(names, point, error, " where it had answered before")
        raise _changed(
            self.reference,
            f"At {describe(names, point)}, {LOG_DENSITY} was {self._stored[row, 0]:.9g} and is "
            f"now {outcome.log_density[0]:.9g}.",
        )


def _is_only_noise(answers: _Answers) -> bool:
    """Whether the differences are no larger than the repeats' scatter. Raises if they surely are.

    An F test passes the model. It takes the noise to be alike at all points, so a refusal rests on
    Fisher's combination of a t test at each point, which does not.
    """
    given, counts = answers.gaps(), answers.counts()
    differences, squares = _moments(given)
    freedom = max(1.0, (counts - 1).sum())
    pooled = np.sqrt(squares.sum(axis=0) / freedom)
    is_noisy = pooled > answers.rounding / 10
    differing = (np.abs(differences) > answers.rounding).mean(axis=0)
    # In a noisy model, an output that is seldom other than zero may not vary in a few repeats.
    for output in np.flatnonzero(~is_noisy & (differing > is_noisy.any() / 3)):
        raise answers.refusal(int(output))
    if not len(tested := np.flatnonzero(is_noisy & (differing > 0))):
        return True
    starts = _group_starts(tested, answers.reference)
    scores = [each[:, tested] / pooled[tested] for each in given]
    sums, squares = _moments([np.add.reduceat(each, starts, axis=1) for each in scores])
    gaps = np.abs(sums) / np.sqrt(1 + 1 / counts)
    pooled = np.sqrt(squares.sum(axis=0) / freedom).clip(min=1e-9)
    ratio = ((gaps / pooled) ** 2).mean(axis=0)
    if len(starts) * special.fdtrc(answers.size, freedom, ratio).min() > _PASSES:
        return True
    own_freedom = np.maximum(counts - 1, 1)
    sd = np.where(counts > 1, np.sqrt(squares / own_freedom), pooled)
    each = 2 * special.stdtr(own_freedom, -gaps / np.maximum(sd, _LEAST_SD * pooled))
    combined = special.chdtrc(2 * answers.size, -2 * np.log(each + 1e-300).sum(axis=0))
    if len(starts) * combined.min() < _REFUSES:
        group = np.split(tested, starts[1:])[int(np.argmin(combined))]
        raise answers.refusal(int(group[np.argmax(np.abs(differences[:, group]).max(axis=0))]))
    return False


def _moments(gaps: list[Array]) -> tuple[Array, Array]:
    """Each point's mean, and its sum of squares about that: both (points, outputs)."""
    means = np.array([each.mean(axis=0) for each in gaps])
    return means, np.array([len(each) * each.var(axis=0) for each in gaps])


def _group_starts(tested: Indices, reference: Reference) -> Indices:
    """Where each group of the `tested` outputs begins. Only predictions share one.

    A change moves neighbouring predictions alike, so a few sums show it better than many tests.
    """
    n_alone = int(
        np.searchsorted(tested, len(reference.labels) - reference.signature.n_predictions)
    )
    shared = np.arange(_GROUPS) * (len(tested) - n_alone) // _GROUPS
    starts = np.union1d(np.arange(n_alone), n_alone + shared)
    return starts[starts < len(tested)]


def _finite(values: Array) -> Array:
    """With numbers in place of NaN and the infinities, so that each equals itself."""
    return np.nan_to_num(np.clip(values, -_HUGE, _HUGE), nan=2 * _HUGE)


def _changed(reference: Reference, finding: str) -> JobError:
    return JobError(
        "model_changed",
        f"{finding} So the stored evaluations belong to another model. Restore that model to go "
        "on from them, or submit a new job. To start it from the old points' places, give the "
        f"best one as `initial` values ({describe(reference.names, reference.best)}), or evaluate "
        "the new model at points from this job's evaluations.csv and give those as "
        "`earlier_evaluations`.",
    )
