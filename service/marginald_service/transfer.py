"""`marginald export` and `marginald import`: move all that is stored, through a file."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from marginald_service.flags import read_settings
from marginald_service.processes.embedded import embedded_server
from marginald_service.settings import ServeSettings, StartError
from marginald_worker.store.archive import ArchiveError, export_store, import_store
from marginald_worker.store.script import UnavailableError


def run_export(command: argparse.ArgumentParser, words: list[str]) -> None:
    with _store(command, words, must_exist=True) as (redis_url, path):
        print(f"Jobs exported to {path}: {export_store(redis_url, path):,}")


def run_import(command: argparse.ArgumentParser, words: list[str]) -> None:
    with _store(command, words, must_exist=False) as (redis_url, path):
        print(f"Jobs imported from {path}: {import_store(redis_url, path):,}")


@contextmanager
def _store(
    command: argparse.ArgumentParser, words: list[str], must_exist: bool
) -> Iterator[tuple[str, Path]]:
    """The URL of the store that the arguments name, and the file."""
    command.epilog = "With neither flag, the store is the one that `marginald serve` would use."
    command.add_argument("file", type=Path, metavar="FILE", help="such as jobs.jsonl.gz")
    where = command.add_mutually_exclusive_group()
    where.add_argument("--data-dir", metavar="DIR", help="the embedded server's folder")
    where.add_argument("--redis-url", metavar="URL", help="an outside Redis or Valkey")
    given = {name: value for name, value in vars(command.parse_args(words)).items() if value}
    path = given.pop("file")
    try:
        settings = read_settings(ServeSettings, given)
        outside = None if "data_dir" in given else settings.redis_url
        if must_exist and not outside and not any(settings.data_dir.expanduser().glob("append*")):
            raise StartError(f"Nothing is stored in {settings.data_dir}. Set --data-dir.")
        with nullcontext(outside) if outside else embedded_server(settings) as redis_url:
            yield redis_url, path
    except (StartError, ArchiveError, UnavailableError) as error:
        sys.exit(f"marginald: {error}")
