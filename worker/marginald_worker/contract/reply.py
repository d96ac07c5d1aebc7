"""Read the answer to a batch, in any of the ways that real servers write it."""

import difflib
import math
from typing import Any

import numpy as np
from pydantic_core import from_json

from marginald_worker.contract.decoding import (
    BYTES_PER_VALUE,
    as_utf8,
    check_structure,
    with_words_quoted,
)
from marginald_worker.contract.limits import Limits
from marginald_worker.contract.outcome import Outcome, PointError
from marginald_worker.contract.quantity_names import ReplyError
from marginald_worker.contract.tolerant import (
    as_list,
    is_absent,
    is_empty,
    quoted,
    read_number,
    unbox,
)
from marginald_worker.inference.problem import Array

__all__ = ["ReplyError", "parse_reply", "read_column", "read_json"]

_SHAPE = 'Answer like {"log_density": [-12.3, "-Inf"]}, with one value for each point.'
_EXTRAS = ("derived", "latents")
_PLAIN = {float, int}
# Room for an echo of the request, ids and timings. Every field is compared with the known ones.
_MOST_FIELDS = 100
_MOST_GAPS = 2**22


def parse_reply(body: bytes, n_points: int, limits: Limits) -> Outcome:
    """Raises `ReplyError`, whose `detail` says what is wrong and how to answer instead."""
    reply = _fields(read_json(body, limits), n_points)
    log_density = read_column(reply["log_density"], n_points, "log_density")
    derived = _table(reply.get("derived"), "derived", limits.max_latents)
    latents = _table(reply.get("latents"), "latents", limits.max_latents)
    if len(derived) + len(latents) > limits.max_latents:
        raise _too_many(limits.max_latents)
    if n_points * (len(derived) + 2 * len(latents)) > len(body) + _MOST_GAPS:
        raise ReplyError("Each derived quantity and latent needs one value for each point.")
    columns = np.empty((len(derived), n_points))
    for row, (name, column) in zip(columns, derived.items(), strict=True):
        row[:] = read_column(column, n_points, f"derived {quoted(name)}", indicators=True)
    means, sds = np.empty((2, len(latents), n_points))
    for mean, sd, (name, latent) in zip(means, sds, latents.items(), strict=True):
        what = f"latent {quoted(name)}"
        normal = _table(latent, what, _MOST_FIELDS)
        if not {"mean", "sd"} <= normal.keys():
            raise ReplyError(f'The {what} needs both lists: {{"mean": [...], "sd": [...]}}.')
        mean[:] = read_column(normal["mean"], n_points, f"the mean of {what}")
        sd[:] = read_column(normal["sd"], n_points, f"the sd of {what}")
    errors = _errors(reply.get("error"), log_density)
    log_density[list(errors)] = np.nan
    return Outcome(log_density, columns.T, means.T, sds.T, tuple(derived), tuple(latents), errors)


def read_json(body: bytes, limits: Limits) -> Any:
    try:
        text = as_utf8(body)
        if len(text) > limits.max_reply_bytes // BYTES_PER_VALUE:
            check_structure(text, limits.max_reply_bytes, limits.max_json_depth)
    except ValueError as error:
        raise ReplyError(f"The reply cannot be read: {error}.") from None
    try:
        value = from_json(text)
    except ValueError as error:
        try:
            value = from_json(with_words_quoted(text.decode()))
        except ValueError:
            fault = f"is not JSON ({error})" if text.strip() else "is empty"
            raise ReplyError(f"The reply {fault}. {_SHAPE}") from None
    # A handler that returns the text from toJSON or json.dumps has it encoded a second time.
    if isinstance(lone := unbox(value), str) and lone.lstrip().startswith(("{", "[")):
        return read_json(lone.encode(), limits)
    return value


