"""A prior, as a request writes it."""

import dataclasses
from functools import partial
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
from marginald_worker.inference.posterior.priors import DeclaredPrior, Prior


def _read_prior(kinds: tuple[Any, ...], value: Any) -> Any:
    if isinstance(value, kinds):
        return value
    families = {kind.family: kind for kind in kinds}
    value = unbox(value)
    refuse_if_cut_short(value)
    if isinstance(value, str):
        value = {"family": value}
    if not isinstance(value, dict):
        raise ValueError('Expected a prior such as {"family": "gamma", "shape": 3, "rate": 1}.')
    # A data frame of priors has NA in the columns that belong to other families.
    given = {name: item for name, item in value.items() if not is_absent(item)}
    with naming("family"):
        family = families[read_choice(given.pop("family", None), families)]
    fields = {field.name: field for field in dataclasses.fields(family)}
    if "scale" in given and "rate" in fields:
        raise RequestError("scale", f"The {family.family} prior takes `rate`, which is 1 / scale.")
    refuse_unknown(given, fields)
    for name, field in fields.items():
        if name in given:
            with naming(name):
                given[name] = read_finite(given[name])
        elif field.default is dataclasses.MISSING:
            raise RequestError(name, f"A {family.family} prior needs this. Add it.")
    return family(**given)


PriorField = Annotated[Prior, BeforeValidator(partial(_read_prior, get_args(Prior)))]
DeclaredPriorField = Annotated[
    DeclaredPrior, BeforeValidator(partial(_read_prior, get_args(DeclaredPrior)))
]
