"""A prior, as a request writes it."""

import dataclasses
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator

from marginald_worker.contract.fields import (
    RequestError,
    naming,
    read_choice,
    read_finite,
    refuse_if_cut_short,
    refuse_unknown,
)
from marginald_worker.contract.tolerant import is_absent, unbox
from marginald_worker.inference.priors import Prior

_FAMILIES = {prior.family: prior for prior in get_args(Prior)}


def _read_prior(value: Any) -> Any:
    value = unbox(value)
    refuse_if_cut_short(value)
    if not isinstance(value, dict):
        raise ValueError('Expected a prior such as {"family": "gamma", "shape": 3, "rate": 1}.')
    # A data frame of priors has NA in the columns that belong to other families.
    given = {name: item for name, item in value.items() if not is_absent(item)}
    with naming("family"):
        family = _FAMILIES[read_choice(given.pop("family", None), _FAMILIES)]
    fields = {field.name: field for field in dataclasses.fields(family)}
    refuse_unknown(given, fields)
    for name, field in fields.items():
        if name in given:
            with naming(name):
                given[name] = read_finite(given[name])
        elif field.default is dataclasses.MISSING:
            raise RequestError(name, f"A {family.family} prior needs this. Add it.")
    return family(**given)


PriorField = Annotated[Prior, BeforeValidator(_read_prior)]
