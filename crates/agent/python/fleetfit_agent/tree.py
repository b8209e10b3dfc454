"""A workspace's files. The folder `work` mirrors the containers' paths, so /data/a is kept in work/data/a.

A container can leave links there. They mean what they would mean to it, and never lead to the VM's own files.
"""

from __future__ import annotations

import errno
import os
import re
from fnmatch import fnmatchcase

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

ROOT = "work"
MOST_HOPS = 40  # links in one path, as in Linux
MOST_ALTERNATIVES = 1000
CLASSES = {
    "alnum": "a-zA-Z0-9",
    "alpha": "a-zA-Z",
    "blank": " \t",
    "cntrl": "\x01-\x1f\x7f",
    "digit": "0-9",
    "graph": '#-~"!',
    "lower": "a-z",
    "print": " -~",
    "punct": '#-/:-@[-`{-~"!',
    "space": " \t-\r",
    "upper": "A-Z",
    "xdigit": "0-9a-fA-F",
}


def _target_of(real: str) -> str | None:
    return os.readlink(real) if os.path.islink(real) else None


def resolve(path: str, root: str = ROOT, target_of: Callable[[str], str | None] = _target_of) -> str:
    """Where a container's path is kept, with no link in it. Nothing need be there."""
    left, hops = path.split("/")[::-1], 0
    done: list[str] = []
    while left:
        name = left.pop()
        target = None if name in ("", ".", "..") else target_of("/".join([root, *done, name]))
        if name == "..":
            del done[-1:]
        elif name in ("", "."):
            pass
        elif target is None:
            done.append(name)
        elif hops == MOST_HOPS:
            raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
        else:
            hops += 1
            done = [] if target.startswith("/") else done
            left += target.split("/")[::-1]
    return "/".join([root, *done])


def make_directory(real: str) -> None:
    """Makes it and its parents, for all users, since an image may run as any."""
    missing = []
    while real and not os.path.isdir(real):
        missing.append(real)
        real = os.path.dirname(real)
    for folder in reversed(missing):
        try:
            os.mkdir(folder)
        except FileExistsError:
            if not os.path.isdir(folder):
                raise
        os.chmod(folder, 0o777)


def is_within(path: str, folder: str) -> bool:
    return f"{path}/".startswith(folder.rstrip("/") + "/")


def fixed_part(pattern: str) -> str:
    """The directory that holds every match, such as /out for /out/*/a.txt."""
    return os.path.dirname(re.split(r"[*?[{\\]", pattern)[0])


def matches(name: str, pattern: str) -> bool:
    """For one name of a path, by the rules of a POSIX shell. So no wildcard matches a leading dot."""
    plain = re.sub(r"(?<!\\)\[\^", "[!", pattern)
    plain = re.sub(r"\\(.)", lambda it: f"[{it[1]}]" if it[1] in "*?[" else it[1], plain)
    plain = re.sub(r"\[:(\w+):\]", lambda it: CLASSES.get(it[1], it[0]), plain)
    return fnmatchcase(name, plain) and (plain.startswith(".") or not name.startswith("."))


def find(pattern: str) -> list[str]:
    """The paths in the container that match. Nextflow also writes `{a,b}` for either, and `**` for any depth."""
    found = {path for it in _alternatives(pattern) for path in _find(it)}
    # A directory is delivered with all that it holds.
    return sorted(it for it in found if not any(it[: cut.start()] in found for cut in re.finditer("/", it)))


def matcher(pattern: str) -> Callable[[str], bool]:
    """Tells whether `find` would match a path, if that were in the tree."""
    choices = [it.split("/") for it in _alternatives(pattern)]
    return lambda path: any(_matches_all(path.split("/"), parts) for parts in choices)


def _matches_all(names: list[str], parts: list[str]) -> bool:
    counts = {0}  # how many of the names the parts so far can stand for
    for number, part in enumerate(parts, 1):
        if part.startswith("**") and counts:
            counts = set(range(min(counts), len(names)))
        if part != "**" or number == len(parts):
            counts = {it + 1 for it in counts if it < len(names) and matches(names[it], part)}
    return len(names) in counts


def _alternatives(pattern: str) -> list[str]:
    done, left = [pattern], [pattern]
    while left and len(done) < MOST_ALTERNATIVES:
        braces = re.fullmatch(r"(.*?)\{([^{}]*,[^{}]*)\}(.*)", left.pop())
        more = [braces[1] + it + braces[3] for it in braces[2].split(",")] if braces else []
        done, left = done + more, left + more
    return done


def _below(folder: str) -> list[str]:
    """The directory, and those within it at any depth that are no links."""
    real = resolve(folder)
    return [folder + it[len(real) :] for it, _, _ in os.walk(real)]


def _find(pattern: str) -> list[str]:
    found = [fixed_part(pattern).rstrip("/")]
    parts = pattern[len(found[0]) + 1 :].split("/")
    for number, part in enumerate(parts, 1):
        folders = [it for it in found if os.path.isdir(resolve(it))]
        if part.startswith("**"):
            folders = [it for folder in folders for it in _below(folder)]
        if part == "**" and number < len(parts):
            found = folders
        else:
            found = [
                f"{it}/{name}" for it in folders for name in os.listdir(resolve(it)) if matches(name, part)
            ]
    return found
