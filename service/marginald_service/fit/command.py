"""Run `marginald fit`: submit or resume a job, follow it, and give its result."""

import asyncio
import io
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from marginald_client.cases.priors import describe
from marginald_client.programs import SetupError
from marginald_service.fit.arguments import Arguments
from marginald_service.fit.batch_loop import Puller
from marginald_service.fit.building import build_changes, build_request, pool_fields, read_request
from marginald_service.fit.model_check import check_model
from marginald_service.fit.own_model import OwnModel, read_own_model
from marginald_service.fit.runs import Runs
from marginald_service.fit.session import FitError, Session, job_path
from marginald_service.fit.terminal import Progress, say, summary_text

_NOT_CONVERGED = 3
_LOOK_SECONDS = 0.5
_FAREWELL_SECONDS = 5

Job = dict[str, Any]


def run_fit(arguments: Arguments) -> int:
    """Returns the exit status. Raises `FitError` if there is no result."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not suit the locale
    from_file = read_request(arguments.flags.request)
    own = read_own_model(arguments, from_file)
    runs = None
    try:
        if own.simulator:
            runs = Runs(own.simulator, arguments.flags.jobs)
        return asyncio.run(_fit(arguments, from_file, own, runs, Session(arguments.flags.url)))
    except SetupError as error:
        raise FitError(str(error)) from error
    except asyncio.CancelledError:
        return 128 + signal.SIGTERM
    finally:
        if runs:
            runs.close()


async def _fit(
    arguments: Arguments,
    from_file: dict[str, Any],
    own: OwnModel,
    runs: Runs | None,
    session: Session,
) -> int:
    flags = arguments.flags
    _stop_on_signals()
    async with session.http:
        if flags.cancel:
            job = (await session.call("POST", f"{job_path(flags.cancel)}/cancel")).json()
            say(f"Job {job['id']} is {job['status']}. {_kept(job)}")
            return 0
        if flags.resume:
            job_id = await _resume(arguments, from_file, own, runs, session)
        else:
            job_id = await _submit(arguments, from_file, own, session)
        job = await session.get(job_path(job_id))
        if not flags.quiet:
            say(f"Job {job_id}: {session.url}{job_path(job_id)}/report")
        puller = Puller(session, job_id, runs, takes_over=bool(flags.resume)) if runs else None
        try:
            job = await _follow(session, job, puller, flags.quiet)
        except asyncio.CancelledError:
            await _leave(session, job, puller, None)
            raise
        except FitError as error:
            await _leave(session, job, puller, str(error))
            raise FitError(f"{error}\n{_how_to_go_on(job)}") from error
        return await _deliver(arguments, session, job)


def _stop_on_signals() -> None:
    """A scheduler's SIGTERM, Ctrl-\\ and a closed terminal are treated as Ctrl-C is."""
    if sys.platform != "win32" and (task := asyncio.current_task()):
        for number in (signal.SIGTERM, signal.SIGQUIT, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)


async def _submit(
    arguments: Arguments, from_file: dict[str, Any], own: OwnModel, session: Session
) -> str:
    request = build_request(arguments, from_file, own, await _described(arguments.model, session))
    if request.get("pull") and not own.simulator:
        raise FitError("A pull job needs a program. Put it after --.")
    job_id = await session.create("/v1/jobs", request)
    if own.case:
        say("\n".join([describe(request["parameters"]), *own.case.notes]))
    return job_id


async def _resume(
    arguments: Arguments,
    from_file: dict[str, Any],
    own: OwnModel,
    runs: Runs | None,
    session: Session,
) -> str:
    """The id of the job to follow: the same one, or a new one that refines it."""
    job = await session.get(job_path(arguments.flags.resume))
    if arguments.model and arguments.model != job["model"]:
        raise FitError(f"Job {job['id']} is not of the model {arguments.model}.")
    model = await _described(job["model"], session) if arguments.flags.priors else None
    changes, kept = build_changes(arguments, from_file, own, model)
    if kept:
        fields = ", ".join(kept).replace("data", "data and priors")
        say(f"The job keeps its own {fields}. For others, leave out --resume.")
    is_done = job["status"] == "succeeded" and not changes
    if runs and job["source"] != "pull":
        raise FitError(f"Job {job['id']} takes no program.")
    if not (runs or is_done) and job["source"] == "pull":
        raise FitError(f"Job {job['id']} needs its program, after --.")
    if runs and not own.fields and (series := await _observations(session, job["id"])):
        runs.predict(series)
    if job["ended_at"] is not None and not is_done:
        changes = (pool_fields(arguments) if runs else {}) | changes
        return await _refine(session, job["id"], changes, runs)
    if runs:
        await check_model(session, job["id"], runs)
    if changes and not arguments.flags.quiet:
        say("The job has not ended, so it keeps its own request. To change that, --cancel it.")
    return str(job["id"])


