"""The bodies that submit a job, refine one and register a model."""

import json
import secrets
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from marginald_worker.contract.earlier import EarlierEvaluations, EarlierField
from marginald_worker.contract.endpoints import Callback, CallbackField, WebhookField
from marginald_worker.contract.fields import (
    LARGEST_EXACT_INTEGER,
    Count,
    Finite,
    RequestError,
    RequestModel,
    Text,
    Unboxed,
    Whole,
    naming,
    one_of,
    stored_unless,
)
from marginald_worker.contract.limits import Limits
from marginald_worker.contract.method_fields import AdaptiveMethod, BoxMethod, Method
from marginald_worker.contract.observations import (
    AllSeries,
    Observations,
    check_against,
    inputs_of,
    named_in,
    replacing,
)
from marginald_worker.contract.parameters import (
    Parameter,
    Parameters,
    with_overrides,
    with_replacements,
)
from marginald_worker.contract.signature import Signature
from marginald_worker.contract.tolerant import is_empty, quoted
from marginald_worker.inference.box.box_options import BoxOptions, check_options

ADAPTIVE_EVALUATIONS = 200_000
# A drawn seed fits R's integers, so that it prints and reads back exactly.
_DRAWN_SEEDS = 2**31
_YEAR = 365 * 86_400
MOST_WORKERS = 8192

_EXAMPLE_PARAMETERS: Any = [{"name": "mu"}, {"name": "sigma", "lower": 0, "initial": 1}]
_EXAMPLE_CALLBACK = "http://127.0.0.1:8100/log-density"


def _strict_json(context: Any) -> Any:
    try:
        json.dumps(context, allow_nan=False)
    except ValueError:
        raise ValueError(
            "It holds NaN or Infinity, which JSON cannot carry to a callback. Write them as text."
        ) from None
    return context


Tolerance = Annotated[
    float, Field(gt=0, lt=1, description="The worst CDF error wanted in any marginal."), Finite
]
Evaluations = Annotated[
    Count | None, Field(description="A budget. It is 200,000 for `adaptive` if absent.")
]
Seconds = Annotated[
    Annotated[float, Field(gt=0, le=_YEAR), Finite] | None,
    Field(description="A budget of running time."),
]
Workers = Annotated[int, Field(ge=1, le=MOST_WORKERS), Whole]
Retries = Annotated[int, Field(ge=0, le=10), Whole]
ErrorRule = Literal["auto", "fail", "zero"]
OnError = Annotated[ErrorRule, one_of(get_args(ErrorRule))]
Label = Annotated[Text | None, Field(max_length=1000, description="Free text, for your own use.")]
Context = Annotated[
    Any, AfterValidator(_strict_json), Field(description="Small JSON to send with every batch.")
]


