"""Choose the engine that suits the arguments `pool`, `workers` and `timeout`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from marginald_client.engine import Engine
from marginald_client.executors import Dask, Executor
from marginald_client.multiprocessing_pool import MultiprocessingPool
from marginald_client.processes import Processes


class _Threads(Engine):
    """For a simulator whose runs are processes already: each caller's thread waits for one."""

    is_concurrent = True


@contextmanager
def engine_for(
    pool: Any, workers: int | None, timeout: float | None, *, runs_programs: bool = False
) -> Iterator[Engine]:
    """Raises at once if the arguments make no sense. Processes start only when they are needed."""
    engine = _choose(pool, workers, timeout, runs_programs)
    try:
        yield engine
    finally:
        engine.close()


def _choose(pool: Any, workers: int | None, timeout: float | None, runs_programs: bool) -> Engine:
    if workers is not None and not _is_count(workers):
        raise ValueError(f"`workers` must be a whole number above 0, not {workers!r}.")
    if timeout is not None and not timeout > 0:
        raise ValueError(f"`timeout` must be a number of seconds above 0, not {timeout!r}.")
    if pool is None and workers is None and timeout is None:
        return Engine()
    if pool is None or _is_count(pool):
        count = int(pool or workers or 1)
        return _Threads(count) if runs_programs and timeout is None else Processes(count, timeout)
    if timeout is not None:
        raise ValueError("`timeout` kills a process, so it needs `pool` to be a number.")
    if hasattr(pool, "nthreads") and hasattr(pool, "get_executor"):
        return Dask(pool, None, workers)
    if hasattr(getattr(pool, "_client", None), "nthreads"):
        return Dask(pool._client, pool, workers)
    sizes = (getattr(pool, name, None) for name in ("_max_workers", "_processes", "size"))
    width = workers or next(filter(_is_count, sizes), None) or os.cpu_count() or 1
    if hasattr(pool, "submit"):
        return Executor(pool, width)
    if hasattr(pool, "apply_async"):
        return MultiprocessingPool(pool, width)
    if hasattr(pool, "map"):
        return Engine(width, pool.map)
    raise ValueError(
        "`pool` must be a number of processes above 0, an executor, a Dask client, or an object "
        f"with `map`, not {pool!r}."
    )


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value > 0)
