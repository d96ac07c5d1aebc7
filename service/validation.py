"""Turn what is wrong with a request into a 422 problem that names each field and its remedy."""

from collections.abc import Mapping, Sequence
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field

from service.problems import MEDIA_TYPE
from worker.jobs.fields import RequestError
from worker.jobs.problem_details import ProblemDetails

_MOST_FAULTS_SHOWN = 10
_AN_OBJECT = "Expected a JSON object, in braces."
# Pydantic's own words for these speak of Python.
_PLAIN_WORDS = {
    "missing": "It is missing. Add it.",
    "model_type": _AN_OBJECT,
    "model_attributes_type": _AN_OBJECT,
    "dict_type": _AN_OBJECT,
    "string_type": "Expected text, in double quotes.",
    "bool_type": "Expected true or false.",
    "bool_parsing": "Expected true or false.",
}


class Fault(BaseModel):
    field: str = Field(description="A path such as `parameters[1].lower`, or `body`.")
    detail: str


class InvalidRequest(ProblemDetails):
    """A problem with one or more fields of a request."""

    errors: list[Fault] = Field(default_factory=list, description="The first few faults.")


def install(app: FastAPI) -> None:
    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        return _response(faults_of(error.errors()))

    @app.exception_handler(RequestError)
    async def inadmissible(request: Request, error: RequestError) -> Response:
        return _response([Fault(field=error.field or "body", detail=error.detail)])


def faults_of(errors: Sequence[Mapping[str, Any]]) -> list[Fault]:
    """Pydantic's errors, without their input: it may be a secret, huge, or NaN."""
    return [_fault(error) for error in errors[:_MOST_FAULTS_SHOWN]]


def _fault(error: Mapping[str, Any]) -> Fault:
    source, *steps = error["loc"]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, RequestError):
        steps.append(cause.field)
        detail = cause.detail
    elif isinstance(cause, ValueError):
        detail = str(cause)
    else:
        detail = _PLAIN_WORDS.get(error["type"]) or error["msg"].replace("Input ", "It ", 1) + "."
    path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
    return Fault(field=path.replace(".[", "[").strip(".") or source, detail=detail)


def _response(faults: list[Fault]) -> Response:
    detail = " ".join(f"{fault.field}: {fault.detail}" for fault in faults)
    problem = InvalidRequest.of("invalid_request", detail, 422)
    problem.errors = faults
    return Response(problem.model_dump_json(), 422, media_type=MEDIA_TYPE)
