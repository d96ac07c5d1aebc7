"""An operator's own models: plain objects, found by entry point or as `module:name`."""

import inspect
import json
import logging
import math
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array
from marginald_worker.models.model import NAME_PATTERN, BoundModel, DataError, Model, Parameter

logger = logging.getLogger(__name__)

ENTRY_POINT_GROUP = "marginald.models"
_QUOTED_CHARACTERS = 300


class PluginError(Exception):
    """A plug-in cannot be loaded, so the service does not start."""


def load_plugins(specs: Sequence[str]) -> Iterator[Model]:
    """The models of installed packages' entry points, and each `module:name` in `specs`."""
    # As with `uvicorn module:app`, a module in the current folder is found. It comes last, so
    # that it cannot shadow an installed package.
    if specs and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    names = {spec: spec.partition(":")[2].rpartition(".")[2] for spec in specs}
    names |= {point.value: point.name for point in entry_points(group=ENTRY_POINT_GROUP)}
    for spec, name in names.items():
        if not name:
            raise PluginError(f"Cannot load the model {spec!r}: write it as module:name.")
        try:
            yield _adapted(pkgutil.resolve_name(spec), name)
        except (Exception, SystemExit) as error:
            raise PluginError(f"Cannot load the model {spec!r}: {_summary(error)}") from error


def crash(error: BaseException, doing: str) -> JobError:
    """Log a model's exception with its traceback, and return a one-line error for the user."""
    logger.error("A model failed %s", doing, exc_info=error)
    return JobError(
        "model_error",
        f"The model failed {doing}: {_summary(error)}. The service's log has the details.",
    )


def _summary(error: BaseException) -> str:
    text = " ".join(str(error).split())[:_QUOTED_CHARACTERS].rstrip(".")
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def _adapted(plugin: Any, default_name: str) -> Model:
    if inspect.isclass(plugin):
        plugin = plugin()
    name = getattr(plugin, "name", default_name)
    if not re.fullmatch(NAME_PATTERN, name):
        raise ValueError(f"its name {name!r} must be up to 64 letters, digits, '.', '_' or '-'")
    description = str(getattr(plugin, "description", inspect.getdoc(plugin) or ""))
    priors = {str(key): str(text) for key, text in getattr(plugin, "priors", {}).items()}
    if not hasattr(plugin, "bind"):
        bound = _posterior(plugin)
        return Model(name, description, lambda _: bound, priors)
    schema, example = getattr(plugin, "data_schema", {}), getattr(plugin, "example_data", None)
    # Whatever would break GET /v1/models stops the service from starting instead.
    schema, example = json.loads(json.dumps([dict(schema), example], allow_nan=False))
    if example is not None:
        _posterior(plugin.bind(example))
    return Model(name, description, partial(_bind, plugin), priors, schema, example)


def _bind(plugin: Any, data: Any) -> BoundModel:
    try:
        try:
            bound = plugin.bind(data)
        except ValueError as error:
            raise DataError("data", str(error)[:_QUOTED_CHARACTERS]) from error
        return _posterior(bound)
    except DataError:
        raise
    except (Exception, SystemExit) as error:
        raise crash(error, "while it read its data") from error


def _posterior(bound: Any) -> BoundModel:
    function = getattr(bound, "log_density", None)
    if function is None and callable(getattr(bound, "simulate", None)):
        function = partial(_predicted, bound.simulate)
    if not hasattr(bound, "parameters") or not callable(function):
        raise TypeError(
            "a model needs `parameters` and `log_density(points)` or `simulate(points)`, or else "
            "`bind(data)`"
        )
    parameters = tuple(_parameter(entry) for entry in bound.parameters)
    if not parameters or len({entry["name"] for entry in parameters}) < len(parameters):
        raise TypeError("`parameters` needs at least one entry, and no name twice")
    gradient = getattr(bound, "gradient", None)
    return BoundModel(parameters, function, gradient=gradient if callable(gradient) else None)


def _predicted(simulate: Callable[[Array], Any], points: Array) -> Any:
    """A simulator gives its series alone, or a whole answer with them as its `predictions`."""
    reply = simulate(points)
    return (
        reply if isinstance(reply, Mapping) and "predictions" in reply else {"predictions": reply}
    )


def _parameter(entry: Any) -> Parameter:
    """A plug-in's parameter as plain JSON, without numpy's numbers or infinite bounds."""
    keys = ("lower", "upper", "initial")
    if not isinstance(entry, Mapping) or "name" not in entry or entry.keys() - {"name", *keys}:
        raise TypeError(f"a parameter is a dict of name, lower, upper and initial, not {entry!r}")
    given = {key: float(entry[key]) for key in keys if entry.get(key) is not None}
    return {"name": str(entry["name"])} | {k: v for k, v in given.items() if not math.isinf(v)}
