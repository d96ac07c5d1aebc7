"""Find and read the user's files, however the system that saved them spells names and lines."""

import os
from pathlib import Path, PureWindowsPath

from marginald_client.encoding import read_text
from marginald_client.programs.errors import SetupError

PathLike = str | os.PathLike[str]


def find(folder: Path, name: PathLike) -> Path:
    """The path `name` from `folder`. It may have backslashes, and another letter case."""
    if (path := folder / Path(name).expanduser()).exists():
        return path
    path = folder
    for part in Path(os.fspath(name).replace("\\", "/")).expanduser().parts:
        if not (path / part).exists() and path.is_dir():
            alike = [each.name for each in path.iterdir() if each.name.lower() == part.lower()]
            part = alike[0] if len(alike) == 1 else part
        path /= part
    return path


def read(path: Path) -> str:
    try:
        return read_text(path)
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}.") from error


def inside(folder: Path, name: PathLike) -> str:
    """`name` as a path from `folder`, for a file that is written in each copy of that folder."""
    path = find(folder, name)
    # The file itself may be a link, since it is replaced. The folders above it may not lead out.
    parent, root = path.parent.resolve(), folder.resolve()
    if not parent.is_relative_to(root) or PureWindowsPath(name).drive or path.name == "..":
        raise SetupError(
            f"{os.fspath(name)} is outside the folder {folder}, so all runs would share it. "
            "Name a file within the folder, by a relative path."
        )
    if path.is_dir():
        raise SetupError(f"{path} is a folder. Name a file.")
    return (parent.relative_to(root) / path.name).as_posix()
