"""Write the method's own dataclasses to bytes and read them back, exactly and without pickle."""

import json
import struct
import sys
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Values

_PACKAGE = "marginald_worker.inference."
_LENGTH = struct.Struct("<Q")


def encode(value: Any) -> bytes:
    """A JSON header, and then the arrays. An object that occurs twice is written once.

    A `Target` is only marked, and a model's outputs are left out: the journal has those.
    """
    nodes: list[Any] = []
    places: dict[int, int] = {}
    buffer = bytearray()

    def node(each: Any) -> Any:
        if isinstance(each, np.ndarray):
            start = len(buffer)
            # The order in memory decides how sums round, and so which points come next.
            order = "F" if each.flags.f_contiguous and not each.flags.c_contiguous else "C"
            buffer.extend(each.tobytes("F" if order == "F" else "C"))
            return {"array": [each.dtype.str, each.shape, start, order]}
        if isinstance(each, tuple | list):
            return {type(each).__name__: [written(item) for item in each]}
        name = f"{type(each).__module__.removeprefix(_PACKAGE)}:{type(each).__qualname__}"
        return {
            "class": name,
            "fields": {f.name: written(getattr(each, f.name)) for f in fields(each)},
        }

    def written(each: Any) -> Any:
        if isinstance(each, np.generic):
            return each.item()
        if isinstance(each, Values):
            return None
        if each is None or isinstance(each, bool | int | float | str):
            return each
        if isinstance(each, Target):
            return {"target": True}
        if id(each) not in places:
            nodes.append(node(each))
            places[id(each)] = len(nodes) - 1
        return {"node": places[id(each)]}

    header = json.dumps({"root": written(value), "nodes": nodes}).encode()
    return _LENGTH.pack(len(header)) + header + buffer


def decode(data: bytes, target: Target | None) -> Any:
    """With `target` wherever one was marked. Raises ValueError if the classes have changed."""
    end = _LENGTH.size + _LENGTH.unpack_from(data)[0]
    header = json.loads(data[_LENGTH.size : end])
    objects: list[Any] = []

    def read(each: Any) -> Any:
        if not isinstance(each, dict):
            return each
        return target if "target" in each else objects[each["node"]]

    def built(node: dict[str, Any]) -> Any:
        if "array" in node:
            dtype, shape, start, order = node["array"]
            flat = np.frombuffer(data, dtype, int(np.prod(shape)), end + start)
            return flat.copy().reshape(shape, order=order)
        if "class" not in node:
            return (
                tuple(map(read, node["tuple"])) if "tuple" in node else [*map(read, node["list"])]
            )
        module, name = node["class"].split(":")
        kind: Any = getattr(sys.modules.get(_PACKAGE + module), name, None)
        if not is_dataclass(kind) or {f.name for f in fields(kind)} != set(node["fields"]):
            raise ValueError(f"{name} is not as it was when this state was written")
        make: Any = kind
        return make(**{key: read(value) for key, value in node["fields"].items()})

    for each in header["nodes"]:
        objects.append(built(each))
    return read(header["root"])
