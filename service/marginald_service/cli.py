"""The `marginald` command. Each subcommand imports only what it needs, so `local` is quick."""

import argparse
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(
        "marginald", description="Marginal distributions of a black-box log posterior."
    )
    parser.add_argument("--version", action="version", version=version("marginald"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    parsers = {
        name: commands.add_parser(name, help=purpose, description=purpose)
        for name, (_, purpose) in _COMMANDS.items()
    }
    if not words or words[0] not in _COMMANDS:
        parser.parse_args(words)  # prints the help, the version or the fault, and exits
    run, _ = _COMMANDS[words[0]]
    try:
        run(parsers[words[0]], words[1:])
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # as in `marginald jobs | head`
        os._exit(141)


@contextmanager
def _plainly(*errors: type[Exception]) -> Iterator[None]:
    """Ends with the message of one of these errors, and no traceback."""
    try:
        yield
    except errors as error:
        sys.exit(f"marginald: {error}")


def _serve(command: argparse.ArgumentParser, words: list[str]) -> None:
    from marginald_service.flags import add_flags, read_settings
    from marginald_service.serve import serve
    from marginald_service.serve_settings import ServeSettings, StartError
    from marginald_worker.models.plugins import PluginError

    add_flags(command, ServeSettings)
    with _plainly(StartError, PluginError):
        settings = read_settings(ServeSettings, vars(command.parse_args(words)))
        serve(settings, lambda url: print(f"marginald is listening at {url}", flush=True))


def _work(command: argparse.ArgumentParser, words: list[str]) -> None:
    from marginald_service.flags import add_flags, read_settings
    from marginald_service.serve_settings import StartError
    from marginald_worker.models.plugins import PluginError
    from marginald_worker.worker_settings import WorkerSettings

    add_flags(command, WorkerSettings)
    with _plainly(StartError, PluginError):
        settings = read_settings(WorkerSettings, vars(command.parse_args(words)))
        if settings.redis_url is None:
            raise StartError("A worker needs --redis-url (MARGINALD_REDIS_URL), as its API has.")
        from marginald_service.serve import check_store
        from marginald_worker.running.worker import Worker

        check_store(settings.redis_url)
        Worker(settings, settings.redis_url).run()
    # Threads that still compute for jobs now handed over are not to be waited for.
    os._exit(0)


def _local(command: argparse.ArgumentParser, words: list[str]) -> None:
    from marginald_service.local.folder import LocalServiceError
    from marginald_service.local.launch import local_url, stop_local

    command.epilog = "It stops after MARGINALD_IDLE_SECONDS (600) with no job and no client."
    command.add_argument("--stop", action="store_true", help="stop it now; its jobs are kept")
    with _plainly(LocalServiceError):
        if not command.parse_args(words).stop:
            print(local_url())
        else:
            print("The local service has stopped." if stop_local() else "No local service runs.")


def _jobs(command: argparse.ArgumentParser, words: list[str]) -> None:
    from marginald_service.job_commands import run_jobs
    from marginald_service.local.folder import LocalServiceError
    from marginald_service.remote import RemoteError

    with _plainly(RemoteError, LocalServiceError):
        run_jobs(command, words)


def _export(command: argparse.ArgumentParser, words: list[str]) -> None:
    from marginald_service.transfer import run_export

    run_export(command, words)


def _import(command: argparse.ArgumentParser, words: list[str]) -> None:
    from marginald_service.transfer import run_import

    run_import(command, words)


def _fit(command: argparse.ArgumentParser, words: list[str]) -> None:
    from marginald_service.fit.arguments import read_arguments
    from marginald_service.fit.command import run_fit
    from marginald_service.fit.session import FitError
    from marginald_service.local.folder import LocalServiceError

    with _plainly(FitError, LocalServiceError):
        sys.exit(run_fit(read_arguments(command, words)))


def _demo(command: argparse.ArgumentParser, words: list[str]) -> None:
    from marginald_service.demo import run_demo
    from marginald_service.serve_settings import StartError

    command.parse_args(words)
    with _plainly(StartError):
        run_demo()


_COMMANDS = {
    "fit": (_fit, "fit a program, a PEST case, a PEtab problem, or a model of a table"),
    "serve": (_serve, "run the API, workers and an embedded store"),
    "worker": (_work, "add a worker to a service, through its Redis"),
    "local": (_local, "print the URL of your local service, and start it if need be"),
    "jobs": (_jobs, "list your jobs with their sizes, and delete or prune them"),
    "export": (_export, "write one job, or all that a store holds, to a file"),
    "import": (_import, "add an exported job to a service, or fill an empty store from a file"),
    "demo": (_demo, "start everything, solve a real posterior, print it and exit"),
}
