"""Tell builds of the service apart. Only the standard library is imported."""

import hashlib
from importlib import import_module
from pathlib import Path

_PACKAGES = "marginald_service", "marginald_worker"
_SOURCES = ".py", ".lua", ".html", ".css"


def build() -> str:
    """A digest of the source files that are installed now, wherever they lie."""
    digest = hashlib.sha256()
    for package in _PACKAGES:
        root = Path(str(import_module(package).__file__)).parent
        for path in sorted(path for path in root.rglob("*") if path.suffix in _SOURCES):
            digest.update(bytes(path.relative_to(root)) + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]
