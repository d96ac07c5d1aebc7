"""`marginald serve`: the API, its workers and, unless another is given, a store."""

import logging
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from marginald_service.processes.children import Command, supervised
from marginald_service.processes.embedded import embedded_server
from marginald_service.serve_settings import ServeSettings, StartError
from marginald_worker.worker_settings import WorkerSettings

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_SHUTDOWN_SECONDS = 3


def serve(
    settings: ServeSettings,
    on_listening: Callable[[str], None],
    on_app: Callable[[Any], None] = lambda app: None,
) -> None:
    """Run until SIGTERM or Ctrl-C.

    `on_listening` is given the service's URL, and `on_app` the FastAPI app before it starts.
    """
    for number in (signal.SIGTERM, signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGINT:
            signal.signal(number, _leave)
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(settings.host, settings.port))
        redis_url = settings.redis_url or stack.enter_context(embedded_server(settings))
        check_store(redis_url)
        stack.enter_context(supervised([_worker(settings, redis_url)] * settings.workers))
        stack.callback(_ignore_signals)
        _run_api(settings, redis_url, listener, on_listening, on_app)


def check_store(redis_url: str) -> None:
    """Raises `StartError` for a store that would lose or strand jobs, or has a newer format."""
    from marginald_worker.store.connection import check_at_start
    from marginald_worker.store.script import UnfitError

    try:
        check_at_start(redis_url)
    except UnfitError as error:
        raise StartError(str(error)) from error


def _leave(number: int, frame: object) -> None:
    raise SystemExit(0)


def _ignore_signals() -> None:
    """A second Ctrl-C must not cut short the stopping of the children."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0].lower()
        raise StartError(
            f"Cannot listen on {host} port {port}: {reason}. Set another --port or --host."
        ) from error
    # Connections inherit this. Without it, a reply sent in two writes waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _worker(settings: ServeSettings, redis_url: str) -> Command:
    """Settings travel as variables, since a command line is there for all to read."""
    values = {name: getattr(settings, name) for name in WorkerSettings.model_fields}
    values |= {"redis_url": redis_url, "allow_callbacks": settings.callbacks_allowed}
    variables = {
        f"MARGINALD_{name.upper()}": ",".join(value) if isinstance(value, tuple) else str(value)
        for name, value in values.items()
        if value is not None
    }
    # -P keeps a file in the current directory from shadowing a library.
    arguments = [sys.executable, "-P", "-m", "marginald_service", "worker"]
    return Command("worker", arguments, variables | _ONE_THREAD | {"MARGINALD_API_KEYS": ""})


def _run_api(
    settings: ServeSettings,
    redis_url: str,
    listener: socket.socket,
    on_listening: Callable[[str], None],
    on_app: Callable[[Any], None],
) -> None:
    # Imported only now, so that the workers start up meanwhile.
    import uvicorn

    from marginald_service.app import create_app
    from marginald_worker.models.registry import Registry

    app = create_app(settings, redis_url, Registry.load(settings.models))
    on_app(app)
    host = f"[{settings.host}]" if ":" in settings.host else settings.host

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            on_listening(f"http://{host}:{listener.getsockname()[1]}")

        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            app.state.context.news.close()
            await super().shutdown(sockets)

    logs_requests = settings.log_level == "debug"
    if logs_requests:
        logging.getLogger("uvicorn.access").setLevel(logging.INFO)
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=logs_requests,
        ws="none",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
    )
    Server(config).run([listener])
