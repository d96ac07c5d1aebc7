"""Read a request's JSON within limits, however it was saved."""

import json
import re
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect

from marginald_service.refusals import ProblemError
from marginald_worker.contract.decoding import (
    TooLargeError,
    as_utf8,
    check_structure,
    inflated,
    with_words_quoted,
)
from marginald_worker.contract.limits import Limits
from marginald_worker.contract.tolerant import quoted, unbox

_JSON_TYPE = re.compile(r"application/([\w.-]+\+)?json")
_ESCAPED_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_SYNTAX_ADVICE = {
    "'": "JSON takes double quotes. If a shell changes them, put the JSON in a file.",
    "“": "Replace the curly quotes with straight ones.",
    "/": "JSON has no comments.",
    "#": "JSON has no comments.",
    "}": "Look for a comma or a missing value before it.",
    "]": "Look for a comma or a missing value before it.",
    "\N{NO-BREAK SPACE}": "Replace the no-break space with a plain one.",
    "": "It ends too early: look for a missing bracket.",
}


class JsonRoute(APIRoute):
    """A route whose typed body is read by this module instead of by FastAPI."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        if self.body_field is None:
            return handle

        async def read_then_handle(request: Request) -> Response:
            text = await read_body(request)
            with _refusing():
                value = parse_json(text, request.app.state.limits) if text else None
            return await handle(_ParsedRequest(request, text, value))

        return read_then_handle


class _ParsedRequest(Request):
    def __init__(self, request: Request, text: bytes, value: Any) -> None:
        super().__init__(request.scope, request.receive)
        self._text, self._value = text, value

    async def body(self) -> bytes:
        return self._text

    async def json(self) -> Any:
        return self._value


async def read_body(request: Request) -> bytes:
    """The body as UTF-8, decompressed; empty if there is none."""
    limit = request.app.state.limits.max_body_bytes
    content_type = request.headers.get("content-type", "")
    with _refusing():
        body = await _received(request, limit)
        if not body:
            return b""
        _check_content_type(content_type)
        body = inflated(body, request.headers.get("content-encoding", ""), limit)
        return as_utf8(body, content_type).rstrip()


def parse_json(text: bytes, limits: Limits) -> Any:
    """Parse UTF-8 JSON, or raise ValueError with a clause that says what is wrong with it."""
    check_structure(text, limits.max_body_bytes, limits.max_json_depth)
    source = text.decode()
    try:
        value = _loads(source)
    except json.JSONDecodeError as error:
        try:
            value = _loads(with_words_quoted(source))
        except json.JSONDecodeError:
            raise ValueError(_syntax_fault(error)) from None
    if _ESCAPED_SURROGATE.search(source):
        try:
            json.dumps(value, ensure_ascii=False).encode()
        except UnicodeEncodeError:
            raise ValueError(r"a \u escape is half of a surrogate pair, not a character") from None
    if isinstance(lone := unbox(value), str) and lone.lstrip().startswith("{"):
        raise ValueError("it is JSON inside a string. Encode it once, not twice")
    return value


async def _received(request: Request, limit: int) -> bytes:
    too_large = TooLargeError(f"it is larger than {limit:,} bytes")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                raise too_large
    except ClientDisconnect:
        raise ValueError("the connection closed before its end") from None
    return bytes(body)


def _check_content_type(content_type: str) -> None:
    """A web page can post a form or plain text to any address unasked, but not JSON."""
    media_type = content_type.partition(";")[0].strip().lower()
    if not _JSON_TYPE.fullmatch(media_type):
        sent = f"is marked as {quoted(media_type)}" if media_type else "has no Content-Type"
        raise ProblemError(
            415,
            "unsupported_media_type",
            f"The body {sent}. Add the header 'Content-Type: application/json'.",
        )


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except TooLargeError as error:
        raise ProblemError(
            413,
            "body_too_large",
            f"The body is refused: {error}, the limit that --max-body-bytes sets. Have that "
            "raised, or send less: numbers with fewer digits, only the best rows of "
            "`earlier_evaluations`, or a smaller batch. A callback can keep its own data.",
        ) from error
    except ValueError as error:
        raise ProblemError(400, "invalid_json", f"The body cannot be read: {error}.") from error


def _loads(source: str) -> Any:
    return json.loads(source, object_pairs_hook=_without_repeats, parse_int=_integer)


def _integer(digits: str) -> int | float:
    """Python refuses to convert thousands of digits, and a double holds some 300 at most."""
    return int(digits) if len(digits) < 300 else float(digits)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"the field {quoted(name)} appears twice in one object. Keep one")
    return members


def _syntax_fault(error: json.JSONDecodeError) -> str:
    """Says where without quoting the body, which may hold a secret."""
    found = error.doc[error.pos : error.pos + 1]
    advice = _SYNTAX_ADVICE.get(found, "")
    if found.isalpha():
        advice = "Names and text need double quotes; true, false and null are in lower case."
    place = f"line {error.lineno}, column {error.colno}"
    return f"it is not JSON at {place} ({error.msg.removesuffix(' at')}). {advice}".rstrip(". ")