async def _refine(session: Session, old_id: str, changes: Job, runs: Runs | None) -> str:
    """The id of a new job that goes on from an ended one, once the model is known to be the same.

    It is checked against the new job, whose series may be longer.
    """
    job_id = await session.create(f"{job_path(old_id)}/refine", changes)
    try:
        if runs:
            await check_model(session, job_id, runs)
    except BaseException:
        session.is_patient = False
        with suppress(FitError):
            await session.call("DELETE", job_path(job_id))
        raise
    return job_id


async def _observations(session: Session, job_id: str) -> dict[str, Any]:
    try:
        return dict(await session.get(f"{job_path(job_id)}/observations"))
    except FitError as error:
        if error.status == 404:  # an older service, which has no calibrations
            return {}
        raise


async def _described(model: str | None, session: Session) -> dict[str, Any] | None:
    return await session.get(f"/v1/models/{quote(model, safe='')}") if model else None


async def _follow(session: Session, job: Job, puller: Puller | None, quiet: bool) -> Job:
    """The job once it has ended."""
    progress = Progress(job, quiet=quiet)
    pulling = asyncio.create_task(puller.run()) if puller and not job["ended_at"] else None
    try:
        while job["ended_at"] is None:
            job = await session.get(job_path(job["id"]), wait=_LOOK_SECONDS)
            if pulling and pulling.done():
                pulling.result()
            progress.show(job)
        return job
    finally:
        progress.close()
        if pulling and pulling.cancel():
            await asyncio.wait([pulling])


async def _leave(session: Session, job: Job, puller: Puller | None, error: str | None) -> None:
    """Leave a job that has not ended. A pull job stays open, since others may be answering it."""
    session.is_patient, interim = False, None
    with suppress(FitError, TimeoutError):
        async with asyncio.timeout(_FAREWELL_SECONDS):
            if puller:
                await puller.give_back(error)
            elif error is None:
                await session.call("POST", f"{job_path(job['id'])}/cancel")
            job |= await session.get(job_path(job["id"]))  # for the date until which it is kept
            interim = await session.get(f"{job_path(job['id'])}/interim")
    if error is None:
        answer = f"The answer so far:\n{summary_text(interim)}\n" if interim else ""
        say(f"Interrupted. {answer}{_how_to_go_on(job)}")


async def _deliver(arguments: Arguments, session: Session, job: Job) -> int:
    flags, path = arguments.flags, job_path(job["id"])
    if "summary" in job:
        result = (await session.call("GET", f"{path}/result")).text if flags.json else None
        print(result or summary_text(job["summary"]), flush=True)
        if flags.draws:
            _write(flags.draws, (await session.call("GET", f"{path}/draws.csv")).content, job)
        if flags.predictions:
            table = await session.call("GET", f"{path}/predictions.csv")
            _write(flags.predictions, table.content, job)
    if flags.report:
        page = await session.call("GET", f"{path}/report", params={"standalone": "true"})
        _write(flags.report, page.content, job)
    if "summary" not in job:
        why = f"failed. {job['error']['detail']}" if "error" in job else "was cancelled."
        raise FitError(f"The job {why}\n{_how_to_go_on(job)}")
    if job["converged"]:
        return 0
    say(
        f"It did not converge. To go on, add --resume {job['id']} and a larger budget. {_kept(job)}"
    )
    return _NOT_CONVERGED


def _write(file: Path, content: bytes, job: Job) -> None:
    try:
        file.write_bytes(content)
    except OSError as error:
        raise FitError(
            f"Cannot write {file}: {error.strerror}. The result is kept: ask for it again with "
            f"`marginald fit --resume {job['id']}`."
        ) from error


def _how_to_go_on(job: Job) -> str:
    return f"{_kept(job)} To go on, repeat the command with --resume {job['id']}"


def _kept(job: Job) -> str:
    until = job["expires_at"][:10] if job.get("expires_at") else "you delete it"
    return f"The job's evaluations are kept until {until}."
