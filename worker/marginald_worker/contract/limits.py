"""How much a request or a callback may ask of the service. Each field is a setting."""

from pydantic import BaseModel, Field

MIB = 2**20


class Limits(BaseModel):
    max_parameters: int = Field(default=100, ge=1, description="Most parameters in a job.")
    max_evaluations: int = Field(default=2**22, ge=1, description="Most evaluations in a job.")
    max_latents: int = Field(
        default=10_000, ge=0, description="Most latents and derived quantities in a job."
    )
    max_inputs: int = Field(
        default=50, ge=1, description="Most free parameters that a calibration's simulator is sent."
    )
    max_predictions: int = Field(
        default=100_000, ge=1, description="Most values in a job's `observations`."
    )
    max_earlier_evaluations: int = Field(
        default=100_000, ge=0, description="Most rows in a request's `earlier_evaluations`."
    )
    max_concurrency: int = Field(
        default=64, ge=1, description="Most requests that one job has open to its callback."
    )
    max_body_bytes: int = Field(
        default=32 * MIB, ge=1024, description="Largest request body, once decompressed."
    )
    max_reply_bytes: int = Field(
        default=64 * MIB, ge=1024, description="Largest callback reply, once decompressed."
    )
    max_context_bytes: int = Field(
        default=MIB, ge=0, description="Largest `context`, which travels with every batch."
    )
    # Pydantic's JSON reader, which restores a stored request, stops at a depth of 200.
    max_json_depth: int = Field(
        default=32, ge=8, le=128, description="Deepest nesting in a request body."
    )
    callback_patience: float = Field(
        default=120,
        ge=0,
        description="Seconds to wait for a callback that has answered before and is now down.",
    )
    model_timeout: float = Field(
        default=600,
        gt=0,
        description="Seconds to wait for a registered model that was far quicker before.",
    )
