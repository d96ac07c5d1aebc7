"""The names of derived quantities and latents: unique, and the same throughout a job."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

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


def settle(
    outcome: Outcome, parameter_names: Sequence[str], like: Values | None
) -> tuple[Outcome, Values | None]:
    """A batch as it is stored, and the job's columns: those of the first batch with any density."""
    alive = np.isfinite(outcome.log_density)
    if (negative := (outcome.latent_sd[alive] < 0).any(axis=0)).any():
        name = quoted(outcome.latent_names[int(np.argmax(negative))])
        raise ReplyError(f"The latent {name} has a negative sd. Give its standard deviation.")
    if like is not None:
        return _conformed(outcome, like, may_lack=not alive.any()), like
    _check_names([*parameter_names, *outcome.derived_names, *outcome.latent_names])
    if alive.any():
        return outcome, outcome.take(np.empty(0, dtype=np.intp))
    nothing = np.empty((len(outcome), 0))
    blocks: dict[str, Any] = dict.fromkeys(("derived", "latent_mean", "latent_sd"), nothing)
    return replace(outcome, derived_names=(), latent_names=(), **blocks), None


def _conformed(outcome: Outcome, like: Values, may_lack: bool) -> Outcome:
    """With its columns in the order of `like`. Where the density is zero it `may_lack` some."""
    derived, latents = outcome.derived_names, outcome.latent_names
    if (derived, latents) == (like.derived_names, like.latent_names):
        return outcome
    return replace(
        outcome,
        derived=_reordered(outcome.derived, derived, like.derived_names, may_lack),
        latent_mean=_reordered(outcome.latent_mean, latents, like.latent_names, may_lack),
        latent_sd=_reordered(outcome.latent_sd, latents, like.latent_names, may_lack),
        derived_names=like.derived_names,
        latent_names=like.latent_names,
    )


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
    # A vector that is null at every point of a batch looks like a scalar.
    blank = {names[column] for column in np.flatnonzero(np.isnan(table).all(axis=0)).tolist()}
    blank = {name for name in blank if name not in place and f"{name}[1]" in place}
    kept = [column for column, name in enumerate(names) if name not in blank]
    table, names = table[:, kept], [names[column] for column in kept]
    lacking = {name for name in place.keys() - names if name.rpartition("[")[0] not in blank}
    if odd := (set(names) - place.keys()) | (set() if may_lack else lacking):
        name = min(odd)
        how = "is missing from this reply" if name in place else "was not in earlier replies"
        raise ReplyError(
            f"{quoted(name)} {how}. Give the same derived quantities and latents in every reply, "
            "with null where they have no value."
        )
    ordered = np.full((len(table), len(wanted)), np.nan)
    ordered[:, [place[name] for name in names]] = table
    return ordered
