"""Joins a workspace's tree to one step's container, without hiding what the image has.

A directory of the tree is mounted whole if the image has nothing there, as is usual for one such as /data. If the image
has, as in /usr, the same choice is made for each thing within it. An output that then lies in no mount, such as
/usr/result, is written to the container's own layer, and is copied from there afterwards.
"""

from __future__ import annotations

import json
import os
import shlex
import shutil

from . import images, listing, tree
from .images import PODMAN

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

SCRIPT = "container.sh"  # `script.rs` reads this, for the container's arguments and streams
UNMOUNTED = "unmounted"  # a file with the outputs that lie in no mount


def prepare(layout: dict[str, Any], step: dict[str, Any], image: str, whole: set[str]) -> None:
    """`whole` are the paths that are mounted whatever the image has there."""
    streams = _streams(step)
    if step["workdir"]:
        tree.make_directory(tree.resolve(step["workdir"]))
    mounts = _choose(image, whole)
    unmounted = [it for it in layout["outputs"] if not _is_mounted(it["path"], mounts)]
    _follow_links(image, [it for it in unmounted if it["is_pattern"]])
    words = [] if unmounted else ["--rm"]
    words += [f"--workdir={step['workdir']}"] if step["workdir"] else []
    for path in sorted(mounts):
        fields = ["type=bind", f"src={os.path.abspath(tree.resolve(path))}", f"dst={path}"]
        words.append("--mount=" + ",".join('"' + it.replace('"', '""') + '"' for it in fields))
    with open(SCRIPT, "wb") as file:
        file.write(os.fsencode(f"set -- {' '.join(map(shlex.quote, words))}\nexec {streams}\n"))
    with open(UNMOUNTED, "w") as file:
        json.dump(unmounted, file)


def _is_mounted(path: str, mounts: set[str]) -> bool:
    while path != "/" and path not in mounts:
        path = os.path.dirname(path)
    return path in mounts


def _follow_links(image: str, patterns: list[dict[str, Any]]) -> None:
    """Notes the real directory of each. podman lists a container's new files by paths with no links in them."""
    if patterns:
        inspector = images.Inspector(image)
        for it in patterns:
            it["real"] = tree.resolve(tree.fixed_part(it["path"]), "", inspector.target_of)
        inspector.close()


def _streams(step: dict[str, Any]) -> str:
    """The shell's redirections. An output file is not opened for appending, because some engines' scripts write
    the same bytes to the same file themselves, and those must not be doubled."""
    real = {it: os.path.abspath(tree.resolve(step[it])) for it in ("stdin", "stdout", "stderr") if step[it]}
    for stream, path in real.items():
        if stream != "stdin" and not os.path.lexists(path):
            tree.make_directory(os.path.dirname(path))
            open(path, "w").close()
            os.chmod(path, 0o666)
        if not os.path.isfile(path):
            raise OSError(
                f"its {stream}, {step[stream]}, is no file among the task's inputs, outputs and volumes"
            )
    signs = {"stdin": "<", "stdout": ">", "stderr": "2>"}
    words = {stream: signs[stream] + shlex.quote(path) for stream, path in real.items()}
    if "stdout" in real and real["stdout"] == real.get("stderr"):
        words["stderr"] = "2>&1"
    return " ".join(words.values())


def _choose(image: str, whole: set[str]) -> set[str]:
    mounts: set[str] = set()
    left = [f"/{it}" for it in os.listdir(tree.ROOT)]
    inspector = None
    while left:
        path = left.pop()
        real = tree.resolve(path)
        if os.path.isdir(real) and path not in whole and not os.path.islink(tree.ROOT + path):
            inspector = inspector or images.Inspector(image)
            if inspector.occupies(path):
                left += [f"{path}/{it}" for it in os.listdir(real)]
                continue
        if os.path.exists(real):
            mounts.add(path)
    if inspector:
        inspector.close()
    return mounts


def unmounted() -> list[dict[str, Any]]:
    with open(UNMOUNTED) as file:
        outputs: list[dict[str, Any]] = json.load(file)
    return outputs


def copy_out(container: str, outputs: list[dict[str, Any]]) -> None:
    """Copies outputs into the tree from a container that has ended. Any that it lacks are missed later."""
    paths = {it["path"] for it in outputs if not it["is_pattern"]}
    try:
        paths |= _new_matches(container, [it for it in outputs if it["is_pattern"]])
    except (OSError, ValueError) as cause:
        listing.note_problem(f"cannot look for the outputs that have wildcards: {cause}")
    # A file that the tree has already was mounted.
    for path in sorted(it for it in paths if not os.path.isfile(tree.resolve(it))):
        shutil.rmtree("copied", ignore_errors=True)
        try:
            os.mkdir("copied")
            images.run(*PODMAN, "cp", f"{container}:{path}", "copied/it")
            tree.make_directory(tree.resolve(os.path.dirname(path)))
            _merge("copied/it", tree.resolve(path))
        except OSError as cause:
            if "no such file" not in str(cause):
                listing.note_problem(f"cannot copy {path} from its container: {cause}")


def _new_matches(container: str, patterns: list[dict[str, Any]]) -> set[str]:
    if not patterns:
        return set()
    changes = json.loads(images.run(*PODMAN, "container", "diff", "--format=json", container))
    made = [*(changes.get("added") or []), *(changes.get("changed") or [])]
    found: set[str] = set()
    for pattern in patterns:
        fixed, real = tree.fixed_part(pattern["path"]).rstrip("/"), pattern["real"]
        paths = (fixed + it[len(real) :] for it in made if it.startswith(f"{real}/"))
        found.update(filter(tree.matcher(pattern["path"]), paths))
    return found


def _merge(copy: str, real: str) -> None:
    """Whatever the tree has already was mounted, and the copy has only its mount point."""
    if not os.path.lexists(real):
        os.rename(copy, real)
    elif all(os.path.isdir(it) and not os.path.islink(it) for it in (copy, real)):
        for name in os.listdir(copy):
            _merge(f"{copy}/{name}", f"{real}/{name}")
