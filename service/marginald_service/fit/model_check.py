"""Have the service compare the user's model with the values that a job has stored."""

import asyncio
from typing import Any

from marginald_service.fit.runs import Runs
from marginald_service.fit.session import FitError, Session, job_path

# A passing fault must not be taken for another model.
_ATTEMPTS = 3
_ADVICE = (
    "Nothing was stored. To go on with the job, give the program and files that it had. To fit the "
    "changed ones, leave out --resume."
)


async def check_model(session: Session, job_id: str, runs: Runs) -> None:
    """Raises `FitError`, with the code `model_changed`, unless it is the model that the job had."""
    path, query = f"{job_path(job_id)}/check", {"fingerprint": runs.fingerprint}
    try:
        response = await session.call("POST", path, params=query)
    except FitError as error:
        if error.status == 404:  # an older service, which has no such check
            return
        raise
    while response.status_code == 200:
        batch = response.json()
        answers = (_answer(runs, batch["names"], point) for point in batch["points"])
        records = await asyncio.gather(*answers)
        target = f"{path}/{batch['batch_id']}"
        try:
            response = await session.call("PUT", target, params=query, json=records)
        except FitError as error:
            if error.code != "model_changed":
                raise
            raise FitError(f"{error}\n{_ADVICE}", error.code) from error


async def _answer(runs: Runs, names: list[str], point: list[float]) -> dict[str, Any]:
    for _ in range(_ATTEMPTS):
        if not (record := await runs.evaluate(names, point)).get("error"):
            break
    return record