def read_column(value: Any, n_points: int, what: str, *, indicators: bool = False) -> Array:
    """One number for each point, as (n,). With `indicators`, true and false are 1 and 0."""
    cells = as_list(unbox(value))  # a lone value, or a matrix of one row
    if len(cells) != n_points:
        raise ReplyError(
            f"{what[0].upper()}{what[1:]} has {len(cells):,} values for {n_points:,} points. "
            "Give one for each row of `points`, in their order, even where the density is zero."
        )
    if set(map(type, cells)) <= _PLAIN:
        try:
            return np.array(cells, dtype=float)
        except OverflowError:
            pass
    try:
        return np.array([c if type(c) is float else _read_cell(c, indicators) for c in cells])
    except ValueError as error:
        raise ReplyError(f"In {what}: {error}") from None


def _read_cell(cell: Any, indicators: bool) -> float:
    if indicators and isinstance(unbox(cell), bool):
        return float(unbox(cell))
    return math.nan if is_absent(cell) else read_number(cell)


def _errors(column: Any, log_density: Array) -> dict[int, PointError]:
    """Only text at a point with no finite value counts: `error` may be a solver's own figure."""
    cells, n_points = as_list(unbox(column)), len(log_density)
    if len(cells) not in (1, n_points):
        if np.isnan(log_density).any() and any(map(_error, cells)):
            raise ReplyError(
                f"The list `error` has {len(cells):,} entries for {n_points:,} points. Give one "
                "for each row of `points`, with null where the function did not fail."
            )
        return {}
    errors = [*map(_error, cells)] * (n_points // len(cells))  # one may stand for a whole batch
    rows = np.flatnonzero(~np.isfinite(log_density)).tolist()
    return {row: error for row in rows if (error := errors[row])}


def _error(cell: Any) -> PointError | None:
    text = unbox(cell)
    return PointError.raised(text) if isinstance(text, str) and not is_absent(text) else None


def _fields(reply: Any, n_points: int) -> dict[str, Any]:
    """The reply as an object with `log_density`, whether it came as that, records or a vector."""
    lone = unbox(reply)
    # A list of one record looks like a boxed object, which may well be a server's error page.
    one_failure = n_points == 1 and isinstance(reply, list) and _is_failure(lone)
    reply = lone
    if one_failure or not isinstance(reply, dict):
        rows = [unbox(row) for row in as_list(reply)]
        if len(rows) != n_points or not any(isinstance(row, dict) and row for row in rows):
            return {"log_density": rows}
        # A function of one point often returns a bare -Inf early, and an object otherwise.
        records = [row if isinstance(row, dict) else {"log_density": row} for row in rows]
        records = [row | {"log_density": None} if _is_failure(row) else row for row in records]
        reply = _table(records, "reply", _MOST_FIELDS)
    if len(reply) > _MOST_FIELDS or "log_density" not in reply:
        raise ReplyError(f"The reply is not an object with the field log_density. {_SHAPE}")
    for name in reply.keys() - {"log_density", *_EXTRAS}:
        # Other fields do no harm, but a misspelt one would lose its values without a word.
        if meant := difflib.get_close_matches(name[:20].lower(), _EXTRAS, n=1, cutoff=0.8):
            raise ReplyError(f"The reply has a field {quoted(name)}. Did you mean {meant[0]!r}?")
    return dict(reply)


def _is_failure(record: Any) -> bool:
    return isinstance(record, dict) and record.keys() == {"error"}


def _table(value: Any, what: str, most_names: int) -> dict[str, Any]:
    """Named columns, from columns or from records, which is how R writes a data frame."""
    value = unbox(value)
    if isinstance(value, dict):
        return {name: column for name, column in value.items() if name != "_row"}
    records: list[Any] = [{} if is_empty(record) else unbox(record) for record in as_list(value)]
    if not all(isinstance(record, dict) for record in records):
        raise ReplyError(f'Expected names in the {what} values, as in {{"name": [...]}}.')
    names = dict.fromkeys(name for record in records for name in record if name != "_row")
    if len(names) > most_names:
        raise _too_many(most_names)
    # Records that each have a name of their own would otherwise fill a huge, empty table.
    if len(names) * len(records) > _MOST_GAPS + sum(map(len, records)):
        raise ReplyError(f"Most of the {what} values are missing. Give every name at every point.")
    return {name: [record.get(name) for record in records] for name in names}


def _too_many(limit: int) -> ReplyError:
    return ReplyError(
        f"The reply has more names than the limit of {limit:,} (--max-latents). Report fewer."
    )
