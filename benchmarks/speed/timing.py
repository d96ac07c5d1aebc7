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


def row(what: str, first: float, second: float, target: str) -> tuple[str, ...]:
    scale, unit = (1000, "ms") if max(first, second) < 0.1 else (1, "s")
    return (
        what,
        f"{scale * first:.2f} / {scale * second:.2f} {unit}",
        f"{first / second:.2f}",
        target,
    )
