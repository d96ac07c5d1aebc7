"""The names of derived quantities and latents: unique, and the same throughout a job."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.parameters import LONGEST_NAME
from marginald_worker.contract.tolerant import quoted
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, Values


class ReplyError(JobError):
    """An answer that cannot be used."""

    def __init__(self, detail: str) -> None:
        super().__init__("callback_reply", detail)


def _conform(values: Values, parameter_names: Sequence[str], like: Values | None) -> Values:
    """Check a batch's answers, and put their columns in the order of `like`, an earlier batch."""
    alive = np.isfinite(values.log_density)
    if (negative := (values.latent_sd[alive] < 0).any(axis=0)).any():
        name = quoted(values.latent_names[int(np.argmax(negative))])
        raise ReplyError(f"The latent {name} has a negative sd. Give its standard deviation.")
    if like is None:
        _check_names([*parameter_names, *values.derived_names, *values.latent_names])
        return values
    if (values.derived_names, values.latent_names) == (like.derived_names, like.latent_names):
        return values
    may_lack = not alive.any()  # where the density is zero there may be nothing to report
    return Values(
        values.log_density,
        _reordered(values.derived, values.derived_names, like.derived_names, may_lack),
        _reordered(values.latent_mean, values.latent_names, like.latent_names, may_lack),
        _reordered(values.latent_sd, values.latent_names, like.latent_names, may_lack),
        like.derived_names,
        like.latent_names,
    )


def settle(
    outcome: Outcome, parameter_names: Sequence[str], like: Values | None
) -> tuple[Outcome, Values | None]:
    """A batch as it is stored, and the job's columns: those of the first batch with any density."""
    values = _conform(outcome, parameter_names, like)
    if like is None and not np.isfinite(values.log_density).any():
        return Outcome.of(Values.plain(values.log_density), outcome.errors), None
    return Outcome.of(values, outcome.errors), values.take(slice(0)) if like is None else like


def _check_names(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ReplyError(
                f"The name {quoted(name)} is used twice. Parameters, derived quantities and "
                "latents each need a name of their own."
            )
        if not 0 < len(name) <= LONGEST_NAME:
            raise ReplyError(f"The name {quoted(name)} must have 1 to {LONGEST_NAME} characters.")


def _reordered(table: Array, names: Sequence[str], wanted: Sequence[str], may_lack: bool) -> Array:
    place = {name: index for index, name in enumerate(wanted)}
    odd = set(names) - place.keys() if may_lack else set(names) ^ place.keys()
    if odd:
        name = min(odd)
        how = "is missing from this reply" if name in place else "was not in earlier replies"
        raise ReplyError(
            f"{quoted(name)} {how}. Give the same derived quantities and latents in every reply, "
            "with null where they have no value."
        )
    ordered = np.full((len(table), len(wanted)), np.nan)
    ordered[:, [place[name] for name in names]] = table
    return ordered
