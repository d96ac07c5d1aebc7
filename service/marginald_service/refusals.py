"""Refusals of a request, as RFC 9457 problems."""

from collections.abc import Mapping

from starlette.responses import Response

from marginald_worker.contract.problem_details import ProblemDetails

MEDIA_TYPE = "application/problem+json"


class ProblemError(Exception):
    """Refuses a request. `code` is stable; `detail` names the cause and the remedy."""

    def __init__(
        self, status: int, code: str, detail: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.code = code
        self.detail = detail
        self.headers = headers

    def response(self) -> Response:
        body = ProblemDetails.of(self.code, self.detail, self.status).model_dump_json()
        return Response(body, self.status, self.headers, MEDIA_TYPE)
