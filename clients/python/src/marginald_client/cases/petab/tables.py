"""Find a problem's files from its YAML file, and read its tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from marginald_client.cases.rows import Row, read_rows
from marginald_client.programs import files
from marginald_client.programs.errors import SetupError

_KINDS = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")
_NEEDED = _KINDS[:3]


@dataclass(frozen=True)
class Tables:
    """`rows` are by kind of table, such as "measurement". `paths` are all the files read."""

    version: int
    model: Path
    rows: dict[str, list[Row]]
    paths: list[Path]


def read_tables(path: Path) -> Tables:
    index = _read_index(path)
    version = str(index.get("format_version")).split(".")[0]
    if version not in ("1", "2"):
        raise SetupError(f"{path} must have a format_version of 1 or 2. Is it a PEtab problem?")
    if extensions := index.get("extensions"):
        names = ", ".join(map(str, extensions))
        raise SetupError(f"{path} uses the extension {names}, which is not supported.")
    # Format 1, and drafts of format 2, list most files under `problems`.
    parts = [index, *(each for each in _listed(index.get("problems")) if isinstance(each, dict))]
    if len(parts) > 2:
        raise SetupError(f"{path} lists several problems, and one is supported. Join their files.")
    model = files.find(path.parent, _model_file(parts, path))
    rows: dict[str, list[Row]] = {kind: [] for kind in _KINDS}
    paths = [model]
    for kind in _KINDS:
        for name in _entries(parts, f"{kind}_files") + _entries(parts, f"{kind}_file"):
            paths.append(files.find(path.parent, str(name)))
            rows[kind] += read_rows(paths[-1], "\t")
        if kind in _NEEDED and not rows[kind]:
            raise SetupError(f"{path} lists no {kind} table, or an empty one. Add it.")
    return Tables(int(version), model, rows, paths)


def _read_index(path: Path) -> dict[str, Any]:
    try:
        index = yaml.safe_load(files.read(path))
    except yaml.YAMLError as error:
        raise SetupError(f"{path} is not YAML: {error}") from None
    return index if isinstance(index, dict) else {}


def _model_file(parts: list[dict[str, Any]], path: Path) -> str:
    names = _entries(parts, "sbml_files")
    for models in _entries(parts, "model_files"):
        for model in models.values() if isinstance(models, dict) else [models]:
            model = model if isinstance(model, dict) else {"location": model}
            if (language := str(model.get("language", "sbml"))).lower() != "sbml":
                raise SetupError(f"{path} has a model in {language}. Export that to SBML.")
            names.append(model.get("location"))
    if len(names) != 1:
        raise SetupError(f"{path} lists {len(names)} models, and exactly one is supported.")
    return str(names[0])


def _entries(parts: list[dict[str, Any]], key: str) -> list[Any]:
    return [entry for part in parts for entry in _listed(part.get(key))]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []
