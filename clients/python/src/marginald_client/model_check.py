"""Have the service compare the user's function with the values that a job has stored."""

import httpx

from marginald_client.errors import MarginaldError
from marginald_client.evaluator import Evaluator, could_not_run
from marginald_client.function import Failure
from marginald_client.messages import tell
from marginald_client.service import Service


def check_model(
    service: Service, job_id: str, evaluator: Evaluator, *, is_shown: bool, owner: str | None = None
) -> None:
    """Raises `MarginaldError`, with the code `model_changed`, unless it is the job's own model.

    Errors name the job `owner`, if the job that is checked took its evaluations over from that.
    """
    path, owner = f"/v1/jobs/{job_id}/check", owner or job_id
    query = httpx.QueryParams(fingerprint=evaluator.fingerprint)
    response = service.call("POST", f"{path}?{query}")
    if is_shown and response.status_code == 200:
        count = len(response.json()["points"])
        tell(f"Running the model again at {count} stored points, to see that it is unchanged.")
    while response.status_code == 200:
        batch = response.json()
        try:
            answers = evaluator.answers_from_all_workers(batch)
        except Exception as error:
            raise could_not_run(error, owner) from error
        records = evaluator.records(batch, answers)
        try:
            response = service.call("PUT", f"{path}/{batch['batch_id']}?{query}", records)
        except MarginaldError as error:
            detail = error.detail
            if error.code == "model_changed":
                detail += f" In Python, fetch_evaluations({owner!r}) gives those points."
            cause = next((each.cause for each in answers if isinstance(each, Failure)), None)
            raise MarginaldError(error.code, detail, owner) from cause
