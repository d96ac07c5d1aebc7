"""UM-Bridge (protocol 1.0): a model whose outputs are the log density, or else the series."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from pydantic_core import to_json

from marginald_worker.contract.columns import read_column, read_rows
from marginald_worker.contract.limits import Limits
from marginald_worker.contract.reply import ReplyError, read_json
from marginald_worker.contract.signature import Signature
from marginald_worker.contract.tolerant import as_list, is_empty, quoted, suggestion, unbox
from marginald_worker.evaluators.protocols import Message
from marginald_worker.inference.problem import Array, Values

_ONE_POINT = np.ones(1, dtype=bool)


class UmBridge:
    """Takes one point a request. The job's `context` is the model's `config`.

    A gradient takes a further request for each of the model's input vectors.
    """

    def __init__(self, model: str | None, signature: Signature, limits: Limits) -> None:
        self._wanted, self._signature, self._limits = model, signature, limits
        self._config = {} if is_empty(signature.context) else signature.context
        self._name: str | None = None
        self._inputs: list[tuple[int, int]] = []
        self._lacks_support = signature.has_gradient

    def question(self) -> Message | None:
        if self._name is None:
            return Message(None, "/Info")
        if self._lacks_support:
            return Message(to_json({"name": self._name}), "/ModelInfo")
        return None if self._inputs else self._message("/InputSizes")

    def learn(self, reply: bytes) -> None:
        if self._name is None:
            self._name = self._chosen([str(name) for name in self._listed(reply, "models")])
        elif self._lacks_support:
            self._learn_support(read_json(reply, self._limits))
        else:
            self._learn_sizes(self._listed(reply, "inputSizes"))

    def request(self, points: Array) -> Message:
        return self._message("/Evaluate", input=self._vectors(points))

    def follow_up(self, points: Array, replies: Sequence[bytes]) -> Message | None:
        if not self._signature.has_gradient or len(replies) > len(self._inputs):
            return None
        if not np.isfinite(self._log_density(replies[0])).all():
            return None
        wanted = {"outWrt": 0, "inWrt": len(replies) - 1, "sens": [1.0]}
        return self._message("/Gradient", input=self._vectors(points), **wanted)

    def values(self, replies: Sequence[bytes], n_points: int) -> Values:
        if self._signature.series:
            predictions = self._predictions(replies[0])
            log_density = np.where(np.isnan(predictions).all(axis=1), np.nan, 0.0)
            return replace(Values.plain(log_density), predictions=predictions)
        values = Values.plain(self._log_density(replies[0]))
        if len(replies) == 1:
            return values
        slopes = [slope for reply in replies[1:] for slope in self._listed(reply, "output")]
        what = "the UM-Bridge model's gradient"
        gradient = read_rows([slopes], _ONE_POINT, self._signature.n_slopes, what, "input")
        return replace(values, gradient=gradient)

    def _learn_support(self, about: Any) -> None:
        support = about.get("support") if isinstance(about, dict) else None
        if not isinstance(support, dict) or not support.get("Gradient"):
            raise ReplyError(
                f"The UM-Bridge model {quoted(self._name)} does not support Gradient. Submit the "
                'job without "gradient": true.'
            )
        self._lacks_support = False

    def _learn_sizes(self, sizes: list[Any]) -> None:
        if not all(type(size) is int and size >= 0 for size in sizes):
            raise ReplyError("The UM-Bridge model's input sizes are not counts.")
        if sum(sizes) != (count := len(self._signature.inputs)):
            raise ReplyError(
                f"The UM-Bridge model {quoted(self._name)} takes {quoted(sum(sizes))} numbers, and "
                f"the job has {count} parameters to send. List one for each, in its order."
            )
        self._inputs = list(pairwise(accumulate(sizes, initial=0)))

    def _vectors(self, points: Array) -> list[list[float]]:
        (point,) = points.tolist()
        return [point[start:stop] for start, stop in self._inputs]

    def _log_density(self, reply: bytes) -> Array:
        output = unbox(self._listed(reply, "output"))
        if isinstance(output, list):
            raise ReplyError(
                f"The UM-Bridge model {quoted(self._name)} must give one number, the log "
                "posterior. If it is a forward model, give the data as `observations`, or set "
                "`callback.model` to the posterior's name."
            )
        # The C++ server's JSON library writes minus infinity as null.
        return read_column(-math.inf if output is None else output, 1, "output")

    def _predictions(self, reply: bytes) -> Array:
        """The output vectors, end to end, are the series in their order."""
        vectors = [as_list(vector) for vector in self._listed(reply, "output")]
        sizes, series = [*map(len, vectors)], self._signature.series
        wanted = [grid.length for grid in series.values()]
        if sum(sizes) != sum(wanted) or (len(sizes) == len(wanted) and sizes != wanted):
            listed = ", ".join(
                f"{quoted(name)} has {each.length:,}" for name, each in series.items()
            )
            raise ReplyError(
                f"The UM-Bridge model {quoted(self._name)} gives outputs of sizes {sizes[:20]}, "
                f"but the series {listed[:500]} values. List the series in the outputs' order, "
                "with null for each output that was not observed."
            )
        cells = [cell for vector in vectors for cell in vector]
        return read_rows([cells], _ONE_POINT, len(cells), "the UM-Bridge model's output", "value")

    def _message(self, path: str, **fields: Any) -> Message:
        return Message(to_json({"name": self._name, "config": self._config, **fields}), path)

    def _listed(self, reply: bytes, field: str) -> list[Any]:
        content = read_json(reply, self._limits)
        found = content.get(field) if isinstance(content, dict) else None
        if not isinstance(found, list):
            raise ReplyError(
                f"The reply has no list {field!r}. Give the root URL of a UM-Bridge server."
            )
        return found

    def _chosen(self, models: list[str]) -> str:
        if self._wanted in models:
            return self._wanted
        if self._wanted is None and len(models) == 1:
            return models[0]
        fault = f"no model {quoted(self._wanted)}" if self._wanted else f"{len(models)} models"
        advice = suggestion(self._wanted or "", models)
        raise ReplyError(f"The UM-Bridge server has {fault}: set `callback.model`. {advice}")
