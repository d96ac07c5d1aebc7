"""Write requests as JSON, with their arrays and data frames."""

import json
import math
from collections.abc import Mapping
from typing import Any

# An operator's own model gets plain columns.
_MODELS_WITH_FACTORS = ("glm", "gaussian-process", "meta-analysis")


def to_json(body: Any) -> bytes:
    return json.dumps(body, default=_plain).encode()


def with_factors(model: str | None, data: Any) -> Any:
    """A model's `data`, with each categorical column of pandas or polars marked as a factor."""
    if model not in _MODELS_WITH_FACTORS:
        return data
    if hasattr(data, "columns"):
        data = {str(name): data[name] for name in data.columns}
    if isinstance(data, Mapping):
        return {name: with_factors(model, value) for name, value in data.items()}
    dtype = getattr(data, "dtype", None)
    if not str(dtype).lower().startswith(("categor", "enum")):
        return data
    values = [None if value != value else value for value in list(data)]
    if str(dtype).startswith("Categorical"):  # polars gives these no order
        return {"levels": sorted(set(values) - {None}), "values": values}
    return {"levels": list(data.dtype.categories), "values": values}


def _plain(value: Any) -> Any:
    if hasattr(value, "columns"):
        return {str(name): value[name].to_list() for name in value.columns}
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "to_list"):
        return value.to_list()
    if isinstance(value, Mapping):
        return dict(value)
    if type(value).__name__ in ("NAType", "NaTType"):
        return math.nan
    return str(value)
