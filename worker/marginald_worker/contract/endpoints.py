"""The user's own servers that a request names, and the secrets that go with them."""

import base64
import re
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    AnyHttpUrl,
    BeforeValidator,
    Field,
    PlainSerializer,
    SerializationInfo,
    ValidationError,
    model_validator,
)

from marginald_worker.contract.fields import (
    Count,
    Number,
    RequestError,
    RequestModel,
    Text,
    one_of,
    refuse_if_cut_short,
)
from marginald_worker.contract.tolerant import quoted, unbox

MASK = "***"
Protocol = Literal["batch", "umbridge"]

_SECRET_PREFIX = "whsec_"
_MOST_HEADERS = 32
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]{1,128}", re.ASCII)
_HEADER_VALUE = re.compile(r"[ -~]{0,8192}")
# These say where a message goes and how it is framed, which is not for a request to decide.
_RESERVED_HEADERS = frozenset(
    {"accept-encoding", "connection", "content-encoding", "content-length", "expect", "host"}
    | {"te", "trailer", "transfer-encoding", "upgrade"}
)


def masked(url: str) -> str:
    """The URL with its user, password and query hidden."""
    parts = AnyHttpUrl(url)
    user = f"{MASK}@" if parts.username or parts.password else ""
    query = f"?{MASK}" if parts.query else ""
    return f"{parts.scheme}://{user}{authority(parts)}{parts.path}{query}"


def authority(url: AnyHttpUrl) -> str:
    usual_port = 443 if url.scheme == "https" else 80
    return str(url.host) if url.port == usual_port else f"{url.host}:{url.port}"


def _normal_url(text: str) -> str:
    advice = "Write it like http://127.0.0.1:8100/log-density."
    if not text.strip().lower().startswith(("http://", "https://")):
        raise ValueError(f"A URL starts with http:// or https://. {advice}")
    try:
        return str(AnyHttpUrl(text)).partition("#")[0]
    except ValidationError as error:
        raise ValueError(f"{error.errors()[0]['msg']}. {advice}") from None


def _read_headers(value: Any) -> Any:
    value = unbox(value)
    refuse_if_cut_short(value)
    if not isinstance(value, dict):
        raise ValueError('Expected an object, such as {"Authorization": "Bearer ..."}.')
    if len(value) > _MOST_HEADERS:
        raise ValueError(f"There are {len(value):,} headers, and the limit is {_MOST_HEADERS}.")
    headers = {}
    for name in sorted(value):
        if not _HEADER_NAME.fullmatch(name):
            raise ValueError("A header's name is one word, with no spaces or colon.")
        if name.lower() in _RESERVED_HEADERS:
            raise ValueError(f"The service sets {quoted(name)} itself. Leave it out.")
        text = unbox(value[name])
        if not isinstance(text, str | int) or not _HEADER_VALUE.fullmatch(str(text).strip()):
            raise RequestError(name, "Expected one line of ASCII text, of at most 8,192 bytes.")
        headers[name] = str(text).strip()
    return headers


def _dump_url(url: str, info: SerializationInfo) -> str:
    return url if info.context and info.context.get("reveal") else masked(url)


def _dump_secret(secret: str, info: SerializationInfo) -> str:
    return secret if info.context and info.context.get("reveal") else MASK


Url = Annotated[
    Text,
    Field(max_length=8192, json_schema_extra={"pattern": "^https?://"}),
    AfterValidator(_normal_url),
    PlainSerializer(_dump_url),
]
Secret = Annotated[Text, PlainSerializer(_dump_secret)]


class Callback(RequestModel):
    """A server of yours that evaluates the log density."""

    shorthand = "url"

    url: Url = Field(repr=False, description="Its user, password and query are never shown.")
    batch_size: Count | None = Field(
        default=None,
        description="Most points in a request. Below it, batches size themselves to the speed.",
    )
    concurrency: Count = Field(default=1, description="Requests to keep open at once.")
    timeout: Number = Field(
        default=600, gt=0, le=86_400, description="Seconds that one request may take."
    )
    headers: Annotated[dict[str, Secret], BeforeValidator(_read_headers)] = Field(
        default_factory=dict, repr=False, description="Sent with each request, and never shown."
    )
    protocol: Annotated[Protocol, one_of(get_args(Protocol))] = Field(
        default="batch", description="With `umbridge`, `url` is the root of a UM-Bridge server."
    )
    model: Text | None = Field(
        default=None,
        max_length=200,
        description="The UM-Bridge model's name, needed if the server has several.",
    )

    @model_validator(mode="after")
    def _model_needs_umbridge(self) -> Self:
        if self.model is not None and self.protocol != "umbridge":
            raise RequestError("model", 'This names a UM-Bridge model. Add "protocol": "umbridge".')
        return self


class Webhook(RequestModel):
    """A server of yours that is sent the job when it ends."""

    shorthand = "url"

    url: Url = Field(repr=False, description="Its user, password and query are never shown.")
    secret: Secret | None = Field(
        default=None,
        max_length=1024,
        repr=False,
        description="Signs each delivery as Standard Webhooks do: `whsec_` and a base64 key, "
        "or any other text, whose UTF-8 bytes are the key.",
    )

    def signing_key(self) -> bytes | None:
        if self.secret is None:
            return None
        if not self.secret.startswith(_SECRET_PREFIX):
            return self.secret.encode()
        encoded = self.secret.removeprefix(_SECRET_PREFIX)
        return base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)

    @model_validator(mode="after")
    def _secret_is_readable(self) -> Self:
        try:
            if self.signing_key() != b"":
                return self
        except ValueError:
            pass
        raise RequestError("secret", f"What follows {_SECRET_PREFIX} must be a key in base64.")


def _url_or(model: type[RequestModel]) -> BeforeValidator:
    return BeforeValidator(unbox, json_schema_input_type=Url | model)


CallbackField = Annotated[Callback, _url_or(Callback)]
WebhookField = Annotated[Webhook, _url_or(Webhook)]
