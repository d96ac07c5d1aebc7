"""Put the API together. `python -m marginald_service.app` prints its OpenAPI specification."""

import asyncio
import json
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from pydantic.json_schema import models_json_schema

from marginald_service import handlers
from marginald_service.context import Context
from marginald_service.news import News
from marginald_service.prefix import PathPrefix
from marginald_service.routes import (
    batches,
    checks,
    events,
    exports,
    health,
    job_control,
    job_files,
    model_catalogue,
    result_queries,
    web_pages,
)
from marginald_service.security import Guard
from marginald_service.serve_settings import ServeSettings
from marginald_service.validation import InvalidRequest
from marginald_worker.contract.wire import BatchAnswer
from marginald_worker.models.registry import Registry
from marginald_worker.store.front import Front
from marginald_worker.store.shelf import Shelf

_DESCRIPTION = """\
Marginal distributions of a log posterior that has no gradients and may be slow.

Submit a job that names a callback, a registered model or pull mode. A callback is sent a `Batch`
and answers with a `BatchAnswer`. Errors are RFC 9457 problems with a stable `code`.
"""


def create_app(settings: ServeSettings, redis_url: str, registry: Registry) -> FastAPI:
    shelf = Shelf(redis_url, settings.shelf) if settings.shelf else None
    context = Context(settings, Front(redis_url, shelf), News(), registry)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        relay = asyncio.create_task(context.news.relay(context.store))
        stopping = threading.Event()
        if shelf is not None:
            arguments = settings.shelve_seconds, stopping
            threading.Thread(target=shelf.tend, args=arguments, daemon=True).start()
        yield
        stopping.set()
        relay.cancel()
        await asyncio.wait([relay])
        await context.store.close()

    app = FastAPIOffline(
        title="marginald",
        version=version("marginald"),
        description=_DESCRIPTION,
        redoc_url=None,
        lifespan=lifespan,
        generate_unique_id_function=lambda route: route.name,
        # Swagger's badge would send the specification's address to an outside validator.
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.context, app.state.limits = context, settings
    app.add_middleware(Guard, api_keys=settings.api_keys)
    if settings.root_path:
        app.add_middleware(PathPrefix, prefix=settings.root_path)
    handlers.install(app)
    for resource in (
        job_control,
        job_files,
        batches,
        checks,
        result_queries,
        events,
        exports,
        web_pages,
        model_catalogue,
        health,
    ):
        app.include_router(resource.router)
    _add_schemas(app)
    return app


def _add_schemas(app: FastAPI) -> None:
    """Describe the bodies that FastAPI does not read or write itself."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        specification = generate()
        _, more = models_json_schema(
            [(InvalidRequest, "validation"), (BatchAnswer, "validation")],
            ref_template="#/components/schemas/{model}",
        )
        specification["components"]["schemas"] |= more["$defs"]
        return specification

    app.openapi = openapi  # type: ignore[method-assign]


def specification() -> str:
    app = create_app(ServeSettings(), "redis://127.0.0.1", Registry([]))
    return json.dumps(app.openapi(), indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    print(specification(), end="")
