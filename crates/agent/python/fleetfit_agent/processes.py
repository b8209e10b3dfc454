"""Finds, measures and signals the descendants of a process, through /proc."""

from __future__ import annotations

import os
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

PR_SET_CHILD_SUBREAPER = 36
SIGKILL = 9
KILL_PATIENCE = 5  # seconds; a process of another user, such as sudo's, cannot be killed


def c_library() -> Any:
    """None if this Python lacks ctypes."""
    try:
        import ctypes
    except ImportError:
        return None
    return ctypes.pythonapi


def adopt_orphans() -> None:
    """From now on a descendant whose parent ends becomes this process's child, and not init's.

    Without ctypes, detached processes last until their VM is stopped.
    """
    if c_library():
        from ctypes import c_ulong

        c_library().prctl(PR_SET_CHILD_SUBREAPER, *map(c_ulong, (1, 0, 0, 0)))


def descendants(root: int) -> list[int]:
    """Those that have not ended. Each is given by the id of one of its living threads."""
    found: list[int] = []
    left = [root]
    while left:
        children = _children(left.pop())
        left += children
        found += filter(None, map(_living_thread, children))
    return found


def _living_thread(process: int) -> int | None:
    """A process whose first thread has ended looks dead, though its other threads may run on."""
    if _stat(process)[:1] not in ([], [b"Z"]):
        return process
    return next((it for it in _threads(process) if _stat(it)[:1] not in ([], [b"Z"])), None)


def _threads(process: int) -> list[int]:
    try:
        return [int(it) for it in os.listdir(f"/proc/{process}/task")]
    except OSError:
        return []


def signal_descendants(root: int, number: int) -> bool:
    """Returns whether there were any."""
    found = descendants(root)
    for process in found:
        try:
            os.kill(process, number)
        except OSError:
            pass
    return bool(found)


def kill_descendants(root: int) -> None:
    deadline = time.monotonic() + KILL_PATIENCE
    while signal_descendants(root, SIGKILL) and time.monotonic() < deadline:
        time.sleep(0.001)


class Meter:
    """Measures the memory of a process's descendants that is not backed by a file. A shared page counts once."""

    def __init__(self, root: int, limit: int | None) -> None:
        self.root, self.limit = root, limit or float("inf")
        self.peak = 0
        self.rough_peak = 0

    def is_over_limit(self) -> bool:
        found = descendants(self.root)

        def total(file: str, keys: tuple[bytes, ...]) -> int:
            lines = (line for it in found for line in _read(f"/proc/{it}/{file}").splitlines())
            return sum(int(line.split()[1]) << 10 for line in lines if line.startswith(keys))

        # This figure is quick to read, but counts a shared page once for each process.
        rough = total("status", (b"RssAnon:", b"RssShmem:"))
        if rough > min(self.limit, 1.02 * self.rough_peak):
            self.rough_peak = rough
            self.peak = max(self.peak, total("smaps_rollup", (b"Pss_Anon:", b"Pss_Shmem:")))
        return self.peak > self.limit


def _children(parent: int) -> list[int]:
    if not os.path.exists("/proc/thread-self/children"):
        everyone = [int(name) for name in os.listdir("/proc") if name.isdigit()]
        return [it for it in everyone if _stat(it)[1:2] == [b"%d" % parent]]
    lists = (_read(f"/proc/{parent}/task/{thread}/children") for thread in _threads(parent))
    return [int(it) for children in lists for it in children.split()]


def _stat(process: int) -> list[bytes]:
    """The fields after its name: its state, its parent, and so on."""
    return _read(f"/proc/{process}/stat").rpartition(b")")[2].split()


def _read(path: str) -> bytes:
    """Empty if the process has gone."""
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError:
        return b""
