"""Lists the files that a workspace's outputs turn out to be. `Listing` in `protocol.rs` describes the result."""

from __future__ import annotations

import errno
import json
import os
import stat

from . import tree

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

LISTING = "listing"
PROBLEMS = "problems"  # a file with a line for each output that was made, and could not be put in the tree
MOST_FILES = 100_000  # as in the crate `storage`


def note_problem(text: str) -> None:
    with open(PROBLEMS, "a", errors="backslashreplace") as file:
        file.write(f"{text}\n")


def write(layout: dict[str, Any]) -> None:
    """Raises PermissionError if a file of another user's cannot be read."""
    lister = Lister()
    if os.path.exists(PROBLEMS):
        with open(PROBLEMS) as file:
            lister.problems += file.read().splitlines()
    for number, output in enumerate(layout["outputs"]):
        for path in tree.find(output["path"]) if output["is_pattern"] else [output["path"]]:
            lister.add_all(number, path)
    if len(lister.found) > MOST_FILES:
        lister.found, lister.problems = (
            [],
            [f"its outputs have more than {MOST_FILES} files; pack them into an archive"],
        )
    directories = [it for it in layout["inputs"] if os.path.isdir(tree.ROOT + it)]
    with open(LISTING, "w") as file:
        json.dump({**vars(lister), "directories": directories}, file)


class Lister:
    def __init__(self) -> None:
        self.found: list[dict[str, Any]] = []
        self.missing: list[str] = []
        self.problems: list[str] = []

    def add_all(self, output: int, top: str) -> None:
        # Each has a path in the container, and the real folders that hold it.
        left: list[tuple[str, tuple[str, ...]]] = [(top, ())]
        while left and len(self.found) <= MOST_FILES:
            path, above = left.pop()
            shown = path.encode(errors="backslashreplace").decode()
            try:
                real = tree.resolve(path)
                if self.add(output, path, real, above):
                    left += [
                        (f"{path}/{it}", (*above, real)) for it in sorted(os.listdir(real), reverse=True)
                    ]
            except (FileNotFoundError, NotADirectoryError):
                is_link = os.path.islink(f"{tree.resolve(os.path.dirname(path))}/{os.path.basename(path)}")
                self.missing.append(
                    f"the output {shown} "
                    + ("links to none of the task's files" if is_link else "was not made")
                )
            except PermissionError:
                raise
            except OSError as cause:
                self.problems.append(f"cannot deliver {shown}: {cause.strerror or cause}")
            except UnicodeError:
                self.problems.append(f"cannot deliver {shown}: its name is not UTF-8")

    def add(self, output: int, path: str, real: str, above: tuple[str, ...]) -> bool:
        """Returns whether it is a directory."""
        found = os.stat(real)
        (path + real).encode()
        is_directory = stat.S_ISDIR(found.st_mode)
        if not is_directory and not stat.S_ISREG(found.st_mode):
            if above:
                return False  # Within a directory, such a thing is no result.
            raise OSError("it is a pipe, a socket or a device")
        if real in above:
            raise OSError("it links to a directory that holds it")
        if not os.access(real, os.R_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        file, size = (None, 0) if is_directory else (real, found.st_size)
        is_executable = bool(found.st_mode & stat.S_IXUSR)
        self.found.append(
            {"output": output, "path": path, "file": file, "size": size, "is_executable": is_executable}
        )
        return is_directory
