"""Turn the fields of the settings into flags, and the flags back into settings."""

import argparse
from typing import Any, TypeVar

from pydantic import ValidationError

from marginald_service.serve_settings import StartError
from marginald_worker import logs
from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.worker_settings import WorkerSettings

Settings = TypeVar("Settings", bound=WorkerSettings)

_LISTS = ("api_keys", "allow_callbacks", "models")
_LISTED_FIRST = ("host", "port", "data_dir", "workers", "redis_url", *_LISTS)


def add_flags(command: argparse.ArgumentParser, kind: type[WorkerSettings]) -> None:
    command.epilog = "Each flag is also a variable: --redis-url is MARGINALD_REDIS_URL."
    fields = kind.model_fields
    for field in [
        *(name for name in _LISTED_FIRST if name in fields),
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


def read_settings(kind: type[Settings], flags: dict[str, Any]) -> Settings:
    """The settings that the flags and variables give. Logging is set up by them."""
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
