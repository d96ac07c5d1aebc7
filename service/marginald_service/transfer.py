"""`marginald export` and `marginald import`: move all that is stored, through a file."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from marginald_service.flags import read_settings
from marginald_service.processes.embedded import embedded_server
from marginald_service.security import LOCAL_OWNER, owner_of
from marginald_service.serve_settings import ServeSettings, StartError
from marginald_worker.store.archive import ArchiveError, export_store, import_store
from marginald_worker.store.script import UnavailableError


def run_export(command: argparse.ArgumentParser, words: list[str]) -> None:
    given = _parse(command, words)
    with _store(given, must_exist=True) as redis_url:
        print(f"Jobs exported to {given.file}: {export_store(redis_url, given.file):,}")


def run_import(command: argparse.ArgumentParser, words: list[str]) -> None:
    command.add_argument(
        "--for-key", metavar="KEY", help="give this API key the jobs of a service that had no keys"
    )
    given = _parse(command, words)
    new_owner = (LOCAL_OWNER, owner_of(given.for_key.encode())) if given.for_key else None
    with _store(given, must_exist=False) as redis_url:
        print(
            f"Jobs imported from {given.file}: {import_store(redis_url, given.file, new_owner):,}"
        )


def _parse(command: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    command.epilog = "Without --data-dir or --redis-url, the store is that of `marginald serve`."
    command.add_argument("file", type=Path, metavar="FILE", help="such as jobs.jsonl.gz")
    where = command.add_mutually_exclusive_group()
    where.add_argument("--data-dir", metavar="DIR", help="the embedded server's folder")
    where.add_argument("--redis-url", metavar="URL", help="an outside Redis or Valkey")
    return command.parse_args(words)


@contextmanager
def _store(given: argparse.Namespace, must_exist: bool) -> Iterator[str]:
    """The URL of the store that the arguments name."""
    flags = {name: value for name in ("data_dir", "redis_url") if (value := getattr(given, name))}
    try:
        settings = read_settings(ServeSettings, flags)
        outside = None if given.data_dir else settings.redis_url
        if must_exist and not outside and not any(settings.data_dir.expanduser().glob("append*")):
            raise StartError(f"Nothing is stored in {settings.data_dir}. Set --data-dir.")
        with nullcontext(outside) if outside else embedded_server(settings) as redis_url:
            yield redis_url
    except (StartError, ArchiveError, UnavailableError) as error:
        sys.exit(f"marginald: {error}")
