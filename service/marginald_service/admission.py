"""Check a request against the limits and its model, and fill in all that it leaves open.

These run on a thread, since reading a table or normalising a prior can take a second.
"""

from collections.abc import Callable, Sequence

from starlette.concurrency import run_in_threadpool

from marginald_service.context import Context
from marginald_worker.contract.fields import RequestError
from marginald_worker.contract.method_fields import AdaptiveMethod
from marginald_worker.contract.observations import named_in
from marginald_worker.contract.parameters import Parameter, read_parameters, with_overrides
from marginald_worker.contract.request import JobRequest, RefineRequest
from marginald_worker.contract.tolerant import is_empty, quoted
from marginald_worker.models.model import BoundModel, DataError
from marginald_worker.models.registry import Registry, UnknownModelError


async def admitted(body: JobRequest, service: Context, owner: str) -> JobRequest:
    """The request as it will run. A named callback is copied in, so later changes pass it by."""
    name, registry = body.model, service.registry
    if name is None:
        return await run_in_threadpool(body.admitted, service.settings)
    others: list[str] = []
    if name not in registry:
        if named := await service.store.model(owner, name):
            if not is_empty(body.data):
                raise RequestError("data", "A named callback takes no data. Send it as `context`.")
            context = named.context if body.context is None else body.context
            resolved = {"model": None, "callback": named.callback, "context": context}
            body = body.model_copy(update=resolved)
            return await run_in_threadpool(body.admitted, service.settings, named.parameters)
        others = await service.store.model_names(owner)

    def admit() -> JobRequest:
        model, own = _bound(lambda: registry.bind(name, body.data, others))
        _refuse_second_priors(body.parameters or [], model, name, registry)
        request = body
        if body.gradient is None and model.gradient and _learns_from_gradients(body):
            request = body.model_copy(update={"gradient": True})
        return _if_proper(request.admitted(service.settings, own), model)

    return await run_in_threadpool(admit)


async def refined(old: JobRequest, changes: RefineRequest, service: Context) -> JobRequest:
    """An ended job's request, as it will run with these changes."""

    def admit() -> JobRequest:
        within_model, model = changes, None
        if (name := old.model) is not None and changes.parameters is not None:
            names, named = old.signature().names, named_in(changes.observations or old.observations)
            model, own = _bound(lambda: service.registry.bind_stored(name, old.data, names))
            _refuse_second_priors(changes.parameters, model, name, service.registry)
            narrowed = {each.name: each for each in with_overrides(own, changes.parameters, named)}
            parameters = [narrowed[each.name] for each in changes.parameters]
            within_model = changes.model_copy(update={"parameters": parameters})
        return _if_proper(within_model.applied_to(old).admitted(service.settings), model)

    return await run_in_threadpool(admit)


def _learns_from_gradients(request: JobRequest) -> bool:
    return isinstance(request.method, AdaptiveMethod) and request.observations is None


def _if_proper(request: JobRequest, model: BoundModel | None) -> JobRequest:
    """The request, unless its model knows that the posterior is improper within its bounds."""
    try:
        if model is not None:
            model.check_bounds(request.signature().inputs)
    except DataError as error:
        raise RequestError(error.field, error.detail) from error
    return request


def _bound(bind: Callable[[], BoundModel]) -> tuple[BoundModel, list[Parameter]]:
    """A model with its data, and its own parameters."""
    try:
        model = bind()
        return model, read_parameters(list(model.parameters))
    except UnknownModelError as error:
        raise RequestError("model", str(error)) from error
    except DataError as error:
        raise RequestError(error.field, error.detail) from error
    except ValueError as error:
        raise RequestError("model", "Its own parameters are not valid for this data.") from error


def _refuse_second_priors(
    parameters: Sequence[Parameter], bound: BoundModel, name: str, registry: Registry
) -> None:
    for index, parameter in enumerate(parameters):
        is_own = parameter.name in bound.names and parameter.name not in bound.flat
        if is_own and parameter.prior is not None and (model := registry.describe(name)).priors:
            takes_others = "priors" in (model.data_schema or {}).get("properties", {})
            advice = "Submit a job with yours in `data.priors`" if takes_others else "Leave it out"
            raise RequestError(
                f"parameters[{index}].prior",
                f"The model {quoted(name)} has priors of its own, so {quoted(parameter.name)} "
                f"would have two. {advice}.",
            )
