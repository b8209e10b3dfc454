"""Unpacks the files to copy from standard input, and packs those to fetch onto standard output."""

from __future__ import annotations

import os
import stat
import sys
import tarfile

from .frames import CHUNK

CONTAINER_DIRECTORY = "/work"
MOST_HOPS = 40  # links in a row, as in Linux
MOST_NAMED = 10


def unpack() -> None:
    with tarfile.open(fileobj=sys.stdin.buffer, mode="r|") as archive:
        # The files are the caller's own, links and all.
        archive.extraction_filter = lambda member, _: member
        archive.extractall("work")
    while os.read(0, CHUNK):
        pass


def pack(paths: tuple[bytes, ...], is_container: bool) -> str:
    """Returns what could not be packed, in words."""
    os.chdir("work")
    with tarfile.open(fileobj=sys.stdout.buffer, mode="w|", format=tarfile.GNU_FORMAT) as archive:
        problems = Packer(archive, {os.fsdecode(it) or "." for it in paths}, is_container).pack()
    sys.stdout.buffer.flush()
    more = len(problems) - MOST_NAMED
    return "; ".join(problems[:MOST_NAMED] + [f"and {more} more"] * (more > 0))


class Packer:
    """Packs paths of the current directory.

    A link whose target is packed too stays a link. One that leads elsewhere in this directory would
    dangle for the caller, so its target is packed under its name.
    """

    def __init__(self, archive: tarfile.TarFile, wanted: set[str], is_container: bool) -> None:
        self.archive, self.wanted, self.is_container = archive, wanted, is_container
        self.root, self.home = os.getcwd(), os.path.realpath(os.path.expanduser("~"))
        # A name for the archive, the path that it is read from, and the real folders that it is in.
        self.left: list[tuple[str, str, tuple[str, ...]]] = []

    def pack(self) -> list[str]:
        roots = [it for it in self.wanted if it == "." or not self.is_wanted(os.path.dirname(it))]
        self.left, problems = [(it, it, ()) for it in sorted(roots, reverse=True)], []
        while self.left:
            name, path, above = self.left.pop()
            try:
                self.add(name, path, above)
            except OSError as cause:
                problems.append(f"cannot fetch {name}: {cause.strerror or cause}")
        return problems

    def is_wanted(self, name: str) -> bool:
        while name and name not in self.wanted:
            name = os.path.dirname(name)
        return bool(name) or "." in self.wanted

    def add(self, name: str, path: str, above: tuple[str, ...]) -> None:
        if os.path.islink(path):
            path = self.link_or_target(name, path, above)
        mode = os.lstat(path).st_mode
        if stat.S_ISDIR(mode):
            above += (os.path.realpath(path),)
            inside = sorted(os.listdir(path), reverse=True)
            self.left += [(os.path.normpath(f"{name}/{it}"), f"{path}/{it}", above) for it in inside]
        elif not (stat.S_ISREG(mode) or stat.S_ISLNK(mode)):
            if name in self.wanted:
                raise OSError("it is a pipe, a socket or a device")
            return  # Within a folder, such a thing is no result.
        # Each name of a file gets its contents, since the caller may put the names on different disks.
        self.archive.inodes.clear()  # type: ignore[attr-defined]
        self.archive.add(path, name, recursive=False)

    def link_or_target(self, name: str, path: str, above: tuple[str, ...]) -> str:
        """Which of the two to pack. The caller leaves out, and names, a link that would dangle."""
        text, target = os.readlink(path), self.resolve(path)
        if not _is_within(target, self.root):
            if _is_within(target, self.home) and os.path.exists(target):
                raise OSError(f"it links to {text}, which is outside the job's directory")
            return path
        packed_as = os.path.normpath(os.path.join(os.path.dirname(name), text))
        is_plain = text.rstrip("/") in (os.path.normpath(text), "./" + os.path.normpath(text))
        is_packed = not packed_as.startswith(("/", "../")) and self.is_wanted(packed_as)
        if is_plain and is_packed and self.resolve(packed_as) == target:
            return path
        if any(_is_within(folder, target) for folder in above):
            raise OSError(f"it links to {text}, which holds the link itself")
        return target if os.path.exists(target) else path

    def resolve(self, path: str) -> str:
        """As `realpath`, but it knows what a container calls the job's directory."""
        for _ in range(MOST_HOPS):
            if not os.path.islink(path):
                break
            text = os.readlink(path)
            if self.is_container and _is_within(text, CONTAINER_DIRECTORY):
                text = self.root + text[len(CONTAINER_DIRECTORY) :]
            path = os.path.join(os.path.dirname(path), text)
        return os.path.realpath(path)


def _is_within(path: str, folder: str) -> bool:
    return f"{path}/".startswith(folder.rstrip("/") + "/")
