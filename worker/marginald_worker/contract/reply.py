"""Read the answer to a batch, in any of the ways that real servers write it."""

import difflib
from typing import Any

import numpy as np
from pydantic_core import from_json

from marginald_worker.contract.columns import (
    MOST_GAPS,
    read_column,
    read_named,
    read_predictions,
    read_rows,
    rows_of,
    too_many_names,
)
from marginald_worker.contract.decoding import (
    BYTES_PER_VALUE,
    as_utf8,
    check_structure,
    with_words_quoted,
)
from marginald_worker.contract.limits import Limits
from marginald_worker.contract.outcome import Outcome, PointError
from marginald_worker.contract.quantity_names import ReplyError
from marginald_worker.contract.signature import PLAIN, Signature, indexed
from marginald_worker.contract.tolerant import as_list, is_absent, is_empty, quoted, unbox
from marginald_worker.inference.problem import Array, Mask

__all__ = ["ReplyError", "parse_reply", "read_json"]

_SHAPE = 'Answer like {"log_density": [-12.3, "-Inf"]}, with one value for each point.'
_EXTRAS = ("derived", "latents")
# Room for an echo of the request, ids and timings. Every field is compared with the known ones.
_MOST_FIELDS = 100


def parse_reply(
    body: bytes, n_points: int, limits: Limits, signature: Signature = PLAIN
) -> Outcome:
    """Raises `ReplyError`, whose `detail` says what is wrong and how to answer instead."""
    reply = _fields(read_json(body, limits), n_points, signature)
    log_density, predictions = _density_and_predictions(reply, n_points, signature)
    errors = _errors(reply.get("error"), log_density)
    log_density[list(errors)] = np.nan
    alive = np.isfinite(log_density)
    derived = read_named(reply.get("derived"), "derived", limits.max_latents)
    latents = read_named(reply.get("latents"), "latents", limits.max_latents)
    widths = {name: _width(column, n_points) for name, column in derived.items()}
    if sum(widths.values()) + len(latents) > limits.max_latents:
        raise too_many_names(limits.max_latents)
    if n_points * (sum(widths.values()) + 2 * len(latents)) > len(body) + MOST_GAPS:
        raise ReplyError("Each derived quantity and latent needs one value for each point.")
    columns, names = _derived(derived, widths, alive)
    wanted = {"gradient": signature.has_gradient, "predictions": bool(signature.series)}
    return Outcome(
        log_density,
        columns,
        *_latents(latents, n_points),
        names,
        tuple(latents),
        errors,
        tuple(key for key in wanted if not wanted[key] and not is_absent(reply.get(key))),
        predictions=predictions,
        gradient=_gradient(reply, alive, signature),
    )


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


def _density_and_predictions(
    reply: dict[str, Any], n_points: int, signature: Signature
) -> tuple[Array, Array]:
    """Beside predictions the log density is 0 if absent, and NaN where nothing is predicted."""
    given = reply.get("log_density")
    if not signature.series:
        given = given if "log_density" in reply else [None] * n_points
        return read_column(given, n_points, "log_density"), np.empty((n_points, 0))
    log_density = np.zeros(n_points)
    if "log_density" in reply and given not in ({}, []):
        log_density = read_column(given, n_points, "log_density")
    has_text = np.array([_error(cell) is not None for cell in as_list(unbox(reply.get("error")))])
    needed = np.isfinite(log_density) & ~(has_text if len(has_text) == n_points else has_text.all())
    if needed.any() and "predictions" not in reply:
        name, grid = next(iter(signature.series.items()))
        raise ReplyError(
            'The job has `observations`, so answer like {"predictions": {"NAME": [[...], ...]}}, '
            f"with a row for each point. The series {quoted(name)} needs rows of {grid.length:,}."
        )
    predictions = read_predictions(reply.get("predictions"), needed, signature)
    log_density[np.isfinite(log_density) & np.isnan(predictions).all(axis=1)] = np.nan
    return log_density, predictions


