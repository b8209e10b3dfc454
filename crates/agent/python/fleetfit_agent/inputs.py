"""The archives of inputs on this VM. All the tasks of an array unpack the same one, which is sent once."""

from __future__ import annotations

import os

from .attempt import BOOT

PREFIX = "inputs-"


def path_of(name: str) -> str:
    """A reboot may have left a file half written, so each boot has names of its own."""
    return f"{PREFIX}{BOOT}-{name}"


def names() -> list[str]:
    """Those that are whole."""
    return [it[len(path_of("")) :] for it in os.listdir(".") if it.startswith(path_of("")) and "." not in it]


def put(name: str, offset: int, data: bytes, is_last: bool) -> None:
    with open(path_of(name) + ".part", "r+b" if offset else "wb") as file:
        file.seek(offset)
        file.write(data)
    if is_last:
        os.rename(path_of(name) + ".part", path_of(name))


def keep_only(wanted: list[str]) -> None:
    kept = set(map(path_of, wanted))
    for file in os.listdir("."):
        if file.startswith(PREFIX) and file.partition(".")[0] not in kept:
            _remove(file)


def _remove(path: str) -> None:
    """A workspace's inputs are a folder, and not an archive."""
    if os.path.isdir(path):
        import shutil

        shutil.rmtree(path, ignore_errors=True)
    else:
        os.unlink(path)
