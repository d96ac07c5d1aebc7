"""The batch that a callback or a pull client is sent, and the answer that it gives."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic_core import to_json

from marginald_worker.contract.signature import Signature
from marginald_worker.inference.problem import Array

Value = float | Literal["-Inf", "NaN", "NA"] | None
Rows = list[list[Value] | None]


class Batch(BaseModel):
    """Points at which to evaluate the model."""

    job_id: str
    batch_id: str = Field(description="The same when a batch is sent again.")
    names: list[str] = Field(
        description="The parameters, fixed ones included, but for those that only settings use."
    )
    points: list[list[float]] = Field(description="A row for each point, in the order of `names`.")
    context: Any = Field(default=None, description="The job's `context`, if it has one.")
    series: dict[str, int] | None = Field(
        default=None, description="With `observations`: the predictions wanted of each series."
    )
    gradient: bool = Field(default=False, description="Whether the gradient is wanted.")


class ConditionalNormal(BaseModel):
    """A latent variable's mean and standard deviation, given each point."""

    mean: list[Value]
    sd: list[Value]


class BatchAnswer(BaseModel):
    """Each list has one value, or one row, for each point."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"log_density": [-12.3, "-Inf"]}]})

    log_density: list[Value] | None = Field(
        default=None,
        description="The unnormalised log posterior; no Jacobian. It is needed unless there are "
        "predictions, beside which it is a further term.",
    )
    predictions: dict[str, Rows] | None = Field(
        default=None, description="With `observations`: the simulator's outputs, by series."
    )
    gradient: Rows | None = Field(
        default=None, description="With `gradient`: that of `log_density`, in the order of `names`."
    )
    derived: dict[str, list[Value] | Rows] | None = Field(
        default=None, description="Functions of the parameters, by name. A row is a vector."
    )
    latents: dict[str, ConditionalNormal] | None = None
    error: list[str | None] | None = Field(
        default=None, description="Why the function failed, at points with no `log_density`."
    )


def batch_body(job_id: str, batch_id: str, signature: Signature, points: Array) -> bytes:
    """A `Batch` as JSON. Each number is written with the digits that read back exactly."""
    batch: dict[str, Any] = {"job_id": job_id, "batch_id": batch_id, "names": signature.names}
    batch["points"] = points.tolist()
    if signature.context is not None:
        batch["context"] = signature.context
    if signature.series:
        batch["series"] = {name: grid.length for name, grid in signature.series.items()}
    if signature.has_gradient:
        batch["gradient"] = True
    return to_json(batch)
