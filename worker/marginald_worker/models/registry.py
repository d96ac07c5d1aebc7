"""The models that a request may name."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any, Self

from marginald_worker.models.gaussian_process import GAUSSIAN_PROCESS
from marginald_worker.models.glm import GLM
from marginald_worker.models.meta_analysis import EIGHT_SCHOOLS, META_ANALYSIS
from marginald_worker.models.model import BoundModel, DataError, Model, ModelInfo
from marginald_worker.models.paper_examples import PAPER_EXAMPLES
from marginald_worker.models.plugins import PluginError, load_plugins

__all__ = ["PluginError", "Registry", "UnknownModelError"]

BUILT_IN = (EIGHT_SCHOOLS, GLM, META_ANALYSIS, GAUSSIAN_PROCESS, *PAPER_EXAMPLES)


class UnknownModelError(Exception):
    def __init__(self, name: str, known: Sequence[str]) -> None:
        nearest = get_close_matches(name[:100].lower(), known, n=1, cutoff=0.5)
        hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
        super().__init__(f"No model is named {name[:100]!r}. {hint}GET /v1/models lists them.")


class Registry:
    """Models by name. In each method, `others` are more names to suggest for an unknown one."""

    def __init__(self, models: Iterable[Model]) -> None:
        self._models: dict[str, Model] = {}
        for model in models:
            if self._models.setdefault(model.name, model) is not model:
                raise PluginError(f"Two models are named {model.name!r}. Give one another `name`.")

    @classmethod
    def load(cls, specs: Sequence[str] = ()) -> Self:
        """The built-in models, those of installed packages, and each `module:name` in `specs`."""
        return cls([*BUILT_IN, *load_plugins(specs)])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._models)

    def __contains__(self, name: str) -> bool:
        return name in self._models

    def describe(self, name: str, others: Iterable[str] = ()) -> ModelInfo:
        model = self._find(name, others)
        data = model.example_data
        runnable = model.data_schema is None or data is not None
        return ModelInfo(
            name=name,
            description=model.description,
            data_schema=None if model.data_schema is None else dict(model.data_schema),
            priors=dict(model.priors),
            example={"model": name} if data is None else {"model": name, "data": data},
            parameters=list(model.bind(data).parameters) if runnable else [],
        )

    def bind(self, name: str, data: Any, others: Iterable[str] = ()) -> BoundModel:
        """Give a model its data.

        Raises `DataError` for bad data, and `JobError` if a plug-in breaks on them.
        """
        model = self._find(name, others)
        # R writes NULL as {} and an empty list as [].
        absent = data in (None, {}, [])
        if model.data_schema is None and not absent:
            raise DataError("data", f"The model {name!r} takes no data. Leave `data` out.")
        if model.data_schema is not None and absent:
            raise DataError(
                "data", f"The model {name!r} needs data. GET /v1/models/{name} has an example."
            )
        return model.bind(None if absent else data)

    def bind_stored(self, name: str, data: Any, parameters: Sequence[str]) -> BoundModel:
        """The model of a stored job, which must have the parameters that were stored with it."""
        model = self._find(name, ())
        bound = model.bind_as(data, parameters) if model.bind_as else self.bind(name, data)
        if bound.names != list(parameters):
            raise DataError(
                "data",
                f"The model {name!r} now gives these data other parameters than it did when the "
                "job was submitted. Submit the data again, as a new job.",
            )
        return bound

    def _find(self, name: str, others: Iterable[str]) -> Model:
        if name not in self._models:
            raise UnknownModelError(name, [*self._models, *others])
        return self._models[name]
