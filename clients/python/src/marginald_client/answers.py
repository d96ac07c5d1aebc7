"""Turn what the user's function returned into the records of an answer, one for each point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marginald_client.parameters import vector_of

Array = NDArray[np.float64]
Record = dict[str, Any]

# The key in a job's `context` that lists its vector parameters.
VECTORS = "vector_parameters"
_BESIDE_PREDICTIONS = ("log_density", "derived", "latents", "error")


@dataclass(frozen=True)
class Question:
    """What a job's batches ask of the function."""

    names: Sequence[str] = ()
    """The columns of the points."""
    vectors: Sequence[str] = ()
    series: Mapping[str, int] = field(default_factory=dict)
    """In a calibration, the number of predictions of each series."""
    wants_gradient: bool = False

    @classmethod
    def of(cls, batch: Mapping[str, Any]) -> "Question":
        context = batch.get("context")
        vectors = context.get(VECTORS) if isinstance(context, dict) else None
        series, gradient = batch.get("series") or {}, bool(batch.get("gradient"))
        return cls(batch["names"], vectors or (), series, gradient)

    def columns(self) -> dict[str, Any]:
        """For each parameter its column, or the list of a vector's."""
        columns: dict[str, Any] = {}
        for index, name in enumerate(self.names):
            if (vector := vector_of(name)) and vector in self.vectors:
                columns.setdefault(vector, []).append(index)
            else:
                columns[name] = index
        return columns


def read_records(value: Any, count: int, question: Question) -> list[Any]:
    """The records for `count` points. A log density alone stays a number. Raises TypeError."""
    if isinstance(value, list) and len(value) == count and any(isinstance(v, dict) for v in value):
        return [read_records(each, 1, question)[0] for each in value]
    if question.series:
        return _with_predictions(value, count, question.series)
    if not isinstance(value, Mapping):
        return _log_densities(value, count)
    if "log_density" not in value:
        raise TypeError(
            f"The function returned a dict of {list(value)}, with no 'log_density'. If these are "
            "predictions, use `calibrate`."
        )
    return _from_fields(value, count)


def with_gradient(records: list[Any], gradient: Any, question: Question) -> list[Record]:
    """`gradient` is an array in the order of the parameters, or a dict by their names."""
    count, width = len(records), len(question.names)
    if isinstance(gradient, Mapping):
        rows = np.empty((count, width))
        for name, at in question.columns().items():
            if name not in gradient:
                raise TypeError(f"The gradient has {list(gradient)}, and lacks {name!r}. Add it.")
            what = f"The gradient of {name!r}"
            rows[:, np.ravel(at)] = _rows(gradient[name], count, np.size(at), what, "element")
    else:
        rows = _rows(gradient, count, width, "The gradient", "parameter, fixed ones included")
    return [_as_record(each) | {"gradient": row} for each, row in zip(records, rows, strict=True)]


def has_density(record: Any) -> bool:
    return math.isfinite(_as_record(record).get("log_density", 0))


def _as_record(record: Any) -> Record:
    return record if isinstance(record, dict) else {"log_density": record}


def _from_fields(fields: Mapping[str, Any], count: int) -> list[Record]:
    columns = {
        key: _log_densities(value, count) if key == "log_density" else _split(value, count)
        for key, value in fields.items()
        if key != "derived"
    }
    if fields.get("derived") is not None:
        columns["derived"] = _split(_scalars(fields["derived"], count), count)
    return [{key: column[row] for key, column in columns.items()} for row in range(count)]