class JobRequest(RequestModel):
    """A posterior to solve. Give exactly one of `callback`, `model` and `pull`."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {"model": "eight-schools", "seed": 1},
                {"model": "eight-schools", "method": {"name": "box", "points": 4096}, "seed": 1},
                {"callback": _EXAMPLE_CALLBACK, "parameters": _EXAMPLE_PARAMETERS},
                {"pull": True, "parameters": _EXAMPLE_PARAMETERS},
            ]
        }
    )
    free_text = ("label",)
    verbatim = ("data", "context")

    callback: CallbackField | None = Field(
        default=None, description="The server that evaluates the log density, or just its URL."
    )
    model: Text | None = Field(default=None, max_length=200, description="A registered model.")
    data: Any = Field(default=None, repr=False, description="The data of a registered model.")
    pull: Annotated[bool, Unboxed] = Field(
        default=False, description="The client fetches batches and sends the values back."
    )
    context: Context = Field(default=None, repr=False)
    parameters: Parameters | None = Field(
        default=None,
        description="In the order of each point's coordinates. A registered model brings its own, "
        "and those named here narrow their bounds, fix them or set their first guess.",
    )
    observations: Observations | None = Field(
        default=None,
        repr=False,
        description="Series of data, by name. The model then answers with predictions of them.",
    )
    gradient: Annotated[bool, Unboxed] | None = Field(
        default=None,
        description="Each answer also has the gradient of its log density. If absent, only a "
        "registered model's own gradient is used.",
    )
    workers: Workers = stored_unless(
        1, "How many points can be evaluated at once. The method spends points to save waiting."
    )
    retries: Retries = stored_unless(
        2, "How often a point that fails where there may be mass is asked again."
    )
    method: Method = Field(
        default_factory=lambda: AdaptiveMethod(name="adaptive"),
        description="A name, or an object with `name` and options. `adaptive` if absent.",
    )
    earlier_evaluations: EarlierField = Field(
        default=None, repr=False, description="Points to start from, such as an old chain."
    )
    on_error: OnError = stored_unless(
        "auto",
        "What an error at one point means. `auto`: zero density where there is no mass, and a "
        "failed job where there may be. `fail`: always a failed job. `zero`: always zero density.",
    )
    tolerance: Tolerance = 0.01
    max_evaluations: Evaluations = None
    max_seconds: Seconds = None
    seed: Annotated[int, Field(ge=0, le=LARGEST_EXACT_INTEGER), Whole] | None = Field(
        default=None,
        description="The same request and seed give the same numbers. Drawn if absent.",
    )
    webhook: WebhookField | None = Field(
        default=None, description="The server to send the job to when it ends, or just its URL."
    )
    label: Label = None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        sources = [name for name in ("callback", "model", "pull") if getattr(self, name)]
        if len(sources) != 1:
            given = " and ".join(sources) or "none"
            raise ValueError(f"Give exactly one of callback, model and pull; this has {given}.")
        if self.model is None and not is_empty(self.data):
            raise RequestError("data", "Only a registered model takes data. Send it as `context`.")
        if self.model is None and self.parameters is None:
            raise RequestError("parameters", 'List them, like [{"name": "sigma", "lower": 0}].')
        return self

    def signature(self) -> Signature:
        return Signature.of(
            self.parameters or [], self.observations, bool(self.gradient), self.context
        )

    def admitted(self, limits: Limits, parameters: Sequence[Parameter] | None = None) -> Self:
        """The request as it will run, with parameters, budget and seed all filled in.

        `parameters` are a registered model's own. Raises `RequestError` if it cannot be run.
        """
        given = self.parameters or []
        named = named_in(self.observations)
        declared = given if parameters is None else with_overrides(parameters, given, named)
        declared = _admitted_problem(declared, self.callback, self.context, limits)
        if self.observations is not None:
            _check_calibration(self.observations, declared, bool(self.gradient), limits)
        budget = self.max_evaluations or limits.max_evaluations
        _check_limit("max_evaluations", budget, limits.max_evaluations, "max-evaluations")
        if isinstance(self.method, BoxMethod):
            _check_box(self.method.options(), declared, budget)
        elif self.max_evaluations is None:
            budget = min(budget, ADAPTIVE_EVALUATIONS)
        seed = secrets.randbelow(_DRAWN_SEEDS) if self.seed is None else self.seed
        filled = {"parameters": declared, "max_evaluations": budget, "seed": seed}
        admitted = self.model_copy(update=filled | {"callback": self._callback_for_workers(limits)})
        if self.earlier_evaluations is not None:
            _check_earlier(self.earlier_evaluations, admitted, limits)
        return admitted

    def _callback_for_workers(self, limits: Limits) -> Callback | None:
        """Where one request cannot hold a point for each worker, several are kept open."""
        if (callback := self.callback) is None or "concurrency" in callback.model_fields_set:
            return callback
        most = 1 if callback.protocol == "umbridge" else callback.batch_size or self.workers
        concurrency = min(-(-self.workers // most), limits.max_concurrency)
        return callback.model_copy(update={"concurrency": concurrency})


class RefineRequest(RequestModel):
    """What to change in going on from an ended job. What is absent stays as it was."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"tolerance": 0.003}, {}]})
    free_text = ("label",)

    tolerance: Tolerance | None = None
    max_evaluations: Evaluations = None
    max_seconds: Seconds = None
    callback: CallbackField | None = Field(
        default=None, description="Where the same log density is served now."
    )
    method: Method | None = Field(
        default=None, description="`box` reuses evaluations only where its points are the same."
    )
    parameters: Parameters | None = Field(
        default=None,
        description="Other priors or bounds. Each replaces the job's parameter of the same name.",
    )
    observations: Observations | None = Field(
        default=None,
        repr=False,
        description="They replace all the job's series. `parameters` may add those that their "
        "settings name, and any that no setting names any more is dropped.",
    )
    gradient: Annotated[bool, Unboxed] | None = None
    workers: Workers | None = None
    retries: Retries | None = None
    on_error: OnError | None = None
    webhook: WebhookField | None = None
    label: Label = None

    def applied_to(self, old: JobRequest) -> JobRequest:
        changes = {name: value for name, value in self if value is not None}
        if self.callback is not None:
            if old.model is not None:
                raise RequestError("callback", "The job used a registered model. Leave this out.")
            changes["pull"] = False
        if self.observations is not None:
            if old.observations is None:
                raise RequestError(
                    "observations",
                    "The job stored log densities and no predictions, so its runs say nothing "
                    "of other data. Submit a new job.",
                )
            changes["observations"] = replacing(old.observations, self.observations)
        changes["parameters"] = self._parameters_after(old)
        if self.method is not None and self.method.name != old.method.name:
            changes.setdefault("max_evaluations", None)  # each method has its own default
        return old.model_copy(update=changes)

    def _parameters_after(self, old: JobRequest) -> list[Parameter]:
        """The stored runs are keyed by the model's inputs, so those stay the same."""
        inputs, named = old.signature().names, named_in(self.observations or old.observations)
        given = [each.name for each in self.parameters or []]
        kept = []
        for each in with_replacements(old.parameters or [], self.parameters or [], named):
            if each.name in inputs:
                kept.append(each.model_copy(update={"sent": True}) if each.name in named else each)
            elif each.sent:
                raise RequestError(
                    f"parameters[{given.index(each.name)}].sent",
                    f"The stored runs were made without {quoted(each.name)}. To send it to the "
                    "simulator, submit a new job.",
                )
            elif each.name in named:
                kept.append(each)
        return kept


