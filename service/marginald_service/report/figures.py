"""Write a number with as many figures as it deserves."""

import math
from collections.abc import Mapping


def figures(value: float, scale: float | None = None, digits: int = 3) -> str:
    """With enough figures to show `digits` of `scale`, which is the value itself by default."""
    if value == 0:
        return "0"
    last = math.floor(math.log10(abs(scale or value))) - digits + 1
    first = math.floor(math.log10(abs(value)))
    if last < -6 or (first > 6 and last > 2):
        text = f"{value:.{min(max(first - last, 0), 15)}e}"
        return text.replace("e+0", "e").replace("e-0", "e-")
    return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"


def spread(quantiles: Mapping[str, float], sd: float | None) -> float | None:
    """The scale to which a marginal's numbers are rounded: as a rule, its interquartile range.

    An angle whose mass lies across its bounds has quartiles far apart, and a small sd.
    """
    widths = quantiles["0.75"] - quantiles["0.25"], 2 * (sd or 0)
    return min(filter(None, widths), default=None)
