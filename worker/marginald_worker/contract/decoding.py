"""From the bytes of a request or a reply to JSON text, within limits.

Each function raises ValueError with a clause that says what is wrong with "it".
"""

import json
import re
import zlib

import numpy as np

from marginald_worker.contract.tolerant import quoted

# A parsed value takes some 64 bytes however short its text is, so a limit on bytes alone would
# let "[],[],..." grow twenty-fold. Real numbers take more than this to write.
BYTES_PER_VALUE = 8

_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_CODE_PAGE = re.compile(r"charset=\"?((?:windows-|cp)125\d|iso-8859-\d+|latin1)", re.IGNORECASE)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))
_STRING_OR_WORD = re.compile(
    r'"(?:[^"\\]++|\\.)*+"?|([-+]?\b(?:inf(?:inity|32)?|nan(?:32)?|na)\b)', re.IGNORECASE
)


class TooLargeError(ValueError):
    """It is past a limit on size."""


def inflated(body: bytes, content_encoding: str, limit: int) -> bytes:
    encoding = content_encoding.strip().lower()
    if encoding in ("", "identity") or not body:
        return body
    if encoding not in ("gzip", "x-gzip", "deflate"):
        raise ValueError(f"its Content-Encoding is {quoted(encoding)}. Use gzip, or none")
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
    try:
        plain = inflater.decompress(body, limit + 1)
    except zlib.error:
        plain = b""
    if len(plain) > limit:
        raise TooLargeError(f"it decompresses to more than {limit:,} bytes")
    if not inflater.eof or inflater.unused_data:
        raise ValueError(f"it is not one whole {encoding} stream, as its Content-Encoding says")
    return plain


def as_utf8(body: bytes, content_type: str = "") -> bytes:
    """The text in UTF-8 with no byte-order mark. A code page counts only if it is declared."""
    if body.isascii() and b"\0" not in body[:4]:
        return body
    encoding = json.detect_encoding(body)
    try:
        return body.decode(encoding).lstrip("\ufeff").encode()
    except UnicodeDecodeError as error:
        position = error.start
    if declared := _CODE_PAGE.search(content_type):
        try:
            return body.decode(declared[1]).encode()
        except (LookupError, UnicodeDecodeError):
            pass
    raise ValueError(
        f"byte {position + 1:,} is not valid {encoding.removesuffix('-sig').upper()}. Send UTF-8, "
        "or name the code page, as in Content-Type: application/json; charset=windows-1252"
    )


def check_structure(text: bytes, max_bytes: int, max_depth: int) -> None:
    """Refuse JSON that is too deep or has too many values, before any of it is built."""
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    quotes = marks == ord('"')
    marks = marks[~(quotes | np.logical_xor.accumulate(quotes))]
    opens = (marks == ord("[")) | (marks == ord("{"))
    commas = marks == ord(",")
    most = max_bytes // BYTES_PER_VALUE
    if np.count_nonzero(opens | commas) > most or len(marks) > 2 * most:
        raise TooLargeError(f"it holds more than {most:,} values")
    steps = np.where(opens[~commas], np.int8(1), np.int8(-1))
    if np.cumsum(steps, dtype=np.int32).max(initial=0) > max_depth:
        raise ValueError(f"it is nested more than {max_depth} deep, the limit (--max-json-depth)")


def with_words_quoted(text: str) -> str:
    """Put quotes round the bare -inf, Inf, nan and NA that `print` and `paste` leave in JSON."""
    return _STRING_OR_WORD.sub(
        lambda found: f'"{found[1].removesuffix("32")}"' if found[1] else found[0], text
    )
