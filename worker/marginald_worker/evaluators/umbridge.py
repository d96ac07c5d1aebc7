"""UM-Bridge (protocol 1.0): a model whose inputs are the parameters and output the log density."""

import math
from itertools import accumulate, pairwise
from typing import Any

from pydantic_core import to_json

from marginald_worker.contract.limits import Limits
from marginald_worker.contract.reply import ReplyError, read_column, read_json
from marginald_worker.contract.tolerant import is_empty, quoted, suggestion, unbox
from marginald_worker.evaluators.protocols import Message
from marginald_worker.inference.problem import Array, Values


class UmBridge:
    """Takes one point a request. The job's `context` is the model's `config`."""

    def __init__(self, model: str | None, n_parameters: int, context: Any, limits: Limits) -> None:
        self._wanted = model
        self._n_parameters = n_parameters
        self._config = {} if is_empty(context) else context
        self._limits = limits
        self._name: str | None = None
        self._inputs: list[tuple[int, int]] = []

    def question(self) -> Message | None:
        if self._name is None:
            return Message(None, "/Info")
        return None if self._inputs else self._message("/InputSizes")

    def learn(self, reply: bytes) -> None:
        if self._name is None:
            self._name = self._chosen([str(name) for name in self._listed(reply, "models")])
            return
        sizes = self._listed(reply, "inputSizes")
        if not all(type(size) is int and size >= 0 for size in sizes):
            raise ReplyError("The UM-Bridge model's input sizes are not counts.")
        if sum(sizes) != self._n_parameters:
            raise ReplyError(
                f"The UM-Bridge model {quoted(self._name)} takes {quoted(sum(sizes))} numbers, and "
                f"the job has {self._n_parameters} parameters. List one for each, in its order."
            )
        self._inputs = list(pairwise(accumulate(sizes, initial=0)))

    def request(self, points: Array) -> Message:
        (point,) = points.tolist()
        return self._message("/Evaluate", input=[point[start:stop] for start, stop in self._inputs])

    def values(self, reply: bytes, n_points: int) -> Values:
        output = unbox(self._listed(reply, "output"))
        if isinstance(output, list):
            raise ReplyError(
                f"The UM-Bridge model {quoted(self._name)} must give one number, the log "
                "posterior. If it is a forward model, set `callback.model` to the posterior's name."
            )
        # The C++ server's JSON library writes minus infinity as null.
        is_null = output is None
        return Values.plain(read_column(-math.inf if is_null else output, n_points, "output"))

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