def _with_predictions(value: Any, count: int, series: Mapping[str, int]) -> list[Record]:
    if isinstance(value, float) and not math.isfinite(value):  # a wall, or a solver that gave up
        return [{"log_density": float(value) if value < 0 else math.nan}] * count
    given = _by_name(value)
    if not isinstance(given, Mapping):
        if len(series) > 1 or value is None:
            shape = ", ".join(f"{name!r}: array" for name in series)
            raise TypeError(f"The simulator returned {value!r:.100}. It must return {{{shape}}}.")
        given = dict.fromkeys(series, value)
    extras = {key: given[key] for key in _BESIDE_PREDICTIONS if key in given and key not in series}
    records = _from_fields(extras, count)
    if not any(map(has_density, records)):
        return records
    if "predictions" in given and "predictions" not in series:
        given = _by_name(given["predictions"])
        given = given if isinstance(given, Mapping) else {next(iter(series)): given}
    rows = {}
    for name, length in series.items():
        if name not in given:
            raise TypeError(
                f"The simulator returned {list(given)}, and no predictions of the series {name!r}. "
                "Return them under that name, or rename the series in `observations`."
            )
        what = f"The simulator's series {name!r}"
        rows[name] = _rows(given[name], count, length, what, "of its values, observed or not")
    return [
        record | {"predictions": {name: matrix[row] for name, matrix in rows.items()}}
        for row, record in enumerate(records)
    ]


def _rows(value: Any, count: int, width: int, what: str, each: str) -> Array:
    """A copy as (count, width), since a simulator may write to the same array in its next run."""
    try:
        array = _as_array(value)
        if value is None or array.dtype.kind not in "fiubO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{what} is {value!r:.100}. It must be an array of numbers.") from None
    if array.squeeze().shape != tuple(size for size in (count, width) if size != 1):
        found = f"{array.size:,} numbers" if array.ndim < 2 else f"the shape {array.shape}"
        wanted = f"{width:,}:" if count == 1 else f"{count:,} rows of {width:,}:"
        raise TypeError(f"{what} has {found}, and needs {wanted} one for each {each}.")
    return array.reshape(count, width)


def _log_densities(value: Any, count: int) -> list[Any]:
    try:
        array = _as_array(value)
        if value is not None and array.dtype.kind in "fiuOU" and array.size == count:
            return [float(each) for each in array.ravel().tolist()]
    except (TypeError, ValueError):
        pass
    wanted = "one number" if count == 1 else f"{count} numbers"
    is_pair = isinstance(value, tuple) and len(value) == 2
    hint = " For a value and its gradient, pass `gradient=True`." * is_pair
    raise TypeError(
        f"The function returned {value!r:.100}. It must return {wanted}, or a dict with "
        f"'log_density' and 'derived'.{hint}"
    )


def _scalars(derived: Any, count: int) -> Any:
    """The derived quantities, with each vector as its elements `name[0]`, `name[1]`, ..."""
    if not isinstance(derived := _by_name(derived), Mapping):
        return derived
    scalars = {}
    for name, value in derived.items():
        array = _as_array(value)
        if array.size in (1, count):
            scalars[name] = array
        elif count == 1 or (array.ndim > 1 and len(array) == count):
            elements = enumerate(array.reshape(count, -1).T)
            scalars |= {f"{name}[{index}]": column for index, column in elements}
        else:
            raise TypeError(
                f"The derived {name!r} has the shape {array.shape}, for {count} points. Give a "
                "number or a row for each point."
            )
    return scalars


def _split(value: Any, count: int) -> list[Any]:
    """Named columns, at any depth, as a record for each point."""
    if isinstance(value := _by_name(value), Mapping):
        columns = {name: _split(column, count) for name, column in value.items()}
        return [{name: column[row] for name, column in columns.items()} for row in range(count)]
    array = _as_array(value)
    # The service says what is wrong with a column of another length, if it needs that column.
    return array.ravel().tolist() if array.size == count else [array.tolist()] * count


def _by_name(value: Any) -> Any:
    """A data frame as a dict of its columns, and anything else as it is."""
    if hasattr(value, "columns"):
        return {str(name): value[name] for name in value.columns}
    return value


def _as_array(value: Any) -> NDArray[Any]:
    """NaN for what is masked, as netCDF's data may be. `asarray` would give what lies beneath."""
    if hasattr(value, "detach"):  # a tensor that tracks gradients
        value = value.detach().cpu()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, np.asarray(value))
    return np.asarray(value)
