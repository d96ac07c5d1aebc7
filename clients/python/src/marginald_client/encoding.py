"""Write requests as JSON, with their arrays and data frames."""

import codecs
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

# An operator's own model gets plain columns.
_MODELS_WITH_FACTORS = ("glm", "gaussian-process", "meta-analysis")


def to_json(body: Any) -> bytes:
    return json.dumps(body, default=_plain).encode()


def read_text(path: str | os.PathLike[str]) -> str:
    """A file's text, in any encoding that a spreadsheet saves."""
    raw = Path(path).expanduser().read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def with_factors(model: str | None, data: Any) -> Any:
    """A model's `data`, with each categorical column of pandas or polars marked as a factor.

    The `Path` of a table becomes its text.
    """
    if model not in _MODELS_WITH_FACTORS:
        return data
    if isinstance(data, os.PathLike):
        return read_text(data)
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
