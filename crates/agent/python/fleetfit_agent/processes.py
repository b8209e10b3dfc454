"""Finds, measures and signals the descendants of a process, through /proc."""

from __future__ import annotations

import os
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

PR_SET_CHILD_SUBREAPER = 36
SIGKILL = 9
LISTS_CHILDREN = os.path.exists("/proc/thread-self/children")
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


def descendants(root: int, but_for: set[int]) -> list[int]:
    """Those that have not ended. Each is given by the id of one of its living threads."""
    found: list[int] = []
    left = [it for it in children(root) if it not in but_for]
    while left:
        process = left.pop()
        found += filter(None, [_living_thread(process)])
        left += children(process)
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


def signal_each(processes: list[int], number: int) -> bool:
    """Returns whether there were any."""
    for process in processes:
        try:
            os.kill(process, number)
        except OSError:
            pass
    return bool(processes)


def kill_all(find: Callable[[], list[int]]) -> None:
    deadline, pause = time.monotonic() + KILL_PATIENCE, 0.0002
    while signal_each(find(), SIGKILL) and time.monotonic() < deadline:
        time.sleep(pause)
        pause = min(2 * pause, 0.05)


class Meter:
    """Measures the memory of some processes that is not backed by a file. A shared page counts once."""

    def __init__(self, limit: int | None) -> None:
        self.limit = limit or float("inf")
        self.peak = 0
        self.rough_peak = 0

    def is_over_limit(self, found: list[int]) -> bool:
        def total(file: str, keys: tuple[bytes, ...]) -> int:
            lines = (line for it in found for line in _read(f"/proc/{it}/{file}").splitlines())
            return sum(int(line.split()[1]) << 10 for line in lines if line.startswith(keys))

        # This figure is quick to read, but counts a shared page once for each process.
        rough = total("status", (b"RssAnon:", b"RssShmem:"))
        if rough > min(self.limit, 1.02 * self.rough_peak):
            self.rough_peak = rough
            self.peak = max(self.peak, total("smaps_rollup", (b"Pss_Anon:", b"Pss_Shmem:")))
        return self.peak > self.limit


def children(parent: int) -> list[int]:
    if not LISTS_CHILDREN:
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
        with open(path, "rb", buffering=0) as file:
            return file.readall()
    except OSError:
        return b""
