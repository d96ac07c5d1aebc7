import time
from collections.abc import Callable
from statistics import median


def seconds(action: Callable[[], object], repeats: int = 1) -> float:
    """The median of so many runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return median(times)


def in_turn(
    first: Callable[[], float], second: Callable[[], float], repeats: int
) -> tuple[float, float]:
    """The medians of two timings, which alternate because a shared machine's speed drifts."""
    pairs = [(first(), second()) for _ in range(repeats)]
    return median(pair[0] for pair in pairs), median(pair[1] for pair in pairs)


def row(what: str, first: float, second: float, target: str) -> tuple[str, ...]:
    scale, unit = (1000, "ms") if max(first, second) < 0.1 else (1, "s")
    return (
        what,
        f"{scale * first:.2f} / {scale * second:.2f} {unit}",
        f"{first / second:.2f}",
        target,
    )
