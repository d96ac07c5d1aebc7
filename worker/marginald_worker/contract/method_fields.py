"""The `method` of a request, and its conversion to the options that the numerics take."""

import dataclasses
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from marginald_worker.contract.fields import (
    Count,
    Integer,
    Listed,
    Number,
    RequestError,
    RequestModel,
    Whole,
    naming,
    one_of,
    read_choice,
    read_finite,
    read_integer,
    read_list,
    refuse_if_cut_short,
    stored_unless,
)
from marginald_worker.contract.prior_fields import PriorField
from marginald_worker.contract.tolerant import is_absent, quoted, unbox
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.box.box_options import (
    Anova,
    BoxOptions,
    Fit,
    PointSet,
    Scatter,
    Support,
)

MOST_STARTS = 256
Modes = Literal["search", "one"]


class AnovaWeights(RequestModel):
    """Weights from an anchored f-ANOVA. Lists have an entry for each parameter not fixed."""

    priors: Annotated[list[PriorField], Listed] | None = Field(
        default=None, description="Uniform if absent."
    )
    anchor: Annotated[list[Number], Listed] | None = Field(
        default=None, description="The posterior mode if absent."
    )


def _read_weights(value: Any) -> Any:
    lone = unbox(value)
    if isinstance(lone, dict):
        return AnovaWeights.model_validate(lone)
    refuse_if_cut_short(lone)
    if isinstance(lone, str) and lone.isalpha():
        return read_choice(lone, ["anova"])
    return tuple(read_finite(weight) for weight in read_list(value))


def _read_generator(value: Any) -> int | tuple[int, ...]:
    if isinstance(unbox(value), list):
        return tuple(read_integer(entry) for entry in read_list(unbox(value)))
    return read_integer(value)


Weights = Annotated[
    tuple[float, ...] | Literal["anova"] | AnovaWeights, BeforeValidator(_read_weights)
]
Generator = Annotated[int | tuple[int, ...], BeforeValidator(_read_generator)]


class AdaptiveMethod(RequestModel):
    """Points that are low-discrepancy under the posterior itself, until the tolerance is met."""

    name: Literal["adaptive"]
    starts: Annotated[int, Field(ge=1, le=MOST_STARTS), Whole] | None = Field(
        default=None,
        description="Places from which to search for modes. Raise it if there may be several.",
    )
    modes: Annotated[Modes, one_of(get_args(Modes))] = stored_unless(
        "search", "With `one`, you vouch for one mode near the first guess, and none is sought."
    )

    @model_validator(mode="after")
    def _starts_need_a_search(self) -> Self:
        if self.modes == "one" and (self.starts or 1) > 1:
            raise RequestError(
                "starts", 'With "modes": "one" there is no search to start. Leave one of them out.'
            )
        return self

    def options(self) -> AdaptiveOptions:
        return AdaptiveOptions(starts=self.starts, one_mode=self.modes == "one")


class BoxMethod(RequestModel):
    """One set of points over a box that holds the mass, and a fit along each axis."""

    name: Literal["box"]
    points: Count | None = Field(default=None, description="Points, over all shifts.")
    nodes: Integer | None = Field(
        default=None, description="Nodes on each axis of a grid, or slices or bins on each axis."
    )
    point_set: Annotated[PointSet, one_of(get_args(PointSet))] = BoxOptions.point_set
    fill: Annotated[Scatter, one_of(get_args(Scatter))] | None = Field(
        default=None, description="The points within each slice of the point set `slices`."
    )
    support: Annotated[Support, one_of(get_args(Support))] = Field(
        default=BoxOptions.support, description="How to find the box; `bounds` is the declared one."
    )
    fit: Annotated[Fit, one_of(get_args(Fit))] = BoxOptions.fit
    degree: Integer | None = Field(default=None, description="Chosen from the data if absent.")
    weights: Weights | None = Field(
        default=None, description="How much each axis counts in the search for a lattice."
    )
    generator: Generator | None = Field(
        default=None, description="A Korobov generator, or a whole generating vector."
    )
    shifts: Integer | None = Field(default=None, description="Random shifts, for the error bar.")

    def options(self) -> BoxOptions:
        options = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(BoxOptions)
        }
        if isinstance(self.weights, AnovaWeights):
            priors, anchor = self.weights.priors, self.weights.anchor
            options["weights"] = Anova(
                tuple(priors) if priors else None, tuple(anchor) if anchor else None
            )
        return BoxOptions(**options)


_METHODS: dict[str, type[RequestModel]] = {"adaptive": AdaptiveMethod, "box": BoxMethod}


def _read_method(value: Any) -> Any:
    value = unbox(value)
    refuse_if_cut_short(value)
    if isinstance(value, AdaptiveMethod | BoxMethod):
        return value
    if not isinstance(value, dict):
        value = {"name": read_choice(value, _METHODS)}
    with naming("name"):
        given = value.get("name")
        name = "adaptive" if is_absent(given) else read_choice(given, _METHODS)
    for option in value:
        for other, method in _METHODS.items():
            if option in method.model_fields and option not in _METHODS[name].model_fields:
                raise ValueError(
                    f"{quoted(option)} is an option of the method {other}, not of {name}. "
                    f'Set "name": "{other}", or leave it out.'
                )
    return _METHODS[name].model_validate(value | {"name": name})


Method = Annotated[
    AdaptiveMethod | BoxMethod,
    BeforeValidator(
        _read_method,
        json_schema_input_type=Literal["adaptive", "box"] | AdaptiveMethod | BoxMethod,
    ),
]
