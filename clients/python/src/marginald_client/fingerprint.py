"""A digest of the user's function with everything that it can be seen to depend on.

It tells the service how hard to check that a function is the one that a job had. A new digest for
the same model costs a few runs, and the same digest for a changed one weakens the check. So where
there is any doubt, the digest is random.
"""

import dis
import hashlib
import pickle
import sys
import sysconfig
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from marginald_client.function import UserFunction

_INSTALLED = ("site-packages", "dist-packages")
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
# What Python adds to a class or a module, and which says nothing of the model.
_BOOKKEEPING = frozenset(
    "__annotations__ __builtins__ __cached__ __dataclass_fields__ __dataclass_params__ __dict__ "  # noqa: SIM905
    "__doc__ __loader__ __slotnames__ __spec__ __warningregistry__ __weakref__ _abc_impl".split()
)


def fingerprint(user: UserFunction) -> str:
    if user.simulator:
        return user.simulator.fingerprint()
    digest = hashlib.sha256()
    pickler = _ContentPickler(SimpleNamespace(write=digest.update), protocol=5)
    gradient = user.gradient if callable(user.gradient) else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pickler.dump((user.function, user.args, user.kwargs, gradient))
        for name in sorted(pickler.modules):
            digest.update(_installation(name).encode())
    except Exception:
        return uuid.uuid4().hex
    return digest.hexdigest()


class _ContentPickler(pickle.Pickler):
    """Writes the user's own functions, classes and modules by content. Nothing can load it."""

    def __init__(self, file: Any, protocol: int) -> None:
        super().__init__(file, protocol)
        self.modules: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        is_module = isinstance(value, ModuleType)
        module = str(value.__name__ if is_module else getattr(value, "__module__", None))
        self.modules.add(module)
        content = _content(value, module)
        # As the state, the content may refer back to the value, as a recursive function does.
        return NotImplemented if content is None else (list, (), content)


def _content(value: Any, module: str) -> Any:
    """What stands for a value, or None where pickle's own way will do."""
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        own = value.__code__, value.__defaults__, value.__kwdefaults__, cells
        if not _is_users(value.__globals__.get("__name__", "__main__")):
            return own
        return own, vars(value), _globals_used(value)
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_varnames
    if isinstance(value, ModuleType):
        return module, _members(value) if _is_users(module) else None
    if isinstance(value, type):
        return (value.__bases__, _members(value)) if _is_users(module) else None
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, MappingProxyType):
        return [dict(value)]
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if callable(value) and hasattr(value, "__wrapped__"):  # cached or compiled
        return type(value).__name__, value.__wrapped__, vars(value)
    return [value.__func__] if isinstance(value, classmethod) else None


def _members(owner: Any) -> dict[str, Any]:
    return {name: each for name, each in vars(owner).items() if name not in _BOOKKEEPING}


def _globals_used(function: FunctionType) -> dict[str, Any]:
    used = {}
    for step in _instructions(function.__code__):
        if step.opname == "IMPORT_NAME" or step.argval in ("globals", "eval", "exec"):
            raise pickle.PicklingError("What the function uses is only known when it runs.")
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
            used[step.argval] = function.__globals__[step.argval]
    return used


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_users(module: str) -> bool:
    """Whether it is a script, a notebook or Python source that is not installed."""
    if module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    if file is None:
        return module.partition(".")[0] not in sys.stdlib_module_names
    is_installed = file.startswith(_STANDARD_LIBRARY) or any(part in file for part in _INSTALLED)
    return file.endswith(".py") and not is_installed


def _installation(module: str) -> str:
    """Changes when a library or a compiled module is installed or built again."""
    file = getattr(sys.modules.get(module), "__file__", None)
    return "" if not file or _is_users(module) else f"{module} {Path(file).stat().st_mtime_ns}"
