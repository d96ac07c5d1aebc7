"""Registered models: the built-in ones, an operator's, and callbacks that a client has named."""

from typing import Annotated

from fastapi import APIRouter, Path, Response

from marginald_service.body import JsonRoute
from marginald_service.context import ALWAYS, WITH_BODY, Context, Service, json_response, problems
from marginald_service.refusals import ProblemError
from marginald_service.security import Owner
from marginald_worker.contract.request import ModelRequest
from marginald_worker.contract.result import Documented
from marginald_worker.models.model import NAME_PATTERN, ModelInfo
from marginald_worker.models.registry import UnknownModelError

router = APIRouter(prefix="/v1/models", tags=["models"], route_class=JsonRoute, responses=ALWAYS)

_NO_MODEL = problems(_404="There is no such model.")


class ModelList(Documented):
    models: list[ModelInfo]


@router.get("", response_model=ModelList)
async def list_models(service: Service, owner: Owner) -> Response:
    models = [service.registry.describe(name) for name in service.registry.names]
    for name in await service.store.model_names(owner):
        if named := await service.store.model(owner, name):
            models.append(_described(name, named))
    return json_response(ModelList(models=models))


@router.get("/{name}", response_model=ModelInfo, responses=_NO_MODEL)
async def get_model(name: str, service: Service, owner: Owner) -> Response:
    if name in service.registry:
        return json_response(service.registry.describe(name))
    if named := await service.store.model(owner, name):
        return json_response(_described(name, named))
    raise await _not_found(name, service, owner)


@router.put(
    "/{name}",
    response_model=ModelInfo,
    responses={201: {"model": ModelInfo, "description": "The name is new."}}
    | WITH_BODY
    | problems(_404="The name is empty.", _409="The name is the service's, or you have too many."),
)
async def put_model(
    name: Annotated[str, Path(pattern=NAME_PATTERN)],
    body: ModelRequest,
    service: Service,
    owner: Owner,
) -> Response:
    """Name a callback with its parameters. Jobs keep the definition that they were given."""
    _refuse_if_built_in(name, service)
    body.check(service.settings)
    new = await service.store.put_model(owner, name, body, service.settings.max_named_models)
    return json_response(_described(name, body), 201 if new else 200)


@router.delete(
    "/{name}", status_code=204, responses=_NO_MODEL | problems(_409="It is the service's.")
)
async def delete_model(name: str, service: Service, owner: Owner) -> None:
    _refuse_if_built_in(name, service)
    if not await service.store.delete_model(owner, name):
        raise await _not_found(name, service, owner)


def _described(name: str, named: ModelRequest) -> ModelInfo:
    return ModelInfo(
        name=name,
        description=named.description or "",
        data_schema=None,
        priors={},
        example={"model": name},
        parameters=[parameter.shown() for parameter in named.parameters],
        callback=named.callback.shown(),
    )


def _refuse_if_built_in(name: str, service: Context) -> None:
    if name in service.registry:
        detail = f"The model {name!r} belongs to the service, and stays as it is. Use another name."
        raise ProblemError(409, "model_is_built_in", detail)


async def _not_found(name: str, service: Context, owner: str) -> ProblemError:
    known = [*service.registry.names, *await service.store.model_names(owner)]
    return ProblemError(404, "model_not_found", str(UnknownModelError(name, known)))
