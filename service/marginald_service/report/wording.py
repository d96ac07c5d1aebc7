"""Put numbers, codes and messages as a page shows them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict

from markupsafe import Markup, escape

from marginald_service.report.figures import figures
from marginald_worker.contract.result import PriorUsed

_HEADINGS = {
    "nan_density": "The function gave NaN",
    "noisy_density": "The function is noisy",
    "mass_at_bound": "Mass at a bound",
    "model_errors": "Errors at some points",
    "model_error": "An error in the function",
    "box_cuts_mass": "The box cuts off mass",
    "search_incomplete": "There may be other modes",
    "poor_fit": "The model does not explain the data",
    "wrong_gradient": "The gradient is wrong",
    "unused_output": "Part of the function's answer was not used",
    "model_changed": "The model has changed",
    "heavy_tail": "No sd: a heavy tail",
    "slow_quantity": "A quantity held the job back",
    "internal": "A fault in marginald",
}
_ERROR_PARTS = {
    "sampling": "Chance in where the points fell",
    "unsampled": "Mass expected where no point has checked it",
    "tabulating": "Smoothing the marginals",
    "quantities": "Derived quantities and latents",
    "unseen": "A feature that all the points could have missed",
    "previous": "A share of the last check's bound, in case it fell by luck",
}
_MOST_NAMES = 6


def number(value: float | None, scale: float | None = None, digits: int = 3) -> str:
    return "–" if value is None else figures(value, scale, digits).replace("-", "\N{MINUS SIGN}")


def heading(code: str) -> str:
    """Of a warning or an error."""
    return _HEADINGS.get(code) or code.replace("_", " ").capitalize()


def error_part(name: str) -> str:
    """What a part of the error bound stands for."""
    return _ERROR_PARTS.get(name) or heading(name)


def prose(message: str) -> Markup:
    """The message as HTML, with what it quotes in backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(message))))


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names) if more <= 1 else f"{', '.join(names[:_MOST_NAMES])} and {more} more"


def point(values: Mapping[str, float]) -> str:
    """With every digit, so that a failure can be reproduced."""
    return ", ".join(f"{name} = {value!r}" for name, value in values.items())


def prior(used: PriorUsed) -> str:
    fields = asdict(used.prior)
    family = fields.pop("family")
    text = ", ".join(f"{name}={value:g}" for name, value in fields.items())
    name = f"{family}({text})" if text else str(family)
    ends = {"from": used.lower, "up to" if used.lower is None else "to": used.upper}
    return name + "".join(f" {word} {end:g}" for word, end in ends.items() if end is not None)


def duration(seconds: float) -> str:
    """Rough, in the largest unit of which there are at least two."""
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