def _gradient(reply: dict[str, Any], alive: Mask, signature: Signature) -> Array:
    if not signature.has_gradient:
        return np.empty((len(alive), 0))
    if alive.any() and isinstance(reply.get("gradient", True), bool):
        raise ReplyError(
            'The job has "gradient": true, and the reply has no gradient. Add a row for each '
            'point, as in {"gradient": [[0.3, -1.2]]}, or refine the job with "gradient": false.'
        )
    each = "of `names`, fixed parameters included"
    return read_rows(reply.get("gradient"), alive, signature.n_slopes, "the gradient", each)


def _width(column: Any, n_points: int) -> int:
    """The elements of a derived quantity: 1, unless it is a vector."""
    if isinstance(column, list) and len(column) == n_points and list not in set(map(type, column)):
        return 1
    return max([1, *map(len, rows_of(column, n_points))])


def _derived(
    derived: dict[str, Any], widths: dict[str, int], alive: Mask
) -> tuple[Array, tuple[str, ...]]:
    """A column for each scalar and each element of a vector, and their names."""
    blocks, names = [np.empty((len(alive), 0))], []
    for name, column in derived.items():
        what = f"derived {quoted(name)}"
        if widths[name] == 1:
            blocks.append(read_column(column, len(alive), what, indicators=True)[:, None])
            names.append(name)
        else:
            blocks.append(read_rows(column, alive, widths[name], what, "element", indicators=True))
            names += indexed(name, widths[name])
    return np.hstack(blocks), tuple(names)


def _latents(latents: dict[str, Any], n_points: int) -> tuple[Array, Array]:
    """Their means and sds, each (n, m)."""
    means, sds = np.empty((2, len(latents), n_points))
    for mean, sd, (name, latent) in zip(means, sds, latents.items(), strict=True):
        what = f"latent {quoted(name)}"
        normal = read_named(latent, what, _MOST_FIELDS)
        if not {"mean", "sd"} <= normal.keys():
            raise ReplyError(f'The {what} needs both lists: {{"mean": [...], "sd": [...]}}.')
        mean[:] = read_column(normal["mean"], n_points, f"the mean of {what}")
        sd[:] = read_column(normal["sd"], n_points, f"the sd of {what}")
    return means.T, sds.T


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


def _fields(reply: Any, n_points: int, signature: Signature) -> dict[str, Any]:
    """The reply as an object, whether it came as that, as records or as a bare list."""
    main = "predictions" if signature.series else "log_density"
    lone = unbox(reply)
    # A list of one record looks like a boxed object, which may well be a server's error page.
    one_failure = n_points == 1 and isinstance(reply, list) and _is_failure(lone)
    reply = lone
    if one_failure or not isinstance(reply, dict):
        rows = [unbox(row) for row in as_list(reply)]
        if len(rows) != n_points or not any(isinstance(row, dict) and row for row in rows):
            return {main: rows}
        # A function of one point often returns a bare -Inf early, and an object otherwise.
        records = [row if isinstance(row, dict) else {"log_density": row} for row in rows]
        absent = 0.0 if signature.series else None
        if signature.series or any(map(_is_failure, records)):
            records = [{"log_density": absent} | record for record in records]
        reply = read_named(records, "reply", _MOST_FIELDS)
    errors = reply.get("error")
    all_failed = isinstance(errors, list) and len(errors) == n_points and all(map(_error, errors))
    has_answers = not reply.keys().isdisjoint({"log_density", main}) or all_failed
    if not has_answers and not is_empty(reply.get("predictions")):
        raise ReplyError(
            "The reply has `predictions` and no `log_density`, but the job has no `observations` "
            "to compare them with. Add those to the request."
        )
    if len(reply) > _MOST_FIELDS or not has_answers:
        shape = 'Answer like {"predictions": {"NAME": [[...], ...]}}, with a row for each point.'
        advice = shape if signature.series else _SHAPE
        raise ReplyError(f"The reply is not an object with the field {main}. {advice}")
    for name in reply.keys() - {"log_density", *_EXTRAS}:
        # Other fields do no harm, but a misspelt one would lose its values without a word.
        known = ("log_density", *_EXTRAS) if signature.series else _EXTRAS
        if meant := difflib.get_close_matches(name[:20].lower(), known, n=1, cutoff=0.8):
            raise ReplyError(f"The reply has a field {quoted(name)}. Did you mean {meant[0]!r}?")
    return dict(reply)


def _is_failure(record: Any) -> bool:
    return isinstance(record, dict) and record.keys() == {"error"}
