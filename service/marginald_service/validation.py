"""Turn what is wrong with a request into a 422 problem that names each field and its remedy."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field

from marginald_service.refusals import MEDIA_TYPE
from marginald_worker.contract.fields import RequestError, explain
from marginald_worker.contract.problem_details import ProblemDetails

_MOST_FAULTS_SHOWN = 10


class Fault(BaseModel):
    field: str = Field(description="A path such as `parameters[1].lower`, or `body`.")
    detail: str


class InvalidRequest(ProblemDetails):
    """A problem with one or more fields of a request."""

    errors: list[Fault] = Field(default_factory=list, description="The first few faults.")


def install(app: FastAPI) -> None:
    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        faults = []
        for each in error.errors()[:_MOST_FAULTS_SHOWN]:
            source, *steps = each["loc"]
            fault = explain({**each, "loc": steps})
            faults.append(Fault(field=fault.field or source, detail=fault.detail))
        return _response(faults)

    @app.exception_handler(RequestError)
    async def inadmissible(request: Request, error: RequestError) -> Response:
        return _response([Fault(field=error.field or "body", detail=error.detail)])


def _response(faults: list[Fault]) -> Response:
    detail = " ".join(f"{fault.field}: {fault.detail}" for fault in faults)
    problem = InvalidRequest.of("invalid_request", detail, 422)
    problem.errors = faults
    return Response(problem.model_dump_json(), 422, media_type=MEDIA_TYPE)