class ModelRequest(RequestModel):
    """A callback and its parameters, kept under a name for jobs to use as their `model`."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"callback": _EXAMPLE_CALLBACK, "parameters": _EXAMPLE_PARAMETERS}]
        }
    )
    free_text = ("description",)
    verbatim = ("context",)

    callback: CallbackField
    parameters: Parameters
    context: Context = Field(default=None, repr=False)
    description: Label = None

    def check(self, limits: Limits) -> None:
        _admitted_problem(self.parameters, self.callback, self.context, limits)


def _admitted_problem(
    parameters: Sequence[Parameter], callback: Callback | None, context: Any, limits: Limits
) -> list[Parameter]:
    """The parameters as they will run. Raises `RequestError` if the problem cannot be run."""
    _check_limit("parameters", len(parameters), limits.max_parameters, "max-parameters")
    if all(parameter.fixed for parameter in parameters):
        raise RequestError(
            "parameters", "Every parameter is fixed. Give at least one a lower below its upper."
        )
    if callback is not None:
        most = limits.max_concurrency
        _check_limit("callback.concurrency", callback.concurrency, most, "max-concurrency")
    if context is not None:
        size = len(json.dumps(context, ensure_ascii=False, separators=(",", ":")).encode())
        _check_limit("context", size, limits.max_context_bytes, "max-context-bytes")
    return [each.admitted(f"parameters[{index}]") for index, each in enumerate(parameters)]


def _check_calibration(
    observations: AllSeries, parameters: Sequence[Parameter], has_gradient: bool, limits: Limits
) -> None:
    if has_gradient:
        raise RequestError(
            "gradient", "A job with `observations` learns from predictions alone. Leave this out."
        )
    size = sum(len(series.values) for series in observations.values())
    _check_limit("observations", size, limits.max_predictions, "max-predictions")
    check_against(observations, parameters)
    free = sum(not parameter.fixed for parameter in inputs_of(parameters, observations))
    _check_limit("parameters", free, limits.max_inputs, "max-inputs")


def _check_earlier(earlier: EarlierEvaluations, request: JobRequest, limits: Limits) -> None:
    field, most = "earlier_evaluations", limits.max_earlier_evaluations
    if isinstance(request.method, BoxMethod):
        raise RequestError(field, "The method box places its own points. Use `adaptive`.")
    _check_limit(field, len(earlier.points), most, "max-earlier-evaluations")
    earlier.runs(request.signature(), [parameter.name for parameter in request.parameters or []])


def _check_limit(field: str, amount: int, limit: int, flag: str) -> None:
    if amount > limit:
        raise RequestError(
            field,
            f"{amount:,} is above the limit of {limit:,}. Use less, or ask the service's operator "
            f"to raise --{flag}.",
        )


def _check_box(options: BoxOptions, parameters: Sequence[Parameter], budget: int) -> None:
    free = [parameter for parameter in parameters if not parameter.fixed]
    lower, upper = zip(*(parameter.bounds for parameter in free), strict=True)
    with naming("method"):
        check_options(options, [parameter.name for parameter in free], lower, upper, budget)
