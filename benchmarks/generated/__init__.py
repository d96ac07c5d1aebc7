"""Posteriors with exact answers, drawn anew for each seed.

`generate(kind, seed)` gives an inference problem and its truth. The truths come from closed forms
or from quadrature, and use none of the product's numerics.
"""

from collections.abc import Callable
from zlib import crc32

import numpy as np

from benchmarks.generated import calibrations, gradients, mixtures, shapes
from benchmarks.generated.case import Case

Kind = Callable[[np.random.Generator], Case]

GROUPS: dict[str, dict[str, Kind]] = {
    "shapes": shapes.KINDS,
    "mixtures": mixtures.KINDS,
    "calibrations": calibrations.KINDS,
    "gradients": gradients.KINDS,
}
KINDS = {name: kind for group in GROUPS.values() for name, kind in group.items()}


def generate(kind: str, seed: int) -> Case:
    return KINDS[kind](np.random.default_rng([seed, crc32(kind.encode())]))
