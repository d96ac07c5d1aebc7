"""The one shape of every error, whether of a request or of a job."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field


def is_absent(value: object) -> bool:
    return value is None


class ProblemDetails(BaseModel):
    """An RFC 9457 problem."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    type: str
    title: str
    status: int | None = Field(None, exclude_if=is_absent)
    """The HTTP status; absent from a job's error."""
    code: str
    """Stable, for programs to act on."""
    detail: str
    """The cause and the remedy, for people."""
    point: dict[str, float] | None = Field(None, exclude_if=is_absent)
    """Where the model failed, if that is what failed a job."""

    @classmethod
    def of(cls, code: str, detail: str, status: int | None = None) -> Self:
        return cls(
            type=f"urn:marginald:problem:{code}",
            title=code.replace("_", " ").capitalize(),
            status=status,
            code=code,
            # A quoted request or reply may hold lone surrogates, which UTF-8 cannot.
            detail=detail.encode(errors="backslashreplace").decode(),
        )
