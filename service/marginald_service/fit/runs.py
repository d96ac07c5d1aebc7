"""Run the user's model at points, several at once, and say what becomes of the first failures."""

import asyncio
import math
import sys
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from marginald_client.programs import RunError, SetupError
from marginald_client.programs.simulator import Observations, Point, Record, Simulator
from marginald_client.programs.slots import FILES_PER_SLOT
from marginald_service.fit.session import FitError
from marginald_service.fit.terminal import say

# For connections to the service, and for the files that are open while a run is read.
_SPARE_FILES = 150
_CLOSE_SECONDS = 0.1


class Runs:
    """Up to `width` runs at once, each waited for by a thread."""

    def __init__(self, simulator: Simulator, width: int) -> None:
        _allow_open_files(width)
        self._simulator, self._most = simulator, width
        self.fingerprint = simulator.fingerprint()
        self._threads = ThreadPoolExecutor(width)
        self._started: set[Future[Record]] = set()
        self._alone = asyncio.Lock()
        self._has_succeeded = False
        self._last_fault: str | None = None

    @property
    def is_on_trial(self) -> bool:
        """Whether runs are made alone, as they are until one has shown that the set-up works."""
        return self._simulator.runs_first_alone and not self._has_succeeded

    @property
    def width(self) -> int:
        return 1 if self.is_on_trial else self._most

    def predict(self, observations: Observations) -> None:
        """Read these series from each run, as a resumed job has them."""
        self._simulator = self._simulator.for_observations(observations)

    async def evaluate(self, names: list[str], values: list[float]) -> Record:
        """One record of a batch's answer. If the run failed, it has `error`."""
        point = dict(zip(names, values, strict=True))
        async with self._alone:
            if self.is_on_trial:
                return await self._run(point)
        return await self._run(point)

    def close(self) -> None:
        """End the runs under way, and remove their folders."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._simulator.close()
        # A run that was just starting may have come after that.
        while wait([run for run in self._started if not run.done()], _CLOSE_SECONDS).not_done:
            self._simulator.close()

    async def _run(self, point: Point) -> Record:
        self._started = {run for run in self._started if not run.done()}
        self._started.add(run := self._threads.submit(self._simulator.run, point))
        try:
            record = await asyncio.wrap_future(run)
        except SetupError as error:
            raise FitError(str(error)) from error
        except RunError as error:
            self._tell(error)
            return {"error": str(error)}
        self._has_succeeded = True
        return dict(_strict(record))

    def _tell(self, error: RunError) -> None:
        if not self._has_succeeded and self._last_fault is None:
            say(f"The first run failed. {error}\n{error.report}".strip())
        elif error.folder:
            how = " in the same way." if str(error) == self._last_fault else f". {error}"
            say(f"A run failed{how}\nIts folder is kept as {error.folder}")
        self._last_fault = str(error)


def _strict(value: Any) -> Any:
    """With infinity and NaN as text, since strict JSON has neither."""
    if isinstance(value, dict):
        return {name: _strict(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_strict(each) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _allow_open_files(width: int) -> None:
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = (FILES_PER_SLOT + 1) * width + min(_SPARE_FILES, 20 + width)
    if soft == resource.RLIM_INFINITY or needed <= soft:
        return
    if hard != resource.RLIM_INFINITY and needed > hard:
        raise FitError(
            f"--jobs {width} needs {needed:,} open files, and the limit is {hard:,}. Run fewer at "
            "once, or raise `ulimit -n`."
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
