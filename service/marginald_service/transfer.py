"""`marginald export` and `marginald import`: move one job, or a whole store, through a file."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from marginald_service.flags import read_settings
from marginald_service.local.folder import LocalServiceError
from marginald_service.processes.embedded import embedded_server
from marginald_service.processes.retention import recorded_retention
from marginald_service.remote import Remote, RemoteError, job_path
from marginald_service.security import LOCAL_OWNER, owner_of
from marginald_service.serve_settings import ServeSettings, StartError
from marginald_worker.store.archive import export_store, import_store, jobs_in
from marginald_worker.store.pieces import ArchiveError, job_in
from marginald_worker.store.script import UnavailableError

_STORE_FLAGS = ("data_dir", "redis_url", "retention_seconds", "for_key")


def run_export(command: argparse.ArgumentParser, words: list[str]) -> None:
    command.add_argument("--job", metavar="ID", help="only this job, from a running service")
    given = _parse(command, words)
    with _plainly():
        _check_flags(given, is_one_job=given.job is not None)
        if given.job is not None:
            _export_job(given.job, given.file, given.url)
            return
        with _store(given, must_exist=True) as (redis_url, settings):
            count = export_store(redis_url, given.file, settings.shelf)
        print(f"Jobs exported to {given.file}: {count:,}")


def run_import(command: argparse.ArgumentParser, words: list[str]) -> None:
    command.add_argument(
        "--for-key", metavar="KEY", help="give this API key the jobs of a service that had no keys"
    )
    command.add_argument(
        "--retention-seconds", metavar="forever", help="take the dates of expiry from all the jobs"
    )
    given = _parse(command, words)
    with _plainly():
        is_one_job = job_in(given.file) is not None
        _check_flags(given, is_one_job)
        if is_one_job:
            _import_job(given.file, given.url)
        else:
            _import_store(given)


def _parse(command: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    command.epilog = (
        "One job goes through a running service, by default the local one. A whole store needs "
        "its service stopped, and is by default that of `marginald serve`."
    )
    command.add_argument("file", type=Path, metavar="FILE", help="such as jobs.jsonl.gz")
    where = command.add_mutually_exclusive_group()
    where.add_argument("--url", help="for one job: a service other than the local one")
    where.add_argument("--data-dir", metavar="DIR", help="the embedded server's folder")
    where.add_argument("--redis-url", metavar="URL", help="an outside Redis or Valkey")
    return command.parse_args(words)


def _check_flags(given: argparse.Namespace, is_one_job: bool) -> None:
    if is_one_job and (wrong := [name for name in _STORE_FLAGS if getattr(given, name, None)]):
        raise StartError(
            f"--{wrong[0].replace('_', '-')} is for a whole store. One job goes through a service: "
            "give --url, or set MARGINALD_DATA_DIR to choose the local service's folder."
        )
    if given.url and not is_one_job:
        raise StartError(
            "--url is for one job, as in `marginald export FILE --job ID`. For a whole store, give "
            "--data-dir or --redis-url."
        )


def _export_job(job_id: str, path: Path, url: str | None) -> None:
    if path.exists():
        raise ArchiveError(f"{path} exists. Give the name of a new file.")
    draft = path.with_name(f"{path.name}.part")
    try:
        with Remote(url).stream("GET", f"{job_path(job_id)}/export") as reply:
            with draft.open("wb") as file:
                file.writelines(reply.iter_bytes())
            draft.replace(path)
    except OSError as error:
        raise ArchiveError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)
    print(f"Exported job {job_id} to {path}. `marginald import` adds it to any service.")


def _import_job(path: Path, url: str | None) -> None:
    with path.open("rb") as file:
        headers = {"Content-Type": "application/gzip"}
        reply = Remote(url).call("POST", "/v1/jobs/import", content=file, headers=headers)
    job = reply.json()
    news = "Imported" if reply.status_code == 201 else "The service already has"
    kept = f"until {job['expires_at'][:10]}" if job["expires_at"] else "until you delete it"
    count = job["progress"]["evaluations"]
    print(f"{news} job {job['id']}, with {count:,} evaluations. It is kept {kept}.")


def _import_store(given: argparse.Namespace) -> None:
    new_owner = (LOCAL_OWNER, owner_of(given.for_key.encode())) if given.for_key else None
    with _store(given, must_exist=False) as (redis_url, settings):
        count = import_store(
            redis_url, given.file, new_owner, settings.shelf, settings.keeps_for_good
        )
    print(f"Jobs imported from {given.file}: {count:,}")
    if not settings.keeps_for_good and (expired := len(jobs_in(given.file)) - count):
        print(
            f"Jobs left out, since their date of expiry has passed: {expired:,}. To keep them, "
            "import into an empty store with `--retention-seconds forever`.",
            file=sys.stderr,
        )


@contextmanager
def _store(given: argparse.Namespace, must_exist: bool) -> Iterator[tuple[str, ServeSettings]]:
    """The URL and the settings of the store that the arguments name."""
    flags = {name: value for name in _STORE_FLAGS[:3] if (value := getattr(given, name, None))}
    settings = read_settings(ServeSettings, flags | ({"redis_url": None} if given.data_dir else {}))
    outside = settings.redis_url
    if must_exist and not outside:
        if not any(settings.folder.glob("append*")):
            raise StartError(f"Nothing is stored in {settings.data_dir}. Set --data-dir.")
        if seconds := recorded_retention(settings.folder):  # an export leaves the dates alone
            settings = settings.model_copy(update={"retention_seconds": seconds})
    with nullcontext(outside) if outside else embedded_server(settings) as redis_url:
        yield redis_url, settings


@contextmanager
def _plainly() -> Iterator[None]:
    try:
        yield
    except (StartError, ArchiveError, UnavailableError, RemoteError, LocalServiceError) as error:
        sys.exit(f"marginald: {error}")
