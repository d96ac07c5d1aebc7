"""Read what a registered model returns for a batch: an array, or a mapping of arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marginald_worker.contract.columns import check_series_given
from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.quantity_names import ReplyError
from marginald_worker.contract.signature import Signature, indexed
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, Values, describe

_KEYS = ("log_density", "predictions", "gradient", "derived", "latents")


class AnswerReader:
    """Each method raises `JobError` for an answer that cannot be used."""

    def __init__(self, inputs: Sequence[str], signature: Signature, most_quantities: int) -> None:
        self._inputs, self._signature, self._most = inputs, signature, most_quantities
        self._names: tuple[tuple[str, ...], tuple[str, ...]] | None = None

    def read(self, points: Array, reply: Any, gradient: Any) -> Outcome:
        """`gradient` is what the model's own function for it gave, or None."""
        n, signature = len(points), self._signature
        reply = dict(reply) if isinstance(reply, Mapping) else {"log_density": reply}
        if reply.keys() - _KEYS:
            raise _wrong(f"the keys {list(reply)[:5]}", f"only {', '.join(_KEYS)}")
        if signature.series:
            reply.setdefault("log_density", np.zeros(n))
        elif "log_density" not in reply:
            raise _wrong("no log_density", "one, unless the request has `observations`")
        derived, latents = self._quantities(reply, n)
        derived_names, latent_names = self._agreed_names(tuple(derived), tuple(latents))
        wanted = {"gradient": signature.has_gradient, "predictions": bool(signature.series)}
        outcome = Outcome(
            _array(reply["log_density"], (n,), "log_density"),
            _columns({name: derived[name] for name in derived_names}, n),
            _columns({f"the mean of {name}": latents[name]["mean"] for name in latent_names}, n),
            _columns({f"the sd of {name}": latents[name]["sd"] for name in latent_names}, n),
            derived_names,
            latent_names,
            unused=tuple(key for key in wanted if key in reply and not wanted[key]),
            predictions=self._predictions(reply.get("predictions"), n),
            gradient=self._gradient(reply.get("gradient", gradient), n),
        )
        if signature.series:
            is_blank = np.isnan(outcome.predictions).all(axis=1)
            outcome.log_density[is_blank & np.isfinite(outcome.log_density)] = np.nan
        self._check_latents(points, outcome)
        return outcome

    def _predictions(self, given: Any, n: int) -> Array:
        if not (series := self._signature.series):
            return np.empty((n, 0))
        if given is None:
            raise _wrong("no predictions", "them, since the request has `observations`")
        if not isinstance(given, Mapping):
            given = dict.fromkeys(series, given) if len(series) == 1 else {}
        try:
            check_series_given(given, self._signature)
        except ReplyError as error:
            raise JobError("model_error", error.detail) from None
        return np.hstack(
            [_array(given[k], (n, each.length), f"the series {k!r}") for k, each in series.items()]
        )

    def _gradient(self, given: Any, n: int) -> Array:
        if not self._signature.has_gradient:
            return np.empty((n, 0))
        if given is None:
            raise _wrong("no gradient", 'one, since the request has "gradient": true')
        return _array(given, (n, len(self._inputs)), "the gradient")

    def _quantities(self, reply: Mapping[str, Any], n: int) -> tuple[dict[str, Any], Any]:
        """The derived quantities, with one for each element of a vector, and the latents."""
        given, latents = reply.get("derived") or {}, reply.get("latents") or {}
        if not isinstance(given, Mapping) or not isinstance(latents, Mapping):
            raise _wrong("`derived` or `latents` without names", "a dict, keyed by name")
        derived: dict[str, Any] = {}
        for name, value in given.items():
            if (array := np.asarray(value)).ndim == 2 and array.shape[1] > 1 and len(array) == n:
                derived |= zip(indexed(name, array.shape[1]), array.T, strict=True)
            else:
                derived[name] = value
        if (count := len(derived) + len(latents)) > self._most:
            raise _wrong(
                f"{count:,} latents and derived quantities",
                f"at most {self._most:,} (--max-latents)",
            )
        for name, latent in latents.items():
            if not isinstance(latent, Mapping) or latent.keys() != {"mean", "sd"}:
                raise _wrong(f"a malformed latent {name!r}", "a dict of `mean` and `sd`")
        return derived, latents

    def _agreed_names(
        self, derived: tuple[str, ...], latents: tuple[str, ...]
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of the first batch, in its order."""
        if self._names is None:
            seen = set(self._inputs)
            for name in derived + latents:
                if not isinstance(name, str) or name in seen:
                    raise _wrong(f"the name {name!r}", "names that are text, each used once")
                seen.add(name)
            self._names = derived, latents
        if changed := (set(derived) ^ set(self._names[0])) | (set(latents) ^ set(self._names[1])):
            raise _wrong(f"{changed.pop()!r} for some batches only", "the same names every time")
        return self._names

    def _check_latents(self, points: Array, values: Values) -> None:
        sound = np.isfinite(values.latent_mean + values.latent_sd) & (values.latent_sd >= 0)
        if (bad := ~sound & np.isfinite(values.log_density)[:, None]).any():
            row, j = np.argwhere(bad)[0]
            raise _wrong(
                f"mean {values.latent_mean[row, j]} and sd {values.latent_sd[row, j]} for "
                f"{values.latent_names[j]!r} at {describe(self._inputs, points[row])}",
                "finite numbers, and no negative sd, wherever the density is not zero",
            )


def _wrong(returned: str, wanted: str) -> JobError:
    return JobError("model_error", f"The model returned {returned}. It should return {wanted}.")


def _array(value: Any, shape: tuple[int, ...], what: str) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise _wrong(f"{repr(value)[:80]} for {what}", "real numbers")
    if array.shape != shape:
        each = "one value" if len(shape) == 1 else "a row"
        raise _wrong(f"shape {array.shape} for {what}", f"{each} for each point: shape {shape}")
    return array.astype(np.float64)


def _columns(named: Mapping[str, Any], n: int) -> Array:
    columns = [_array(value, (n,), what) for what, value in named.items()]
    return np.column_stack(columns) if columns else np.empty((n, 0))
