"""The batch that a callback or a pull client is sent, and the answer that it gives."""

from collections.abc import Sequence
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic_core import to_json

from marginald_worker.inference.problem import Array

Value = float | Literal["-Inf", "NaN", "NA"] | None


class Batch(BaseModel):
    """Points at which to evaluate the log density."""

    job_id: str
    batch_id: str = Field(description="The same when a batch is sent again.")
    names: list[str] = Field(description="The parameters, fixed ones included.")
    points: list[list[float]] = Field(description="A row for each point, in the order of `names`.")
    context: Any = Field(default=None, description="The job's `context`, if it has one.")


class ConditionalNormal(BaseModel):
    """A latent variable's mean and standard deviation, given each point."""

    mean: list[Value]
    sd: list[Value]


class BatchAnswer(BaseModel):
    """Each list has one value for each point."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"log_density": [-12.3, "-Inf"]}]})

    log_density: list[Value] = Field(description="The unnormalised log posterior; no Jacobian.")
    derived: dict[str, list[Value]] | None = Field(
        default=None, description="Functions of the parameters, by name."
    )
    latents: dict[str, ConditionalNormal] | None = None
    error: list[str | None] | None = Field(
        default=None, description="Why the function failed, at points with no `log_density`."
    )


def batch_body(
    job_id: str, batch_id: str, names: Sequence[str], points: Array, context: Any
) -> bytes:
    """A `Batch` as JSON. Each number is written with the digits that read back exactly."""
    batch = {"job_id": job_id, "batch_id": batch_id, "names": names, "points": points.tolist()}
    return to_json(batch if context is None else batch | {"context": context})
