"""The building blocks of request bodies.

The published schema shows the plain form of each field. The validators here also take the forms
that other languages write, and turn them into the plain one.
"""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from marginald_worker.contract.tolerant import (
    as_list,
    is_absent,
    is_empty,
    quoted,
    read_number,
    suggestion,
    unbox,
)

# Above this, R and JavaScript can no longer tell one whole number from the next.
LARGEST_EXACT_INTEGER = 2**53 - 1
# Far above any limit on parameters. A longer list is refused before its items are read.
LONGEST_LIST = 10_000
# What ConvertTo-Json writes for an object that lies deeper than its -Depth.
_CUT_BY_POWERSHELL = re.compile(r"System\.(Collections\.|Object\[\])|@\{.*=")


_AN_OBJECT = "Expected a JSON object, in braces."
# Pydantic's own words for these speak of Python.
_PLAIN_WORDS = {
    "missing": "It is missing. Add it.",
    "model_type": _AN_OBJECT,
    "model_attributes_type": _AN_OBJECT,
    "dict_type": _AN_OBJECT,
    "string_type": "Expected text, in double quotes.",
    "bool_type": "Expected true or false.",
    "bool_parsing": "Expected true or false.",
}


class RequestError(ValueError):
    """A fault in a request. `field` is a path such as `parameters[1].lower`, or empty."""

    def __init__(self, field: str, detail: str) -> None:
        super().__init__(f"{field}: {detail}" if field else detail)
        self.field = field
        self.detail = detail


def explain(error: Mapping[str, Any]) -> RequestError:
    """One of Pydantic's errors, without its input: that may be a secret, huge, or NaN."""
    steps, cause = list(error["loc"]), error.get("ctx", {}).get("error")
    if isinstance(cause, RequestError):
        steps.append(cause.field)
        detail = cause.detail
    elif isinstance(cause, ValueError):
        detail = str(cause)
    else:
        detail = _PLAIN_WORDS.get(error["type"]) or error["msg"].replace("Input ", "It ", 1) + "."
    path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
    return RequestError(path.replace(".[", "[").strip("."), detail)


@contextmanager
def naming(field: str) -> Iterator[None]:
    """Lay a ValueError raised inside at this field's door."""
    try:
        yield
    except ValueError as error:
        raise RequestError(field, str(error)) from error


def read_finite(value: Any) -> float:
    number = read_number(value)
    if not math.isfinite(number):
        raise ValueError(f"Expected a finite number, not {number}. Give one, or leave it out.")
    return number


def read_integer(value: Any) -> int:
    """R and JavaScript hold whole numbers as doubles, and may write 1e+05."""
    number = read_finite(value)
    if not number.is_integer():
        raise ValueError(f"Expected a whole number, not {number}.")
    if abs(number) > LARGEST_EXACT_INTEGER:
        raise ValueError("Expected a whole number below 2^53, which every language holds exactly.")
    return int(number)


def read_list(value: Any) -> list[Any]:
    items = as_list(value)
    if len(items) > LONGEST_LIST:
        raise ValueError(f"A list of {len(items):,} is longer than the limit of {LONGEST_LIST:,}.")
    return items


def read_choice(value: Any, choices: Collection[str]) -> str:
    value = unbox(value)
    if not isinstance(value, str) or value.strip().lower() not in choices:
        raise ValueError(f"{quoted(value)} is not known. {suggestion(str(value), choices)}")
    return value.strip().lower()


def refuse_unknown(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise ValueError(f"The field {quoted(name)} is not known. {suggestion(name, known)}")


def refuse_if_cut_short(value: Any) -> None:
    if isinstance(value, str) and _CUT_BY_POWERSHELL.match(value):
        raise ValueError("PowerShell wrote this object as text. Use ConvertTo-Json -Depth 10.")


def one_of(choices: Collection[str]) -> BeforeValidator:
    return BeforeValidator(lambda value: read_choice(value, choices))


def stored_unless(default: Any, description: str) -> Any:
    """A field that is stored only when it is set, so that old requests keep their digest."""
    return Field(default, description=description, exclude_if=lambda value: value == default)


Unboxed = BeforeValidator(unbox)
Listed = BeforeValidator(read_list)
# A range reaches the schema only if it stands before these in `Annotated`.
Finite = BeforeValidator(read_finite)
Whole = BeforeValidator(read_integer)
Number = Annotated[float, Finite]
Integer = Annotated[int, Whole]
Count = Annotated[int, Field(ge=1), Whole]
Text = Annotated[str, Unboxed]


class RequestModel(BaseModel):
    """An object in a request. An absent value means the default; an unknown field is refused."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, ser_json_inf_nan="constants"
    )

    shorthand: ClassVar[str | None] = None
    """The field that a bare string stands for."""
    free_text: ClassVar[tuple[str, ...]] = ()
    """Fields in which "NA" is a word like any other."""
    verbatim: ClassVar[tuple[str, ...]] = ()
    """Fields that hold the user's own JSON."""

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, value: Any) -> Any:
        value = unbox(value)
        refuse_if_cut_short(value)
        if isinstance(value, str) and cls.shorthand:
            value = {cls.shorthand: value}
        if not isinstance(value, dict):
            return value
        refuse_unknown(value, cls.model_fields)
        return {name: item for name, item in value.items() if cls._is_given(name, item)}

    @classmethod
    def _is_given(cls, name: str, value: Any) -> bool:
        if name in cls.verbatim:
            return True
        return not (is_empty(value) if name in cls.free_text else is_absent(value))

    def shown(self) -> dict[str, Any]:
        """Plain JSON data with the secrets masked, as they are in `repr` and `model_dump`."""
        return self.model_dump(mode="json", exclude_none=True, exclude=set(self.verbatim))

    def stored(self) -> bytes:
        """JSON with the secrets in it. Two spellings of one request give the same bytes."""
        return self.model_dump_json(exclude_none=True, context={"reveal": True}).encode()

    @classmethod
    def restore(cls, stored: bytes | str) -> Self:
        return cls.model_validate_json(stored)
