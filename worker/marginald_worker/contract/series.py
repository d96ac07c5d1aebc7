"""An observed series and its noise, as a request declares them."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from marginald_worker.contract.fields import RequestError, RequestModel, one_of
from marginald_worker.contract.tolerant import as_list, is_absent, quoted, read_number, unbox
from marginald_worker.inference.problem import Array, Mask

# Not imported from the numerics, which load SciPy. The type checker holds the two together.
Family = Literal[
    "normal", "lognormal", "student_t", "laplace", "poisson", "negative_binomial", "binomial"
]
COUNTS = ("poisson", "negative_binomial", "binomial")
SPREADS = ("sd", "extra_sd", "relative_sd")
SETTINGS = ("scale", "offset", *SPREADS, "autocorrelation", "df", "size", "trials")
_OWN_SETTING = {"student_t": "df", "negative_binomial": "size", "binomial": "trials"}
_LIMITS = ("below_limit", "above_limit")
_LONGEST_LABEL = 100

Places = list[float] | list[str]


def _each(read: Callable[[Any], Any], value: Any) -> list[Any]:
    items = []
    for index, cell in enumerate(as_list(unbox(value))):
        try:
            items.append(read(cell))
        except ValueError as error:
            raise RequestError(f"[{index}]", str(error)) from None
    return items


def _number_or_none(cell: Any) -> float | None:
    number = cell if type(cell) is float else math.nan if is_absent(cell) else read_number(cell)
    if math.isinf(number):
        raise ValueError(f"Expected a finite number, not {number}. Write null if there is none.")
    return None if math.isnan(number) else number


def _number(cell: Any) -> float:
    if (number := _number_or_none(cell)) is None:
        raise ValueError("A number is missing here. Add it.")
    return number


def _flag(cell: Any) -> bool:
    word = "false" if is_absent(cell) else str(unbox(cell)).strip().lower()
    if word not in ("true", "false", "1", "0", "1.0", "0.0"):
        raise ValueError(f"Expected true or false, not {quoted(cell)}. The limit goes in `values`.")
    return word[0] in "t1"


def _label(cell: Any) -> str:
    if is_absent(cell) or not isinstance(cell := unbox(cell), str | int | float):
        raise ValueError("Expected a number, or text such as a date.")
    return str(cell)[:_LONGEST_LABEL]


def _read_places(value: Any) -> Places:
    with suppress(ValueError):
        return _each(_number, value)
    labels = _each(_label, value)
    if not any(isinstance(unbox(cell), str) for cell in as_list(unbox(value))):
        return _each(_number, value)  # it raises, at a NaN or an infinity
    return labels


def _read_setting(value: Any) -> Any:
    value = unbox(value)
    if isinstance(value, list):
        return _each(_number_or_none, value)
    try:
        return _number(value)
    except ValueError:
        if isinstance(value, str):
            return value
        raise


def _read_matrix(value: Any) -> list[list[float]]:
    return [_each(_number, row) for row in as_list(value)]


Setting = Annotated[float | list[float | None] | str, BeforeValidator(_read_setting)]
"""One number, one for each value, or the name of a parameter."""
Flags = Annotated[list[bool], BeforeValidator(lambda value: _each(_flag, value))]


class Series(RequestModel):
    """Data, and how they scatter about the simulator's predictions.

    Each field from `scale` to `trials` is a setting: a number, a list with one for each value, or
    the name of a parameter.
    """

    verbatim = ("values",)  # so that [null] is one value that was not observed

    values: Annotated[
        list[float | None], BeforeValidator(lambda value: _each(_number_or_none, value))
    ] = Field(min_length=1, repr=False, description="Null was not observed, but is predicted.")
    x: Annotated[Places, BeforeValidator(_read_places)] | None = Field(
        default=None, repr=False, description="Where each value lies, such as its time or date."
    )
    family: Annotated[Family, one_of(get_args(Family))] = "normal"
    scale: Setting | None = Field(
        default=None, description="The data centre on offset + scale * prediction."
    )
    offset: Setting | None = None
    sd: Setting | None = Field(
        default=None, description="The variance is sd^2 + extra_sd^2 + (relative_sd * centre)^2."
    )
    extra_sd: Setting | None = None
    relative_sd: Setting | None = None
    autocorrelation: Setting | None = Field(
        default=None, description="The standardised residuals of a `normal` series are an AR(1)."
    )
    df: Setting | None = Field(default=None, description="Of `student_t`.")
    size: Setting | None = Field(
        default=None, description="Of `negative_binomial`, whose variance is mean + mean^2 / size."
    )
    trials: Setting | None = Field(default=None, description="Of `binomial`.")
    covariance: Annotated[list[list[float]], BeforeValidator(_read_matrix)] | None = Field(
        default=None, repr=False, description="A known matrix, in place of the three sds."
    )
    below_limit: Flags | None = Field(
        default=None, repr=False, description="Which values are only known to be below the number."
    )
    above_limit: Flags | None = Field(
        default=None, repr=False, description="Which values are only known to be above the number."
    )
    former_x: SkipJsonSchema[list[Places] | None] = Field(default=None, repr=False)
    """`refine` fills it in: where the values lay in the jobs whose runs this one takes over."""

    @property
    def named(self) -> dict[str, str]:
        """The parameter of each setting that names one."""
        return {key: name for key in SETTINGS if isinstance(name := getattr(self, key), str)}

    def numbers(self, key: str) -> Array:
        """A field for each value, (m,). It is NaN where it is absent or names a parameter."""
        given = None if key in self.named else getattr(self, key)
        return np.broadcast_to(np.array(given, dtype=float), len(self.values))

    @model_validator(mode="before")
    @classmethod
    def _from_bare_values(cls, value: Any) -> Any:
        return {"values": value} if not isinstance(unbox(value), dict | str | cls) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_lengths()
        self._check_fields_suit_family()
        observed = ~np.isnan(self.numbers("values"))
        self._check_values(observed)
        self._check_settings(observed)
        if self.covariance is not None:
            _check_covariance(self.covariance)
        elif self.family not in COUNTS and not self.named.keys() & set(SPREADS):
            self._check_noise(observed)
        return self

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def _check_lengths(self) -> None:
        for key in self._given("x", *SETTINGS, *_LIMITS, "covariance"):
            if isinstance(given := getattr(self, key), list) and len(given) != len(self.values):
                raise RequestError(
                    key,
                    f"There are {len(given):,} entries for {len(self.values):,} values. Give one "
                    "for each value, observed or not.",
                )

    def _check_fields_suit_family(self) -> None:
        for family, key in _OWN_SETTING.items():
            if self.family == family and not self._given(key):
                raise RequestError(key, f"The family {family} needs this setting. Add it.")
            if self.family != family and self._given(key):
                raise RequestError(key, f'It is a setting of "family": "{family}". Choose that.')
        if self.family in COUNTS and (spreads := self._given(*SPREADS)):
            raise RequestError(
                spreads[0],
                f"The variance of {self.family} counts follows from their mean, so leave this "
                "out. For counts that scatter more, use negative_binomial with a `size`.",
            )
        for key in self._given("covariance", "autocorrelation"):
            if self.family != "normal":
                raise RequestError(key, "Only the family normal can have it. Leave one out.")
            clashing = [flags for flags in _LIMITS if any(getattr(self, flags) or ())]
            if key == "covariance":
                clashing += self._given(*SPREADS, "autocorrelation")
            if clashing:
                raise RequestError(key, f"It cannot go with `{clashing[0]}`. Leave one out.")

    def _check_values(self, observed: Mask) -> None:
        values = self.numbers("values")
        if self.family == "lognormal":
            advice = "Give a detection limit with `below_limit`, or choose another family."
            self._refuse("values", values <= 0, f"a lognormal value is above zero. {advice}")
        if self.family in COUNTS:
            is_odd = (values < 0) | (observed & (values != values.round()))
            advice = "Write null where nothing was counted, or choose another family."
            self._refuse("values", is_odd, f"a count is a whole number from 0 up. {advice}")
            self._refuse("values", values > self.numbers("trials"), "that is more than `trials`.")
        if self.below_limit and self.above_limit:
            both = np.logical_and(self.below_limit, self.above_limit)
            self._refuse("values", both, "it is flagged as both below and above. Keep one flag.")

    def _check_settings(self, observed: Mask) -> None:
        for key in set(self._given(*SETTINGS)) - self.named.keys():
            numbers = self.numbers(key)
            self._refuse(key, observed & np.isnan(numbers), "its value was observed. Add a number.")
            if key in SPREADS:
                self._refuse(key, numbers < 0, "it cannot be negative.")
            elif key in ("df", "size"):
                self._refuse(key, numbers <= 0, "it must be above zero.")
            elif key == "trials":
                is_odd = (numbers < 0) | (np.nan_to_num(numbers) % 1 != 0)
                self._refuse(key, is_odd, "it must be a whole number from 0 up.")
            elif key == "autocorrelation":
                self._refuse(key, np.abs(numbers) >= 1, "it must lie strictly between -1 and 1.")

    def _check_noise(self, observed: Mask) -> None:
        if not (spreads := self._given(*SPREADS)):
            if observed.any():
                raise RequestError(
                    "sd",
                    "The noise is missing. Give its standard deviation, or the name of a "
                    "parameter with `lower` 0 if it is to be estimated.",
                )
            return
        is_exact = observed & ~np.any([self.numbers(key) > 0 for key in spreads], axis=0)
        self._refuse(spreads[0], is_exact, "an observed value needs some noise. Make it positive.")

    def _refuse(self, key: str, is_wrong: Mask, why: str) -> None:
        """Raise for the first place that `is_wrong`."""
        if not is_wrong.any():
            return
        index, given = int(np.argmax(is_wrong)), getattr(self, key)
        if not isinstance(given, list):
            raise RequestError(key, f"It is {quoted(given)}, but {why}")
        where = f" (at x = {quoted(self.x[index])})" if self.x else ""
        found = f"Entry {index + 1:,}{where} is {quoted(given[index])}"
        raise RequestError(f"{key}[{index}]", f"{found}, but {why}")


def _check_covariance(rows: list[list[float]]) -> None:
    for index, row in enumerate(rows):
        if len(row) != len(rows):
            raise RequestError(
                f"covariance[{index}]",
                f"The row has {len(row):,} numbers, and the matrix {len(rows):,} rows. Make it "
                "square.",
            )
    matrix = np.array(rows)
    sd = np.sqrt(np.abs(np.diag(matrix)))
    # A file may hold four digits of each entry.
    if (lopsided := np.abs(matrix - matrix.T) > 1e-3 * np.outer(sd, sd)).any():
        i, j = np.argwhere(lopsided)[0]
        raise RequestError(
            f"covariance[{i}][{j}]",
            f"Row {i + 1}, column {j + 1} is {rows[i][j]}, and its mirror image is {rows[j][i]}. "
            "Give the whole symmetric matrix.",
        )
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise RequestError(
            "covariance",
            "It is not positive definite. Give it with more digits, or drop a value that the "
            "others determine.",
        ) from None
