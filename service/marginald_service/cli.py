"""The `marginald` command. Each flag comes from a field of the settings."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, TypeVar

from pydantic import ValidationError

from marginald_service.settings import ServeSettings, StartError
from marginald_worker import logs
from marginald_worker.models.plugins import PluginError
from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.settings import WorkerSettings

Settings = TypeVar("Settings", bound=WorkerSettings)

_LISTS = ("api_keys", "allow_callbacks", "models")
_LISTED_FIRST = ("host", "port", "data_dir", "workers", "redis_url", *_LISTS)


def main(arguments: Sequence[str] | None = None) -> None:
    flags = vars(_parser().parse_args(arguments))
    try:
        flags.pop("run")(flags)
    except (StartError, PluginError) as error:
        sys.exit(f"marginald: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def _serve(flags: dict[str, Any]) -> None:
    from marginald_service.serve import serve

    settings = _read(ServeSettings, flags)
    serve(settings, lambda url: print(f"marginald is listening at {url}", flush=True))


def _work(flags: dict[str, Any]) -> None:
    settings = _read(WorkerSettings, flags)
    if settings.redis_url is None:
        raise StartError("A worker needs --redis-url (MARGINALD_REDIS_URL), as its API has.")
    from marginald_worker.running.worker import Worker

    Worker(settings, settings.redis_url).run()
    # Threads that still compute for jobs now handed over are not to be waited for.
    os._exit(0)


def _demo(flags: dict[str, Any]) -> None:
    from marginald_service.demo import run_demo

    run_demo()


def _read(kind: type[Settings], flags: dict[str, Any]) -> Settings:
    flags |= {name: ",".join(flags[name]) for name in _LISTS if name in flags}
    try:
        settings = kind(**flags)
        AddressRule.parse(settings.allow_callbacks)
    except ValidationError as error:
        fault = error.errors()[0]
        names = [
            f"--{str(n).replace('_', '-')} (MARGINALD_{str(n).upper()}): " for n in fault["loc"]
        ]
        raise StartError("".join(names[:1]) + fault["msg"].removeprefix("Value error, ")) from None
    except ValueError as error:
        raise StartError(str(error)) from None
    logs.configure(settings.log_level)
    return settings


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "marginald", description="Marginal distributions of a black-box log posterior."
    )
    parser.add_argument("--version", action="version", version=version("marginald"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, run, kind, purpose in (
        ("serve", _serve, ServeSettings, "run the API, workers and an embedded store"),
        ("worker", _work, WorkerSettings, "add a worker to a service, through its Redis"),
        ("demo", _demo, None, "start everything, solve a real posterior, print it and exit"),
    ):
        epilog = kind and "Each flag is also a variable: --redis-url is MARGINALD_REDIS_URL."
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=epilog)
        command.set_defaults(run=run)
        fields = kind.model_fields if kind else {}
        for field in [
            *(n for n in _LISTED_FIRST if n in fields),
            *sorted(fields.keys() - _LISTED_FIRST),
        ]:
            default = fields[field].default
            shown = f" [{default}]" if isinstance(default, str | int | float) else ""
            command.add_argument(
                f"--{field.replace('_', '-')}",
                default=argparse.SUPPRESS,
                metavar=field.rpartition("_")[2].upper(),
                help=f"{fields[field].description}{shown}",
                **({"action": "extend", "nargs": "+"} if field in _LISTS else {}),  # type: ignore[arg-type]
            )
    return parser
