"""Asks podman for an image, and about one. All of this waits, so it belongs in a helper."""

from __future__ import annotations

import base64
import json
import os
import subprocess
import tempfile

from .containers import REVIVE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

PODMAN = ["podman", "--cgroup-manager=cgroupfs", "--log-level=error"]
# What an image or a container has can be reached only as the root of podman's user namespace.
AS_OWNER = [*PODMAN, "unshare"] if os.getuid() else []
LONGEST_CAUSE = 200  # characters
# For each path that it reads, this says whether the image $1 has a link there, or anything else but an empty directory.
INSPECT = """
root=$(podman image mount -- "$1") || exit
echo ready
while IFS= read -r path; do
    if [ -L "$root$path" ]; then printf 'link %s\\n' "$(readlink "$root$path" | head -n 1)"
    elif [ -n "$(ls -A "$root$path" 2>/dev/null)" ]; then echo yes
    else echo no
    fi
done
podman image unmount -- "$1" >/dev/null
"""


def run(*words: str) -> str:
    """Returns what a command prints. If it fails, the error has the end of its complaint, where podman puts the cause."""
    try:
        done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    except FileNotFoundError:
        raise OSError("its VM has no podman; see `fleetfit init --containers`") from None
    if done.returncode:
        raise OSError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2][-LONGEST_CAUSE:])
    return done.stdout.decode(errors="replace")


def ensure(pull: dict[str, Any]) -> None:
    """Pulls an image, unless the VM has it. `protocol.rs` describes `pull`."""
    os.system(REVIVE)
    try:
        run(*PODMAN, "image", "exists", "--", pull["image"])
    except OSError:
        _pull(pull)


def _pull(pull: dict[str, Any]) -> None:
    # That folder is in memory, so the password reaches no disk.
    with tempfile.NamedTemporaryFile("w", dir="/dev/shm") as logins:
        if pull["login"]:
            host, user, password = pull["login"]
            json.dump(
                {"auths": {host: {"auth": base64.b64encode(f"{user}:{password}".encode()).decode()}}}, logins
            )
            logins.flush()
        flags = [f"--authfile={logins.name}"] if pull["login"] else []
        try:
            run(*PODMAN, "pull", "--quiet", *flags, f"docker://{pull['full_name']}")
        except OSError as cause:
            raise OSError(f"cannot pull {pull['image']}: {cause}") from None


class Inspector:
    """Tells which paths an image occupies. Close it afterwards."""

    def __init__(self, image: str) -> None:
        words = [*AS_OWNER, "/bin/sh", "-c", INSPECT, "sh", image]
        self.shell = subprocess.Popen(words, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        if self.hear() != b"ready\n":
            raise OSError(f"cannot look into {image}")

    def hear(self) -> bytes:
        assert self.shell.stdout
        return self.shell.stdout.readline()

    def ask(self, path: str) -> str:
        if "\n" in path:
            return "no"
        assert self.shell.stdin
        self.shell.stdin.write(os.fsencode(path) + b"\n")
        return os.fsdecode(self.hear()[:-1])

    def occupies(self, path: str) -> bool:
        return self.ask(path) != "no"

    def target_of(self, path: str) -> str | None:
        kind, _, target = self.ask(path).partition(" ")
        return target if kind == "link" else None

    def close(self) -> None:
        self.shell.communicate()
