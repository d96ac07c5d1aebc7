"""Turn the ways that users declare parameters into the scalar records of a request."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from marginald_client.distributions import as_priors, is_distribution

Parameters = Mapping[str, Any] | Sequence[Any]
Initial = Mapping[str, Any] | Sequence[float] | None
Record = dict[str, Any]

_OWN_FIELDS = ("lower", "upper", "initial", "periodic", "prior", "size", "sent")
_ELEMENT = re.compile(r"(.+)\[\d+\]", re.S)


def declare(
    parameters: Parameters, initial: Initial = None, existing: Sequence[str] = ()
) -> tuple[list[Record], list[str]]:
    """A record for each scalar, and the names of the vectors among `parameters`.

    `existing` are the scalars of a job that is being refined, whose vectors keep their size.
    """
    records, vectors = [], []
    for name, declaration in _by_name(parameters):
        members = [] if name in existing else elements(name, existing)
        found = _fields(name, declaration, len(members) or None)
        if isinstance(found, list):
            vectors.append(name)
            if members and len(members) != len(found):
                raise ValueError(f"{name!r} has {len(members)} elements, not {len(found)}.")
            members = members or [f"{name}[{index}]" for index in range(len(found))]
            records += [{"name": each} | one for each, one in zip(members, found, strict=True)]
        else:
            records.append({"name": name} | found)
    guesses = _guesses(initial, [record["name"] for record in records], vectors)
    for record in records:
        record |= {"initial": guesses[record["name"]]} if record["name"] in guesses else {}
    return records, vectors


def vector_of(name: str) -> str | None:
    """Gives `beta` for `beta[3]`, and None for a name with no index."""
    match = _ELEMENT.fullmatch(name)
    return match[1] if match else None


def elements(vector: str, names: Sequence[str]) -> list[str]:
    return [name for name in names if vector_of(name) == vector]


def _by_name(parameters: Any) -> list[tuple[str, Any]]:
    if isinstance(parameters, Mapping):
        return list(parameters.items())
    if hasattr(parameters, "lb"):  # scipy.optimize.Bounds
        parameters = np.column_stack([parameters.lb, parameters.ub])
    # A set has no order, so the function's x[0] would be any of its names.
    if isinstance(parameters, set | frozenset) or not isinstance(parameters, Iterable):
        raise TypeError(
            "`parameters` must be a dict by name, or a list of names, bounds or priors, not "
            f"{parameters!r:.100}. For three without bounds, give [None] * 3."
        )
    listed = [parameters] if isinstance(parameters, str) else parameters
    return [_named(each, index) for index, each in enumerate(listed)]


def _named(entry: Any, index: int) -> tuple[str, Any]:
    if isinstance(entry, str):
        return entry, None
    if isinstance(entry, Mapping) and "name" in entry:
        return entry["name"], {key: value for key, value in entry.items() if key != "name"}
    return f"x[{index}]", entry


def _fields(name: str, declaration: Any, size: int | None) -> Record | list[Record]:
    """A scalar's fields, or a list of them for a vector."""
    if _is_list_of_declarations(declaration):
        found = [_fields(name, each, None) for each in declaration]
        scalars = [each for each in found if isinstance(each, dict)]
        if len(scalars) == len(found):
            return scalars
        raise ValueError(f"Give {name!r} one declaration for each element, and no deeper lists.")
    given = _as_dict(name, declaration)
    size = given.pop("size", size)
    if size is not None and not (isinstance(size, int | np.integer) and size > 0):
        raise ValueError(f"The size of {name!r} must be a whole number above 0, not {size!r}.")
    if is_distribution(given.get("prior")):
        given["distribution"] = as_priors(given.pop("prior"), name)
    columns = {key: list(value) for key, value in given.items() if np.ndim(value) > 0}
    sizes = {len(column) for column in columns.values()} | ({size} if size else set())
    if not sizes:
        return _within_support(given)
    if len(sizes) > 1 or 0 in sizes:
        raise ValueError(f"The fields of {name!r} have lengths {sorted(sizes)}. Make them agree.")
    return [
        _within_support(given | {key: column[index] for key, column in columns.items()})
        for index in range(sizes.pop())
    ]


def _is_list_of_declarations(value: Any) -> bool:
    """Such as [(0, 1), (0, 5)] or [norm(0, 1)] * 3. A tuple is always (lower, upper)."""
    return isinstance(value, list) and any(
        isinstance(each, Mapping) or is_distribution(each) or np.ndim(each) > 0 for each in value
    )


def _as_dict(name: str, declaration: Any) -> Record:
    if is_distribution(declaration):
        return {"prior": declaration}
    if isinstance(declaration, Mapping):
        if "family" not in declaration:
            return dict(declaration)
        own = {key: value for key, value in declaration.items() if key in _OWN_FIELDS}
        return own | {"prior": {key: declaration[key] for key in declaration if key not in own}}
    is_sized = isinstance(declaration, Sequence) or np.ndim(declaration) > 0
    pair = list(declaration) if is_sized else [declaration, declaration]
    if len(pair) != 2 or isinstance(declaration, str):
        raise ValueError(
            f"Give {name!r} a pair (lower, upper), None, a prior, or one value to fix it at. "
            "For a vector, give a dict such as {'size': 5, 'lower': 0}."
        )
    return {"lower": pair[0], "upper": pair[1]}


def _within_support(fields: Record) -> Record:
    if "distribution" not in fields:
        return fields
    own, prior = dict(fields), fields["distribution"]
    del own["distribution"]
    lower, upper = own.get("lower"), own.get("upper")
    return own | {
        "prior": prior["prior"],
        "lower": max(prior["lower"], -math.inf if lower is None else float(lower)),
        "upper": min(prior["upper"], math.inf if upper is None else float(upper)),
    }


def _guesses(initial: Any, names: list[str], vectors: list[str]) -> dict[str, Any]:
    if initial is None:
        return {}
    if hasattr(initial, "keys") and any(key in names + vectors for key in list(initial.keys())):
        initial = dict(initial)  # a pandas Series goes by its index
    if not isinstance(initial, Mapping):
        if (values := np.array(initial, dtype=object, ndmin=1)).shape != (len(names),):
            raise ValueError(
                f"`initial` has {' by '.join(map(str, values.shape))} values for {len(names)} "
                "parameters. Give one point."
            )
        return dict(zip(names, values, strict=True))
    guesses: dict[str, Any] = {}
    for name, guess in initial.items():
        if name in vectors:
            members = elements(name, names)
            if np.size(guess) not in (1, len(members)):
                raise ValueError(f"`initial` needs 1 or {len(members)} values for {name!r}.")
            guesses |= dict(zip(members, np.resize(guess, len(members)), strict=True))
        elif name in names:
            guesses[name] = guess
        else:
            raise ValueError(f"`initial` names {name!r}, which is not among the parameters.")
    return guesses
