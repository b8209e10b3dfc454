"""Puts a task's outputs in a folder. The archive was made on a VM, and is not trusted."""

import os
import shutil
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import IO

_PREFIX = ".fleetfit-"


def unpack(archive: IO[bytes], wanted: Sequence[str], to: Path, sent: float | None) -> list[str]:
    """Unpacks the archive into `to`, and returns a sentence for each thing that failed.

    It writes only at or under the `wanted` paths, and replaces each file whole or not at all.
    `sent` is when the task's inputs were sent. A file that comes back older than that is an
    unchanged input, and does not replace a local file that has been changed since.
    """
    problems, links, roots = [], [], set(map(PurePath, wanted))
    with tarfile.open(fileobj=archive, mode="r|") as entries:
        for entry in entries:
            name = PurePath(entry.name)
            if not _is_under(name, roots):
                raise tarfile.TarError(f"{entry.name!r} was not asked for")
            try:
                if entry.issym():
                    links.append((name, entry.linkname))
                elif entry.isdir():
                    _make_folder(to, name, roots)
                elif not (entry.isfile() and (contents := entries.extractfile(entry))):
                    raise tarfile.TarError(f"{entry.name!r} is no file, folder or link")
                elif not (sent and entry.mtime < sent and _changed_after(to / name, sent)):
                    _write(to / name, contents, entry)
            except OSError as cause:
                problems.append(f"cannot write {name}: {cause.strerror or cause}")
    # Links come last, so that nothing in this archive is written through a link. The loop repeats
    # because one link may lead to another.
    while made := {link for link in links if _link(to, *link, roots)}:
        links = [link for link in links if link not in made]
    return problems + [f"{name} links to {text}, which was not fetched" for name, text in links]


def _is_under(name: PurePath, roots: set[PurePath]) -> bool:
    is_plain = not name.is_absolute() and ".." not in name.parts
    return is_plain and not roots.isdisjoint([name, *name.parents])


def _target(name: PurePath, text: str) -> PurePath:
    return PurePath(os.path.normpath(name.parent / text))


def _changed_after(path: Path, time: float) -> bool:
    return path.exists() and path.stat().st_mtime > time


def _make_folder(to: Path, name: PurePath, roots: set[PurePath]) -> None:
    """Makes a folder. An existing link there is followed, unless it leads to other results."""
    if (
        name.name
        and (to / name).is_symlink()
        and _is_under(_target(name, os.readlink(to / name)), roots)
    ):
        (to / name).unlink()
    (to / name).mkdir(parents=True, exist_ok=True)


def _write(path: Path, contents: IO[bytes], entry: tarfile.TarInfo) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        raise IsADirectoryError("a folder has its name")
    old_mode = path.stat().st_mode if path.exists() else None
    # If the old file was closed to its group, or to others, the new one is too.
    closed = sum(bits for bits in (0o070, 0o007) if old_mode is not None and not old_mode & bits)
    descriptor, new = tempfile.mkstemp(prefix=_PREFIX, dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            shutil.copyfileobj(contents, file)
            file.flush()
            if old_mode is not None:
                os.fsync(descriptor)
        os.chmod(new, entry.mode & 0o777 & ~closed)
        os.utime(new, (entry.mtime, entry.mtime))
        os.replace(new, path)
    finally:
        Path(new).unlink(missing_ok=True)


def _link(to: Path, name: PurePath, text: str, roots: set[PurePath]) -> bool:
    """Makes a link only if its target was fetched too. Returns whether the link exists."""
    path, target = to / name, _target(name, text)
    if path.is_symlink() and os.readlink(path) == text:
        return True
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        real = (path.parent / text).resolve(strict=True)
        if target == name or not _is_under(target, roots) or real != (to / target).resolve():
            return False
        with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=path.parent) as folder:
            os.symlink(text, f"{folder}/link")
            os.replace(f"{folder}/link", path)
    except (OSError, RuntimeError):
        return False
    return True
